"""Completing an array in overlapping tiles, one at a time, within a memory budget."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.completion.distributed import Team
from torchtc.core.arrays import as_tensor, blocks, cast, keep_observed
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned, as_bool
from torchtc.core.solution import Solution, UnfilledWarning

_OVERLAP = 32
_SHORTEST = 16
# Larger tiles fall out of the cache and into the slower DCT, and cost several times as much for each entry.
_LARGEST = 2**19
_ALONE = Team()


class Span(NamedTuple):
    """A tile's stretch along one axis, and by how much it overlaps the tiles before and after it."""

    start: int
    stop: int
    before: int
    after: int

    def weights(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Its share of each entry, and the share of the tiles before it. The shares of all tiles sum to 1."""
        place = torch.arange(self.stop - self.start, dtype=like.dtype, device=like.device) + 0.5
        rise, fall = (
            _ease(d / n) if n else torch.ones_like(d) for d, n in ((place, self.before), (place.flip(0), self.after))
        )
        return rise * fall, 1 - rise


class Tiles(list[tuple[Span, ...]]):
    """The tiles in the order in which they are blended, and the letter of each axis."""

    letters: str


def plan(x: Any, letters: str | None, memory: int, footprint: int) -> Tiles:
    """Tiles whose work takes half of ``memory``; the other half is left for the program and its libraries."""
    shape, letters = tuple(x.shape), letters or Layout.of(None, x.shape).letters
    entries = memory // (2 * footprint * max(4, x.dtype.itemsize))
    if math.prod(shape) > entries:
        entries = min(entries, _LARGEST)
    counts = [1] * len(shape)

    def overlap(axis: int, count: int) -> int:
        return 0 if letters[axis] in "BX" or count == 1 else min(_OVERLAP, shape[axis] // count // 3)

    def side(axis: int) -> int:
        return -(-shape[axis] // counts[axis]) + overlap(axis, counts[axis])

    while math.prod(map(side, range(len(shape)))) > entries:
        least = [1 if letter == "B" else math.inf if letter in "CV" else _SHORTEST for letter in letters]
        axes = [axis for axis in range(len(shape)) if shape[axis] // (counts[axis] + 1) >= least[axis]]
        if not axes:
            raise checks.OptionError(f"memory={memory} bytes is too little for even one tile of this data. Raise it.")
        # Samples part for free. A spectrum or an unordered axis loses the most, so it counts as short.
        counts[
            max(axes, key=lambda a: math.inf if letters[a] == "B" else side(a) / (8 if letters[a] in "SX" else 1))
        ] += 1
    spans = []
    for axis, (size, count) in enumerate(zip(shape, counts, strict=True)):
        shared = overlap(axis, count)
        edges = [i * (size - shared) // count for i in range(count + 1)]
        spans.append(
            [Span(a, b + shared, shared * (a > 0), shared * (b + shared < size)) for a, b in itertools.pairwise(edges)]
        )
    tiles = Tiles(itertools.product(*spans))
    tiles.letters = letters
    return tiles


def solve_tiles(
    tiles: Tiles,
    x: Any,
    mask: Any,
    out: Any,
    solve: Callable[[Any, Any], Solution],
    *,
    progress: bool,
    team: Team = _ALONE,
) -> Solution:
    """Complete each tile with ``solve`` and blend it into ``out``. The ranks share the tiles, and rank 0 blends."""
    from tqdm.auto import tqdm

    source = Source(x, mask, tiles.letters)
    if out is None:
        out = torch.empty_like(x) if isinstance(x, Tensor) else np.empty(x.shape, x.dtype)
    elif team.rank == 0 and (out is x or tuple(out.shape) != tuple(x.shape) or out.dtype != x.dtype):
        raise checks.OptionError("out must be another array, with the shape and dtype of x.")
    tally = _Tally(tiles.letters, x.shape)
    with tqdm(total=len(tiles), desc="Completing", unit="tile", disable=not progress or team.rank > 0) as bar:
        for first in range(0, len(tiles), team.size):
            group = tiles[first : first + team.size]
            outcomes = team.gather(partial(source.solve_one_of, group, team.rank, solve))
            for tile, outcome in zip(group, outcomes, strict=False):
                if team.rank == 0:
                    _blend(out, tile, outcome[0].value)
                tally.add(tile, *outcome)
            bar.update(len(group))
    return tally.solution(np.ma.MaskedArray(out) if isinstance(x, np.ma.MaskedArray) else out)


class Source:
    """The data and its mask, read a block at a time."""

    def __init__(self, x: Any, mask: Any, letters: str):
        self.x, self.mask, self.letters = x, mask, letters
        if mask is not None and np.shape(mask) != tuple(x.shape):
            self.mask = aligned(as_bool(as_tensor(mask, "The mask")), x.shape, letters).expand(tuple(x.shape))
        self.mean: float | None = None

    def block(self, index: tuple[slice, ...]) -> tuple[Tensor, Tensor]:
        """A block, and its observed entries."""
        raw = self.x[index]
        values = as_tensor(raw)
        observed = values == values
        if self.mask is not None:
            observed &= as_bool(as_tensor(self.mask[index], "The mask")).to(values.device)
        if isinstance(raw, np.ma.MaskedArray):
            observed &= ~as_tensor(np.ma.getmaskarray(raw))
        return values, observed

    def solve_one_of(self, tiles: list[tuple[Span, ...]], rank: int, solve: Callable[[Any, Any], Solution]) -> Any:
        """The solution of this rank's tile, if it has one, and each sample's number of missing entries."""
        if rank >= len(tiles):
            return None
        values, observed = self.block(_index(tiles[rank]))
        others = [axis for axis, letter in enumerate(self.letters) if letter != "B"]
        empty = ~observed.any(others, keepdim=True)
        missing = (~observed).sum(others).reshape(-1).cpu()
        if empty.any():
            warnings.warn(
                "A tile has no observed entries, so it is filled with the mean. Raise memory for larger tiles.",
                UnfilledWarning,
                stacklevel=2,
            )
            mean = cast(torch.tensor(self._mean(), dtype=torch.float64), values.dtype).to(values.device)
            values, observed = keep_observed(~empty, values, mean), observed | empty
        with torch.no_grad():
            return solve(values, observed), missing

    def _mean(self) -> float:
        if self.mean is None:
            sums = [(float(v.double()[o].sum()), int(o.sum())) for v, o in map(self.block, blocks(self.x.shape))]
            count = sum(n for _, n in sums)
            if not count:
                raise ValueError("The data has no observed entries. Check the mask: True means observed.")
            self.mean = sum(s for s, _ in sums) / count
        return self.mean


def _index(tile: tuple[Span, ...]) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in tile)


def _ease(t: Tensor) -> Tensor:
    return (t.clamp_max(1) * (math.pi / 2)).sin().square()


def _blend(out: Any, tile: tuple[Span, ...], new: Tensor) -> None:
    """Mix a tile into the weighted mean of the tiles before it, so that no second array is needed."""
    index = _index(tile)
    if any(span.before for span in tile):
        old = as_tensor(out[index]).to(new.device)
        work = new.double() if new.dtype.itemsize > 2 and new.dtype != torch.float32 else new.float()
        own, earlier = work.new_ones(()), work.new_zeros(())
        for axis, span in enumerate(tile):
            share, before = (w.reshape(-1, *[1] * (len(tile) - 1 - axis)) for w in span.weights(work))
            own, earlier = own * share, earlier + own * before
        mixed = cast(torch.lerp(work, old.to(work.dtype), earlier / (earlier + own)), new.dtype)
        # Entries that no tile has written yet, and those on which the tiles agree, are taken bit for bit.
        new = keep_observed((earlier == 0) | (old == new), new, mixed)
    out[index] = new.to(out.device) if isinstance(out, Tensor) else new.cpu().numpy()


class _Tally:
    """The status of each sample over its tiles: the worst of them, and the commonest choice."""

    def __init__(self, letters: str, shape: tuple[int, ...]):
        self.axis = letters.find("B")
        self.parts: list[list[dict[str, Any]]] = [[] for _ in range(shape[self.axis] if self.axis >= 0 else 1)]
        self.method = ""

    def add(self, tile: tuple[Span, ...], solution: Solution, missing: Tensor) -> None:
        self.method = solution.method
        for i, count in enumerate(missing.tolist()):
            part = {name: getattr(solution, name)[i].item() for name in ("converged", "iterations", "residual")}
            part["chosen"] = None if solution.chosen is None else solution.chosen[i]
            part["rmse"] = None if solution.rmse is None else float(solution.rmse[i])
            part["sigma"] = float(solution.details["sigma"][i]) if "sigma" in solution.details else None
            self.parts[i + (tile[self.axis].start if self.axis >= 0 else 0)].append(part | {"missing": count + 1e-9})

    def solution(self, value: Any) -> Solution:
        def over(reduce: Callable[..., Any], name: str) -> Tensor:
            return torch.tensor([reduce(part[name] for part in parts) for parts in self.parts])

        chosen = rmse = None
        if self.parts[0][0]["chosen"] is not None:
            chosen = tuple(_commonest(parts) for parts in self.parts)
            squares = torch.tensor([sum(part["rmse"] ** 2 * part["missing"] for part in parts) for parts in self.parts])
            rmse = (squares / over(sum, "missing")).sqrt()
        details = {"tiles": torch.tensor([len(parts) for parts in self.parts])}
        if self.parts[0][0]["sigma"] is not None:
            details["sigma"] = over(median, "sigma")
        status = over(all, "converged"), over(max, "iterations"), over(max, "residual")
        return Solution(value, *status, self.method, None, details, chosen, rmse)


def _commonest(parts: list[dict[str, Any]]) -> str:
    """The choice that filled the most entries."""
    filled: Counter[str] = Counter()
    for part in parts:
        filled[part["chosen"]] += part["missing"]
    return filled.most_common(1)[0][0]
