"""All that is known about the data besides its values, and what of it applies to one block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor
from torchtc.core.bounds import Bounds, check_fit, parse_bounds
from torchtc.core.lattice import parse_coords
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned, as_bool
from torchtc.core.observation import refuse_inverted
from torchtc.functional.runs import bracket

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
        values = as_tensor(raw)
        observed = values == values
        if self.mask is not None:
            observed &= as_bool(as_tensor(self.mask[index], "The mask")).to(values.device)
        if isinstance(raw, np.ma.MaskedArray):
            observed &= ~as_tensor(np.ma.getmaskarray(raw))
        return values, observed


def observed_entries(x: Any, values: Tensor, mask: Any, letters: str | None) -> Tensor | None:
    """The user's mask and that of a masked array as one, with the axes of ``values``."""
    observed = None
    if mask is not None:
        axes = letters or Layout.of(None, values.shape).letters
        observed = aligned(as_bool(as_tensor(mask, "The mask")), values.shape, axes)
    if isinstance(x, np.ma.MaskedArray):
        unmasked = ~as_tensor(np.ma.getmaskarray(x))
        if observed is not None:
            refuse_inverted(observed, unmasked)
        observed = unmasked if observed is None else observed & unmasked
    return observed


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
        raise ValueError(f"{name}: {error}") from None


@dataclass(frozen=True)
class Description:
    """The arguments of :func:`torchtc.solve` that describe the data, checked. Axes are those of the data."""

    letters: str
    shape: tuple[int, ...]
    coords: dict[int, tuple[float, ...]] | None = None
    region: Any = None
    bounds: Bounds | None = None
    max_gap: int | None = None
    categorical: bool = False
    period: float | None = None

    @staticmethod
    def of(
        letters: str,
        shape: Sequence[int],
        *,
        coords: Any = None,
        region: Any = None,
        bounds: Any = None,
        max_gap: int | None = None,
        categorical: bool = False,
        period: float | None = None,
    ) -> Description:
        """Check what a user said."""
        positions = parse_coords(coords)
        for axis, own in (positions or {}).items():
            if not -len(shape) <= axis < len(shape) or len(own) != shape[axis] or letters[axis] == "B":
                raise checks.OptionError(
                    f"coords gives {len(own)} positions for axis {axis}, but the data has shape {tuple(shape)}. "
                    "Give one for each entry along an axis that is not the batch."
                )
        limits = None if bounds is None else parse_bounds(bounds)
        for end in limits or ():
            check_fit(torch.as_tensor(end), tuple(shape))
        if checks.choice("categorical", categorical, (False, True)) and period is not None:
            raise checks.OptionError("Values are either names (categorical) or angles (period), not both.")
        return Description(
            letters,
            tuple(shape),
            positions and {axis % len(shape): own for axis, own in positions.items()},
            _sliceable(region, "region", shape, letters),
            limits,
            None if max_gap is None else checks.integer("max_gap", max_gap, 0),
            categorical,
            None if period is None else checks.number("period", period, strict=True),
        )

    @property
    def amounts(self) -> bool:
        """Whether two values have a mean."""
        return not self.categorical and self.period is None

    @property
    def plain(self) -> bool:
        """Whether nothing is known but the layout and the bounds."""
        return self.amounts and self.coords is None and self.region is None and self.max_gap is None

    def arguments(self, index: Index, source: Source) -> dict[str, Any]:
        """The arguments for one block, those that are set. The gaps over ``max_gap`` are taken out of the region."""
        region = None if self.region is None else as_bool(as_tensor(self.region[index], "region"))
        if self.max_gap is not None:
            short = self._short_gaps(index, source, self.max_gap)
            region = short if region is None else region.to(short.device) & short
        arguments = {
            "coords": self.coords and {axis: own[index[axis]] for axis, own in self.coords.items()},
            "region": region,
            "bounds": self.bounds and tuple(_cut(end, index) for end in self.bounds),
            "categorical": self.categorical or None,
            "period": self.period,
        }
        return {name: value for name, value in arguments.items() if value is not None}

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
