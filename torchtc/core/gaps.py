"""The kinds of gap in a mask: whole slices, whole fibres and the rest, each of them scattered, in holes or long."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, total
from torchtc.functional.runs import bracket, widened

# Below this correlation between neighbours, gaps count as scattered; above the second, as spanning the mode.
_SCATTERED, _SPANNING = 0.15, 0.995
# Missing slices or fibres are a kind of their own if they are longer than a pixel's colours, this many times as
# common as chance would make them, and this share of all gaps; and if enough are left to learn from.
_SHORTEST, _BEYOND_CHANCE, _LEAST_PORTION, _LEAST_SEEN = 5, 4, 0.01, 3
# A gap is long if it holds a stretch, or a square, with this half-width. Each class of size is four times the last.
_LONG_REACH = {1: 3, 2: 5}


class Gaps(NamedTuple):
    """One kind of gap in a batch, on a grid of units that has length 1 along the modes which each gap spans.

    Attributes:
        missing, seen: The units that are gaps of this kind, and those with observed entries. The others lie in
            gaps of a larger kind.
        portion: Its share of each sample's missing entries; 0 for a sample without this kind.
        lengths: For each mode and sample, about how far a gap reaches: 1 if scattered, up to the grid's length.
        along: For long gaps, the dimensions along which they are long.
        open_ended: Whether they lie at the ends of a series, with data on one side only.
    """

    missing: Tensor
    seen: Tensor
    portion: Tensor
    lengths: list[Tensor]
    along: tuple[int, ...] = ()
    open_ended: bool = False

    def holes(self) -> Tensor:
        """The samples in which these gaps clump together."""
        pairs = zip(self.lengths, self.seen.shape[1:], strict=True)
        return torch.stack([(length > 1) & (length < size) for length, size in pairs]).any(0)

    def wide(self, data: Observation) -> bool:
        """Whether they are anything but scattered entries or pixels, in any sample."""
        return self.seen.shape != data.mask.shape or bool(self.along or self.holes().any())


def kinds_of_gap(data: Observation) -> list[Gaps]:
    """The kinds that some sample has, the largest first. A sample without gaps has scattered ones."""
    shape, long, rest = data.layout.shape, data.layout.long, data.gaps
    count, found = total(rest).to(data.values.dtype), []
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


def split_by_size(data: Observation, kinds: list[Gaps]) -> list[Gaps]:
    """The kinds of one sample, with the long gaps set apart in classes of size, since each is another problem."""
    found = []
    for gaps in kinds:
        rest, count, along = gaps.missing, total(gaps.missing).clamp_min(1), _directions(data, gaps)
        classes, reaches = [], [_LONG_REACH[len(along)]] if along else []
        # A line with nothing seen holds a gap of every reach, so the length ends the search too.
        while (
            reaches
            and 2 * reaches[-1] < min(rest.shape[dim] for dim in along)
            and not widened(~rest, along, reaches[-1]).all()
        ):
            reaches.append(4 * reaches[-1] + 3)
        for reach, open_ended in [(r, True) for r in reaches[:-1][:1] if len(along) == 1] + [
            (r, False) for r in reaches[-2::-1]
        ]:
            cores = ~widened(~rest, along, reach)
            units = float(total(rest | gaps.seen))
            chance = units * (float(total(rest)) / units) ** (2 * reach + 1) ** len(along)
            # In a plane, a hole's ragged fringe belongs to it.
            long = rest & widened(cores, along, reach * len(along))
            if open_ended:
                before, after = bracket(gaps.seen, along[0])
                long = long & ((before < 0) | (after == rest.shape[along[0]])) & gaps.seen.any(along[0], keepdim=True)
                cores = cores & long
            # Where chance makes one such gap, it makes a clump of cores.
            if total(cores) > chance * _BEYOND_CHANCE + min(1, 30 * chance) * (2 * reach + 1) ** len(along):
                classes.append(
                    Gaps(
                        long,
                        gaps.seen,
                        gaps.portion * total(long) / count,
                        _lengths(long, gaps.seen),
                        along,
                        open_ended,
                    )
                )
                rest = rest & ~long
        if not classes:
            classes = [gaps]
        elif rest.any():
            classes.append(Gaps(rest, gaps.seen, gaps.portion * total(rest) / count, _lengths(rest, gaps.seen)))
        found += classes
    return found


def _directions(data: Observation, gaps: Gaps) -> tuple[int, ...]:
    """The one or two ordered dimensions along which gaps reach furthest."""
    modes = [mode for mode in data.layout.smooth if gaps.seen.shape[mode + 1] > 1]
    modes = [mode for mode in modes if gaps.lengths[mode] > 1] or modes
    modes.sort(key=lambda mode: (int(gaps.lengths[mode]), data.layout.shape[mode]))
    return tuple(sorted(mode + 1 for mode in modes[-2 if data.layout.is_picture else -1 :]))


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
