"""The table of models that ``auto`` may try on a sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchtc.core.layout import UNLABELLED, Layout

# Beyond this many entries a side, a low-rank model's decompositions cost more than it is likely to give.
_LONGEST_SIDE = 2048
# A grey picture with fewer entries than this could as well be a table.
_SMALL = 10**5


class Facts(NamedTuple):
    """What decides which models are tried."""

    layout: Layout
    effort: str
    holes: bool

    @property
    def picture(self) -> bool:
        """A picture, video or cube."""
        return self.layout.is_picture

    @property
    def photograph(self) -> bool:
        """One picture in colour."""
        return self.picture and len(self.layout.smooth) == 2 and bool(self.layout.colour)

    @property
    def searched(self) -> bool:
        """Whether more than the first row is tried."""
        return len(self.layout.long) > 1 and not (self.effort == "fast" and self.picture)

    @property
    def decomposable(self) -> bool:
        """Whether models that decompose its unfoldings are tried."""
        return self.searched and sorted(self.layout.shape)[-2] <= _LONGEST_SIDE


class Row(NamedTuple):
    """A registered model, and when ``auto`` tries it.

    Attributes:
        cost: About how long it takes, where ``smooth`` takes 1.
        readings: The layouts under which it sees the data; each is a candidate.
        resumes: Whether its final run can start from its trial.
        bounds_noise: Whether its held-out error serves as a bound on the noise.
    """

    method: str
    applies: Callable[[Facts], bool]
    cost: float
    readings: Callable[[Layout], list[Layout]] = lambda layout: [layout]
    resumes: bool = False
    bounds_noise: bool = False


def _each_as_spectrum(layout: Layout) -> list[Layout]:
    return [layout.relabelled([mode], "S") for mode in layout.modes(UNLABELLED)]


def _unordered(layout: Layout) -> list[Layout]:
    return [layout.relabelled(layout.smooth, "X")] if layout.smooth else []


def _maybe_cube(f: Facts) -> bool:
    return f.searched and len(f.layout.smooth) > 2 and "S" not in f.layout.letters


def _maybe_table(f: Facts) -> bool:
    return f.searched and (not f.picture or math.prod(f.layout.shape) < _SMALL) and not f.photograph


def _nuclear(f: Facts) -> bool:
    return f.decomposable and (not f.picture or f.holes or f.effort == "best")


def _factorised(f: Facts) -> bool:
    return f.searched and (f.effort == "best" or not (f.photograph or (f.effort == "fast" and f.layout.smooth)))


#: The first row always applies. It fills whatever slices another candidate cannot.
TABLE = [
    Row("smooth", lambda f: True, 1, resumes=True, bounds_noise=True),
    Row("smooth", _maybe_cube, 2, _each_as_spectrum, resumes=True),
    Row("smooth", _maybe_table, 2, _unordered, resumes=True),
    Row("tctv", lambda f: f.decomposable and bool(f.layout.smooth) and f.effort != "fast", 5),
    Row("tnn", _nuclear, 2),
    Row("halrtc", _nuclear, 2),
    Row("lratm", _factorised, 20, bounds_noise=True),
]


class Candidate(NamedTuple):
    """A row of the table, and the layout under which it sees the data."""

    row: Row
    layout: Layout

    def label(self, plain: Layout) -> str:
        """Its name, with any axes that it reads otherwise than ``plain`` does, in the user's numbering."""
        pairs = zip(self.layout.letters, plain.letters, plain.origin or range(len(plain.shape)), strict=True)
        changed = sorted((origin, letter) for letter, old, origin in pairs if letter != old)
        if not changed:
            return self.row.method
        reading = f"axis {changed[0][0]} as a spectrum" if changed[0][1] == "S" else "no axis ordered"
        return f"{self.row.method} ({reading})"


def candidates(facts: Facts) -> list[Candidate]:
    """What to try, in the table's order."""
    return [Candidate(row, layout) for row in TABLE if row.applies(facts) for layout in row.readings(facts.layout)]
