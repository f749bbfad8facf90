"""Settling the kind of each column of a table, from its readings and from what the user has said."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchtc import checks
from torchtc.catalogue import model_class
from torchtc.frontend.auto.axes import is_narrow
from torchtc.frontend.columns import columns_last
from torchtc.frontend.description import Description
from torchtc.frontend.labels.columns import Column
from torchtc.frontend.labels.kinds import AMOUNT, ANGLE, CLASS, Columns, Kind, informing, kind_of, numbered
from torchtc.frontend.task import Task
from torchtc.functional.batch import has_concrete_values
from torchtc.functional.devices import on_host


def with_kinds(task: Task) -> Description:
    """The task's checked description, with a kind for each column; or with no ``columns`` if all are plain amounts."""
    known, letters = task.known, task.known.letters
    named, examined = bool(known.amounts and (known.categorical or known.period)), _is_table_in_memory(task)
    if not known.amounts or not (named or examined):
        return replace(known, columns=None)
    given = task.options | {"init": task.init}
    if named and (option := next((name for name in ("noise", "init") if given.get(name) is not None), None)):
        raise checks.OptionError(f"{option} has no meaning for columns of classes or angles. Drop one of them.")
    columns = known.columns or Columns(len(letters) - 1)
    columns = columns._replace(axis=letters.find("V")) if "V" in letters else columns
    kinds = [Kind()] * (1 if columns.axis is None else known.shape[columns.axis])
    beside: tuple[Column, ...] = ()
    if examined:
        table = _readings(task, columns.axis)
        kinds = [kind_of(own[own == own], keeps_whole=columns.keeps_whole) for own in table] if task.rules else kinds
        beside = informing(columns.beside, table, timed="T" in letters) if _takes_labels(task) else ()
    for j, kind in _named_kinds(known, len(kinds)).items():
        kinds[j] = kind
    places = columns.places if examined and _takes_labels(task) else None
    columns = columns._replace(kinds=tuple(kinds), beside=beside, places=places)
    known = replace(known, columns=columns, categorical=False, period=None)
    if not (named or beside or places):
        return replace(known, columns=None) if all(kind.name == AMOUNT for kind in kinds) else known
    layout = "".join("V" if axis == columns.axis else "?" if own == "C" else own for axis, own in enumerate(letters))
    return replace(known, layout=layout)


def _is_table_in_memory(task: Task) -> bool:
    """Whether the data is one table whose readings are to be kept, and can be looked at."""
    x, known, letters = task.values, task.known, task.known.letters
    if isinstance(x, Tensor):
        real = has_concrete_values(x) and not x.is_complex()
    else:
        real = type(x) in (np.ndarray, np.ma.MaskedArray) and x.dtype.kind != "c"
    if not real or "B" in letters or 0 in known.shape or "noise" in task.options or getattr(task.method, "noise", None):
        return False
    narrow = len(letters) == 2 and letters[1] in "?CX" and letters[0] in "?TX" and is_narrow(*known.shape)
    return known.columns is not None or "V" in letters or (narrow and _takes_labels(task))


def _takes_labels(task: Task) -> bool:
    """Whether further columns could help the method, and fit in with what else the user has said."""
    takes = model_class(task.method).takes if isinstance(task.method, str) else ()
    return "labels" in takes and task.init is None and (task.known.layout is None or task.known.letters[-1] in "?V")


def _readings(task: Task, axis: int | None) -> Any:
    """An array with a row for each column, and NaN in the gaps."""
    everything = (slice(None),) * len(task.known.shape)
    (values, observed), region = task.source.block(everything), task.known.cut(everything).region
    observed = observed if region is None else observed & region.to(observed.device)
    table = np.where(on_host(columns_last(observed, axis)), on_host(columns_last(values, axis)), np.nan)
    return table.reshape(-1, table.shape[-1]).T


def _named_kinds(known: Description, count: int) -> dict[int, Kind]:
    """The columns that the user has called classes or angles."""
    periods = known.period if isinstance(known.period, Mapping) else {}
    classes, angles = (
        numbered("categorical", known.categorical or (), range(count)),
        numbered("period", periods, range(count)),
    )
    if set(classes) & set(angles):
        raise checks.OptionError("A column holds either names (categorical) or angles (period), not both.")
    turns = (checks.number("period", period, strict=True) for period in periods.values())
    return dict.fromkeys(classes, Kind(CLASS)) | {
        j: Kind(ANGLE, period=turn) for j, turn in zip(angles, turns, strict=True)
    }
