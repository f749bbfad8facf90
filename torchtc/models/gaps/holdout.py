"""Observed entries to hold out, in patterns like those of the real gaps, and the error on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, add, broadcastable, draw, grouped, inner, picked, root, total
from torchtc.models.gaps.imitation import imitate
from torchtc.models.gaps.kinds import Gaps
from torchtc.models.preparation.noise import deviation_of

# So many slices or fibres are held out, however small the share, unless that is over a tenth of them.
_LEAST_UNITS = 4


class Holdout(NamedTuple):
    """A batch, the entries that are ``held`` out for each kind of gap, and the data without them.

    ``weight`` is what each held-out entry counts in the error: each kind as much as it does among the real gaps.
    """

    data: Observation
    held: list[Tensor]
    weight: Tensor
    train: Observation

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], share: Scalar, folds: Sequence[int] = ()) -> Holdout:
        """Hold out about ``share`` of the observed entries; somewhat more if there are several kinds of gap.

        ``folds`` may give each sample a number. Each number holds out other entries.
        """
        kept, held = data.mask, []
        for gaps in kinds:
            least = (_LEAST_UNITS / total(gaps.seen)).clamp_max(0.1)
            of_kind = (share * gaps.portion.sqrt()).maximum(least)
            left, units = data._replace(mask=kept), torch.zeros_like(gaps.seen)
            for fold, rows in grouped(folds or [0] * len(kept)).items():
                units[rows] = imitate(gaps.take(rows), picked(of_kind, rows), left.take(rows), fold)
            held.append(kept & units & broadcastable(gaps.portion > 0, units))
            kept = kept & ~held[-1]
        weights = (m * broadcastable(g.portion / total(m).clamp_min(1), m) for g, m in zip(kinds, held, strict=True))
        return Holdout(data, held, add(weights), data.restricted(kept))

    @staticmethod
    def scattered(data: Observation, share: Tensor) -> Holdout:
        """Hold out single entries, whatever the gaps are like. Nothing is read from the device."""
        held = data.mask & (draw(data.layout.shape, data.values, seed=0) < broadcastable(share, data.values))
        weight = held.to(share.dtype) / broadcastable(total(held).clamp_min(1), held)
        return Holdout(data, [held], weight, data.restricted(~held))

    def take(self, rows: Sequence[int]) -> Holdout:
        """Some of the samples."""
        held = [picked(marked, rows) for marked in self.held]
        return Holdout(self.data.take(rows), held, picked(self.weight, rows), self.train.take(rows))

    def squared_error(self, estimate: Tensor) -> Tensor:
        """Its weighted mean on the held-out entries of each sample."""
        missed = estimate - self.data.values
        return inner(missed * self.weight, missed)

    def error(self, estimate: Tensor, noise: str | None) -> Tensor:
        """Its root, without the noise of those entries, and above zero."""
        return without_noise(self.squared_error(estimate), self.data, noise)


def without_noise(squared: Tensor, data: Observation, noise: str | None) -> Tensor:
    """The root of a squared error on held-out entries, less their noise, and above zero."""
    return root((squared - deviation_of(data, noise) ** 2).maximum(0.1 * squared) + (1e-3 * data.deviation()) ** 2)
