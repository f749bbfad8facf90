"""The few facts about a sample that decide which models are tried."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.frontend.auto.axes import is_narrow
from torchtc.frontend.auto.effort import Effort
from torchtc.frontend.auto.patterns import is_aliased
from torchtc.frontend.auto.waves import orders_and_windows
from torchtc.functional.batch import add, broadcastable, flat, total
from torchtc.functional.unfolding import unfold
from torchtc.models.gaps.kinds import Gaps
from torchtc.models.preparation.seasons import periods_of

# Beyond this many entries a side, a low-rank model's decompositions cost more than it is likely to give.
_LONGEST_SIDE = 2048
# A table with this many entries, of which under this share is observed, is too slow for models that fill it densely.
_LARGE, _SPARSE = 400_000, 0.15
# Data whose third moment is above this has peaks.
_SKEWED = 0.8
# From this share observed, a first estimate is already close. Below it, a refinement improves for longer.
_DENSE = 0.25
# Noise under this share of the deviation is small beside the error of a fill.
_FAINT = 0.05
# Rows have no order if their correlations at these lags are chance, and each rests on so many pairs.
_LAGS, _LEAST_PAIRS = (1, 2), 50
# Among more variables than this, chance alone would give some such correlation.
_MOST_VARIABLES = 64
# The data is scaled to [0, 1], in which a deviation of this size is nearly none.
_ROUNDING = 1e-4
# The moments are taken of up to so many columns, in up to so many rows. Under so many, they could hide anything.
_EXAMINED_COLUMNS, _EXAMINED_ROWS, _TELLING_ROWS = 128, 10_000, 100


class Aim(NamedTuple):
    """Whether errors count by their ``absolute`` size, and the columns of longitude and latitude, if there are any."""

    absolute: bool = False
    places: tuple[int, ...] | None = None


@dataclass
class Facts:
    """What is known of a sample before any model has run.

    Attributes:
        aim: What the user has said.
        noisy: Whether the observed entries are to be denoised.
        periods: Those of a series.
        grainy: Whether the noise is too strong for a model that was trained on clean data.
        wide: Whether some gaps are not scattered entries or pixels.
        holes: Whether some gaps clump together.
        voids: Whether most of what is missing lies in long gaps.
        share: The share of the entries that is observed.
        skewed: Whether the values have a long upper tail.
        fibres: Whether it is a tensor, such as of stations by days, of which mostly whole fibres are missing.
        shuffled: Whether it is a table whose rows might have had an order, but show none.
        gaussian: Whether it is a matrix whose rows show no sign of being anything but draws from one Gaussian.
        unusual: Whether some gaps lie in unusual places, such as at peaks or on edges.
        aliased: Whether its readings lie on a lattice that is coarser than the grid.
        order: That of an autoregression, if the data supports more than the usual lags.
        window: The length over which its spectrum is steady, if it has tones or wavefronts.
    """

    layout: Layout
    effort: Effort
    aim: Aim
    noisy: bool
    periods: tuple[float, ...]
    grainy: bool
    wide: bool
    holes: bool
    voids: bool
    share: float
    skewed: bool
    fibres: bool
    shuffled: bool
    gaussian: bool
    unusual: bool
    aliased: bool
    order: int
    window: int

    def __post_init__(self) -> None:
        layout, sides = self.layout, sorted(self.layout.shape[mode] for mode in self.layout.long)
        self.entries = math.prod(layout.shape)
        self.small = self.entries < self.effort.small
        self.dense = self.share >= _DENSE
        self.series, self.matrix = layout.is_series, len(sides) == 2
        self.shuffled = self.shuffled and not self.periods
        #: A picture, a field, a video or a cube; and one picture in colour.
        self.picture = layout.is_picture
        self.photograph = self.picture and len(layout.smooth) == 2 and bool(layout.colour)
        #: Such as stations by days by times of day.
        self.tensor = len(sides) > 2 and not self.picture
        #: A large single plane with voids, which neither patches nor a low rank can reach into.
        self.terrain = self.picture and self.matrix and self.voids and not self.small
        #: A large table with little observed, such as ratings.
        self.sparse = self.matrix and not layout.smooth and self.entries > _LARGE and self.share < _SPARSE
        #: As a table, how many variables it has and in how many rows.
        self.columns = min((layout.shape[mode] for mode in layout.modes("V") or layout.long), default=1)
        self.rows = self.entries // self.columns
        #: A matrix of variables whose rows show no order.
        self.records = self.matrix and bool(layout.modes("V")) and (self.shuffled or not self.series)
        #: Whether it may pay to look for a low rank. A few variables are better served by their covariance.
        few_series = self.series and self.matrix and not (self.small and sides[0] > 8)
        few_columns = self.records and is_narrow(self.rows, self.columns) and not self.noisy
        self.low_rank = len(sides) > 1 and not (
            self.sparse or self.terrain or few_series or few_columns or self.aliased
        )
        #: Whether its unfoldings are small enough to decompose, too.
        self.decomposable = self.low_rank and sides[-2] <= _LONGEST_SIDE

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], effort: Effort, aim: Aim) -> list[Facts]:
        """The facts of each sample."""
        layout, never = data.layout, data.observed < 0
        periods = [tuple(own) for own in periods_of(data, layout.smooth[0])] if layout.is_series else [()] * len(never)
        skewed = never
        if not layout.is_picture:
            mean, deviation = (broadcastable(t, data.values) for t in (data.mean(), data.deviation()))
            skewed = total(((data.values - mean) / deviation) ** 3 * data.weight) / data.observed > _SKEWED
        tensor = len(layout.long) > 2 and not layout.is_picture and not layout.is_series
        columns = (
            never if data.sigma is None else data.sigma > _FAINT * data.deviation(),
            add(gaps.portion * gaps.wide(data) for gaps in kinds) > 0,
            add(gaps.portion * (gaps.holes() | bool(gaps.kind.along)) for gaps in kinds) > 0,
            add(gaps.portion * bool(gaps.kind.along) for gaps in kinds) > 0.5,
            data.observed.cpu().double() / math.prod(layout.shape),
            skewed,
            add(gaps.portion * (tensor and bool(gaps.kind.spans)) for gaps in kinds) > 0.5,
            _shuffled(data),
            _gaussian(data),
            never.new_tensor([any(i in gaps.unusual for gaps in kinds) for i in range(len(never))]),
            is_aliased(data, layout.smooth),
        )
        samples = zip(periods, *(column.tolist() for column in columns), *orders_and_windows(data), strict=True)
        return [Facts(layout, effort, aim, data.sigma is not None, *values) for values in samples]


def _by_chance(count: int) -> float:
    """The standard errors that the largest of so many statistics seldom reaches by chance: one more than usual."""
    return math.sqrt(2 * math.log(count)) + 1


def _scores(values: Tensor, weight: Tensor) -> Tensor:
    """Each row at mean 0 and deviation 1. A constant one stays near 0, or its rounding would look like a trend."""
    counts = weight.sum(2, keepdim=True).clamp_min(1)
    centred = (values - values.sum(2, keepdim=True) / counts) * weight
    return centred / (centred.square().sum(2, keepdim=True) / counts + _ROUNDING**2).sqrt()


def _shuffled(data: Observation) -> Tensor:
    """The samples in which no variable goes with its own recent past, or another's, by more than chance."""
    layout = data.layout
    if not (layout.is_series and len(layout.long) == 2 and layout.modes("V")) or layout.positions:
        return data.observed < 0
    values, weight = (unfold(t, layout.modes("V")[0]) for t in (data.values, data.weight))
    if values.shape[1] > _MOST_VARIABLES:
        return data.observed < 0
    scores = _scores(values, weight)
    own = torch.eye(values.shape[1], dtype=torch.bool, device=values.device)
    chance, shuffled = torch.where(own, _by_chance(2 * len(own)), _by_chance(2 * len(own) ** 2)), data.observed > 0
    for lag in _LAGS:
        sums, variances, pairs = (t[..., lag:] @ t[..., :-lag].mT for t in (scores, scores.square(), weight))
        # Two rare labels may never meet by chance, and then their products understate the variance.
        shuffled &= flat((sums.square() <= chance**2 * variances.maximum(pairs)) & (pairs >= _LEAST_PAIRS)).all(1)
    return shuffled


def _gaussian(data: Observation) -> Tensor:
    """The matrices whose readings seldom repeat, and whose pairs of columns have a Gaussian's higher moments."""
    layout = data.layout
    if len(layout.long) != 2 or layout.is_picture or max(layout.shape) < _TELLING_ROWS:
        return data.observed < 0
    mode = min(layout.modes("V") or layout.long, key=layout.shape.__getitem__)
    values, weight = (unfold(t, mode)[:, :_EXAMINED_COLUMNS, :_EXAMINED_ROWS] for t in (data.values, data.weight))
    counts, pairs = weight.sum(2, keepdim=True).clamp_min(1), (weight @ weight.mT).clamp_min(1)
    ties = (values.where(weight > 0, math.nan).sort(2).values.diff(dim=2) == 0).sum(2, keepdim=True) / counts
    scores = _scores(values, weight)
    squares, shared = scores.square() - weight, (scores @ scores.mT / pairs).square()
    third = (squares @ scores.mT / pairs).square() / (2 + 4 * shared)
    fourth = (squares @ squares.mT / pairs - 2 * shared).square() / (4 + 16 * shared + 4 * shared**2)
    limit = _by_chance(2 * values.shape[1] ** 2)
    return (flat(pairs * third.maximum(fourth)).amax(1) < limit**2) & (flat(ties).amax(1) < 0.5)
