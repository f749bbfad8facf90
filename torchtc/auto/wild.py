"""Readings that are plainly wild, by a look at their neighbours that needs no model.

A reading's *excess* is how far it lies beyond its neighbours, all but the most extreme one, which may be wild too. It
counts against how much they vary, and against how heavy the tail of such ratios is. So rain and incomes are not wild.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.auto.axes import described, is_smooth
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.variables import as_columns, from_columns
from torchtc.functional.batch import draw, flat, grouped
from torchtc.functional.runs import bracket, positions_along

# There are so many neighbours on each side along each ordered axis, by the number of those.
_REACH = {1: 4, 2: 2}
# A variable needs so many readings that differ from their neighbours, for its tail to be known.
_READINGS = 24
# The tail is extended from the median through this quantile, by two more such ratios and this factor.
_UPPER, _MARGIN = 0.9, 1.2
# The median for white noise. A lower one only shows that the data is smooth.
_OF_NOISE = 0.5
# Whatever the tail, a wild reading's ratio is above this.
_LEAST_RATIO = 6
# With half of the neighbours or a whole side lacking, a thin line or a step could look wild. It takes this much more.
_CAUTION = 3
# Wild readings spoil the fills only if they add this share to the squared distances of all the others.
_SPOILING = 0.1
# Stars and heartbeats raise the readings beside them by more than the first share. Among those, a wild reading must
# stay under the second. Above the third, a neighbour is as wild as the reading itself.
_BLURRED, _SHARP, _TWIN = 0.06, 0.002, 0.45
# Beside plainly wild readings, so is one whose distance is this many times that of nearly all others.
_BEYOND, _NEARLY_ALL = 3.5, 0.985
# A large picture is first judged by so many readings and its two extremes. The work is done on so many at a time.
_SAMPLED, _AT_ONCE = 2048, 2**17


class Contrast(NamedTuple):
    """Each reading's ``distance`` from its neighbours' median, its ``excess``, and the ``scale`` of both.

    They are tables of shape ``(B, rows, variables)``, with NaN in the gaps.
    """

    distance: Tensor
    excess: Tensor
    scale: Tensor
    #: How far the nearest neighbours lean the same way.
    halo: Tensor
    #: Whether it lies far outside the bulk of its variable.
    outward: Tensor
    #: A factor on the limit, which is above 1 at a border and where the neighbours are few.
    caution: Tensor

    @staticmethod
    def of(data: Observation, places: Tensor | None = None) -> "Contrast":
        """That of all entries, or of some ``places`` in the flattened samples if those have no variables."""
        values, mode = data.values.detach().where(data.mask, math.nan), next(iter(data.layout.modes("V")), None)
        every = torch.arange(values[0].numel(), device=values.device).expand(len(values), -1)
        sides = (
            partial(_along_links, _links(data)) if len(data.layout.smooth) == 1 else partial(_along_axes, data.layout)
        )
        parts = [_ranges(flat(values), t, sides(t)) for t in (every if places is None else places).split(_AT_ONCE, 1)]
        own, low, middle, high, nearest, caution = (
            t[..., None] if mode is None else as_columns(t.view_as(values), mode) for t in torch.cat(parts, 2)
        )
        # A reading without neighbours is compared with its whole variable.
        overall = _quantiles(own, 1 - _UPPER, 0.5, _UPPER)
        low, middle, high = (t.where(t == t, other) for t, other in zip((low, middle, high), overall, strict=True))
        outward = (own - overall[1]).abs() > 1.5 * (overall[2] - overall[0])
        distance = (own - middle).abs()
        (typical,) = _quantiles(distance.where(distance > 0, math.nan), 0.5)
        halo = (nearest - middle) * (own - middle).sign()
        return Contrast(
            distance, (own - high).maximum(low - own).clamp_min(0), typical + (high - low) / 3, halo, outward, caution
        )

    def wild(self, weight: Tensor | float = 1.0) -> Tensor:
        """The wild readings, in the variables where they matter. Each stands for ``weight`` readings."""
        ratios = (self.distance / self.scale).where(self.distance > 0, math.nan)
        median, upper = _quantiles(ratios, 0.5, _UPPER)
        limit = (_MARGIN * upper * (upper / median.clamp_min(_OF_NOISE)) ** 2).clamp_min(_LEAST_RATIO)
        wild = (self.excess > limit * self.scale * self.caution) & (
            (ratios == ratios).sum(1, keepdim=True) >= _READINGS
        )
        if not wild.any():
            return wild
        halo = self.halo / self.distance
        (usual,) = _quantiles(halo.masked_fill(halo > _TWIN, 0).where(wild, math.nan), 0.5)
        wild &= ~(usual > _BLURRED) | (halo.abs() < _SHARP)
        squares = (self.distance / self.scale.nanmean(1, keepdim=True)).nan_to_num().square() * weight
        spoiled = squares.where(wild, 0).sum(1, True) > _SPOILING * squares.where(~wild, 0).sum(1, True)
        # Wild readings that lie close together hide one another. Where there are some, their size gives those away.
        (usual,) = _quantiles(self.distance.where(~wild, math.nan), _NEARLY_ALL)
        apart = self.outward | (2 * self.excess > self.distance)
        return spoiled & (wild | (apart & (self.distance > _BEYOND * usual) & (usual > 0)))


def as_batch(table: Tensor, data: Observation) -> Tensor:
    """A table like those of a :class:`Contrast`, in the shape of the data."""
    modes = data.layout.modes("V")
    return from_columns(table, data.values, modes[0]) if modes else table.view_as(data.values)


def _quantiles(table: Tensor, *levels: float) -> list[Tensor]:
    """Those of each column, without its NaN."""
    ascending, counts = table.sort(1).values, (table == table).sum(1, keepdim=True)
    return [ascending.gather(1, (level * (counts - 1)).round().long().clamp_min(0)) for level in levels]


def _links(data: Observation) -> list[Tensor]:
    """Along the one ordered mode, each entry's last reading and its next, as places in the flattened sample; or −1.

    They reach across gaps, or the first reading after a step could look like a spike.
    """
    (mode,), size = data.layout.smooth, data.layout.shape[data.layout.smooth[0]]
    stride, here = math.prod(data.layout.shape[mode + 1 :]), positions_along(data.mask, mode + 1)
    own = torch.arange(data.mask[0].numel(), device=here.device).view(data.layout.shape)
    ends = zip(bracket(data.mask, mode + 1), (1, -1), strict=True)
    found = ((t.roll(shift, mode + 1), shift) for t, shift in ends)
    return [flat((own + (t - here) * stride).where((t >= 0) & (t < size) & ((here - t) * s > 0), -1)) for t, s in found]


def _along_links(links: list[Tensor], places: Tensor) -> list[Tensor]:
    sides = []
    for link in links:
        chain = [places]
        for _ in range(_REACH[1]):
            chain.append(link.gather(1, chain[-1].clamp_min(0)).masked_fill(chain[-1] < 0, -1))
        sides.append(torch.stack(chain[1:], 2))
    return sides


def _along_axes(layout: Layout, places: Tensor) -> list[Tensor]:
    steps, sides = torch.arange(1, _REACH.get(len(layout.smooth), 1) + 1, device=places.device), []
    for mode, moves in ((mode, sign * steps) for mode in layout.smooth for sign in (-1, 1)):
        stride, size = math.prod(layout.shape[mode + 1 :]), layout.shape[mode]
        along = (places // stride % size)[..., None] + moves
        sides.append((places[..., None] + stride * moves).masked_fill((along < 0) | (along >= size), -1))
    return sides


def _ranges(values: Tensor, places: Tensor, sides: list[Tensor]) -> Tensor:
    """The values at some places, the neighbours' low end, median and high end, the nearest ones' mean, and the caution.

    Each of the ``sides`` has the places of the neighbours in one direction, from the nearest, with −1 for none.
    """
    own = values.gather(1, places)
    if not sides:
        return torch.stack([own, *[own * math.nan] * 4, torch.ones_like(own)])
    index = torch.cat(sides, 2)
    near = values.gather(1, flat(index.clamp_min(0))).view_as(index).where(index >= 0, math.nan)
    ascending = near.sort(2).values
    counts = (ascending == ascending).sum(2, keepdim=True)
    spare = (counts >= 4).long()
    ranks = torch.cat([spare, (counts - 1) // 2, counts // 2, counts - 1 - spare], 2).clamp_min(0)
    low, below, above, high = ascending.gather(2, ranks).where(counts > 1, math.nan).unbind(2)
    nearest = slice(None, None, sides[0].shape[2])
    thin = (2 * counts[..., 0] <= index.shape[2]) | (index[..., nearest] < 0).any(2)
    caution = torch.ones_like(own).masked_fill(thin, _CAUTION)
    return torch.stack([own, low, (below + above) / 2, high, near[..., nearest].nanmean(2), caution])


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
    rows = list(range(len(data.values)))
    if data.layout.is_picture and (entries := data.values[0].numel()) > 4 * _SAMPLED:
        values = flat(data.values.detach())
        ends = torch.stack([values.argmax(1), values.argmin(1)], 1)
        random = (draw([_SAMPLED], values, 0).double() * entries).long().expand(len(rows), -1)
        weight = torch.cat([values.new_ones(2), values.new_full((_SAMPLED,), entries / _SAMPLED)])[:, None]
        rows = flat(Contrast.of(data, torch.cat([ends, random], 1)).wild(weight)).any(1).nonzero()[:, 0].tolist()
    if not rows or not (found := (contrast := Contrast.of(data.take(rows))).wild()).any():
        return None
    if found.shape[2] > 2:
        # A row that is extreme in most of its variables, such as that of a large country, does not contradict itself.
        usual = (contrast.distance / contrast.scale).cpu().nanmedian(2, keepdim=True).values.to(found.device)
        rest, alone = data.restricted(~as_batch(found, data)), contrast.excess > _LEAST_RATIO * usual * contrast.scale
        for mode in data.layout.smooth:
            alone |= is_smooth(rest, mode)[:, None, None]
        found &= alone
    wild = torch.zeros_like(data.mask)
    wild[rows] = as_batch(found, data.take(rows))
    return wild if found.any() else None
