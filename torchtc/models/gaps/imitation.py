"""Mock gaps: observed entries in the pattern of the real gaps, on which a method can be scored."""

import random

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, draw, flat, total
from torchtc.models.gaps.kinds import Gaps
from torchtc.models.gaps.rims import copies_in_like_places
from torchtc.models.gaps.runs import bracket, positions_along, widened

# A mock of long gaps takes at most this share of the observed entries, and keeps this far from other long gaps.
_MOST, _RIM = 0.35, 2
# So many places are tried for it, and it is laid down at most so many times.
_PLACES, _COPIES = 12, 12


def imitate(gaps: Gaps, share: Tensor, data: Observation, fold: int) -> Tensor:
    """About ``share`` of the seen units, shaped like ``gaps``. Long gaps are never replaced by single units."""
    held = _anywhere(gaps, share, data, fold)
    for row in gaps.unusual:
        if (copies := copies_in_like_places(gaps.take([row]), float(share[row]), data.take([row]), fold)).any():
            held[row] = copies[0]
    return held


def _anywhere(gaps: Gaps, share: Tensor, data: Observation, fold: int) -> Tensor:
    if gaps.kind.open_ended:
        return _lengthened(gaps, fold)
    if not gaps.kind.along:
        return _sampled(gaps, share, data, fold)
    # Each sample's long gaps need places of their own.
    held = torch.zeros_like(gaps.seen)
    for row in gaps.portion.nonzero()[:, 0].tolist():
        held[row] = _moved_whole(gaps.take([row]), float(share[row]), data.take([row]), fold)[0]
    return held


def _random_by_cell(gaps: Gaps, like: Tensor, seed: int) -> Tensor:
    """A random number for each cell. A cell is one unit wide where gaps are scattered, and else some gaps wide."""
    shape = gaps.seen.shape[1:]
    draws = draw(shape, like, seed).expand_as(gaps.seen)
    for mode, (size, length) in enumerate(zip(shape, gaps.lengths.unbind(1), strict=True)):
        if (length > 1).any():
            cell = torch.where(length > 1, (6 if gaps.kind.along else 2) * length, 1)[:, None]
            first = torch.arange(size, device=cell.device) // cell * cell
            along = [size if m == mode else 1 for m in range(len(shape))]
            draws = draws.gather(mode + 1, first.reshape(-1, *along).expand_as(draws))
    return draws


def _sampled(gaps: Gaps, share: Tensor, data: Observation, fold: int) -> Tensor:
    """The gaps themselves, moved elsewhere, in randomly chosen cells. A variable keeps its own gaps."""
    seen, variables = gaps.seen, data.layout.modes("V")
    others = [dim for dim in range(1, seen.ndim) if dim - 1 not in variables]
    # Seed 0 is that of single entries which a model holds out for itself, and they must not be the same ones.
    draws = _random_by_cell(gaps, data.values, 3 * fold + 2)
    if gaps.holes().any():
        draws = torch.where(broadcastable(gaps.holes(), seen), _random_by_cell(gaps, data.values, 3 * fold), draws)
    pool, count = seen, total(seen)
    if gaps.holes().any():
        # Odd shifts, so that every other row missing does not land on itself.
        shifts = [int((0.38 + 0.618 * fold) % 1 * seen.shape[dim]) | 1 for dim in others]
        moved = seen & gaps.missing.roll(shifts, others)
        pool = torch.where(broadcastable(gaps.holes() & (total(moved) > 0), moved), moved, seen)
    elif variables and others:
        odds = gaps.missing.sum(others, keepdim=True) / seen.sum(others, keepdim=True).clamp_min(1)
        pool = seen & ((odds > 0) | broadcastable(total(gaps.missing) == 0, odds))
        count = total(pool)
        draws = draws / (odds * broadcastable(count / total(gaps.missing).clamp_min(1), odds)).clamp(0.05, 2.5)
    held = pool & (draws < broadcastable(share * count / total(pool).clamp_min(1), draws))
    # With few cells, the draw may take nothing or nearly everything. Then all cells count, or else single units.
    held = torch.where(broadcastable((total(held) == 0) & gaps.holes(), held), pool, held)
    usable = (total(held) >= torch.where(gaps.holes(), 1, 0.2 * share * count)) & (total(held) <= 0.5 * count)
    if usable.all():
        return held
    draws = draw(seen.shape[1:], data.values, 3 * fold + 1).masked_fill(~seen, 2)
    limit = torch.where(count > 1, share.maximum(flat(draws).amin(1)), -1)
    return torch.where(broadcastable(usable, held), held, draws <= broadcastable(limit, draws))


def _moved_whole(gaps: Gaps, share: float, data: Observation, fold: int) -> Tensor:
    """Copies of one sample's long gaps, each where it fits best, and trimmed where it does not fit."""
    spanned = [dim for dim, size in enumerate(gaps.seen.shape) if size == 1]
    seen, along = gaps.seen & data.mask.any(spanned, keepdim=True), gaps.kind.along
    # Short gaps are no obstacle. A wide one is, and so are the ends of a series.
    wide = widened(~widened(seen, along, _RIM + 1), along, 2 * _RIM + 1)
    room, others = ~wide, [dim for dim in range(1, seen.ndim) if dim not in along]
    for dim in along:
        index = positions_along(room, dim)
        room = room & (index >= _RIM) & (index < room.shape[dim] - _RIM)
    allowed = _MOST * seen.sum(along, keepdim=True) * (1.5 if others and seen.numel() > 2 * seen.shape[along[0]] else 1)
    pattern, places = _thinned(gaps, data, fold, 2 * share * float(total(seen))), random.Random(fold)
    held = torch.zeros_like(seen)
    for _ in range(_COPIES):
        # Its own variable suits a gap best. Another will do if that has no room.
        moves = [(along, 1.0)] * _PLACES + [((*along, *others), 0.5)] * (_PLACES // 3 * bool(others))
        tried = ((pattern.roll([places.randrange(seen.shape[d]) for d in dims], dims) & room, w) for dims, w in moves)
        copy = max(tried, key=lambda pair: pair[1] * _extent(pair[0], along))[0]
        if held.any() and (
            total(copy) < 0.7 * total(pattern) or total((held | copy) & seen) > 1.5 * share * total(seen)
        ):
            break
        held, room = held | copy, room & ~widened(copy, along, 2 * _RIM)
    # What is too long for its series is shortened from one end.
    over = (held & seen).sum(along, keepdim=True) > allowed
    if over.any():
        taken = (held & seen).sum(along[1:] or spanned[:1], keepdim=True).cumsum(along[0])
        held = held & (taken <= allowed)
    return held & seen


def _extent(marked: Tensor, along: tuple[int, ...]) -> float:
    """The number of marked units, less a toll for each edge, so that a gap in one piece beats two halves."""
    edges = sum(int((marked != marked.roll(1, dim)).sum()) for dim in along)
    return int(marked.sum()) ** 2 / (edges + 1) ** 0.5


def _thinned(gaps: Gaps, data: Observation, fold: int, most: float) -> Tensor:
    """The gaps, or some of them if together they have over ``most`` units."""
    count = float(total(gaps.missing))
    if count <= most:
        return gaps.missing
    draws = _random_by_cell(gaps, data.values, 3 * fold)
    if len(gaps.kind.along) == 1:
        draws = draws.gather(gaps.kind.along[0], bracket(~gaps.missing, gaps.kind.along[0])[0].clamp_min(0).long())
    drawn = draws[gaps.missing]
    return gaps.missing & (draws <= drawn.sort().values[max(1, int(most)) - 1])


def _lengthened(gaps: Gaps, fold: int) -> Tensor:
    """The stretch beside each gap at an end of a series. It is as long as the gap, or longer in later folds."""
    (dim,), seen = gaps.kind.along, gaps.seen
    before, after = bracket(seen, dim)
    index, count = positions_along(seen, dim), seen.sum(dim, keepdim=True)
    first, last = after.narrow(dim, 0, 1), before.narrow(dim, seen.shape[dim] - 1, 1)
    lengths = [(gaps.missing & side).sum(dim, keepdim=True) for side in (index < first, index > last)]
    most = _MOST / ((lengths[0] > 0).int() + (lengths[1] > 0)).clamp_min(1) * (1 - 0.5 * (0.618 * fold % 1))
    rank = seen.cumsum(dim)
    held = (index < first + (1 + fold / 2) * lengths[0]) & (rank <= most * count)
    return seen & (held | ((index > last - (1 + fold / 2) * lengths[1]) & (count - rank < most * count)))
