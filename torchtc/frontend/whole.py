"""Completing an array that is in memory: as a batch, by one call to a model."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.catalogue import DEFAULT_METHOD
from torchtc.core.arrays import as_tensor, cast, keep_observed, like
from torchtc.core.bounds import beside
from torchtc.core.layout import Layout
from torchtc.core.masks import observed_entries
from torchtc.core.observation import Observation, data_dtype
from torchtc.core.solution import MARKS, Solution, entrywise, joined, with_parts
from torchtc.frontend.auto.model import Auto
from torchtc.frontend.auto.outliers.rounds import Faults, faults_of
from torchtc.frontend.columns import columns_last, solve_columns
from torchtc.frontend.encodings import solve_encoded
from torchtc.frontend.inspection import layouts_with_variables
from torchtc.frontend.labels.kinds import ANGLE, CLASS
from torchtc.frontend.ragged import on_grid, solve_ragged
from torchtc.frontend.task import Task
from torchtc.functional.batch import anywhere, has_concrete_values, picked
from torchtc.functional.derivatives import refusing_gradient
from torchtc.models.preparation.counts import roots_of

# The root of a count has a deviation of up to 1. In the dark it has almost none, and a lone count would look wrong.
_REACH_OF_COUNTS = 4.5
# A fibre's median can be off by a whole count by chance. In roots, that is less than this.
_STEP_OF_COUNTS = 1.5


def solve_whole(task: Task) -> Solution:
    """The solution, in tensors with the axes of the data."""
    observed = observed_entries(task.values, task.mask, task.known.letters)
    task = replace(task, values=as_tensor(task.values), mask=observed)
    known = task.known.of_block((slice(None),) * observed.ndim, task.source)
    task = replace(task, known=known)
    if task.outliers:
        wrong, offsets = _outliers(task)
        mended = replace(task, values=_without_stripes(task.values, offsets), mask=observed & ~wrong, outliers=False)
        return replace(solve_whole(mended), outliers=wrong | (offsets != 0))
    if known.columns is not None:
        return solve_columns(task, known.columns, solve_whole)
    if known.stations is not None:
        solution = solve_ragged(task, known.stations, solve_whole)
    else:
        solution = joined([_solve_batch(part) for part in _by_layout(_as_batch(task))])
        solution = entrywise(solution, partial(_unbatched, known.letters))
    axis = max(known.letters.find("B"), 0)
    return replace(solution, calibration=solution.calibration and solution.calibration._replace(axis=axis))


def handed_back(solution: Solution, x: Any) -> Solution:
    """The solution in the kind of array that ``x`` is."""
    if isinstance(x, Tensor):
        return solution
    fields = {name: t.cpu().numpy() for name in ("std", *MARKS) if (t := getattr(solution, name)) is not None}
    value = like(solution.value, x)
    if isinstance(value, np.ma.MaskedArray) and "unfilled" in fields:
        value.mask = fields["unfilled"]
    return replace(with_parts(solution, lambda part: part.cpu().numpy()), value=value, **fields)


def _as_batch(task: Task) -> Task:
    """The task with its samples along the first axis."""
    known, axis, axes = task.known, task.known.letters.find("B"), range(task.values.ndim)

    def batched(t: Any) -> Any:
        return t if not isinstance(t, Tensor) or t.ndim == 0 else t[None] if axis < 0 else t.movedim(axis, 0)

    init = None if task.init is None else batched(as_tensor(task.init, "init"))
    order = [axis, *(other for other in axes if other != axis)]
    return replace(task.with_levels(batched), values=batched(task.values), mask=batched(task.mask), init=init).knowing(
        layout=known.layout and "B" + known.layout.replace("B", ""),
        shape=batched(task.values).shape,
        coords=known.coords and {order.index(other): places for other, places in known.coords.items()},
        periodic=known.periodic and tuple(map(order.index, known.periodic)),
        region=batched(known.region),
        bounds=known.bounds and tuple(map(batched, known.bounds)),
    )


def _unbatched(letters: str, t: Tensor) -> Tensor:
    return t if t.ndim == 0 else t.movedim(0, letters.index("B")) if "B" in letters else t[0]


def _without_stripes(x: Tensor, offsets: Tensor) -> Tensor:
    if not (striped := offsets != 0).any():
        return x
    reason = (
        "The offsets of stripes are fitted to the data, so there is no gradient. Remove them first, and then train."
    )
    mended = refusing_gradient(x.to(data_dtype(x)) - (offsets if x.is_floating_point() else offsets.round()), reason)
    return keep_observed(~striped, x, cast(mended, x.dtype))


def _outliers(task: Task) -> Faults:
    """The readings that lie outside the bounds, or that the others contradict. Classes and angles are not judged."""
    x, known = task.values.detach(), task.known
    if x.is_complex() or not has_concrete_values(x):
        raise checks.OptionError("outliers=True looks at real values, so it takes neither complex nor traced data.")
    judged = task.mask if known.region is None else task.mask & known.region.to(x.device)
    if not known.amounts:
        warnings.warn("Classes and angles are not searched for outliers.", stacklevel=2)
        return Faults(torch.zeros_like(judged), torch.zeros_like(judged, dtype=torch.float32))
    if (columns := known.columns) is not None:
        judged = judged.clone()
        columns_last(judged, columns.axis)[..., [kind.name in (CLASS, ANGLE) for kind in columns.kinds]] = False
    exact = x if x.is_floating_point() else x.cpu().double()
    outside = exact.isinf()
    if known.bounds and "noise" not in task.options:
        outside |= (exact < beside(known.bounds[0], exact)) | (exact > beside(known.bounds[1], exact))
    outside = judged & outside.to(x.device)
    if (task.options.get("noise") or getattr(task.method, "noise", None)) == "poisson":
        # A stripe in counts has no offset to take off, so it is filled.
        roots = replace(task, values=roots_of(x.to(data_dtype(x))), mask=judged & ~outside)
        wrong, offsets = _contradicted(roots, _REACH_OF_COUNTS)
        return Faults(outside | wrong | (offsets.abs() > _STEP_OF_COUNTS), torch.zeros_like(offsets))
    wrong, offsets = _contradicted(replace(task, values=x, mask=judged & ~outside))
    return Faults(outside | wrong, offsets)


def _contradicted(task: Task, tolerated: float = 0.0) -> Faults:
    if (stations := task.known.stations) is not None:
        wrong = on_grid(task, stations, lambda grid: _contradicted(grid, tolerated).wrong)
        return Faults(wrong, torch.zeros_like(wrong, dtype=torch.float32))
    batch = _as_batch(task)
    layout = Layout.of(batch.known.layout and batch.known.layout[1:], batch.known.shape[1:])
    wrong, offsets = torch.zeros_like(batch.mask), torch.zeros_like(batch.mask, dtype=data_dtype(batch.values))
    if rows := anywhere(batch.mask).nonzero()[:, 0].tolist():
        data = Observation.of(
            picked(batch.values, rows), picked(batch.mask, rows), layout.at(_by_mode(batch.known.coords))
        )
        wrong[rows], offsets[rows] = faults_of(data, tolerated)
    return Faults(_unbatched(task.known.letters, wrong), _unbatched(task.known.letters, offsets))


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
    described: dict[str, Any] = {"bounds": known.bounds, "coords": _by_mode(known.coords)}
    if known.periodic and isinstance(batch.method, str):
        described["periodic"] = [axis - 1 for axis in known.periodic]
    options = {name: value for name, value in described.items() if value is not None}
    if known.categorical and batch.method == DEFAULT_METHOD and "effort" not in batch.options:
        options["effort"] = "fast"  # indicators have no texture for the slower models to find
    # Not model.to(device), which would also move a module or a parameter that the caller gave as an option.
    with torch.device(batch.values.device):
        model = batch.model(**options)
    if not known.amounts:
        return solve_encoded(batch, model)
    region = {} if known.region is None else {"region": known.region}
    return model.solve(
        batch.values, batch.mask, init=batch.init, history=batch.history, progress=batch.progress, **region
    )
