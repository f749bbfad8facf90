"""The table of models that ``auto`` may try on a sample."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch

from torchtc.auto.axes import in_missing_slices
from torchtc.auto.facts import Facts
from torchtc.auto.views import Folded, Relabelled, Roots, Unfolded, View
from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.models import LRATM, TCTV, TNN, Autoregressive, HaLRTC, Kriging, Model, Smooth, TMac, Unrolled
from torchtc.models.factorised.sparse import SparseFactors
from torchtc.models.statistical.simple import ColumnMeans, Linear, Means, Seasonal, Spline
from torchtc.solvers.loop import Request

# The most variables whose covariance is worth fitting within the default's time.
_WIDEST = 512
# A series is folded if it has at least this many whole periods.
_LEAST_CYCLES = 6
_LEAST_SIDE = 32

#: Views that are applied one after another.
Reading = tuple[View, ...]


class Row(NamedTuple):
    """A model, and when ``auto`` tries it.

    Attributes:
        cost: About how long it takes, where ``smooth`` takes 1. What costs nothing is never screened out.
        readings: The ways in which it sees the data; each is a candidate.
        resumes: Whether its final run can start from its trial.
        bounds_noise: Whether its held-out error serves as a bound on the noise.
        options: The model's own options, for a layout.
        trained: Whether it is the shipped network, which has no options.
    """

    model: type[Model]
    applies: Callable[[Facts], bool]
    cost: float
    readings: Callable[[Facts], list[Reading]] = lambda facts: [()]
    resumes: bool = False
    bounds_noise: bool = False
    options: Callable[[Layout], dict[str, Any]] | None = None
    trained: bool = False


class Candidate(NamedTuple):
    """A row of the table under one of its readings."""

    row: Row
    views: Reading = ()

    def label(self, plain: Layout) -> str:
        """Its name, and how it sees the data."""
        options = self.row.options(plain) if self.row.options else {}
        names = ", ".join([*(view.name(plain) for view in self.views), *(f"fixed {name}" for name in options)])
        return f"{self.row.model.name} ({names})" if names else self.row.model.name

    def built(self, plain: Layout, noise: str | None, options: dict[str, Any]) -> Model:
        """Its model, with ``noise`` if it takes that."""
        if self.row.trained:
            return _network(torch.device("cpu"), torch.float32)
        own: dict[str, Any] = self.row.options(plain) if self.row.options else {}
        own |= {"noise": noise} if "noise" in self.row.model.options() else {}
        return self.row.model(**own | options)

    def layout(self, plain: Layout) -> Layout:
        """``plain`` with this candidate's letters, if it only relabels the axes."""
        letters = [view.letters for view in self.views if isinstance(view, Relabelled)]
        return plain._replace(letters=letters[0]) if len(letters) == len(self.views) == 1 else plain


def run(candidate: Candidate, model: Model, data: Observation, request: Request, base: Solution | None) -> Solution:
    """Run a candidate's model through its views. Wholly missing slices that it cannot fill are taken from ``base``."""
    seen = [data]
    for view in candidate.views:
        seen.append(view.apply(seen[-1]))
    model = _network(data.values.device, data.values.dtype) if candidate.row.trained else model
    solution = model.solve_observation(seen[-1], request)
    value, bridged = solution.value, model.bridged(seen[-1])
    unbridged = [mode for mode in seen[-1].layout.long if mode not in bridged]
    lost = None if base is None or candidate.row.resumes or not unbridged else in_missing_slices(seen[-1], unbridged)
    flags = None if lost is None or not lost.any() else torch.zeros_like(value).masked_fill(lost, math.nan)
    for view, before in reversed(list(zip(candidate.views, seen, strict=False))):
        value, flags = view.undo(value, before), None if flags is None else view.undo(flags, before)
    if base is not None:
        value = torch.where(value.isnan() if flags is None else value.isnan() | flags.isnan(), base.value, value)
    return replace(solution, value=value)


@cache
def _network(device: torch.device, dtype: torch.dtype) -> Model:
    """Building it takes as long as running it, and nothing ever changes it."""
    with torch.inference_mode(False), torch.device("cpu"):
        return Unrolled(weights="photos").requires_grad_(False).to(device, dtype)


def _as(layout: Layout) -> Reading:
    return (Relabelled(layout.letters),)


def _each_as_spectrum(f: Facts) -> list[Reading]:
    return [_as(f.layout.relabelled([mode], "S")) for mode in f.layout.modes(UNLABELLED)]


def _unordered(f: Facts) -> list[Reading]:
    return [_as(f.layout.relabelled(f.layout.smooth, "X"))] if f.layout.smooth else []


def _on_roots_too(f: Facts, readings: list[Reading]) -> list[Reading]:
    """For skewed data each reading on square roots: as well if that is cheap, and otherwise instead."""
    roots = [(*reading, Roots()) for reading in readings]
    return readings if not f.skewed else readings + roots if f.small else roots


def _as_series(f: Facts) -> list[Reading]:
    """A series as it is; a day-by-slot tensor unfolded; an oblong field with its long side as time."""
    layout, size = f.layout, f.layout.shape.__getitem__
    readings: list[Reading] = [()] if f.series and f.entries <= _WIDEST * size(layout.smooth[0]) else []
    if len(layout.long) == 3 and not f.picture and not readings:
        pairs = itertools.product(layout.modes(UNLABELLED + "XT"), sorted(layout.smooth, key=size)[-1:])
        readings += [(Unfolded(d, s),) for d, s in pairs if d != s and f.entries <= _WIDEST * size(d) * size(s)]
    if f.picture and f.matrix and f.small and max(layout.shape) >= 2 * min(map(size, layout.long)):
        readings.append(())
    return _on_roots_too(f, readings)


def _as_table(f: Facts) -> list[Reading]:
    """Independent rows, with the variables along an unordered axis. A matrix has them along its shorter one."""
    layout, size = f.layout, f.layout.shape.__getitem__
    modes = (
        sorted(layout.long, key=size)[:1]
        if f.matrix
        else layout.modes("V") or layout.modes("X") + tuple(sorted(layout.smooth, key=size)[:-1])
    )
    plain = layout.relabelled(layout.long, "X")
    readings = [
        _as(plain.relabelled([mode], "V")) for mode in modes if size(mode) <= min(_WIDEST, f.entries / size(mode))
    ]
    return _on_roots_too(f, [() if reading == _as(layout) else reading for reading in readings])


def _folded(f: Facts) -> list[Reading]:
    (mode,), whole = f.layout.smooth, [int(period) for period in f.periods if period % 1 == 0 and period > 4]
    return [(Folded(mode, period),) for period in whole[:1] if f.layout.shape[mode] >= _LEAST_CYCLES * period]


def _maybe_cube(f: Facts) -> bool:
    return f.searched and len(f.layout.smooth) > 2 and "S" not in f.layout.letters


def _like_a_photograph(f: Facts) -> bool:
    """Grey or in three colours, and large enough for the network to see more than its borders."""
    sides, colours = ([f.layout.shape[mode] for mode in modes] for modes in (f.layout.smooth, f.layout.colour))
    plain = (
        f.picture
        and f.searched
        and not f.noisy
        and not f.terrain
        and f.layout.positions is None
        and "S" not in f.layout.letters
    )
    return plain and len(sides) == 2 and min(sides) >= _LEAST_SIDE and colours in ([], [3])


def _maybe_table(f: Facts) -> bool:
    return f.low_rank and (not f.picture or f.entries < 10**5) and not f.photograph


def _table(f: Facts) -> bool:
    return len(f.layout.long) > 1 and not f.picture and not f.sparse and (f.small or not f.series)


def _field(f: Facts) -> bool:
    """Scattered gaps in video and cubes are left to the patches, and many series to their covariance."""
    if f.picture:
        return not f.layout.colour and (f.voids if f.effort == "fast" else f.matrix or f.holes)
    return f.series and (f.small or len(f.layout.long) == 1) and f.effort != "fast"


def _tensor(f: Facts) -> bool:
    return f.tensor and f.effort != "fast"


def _low_ranks(layout: Layout) -> dict[str, Any]:
    """Ranks chosen on scattered entries are too high for whole fibres. The root of each side is a safer guess."""
    sides = dict(zip(layout.origin or range(len(layout.shape)), layout.shape, strict=True))
    return {"ranks": [math.ceil(sides[axis] ** 0.5) for axis in sorted(sides)]}


def _nuclear(f: Facts) -> bool:
    return f.decomposable and not (f.series and f.matrix) and (not f.picture or f.holes or f.effort == "best")


def _factorised(f: Facts) -> bool:
    return f.low_rank and (f.effort == "best" or not (f.photograph or (f.effort == "fast" and f.layout.smooth)))


#: The first row that applies fills whatever slices another candidate cannot.
TABLE = [
    Row(Smooth, lambda f: f.noisy or f.small or not f.series, 1, resumes=True, bounds_noise=True),
    Row(Linear, lambda f: bool(f.layout.smooth) and not f.snapshot, 0),
    Row(Spline, lambda f: f.series, 0),
    Row(Seasonal, lambda f: bool(f.periods), 0),
    Row(Means, lambda f: not f.snapshot, 0),
    Row(ColumnMeans, lambda f: len(f.layout.long) > 1 and not f.picture, 0),
    Row(Unrolled, _like_a_photograph, 1, trained=True),
    Row(Smooth, _maybe_cube, 2, _each_as_spectrum, resumes=True),
    Row(Smooth, _maybe_table, 2, _unordered, resumes=True),
    Row(Smooth, lambda f: f.series and f.small and f.effort != "fast", 2, _folded),
    Row(Autoregressive, lambda f: f.searched and bool(f.layout.smooth), 6, _as_series),
    Row(Autoregressive, _table, 3, _as_table),
    Row(Kriging, _field, 3),
    Row(SparseFactors, lambda f: f.matrix and not f.layout.smooth, 5),
    Row(
        TCTV,
        lambda f: f.decomposable and bool(f.layout.smooth) and not (f.series and f.matrix) and f.effort != "fast",
        5,
    ),
    Row(TNN, _nuclear, 2),
    Row(HaLRTC, _nuclear, 2),
    Row(TMac, _tensor, 8),
    Row(TMac, _tensor, 4, options=_low_ranks),
    Row(LRATM, _factorised, 20, bounds_noise=True),
]


def candidates(facts: Facts) -> list[Candidate]:
    """What to try, in the table's order."""
    return [Candidate(row, views) for row in TABLE if row.applies(facts) for views in row.readings(facts)]
