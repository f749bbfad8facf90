"""All that is known about the data besides its values, and what of it applies to one block."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor
from torchtc.core.bounds import check_fit, parse_bounds
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned, as_bool, observed_entries
from torchtc.frontend.labels.kinds import Columns, listed_classes
from torchtc.frontend.labels.meaning import Meaning, Stations
from torchtc.models.gaps.runs import bracket
from torchtc.models.preparation.lattice import parse_coords
from torchtc.models.preparation.rings import checked_rings, parse_rings

Index = tuple[slice, ...]
#: The region that leaves alone the gaps that touch the border.
INTERIOR = "interior"


class Source:
    """The data and its mask, read a block at a time."""

    def __init__(self, x: Any, mask: Any, letters: str):
        self.x, self.mask, self.letters = x, _sliceable(mask, "The mask", x.shape, letters), letters

    def block(self, index: Index) -> tuple[Tensor, Tensor]:
        """A block, and its observed entries."""
        raw = self.x[index]
        raw = raw if isinstance(raw, Tensor) else np.asanyarray(raw)
        mask = None if self.mask is None else self.mask[index]
        return as_tensor(raw), observed_entries(raw, mask, self.letters, whole=False)


def interior(source: Source) -> Any:
    """True everywhere but in the gaps that touch the border: of each picture or map, or else of each series."""
    letters, observed = source.letters, source.block((slice(None),) * len(source.letters))[1].cpu().numpy()
    layout = Layout.of(letters, observed.shape)
    axes = layout.modes("HW") or layout.modes("T") or layout.smooth[: 2 if layout.is_picture else 1]
    neighbours, border = np.zeros((3,) * observed.ndim, bool), np.zeros(observed.shape, bool)
    neighbours[tuple(slice(None) if axis in axes else 1 for axis in range(observed.ndim))] = True
    for axis in axes:
        np.moveaxis(border, axis, 0)[[0, -1]] = True
    gaps = checks.optional("scipy.ndimage", "arrays").label(~observed, neighbours)[0]
    return observed | ~np.isin(gaps, gaps[border])


def _sliceable(mask: Any, name: str, shape: Sequence[int], letters: str) -> Any:
    """A mask in the data's shape. One that has it already may stay on disk."""
    if mask is None or getattr(mask, "shape", None) == tuple(shape):
        return mask
    try:
        if hasattr(mask, "dask") and mask.ndim == len(shape):
            return np.broadcast_to(mask, shape)
        return aligned(as_bool(as_tensor(mask, name)), shape, letters).expand(tuple(shape))
    except ValueError as error:
        raise type(error)(str(error) if str(error).startswith(name) else f"{name}: {error}") from None


@dataclass(frozen=True)
class Description:
    """All that is known about the data besides its values, as for :func:`torchtc.solve`. Axes are those of the data.

    Users, adapters and flags fill it in. :meth:`checked` then fits it to an array, which gives it its ``shape``.
    """

    layout: str | None = None
    coords: Any = None
    region: Any = None
    bounds: Any = None
    max_gap: int | None = None
    categorical: Any = False
    period: Any = None
    shape: tuple[int, ...] = ()
    stations: Stations | None = None
    columns: Columns | None = None
    periodic: Any = None

    @property
    def letters(self) -> str:
        """The layout, or a guess at it."""
        return Layout.of(self.layout, self.shape).letters

    def meaning(self, declared: Meaning, options: Mapping[str, Any]) -> Description:
        """The description with what the data's metadata declares, as far as the user has not said otherwise."""
        rings = [axis for axis in declared.periodic if not self.layout or self.layout[axis : axis + 1] not in "BCXV"]
        known = replace(self, stations=declared.stations, periodic=rings if self.periodic is None else self.periodic)
        meant = replace(known, categorical=declared.categorical, period=declared.period)
        if self.categorical is not False or self.period is not None or meant.amounts:
            return known
        if (option := meant.unfit(options)) is None:
            return meant
        warnings.warn(
            f"The metadata says that the values are {'classes' if meant.categorical else 'angles'}, for which "
            f"{option} has no meaning. They are taken as amounts; drop {option} to keep their kind.",
            stacklevel=2,
        )
        return known

    def unfit(self, options: Mapping[str, Any]) -> str | None:
        """An option, if any is given, that means nothing for classes or angles."""
        given = {**options, "bounds": self.bounds}
        names = ("bounds", "noise", "init", *["uncertainty"] * self.categorical)
        return next((name for name in names if given.get(name) is not None), None)

    def checked(self, x: Any, mask: Any) -> Description:
        """The description of the array ``x``, with every field checked and in one form."""
        shape, region = tuple(x.shape), self.region
        if len(shape) == 0 or self.layout == "B":
            raise ValueError("The data must be an array with at least one axis. For a file, call tc.io.read first.")
        if self.layout is not None and len(self.layout) != len(shape):
            raise checks.OptionError(
                f"layout {self.layout!r} names {len(self.layout)} axes, but the data has shape {shape}. "
                "Give one letter an axis, with B for a batch."
            )
        letters = Layout.of(self.layout, shape).letters
        if isinstance(region, str):
            checks.choice("region", region, [INTERIOR])
            if hasattr(x, "dask"):
                raise checks.OptionError("A lazy array takes no named region. Compute it first.")
            region = replace(self, shape=shape)._by_station(Source(x, mask, letters), lambda _, own: interior(own))
        positions = parse_coords(self.coords)
        for axis, own in (positions or {}).items():
            if not -len(shape) <= axis < len(shape) or len(own) != shape[axis] or letters[axis] == "B":
                raise checks.OptionError(
                    f"coords gives {len(own)} positions for axis {axis}, but the data has shape {tuple(shape)}. "
                    "Give one for each entry along an axis that is not the batch."
                )
        limits = None if self.bounds is None else parse_bounds(self.bounds)
        for end in limits or ():
            check_fit(torch.as_tensor(end), shape)
        classes, by_column = listed_classes(self.categorical), isinstance(self.period, Mapping)
        categorical = self.categorical if classes is None else classes or False
        period = self.period or None if by_column else self.period
        if categorical and period is not None and not (classes and by_column):
            raise checks.OptionError("Values are either names (categorical) or angles (period), not both.")
        coords, stations = {axis % len(shape): places for axis, places in (positions or {}).items()}, self.stations
        if stations is not None and stations.axis in coords:
            stations = stations._replace(times=np.array(coords.pop(stations.axis)))
        return replace(
            self,
            shape=shape,
            coords=coords or None,
            stations=stations,
            region=_sliceable(region, "region", shape, letters),
            bounds=limits,
            max_gap=None if self.max_gap is None else checks.integer("max_gap", self.max_gap, 0),
            categorical=categorical,
            periodic=checked_rings(parse_rings(self.periodic), self.layout, shape) or None,
            period=period if period is None or by_column else checks.number("period", period, strict=True),
        )

    @property
    def amounts(self) -> bool:
        """Whether the values are not all classes, or all angles. Single columns may be."""
        return self.categorical is not True and (self.period is None or isinstance(self.period, Mapping))

    @property
    def plain(self) -> bool:
        """Whether nothing is known but the layout and the bounds."""
        facts = (self.coords, self.region, self.max_gap, self.stations, self.columns, self.periodic)
        return self.amounts and all(fact is None for fact in facts)

    @property
    def wraps(self) -> tuple[int, ...]:
        """The rings across whose ends a block can reach. The others have more facts along them, and are kept whole."""
        plain = self.stations is self.columns is None and not any(isinstance(end, Tensor) for end in self.bounds or ())
        return tuple(axis for axis in self.periodic or () if plain and axis not in (self.coords or ()))

    def cut(self, index: Index) -> Description:
        """The description of one block, taken as an array of its own."""
        shape = tuple(len(range(size)[cut]) for size, cut in zip(self.shape, index, strict=True))
        return replace(
            self,
            shape=shape,
            periodic=tuple(axis for axis in self.periodic or () if shape[axis] == self.shape[axis]) or None,
            coords=self.coords and {axis: places[index[axis]] for axis, places in self.coords.items()},
            region=None if self.region is None else as_bool(as_tensor(self.region[index], "region")),
            bounds=self.bounds and tuple(_cut(end, index) for end in self.bounds),
            stations=self.stations and self.stations.cut(index),
            columns=self.columns and self.columns.cut(index),
        )

    def of_block(self, index: Index, source: Source) -> Description:
        """As :meth:`cut`, with the gaps over ``max_gap``, which may reach beyond the block, taken out of the region."""
        known = self.cut(index)
        if self.max_gap is None:
            return known
        longest, everything = self.max_gap, (slice(None),) * len(index)
        if self.stations is None:
            short = self._short_gaps(index, source, longest)
        else:
            short = as_tensor(
                self._by_station(source, lambda own, part: own._short_gaps(everything, part, longest))[index]
            )
        return replace(
            known, max_gap=None, region=short if known.region is None else known.region.to(short.device) & short
        )

    def _by_station(self, source: Source, marks: Callable[[Description, Source], Any]) -> Any:
        """What ``marks`` gives for the series of each station by itself, or for all the data if it has no stations."""
        if self.stations is None:
            return marks(self, source)
        (axis, _, times), result = self.stations, np.empty(self.shape, bool)
        observed = source.block((slice(None),) * len(self.shape))[1].cpu().numpy()
        for rows in self.stations.series():
            seen, coords = observed.take(rows, axis), None if times is None else {axis: tuple(times[rows].tolist())}
            own = Description(self.letters, coords, shape=seen.shape)
            result[(*[slice(None)] * axis, rows)] = marks(own, Source(seen, seen, self.letters))
        return result

    def _short_gaps(self, index: Index, source: Source, longest: int) -> Tensor:
        """False in the runs along time that are too long. With positions, a run's length is in typical steps."""
        axes = [self.letters.index("T")] if "T" in self.letters else sorted(self.coords or ())
        axes = axes or [axis for axis, letter in enumerate(self.letters) if letter in "?HWDS"]
        if not axes:
            raise checks.OptionError(f"max_gap needs an axis of time, which layout {self.letters!r} lacks. Name it T.")
        axis, size = axes[0], self.shape[axes[0]]
        own = (self.coords or {}).get(axis)
        # A run may go on beyond the block. Uneven positions need not even be in order, so they are all read.
        start, stop, _ = index[axis].indices(size)
        first, last = (0, size) if own else (max(0, start - longest - 1), min(size, stop + longest + 1))
        observed = source.block((*index[:axis], slice(first, last), *index[axis + 1 :]))[1]
        places, order = torch.tensor(own or range(first, last), dtype=torch.float64, device="cpu").sort(stable=True)
        step = steps[steps > 0].median() if ((steps := places.diff()) > 0).any() else 1
        places = torch.cat([places[:1] - step, places, places[-1:] + step])
        before, after = bracket(observed.cpu().index_select(axis, order), axis)
        short = ((places[after + 1] - places[before + 1]) / step - 1).round() <= longest
        return short.index_select(axis, order.argsort()).narrow(axis, start - first, stop - start).to(observed.device)


def _cut(end: Any, index: Index) -> Any:
    if not isinstance(end, Tensor):
        return end
    end = end[(None,) * (len(index) - end.ndim)]
    return end[tuple(cut if size > 1 else slice(None) for cut, size in zip(index, end.shape, strict=True))]
