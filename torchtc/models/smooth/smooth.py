"""``smooth``: conjugate gradients for a Gaussian prior that is learned from the data as the iteration goes.

The prior, that of :mod:`torchtc.regularizers.smoothness`, is diagonal in the DCT along the ordered modes and in the
eigenvectors of each covariance along the others. That gives the preconditioner; wide gaps add a multilevel term to it.
The covariances start from a guess, and are refitted to the estimate a few times.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, gathered
from torchtc.functional.batch import add, broadcastable, flat, grouped, has_concrete_values, inner
from torchtc.functional.linear import Map, descend, effective_ridge, start_descent
from torchtc.functional.multilevel import CAUTION, Levels
from torchtc.functional.unfolding import mode_product, unfold
from torchtc.models.base import LEARNING
from torchtc.models.gaps.kinds import alike_along
from torchtc.models.gridded import Gridded
from torchtc.models.preparation.noise import deviation_of, squared_steps
from torchtc.models.registry import register
from torchtc.models.smooth.holes import WIDE_LEVEL, OnGaps, spread_of
from torchtc.models.smooth.prior import fitted_prior
from torchtc.regularizers.smoothness import Prior, guessed_covariance, normalised, roles
from torchtc.signatures import typed
from torchtc.solvers.base import Solver
from torchtc.solvers.normal_equations import Basis, filtered
from torchtc.solvers.recasting import rearranged
from torchtc.solvers.request import Request
from torchtc.solvers.state import relative

# The iterations at which covariances are refitted.
_COLOUR_REFITS = (3, 6)
_REFITS = (10, 22, 36, 52, 70, 90)
# Up to this share of missing entries, it pays to work on the gaps alone.
_FEW_GAPS = 0.4
# A reading holds its entry tight once its weight exceeds this many times that of the prior.
_STIFF = 2


class State(NamedTuple):
    """The descent runs on x minus ``mean``. ``trust`` is the weight of an observed entry, if there is noise."""

    mean: Tensor
    prior: Prior
    #: For gaps in all channels at once, and for those in some.
    levels: tuple[Levels, Levels]
    spread: Tensor
    #: The samples in which all channels have the same gaps.
    alike: Tensor
    #: The rest is set at each refit of the covariances.
    descent: Any = None
    trust: Tensor | None = None
    #: The share of an observed entry that follows the prior: 1 in heavy noise, and near 0 in faint noise.
    slack: Any = None
    bases: tuple[Basis, ...] = ()
    ridge: Any = None
    divisor: Any = None
    variances: Any = None
    fitted: bool = False


class Quadratic(Solver):
    """The solver of the ``smooth`` model. ``noise`` is as there."""

    fixed_point = False
    check_every = 2

    def __init__(self, noise: str | None = None, **options: Any):
        super().__init__(**options)
        self.noise = noise

    def init(self, data: Observation, start: Tensor) -> State:
        ordered, channels = roles(data.layout)
        guesses = {mode: guessed_covariance(data.layout, mode, start).expand(len(start), -1, -1) for mode in channels}
        mean = broadcastable(data.mean(), start)
        prior, dims = fitted_prior(data, self.noise), [mode + 1 for mode in ordered]
        anywhere = data.weight.amax([mode + 1 for mode in channels], keepdim=True) if channels else data.weight
        least = WIDE_LEVEL if len(dims) > 1 else 1  # a series needs the multilevel term sooner
        shared = Levels.of(anywhere, dims, least=least)
        own = Levels.of(data.weight, dims, least=least) if channels else shared
        both, one = (part.scaled(partial(prior.symbol, like=start)) for part in (shared, own.without(shared)))
        alike = flat(anywhere - data.weight).amax(1).eq(0) & (data.sigma is None)
        return self._restart(State(mean, prior, (both, one), spread_of(data), alike), data, start - mean, guesses, 0)

    def step(self, state: State, data: Observation, k: int) -> State:
        if k in _refits(data.layout):
            state = self._restart(state, data, state.descent.x, self._covariances(state, data), k)
        return state._replace(descent=descend(state.descent, *self._system(state, data)))

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the data's spread, or in wide gaps the distance left; at least 1 until the last refit."""
        change = new.descent.x - old.descent.x
        held = data.observed if new.slack is None else data.observed * (1 - new.slack)
        free = (change[0].numel() - held).clamp_min(1)
        squared = inner(change, change)
        for gains in (levels.gains for levels in new.levels if levels.gains):
            left = CAUTION**2 * inner(new.descent.correction, new.descent.correction)
            squared = torch.where(flat(gains[0]).any(1), squared.maximum(left), squared)
        residual = relative(squared, free * new.spread**2)
        return residual if new.fitted else residual.maximum((~new.alike).to(residual.dtype))

    def estimate(self, state: State, data: Observation) -> Tensor:
        return state.descent.x + state.mean

    def _covariances(self, state: State, data: Observation) -> dict[int, Tensor]:
        """The covariances of the estimate, each direction divided by the share of it that the data determines.

        Without that division (MacKay's update), weak directions would look weaker at every refit, and vanish.
        """
        x, prior = state.descent.x, state.prior
        rough, covariances = prior.spatial(x), {}
        for mode, rows, *_ in state.bases[len(prior.weights) :]:
            assert rows is not None
            determined = unfold(broadcastable(state.ridge, x) / state.divisor, mode).mean(2)
            gain = rows.mT @ (rows * (determined + 1e-6).rsqrt()[..., None])
            fitted = gain @ unfold(prior.across(rough, skip=mode), mode) @ unfold(x, mode).mT @ gain
            # The fewer the fibres, the more of the first guess is kept.
            share = 0.01 + x.shape[mode + 1] ** 2 / data.observed
            covariances[mode] = normalised(fitted + fitted.mT) + share[:, None, None] * guessed_covariance(
                data.layout, mode, x
            )
        return covariances

    def _restart(self, state: State, data: Observation, x: Tensor, covariances: dict[int, Tensor], k: int) -> State:
        # Where it cannot change the result, a covariance would only slow the descent.
        alike, mean, trust = state.alike[:, None, None], state.mean, None
        covariances = {
            m: torch.where(alike, torch.eye(c.shape[-1], dtype=c.dtype, device=c.device), c)
            for m, c in covariances.items()
        }
        prior, bases, frequencies, spatial, spectrum, variances = state.prior.spectrum(x, covariances)
        rate = data.observed / x[0].numel()
        if data.sigma is None:
            x = torch.lerp(x, data.values - mean, data.weight)
        else:
            # The prior's scale is that at which its steps are as large as the data's.
            steps = squared_steps(data, list(prior.weights), self.noise)
            size = add(prior.weights[m] * step for m, step in steps.items()) if steps else data.deviation() ** 2
            scale = size / flat(frequencies / spatial).mean(1) if steps else size
            trust = scale / (deviation_of(data, self.noise) ** 2 + 1e-5 * scale)
        ridge = effective_ridge(spectrum, rate, trust)
        state = state._replace(
            prior=prior,
            slack=None if trust is None else _slack(trust / flat(spectrum).mean(1)),
            trust=trust,
            bases=bases,
            ridge=ridge,
            divisor=spectrum + broadcastable(ridge, x),
            variances=variances,
            fitted=k >= max(_refits(data.layout), default=0),
        )
        apply, precondition = self._system(state, data)
        residual = -apply(x) if trust is None else _pull(trust, data) * (data.values - mean) - apply(x)
        return state._replace(descent=start_descent(x, residual, precondition))

    def _system(self, state: State, data: Observation) -> tuple[Map, Map]:
        """The system's matrix, and its preconditioner."""
        prior, (shared, own) = state.prior, state.levels

        def correlated(x: Tensor) -> Tensor:
            for mode, rows, values, _ in state.bases[len(prior.weights) :]:
                assert rows is not None
                x = mode_product(x, rows.mT @ (rows * values[..., None]), mode)
            return x

        def precondition(r: Tensor) -> Tensor:
            step = filtered(r, state.bases, state.divisor)
            step = step + shared.step(r, correlated) if shared.gains else step
            return step + own.step(r, state.variances.mul) if own.gains else step

        if state.trust is None:
            hole = 1 - data.weight
            return lambda v: hole * prior.across(prior.spatial(v)), lambda r: hole * precondition(r)
        pull, stiffness = _pull(state.trust, data), broadcastable(flat(state.divisor).mean(1), data.weight)
        # The filter treats all entries alike. An entry that its reading holds tight is instead scaled by that pull.
        slack = broadcastable(state.slack, pull)
        if data.precision is not None:
            slack = _slack(pull / (stiffness - broadcastable(state.ridge, pull)))
        held = (1 - slack) * data.weight
        loose, diagonal = 1 - held, held / (pull + stiffness)
        return (
            lambda v: torch.addcmul(prior.across(prior.spatial(v)), pull, v),
            lambda r: torch.addcmul(loose * precondition(loose * r), diagonal, r),
        )


def _pull(trust: Tensor, data: Observation) -> Tensor:
    """The weight of each reading against the prior."""
    return broadcastable(trust, data.weight) * data.reliability


def _slack(stiffness: Tensor) -> Tensor:
    """That of a reading whose weight is so many times the prior's. Values near a half would precondition badly."""
    return torch.where(stiffness > _STIFF, 1 / (1 + stiffness**2), 1)


def _refits(layout: Layout) -> tuple[int, ...]:
    channels = roles(layout)[1]
    return () if not channels else _COLOUR_REFITS if set(channels) <= set(layout.colour) else _REFITS


@register("smooth")
class Smooth(Gridded):
    """Minimise ⟨x, (L² + L/2) ⊗ Σ⁻¹ x⟩ by conjugate gradients.

    L is the weighted Laplacian of the ordered modes, and Σ the covariance across colour, spectrum and unordered
    modes. Laplace noise is treated as Gaussian noise of the same variance.

    Args:
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Model` and ``coords``, except learning.
    """

    stopping = (500, 2e-3)
    unusable = LEARNING
    shift = True

    @typed
    def __init__(self, *, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        self.solver, self.on_gaps = Quadratic(self.noise, **self.loop), OnGaps(**self.loop)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        ordered, channels = roles(data.layout)
        # A run of fixed length reads nothing from the device, as listing the gaps would.
        listable = self.tol and not self.noise and len(ordered) in (2, 3) and has_concrete_values(data.values)
        if not listable or len(ordered + channels) < len(data.layout.long):
            return self._on_all(data, request)
        alike = alike_along(data, channels)
        few = alike & (data.observed >= (1 - _FEW_GAPS) * data.values[0].numel())
        return gathered(
            (rows, (self._on_gaps if listed else self._on_all)(data.take(rows), request.take(rows)))
            for listed, rows in grouped(few.tolist()).items()
        )

    def _on_all(self, data: Observation, request: Request) -> Solution:
        # With colour first, every transform is one wide matrix product.
        order = sorted(range(len(data.layout.shape)), key=lambda mode: mode not in data.layout.colour)
        return rearranged(self.solver.solve_observation, data, request, order)

    def _on_gaps(self, data: Observation, request: Request) -> Solution:
        grid = roles(data.layout)[0]
        order = [*grid, *(mode for mode in range(len(data.layout.shape)) if mode not in grid)]
        layout = data.layout.permuted(order).merged(len(grid), len(order), "X")
        return rearranged(self.on_gaps.solve_observation, data, request, order, layout)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth
