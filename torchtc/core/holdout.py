"""Observed entries to hold out, in patterns like those of the real gaps, and the error on them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.gaps import Gaps
from torchtc.core.imitation import imitate
from torchtc.core.noise import deviation_of
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, add, broadcastable, inner, root, total

# So many slices or fibres are held out, however small the share, unless that is over a tenth of them.
_LEAST_UNITS = 4


class Holdout(NamedTuple):
    """A batch, its kinds of gap, the entries that are ``held`` out for each, and the data without them."""

    data: Observation
    kinds: list[Gaps]
    held: list[Tensor]
    train: Observation

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], share: Scalar, fold: int = 0) -> Holdout:
        """Hold out about ``share`` of the observed entries; somewhat more if there are several kinds of gap.

        Each ``fold`` holds out other entries.
        """
        kept, held = data.mask, []
        for gaps in kinds:
            least = (_LEAST_UNITS / total(gaps.seen)).clamp_max(0.1)
            own = (share * gaps.portion.sqrt()).maximum(least)
            units = imitate(gaps, own, data._replace(mask=kept), fold)
            held.append(kept & units & broadcastable(gaps.portion > 0, units))
            kept = kept & ~held[-1]
        return Holdout(data, kinds, held, data.restricted(kept))

    @staticmethod
    def scattered(data: Observation, share: Tensor) -> Holdout:
        """Hold out single entries, whatever the gaps are like. Nothing is read from the device."""
        ones, held = torch.ones_like(share), data.held_out(broadcastable(share, data.values))
        gaps = Gaps(~data.mask, data.mask, ones, [ones.long()] * len(data.layout.shape))
        return Holdout(data, [gaps], [held], data.restricted(~held))

    def squared_error(self, estimate: Tensor) -> Tensor:
        """The mean on the held-out entries, each kind counting as much as it does among the real gaps."""
        missed = estimate - self.data.values
        return add(
            gaps.portion * inner(missed * held, missed) / total(held).clamp_min(1)
            for gaps, held in zip(self.kinds, self.held, strict=True)
        )

    def error(self, estimate: Tensor, noise: str | None) -> Tensor:
        """Its root, without the noise of those entries, and above zero."""
        return without_noise(self.squared_error(estimate), self.data, noise)


def without_noise(squared: Tensor, data: Observation, noise: str | None) -> Tensor:
    """The root of a squared error on held-out entries, less their noise, and above zero."""
    return root((squared - deviation_of(data, noise) ** 2).maximum(0.1 * squared) + (1e-3 * data.deviation()) ** 2)
