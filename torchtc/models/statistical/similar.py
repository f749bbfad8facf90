"""Each gap of a table from the rows that are most like its own, by a likeness that is learned for each column.

    fill(i, t) = Σ_j softmax_j(−Σ_k a_tk |r_ik − r_jk| + Σ_k b_tk [x_ik = x_jk]) x_jt

The sum is over the other rows j with a reading in column t, and r is a blend of a reading's size and its rank. The
weights a and b are those that best predict each reading from the other rows (Weinberger and Tesauro, 2007). Equal
values tell much where rows share a source, such as a town or a recipe, and a Gaussian cannot use that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import draw
from torchtc.models.preparation.variables import as_columns, from_columns
from torchtc.models.registry import register
from torchtc.models.statistical.simple import Tool

# Each of so many steps of Adam predicts the readings of so many rows from so many others.
_STEPS, _PREDICTED, _COMPARED = 40, 32, 1000
_RATE, _MOMENTUM, _MEMORY = 0.3, 0.7, 0.95
# The fills are taken from at most so many rows, which keeps the time linear.
_MOST_SOURCES = 4000
# At first the weights a of a column add up to this. The weights b start at 0, and move this much faster.
_FIRST_SHARPNESS, _EQUALITY = 4, 1.5
# The parameters are pulled to their start with the weight of so many rows.
_PRIOR_ROWS = 2
# A gap is taken to be this many deviations from any value. That is nearer than two rows are on average.
_UNKNOWN = 0.7
# An error of over this many times the usual one counts for less, or a few wild rows would decide the weights.
_WILD = 2
# A row with a score this far behind the best has no say, and subnormal weights would be slow.
_NEGLIGIBLE = -30


@register("_similar_rows")
class SimilarRows(Tool):
    """A weighted mean or ``median`` of other rows, in a table with an axis ``V``."""

    fits_statistics = True

    def __init__(self, *, median: bool = False, **options: Any):
        super().__init__(**options)
        self.average = _median if median else _mean

    def fill(self, data: Observation) -> Tensor:
        (mode,) = data.layout.modes("V")
        samples = zip(as_columns(data.values, mode).mT, as_columns(data.mask, mode).mT, strict=True)
        return from_columns(torch.stack([_filled(*sample, self.average) for sample in samples]).mT, data.values, mode)


def _mean(shares: Tensor, readings: Tensor) -> Tensor:
    return (shares * readings).sum(1)


def _median(shares: Tensor, readings: Tensor) -> Tensor:
    """The ``readings`` are in ascending order."""
    return readings.gather(1, (shares.cumsum(1) < 0.5).sum(1, keepdim=True))[:, 0]


class _Rows(NamedTuple):
    """Some rows of a table. Each tensor has them along its last axis.

    Attributes:
        numbers: Their places in the table.
        positions: The r of the columns with over two values, with NaN in the gaps.
        repeating: The columns in which some readings are equal, likewise.
        readings, seen: The columns that are to be filled, and 1 where they have a reading.
    """

    numbers: Tensor
    positions: Tensor
    repeating: Tensor
    readings: Tensor
    seen: Tensor

    def take(self, rows: Tensor) -> _Rows:
        return _Rows(*(t.index_select(-1, rows) for t in self))

    def against(self, others: _Rows) -> Tensor:
        """``(features, rows × others)``: how far apart each pair is in each column, and then whether it is equal."""
        graded = len(self.positions)
        features = self.seen.new_empty(graded + len(self.repeating), len(self.numbers), len(others.numbers))
        torch.sub(self.positions[..., None], others.positions[:, None], out=features[:graded])
        features[:graded].abs_().nan_to_num_(_UNKNOWN)
        torch.eq(self.repeating[..., None], others.repeating[:, None], out=features[graded:])
        return features.flatten(1)


def _filled(values: Tensor, observed: Tensor, average: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """One table of shape ``(columns, rows)``."""
    targets, wanting = ((~observed).any(dim).nonzero()[:, 0] for dim in (1, 0))
    if not len(targets):
        return values
    table, usable = _described(values.detach(), observed, targets)
    order = draw([values.shape[1]], values, 1).argsort(stable=True)
    weights, sources = _learned(table.take(order), usable), table.take(order[:_MOST_SOURCES])
    (readings, ascending), places, estimates = values[targets][:, sources.numbers].sort(dim=1, stable=True), [], []
    for rows in map(table.take, wanting.split(_PREDICTED * _COMPARED // len(sources.numbers))):
        column, row = (rows.seen == 0).nonzero().unbind(1)
        scores = (weights @ rows.against(sources)).view(-1, len(sources.numbers))
        shares = _shares(scores.index_select(0, column * len(rows.numbers) + row), sources.seen.index_select(0, column))
        places.append(torch.stack([targets[column], rows.numbers[row]]))
        estimates.append(average(shares.gather(1, ascending.index_select(0, column)), readings.index_select(0, column)))
    return values.index_put(tuple(torch.cat(places, 1)), torch.cat(estimates))


def _described(values: Tensor, observed: Tensor, targets: Tensor) -> tuple[_Rows, Tensor]:
    """The rows, and for each of the ``targets`` 1 for the features that come from other columns."""
    counts, readings = observed.sum(1, keepdim=True).clamp_min(1), values.where(observed, torch.nan)
    ascending = values.where(observed, torch.inf).sort(1).values.contiguous()
    below, up_to = (torch.searchsorted(ascending, values.contiguous(), right=side) for side in (False, True))
    centred = readings - readings.nanmean(1, keepdim=True)
    sizes = centred / (centred.square().nanmean(1, keepdim=True).sqrt() + 1e-30)
    positions = (sizes + 3**0.5 * (below + up_to).to(sizes) / counts) / 2  # both have a deviation of 1
    distinct = (observed / (up_to - below).clamp_min(1)).sum(1).round()
    graded, repeating = (marked.nonzero()[:, 0] for marked in (distinct > 2, distinct < counts[:, 0]))
    numbers, seen = torch.arange(values.shape[1], device=values.device), observed[targets].to(values)
    usable = (targets[:, None] != torch.cat([graded, repeating])).to(values)
    return _Rows(numbers, positions[graded], readings[repeating], values[targets], seen), usable


def _shares(scores: Tensor, allowed: Tensor) -> Tensor:
    """The softmax along the last axis, among the ``allowed`` scores. They are used up."""
    scores.add_(allowed - 1, alpha=1e6).sub_(scores.amax(-1, keepdim=True)).clamp_min_(_NEGLIGIBLE).exp_()
    return scores.div_(scores.sum(-1, keepdim=True))


def _learned(table: _Rows, usable: Tensor) -> Tensor:
    """The weights −a and b with the least error when each reading is left out. The rows take their turns."""
    graded, count = len(table.positions), len(table.numbers)

    def weights_and_derivatives(parameters: Tensor) -> tuple[Tensor, Tensor]:
        of_distances, rest = -_FIRST_SHARPNESS / max(graded, 1) * parameters[:, :graded].exp(), parameters[:, graded:]
        weights = torch.cat([of_distances, _EQUALITY * rest], 1)
        return weights * usable, torch.cat([of_distances, torch.full_like(rest, _EQUALITY)], 1) * usable

    parameters = first_moment = second_moment = torch.zeros_like(usable)
    places, usual = torch.arange(count, device=usable.device), None
    for step in range(_STEPS):
        rows, others = (table.take(places.roll(-step * size % count)[:size]) for size in (_PREDICTED, _COMPARED))
        features, (weights, derivatives) = rows.against(others), weights_and_derivatives(parameters)
        scores = (weights @ features).view(len(weights), len(rows.numbers), -1)
        shares = _shares(scores.sub_(1e6 * (rows.numbers[:, None] == others.numbers)), others.seen[:, None])
        estimates, tested = (shares @ others.readings[..., None])[..., 0], rows.seen.sum(1, True).clamp_min(1)
        errors = (estimates - rows.readings) * rows.seen
        squared = errors.square().sum(1, keepdim=True) / tested + 1e-12
        usual = squared if usual is None else usual.lerp(squared, 1 - _MOMENTUM)
        # The slopes of the relative squared error by the estimates, and then by the scores.
        slopes = 2 * errors / (1 + errors**2 / (_WILD**2 * squared)).sqrt() / (tested * usual)
        slopes = shares.mul_(others.readings[:, None] - estimates[..., None]).mul_(slopes[..., None]).flatten(1)
        gradient = slopes @ features.mT * derivatives + 2 * _PRIOR_ROWS / count * parameters
        first_moment = first_moment.lerp(gradient, 1 - _MOMENTUM)
        second_moment = second_moment.lerp(gradient**2, 1 - _MEMORY)
        size = (second_moment / (1 - _MEMORY ** (step + 1))).sqrt() + 1e-4
        rate = _RATE * min(1, 2 - 2 * step / _STEPS) / (1 - _MOMENTUM ** (step + 1))
        parameters = parameters - rate * first_moment / size
    return weights_and_derivatives(parameters)[0]
