"""Observed entries to hold out, in patterns like those of the real gaps, and the error on them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.gaps import Gaps
from torchtc.core.noise import deviation_of
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, add, broadcastable, draw, flat, inner, root, total

# So many slices or fibres are held out, however small the share, unless that is over a tenth of them.
_LEAST_UNITS = 4


class Holdout(NamedTuple):
    """A batch, its kinds of gap, the entries that are ``held`` out for each, and the data without them."""

    data: Observation
    kinds: list[Gaps]
    held: list[Tensor]
    train: Observation

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], share: Scalar) -> Holdout:
        """Hold out about ``share`` of the observed entries; somewhat more if there are several kinds of gap."""
        kept, held = data.mask, []
        for gaps in kinds:
            least = (_LEAST_UNITS / total(gaps.seen)).clamp_max(0.1)
            units = _imitation(gaps, (share * gaps.portion.sqrt()).maximum(least), data.values)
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
        squared, data = self.squared_error(estimate), self.data
        return root((squared - deviation_of(data, noise) ** 2).maximum(0.1 * squared) + (1e-3 * data.deviation()) ** 2)


def _imitation(gaps: Gaps, share: Tensor, like: Tensor) -> Tensor:
    """About ``share`` of the seen units: the gaps themselves, moved elsewhere, in randomly chosen cells.

    A cell is one unit wide along a mode where gaps are scattered, and some gaps wide where they are not.
    """
    seen, shape = gaps.seen, gaps.seen.shape[1:]
    lots, pool, count = draw(shape, like, 0).expand_as(seen), seen, total(seen)
    for mode, (size, length) in enumerate(zip(shape, gaps.lengths, strict=True)):
        if (length > 1).any():
            cell = torch.where(length > 1, 2 * length, 1)[:, None]
            first = torch.arange(size, device=cell.device) // cell * cell
            along = [size if m == mode else 1 for m in range(len(shape))]
            lots = lots.gather(mode + 1, first.reshape(-1, *along).expand_as(lots))
    if gaps.holes().any():
        # Odd shifts, so that every other row missing does not land on itself.
        moved = seen & gaps.missing.roll([int(0.38 * size) | 1 for size in shape], list(range(1, len(shape) + 1)))
        pool = torch.where(broadcastable(gaps.holes() & (total(moved) > 0), moved), moved, seen)
    held = pool & (lots < broadcastable(share * count / total(pool).clamp_min(1), lots))
    # With few cells, the draw may take nothing or nearly everything. Then single units are drawn, at least one.
    usable = (total(held) >= 0.2 * share * count) & (total(held) <= 0.5 * count)
    if usable.all():
        return held
    lots = draw(shape, like, 1).masked_fill(~seen, 2)
    limit = torch.where(count > 1, share.maximum(flat(lots).amin(1)), -1)
    return torch.where(broadcastable(usable, held), held, lots <= broadcastable(limit, lots))
