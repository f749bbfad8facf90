"""The kinds of gap in a mask: whole slices, whole fibres and the rest, each of them scattered, in holes or long."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import anywhere, broadcastable, flat, grouped, picked, total
from torchtc.models.gaps.runs import bracket, widened

# Below this correlation between neighbours, gaps count as scattered; above the second, as spanning the mode.
_SCATTERED, _SPANNING = 0.15, 0.995
# Missing slices or fibres are a kind of their own if they are longer than a pixel's colours, this many times as
# common as chance would make them, and this share of all gaps; and if enough are left to learn from.
_SHORTEST, _BEYOND_CHANCE, _LEAST_PORTION, _LEAST_SEEN = 5, 4, 0.01, 3
# A gap is long if it holds a stretch, or a square, with this half-width. Each class of size is four times the last.
_LONG_REACH = {1: 3, 2: 5}


class Kind(NamedTuple):
    """A kind of gap, by which the like can be found in any mask.

    Attributes:
        spans: The dimensions that each gap spans wholly, as a fibre or a slice does.
        along, reach: For long gaps, the dimensions along which they are long, and their least half-width.
        open_ended: Whether they lie at the ends of a series, with data on one side only.
    """

    spans: tuple[int, ...] = ()
    along: tuple[int, ...] = ()
    reach: int = 0
    open_ended: bool = False


class Gaps(NamedTuple):
    """One kind of gap in a batch, on a grid of units that has length 1 along the modes which each gap spans.

    Attributes:
        missing, seen: The units that are gaps of this kind, and those with observed entries. The others lie in
            gaps of a larger kind.
        portion: Its share of each sample's missing entries; 0 for a sample without this kind.
        lengths: For each sample and mode, about how far a gap reaches: 1 if scattered, up to the grid's length.
        unusual: The samples in which they are known to lie in unusual places.
    """

    missing: Tensor
    seen: Tensor
    portion: Tensor
    lengths: Tensor
    kind: Kind = Kind()
    unusual: tuple[int, ...] = ()

    def holes(self) -> Tensor:
        """The samples in which these gaps clump together."""
        pairs = zip(self.lengths.unbind(1), self.seen.shape[1:], strict=True)
        return torch.stack([(length > 1) & (length < size) for length, size in pairs]).any(0)

    def wide(self, data: Observation) -> Tensor:
        """The samples in which they are anything but scattered entries or pixels."""
        return self.holes() | (self.seen.shape != data.mask.shape or bool(self.kind.along))

    def take(self, rows: Sequence[int]) -> Gaps:
        """Those of some of the samples."""
        missing, seen, portion, lengths = (picked(t, rows) for t in self[:4])
        return Gaps(missing, seen, portion, lengths, self.kind, self._unusual_among(rows))

    def within(self, crop: Callable[[Tensor], Tensor], rows: Sequence[int]) -> Gaps:
        """Those in the blocks that ``crop`` cuts, one from each of the samples ``rows``."""
        missing, seen = crop(self.missing), crop(self.seen)
        lengths = picked(self.lengths, rows).minimum(self.lengths.new_tensor(seen.shape[1:]))
        present = (total(missing) > 0) | (not self.kind.along)
        return Gaps(missing, seen, picked(self.portion, rows) * present, lengths, self.kind, self._unusual_among(rows))

    def _unusual_among(self, rows: Sequence[int]) -> tuple[int, ...]:
        return tuple(i for i, row in enumerate(rows) if row in self.unusual)


def kinds_of_gap(data: Observation) -> list[Gaps]:
    """The kinds that some sample has, the largest first. A sample without gaps has scattered ones."""
    shape, long, rest = data.layout.shape, data.layout.long, data.gaps
    count, found = total(rest).to(data.values.dtype), []
    left = count
    for modes in (modes for number in range(len(long) - 1, 0, -1) for modes in combinations(long, number)):
        dims, length = tuple([mode + 1 for mode in modes]), math.prod([shape[mode] for mode in modes])
        if length < _SHORTEST or (seen := anywhere(data.mask, dims)).all():
            continue
        missing = ~seen & anywhere(rest, dims)
        entries, units = total(rest & missing), total(missing)
        chance = (left / (left + total(data.mask))) ** length * (units + total(seen))
        real = (units > _BEYOND_CHANCE * chance) & (entries >= _LEAST_PORTION * count) & (total(seen) >= _LEAST_SEEN)
        if real.any():
            missing = missing & broadcastable(real, missing)
            found.append(_measured(data, missing, seen, entries * real / count.clamp_min(1), Kind(dims)))
            rest, left = rest & ~missing, left - entries * real
    if (real := left >= _LEAST_PORTION * count).any():
        found.append(
            _measured(data, rest, data.mask, torch.where(count > 0, left * real / count.clamp_min(1), 1), Kind())
        )
    return found


def split_by_size(data: Observation, kinds: list[Gaps]) -> list[Gaps]:
    """The kinds, with the long gaps set apart in classes of size, since each is another problem."""
    found = []
    for gaps in kinds:
        rest, count, directions = gaps.missing, total(gaps.missing).clamp_min(1), _directions(data, gaps)
        for along in filter(None, grouped(directions)):
            concerned = (gaps.portion > 0) & gaps.portion.new_tensor(
                [direction == along for direction in directions]
            ).bool()
            for kind in _classes(gaps.kind._replace(along=along), rest):
                long, cores = _long_gaps(kind, rest, gaps.seen)
                chance, window = _cores_by_chance(data, kind, rest, gaps.seen), (2 * kind.reach + 1) ** len(along)
                # Where chance makes one such gap, it makes a clump of cores.
                real = concerned & (total(cores) > chance * _BEYOND_CHANCE + (30 * chance).clamp_max(1) * window)
                if real.any():
                    long = long & broadcastable(real, long)
                    found.append(_measured(data, long, gaps.seen, gaps.portion * total(long) / count, kind))
                    rest = rest & ~long
        if rest is not gaps.missing:
            gaps = _measured(data, rest, gaps.seen, gaps.portion * (1 - total(gaps.missing & ~rest) / count), gaps.kind)
        found += [gaps] if gaps.portion.any() else []
    return found


def kinds_by_size(data: Observation, alike: Sequence[int] = ()) -> list[Gaps]:
    """The kinds of gap, split by size. If the gaps are ``alike`` along some modes, only one slice is looked at."""
    index = tuple(slice(1 if dim - 1 in alike else None) for dim in range(data.mask.ndim))
    one = data.mapped(lambda t: t[index] if t.ndim > 1 else t)
    one = one._replace(mask=one.mask.contiguous())
    kinds = split_by_size(one, kinds_of_gap(one))
    for i, gaps in enumerate(kinds):
        if not gaps.kind.spans:
            gaps.lengths[:, list(alike)] = gaps.lengths.new_tensor([data.layout.shape[mode] for mode in alike])
            kinds[i] = gaps._replace(missing=gaps.missing.expand_as(data.mask), seen=gaps.seen.expand_as(data.mask))
    return kinds


def places_of(kinds: Sequence[Kind], data: Observation) -> Iterator[Tensor]:
    """Where the gaps of each kind lie in any batch. A gap belongs to the first kind that it fits."""
    rest = data.gaps
    for spans, classes in groupby(kinds, lambda kind: kind.spans):
        seen = anywhere(data.mask, spans)
        missing = ~seen & anywhere(rest, spans)
        for kind in classes:
            places = _long_gaps(kind, missing, seen)[0] if kind.along else missing
            missing, rest = missing & ~places, rest & ~places
            yield places


def _classes(kind: Kind, missing: Tensor) -> list[Kind]:
    """The classes of size that these gaps could hold: those at the ends of a series, and then from the longest."""
    reach, shortest_side, classes = _LONG_REACH[len(kind.along)], min(missing.shape[dim] for dim in kind.along), []
    # A line with nothing seen holds a gap of every reach, so the length ends the search too.
    while 2 * reach < shortest_side and not widened(~missing, kind.along, reach).all():
        classes.append(kind._replace(reach=reach))
        reach = 4 * reach + 3
    return [shortest._replace(open_ended=True) for shortest in classes[:1] if len(kind.along) == 1] + classes[::-1]


def _long_gaps(kind: Kind, missing: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The gaps of a class of size, and their cores, which lie at least its reach from anything else."""
    cores = ~widened(~missing, kind.along, kind.reach)
    # In a plane, a hole's ragged fringe belongs to it.
    long = missing & widened(cores, kind.along, kind.reach * len(kind.along))
    if kind.open_ended:
        (dim,), (before, after) = kind.along, bracket(seen, kind.along[0])
        long = long & ((before < 0) | (after == seen.shape[dim])) & seen.any(dim, keepdim=True)
    return long, cores & long


def _by_variable(data: Observation, marked: Tensor) -> Tensor:
    """How many units are marked in each variable, or in the sample if it has none. The result broadcasts."""
    kept = [mode + 1 for mode in data.layout.modes("V")]
    others = [dim for dim in range(1, marked.ndim) if dim not in kept]
    if not kept:
        return broadcastable(total(marked), marked).float()
    return (marked.sum(others, keepdim=True) if others else marked).float()


def _cores_by_chance(data: Observation, kind: Kind, missing: Tensor, seen: Tensor) -> Tensor:
    """How many there would be if each variable's gaps were scattered. Most would lie at the borders."""
    units, gaps = (flat(_by_variable(data, marked)) for marked in (missing | seen, missing))
    windows, shares = units.new_ones(1), units.new_ones(1)
    for length in (missing.shape[dim] for dim in kind.along):
        place = torch.arange(length, device=missing.device).clamp_max(kind.reach)
        sides, counts = (place + place.flip(0) + 1).unique(return_counts=True)
        windows, shares = windows.outer(sides).flatten(), shares.outer(counts / length).flatten()
    return (units * ((gaps / units.clamp_min(1))[..., None] ** windows * shares).sum(2)).sum(1)


def _directions(data: Observation, gaps: Gaps) -> list[tuple[int, ...]]:
    """For each sample, the one or two ordered dimensions along which gaps reach furthest."""
    ordered, directions = [mode for mode in data.layout.smooth if gaps.seen.shape[mode + 1] > 1], []
    for lengths in gaps.lengths.tolist():
        modes = [mode for mode in ordered if lengths[mode] > 1] or ordered
        ranked = sorted((lengths[mode], data.layout.shape[mode], mode + 1) for mode in modes)
        directions.append(tuple(sorted(dim for *_, dim in ranked[-2 if data.layout.is_picture else -1 :])))
    return directions


def _measured(data: Observation, missing: Tensor, seen: Tensor, portion: Tensor, kind: Kind) -> Gaps:
    """The gaps with their lengths, which come from how much more alike neighbouring units are than by chance."""
    counted = missing | seen
    counts = _by_variable(data, counted)
    units, rates, lengths = total(counts), _by_variable(data, missing) / counts.clamp_min(1), []
    for dim, size in enumerate(seen.shape[1:], 1):
        pairs = counted.narrow(dim, 1, size - 1) & counted.narrow(dim, 0, size - 1)
        changes = total(seen.diff(dim=dim).logical_and_(pairs))
        here, there = (rates.narrow(dim, first, size - 1) if rates.shape[dim] > 1 else rates for first in (0, 1))
        by_chance = total(_by_variable(data, pairs) * (here + there - 2 * here * there))
        unlike = changes / by_chance.clamp_min(1e-9)  # one minus the correlation
        # On little data, chance alone gives some correlation.
        scattered = unlike > 1 - _SCATTERED - 2 * units**-0.5
        length = torch.where(scattered, 1, (1 / unlike.clamp_min(1e-9)).ceil().clamp_max(size))
        lengths.append(torch.where(unlike < 1 - _SPANNING, size, length).long())
    return Gaps(missing, seen, portion, torch.stack(lengths, 1), kind)


def alike_along(data: Observation, modes: Sequence[int]) -> Tensor:
    """The samples whose gaps are the same all along ``modes``, as when whole pixels are missing."""
    alike = data.mask.new_ones(len(data.mask))
    for mode in modes:
        first, *others = data.mask.unbind(mode + 1)
        for other in others:
            if alike.any():
                alike &= ~anywhere(first ^ other)
    return alike
