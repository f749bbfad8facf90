"""Kriging among the nearest rows, for a table in which two columns say where on the globe each row lies."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.devices import solved
from torchtc.models.preparation.variables import as_columns, from_columns
from torchtc.models.registry import register
from torchtc.models.statistical.simple import Tool

_NEIGHBOURS = 16
# The covariance is Matérn 5/2. Its range, in typical distances to the furthest neighbour, and its share of white
# noise are those among these that best predict so many readings from their neighbours.
_RANGES, _NUGGETS, _TESTED = (0.1, 0.4, 1.5), (1e-4, 1e-2, 0.15, 1), 200
# Distances are taken within blocks of up to so many stations. Each half of a larger one takes this share of them.
_BLOCK, _WITH_OVERLAP = 1024, 0.58


@register("_nearby")
class Nearby(Tool):
    """Each column from its own readings at the nearest places. ``places`` are the columns of longitude and latitude.

    A row with no place gets the column's mean.
    """

    fits_statistics = True

    def __init__(self, *, places: tuple[int, int], **options: Any):
        super().__init__(**options)
        self.places = list(places)

    def fill(self, data: Observation) -> Tensor:
        (mode,) = data.layout.modes("V")
        if max(self.places) >= data.layout.shape[mode]:
            raise ValueError(f"The places are in columns {self.places}, which the data lacks. Give it those too.")
        tensors = (as_columns(t, mode) for t in (data.values, data.mask, data.to_user(data.values.detach())))
        return from_columns(
            torch.stack([self._filled(*sample) for sample in zip(*tensors, strict=True)]), data.values, mode
        )

    def _filled(self, table: Tensor, observed: Tensor, in_user_units: Tensor) -> Tensor:
        longitude, latitude = in_user_units[:, self.places].deg2rad().unbind(1)
        points = torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], 1)
        placed, columns = observed[:, self.places].all(1), []
        for values, seen in zip(table.mT, observed.mT, strict=True):
            mean, stations, gaps = values.sum() / seen.sum().clamp_min(1), placed & seen, placed & ~seen
            column = torch.zeros_like(values)
            if gaps.any() and stations.sum() > 2:
                column[gaps] = _kriged(points[stations], values[stations] - mean, points[gaps])
            columns.append(column + mean)
        return torch.stack(columns, 1)


def _kriged(stations: Tensor, readings: Tensor, points: Tensor) -> Tensor:
    """The conditional means at some points, of a field with mean 0."""
    count, tested = min(_NEIGHBOURS, len(stations) - 1), torch.arange(len(stations), device=stations.device)
    tested = tested[:: 1 + len(stations) // _TESTED]
    near = _nearest(stations, stations[tested], count + 1)
    # Each leaves out itself, which need not be the first among several at one place.
    near = near.gather(1, (near == tested[:, None]).byte().argsort(dim=1, stable=True))[:, :count]
    offsets = stations[near] - stations[tested, None]
    typical = offsets.norm(dim=2).amax(1).mean() + 1e-9

    def error(choice: tuple[float, float]) -> float:
        estimates = (_weights(offsets / (choice[0] * typical), choice[1]) * readings.detach()[near]).sum(1)
        return float((estimates - readings.detach()[tested]).square().sum())

    reach, nugget = min(itertools.product(_RANGES, _NUGGETS), key=error)
    near = _nearest(stations, points, count)
    offsets = (stations[near] - points[:, None]) / (reach * typical)
    return (torch.cat([_weights(part, nugget) for part in offsets.split(_BLOCK)]) * readings[near]).sum(1)


def _weights(offsets: Tensor, nugget: float) -> Tensor:
    """The weights of the neighbours that lie at these offsets from each point, in units of the range."""
    among, to_point = ((1 + r + r * r / 3) * (-r).exp() for r in (_distances(offsets, offsets), offsets.norm(dim=2)))
    among.diagonal(dim1=1, dim2=2).add_(nugget)
    return solved(among, to_point)


def _distances(points: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(points, others, compute_mode="donot_use_mm_for_euclid_dist")


def _nearest(stations: Tensor, points: Tensor, count: int) -> Tensor:
    """For each point, the indices of so many stations: the nearest in its block."""
    near = points.new_empty(len(points), count, dtype=torch.long)
    for among, asking in _blocks(
        stations, points, *(torch.arange(len(t), device=t.device) for t in (stations, points))
    ):
        for part in asking.split(_BLOCK):
            near[part] = among[_distances(points[part], stations[among]).topk(count, largest=False).indices]
    return near


def _blocks(stations: Tensor, points: Tensor, among: Tensor, asking: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Halve some stations along their widest axis until they are few. Yield them, and the points that lie there."""
    if len(among) <= _BLOCK:
        yield among, asking
    elif len(asking):
        axis, kept = int(stations[among].std(0).argmax()), int(_WITH_OVERLAP * len(among))
        positions, order = stations[among, axis].sort(stable=True)
        below = points[asking, axis] < positions[len(among) // 2]
        yield from _blocks(stations, points, among[order[:kept]], asking[below])
        yield from _blocks(stations, points, among[order[-kept:]], asking[~below])
