"""Completing an array in overlapping tiles, one at a time, within a memory budget."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor, blocks, cast, keep_observed
from torchtc.core.bounds import Bounds, beside
from torchtc.core.progress import Progress
from torchtc.core.solution import Calibration, Solution
from torchtc.frontend.auto.model import Auto
from torchtc.frontend.description import Description, Source
from torchtc.frontend.pieces.distributed import Team
from torchtc.frontend.pieces.piece import solve_piece
from torchtc.frontend.task import Task
from torchtc.frontend.whole import solve_whole
from torchtc.functional.devices import widest_dtype
from torchtc.models import Model
from torchtc.solvers.completer import Completer

_OVERLAP = 32
_SHORTEST = 16
# Larger tiles fall out of the cache and into the slower DCT, and cost several times as much for each entry.
_LARGEST = 2**19
# Up to this share of gaps, the default's cost follows them. Each tile has a trial, so tiles grow to hold so many gaps.
_FEW, _MOST_GAPS = 0.2, 2**19
# The share of gaps is judged on about so many blocks of that size.
_EXAMINED = 8
_ALONE = Team()
_EMPTY = "A tile has no observed entries, so it {}. Raise memory for larger tiles."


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


#: One span for each axis.
Tile = tuple[Span, ...]


def tiles_for(source: Source, model: Completer, memory: int, known: Description | None = None) -> list[Tile]:
    """The tiles in which a model completes some data."""
    largest = _LARGEST
    if isinstance(model, Auto) and model.noise is None and math.prod(source.x.shape) > largest:
        every = list(blocks(source.x.shape, _MOST_GAPS))
        masks = [source.block(index)[1] for index in every[:: len(every) // _EXAMINED | 1]]
        missing = 1 - sum(int(mask.count_nonzero()) for mask in masks) / sum(mask.numel() for mask in masks)
        largest = int(_MOST_GAPS / max(missing, 1e-9)) if missing <= _FEW else largest
    # Like variables, a ring that a tile cannot reach across is kept whole.
    whole = set() if known is None else set(known.periodic or ()) - set(known.wraps)
    letters = "".join("V" if axis in whole else letter for axis, letter in enumerate(source.letters))
    return plan(source.x, letters, memory, getattr(model, "footprint", Model.footprint), largest)


def plan(x: Any, letters: str, memory: int, footprint: int, largest: int = _LARGEST) -> list[Tile]:
    """Tiles whose work takes half of ``memory``; the other half is left for the program and its libraries."""
    shape = tuple(x.shape)
    entries = memory // (2 * footprint * max(4, x.dtype.itemsize))
    if math.prod(shape) > entries:
        entries = min(entries, largest)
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
    return list(itertools.product(*spans))


def solve_tiles(
    task: Task,
    tiles: list[Tile],
    out: Any,
    solve: Callable[[Task], Solution] = solve_whole,
    team: Team = _ALONE,
    std: Any = None,
) -> Solution:
    """Complete each tile with ``solve`` and blend it into ``out``. The ranks share the tiles, and rank 0 blends.

    The uncertainty, if there is any, goes into ``std``.
    """
    x, known, mean = task.values, task.known, cache(partial(_mean_of, task))
    if task.init is not None or task.history or getattr(x, "requires_grad", False):
        raise checks.OptionError("Tiles have no init, history or gradient. Drop those, or raise memory.")
    # A single tile shows its own progress.
    each = replace(task, progress=task.progress and len(tiles) == 1)

    def solve_own(group: list[Tile]) -> Any:
        return solve_piece(each, _index(group[team.rank]), solve, mean, _EMPTY) if team.rank < len(group) else None

    if out is None:
        out = torch.empty_like(x) if isinstance(x, Tensor) else np.empty(x.shape, x.dtype)
    elif team.rank == 0 and (out is x or tuple(getattr(out, "shape", ())) != tuple(x.shape) or out.dtype != x.dtype):
        raise checks.OptionError("out must be another array, with the shape and dtype of x.")
    tally, bar, unfilled = _Tally(known.letters, x.shape), Progress.start(task.progress and not each.progress), None
    outliers = _like(x, torch.bool) if task.outliers and team.rank == 0 else None
    limits = None
    try:
        for first in range(0, len(tiles), team.size):
            group = tiles[first : first + team.size]
            for tile, outcome in zip(group, team.gather(partial(solve_own, group)), strict=False):
                part: Solution = outcome[0]
                tally.add(tile, *outcome)
                if team.rank > 0:
                    continue
                if part.unfilled is not None and unfilled is None:
                    unfilled = _like(x, torch.bool)
                if part.std is not None and std is None:
                    std = _like(x, part.std.dtype)
                if part.calibration is not None and isinstance(std, Tensor | np.ndarray):
                    limits = _widened(limits, tile, part, x.shape)
                pairs = [(out, part.value), (std, part.std), (outliers, part.outliers)]
                _blend(tile, pairs, unfilled, part.unfilled, mix=known.amounts and known.columns is None)
            bar.advance(len(group) / len(tiles))
    finally:
        bar.close()
    value = (
        np.ma.MaskedArray(out, unfilled if unfilled is not None else False) if isinstance(x, np.ma.MaskedArray) else out
    )
    return replace(tally.solution(value, limits or known.bounds), std=std, unfilled=unfilled, outliers=outliers)


def _widened(limits: Any, tile: Tile, part: Solution, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The limits of the intervals, widened to take in those of a tile. They start as empty."""
    assert part.calibration is not None
    low, high = limits or (part.std.new_full(tuple(shape), end) for end in (math.inf, -math.inf))
    least, most = (beside(end, part.std) for end in part.calibration.limits)
    index = _index(tile)
    low[index], high[index] = low[index].minimum(least), high[index].maximum(most)
    return low, high


def _like(x: Any, dtype: torch.dtype) -> Any:
    zeros = torch.zeros(tuple(x.shape), dtype=dtype, device=x.device if isinstance(x, Tensor) else "cpu")
    return zeros if isinstance(x, Tensor) else zeros.numpy()


def _mean_of(task: Task) -> float:
    """That of all observed entries in the region."""
    total = count = 0.0
    for index in blocks(task.known.shape):
        (values, observed), region = task.source.block(index), task.known.cut(index).region
        observed = observed if region is None else observed & region.to(values.device)
        total, count = total + float(values.cpu().double()[observed.cpu()].sum()), count + int(observed.sum())
    if not count:
        raise ValueError("The data has no observed entries. Check the mask: True means observed.")
    return total / count


def _index(tile: Tile) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in tile)


def _ease(t: Tensor) -> Tensor:
    return (t.clamp_max(1) * (math.pi / 2)).sin().square()


def _blend(tile: Tile, pairs: list[tuple[Any, Any]], unfilled: Any, left: Any, *, mix: bool) -> None:
    """Mix a tile's parts into the weighted mean of the tiles before it, so that no second array is needed.

    Without ``mix``, the one with the larger weight is taken. Where only one of the two has filled a gap, it is taken.
    """
    first, pairs = pairs[0][1], [(out, new.clone()) for out, new in pairs if new is not None]
    dtype = widest_dtype(first) if first.dtype.itemsize > 2 and first.dtype != torch.float32 else torch.float32
    if unfilled is not None:
        left = torch.zeros_like(first, dtype=torch.bool) if left is None else left.clone()
    for strip in _overlaps(tile):
        index = tuple(slice(span.start + s.start, span.start + s.stop) for span, s in zip(tile, strip, strict=True))
        own, earlier = _weights(tile, strip, first.new_ones((), dtype=dtype))
        past = earlier / (earlier + own)
        past = past if mix else past.round()
        for old, new in pairs:
            if new.dtype == torch.bool:  # a reading is either kept or replaced
                past = torch.where(as_tensor(old[index]).to(new.device) != new[strip], past.round(), past)
        if unfilled is not None:
            lacking = as_tensor(unfilled[index]).to(first.device) | (earlier == 0)
            past = torch.where(lacking, 0, torch.where(left[strip], 1, past))
            left[strip] &= lacking
        for out, whole in pairs:
            new, old = whole[strip], as_tensor(out[index]).to(whole.device, whole.dtype)
            mixed = new if new.dtype == torch.bool else cast(torch.lerp(new.to(dtype), old.to(dtype), past), new.dtype)
            mixed = torch.where(old.isinf() | new.isinf(), old + new, mixed) if new.is_floating_point() else mixed
            # Entries that no tile has written yet, and those on which the tiles agree, are taken bit for bit.
            whole[strip] = keep_observed((past == 0) | (old == new), new, keep_observed(past == 1, old, mixed))
    if unfilled is not None:
        pairs.append((unfilled, left))
    for out, whole in pairs:
        _store(out, _index(tile), whole)


def _weights(tile: Tile, strip: tuple[slice, ...], one: Tensor) -> tuple[Tensor, Tensor]:
    """In a strip of a tile, its own weight and that of all tiles before it."""
    own, earlier = one, torch.zeros_like(one)
    for axis, span in enumerate(tile):
        share, before = (w[strip[axis]].reshape(-1, *[1] * (len(tile) - 1 - axis)) for w in span.weights(own))
        own, earlier = own * share, earlier + own * before
    return own, earlier


def _overlaps(tile: Tile) -> Iterator[tuple[slice, ...]]:
    """What a tile shares with those before it, as separate strips in its own indices."""
    rest = [slice(0, span.stop - span.start) for span in tile]
    for axis, span in enumerate(tile):
        if span.before:
            yield (*rest[:axis], slice(0, span.before), *rest[axis + 1 :])
            rest[axis] = slice(span.before, rest[axis].stop)


def _store(out: Any, index: tuple[slice, ...], new: Tensor) -> None:
    out[index] = new.to(out.device) if isinstance(out, Tensor) else new.cpu().numpy()


class _Tally:
    """The status of each sample over its tiles: the worst of them, and the commonest choice."""

    def __init__(self, letters: str, shape: tuple[int, ...]):
        self.axis = letters.find("B")
        self.parts: list[list[dict[str, Any]]] = [[] for _ in range(shape[self.axis] if self.axis >= 0 else 1)]
        self.method, self.shape = "", [size for axis, size in enumerate(shape) if axis != self.axis]

    def _levels(self) -> Tensor:
        """Each sample's median noise level. If some tile has one for each band, it is the mean at each band."""
        varying = [part["sigma"].shape for parts in self.parts for part in parts if part["sigma"].ndim]
        if not varying:
            return torch.tensor([median(float(part["sigma"]) for part in parts) for parts in self.parts])
        shape = [size if any(own[axis] > 1 for own in varying) else 1 for axis, size in enumerate(self.shape)]
        sums, counts = torch.zeros(2, len(self.parts), *shape)
        for sample, parts in enumerate(self.parts):
            for part in parts:
                index = (
                    sample,
                    *(span if size > 1 else slice(1) for span, size in zip(part["index"], shape, strict=True)),
                )
                sums[index] += part["sigma"]
                counts[index] += 1
        return sums / counts

    def add(self, tile: Tile, solution: Solution, missing: list[int]) -> None:
        self.method = solution.method
        for i, count in enumerate(missing):
            part = {name: getattr(solution, name)[i].item() for name in ("converged", "iterations", "residual")}
            part["chosen"] = None if solution.chosen is None else solution.chosen[i]
            part["rules"] = solution.rules and solution.rules[i]
            part["rmse"] = None if solution.rmse is None else float(solution.rmse[i])
            part["widths"] = solution.calibration and solution.calibration.widths[i].cpu()
            part["sigma"] = solution.details["sigma"][i].cpu() if "sigma" in solution.details else None
            part["index"] = [span for axis, span in enumerate(_index(tile)) if axis != self.axis]
            self.parts[i + (tile[self.axis].start if self.axis >= 0 else 0)].append(part | {"missing": count + 1e-9})

    def solution(self, value: Any, limits: Bounds | None) -> Solution:
        def over(reduce: Callable[..., Any], name: str) -> Tensor:
            return torch.tensor([reduce(part[name] for part in parts) for parts in self.parts])

        chosen = rmse = calibration = None
        if self.parts[0][0]["chosen"] is not None:
            chosen = tuple(_commonest(parts) for parts in self.parts)
        if self.parts[0][0]["rmse"] is not None:
            rmse = torch.tensor([_mean(parts, lambda part: part["rmse"] ** 2) for parts in self.parts]).sqrt()
        if self.parts[0][0]["widths"] is not None:
            widths = torch.stack([_mean(parts, lambda part: part["widths"]) for parts in self.parts])
            calibration = Calibration(widths, max(self.axis, 0), limits or (-math.inf, math.inf))
        details = {"tiles": torch.tensor([len(parts) for parts in self.parts])}
        if self.parts[0][0]["sigma"] is not None:
            details["sigma"] = self._levels()
        status = over(all, "converged"), over(max, "iterations"), over(max, "residual")
        rules = None
        if self.parts[0][0]["rules"] is not None:
            rules = tuple(
                tuple(dict.fromkeys(name for p in parts for name in p["rules"] or ())) for parts in self.parts
            )
        return Solution(value, *status, self.method, None, details, chosen, rmse, calibration=calibration, rules=rules)


def _mean(parts: list[dict[str, Any]], of: Callable[[dict[str, Any]], Any]) -> Any:
    """The mean over tiles, each counting by the entries that it filled."""
    return sum(of(part) * part["missing"] for part in parts) / sum(part["missing"] for part in parts)


def _commonest(parts: list[dict[str, Any]]) -> str:
    """The choice that filled the most entries."""
    filled: Counter[str] = Counter()
    for part in parts:
        filled[part["chosen"]] += part["missing"]
    return filled.most_common(1)[0][0]
