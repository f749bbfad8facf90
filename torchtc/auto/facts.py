"""The few facts about a sample that decide which models are tried."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchtc.auto.effort import Effort
from torchtc.core.gaps import Gaps
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import add, broadcastable, total
from torchtc.functional.seasons import find_periods

# Beyond this many entries a side, a low-rank model's decompositions cost more than it is likely to give.
_LONGEST_SIDE = 2048
# A table with this many entries, of which under this share is observed, is too slow for models that fill it densely.
_LARGE, _SPARSE = 400_000, 0.15
# Data whose third moment is above this has peaks.
_SKEWED = 0.8
_DENSE = 0.25


class Facts(NamedTuple):
    """What is known of a sample before any model has run.

    Attributes:
        wide: Whether some gaps are not scattered entries or pixels.
        holes: Whether some gaps clump together.
        voids: Whether most of what is missing lies in long gaps.
        share: The share of the entries that is observed.
        periods: Those of a series.
        skewed: Whether the values have a long upper tail.
        noisy: Whether the observed entries are to be denoised.
        fibres: Whether it is a tensor, such as of stations by days, of which mostly whole fibres are missing.
    """

    layout: Layout
    effort: Effort
    noisy: bool
    periods: tuple[float, ...]
    wide: bool
    holes: bool
    voids: bool
    share: float
    skewed: bool
    fibres: bool

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], effort: Effort) -> list[Facts]:
        """The facts of each sample."""
        layout, periods, never = data.layout, [()] * len(data.values), data.observed < 0
        if layout.is_series:
            dim = layout.smooth[0] + 1
            rows = (t.movedim(dim, -1).reshape(len(t), -1, t.shape[dim]) for t in (data.values, data.weight))
            periods = [tuple(find_periods(*sample)) for sample in zip(*rows, strict=True)]  # type: ignore[misc]
        skewed = never
        if not layout.is_picture:
            mean, deviation = (broadcastable(t, data.values) for t in (data.mean(), data.deviation()))
            skewed = total(((data.values - mean) / deviation) ** 3 * data.weight) / data.observed > _SKEWED
        tensor = len(layout.long) > 2 and not layout.is_picture and not layout.is_series
        columns = (
            add(gaps.portion * gaps.wide(data) for gaps in kinds) > 0,
            add(gaps.portion * (gaps.holes() | bool(gaps.kind.along)) for gaps in kinds) > 0,
            add(gaps.portion * bool(gaps.kind.along) for gaps in kinds) > 0.5,
            data.observed.cpu().double() / math.prod(layout.shape),
            skewed,
            add(gaps.portion * (tensor and bool(gaps.kind.spans)) for gaps in kinds) > 0.5,
        )
        samples = zip(periods, *(column.tolist() for column in columns), strict=True)
        return [Facts(layout, effort, data.sigma is not None, *own) for own in samples]

    @property
    def entries(self) -> int:
        """The size of the sample."""
        return math.prod(self.layout.shape)

    @property
    def small(self) -> bool:
        """Whether a further candidate is cheap, or time is no object."""
        return self.entries < self.effort.small

    @property
    def dense(self) -> bool:
        """Whether a first estimate is already close. Otherwise a refinement improves for half as long again."""
        return self.share >= _DENSE

    @property
    def picture(self) -> bool:
        """A picture, a field, a video or a cube."""
        return self.layout.is_picture

    @property
    def photograph(self) -> bool:
        """One picture in colour."""
        return self.picture and len(self.layout.smooth) == 2 and bool(self.layout.colour)

    @property
    def terrain(self) -> bool:
        """A large single plane with voids, which neither patches nor a low rank can reach into."""
        return self.picture and len(self.layout.long) == 2 and self.voids and not self.small

    @property
    def series(self) -> bool:
        """One or more variables along one ordered axis."""
        return self.layout.is_series

    @property
    def tensor(self) -> bool:
        """Such as stations by days by times of day."""
        return len(self.layout.long) > 2 and not self.picture

    @property
    def matrix(self) -> bool:
        """Rows and columns."""
        return len(self.layout.long) == 2

    @property
    def sparse(self) -> bool:
        """A large table with little observed, such as ratings."""
        return self.matrix and not self.layout.smooth and self.entries > _LARGE and self.share < _SPARSE

    @property
    def low_rank(self) -> bool:
        """Whether it may pay to look for a low rank. A few series are better served by their covariance."""
        if len(self.layout.long) < 2 or self.sparse or self.terrain:
            return False
        return not (self.series and self.matrix) or (
            self.small and min(self.layout.shape[m] for m in self.layout.long) > 8
        )

    @property
    def decomposable(self) -> bool:
        """Whether its unfoldings are small enough to decompose, too."""
        return self.low_rank and sorted(self.layout.shape)[-2] <= _LONGEST_SIDE
