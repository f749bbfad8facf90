"""``autoregressive``: the conditional mean under a vector autoregression that is fitted by stochastic EM.

    minimise Σ_t ‖W (z_t − Σ_l A_l z_{t−l})‖² / s_t   over the missing entries

z is the data without its trend and seasonal profile, and s_t a scale that varies in time, which makes the fit robust.
A fit to the conditional mean would be too smooth, so each round fits to *draws*: solutions of the same problem with
noise added to the whitened innovations. The last round solves it without noise.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, gathered
from torchtc.functional.batch import add, draw, grouped, inner, total
from torchtc.functional.differences import padded
from torchtc.functional.linear import Map, descend, start_descent
from torchtc.functional.multilevel import Levels
from torchtc.models.base import LEARNING, NOISE
from torchtc.models.gaps.runs import interpolate
from torchtc.models.gridded import Gridded
from torchtc.models.preparation.notes import noted, notes_on
from torchtc.models.preparation.seasons import periods_of, seasons, straight_trend
from torchtc.models.preparation.variables import standardised
from torchtc.models.registry import register
from torchtc.models.statistical.dynamics import Dynamics, Lags, fit
from torchtc.models.statistical.lags import lags_for, lead_in, memories
from torchtc.signatures import typed
from torchtc.solvers.base import Solver
from torchtc.solvers.loop import Loop
from torchtc.solvers.recasting import rearranged
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point, relative

# Conjugate gradient steps in a round of EM, and the rounds. The means are refitted in every third.
_STEPS, _ROUNDS = 6, 9
# With this many entries the first fit is better and a round is dearer, so there are half as many.
_LARGE = 100_000
# Small data is drawn several times over, up to about this many entries, so that one draw's luck does not count.
_DRAWN_ENTRIES, _MOST_CHAINS = 20_000, 6
# Beyond this, a covariance has too many entries to learn.
MOST_VARIABLES = 2048
# The degrees of freedom of the innovations' t distribution.
_FREEDOM = 6
# The distance to the optimum may be this many times the preconditioned residual.
_CAUTION = 3


class State(NamedTuple):
    """The descent runs on ``(B, chains, variables, lead-in + time)``, less ``mean``. ``trust`` is 1/s_t."""

    point: Point
    descent: Any
    mean: Tensor
    dynamics: Dynamics
    trust: Tensor
    periods: list[list[float]]
    #: For gaps in all variables at once, and for those in some; as they lie, and then as scaled for the dynamics.
    levels: tuple[Levels, Levels]
    #: Where the last round starts; NaN for the entries that start from straight lines.
    start: Tensor
    system: Any
    settled: bool


class Autoregression(Solver):
    """The solver, for samples of shape ``(variables, time)``. Empty ``lags`` make the rows independent."""

    fixed_point = False
    check_every = 3
    #: Whether the preconditioner's coarse levels leave out the lead-in. The draws depend on it, and so the fit.
    lead_in_seen = False
    #: Without ``lags``, so many are taken besides the usual ones.
    order = 0

    def __init__(self, lags: Sequence[int] | None, rounds: int = _ROUNDS, chains: int = _MOST_CHAINS, **options: Any):
        super().__init__(**options)
        self.lags, self.rounds, self.chains = lags, rounds, chains

    def of_order(self, order: int) -> "Autoregression":
        """The same solver with another ``order``."""
        solver = copy.copy(self)
        solver.order = order
        return solver

    def _rounds(self, data: Observation) -> int:
        return min(self.rounds, _ROUNDS // (1 + (data.values[0].numel() >= _LARGE)), self.max_iter // (2 * _STEPS))

    def first_estimate(self, data: Observation) -> Tensor:
        return torch.full_like(data.values, math.nan)

    def init(self, data: Observation, start: Tensor) -> State:
        length, ordered = data.layout.shape[1], bool(data.layout.smooth) and self.lags != ()
        periods = periods_of(data, 1) if ordered else [[] for _ in range(len(start))]
        lead, each = self._lags(periods, length, self.order) if ordered else (0, [[] for _ in periods])
        lags = Lags.of(lead, each, start)
        seen = pad(data.weight[:, None], (lags.lead, 0), value=self.lead_in_seen)
        shared = Levels.of(seen.amax(2, keepdim=True), [3] if ordered else [])
        levels = (shared, Levels.of(seen, shared.dims).without(shared))
        with torch.no_grad():
            mean = _mean(data.values, data.weight, periods, ordered)[:, None]
            chains = min(self.chains, max(1, _DRAWN_ENTRIES // data.values[0].numel())) if self._rounds(data) else 1
            x = _first_fill(data.values, data.mask, mean, lags).expand(-1, chains, -1, -1)
            trust = torch.ones_like(data.weight[:, None, :1])
            dynamics = fit(x, _shares(data), lags)
        state = State((x,), None, mean, dynamics, trust, periods, levels, start, None, not self._rounds(data))
        return self._restart(state, data)

    def step(self, state: State, data: Observation, k: int) -> State:
        if k % _STEPS == 0 and 0 < k <= _STEPS * self._rounds(data):
            state = self._refit(state, data, k // _STEPS)
        with torch.set_grad_enabled(torch.is_grad_enabled() and state.settled):
            descent = descend(state.descent, *state.system)
        return state._replace(point=(descent.x,), descent=descent)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The distance left against the data's spread; 1 until the last round."""
        if not (old.settled and new.settled):
            return torch.ones_like(data.observed)
        left, step = (t[..., new.dynamics.lags.lead :] for t in (new.descent.correction, new.point[0] - old.point[0]))
        squared = (_CAUTION**2 * inner(left, left)).maximum(inner(step, step))
        return relative(squared, total(1 - data.weight).clamp_min(1) * data.deviation() ** 2)

    def estimate(self, state: State, data: Observation) -> Tensor:
        return (state.point[0][..., state.dynamics.lags.lead :] + state.mean).mean(1)

    def fitted(self, data: Observation) -> State:
        """The state after the last round of EM."""
        loop = Loop(self, lambda state, _: state, _STEPS * self._rounds(data) + 1, 0)
        state: State = loop.run(data, data.values).output
        return state

    def _details(self, state: State) -> dict[str, Tensor]:
        return {"lags": state.dynamics.lags.table}

    def _lags(self, periods: list[list[float]], length: int, order: int) -> tuple[int, list[list[int]]]:
        """The length of the lead-in, and each sample's lags."""
        if self.lags is not None:
            if max(self.lags) >= length:
                raise checks.OptionError(f"lags reach {max(self.lags)}, but the series has only {length} rows.")
            return max(self.lags), [list(self.lags)] * len(periods)
        return lead_in(length), [lags_for(own, length, order) for own in periods]

    def _refit(self, state: State, data: Observation, done: int) -> State:
        lags, mean, x = state.dynamics.lags, state.mean, state.descent.x
        with torch.no_grad():
            if done % 3 == 1:
                # In the components, so that what variables share is treated alike in all of them.
                basis, rows = state.dynamics.basis, data.weight.amax(1, keepdim=True)
                z = (basis.mT @ (x[..., lags.lead :] + mean)).mean(1)
                mean = basis @ _mean(z, rows, state.periods, bool(lags.terms))[:, None]
                x = x + padded(state.mean - mean, 3, lags.lead, 0)
            dynamics = fit(x, _shares(data) * state.trust, lags)
            trust = _trust(dynamics, x, data)
        last = done == self._rounds(data)
        return self._restart(state._replace(point=(x,), mean=mean, dynamics=dynamics, trust=trust, settled=last), data)

    def _restart(self, state: State, data: Observation) -> State:
        """The state with the system and the descent of a new round."""
        (x,), dynamics, trust = state.point, state.dynamics, state.trust
        free = 1 - padded(data.weight[:, None], 3, dynamics.lags.lead, 0)
        apply, precondition = _system(dynamics, trust, free, state.levels)
        if state.settled:
            # Not from the last draw, so that the gradient is that of a whole solve.
            guess = torch.where(data.mask, data.values, state.start)
            x = _first_fill(guess.nan_to_num(), guess == guess, state.mean, dynamics.lags)
            residual = -apply(x)
        else:
            noise = draw((*x.shape[1:3], trust.shape[-1]), x, 1, normal=True) * trust.sqrt()
            residual = free * (dynamics.basis @ dynamics.innovations_adjoint(dynamics.whitener.mT @ noise)) - apply(x)
        return state._replace(
            point=(x,), descent=start_descent(x, residual, precondition), system=(apply, precondition)
        )


def _shares(data: Observation) -> Tensor:
    """How much of each row is observed. A fit to the rows that say most settles soonest."""
    return data.weight.mean(1, keepdim=True)[:, None]


def _mean(x: Tensor, weight: Tensor, periods: list[list[float]], ordered: bool) -> Tensor:
    if not ordered:
        return ((x * weight).sum(2, keepdim=True) / weight.sum(2, keepdim=True).clamp_min(1)).expand_as(x)
    season = seasons(x - straight_trend(x, weight), weight, periods)
    return season + straight_trend(x - season, weight)


def _first_fill(values: Tensor, known: Tensor, mean: Tensor, lags: Lags) -> Tensor:
    x, mask = (padded(t, 3, lags.lead, 0) for t in ((values[:, None] - mean) * known[:, None], known[:, None]))
    return interpolate(x, mask, 3) if lags.terms else x


def _trust(dynamics: Dynamics, x: Tensor, data: Observation) -> Tensor:
    """1/s_t, from the size of the innovations in and around each row, as far as the row is observed."""
    whitened = dynamics.whitener @ dynamics.innovations(dynamics.basis.mT @ x)
    counts = _shares(data) * x.shape[2]
    sizes = whitened.square().mean((1, 2), keepdim=True) * counts
    typical = sizes.sum(3, keepdim=True) / counts.sum(3, keepdim=True).clamp_min(1) + 1e-12
    if dynamics.lags.terms:
        sizes, counts = (t + (padded(t, 3, 1, 0)[..., :-1] + padded(t, 3, 0, 1)[..., 1:]) / 2 for t in (sizes, counts))
    trust = (_FREEDOM + counts) / (_FREEDOM + sizes / typical)
    return trust / ((trust * sizes).sum(3, keepdim=True) / (typical * counts.sum(3, keepdim=True)) + 1e-6).clamp_min(
        0.1
    )


def _system(dynamics: Dynamics, trust: Tensor, free: Tensor, levels: tuple[Levels, Levels]) -> tuple[Map, Map]:
    """The precision matrix on the missing entries, and its preconditioner."""
    basis, lead, length = dynamics.basis, dynamics.lags.lead, trust.shape[-1]
    precision = dynamics.whitener.mT @ dynamics.whitener
    # The lead-in has the variance of the series. A trace of that prior on every row keeps an unstable fit in bounds.
    anchor = torch.where(torch.arange(lead + length, device=free.device) < lead, 1, trust.new_ones(()) / length)
    anchor = anchor / dynamics.variances if lead else trust.new_zeros(())

    def apply(x: Tensor) -> Tensor:
        z = basis.mT @ x
        back = dynamics.innovations_adjoint(precision @ dynamics.innovations(z) * trust)
        return free * (basis @ torch.addcmul(back, anchor, z))

    lags = padded(dynamics.lags.table.to(trust.dtype), 1, 1, 0)
    grams = [dynamics.responses(principal=principal) for principal in (True, False)]
    floors = [1 / dynamics.variances, basis.square() @ (1 / dynamics.variances)]
    shared, own = (
        part.scaled(partial(_symbol, gram, lags, floor / length))
        for part, gram, floor in zip(levels, grams, floors, strict=True)
    )
    in_lead = padded(torch.zeros_like(trust) - 1, 3, lead, 0) + 1
    scale = padded(trust, 3, lead, 0) + in_lead
    of_rows, of_entries = (
        1 / (scale * gram.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) + in_lead * floor)
        for gram, floor in zip(grams, floors, strict=True)
    )
    whole = free.amin(2, keepdim=True)
    of_rows, of_entries = of_rows * whole, of_entries * (free - whole)

    def precondition(r: Tensor) -> Tensor:
        z = basis.mT @ r
        step = basis @ (torch.addcmul(shared.step(z), of_rows, z) if shared.gains else of_rows * z)
        return step.addcmul_(of_entries, r).add_(own.step(r)) if own.gains else step.addcmul_(of_entries, r)

    return apply, precondition


def _symbol(gram: Tensor, lags: Tensor, floor: Tensor, frequencies: list[Tensor]) -> Tensor:
    angles = lags[:, None, None, :, None] * frequencies[0]
    power = add((wave * (gram @ wave)).sum(-2) for wave in (angles.cos(), angles.sin()))
    # The terms cancel at low frequencies, down to rounding.
    return power.abs() + floor + 1e-7 * gram[..., 0, :1]


def time_and_variables(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that make the rows, and those that make the variables.

    Time is ``T`` or else the longest ordered mode. Without one, the rows are all modes but ``V`` or the shortest.
    """
    modes, size = range(len(layout.shape)), layout.shape.__getitem__
    if layout.smooth:
        rows = [max(layout.modes("T") or layout.smooth, key=size)]
    else:
        columns = layout.modes("V") or sorted(layout.long, key=size)[: len(layout.long) > 1]
        rows = [mode for mode in modes if mode not in columns]
    return rows, [mode for mode in modes if mode not in rows]


@register("autoregressive")
class Autoregressive(Gridded):
    """A vector autoregression with a trend and seasons; with no ordered axis, the Gaussian model of a table.

    Time is the axis ``T``, or else the longest ordered one. All other axes hold the variables.

    Args:
        lags: The steps back in time that a row depends on. Left out, there are ten that suit the periods in the data,
            and 32, 64, 128 or 256 more if those predict it clearly better.
        **options: Those of :class:`Model` and ``coords``, except noise and learning.
    """

    fits_statistics = True
    stopping = (1000, 1e-2)
    unusable = NOISE + LEARNING
    takes = ("labels",)
    has_iterates = False
    shift = True
    footprint = 50
    solver: Autoregression

    @typed
    def __init__(self, *, lags: Sequence[int] | None = None, **options: Any):
        super().__init__(**options)
        given = None if lags is None else tuple(sorted({checks.integer("lags", lag) for lag in lags}))
        self.solver = Autoregression(given, **self.loop)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return time_and_variables(data.layout)[0]

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        rows, variables = time_and_variables(data.layout)
        order, shape = [*variables, *rows], data.layout.shape
        flat = (math.prod(shape[mode] for mode in variables), math.prod(shape[mode] for mode in rows))
        if flat[0] > MOST_VARIABLES:
            raise ValueError(f"autoregressive takes up to {MOST_VARIABLES} variables, not {flat[0]}. Use auto.")
        return rearranged(
            partial(self._on_table, data), data, request, order, Layout("VT" if data.layout.smooth else "VX", flat)
        )

    def _on_table(self, given: Observation, data: Observation, request: Request) -> Solution:
        known = notes_on(given)
        table = noted(standardised(data), period=known.period, longer_period=known.longer_period)
        start = None if request.start is None else table.from_user(request.start)
        request = request._replace(start=start)
        parts: list[tuple[list[int], Solution]] = []
        for order, rows in sorted(grouped(self._orders(table)).items(), reverse=True):
            solution = self.solver.of_order(order).solve_observation(table.take(rows), request.take(rows))
            # Zeros stand for the lags that only other samples have.
            lags, most = solution.details["lags"], (parts[0][1] if parts else solution).details["lags"].shape[1]
            parts.append((rows, replace(solution, details={"lags": padded(lags, 1, 0, most - lags.shape[1])})))
        solution = gathered(parts)
        return replace(solution, value=table.to_user(solution.value))

    def _orders(self, table: Observation) -> list[int]:
        if self.solver.lags is not None or not table.layout.smooth:
            return [0] * len(table.values)
        return [memory.order for memory in memories(table.values, table.weight, periods_of(table, 1))]


@register("_autoregressive_rounds")
class AutoregressiveRounds(Autoregressive):
    """``autoregressive`` with the options of :class:`Autoregression`, as ``auto`` chooses them."""

    name = "autoregressive"

    def __init__(self, *, rounds: int = _ROUNDS, chains: int = _MOST_CHAINS, order: int = 0, **options: Any):
        super().__init__(**options)
        self.order, self.solver = order, Autoregression(None, rounds, chains, **self.loop)
        self.solver.lead_in_seen = True  # it has a prior of its own, and the levels double the cost of a step

    def _orders(self, table: Observation) -> list[int]:
        return [self.order] * len(table.values)
