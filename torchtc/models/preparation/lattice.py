"""Data at uneven positions, placed on an even grid whose other nodes are missing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc.checks import OptionError
from torchtc.core.arrays import refuse_dense
from torchtc.core.observation import Observation
from torchtc.functional.multilevel import pyramid_fill
from torchtc.models.preparation.notes import noted, notes_on

# A position counts as on a node if it is within this share of a step from it.
_JITTER = 0.1
# The grid has at most this many nodes for each entry; a small one may have this many in all.
_FINEST, _SMALL = 16, 2**14
# Where the grid would be too coarse, a pause of more typical steps than this is shortened: little carries across it.
_BREAK = 100


def parse_coords(coords: Any) -> dict[int, tuple[float, ...]] | None:
    """Check a ``coords`` option. Dates and durations become seconds."""
    if coords is None:
        return None
    if not isinstance(coords, Mapping) or not all(isinstance(axis, int | np.integer) for axis in coords):
        raise OptionError("coords must map the number of an axis to its positions, as in coords={0: times}.")
    parsed = {}
    for axis, given in coords.items():
        values = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
        try:
            if values.dtype.kind in "OmM" and values.size:
                values = values - values.flat[0]
                values = (
                    values
                    if isinstance(values.flat[0], float | int)
                    else values.astype("m8[us]") / np.timedelta64(1, "s")
                )
            values = values.astype(float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.ndim != 1 or not np.isfinite(values).all():
            raise OptionError(f"coords for axis {axis} must be a list of finite numbers or dates, one for each entry.")
        parsed[int(axis)] = tuple(values.tolist())
    return parsed


def nodes_of(positions: Any, finest: float) -> tuple[Any, bool]:
    """The node of each position, and whether they lie on their nodes. There are at most ``finest`` nodes a position."""
    distinct, ranks = np.unique(positions, return_inverse=True)
    steps, most = np.diff(distinct).astype(float), max(finest * len(ranks), 1)
    if len(steps) == 0:
        return np.zeros(len(ranks), int), True
    typical = np.sort(steps)[len(steps) // 2]
    if steps.sum() > most * typical and (breaks := steps > _BREAK * typical).any():
        steps[breaks] = np.minimum(steps[breaks], max(_BREAK, len(ranks) // breaks.sum()) * typical)
    least = steps.sum() / most
    for step in (np.median(steps), np.median(steps[steps < 1.5 * steps.min()])):
        # Counting steps one by one keeps a clock's drift, or months of uneven length, from adding up.
        counts = np.round(steps / step)
        if step >= least and counts.min() > 0 and (np.abs(steps / step - counts) <= _JITTER * np.sqrt(counts)).all():
            return np.append(0, counts.cumsum()).astype(int)[ranks], True
    return np.round(np.append(0, steps.cumsum()) / least).astype(int)[ranks], False


class Lattice(NamedTuple):
    """For each mode with positions, the node of each entry. ``exact`` if no entry had to move."""

    nodes: dict[int, Tensor]
    exact: bool

    @staticmethod
    def of(data: Observation, modes: Sequence[int]) -> Lattice:
        """The grid for the positions along ``modes``."""
        known = {mode: own for mode, own in enumerate(data.layout.positions or ()) if own is not None and mode in modes}
        finest = max(_FINEST, _SMALL / data.values[0].numel()) ** (1 / max(1, len(known)))
        found = {mode: nodes_of(own, finest) for mode, own in known.items()}
        shape = [
            int(found[mode][0].max()) + 1 if mode in found else size for mode, size in enumerate(data.layout.shape)
        ]
        remedy = "Pass memory= for tiles, or even coords to ignore the positions"
        refuse_dense("The even grid for these positions", shape, data.values[0].numel(), remedy)
        nodes = {mode: torch.from_numpy(own).to(data.values.device) for mode, (own, _) in found.items()}
        return Lattice(nodes, all(exact for _, exact in found.values()))

    def growth(self) -> float:
        """The number of nodes for each entry."""
        return float(np.prod([(int(own.max()) + 1) / len(own) for own in self.nodes.values()]))

    def summed(self, x: Tensor) -> Tensor:
        """The sum of the entries at each node."""
        for mode, own in self.nodes.items():
            shape = [int(own.max()) + 1 if dim == mode + 1 else size for dim, size in enumerate(x.shape)]
            x = x.new_zeros(shape).index_add(mode + 1, own, x)
        return x

    def interpolated(self, x: Tensor) -> Tensor:
        """An estimate of every entry as one of every node."""
        return pyramid_fill(self.summed(x), self.summed(torch.ones_like(x)), [mode + 1 for mode in self.nodes])

    def place(self, data: Observation) -> Observation:
        """The data on the grid. Entries that share a node are averaged, and the new nodes are not wanted."""
        if not self.nodes:
            return data
        counts, entries = self.summed(data.weight), self.summed(torch.ones_like(data.weight))
        mask, layout = counts > 0, data.layout._replace(shape=tuple(counts.shape[1:]), positions=None)
        units: dict[str, Any] = {
            name: self.summed(t) / entries.clamp_min(1)
            for name in ("centre", "unit", "ceiling")
            if (t := getattr(notes_on(data), name)) is not None
        }
        wanted = entries > 0 if data.wanted is None else self.summed(data.wanted.to(counts.dtype)) > 0
        values = self.summed(data.values) / counts.clamp_min(1)
        if data.precision is not None:
            data = data._replace(precision=self.summed(data.precision * data.weight) / counts.clamp_min(1))
        data = data._replace(values=values, mask=mask, weight=mask.to(values.dtype), layout=layout, wanted=wanted)
        return noted(data, **units)

    def read(self, x: Tensor) -> Tensor:
        """The value at each entry's node."""
        for mode, own in self.nodes.items():
            x = x.index_select(mode + 1, own)
        return x
