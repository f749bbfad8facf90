"""Whether gaps lie in unusual places, as at peaks or on outlines, and copies of them in places that are alike.

A gap's *rim* is the first reading on each side of it, along every ordered axis. It shows the level there, the spread,
and the slope towards the gap. The same is measured at other places, by moving the rim there.
All this is for one sample.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import draw, draw_below, extremes_along, without_repeats
from torchtc.models.gaps.kinds import Gaps

# So many gaps are examined, each against its share of so many places; and likewise to lay copies.
_EXAMINED, _COMPARED, _COPIED, _TRIED = 48, 8192, 160, 2**19
# A rim is sought up to so many steps away, for the sake of memory; in a series, further.
_LONGEST, _LONGEST_IN_SERIES = 512, 2**14
# A gap tells something if it could be compared with so many places.
_FEWEST_PLACES = 16
# Gaps are unusual if their ranks among those places, as normal scores, have a mean of the first, which is the second
# many standard errors.
_UNUSUAL, _BEYOND_CHANCE = 0.8, 3.2
# Errors depend more on the spread and the slope than on the level, so a difference in those counts for more.
_WEIGHTS = (1.0, 2.0, 2.0)
# At so many of the best places, the shape of the rim is compared too, with this weight, from so many entries.
_SHORTLIST, _SHAPE, _STARTS = 256, 6, 10
# A copy must fall on at least this many readings, against what chance would give it.
_SEEN = 0.85
# A saturated rim is within so many steps of the extreme reading. A copy that rises less counts the rest so many times.
_STEPS_TO_THE_TOP, _PEAKED = 2, 4
# A place is alike if it differs by less than this share of what a typical one does.
_ALIKE = 0.3
# A flank is this many times shorter than the way to the rim. A climb on it is steep from so many times the usual one,
# which is measured at so many places.
_FLANK, _STEEP, _USUAL_PLACES = 8, 4.5, 128


class Rims(NamedTuple):
    """Some separate gaps.

    Attributes:
        centres: ``(gaps, modes)``, an entry in the middle of each.
        steps: ``(sides, modes)``, a step backward along each ordered mode, and then one forward along each.
        reach: ``(gaps, sides)``, the number of such steps to the rim.
        shares: The share of the missing entries that each stands for.
    """

    centres: Tensor
    steps: Tensor
    reach: Tensor
    shares: Tensor

    @staticmethod
    def of(gaps: Gaps, data: Observation, count: int, seed: int) -> Rims | None:
        """Those around up to so many random missing entries. A gap that reaches a border has none."""
        ordered, entries = list(data.layout.smooth), without_repeats(gaps.missing[0]).nonzero()
        if gaps.kind.spans or not ordered or not len(entries):
            return None
        centres = entries[draw_below(len(entries), count, data.values, seed)]
        steps, half, longest = _steps(data), len(ordered), _longest(gaps, data)
        for side in range(half):
            reach = _reach(data, centres, steps, longest)
            centres = centres + steps[half + side] * ((reach[:, half + side] - reach[:, side]) / 2).long()[:, None]
        reach = _reach(data, centres, steps, longest)
        if not (closed := (reach > 0).all(1)).any():
            return None
        rims = Rims(centres[closed], steps, reach[closed], centres)
        low, high = (corner[:, None] for corner in rims.boxes())
        first = ((low <= rims.centres) & (rims.centres <= high)).all(2).int().argmax(0)
        kept, counts = first.unique(return_counts=True)
        return Rims(rims.centres[kept], steps, rims.reach[kept], counts / count)

    def boxes(self) -> tuple[Tensor, Tensor]:
        """The first and the last corner of the block within each rim."""
        backward, forward = ((self.reach - 1)[..., None] * self.steps).chunk(2, 1)
        return self.centres + backward.sum(1), self.centres + forward.sum(1)

    def features(self, data: Observation, centres: Tensor) -> Tensor:
        """``(gaps, places, 3)``: the level, spread and slope of each rim at some places; NaN if it lacks a reading."""
        points = centres[:, :, None] + (self.reach[..., None] * self.steps)[:, None]
        (rim, whole), (outer, seen) = _read(data, points), _read(data, points + self.steps)
        level, slope = rim.mean(2), ((rim - outer) * seen).sum(2) / seen.sum(2).clamp_min(1)
        spread = (rim - level[..., None]).abs().mean(2)
        return torch.stack([level, spread, slope], 2).where(whole.all(2, keepdim=True), math.nan)

    def saturation(self, data: Observation) -> tuple[Tensor, Tensor]:
        """1 for the rims that are within a step or two of the greatest reading, and −1 for those near the least, if
        they head that way. Also how far their level is from that reading."""
        points, dims = self.centres[:, None] + self.reach[..., None] * self.steps, [m + 1 for m in data.layout.smooth]
        rim, (outer, seen) = _read(data, points)[0], _read(data, points + self.steps)
        steps, channel = (rim - outer) * seen, tuple((self.centres * (self.steps.abs().amax(0) == 0)).T)
        typical = _STEPS_TO_THE_TOP * steps.abs().amax(1).maximum(steps.abs().sum() / seen.sum().clamp_min(1))
        least, greatest = (end[0][channel] for end in extremes_along(data.values.detach(), data.mask, dims))
        top, bottom = greatest - rim.mean(1), rim.mean(1) - least
        sign, room = torch.where(top < bottom, 1, -1), top.minimum(bottom)
        return sign * ((room < typical) & (sign * steps.sum(1) > 0)), room

    def elsewhere(self, data: Observation, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Observed places in each gap's own channel or variable, about so many in all; its features, and theirs."""
        sizes, moved = self.steps.new_tensor(data.layout.shape), self.steps.abs().amax(0) > 0
        count = min(count // len(self.centres), 2 * math.prod(data.layout.shape[mode] for mode in data.layout.smooth))
        anywhere = (draw([count, len(sizes)], data.values, seed + 1) * sizes).long()
        places = torch.where(moved, anywhere, self.centres[:, None])
        others = self.features(data, places).where(_read(data, places)[1][..., None], math.nan)
        return places, self.features(data, self.centres[:, None]), others

    def mismatch(self, data: Observation, places: Tensor, seed: int) -> Tensor:
        """How the shape of each whole rim, as seen from a few entries of its gap, differs from that at some places.

        That tells where an edge runs through the gap. It is NaN at a place that has too few readings.
        """
        low, high = self.boxes()
        draws = draw([len(low), _STARTS, low.shape[1]], data.values, seed)
        starts = low[:, None] + (draws * (high - low + 1)[:, None]).long()
        starts = torch.where(_read(data, starts)[1][..., None], self.centres[:, None], starts)
        reach = _reach(data, starts, self.steps, int((high - low).max()) + 1)
        points = (starts[:, :, None] + reach[..., None] * self.steps).flatten(1, 2)[:, None]
        beside = ((points >= low[:, None, None] - 1) & (points <= high[:, None, None] + 1)).all(3)
        shifts = (places - self.centres[:, None])[:, :, None]
        (own, usable), (others, seen) = _read(data, points), _read(data, points + shifts)
        differences = (others - own).where(usable & beside & seen, math.nan)
        differences = (differences - differences.nanmean(2, keepdim=True)).abs().nanmean(2)
        inside = _read(data, starts[:, None] + shifts)[1].float().mean(2)
        return differences.where(inside >= _SEEN * data.weight.mean(), math.nan)


def _steps(data: Observation) -> Tensor:
    """A step backward along each ordered mode, and then one forward along each."""
    forward = torch.eye(len(data.layout.shape), dtype=torch.int64, device=data.mask.device)[list(data.layout.smooth)]
    return torch.cat([-forward, forward])


def _longest(gaps: Gaps, data: Observation) -> int:
    """How far to look for a rim."""
    ordered = list(data.layout.smooth)
    limit = _LONGEST if len(ordered) > 1 else _LONGEST_IN_SERIES
    return min(max(data.layout.shape), limit, 16 + 8 * int(gaps.lengths[0, ordered].max()))


def _reach(data: Observation, points: Tensor, steps: Tensor, longest: int) -> Tensor:
    """The number of each of the ``steps`` from some points to the first reading; 0 if it is over the ``longest``."""
    rays = steps[:, None] * torch.arange(1, longest + 1, device=steps.device)[:, None]
    seen = _read(data, points[..., None, None, :] + rays)[1]
    return (seen.int().argmax(-1) + 1) * seen.any(-1)


def _read(data: Observation, points: Tensor) -> tuple[Tensor, Tensor]:
    """The values at points ``(..., modes)``, and whether they are readings."""
    index, inside = points[..., 0] * 0, points[..., 0] >= 0
    for along, size in zip(points.unbind(-1), data.layout.shape, strict=True):
        index, inside = index * size + along, inside & (along >= 0) & (along < size)
    index = index * inside
    return data.values.detach().flatten()[index], data.mask.flatten()[index] & inside


def in_unusual_places(gaps: Gaps, data: Observation) -> bool:
    """Whether the rims are higher, lower, further out, wider or steeper than elsewhere."""
    if (rims := Rims.of(gaps, data, _EXAMINED, 0)) is None:
        return False
    own, others = rims.elsewhere(data, _COMPARED, 0)[1:]
    centre = others[..., :1].nanmean(1, keepdim=True)
    own, others = (torch.cat([t, (t[..., :1] - centre).abs(), t[..., 2:].abs()], 2) for t in (own, others))
    counts = others[..., 0].isfinite().sum(1, keepdim=True)
    ranks = ((others < own).sum(1) + (1 + (others == own).sum(1)) / 2) / (counts + 1)
    weight = rims.shares * (counts[:, 0] >= _FEWEST_PLACES)
    means = (weight @ (2 * ranks - 1).erfinv()).abs() * math.sqrt(2)
    return bool(means.max() > (_UNUSUAL * weight.sum()).maximum(_BEYOND_CHANCE * weight.norm()))


def _distances(own: Tensor, others: Tensor) -> Tensor:
    return ((others - own) * own.new_tensor(_WEIGHTS)).norm(dim=2)


def share_without_like(gaps: Gaps, data: Observation) -> float:
    """The share of the gaps that no observed place resembles, or that look saturated."""
    if (rims := Rims.of(gaps, data, _EXAMINED, 0)) is None:
        return 0.0
    own, others = rims.elsewhere(data, _TRIED // 4, 0)[1:]
    distances = _distances(own, others)
    unlike = distances.nan_to_num(math.inf).amin(1) > _ALIKE * distances.nanmean(1)
    return float((rims.shares * (unlike | (rims.saturation(data)[0] != 0))).sum())


def share_hiding_peaks(gaps: Gaps, data: Observation) -> float:
    """The share of the gaps towards which the readings climb far more steeply than is usual, up to their extreme.

    Ranks cannot show that of a single gap, and such a gap may lack a side, at a border.
    """
    ordered, entries = list(data.layout.smooth), without_repeats(gaps.missing[0]).nonzero()
    if gaps.kind.spans or not ordered or not len(entries):
        return 0.0
    points, steps = entries[draw_below(len(entries), _EXAMINED, data.values, 0)], _steps(data)
    reach = _reach(data, points, steps, _longest(gaps, data))
    rim = points[:, None] + reach[..., None] * steps
    # The climb is taken over some steps that grow with the gap, so that noise does not drown it.
    lags = reach.amax(1).div(_FLANK).ceil().clamp_min(1).long()[:, None, None]
    outward = steps[:, None] * (lags[..., None] * torch.arange(1, 3, device=steps.device)[:, None])

    def climbs(ends: Tensor) -> Tensor:
        (end, read), (outer, seen) = _read(data, ends), _read(data, ends[..., None, :] + outward)
        return (end[..., None] - outer).where(seen & read[..., None], math.nan).nanmean(-1)

    sizes, moved = steps.new_tensor(data.layout.shape), steps.abs().amax(0) > 0
    anywhere = (draw([_USUAL_PLACES, 1, 1, len(sizes)], data.values, 1) * sizes).long()
    usual = climbs(torch.where(moved, anywhere, rim)).abs().nanmean((0, 2))
    sides, own = (reach > 0).sum(1), climbs(rim)
    climb, level = own.nanmean(1), (_read(data, rim)[0] * (reach > 0)).sum(1) / sides
    dims, channel = [mode + 1 for mode in ordered], tuple((points * ~moved).T)
    least, greatest = (end[0][channel] for end in extremes_along(data.values.detach(), data.mask, dims))
    room = torch.where(climb > 0, greatest - level, level - least)
    steep = climb.abs() * own.isfinite().sum(1).sqrt() > _STEEP * usual
    return float((steep & (room < climb.abs()) & (2 * sides >= len(steps))).float().mean())


def copies_in_like_places(gaps: Gaps, share: float, data: Observation, fold: int) -> Tensor:
    """Copies of some of the gaps, with about ``share`` of the readings at most, each where its rim is most alike."""
    held, seed = torch.zeros_like(data.mask), 2 * fold
    if (rims := Rims.of(gaps, data, _COPIED, seed)) is None:
        return held
    places, own, others = rims.elsewhere(data, _TRIED, seed)
    # What lies within a rim like a saturated one has stayed under the limit. So it must be a peak, or it is a dip.
    sign, rise = (t[:, None] for t in rims.saturation(data))
    short = (rise - sign * (_read(data, places)[0] - others[..., 0])).clamp_min(0) * sign.abs()
    distances = (_distances(own, others) + _PEAKED * short).nan_to_num(math.inf)
    distances, best = distances.topk(min(_SHORTLIST, places.shape[1]), largest=False)
    places = places.gather(1, best[..., None].expand(-1, -1, places.shape[2]))
    distances = (distances + _SHAPE * rims.mismatch(data, places, seed)).nan_to_num(math.inf, math.inf)
    # Later folds take places that are less alike, or all would be the same. A long gap has to move further for that.
    rank = (fold * (1 + rims.reach.amax(1, keepdim=True))).clamp_max(places.shape[1] - 1)
    distances, best = (t.gather(1, rank)[:, 0] for t in distances.sort(dim=1, stable=True))
    shifts, room = places[range(len(best)), best] - rims.centres, share * float(data.observed)
    for low, high, shift in zip(*(t[distances.isfinite()].tolist() for t in (*rims.boxes(), shifts)), strict=True):
        real = gaps.missing[0][tuple(slice(a, b + 1) for a, b in zip(low, high, strict=True))]
        held[0][tuple(slice(a + s, b + s + 1) for a, b, s in zip(low, high, shift, strict=True))] |= real
        if (room := room - real.numel()) <= 0:
            break
    whole = [mode + 1 for mode in data.layout.colour if gaps.lengths[0, mode] == data.layout.shape[mode]]
    return (held.any(whole, keepdim=True) if whole else held) & gaps.seen
