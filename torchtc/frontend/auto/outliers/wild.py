"""Readings that are plainly wild, by a look at their neighbours that needs no model.

A reading's excess counts against how much its neighbours vary, and against how heavy the tail of such ratios is. So
rain and incomes are not wild.
"""

import math

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.frontend.auto.axes import described, is_smooth
from torchtc.frontend.auto.outliers.contrast import Contrast, as_batch, quantiles
from torchtc.frontend.auto.outliers.evidence import without_lines
from torchtc.functional.batch import draw_below, flat, grouped
from torchtc.models.gaps.runs import bracket, positions_along
from torchtc.models.preparation.variables import as_columns

# A variable needs so many readings that differ from their neighbours, for its tail to be known.
_READINGS = 24
# The tail is extended from the median through this quantile, by two more such ratios and this factor.
_UPPER, _MARGIN = 0.9, 1.2
# The median for white noise. A lower one only shows that the data is smooth.
_OF_NOISE = 0.5
# Whatever the tail, a wild reading's ratio is above this.
_LEAST_RATIO = 6
# Wild readings spoil the fills only if they add this share to the squared distances of all the others.
_SPOILING = 0.1
# Stars and heartbeats raise the readings beside them by more than the first share. Among those, a wild reading must
# stay under the second. Above the third, a neighbour is as wild as the reading itself.
_BLURRED, _SHARP, _TWIN = 0.06, 0.002, 0.45
# Beside plainly wild readings, so is one whose distance is this many times that of nearly all others.
_BEYOND, _NEARLY_ALL = 3.5, 0.985
# A large picture is first judged by so many readings and its two extremes.
_SAMPLED = 2048
# A burst has at least so many readings, and spans at most so many entries. Up to so many of them are plainly faults.
_SHORTEST_BURST, _LONGEST_BURST, _FEW_BURSTS = 3, 16, 3


def _standing_out(contrast: Contrast, weight: Tensor | float = 1.0) -> Tensor:
    """The wild readings, in the variables where they matter. Each stands for ``weight`` readings."""
    ratios = (contrast.distance / contrast.scale).where(contrast.distance > 0, math.nan)
    median, upper = quantiles(ratios, 0.5, _UPPER)
    limit = (_MARGIN * upper * (upper / median.clamp_min(_OF_NOISE)) ** 2).clamp_min(_LEAST_RATIO)
    enough = (ratios == ratios).sum(1, keepdim=True) >= _READINGS
    wild = enough & (contrast.excess > limit * contrast.scale * contrast.caution)
    if not wild.any():
        return wild
    halo = contrast.halo / contrast.distance
    wild &= ~(halo > _TWIN) | contrast.outward  # two that agree may be a brief level between two steps
    (usual,) = quantiles(halo.masked_fill(halo > _TWIN, 0).where(wild, math.nan), 0.5)
    wild &= ~(usual > _BLURRED) | (halo.abs() < _SHARP)
    squares = (contrast.distance / contrast.scale.nanmean(1, keepdim=True)).nan_to_num().square() * weight
    spoiled = squares.where(wild, 0).sum(1, True) > _SPOILING * squares.where(~wild, 0).sum(1, True)
    # Wild readings that lie close together hide one another. Where there are some, their size gives those away.
    (usual,) = quantiles(contrast.distance.where(~wild, math.nan), _NEARLY_ALL)
    apart = contrast.outward | (2 * contrast.excess > contrast.distance)
    return spoiled & (wild | (apart & (contrast.distance > _BEYOND * usual) & (usual > 0)))


def bursts(data: Observation, outward: Tensor, most: float = math.inf) -> Tensor:
    """In a series, short runs of the ``outward`` readings that are entered and left by a jump.

    A fibre with over the ``most`` such runs, of any length, has none, since then they are its habit, as a kettle's are.
    """
    if not (data.layout.is_series and outward.any()):
        return torch.zeros_like(outward)
    (mode,), values = data.layout.smooth, data.values.detach()
    dim, last, variables = mode + 1, values.shape[mode + 1] - 1, data.layout.variables
    last_read, next_read = bracket(data.mask, dim)
    earlier = last_read.roll(1, dim).clamp_min(0).long()
    steps = (values - values.gather(dim, earlier)).abs()
    ordinary = data.mask & ~outward & ~outward.gather(dim, earlier) & (steps > 0)
    (usual,) = quantiles(as_columns(steps.where(ordinary, math.nan), variables), _NEARLY_ALL)
    jumps = as_batch(as_columns(steps, variables) > _LEAST_RATIO * usual, data)
    before, after = (t.long() for t in bracket(data.mask & ~outward, dim))
    first = next_read.gather(dim, before + (before < last)).clamp_max(last).long()
    found = outward & (before >= 0) & (after <= last) & (after - first <= _LONGEST_BURST)
    found &= jumps.gather(dim, first) & jumps.gather(dim, after.clamp_max(last))
    starts = found & (first == positions_along(found, dim))
    so_far = data.mask.cumsum(dim)
    found &= so_far.gather(dim, after.clamp_max(last)) - so_far.gather(dim, first) >= _SHORTEST_BURST
    return found & (starts.sum(dim, keepdim=True) <= most)


def set_apart(data: Observation, *, scalable: bool) -> tuple[list[Layout], Tensor | None]:
    """The layouts as :func:`described` finds them, and the wild readings, which have no say in those."""

    def found_by(layouts: list[Layout]) -> Tensor | None:
        wild = None
        for layout, rows in grouped(layouts).items():
            if (own := wild_readings(data.take(rows)._replace(layout=layout))) is not None:
                wild = torch.zeros_like(data.mask) if wild is None else wild
                wild[rows] = own
        return wild

    layouts = described(data, scalable=scalable)
    if (wild := found_by(layouts)) is None:
        return layouts, None
    again = described(data.restricted(~wild), scalable=scalable)
    return again, wild if again == layouts else found_by(again)


def wild_readings(data: Observation) -> Tensor | None:
    """The readings of a batch that are plainly wild, or ``None`` if there are none."""
    if not (rows := _worth_a_look(data)):
        return None
    contrast = Contrast.of(part := data.take(rows))
    if (found := _standing_out(contrast)).any() and found.shape[2] > 2:
        # A row that is extreme in most of its variables, such as that of a large country, does not contradict itself.
        (usual,) = quantiles((contrast.distance / contrast.scale).mT, 0.5)
        alone = contrast.excess > _LEAST_RATIO * usual.mT * contrast.scale
        for mode in data.layout.smooth:
            alone |= is_smooth(part.restricted(~as_batch(found, part)), mode)[:, None, None]
        found &= alone
    found = without_lines(as_batch(found, part), as_batch(contrast.distance, part), part)
    found = found | bursts(part.restricted(~found), as_batch(contrast.outward, part) & ~found, _FEW_BURSTS)
    if not found.any():
        return None
    wild = torch.zeros_like(data.mask)
    wild[rows] = found
    return wild


def _worth_a_look(data: Observation) -> list[int]:
    """All samples, unless they are large pictures, of which some readings are looked at first."""
    values = flat(data.values.detach())
    if not data.layout.is_picture or values.shape[1] <= 4 * _SAMPLED:
        return list(range(len(values)))
    ends = torch.stack([values.argmax(1), values.argmin(1)], 1)
    random = draw_below(values.shape[1], _SAMPLED, values, 0).expand(len(values), -1)
    weight = torch.cat([values.new_ones(2), values.new_full((_SAMPLED,), values.shape[1] / _SAMPLED)])[:, None]
    found = _standing_out(Contrast.of(data, torch.cat([ends, random], 1)), weight)
    return flat(found).any(1).nonzero()[:, 0].tolist()
