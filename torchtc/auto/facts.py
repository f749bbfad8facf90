"""The few facts about a sample that decide which models are tried."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchtc.core.gaps import Gaps
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.seasons import find_periods

# Beyond this many entries a side, a low-rank model's decompositions cost more than it is likely to give.
_LONGEST_SIDE = 2048
# Below this many entries, another candidate costs little. A grey picture that small could as well be a table.
_SMALL = 10**5
# A table with this many entries, of which under this share is observed, is too slow for models that fill it densely.
_LARGE, _SPARSE = 400_000, 0.15
# Data whose third moment is above this has peaks.
_SKEWED = 0.8
_DENSE = 0.25


class Facts(NamedTuple):
    """What is known of a sample before any model has run.

    Attributes:
        holes: Whether some gaps clump together.
        voids: Whether most of what is missing lies in long gaps.
        share: The share of the entries that is observed.
        periods: Those of a series.
        skewed: Whether the values have a long upper tail.
        noisy: Whether the observed entries are to be denoised.
        fibres: Whether it is a tensor, such as of stations by days, of which mostly whole fibres are missing.
    """

    layout: Layout
    effort: str
    holes: bool
    voids: bool
    share: float
    periods: tuple[float, ...]
    skewed: bool
    noisy: bool
    fibres: bool

    @staticmethod
    def of(data: Observation, kinds: list[Gaps], effort: str) -> Facts:
        """The facts of one sample."""
        layout, periods, skewed = data.layout, [], False
        if layout.is_series:
            dim = layout.smooth[0] + 1
            periods = find_periods(*(t.movedim(dim, -1).reshape(-1, t.shape[dim]) for t in (data.values, data.weight)))
        if not layout.is_picture:
            cubes = ((data.values - data.mean()) / data.deviation()) ** 3
            skewed = float((cubes * data.weight).sum() / data.observed) > _SKEWED
        holes, long = any(gaps.holes() or gaps.along for gaps in kinds), sum(float(g.portion) for g in kinds if g.along)
        tensor = len(layout.long) > 2 and not layout.is_picture and not layout.is_series
        fibres = tensor * sum(float(gaps.portion) for gaps in kinds if gaps.seen.shape != data.mask.shape)
        return Facts(
            layout,
            effort,
            holes,
            long > 0.5,
            float(data.weight.mean()),
            tuple(periods),
            skewed,
            data.sigma is not None,
            fibres > 0.5,
        )

    @property
    def entries(self) -> int:
        """The size of the sample."""
        return math.prod(self.layout.shape)

    @property
    def small(self) -> bool:
        """Whether a further candidate is cheap, or time is no object."""
        return self.entries < _SMALL or self.effort == "best"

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
    def snapshot(self) -> bool:
        """A photograph in a hurry, on which the simple tools would take a third of the time and never win."""
        return self.photograph and self.effort == "fast" and not self.small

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
    def searched(self) -> bool:
        """Whether more than the first row and the simple tools are tried."""
        return not (self.effort == "fast" and self.picture)

    @property
    def low_rank(self) -> bool:
        """Whether it may pay to look for a low rank. A few series are better served by their covariance."""
        if len(self.layout.long) < 2 or not self.searched or self.sparse or self.terrain:
            return False
        return not (self.series and self.matrix) or (
            self.small and min(self.layout.shape[m] for m in self.layout.long) > 8
        )

    @property
    def decomposable(self) -> bool:
        """Whether its unfoldings are small enough to decompose, too."""
        return self.low_rank and sorted(self.layout.shape)[-2] <= _LONGEST_SIDE
