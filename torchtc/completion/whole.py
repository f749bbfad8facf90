"""Completing an array that is in memory: as a batch, by one call to a model."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from torch import Tensor

from torchtc.auto.model import Auto
from torchtc.completion.columns import solve_columns
from torchtc.completion.encodings import solve_encoded
from torchtc.completion.inspection import layouts_with_variables
from torchtc.completion.ragged import solve_ragged
from torchtc.completion.task import DEFAULT_METHOD, Task
from torchtc.core.arrays import as_tensor, like
from torchtc.core.layout import Layout
from torchtc.core.masks import observed_entries
from torchtc.core.solution import Solution, joined


def solve_whole(task: Task) -> Solution:
    """The solution, in tensors with the axes of the data."""
    known, values, axis = task.known, as_tensor(task.values), task.known.letters.find("B")

    def batched(t: Any) -> Any:
        return t if not isinstance(t, Tensor) or t.ndim == 0 else t[None] if axis < 0 else t.movedim(axis, 0)

    def unbatched(t: Any) -> Any:
        return t if not isinstance(t, Tensor) or t.ndim == 0 else t[0] if axis < 0 else t.movedim(0, axis)

    observed = observed_entries(task.values, task.mask, known.letters)
    task = replace(task, values=values, mask=observed)
    everything = (slice(None),) * values.ndim
    known = known.of_block(everything, task.source)
    if known.columns is not None:
        return solve_columns(replace(task, known=known), known.columns, solve_whole)
    if known.stations is not None:
        return solve_ragged(replace(task, known=known), known.stations, solve_whole)
    init = None if task.init is None else batched(as_tensor(task.init, "init"))
    order = [-1, *range(values.ndim)] if axis < 0 else [axis, *(other for other in range(values.ndim) if other != axis)]
    batch = replace(task, values=batched(values), mask=batched(observed), init=init).knowing(
        layout=known.layout and "B" + known.layout.replace("B", ""),
        shape=batched(values).shape,
        coords=known.coords and {order.index(other): places for other, places in known.coords.items()},
        region=batched(known.region),
        bounds=known.bounds and tuple(map(batched, known.bounds)),
    )
    solution = joined([_solve_batch(part) for part in _by_layout(batch)])
    calibration = solution.calibration and solution.calibration.mapped(unbatched)._replace(axis=max(axis, 0))
    value, std, unfilled = map(unbatched, (solution.value, solution.std, solution.unfilled))
    return replace(solution, value=value, std=std, unfilled=unfilled, calibration=calibration)


def handed_back(solution: Solution, x: Any) -> Solution:
    """The solution in the kind of array that ``x`` is."""
    if isinstance(x, Tensor):
        return solution
    std, unfilled = (t if t is None else t.cpu().numpy() for t in (solution.std, solution.unfilled))
    value = like(solution.value, x)
    if isinstance(value, np.ma.MaskedArray) and unfilled is not None:
        value.mask = unfilled
    return replace(solution, value=value, std=std, unfilled=unfilled)


def _by_layout(batch: Task) -> list[Task]:
    """Runs of samples that have their variables, if any, along the same axis. ``auto`` finds those itself."""
    known = batch.known
    if not batch.scalable or batch.method == Auto.name:
        return [batch]
    inside = batch.mask if known.region is None else batch.mask & known.region.to(batch.mask.device)
    layout = Layout.of(known.layout and known.layout[1:], known.shape[1:]).at(_by_mode(known.coords))
    found, parts = layouts_with_variables(batch.values, inside, layout), []
    if not any(found):
        return [batch]
    for letters, run in groupby(range(len(found)), found.__getitem__):
        first, *rest = run
        index = (slice(first, first + 1 + len(rest)), *[slice(None)] * len(layout.shape))
        values, mask, init = (t if t is None else t[index[0]] for t in (batch.values, batch.mask, batch.init))
        part = replace(batch, values=values, mask=mask, init=init, known=known.cut(index))
        parts.append(part.knowing(layout="B" + letters) if letters else part)
    return parts


def _by_mode(coords: dict[int, Any] | None) -> dict[int, Any] | None:
    return coords and {axis - 1: positions for axis, positions in coords.items()}


def _solve_batch(batch: Task) -> Solution:
    known = batch.known
    described = {"bounds": known.bounds, "coords": _by_mode(known.coords)}
    options = {name: value for name, value in described.items() if value is not None}
    if known.categorical and batch.method == DEFAULT_METHOD and "effort" not in batch.options:
        options["effort"] = "fast"  # indicators have no texture for the slower models to find
    model = batch.model(**options)
    if not known.amounts:
        return solve_encoded(batch, model)
    region = {} if known.region is None else {"region": known.region}
    return model.solve(
        batch.values, batch.mask, init=batch.init, history=batch.history, progress=batch.progress, **region
    )
