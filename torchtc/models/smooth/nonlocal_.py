"""``nonlocal``: reweighted least squares for Σ_g log det(C_g + ε²I), with C_g the covariance of similar patches.

One iteration, a round, matches the groups, sets W_g = (C_g + ε²I)⁻¹, and takes a few conjugate gradient steps on
Σ_g Σ_p (p − mean_g)ᵀ W_g (p − mean_g). ε starts near the error of the first estimate and falls from round to round.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import Scalar, broadcastable, inner
from torchtc.functional.linear import conjugate_gradient
from torchtc.functional.patch_groups import Penalty, Ridge, penalty, threads_beside_kernels
from torchtc.models.base import LEARNING, Model
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.gaps.kinds import kinds_of_gap
from torchtc.models.learned.unrolled import Unrolled
from torchtc.models.preparation.noise import deviation_of, typical_step
from torchtc.models.preparation.notes import noted, notes_on
from torchtc.models.registry import register
from torchtc.models.smooth.measured_patches import FilteredGroups
from torchtc.models.smooth.recurrence import matched_fill
from torchtc.models.smooth.smooth import Smooth
from torchtc.models.smooth.start import smoothest
from torchtc.models.statistical.simple import Linear
from torchtc.regularizers.patches import Geometry, group_options
from torchtc.signatures import typed
from torchtc.solvers.base import Solver, mirrored_below
from torchtc.solvers.recasting import rearranged
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point, relative

# A covariance of denoised patches is too small, which this extra weight on noisy data makes up for.
_TRUST = 3.0
# Where groups lie on the gaps, their own patches cover those, and the further members only blur them.
_UPDATED_ON_GAPS = 6
# A learned momentum above 1 can help for a few rounds, but in the long run it diverges.
_MOST_MOMENTUM, _MOST_LASTING_MOMENTUM = 1.5, 0.95


class Pace(NamedTuple):
    """How the rounds go. ``ridges`` and ``momenta`` are spread evenly from the first round to the last.

    Attributes:
        ridges: ε, as a share of the first estimate's error.
        momenta: The share of its last change by which the estimate moves on before a round, from the third on.
        steps: Those of conjugate gradients in each round.
        stride, reach: The step of the grid of groups, and how far from it their members are sought in a plane.
        on_gaps: Form a group only where the grid's patch touches a gap, so that the cost follows the missing area.
        members: The most in a group.
    """

    ridges: tuple[float, ...] = (0.45, 0.12)
    momenta: tuple[float, ...] = (0.5,)
    steps: int = 4
    stride: int = 7
    reach: int = 12
    on_gaps: bool = False
    members: int = 160

    @staticmethod
    def parse(given: Mapping[str, Any]) -> Pace:
        """From a user's mapping with some of the fields."""
        checks.known("pace", given, Pace._fields)
        pace = Pace(**given)
        counts: dict[str, Any] = {
            name: checks.integer(f"pace's {name}", getattr(pace, name))
            for name in ("steps", "stride", "reach", "members")
        }
        return Pace(
            _schedule("ridges", pace.ridges, strict=True),
            _schedule("momenta", pace.momenta, strict=False),
            on_gaps=checks.choice("pace's on_gaps", pace.on_gaps, (False, True)),
            **counts,
        )

    def at(self, progress: float) -> tuple[float, float]:
        """The ridge and the momentum, for ``progress`` from 0 to 1. Between its values the ridge is geometric."""
        return math.exp(_along([math.log(ridge) for ridge in self.ridges], progress)), _along(self.momenta, progress)


def _schedule(name: str, values: Any, *, strict: bool) -> tuple[float, ...]:
    if not isinstance(values, list | tuple) or not values:
        raise checks.OptionError(f"pace's {name} must be a list of one or more numbers, not {values!r}.")
    return tuple(checks.number(f"pace's {name}", value, strict=strict) for value in values)


def _along(values: Sequence[float], progress: float) -> float:
    before, beyond = divmod(progress * (len(values) - 1), 1)
    return (1 - beyond) * values[int(before)] + beyond * values[min(int(before) + 1, len(values) - 1)]


class State(NamedTuple):
    """``point`` is x and its last value; ``error`` is the root mean squared error of the first estimate."""

    point: Point
    error: Tensor
    finished: bool


class PatchGroups(Solver):
    """The solver of the ``nonlocal`` model. It takes the error of its start from the notes on the data."""

    fixed_point = False

    def __init__(
        self,
        noise: str | None = None,
        rounds: int = 8,
        patch_size: Sequence[int] | None = None,
        group_size: int | None = None,
        *,
        pace: Pace | None = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.noise, self.pace = noise, pace or Pace()
        self.rounds = checks.integer("rounds", rounds)
        self.patch_size, self.group_size = group_options(patch_size, group_size)
        self.steps, self.weights = self.factors("steps", 2), self.factors("weights", int(noise is not None))

    def schedule(self, k: int, like: Tensor) -> tuple[Scalar, Scalar]:
        """The ridge and the momentum of round ``k``, with what has been learned."""
        ridge, momentum = self.pace.at(min(1.0, k / max(1, min(self.rounds, self.max_iter) - 1)))
        factors = self.steps.at(k, like)
        limit = max(momentum, _MOST_MOMENTUM if k < self.rounds else _MOST_LASTING_MOMENTUM)
        return ridge * factors[0], mirrored_below(momentum * factors[1], limit)

    def init(self, data: Observation, start: Tensor) -> State:
        error = notes_on(data).start_error
        assert error is not None
        start = data.impose(start) if data.sigma is None else start
        return State((start, start), error, False)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        with threads_beside_kernels(data.values):
            # With colour and spectrum last, patches are copied in long runs, and CHW gives the result of HWC.
            return rearranged(super().solve_observation, data, request, data.layout.channels_last)

    def step(self, state: State, data: Observation, k: int) -> State:
        (x, last), pace = state.point, self.pace
        ridge, momentum = self.schedule(k, x)
        moved = torch.lerp(last, x, 1 + momentum) if k > 1 else x
        geometry = Geometry.of(data.layout, self.patch_size, self.group_size, pace.stride, pace.reach, pace.members)
        patches, groups = geometry.groups(moved, k, ~data.mask if pace.on_gaps else None)
        updated = min(geometry.updated, _UPDATED_ON_GAPS) if pace.on_gaps else geometry.updated
        known = data.mask if data.sigma is None else None
        prior = penalty(moved, patches, groups, updated, state.error, Ridge(ridge**2), known)
        step = self._descent(moved, data, prior, state.error, k)
        return State((moved + step, x), state.error, k + 1 >= self.rounds)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The round's step against the data's spread; at least 1 until ε has fallen all the way."""
        change = new.point[0] - old.point[0]
        residual = relative(inner(change, change), change[0].numel() * data.deviation() ** 2)
        return residual if new.finished else residual.clamp_min(1)

    def _descent(self, x: Tensor, data: Observation, quadratic: Penalty, error: Tensor, k: int) -> Tensor:
        """The step that lowers the reweighted objective."""
        gradient, diagonal, cover, prior, spread = quadratic
        diagonal, residual, pull = diagonal + 1e-3, -gradient, None
        if cover is not None:
            # An entry counts as often in the data term as it does in the prior.
            trust = _TRUST * error**2 / (deviation_of(data, self.noise) ** 2 + 1e-4 * error**2)
            pull = broadcastable(trust * self.weights.at(k, x)[0], x) * cover * data.reliability
            diagonal, residual = diagonal + pull, residual + pull * (data.values - x)

        def apply(v: Tensor) -> Tensor:
            return prior(v) if pull is None else torch.addcmul(prior(v), pull, v)

        return spread(conjugate_gradient(apply, residual * 0, residual, self.pace.steps, lambda r: r / diagonal))


@register("nonlocal")
class Nonlocal(Model):
    """Start from ``smooth``, and make each group of similar patches as close to low rank as the data allows.

    In a series, a longer gap starts from the windows that best match both of its sides, if that does better on held-out
    entries. Laplace noise is treated as Gaussian noise of the same variance.

    Args:
        rounds: Over how many iterations ε falls, 8 by default; the run takes at least as many, if ``max_iter`` allows.
            With an operator or complex data it takes just these, and by default ``max_iter``.
        patch_size: One length a mode; by default all colours, and 40 to 130 entries in all.
        group_size: The patches in a group; by default twice the entries of a patch, up to 160.
        spacing: As for :class:`Smooth`.
        start: The first estimate: ``"smooth"``, or ``"network"`` for that of ``unrolled`` with ``weights="photos"``.
            The network is not trained further.
        pace: A mapping that changes how the rounds go. ``ridges`` lists ε as a share of the first estimate's error,
            and ``momenta`` the momentum; both are spread evenly over the rounds. ``steps`` of conjugate gradients
            are taken in a round. Groups of at most ``members`` lie ``stride`` apart, and are sought within ``reach``.
            With ``on_gaps``, they are formed only at the gaps.
        **options: Those of :class:`Model`. ``learn="steps"`` learns ε and the momentum of each round, and ``"all"``
            also the weight of noisy data.
    """

    stopping = (30, 0.1)
    shift = True
    takes = ("complex", "operator")
    footprint = 120
    sees_across_gaps = True  # its start does

    @typed
    def __init__(
        self,
        *,
        rounds: int | None = None,
        patch_size: Sequence[int] | None = None,
        group_size: int | None = None,
        spacing: Spacing = None,
        start: str = "smooth",
        pace: Mapping[str, Any] | None = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        self.first: Model
        if checks.choice("start", start, ("smooth", "network")) == "network":
            self.first = Unrolled(weights="photos").requires_grad_(False)
        else:
            stopping: dict[str, Any] = {"tol": 3e-3} if self.tol else {"tol": 0, "max_iter": min(40, 4 * self.max_iter)}
            self.first = Smooth(noise=self.noise, **stopping)
        own = None if pace is None else Pace.parse(pace)
        self.solver = PatchGroups(
            self.noise, 8 if rounds is None else rounds, patch_size, group_size, pace=own, **self.loop
        )
        self.rounds, self.is_for_gaps = rounds, start != "smooth" or pace is not None

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return self.first.interpolated_modes(data)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if request.operator is not None or data.values.is_complex():
            return self._from_measurements(data, request)
        holdout = Holdout.of(data, kinds_of_gap(data), (1000 / data.observed).clamp(0.005, 0.1))
        first = self.first.solve_observation(holdout.train, Request(settled=request.settled)).value
        if data.layout.is_series:
            matched = _matched(holdout.train, first)
            better = broadcastable(holdout.squared_error(matched) < holdout.squared_error(first), first)
            first = torch.where(better & ~holdout.train.mask, matched, first)
        start = first if request.start is None else request.start
        data = noted(data, start_error=holdout.error(first, self.noise))
        return self.solver.solve_observation(data, request._replace(start=start))

    def _from_measurements(self, data: Observation, request: Request) -> Solution:
        if self.is_for_gaps:
            raise checks.OptionError('pace and start="network" are for gaps in real data. Leave them out.')
        own, loop = self.solver, replace(self.loop, max_iter=min(self.rounds or self.max_iter, self.max_iter), tol=0)
        assert isinstance(own, PatchGroups)
        solver = FilteredGroups(self.noise, own.patch_size, own.group_size, (own.steps, own.weights), **loop)
        start = request.start if request.start_is_given else smoothest(data, request, self.noise)
        return solver.solve_observation(data, request._replace(start=start))


def _matched(data: Observation, first: Tensor) -> Tensor:
    """A batch of series with the gaps filled from matching windows, where there are any."""
    (mode,) = data.layout.smooth
    fibres = zip(*(t.movedim(mode + 1, -1).flatten(0, -2) for t in (data.values, data.mask, first)), strict=True)
    filled = torch.stack([matched_fill(*fibre) for fibre in fibres])
    return filled.view(first.movedim(mode + 1, -1).shape).movedim(-1, mode + 1)


@register("_nonlocal_matches")
class NonlocalMatches(Linear):
    """The start of ``nonlocal`` in a series, with straight lines in the gaps that have no match."""

    name = "nonlocal"

    def fill(self, data: Observation) -> Tensor:
        return _matched(data, super().fill(data))


@register("_nonlocal_rounds")
class NonlocalRounds(Model):
    """A fixed schedule of ``nonlocal``'s rounds, for a caller that has a start and knows its error.

    The notes on the data have that error as a share of the typical step between neighbours, so that it carries over
    from a crop to the whole, and from one sample to another.
    """

    name = "nonlocal"
    unusable = LEARNING

    def __init__(self, *, rounds: int, pace: Sequence[Any], stride: int | None = None, **options: Any):
        super().__init__(**options)
        own = Pace(*pace)
        loop = replace(self.loop, max_iter=min(rounds, self.max_iter), tol=0)
        self.solver = PatchGroups(self.noise, rounds, pace=own._replace(stride=stride or own.stride), **loop)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return data.layout.long  # its start has filled them

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        error = notes_on(data).start_error
        assert error is not None
        solution = self.solver.solve_observation(
            noted(data, start_error=error * typical_step(data, self.noise)), request
        )
        # A schedule has no tolerance to fall short of.
        return replace(solution, converged=torch.ones_like(solution.converged))
