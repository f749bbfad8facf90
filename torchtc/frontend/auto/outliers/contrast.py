"""How far each reading stands out from its neighbours, with no model.

Its *excess* is how far it lies beyond all of them but the most extreme one, which may be wrong too.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import flat
from torchtc.models.gaps.runs import bracket, positions_along
from torchtc.models.preparation.variables import as_columns, from_columns

# There are so many neighbours on each side along each ordered axis, by the number of those.
_REACH = {1: 4, 2: 2}
# With half of the neighbours or a whole side lacking, a thin line or a step could look wild. It takes this much more.
_CAUTION = 3
# The bulk of a variable reaches up to this quantile. Far outside it is so many of its widths from the median.
_BULK, _OUTWARD = 0.9, 1.5
# The work is done on so many entries at a time.
_AT_ONCE = 2**17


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
    #: A factor on the limit, which is above 1 at a border and where the neighbours are few or far.
    caution: Tensor

    @staticmethod
    def of(data: Observation, places: Tensor | None = None) -> "Contrast":
        """That of all entries, or of some ``places`` in the flattened samples if those have no variables."""
        values, mode = data.values.detach().where(data.mask, math.nan), data.layout.variables
        if places is None:
            places = torch.arange(values[0].numel(), device=values.device).expand(len(values), -1)
        layout = data.layout
        sides = partial(_along_links, _links(data)) if len(layout.smooth) == 1 else partial(_along_axes, layout)
        near = _REACH[1] * math.prod(layout.shape[min(layout.smooth, default=0) + 1 :])
        parts = [_ranges(flat(values), t, sides(t), near) for t in places.split(_AT_ONCE, 1)]
        own, low, middle, high, nearest, caution = (
            t[..., None] if mode is None else as_columns(t.view_as(values), mode) for t in torch.cat(parts, 2)
        )
        # A reading without neighbours is compared with its whole variable.
        overall = quantiles(own, 1 - _BULK, 0.5, _BULK)
        low, middle, high = (t.where(t == t, other) for t, other in zip((low, middle, high), overall, strict=True))
        outward = (own - overall[1]).abs() > _OUTWARD * (overall[2] - overall[0])
        distance = (own - middle).abs()
        (typical,) = quantiles(distance.where(distance > 0, math.nan), 0.5)
        halo = (nearest - middle) * (own - middle).sign()
        excess = (own - high).maximum(low - own).clamp_min(0)
        return Contrast(distance, excess, typical + (high - low) / 3, halo, outward, caution)


def as_batch(table: Tensor, data: Observation) -> Tensor:
    """A table like those of a :class:`Contrast`, in the shape of the data."""
    mode = data.layout.variables
    return table.view_as(data.values) if mode is None else from_columns(table, data.values, mode)


def quantiles(table: Tensor, *levels: float) -> list[Tensor]:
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


def _ranges(values: Tensor, places: Tensor, sides: list[Tensor], near: int) -> Tensor:
    """The values at some places, the neighbours' low end, median and high end, the nearest ones' mean, and the caution.

    Each of the ``sides`` has the places of the neighbours in one direction, from the nearest, with −1 for none.
    The nearest of all should be ``near`` in the flattened sample.
    """
    own = values.gather(1, places)
    if not sides:
        return torch.stack([own, *[own * math.nan] * 4, torch.ones_like(own)])
    index = torch.cat(sides, 2)
    found = values.gather(1, flat(index.clamp_min(0))).view_as(index).where(index >= 0, math.nan)
    ascending = found.sort(2).values
    counts = (ascending == ascending).sum(2, keepdim=True)
    spare = (counts >= 4).long()
    ranks = torch.cat([spare, (counts - 1) // 2, counts // 2, counts - 1 - spare], 2).clamp_min(0)
    low, below, above, high = ascending.gather(2, ranks).where(counts > 1, math.nan).unbind(2)
    nearest = slice(None, None, sides[0].shape[2])
    thin = (2 * counts[..., 0] <= index.shape[2]) | (index[..., nearest] < 0).any(2)
    thin |= (index[..., nearest] - places[..., None]).abs().amin(2) > near
    caution = torch.ones_like(own).masked_fill(thin, _CAUTION)
    return torch.stack([own, low, (below + above) / 2, high, found[..., nearest].nanmean(2), caution])
