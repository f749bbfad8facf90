"""Parallel matrix factorisation, Y_(n) ≈ A_n X_n for every mode n, with ranks that grow.

High ranks from a cold start overfit, so the ranks climb a ladder, a stage of iterations to a rung. Without
given ranks, some observed entries are held out; when two stages in a row fail to lower the error on them,
the sample goes back to the ranks of its best stage and is refitted on all entries, for one more stage.

Each sample has its own rung. The factors are as wide as the highest rung that any sample could be on, and
columns beyond a sample's ranks are zero, so no shape depends on the data.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, broadcastable, inner, whole_numbers
from torchtc.functional.differences import padded
from torchtc.functional.subspace import new_directions
from torchtc.functional.unfolding import fold, unfold
from torchtc.models.base import Model
from torchtc.models.gaps.holdout import Holdout
from torchtc.solvers.base import Solver
from torchtc.solvers.state import Point, relative, select

_STAGE = 10
_GROWTH = 1.15
_PATIENCE = 2
# Shares of the squared held-out error: a stage must get below the first to count, and below the second it is
# converging so fast that the ranks are high enough already.
_IMPROVED, _RACING = 0.998, 0.5


class Factors(NamedTuple):
    """For one mode: A, ``(B, I, r)``, and X, ``(B, r, J)``, each followed by any tensors of the same shape."""

    left: Point
    right: Point


class Fit(NamedTuple):
    """A completed tensor, its factors and its rung on the ladder of ranks."""

    y: Tensor
    factors: tuple[Factors, ...]
    rung: Tensor


class State(NamedTuple):
    """``point`` is Y and its last value. ``train`` is the data without the held-out entries, until ``refitting``."""

    point: Point
    factors: tuple[Factors, ...]
    rung: Tensor
    train: Observation
    misfit: Tensor
    best: Fit
    best_error: Tensor
    strikes: Tensor
    refitting: Tensor
    ladder: Tensor
    holdout: Holdout | None
    observed: Tensor
    momentum: Tensor

    @property
    def fade(self) -> Tensor:
        """A factor on penalties that falls to zero as the fit becomes exact, so that their bias does not prevent it."""
        return self.misfit / (self.misfit + 1e-6)


class Factorisation(Solver):
    """The rank growth and the update of Y. Subclasses define ``refine``, the update of one mode's factors.

    Args:
        ranks: One rank a mode, or one for all. Left out, they are chosen on held-out entries.
        mode_weights: α, one a mode; equal by default.
        **options: Those of :class:`Solver`.
    """

    fixed_point = False
    check_every = _STAGE

    def __init__(
        self, *, ranks: int | Sequence[int] | None = None, mode_weights: Sequence[float] | None = None, **options: Any
    ):
        super().__init__(**options)
        if isinstance(ranks, Sequence):
            ranks = tuple(checks.integer("ranks", rank) for rank in ranks)
        self.ranks = ranks if ranks is None or isinstance(ranks, tuple) else checks.integer("ranks", ranks)
        self.mode_weights = None
        if mode_weights is not None:
            self.mode_weights = tuple(checks.number("mode_weights", w, strict=True) for w in mode_weights)

    def refine(self, y: Tensor, factors: Factors, weight: float, mode: int, state: State, k: int) -> Factors:
        """Update the factors of the unfolding ``y``, whose α is ``weight``. Zero columns of A must stay zero."""
        raise checks.OptionError(f"{type(self).__name__} must define refine.")

    def refine_all(self, y: Tensor, weights: list[float], state: State, k: int) -> tuple[Factors, ...]:
        """Update the factors of every mode of ``y``."""
        pairs = enumerate(state.factors)
        return tuple([self.refine(unfold(y, mode), pair, weights[mode], mode, state, k) for mode, pair in pairs])

    def copies(self, mode: int, layout: Layout) -> tuple[int, int]:
        """How many tensors of the shapes of A and of X ``refine`` keeps for a mode."""
        return 1, 1

    def product(self, factors: Factors, state: State, data: Observation) -> Tensor:
        """One mode's fit, A X."""
        return factors.left[0] @ factors.right[0]

    def inertia(self, k: int, like: Tensor) -> Scalar:
        """ρ, the weight of the proximal term that holds each variable near its last value."""
        return 0.0

    def blend(self, fits: list[Tensor], weights: list[float], data: Observation) -> Tensor:
        """The weighted mean of the modes' fits."""
        total = fits[0] * weights[0]
        for fit, weight in zip(fits[1:], weights[1:], strict=True):
            total = torch.add(total, fit, alpha=weight)
        return total

    def init(self, data: Observation, start: Tensor) -> State:
        rungs = self._rungs(data.layout)
        zero = torch.zeros_like(data.observed, dtype=torch.long)
        train, holdout = data, None
        if self.ranks is None:
            holdout = Holdout.scattered(data, (4000 / data.observed).clamp(0.02, 0.1))
            train = holdout.train
            # The first estimate must not know the held-out values.
            start = torch.where(data.mask, train.filled(), start)
        factors = tuple(
            Factors(
                (start.new_zeros(len(start), size, 0),) * self.copies(mode, data.layout)[0],
                (start.new_zeros(len(start), 0, start[0].numel() // size),) * self.copies(mode, data.layout)[1],
            )
            for mode, size in enumerate(data.layout.shape)
        )
        ladder = whole_numbers([[0] * len(factors), *rungs], start)
        error = torch.full_like(data.observed, math.inf)
        return State(
            (start, start),
            factors,
            zero,
            train,
            torch.zeros_like(error),
            Fit(start, factors, zero),
            error,
            zero,
            zero > 0,
            ladder,
            holdout,
            data.observed,
            momentum_for(data),
        )

    def step(self, state: State, data: Observation, k: int) -> State:
        if k % _STAGE == 0:
            state = self._next_stage(state, data, k // _STAGE)
        y = torch.lerp(state.point[1], state.point[0], state.momentum)
        factors = self.refine_all(y, self._weights(data.layout), state, k)
        fit = self._fit(state._replace(factors=factors), data)
        misfit = state.train.misfit(fit)
        inertia = self.inertia(k, y)
        y = state.train.impose(torch.lerp(fit, y, inertia / (1 + inertia)))
        return state._replace(point=(y, state.point[0]), factors=factors, misfit=inner(misfit, misfit) / state.observed)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the misfit, so that an exact fit runs on to rounding; at least 1 while the ranks grow."""
        change = new.point[0] - old.point[0]
        floor = (1e3 * torch.finfo(change.dtype).eps) ** 2 + 1e-12
        residual = relative(inner(change, change) / change[0].numel(), new.misfit + floor)
        # After a search, one stage takes in the held-out entries; more would only overfit.
        return torch.where(new.refitting, residual * (self.ranks is not None), residual.clamp_min(1))

    def iterations_between_reads(self, state: State) -> Tensor:
        """A search goes on until it has used up its strikes, and given ranks have to be reached."""
        stages = _PATIENCE - state.strikes if self.ranks is None else len(state.ladder) - 1 - state.rung
        return _STAGE * stages * ~state.refitting

    def estimate(self, state: State, data: Observation) -> Tensor:
        """Y; with noise, the fit itself, so that the observed entries are denoised too."""
        return state.point[0] if data.sigma is None or not state.factors[0].left[0].shape[2] else self._fit(state, data)

    def _fit(self, state: State, data: Observation) -> Tensor:
        shape = data.values.shape
        fits = [fold(self.product(pair, state, data), mode, shape) for mode, pair in enumerate(state.factors)]
        return self.blend(fits, self._weights(data.layout), state.train)

    def _details(self, state: State) -> dict[str, Tensor]:
        return {"ranks": state.ladder[state.rung]}

    def _weights(self, layout: Layout) -> list[float]:
        weights = layout.one_a_mode("mode_weights", self.mode_weights or 1.0)
        return [weight / sum(weights) for weight in weights]

    def _rungs(self, layout: Layout) -> list[list[int]]:
        full = [min(size, math.prod(layout.shape) // size) for size in layout.shape]
        if self.ranks is None:
            # A mode at full rank constrains nothing, which is harmless only for short modes such as colour.
            top = [limit if limit <= 4 else math.ceil(0.7 * limit) for limit in full]
        else:
            top = [min(rank, limit) for rank, limit in zip(layout.one_a_mode("ranks", self.ranks), full, strict=True)]
        heights = [1]
        while heights[-1] < max(top):
            heights.append(max(heights[-1] + 1, round(heights[-1] * _GROWTH)))
        if self.ranks is not None:
            # Given ranks are reached within half of the iterations.
            heights = heights[-1 - self.max_iter // (2 * _STAGE) :]
        return [[min(height, limit) for limit in top] for height in heights]

    def _next_stage(self, state: State, data: Observation, stage: int) -> State:
        rungs = self._rungs(data.layout)
        climb = ~state.refitting
        if state.holdout is not None and stage > 0:
            state, climb = self._judged(state, data, state.holdout)
        rung = (state.rung + climb).clamp_max(len(rungs))
        widths = rungs[min(stage, len(rungs) - 1)]
        factors = []
        for mode, (pair, width) in enumerate(zip(state.factors, widths, strict=True)):
            (a, *rest), right = _widened(pair, width)
            old, new = state.ladder[state.rung, mode, None, None], state.ladder[rung, mode, None, None]
            count = max(high[mode] - low[mode] for low, high in pairwise([[0] * len(widths), *rungs[: stage + 1]]))
            directions = new_directions(unfold(state.point[0], mode) - a @ right[0], a, count, seed=stage + 1)
            column = torch.arange(width, device=a.device)
            places = (column == old + torch.arange(count, device=a.device)[:, None]) & (column < new)
            factors.append(Factors((a + directions @ places.to(a.dtype), *rest), right))
        best = state.best._replace(factors=tuple(map(_widened, state.best.factors, widths)))
        refitting = state.refitting if self.ranks is None else rung == len(rungs)
        return state._replace(factors=tuple(factors), rung=rung, best=best, refitting=refitting)

    def _judged(self, state: State, data: Observation, holdout: Holdout) -> tuple[State, Tensor]:
        """Score the stage on the held-out entries. Also say which samples climb a rung."""
        fit = Fit(state.point[0], state.factors, state.rung)
        with torch.no_grad():
            error = holdout.squared_error(fit.y)
            error = error.clamp_min((10 * torch.finfo(error.dtype).eps) ** 2 + 1e-16)
        improved = error < _IMPROVED * state.best_error
        racing = (error < _RACING * state.best_error) & state.best_error.isfinite()
        strikes = torch.where(improved & (racing | (state.rung < len(state.ladder) - 1)), 0, state.strikes + 1)
        best = select(improved, fit, state.best)
        turning = (strikes >= _PATIENCE) & ~state.refitting
        y, factors, rung = select(turning, best._replace(y=data.impose((best.y + fit.y) / 2)), fit)
        refitting = state.refitting | turning
        return state._replace(
            point=(y, select(turning, y, state.point[1])),
            factors=factors,
            rung=rung,
            train=select(refitting, data, state.train),
            best=best,
            best_error=torch.where(improved, error, state.best_error),
            strikes=strikes,
            refitting=refitting,
        ), ~refitting & ~racing


def momentum_for(data: Observation) -> Tensor:
    """The weight with which ``lerp`` carries Y on past its last value.

    A plain step moves the gaps by about the sampling rate. With this momentum, it moves them by the root of that.
    """
    momentum = (1 - 1.1 * (data.observed / data.values[0].numel()).sqrt()).clamp_min(0)
    return 1 + broadcastable(momentum, data.values)


def _widened(pair: Factors, width: int) -> Factors:
    extra = width - pair.left[0].shape[2]
    if extra == 0:
        return pair
    return Factors(tuple(padded(a, 2, 0, extra) for a in pair.left), tuple(padded(x, 1, 0, extra) for x in pair.right))


def clearance_for(ranks: object) -> float:
    """A model's ``clearance``. A shift can raise the rank by one, so with given ranks it is only for distant data."""
    return Model.clearance if ranks is None else 30.0
