"""The kinds of gap in a mask: whole slices, whole fibres, and the rest, which are scattered or form holes."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, total

# Below this correlation between neighbours, gaps count as scattered; above the second, as spanning the mode.
_SCATTERED, _SPANNING = 0.15, 0.995
# Missing slices or fibres are a kind of their own if they are longer than a pixel's colours, this many times as
# common as chance would make them, and this share of all gaps; and if enough are left to learn from.
_SHORTEST, _BEYOND_CHANCE, _LEAST_PORTION, _LEAST_SEEN = 5, 4, 0.01, 3


class Gaps(NamedTuple):
    """One kind of gap in a batch, on a grid of units that has length 1 along the modes which each gap spans.

    Attributes:
        missing, seen: The units that are gaps of this kind, and those with observed entries. The others lie in
            gaps of a larger kind.
        portion: Its share of each sample's missing entries; 0 for a sample without this kind.
        lengths: For each mode and sample, about how far a gap reaches: 1 if scattered, up to the grid's length.
    """

    missing: Tensor
    seen: Tensor
    portion: Tensor
    lengths: list[Tensor]

    def holes(self) -> Tensor:
        """The samples in which these gaps clump together."""
        pairs = zip(self.lengths, self.seen.shape[1:], strict=True)
        return torch.stack([(length > 1) & (length < size) for length, size in pairs]).any(0)

    def wide(self, data: Observation) -> bool:
        """Whether they are anything but scattered entries or pixels, in any sample."""
        return self.seen.shape != data.mask.shape or bool(self.holes().any())


def kinds_of_gap(data: Observation) -> list[Gaps]:
    """The kinds that some sample has, the largest first. A sample without gaps has scattered ones."""
    shape, long, rest = data.layout.shape, data.layout.long, ~data.mask
    count, found = data.values[0].numel() - data.observed, []
    left = count
    for modes in (modes for number in range(len(long) - 1, 0, -1) for modes in combinations(long, number)):
        dims, length = [mode + 1 for mode in modes], math.prod([shape[mode] for mode in modes])
        if length < _SHORTEST or (seen := data.weight.amax(dims, keepdim=True) > 0).all():
            continue
        missing = ~seen & rest.any(dims, keepdim=True)
        entries, units = total(rest & missing), total(missing)
        chance = (left / (left + data.observed)) ** length * (units + total(seen))
        real = (units > _BEYOND_CHANCE * chance) & (entries >= _LEAST_PORTION * count) & (total(seen) >= _LEAST_SEEN)
        if real.any():
            missing = missing & broadcastable(real, missing)
            found.append((missing, seen, entries * real / count.clamp_min(1)))
            rest, left = rest & ~missing, left - entries * real
    if (real := left >= _LEAST_PORTION * count).any():
        found.append((rest, data.mask, torch.where(count > 0, left * real / count.clamp_min(1), 1)))
    return [Gaps(missing, seen, portion, _lengths(missing, seen)) for missing, seen, portion in found]


def _lengths(missing: Tensor, seen: Tensor) -> list[Tensor]:
    """From how alike neighbouring units are."""
    signs = seen.float() - missing.float()
    units = total(signs.abs())
    variance = (1 - (total(signs) / units.clamp_min(1)) ** 2).clamp_min(1e-9)
    lengths = []
    for dim, size in enumerate(seen.shape[1:], 1):
        alike = signs.narrow(dim, 1, size - 1) * signs.narrow(dim, 0, size - 1)
        pairs = total(alike.abs())
        unlike = (pairs - total(alike)) / pairs.clamp_min(1) / variance  # one minus the correlation
        # On little data, chance alone gives some correlation.
        scattered = unlike > 1 - _SCATTERED - 2 * units**-0.5
        length = torch.where(scattered, 1, (1 / unlike.clamp_min(1e-9)).ceil().clamp_max(size))
        lengths.append(torch.where(unlike < 1 - _SPANNING, size, length).long())
    return lengths
