"""Stopping once further iterations no longer change how well the gaps are filled.

A residual cannot tell data that is exactly of low rank, where every digit counts, from natural data, whose fill stays
uncertain however long the run. So a few observed entries are held out. The run stops when their error has stood still
for two iterations, and is several times the step. Where the model fits exactly, that error keeps falling, and the
residual decides as usual.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.gaps import kinds_of_gap
from torchtc.core.holdout import Holdout
from torchtc.core.noise import deviation_of
from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, flat, ratio, total
from torchtc.functional.multilevel import pyramid_fill
from torchtc.solvers.state import Iteration, Point

# The share of the observed entries to hold out, and their least number. A smaller sample is quickly solved anyway.
_SHARE, _LEAST, _SMALLEST_SAMPLE = 0.005, 250, 20_000
# The most by which the squared error may change in two iterations, 0.1 dB, and the longest step against the error.
_STILL, _STEP = 0.023, 0.25
# A start is near if its error is under this share of the deviation.
_NEAR = 0.6


class Witnesses(NamedTuple):
    """The ``places`` of held-out entries in a flat sample, their ``values``, and the ``share`` of each."""

    places: Tensor
    values: Tensor
    share: Tensor
    deviation: Tensor
    noise_variance: Tensor
    #: The factor on ADMM's penalties for a start that is near.
    firmer: float = 1.0

    @staticmethod
    def of(data: Observation, noise: str | None) -> tuple[Observation, Witnesses] | None:
        """The data without them, and themselves; ``None`` if no sample is large and has only scattered gaps."""
        observed = data.observed
        if data.confidence is not None or data.values.is_complex() or not (observed >= _SMALLEST_SAMPLE).any():
            return None
        gaps = kinds_of_gap(data)[-1]
        suited = (observed >= _SMALLEST_SAMPLE) & (gaps.portion > 0.99) & ~gaps.holes()
        if gaps.seen.shape != data.mask.shape or not suited.any():
            return None
        held = Holdout.of(data, [gaps], (_LEAST / observed).clamp_min(_SHARE)).held[0] & broadcastable(
            suited, data.mask
        )
        places = flat(held).any(0).nonzero()[:, 0]
        counted = flat(held)[:, places].to(observed.dtype)
        share = counted / counted.sum(1, keepdim=True).clamp_min(1)
        sizes = data.deviation().detach(), deviation_of(data, noise).detach() ** 2
        return data.restricted(~held), Witnesses(places, flat(data.values)[:, places].detach(), share, *sizes)

    def missed(self, x: Tensor) -> Tensor:
        """The errors of an estimate."""
        return flat(x.detach())[:, self.places] - self.values

    def mean_square(self, errors: Tensor) -> Tensor:
        """That of each sample; 0 for one with no witnesses."""
        return total(errors * errors * self.share)

    def start(self, data: Observation) -> Tensor:
        """The mean in each gap or, where that is plainly nearer, a coarse-to-fine average."""
        plain, dims = data.filled(), [mode + 1 for mode in data.layout.smooth]
        if not dims:
            return plain
        weight = data.weight + 1e-5 * (1 - data.weight)
        average = pyramid_fill(plain * weight, weight, dims)
        nearer = 2 * self.mean_square(self.missed(average)) < self.mean_square(self.missed(plain))
        return torch.where(broadcastable(nearer, plain), average, plain)


class State(NamedTuple):
    """The watched state, the errors after the last three iterations, and the last residual that was worked out."""

    point: Point
    result: Any
    errors: Point
    residual: Tensor


class Settling(NamedTuple):
    """ADMM, with a residual that also falls to ``tol`` when it has settled. Its own is read every so often."""

    iteration: Iteration
    witnesses: Witnesses
    tol: float
    check_every: int

    def init(self, data: Observation, start: Tensor) -> State:
        state = self.iteration.init(data, start)
        # From a start that is near already, lower thresholds settle sooner.
        near = self.witnesses.mean_square(self.witnesses.missed(start)) < (_NEAR * self.witnesses.deviation) ** 2
        factor = torch.where(near & self.witnesses.share.any(1), self.witnesses.firmer, 1.0)
        state = state._replace(
            **{name: tuple(rho * factor for rho in getattr(state, name)) for name in ("first_penalties", "penalties")}
        )
        return State(state.point, state, (self.witnesses.missed(start),), torch.ones_like(data.observed))

    def step(self, state: State, data: Observation, k: int) -> State:
        new, residual = self.iteration.step(state.result, data, k), state.residual
        if (k + 1) % self.check_every == 0:
            with torch.no_grad():
                residual = self.iteration.residual(state.result, new, data)
        return State(new.point, new, (*state.errors[-2:], self.witnesses.missed(new.x)), residual)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        if len(new.errors) < 3:
            return new.residual
        before, last, now = map(self.witnesses.mean_square, new.errors)
        error = (now - self.witnesses.noise_variance).maximum(0.1 * now).sqrt()
        change = torch.maximum((before - now).abs(), 2 * (last - now).abs()) / (_STILL * error**2 + 1e-30)
        step = ratio(self.witnesses.mean_square(new.errors[2] - new.errors[1]).sqrt(), _STEP * error)
        # The first steps are too small to tell, and an error of next to nothing must go on falling.
        telling = (error > 0.02 * self.witnesses.deviation) & (new.residual < 1)
        return torch.where(telling, new.residual.minimum(self.tol * change.maximum(step)), new.residual)

    def estimate(self, state: State, data: Observation) -> Any:
        return self.iteration.estimate(state.result, data)
