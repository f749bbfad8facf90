"""Signs, from the held-out entries, that a candidate is not worth starting or finishing."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtc.frontend.auto.plan import Member
from torchtc.frontend.auto.trial import Trial
from torchtc.functional.batch import inner, ratio, whole_numbers
from torchtc.functional.decomposition import decompose
from torchtc.functional.devices import sent_to
from torchtc.functional.subspace import ridge_inverse
from torchtc.functional.unfolding import mode_product, unfold
from torchtc.models.gaps.holdout import Holdout
from torchtc.regularizers.smoothness import Prior, normalised, roles
from torchtc.solvers.state import transform

# A run has settled once its squared error changes by under 0.1 dB between two checks, and its fills by under this
# share of their error. Where a model fits exactly, the error keeps falling, and the residual decides as usual.
_STILL, _SHORT_STEP = 0.023, 0.25
# An error under this share of the data's deviation counts as none.
_EXACT = 1e-4
# An error between these multiples of the noise's estimate is at its level; one below shows that it was no noise.
# A fit absorbs some noise and is off by as much, so the upper limit rises by the last times the share that is missing.
_BELOW_NOISE, _ABOVE_NOISE, _ABSORBED = 0.9, 1.1, 0.13
# With no ordered mode, the other models could only find the same low rank, so the limit rises by this instead.
_ABSORBED_IF_UNORDERED = 0.4
# An unfolding shows the noise if it has so many rows, and so many times as many columns.
_ROWS, _OBLONG = 8, 4
# Each colour is taken to have at least this share of its variance to itself.
_UNSHARED = 0.01


class Race:
    """The stopping test of one candidate on a batch of folds. It marks those that are done, for any of three reasons.

    A run that ``settles`` is done once its error stands still. Any run is done once it is exact. And it is ``lost``
    if, falling as a power of the iterations up to its usual ``length``, its error would still end above the ``bar``.
    """

    def __init__(
        self, holdout: Holdout, noise: str | None, settles: Tensor, bar: Tensor, length: int, device: torch.device
    ):
        send = partial(sent_to, device=device)
        self.noise, self.length, self.any_settles = noise, length, bool(settles.any())
        self.holdout, self.settles, self.bar = transform(send, (holdout, settles, bar))
        self.exact = (_EXACT * self.holdout.data.deviation()) ** 2
        self.errors: dict[int, Tensor] = {}
        self.last: Tensor | None = None
        self.done = self.lost = torch.zeros_like(self.settles)

    def __call__(self, iterations: int, output: Any) -> Tensor:
        value, holdout = output[0], self.holdout
        now, stop = holdout.error(value, self.noise) ** 2, holdout.squared_error(value) < self.exact
        if self.last is not None and self.any_settles:
            before, step = self.errors[max(self.errors)], holdout.squared_error(value - self.last + holdout.data.values)
            stop |= self.settles & ((before - now).abs() < _STILL * now) & (step < _SHORT_STEP**2 * now)
        # Its first iterations, and a stage in which the error stalls, say nothing of the end.
        half = max((k for k in self.errors if 1 < k <= iterations / 2), default=0)
        if half and 4 * iterations >= self.length:
            power = math.log(max(1, self.length / iterations)) / math.log(iterations / half)
            behind = now * (now / self.errors[half]).clamp_max(1) ** power > self.bar**2
            self.lost = self.lost | (behind & ~stop & ~self.done)
        now = now.where(~self.done, self.errors[max(self.errors)]) if self.errors else now
        self.errors[iterations], self.last, self.done = now, value, self.done | stop | self.lost
        return self.done

    def enough(self) -> Tensor:
        """For each fold, the fewest iterations with an error as low as its last; 0 if it was never checked."""
        if not self.errors:
            return torch.zeros_like(self.bar)
        errors = torch.stack(list(self.errors.values()))
        return whole_numbers(list(self.errors), errors)[(errors <= errors[-1]).int().argmax(0)]


def clearly_worse(trial: Trial, member: Member, other: Member, doubt: float) -> bool:
    """Whether a member's squared error exceeds another's by more than ``doubt`` standard errors."""
    own, others = ((trial.solutions[m].value - trial.holdout.data.values).square() for m in (member, other))
    excess = (own - others) * trial.holdout.weight
    return bool(excess.sum() > doubt * excess.norm())


def is_exact(trial: Trial, estimate: Tensor) -> bool:
    """Whether an estimate of the trial's folds has no error to speak of."""
    return bool(trial.squared_error(estimate) < (_EXACT * trial.holdout.data.deviation().max()) ** 2)


def at_noise_level(trial: Trial, estimate: Tensor) -> bool:
    """Whether no model could do much better than an ``estimate`` of the trial's folds.

    White noise on the observed entries keeps the least singular value of an unfolding above the lower edge of the
    Marchenko-Pastur law, so that value bounds the noise.
    """
    error, levels = math.sqrt(trial.squared_error(estimate)), []
    for mode in trial.layout.long:
        rows, columns = (matrices := unfold(estimate, mode)).shape[1:]
        if rows >= _ROWS and columns >= _OBLONG * rows:
            least = decompose(matrices, matrices.new_zeros(len(matrices), 1))[1][:, 0]
            levels.append(float(least.mean()) / (columns**0.5 - rows**0.5))
    observed = float(trial.holdout.train.weight.mean())
    noise = min(levels, default=0) / observed**0.5
    absorbed = _ABSORBED if trial.layout.smooth else _ABSORBED_IF_UNORDERED
    return _BELOW_NOISE * noise < error < (_ABOVE_NOISE + absorbed * (1 - observed)) * noise


def damped_error(trial: Trial, estimate: Tensor, noise: str | None, modes: Sequence[int]) -> float:
    """The factor on an ``estimate``'s error if its components along ``modes`` that are under that error are damped.

    Only where that is under 1 can a low rank help. It takes one decomposition a mode, where a model takes dozens.
    """
    squared, mean = trial.clean_squared_error(estimate, noise), estimate.mean()
    damped = centred = estimate - mean
    for mode in modes:
        rows, columns = (matrices := unfold(centred, mode)).shape[1:]
        level = (squared * columns).sqrt().expand(len(matrices), 1)
        # The longer side of a matrix has the same singular values as the shorter, whose turn damps them too.
        if rows <= columns:
            vectors, values = decompose(matrices, level)
            gains = values**2 / (values**2 + level**2 + 1e-30)
            damped = mode_product(damped, (vectors * gains[:, None]) @ vectors.mT, mode)
    return math.sqrt(trial.clean_squared_error(damped + mean, noise) / squared)


def smoothed_error(trial: Trial, estimate: Tensor) -> float:
    """The factor on an ``estimate``'s error after the best step down the slope of ``smooth``'s prior.

    Unless that is well under 1, ``smooth`` hardly beats it. It takes one step, where the model takes twenty.
    """
    ordered, channels = roles(trial.layout)
    ones = estimate.new_ones(len(estimate))
    slope = Prior(dict.fromkeys(ordered, ones), 0 * ones, {}).spatial(estimate)
    for mode in channels:
        covariance = unfold(slope, mode) @ unfold(estimate, mode).mT
        precision = ridge_inverse(normalised(covariance + covariance.mT), _UNSHARED)
        slope = mode_product(slope, precision / precision.diagonal(dim1=1, dim2=2)[..., None], mode)
    weighted, missed = slope * trial.holdout.weight, estimate - trial.holdout.data.values
    gain = ratio(inner(weighted, missed).sum().relu() ** 2, inner(weighted, slope).sum())
    return float((1 - ratio(gain, trial.squared_error(estimate))).relu().sqrt())
