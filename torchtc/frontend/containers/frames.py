"""pandas: a ``Series`` or a ``DataFrame``."""

import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.core.arrays import in_dtype, refuse_dense
from torchtc.frontend.containers.pieces import Piece, Unpacked, is_a, note
from torchtc.frontend.labels.axes import uneven
from torchtc.frontend.labels.columns import Column, coded_column
from torchtc.frontend.labels.kinds import listed_classes, names_things, numbered
from torchtc.frontend.labels.tables import Plan, described, labels_left, plan_of, with_classes
from torchtc.frontend.labels.times import seconds_of
from torchtc.frontend.task import Task


def unpack(x: Any, task: Task) -> Unpacked | None:
    """The columns of numbers, arranged by the index and the other columns as a table in a file is."""
    if not is_a(x, "pandas", "Series", "DataFrame"):
        return None
    frame = x.to_frame("" if x.name is None else x.name) if x.ndim == 1 else x
    if any(isinstance(dtype, sys.modules["pandas"].SparseDtype) for dtype in set(frame.dtypes)):
        refuse_dense("The dense form of this sparse frame", frame.shape, 0, "Complete a block of its rows and columns")
    index = _index_columns(frame.index)
    columns = [_column(name, frame.iloc[:, j]) for j, name in enumerate(frame.columns)]
    columns = [*index, *(_masked(column, j, frame, task.mask) for j, column in enumerate(columns))]
    names, categorical = list(frame.columns), task.known.categorical
    if (listed := listed_classes(categorical)) is not None:
        categorical = [len(index) + j for j in numbered("categorical", listed, names)]
    columns = with_classes(columns, categorical)
    plan = _plan(columns, len(index), task)
    for name, count in labels_left(columns, plan).items():
        note(
            f"The column {name!r} holds labels, so its {count} gaps are left. To fill them, add categorical=[{name!r}]."
        )
    plan.refuse_vast("Take the rows as they stand, by giving a layout of two letters such as 'XV'")
    own = [j - len(index) for j in plan.values]
    cells = np.stack([columns[j].data for j in plan.values], 1)
    flat = x.ndim == 1 and not plan.keys
    plan = plan._replace(beside=()) if flat else plan

    def tensor(matrix: Any, absent: Any) -> Any:
        return matrix[:, 0] if flat else plan.tensor(matrix, absent)

    def fitted(given: Any, name: str) -> Any:
        matrix = None if given is None or isinstance(given, str) else _matrix(given, frame, own, name)
        return given if matrix is None else tensor(matrix, 0)

    region, bounds = fitted(task.known.region, "region"), task.known.bounds
    if isinstance(bounds, tuple | list):
        bounds = tuple(_by_column(end, frame, own) for end in bounds)
    values = tensor(cells, np.nan)
    task = replace(task, values=values, mask=fitted(task.mask, "mask"), init=fitted(task.init, "init"))
    task = task.knowing(region=plan.present() if region is None else region, bounds=bounds)
    task = task.knowing(**described(columns, plan, names, categorical, task.known.period))

    def pack(arrays: list[Any], kind: str) -> Any:
        new, before = (plan.cells(array[:, None] if flat else array) for array in (arrays[0], values))
        result = frame.isna() & (kind == "flags") if kind in ("flags", "outliers") else frame.copy()
        for k, j in enumerate(own):
            changed = (new[:, k] == new[:, k]) & ((new[:, k] != before[:, k]) | np.isnan(cells[:, k]))
            read = columns[j + len(index)]
            result.isetitem(j, _changed(frame.iloc[:, j], read, new[:, k], changed) if kind == "value" else new[:, k])
        return result.iloc[:, 0].rename(x.name).__finalize__(x) if x.ndim == 1 else result

    return Unpacked([Piece(task, plan.letters and plan.letters[: values.ndim], plan.coords)], pack)


def _plan(columns: list[Column], levels: int, task: Task) -> Plan:
    """A user who gives a matrix's layout, or positions, has the rows and the columns of numbers in mind."""
    layout, numbers = task.known.layout, range(levels, len(columns))
    numeric = [j for j in numbers if columns[j].kind == "number"]
    if not numeric or not len(columns[numeric[0]].data):
        raise ValueError("The frame has no numbers to complete. Convert its columns with pandas.to_numeric.")
    matrix = Plan(numeric, [], (len(columns[numeric[0]].data), len(numeric)))
    if all(np.isnan(columns[j].data).all() for j in numeric):
        return matrix
    if len(layout or "") > 1 and set(layout or "") == {"X"}:
        with suppress(ValueError):  # which says that the frame has no keys
            if len((plan := plan_of(columns, "long", lambda _: None)).keys) == len(layout or "") and len(numeric) == 1:
                return plan
    plan = plan_of(columns, None, note)
    if plan.keys and (task.known.coords or (layout and len(layout) != len(plan.shape))):
        return plan_of(columns, "wide", note)
    return plan


def _index_columns(index: Any) -> list[Column]:
    columns = [
        _column(name or "", index.get_level_values(k))._replace(indexes=True) for k, name in enumerate(index.names)
    ]
    # Whole numbers with no name only count the rows, unless some are left out.
    counting = (
        index.nlevels == 1 and index.name is None and columns[0].kind == "number" and not np.any(columns[0].data % 1)
    )
    return [] if counting and (uneven(columns[0].data) is None or not index.is_monotonic_increasing) else columns


def _column(name: Any, values: Any) -> Column:
    pandas = sys.modules["pandas"]
    name = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    kind, dtype = pandas.api.types.infer_dtype(values), values.dtype
    if isinstance(dtype, pandas.PeriodDtype):
        return Column(name, "time", seconds_of(pandas.PeriodIndex(values).to_timestamp()))
    if dtype.kind == "M" or kind in ("datetime", "date"):
        return Column(
            name,
            "time",
            seconds_of(
                pandas.DatetimeIndex(
                    pandas.to_datetime(
                        values.to_numpy(object) if isinstance(dtype, pandas.ArrowDtype) else values, utc=True
                    )
                ).tz_localize(None)
            ),
        )
    if dtype.kind == "m":
        return Column(name, "time", seconds_of(pandas.TimedeltaIndex(values)))
    if dtype.kind in "iuf" or kind in ("floating", "integer", "mixed-integer-float", "integer-na", "decimal"):
        return Column(name, "number", values.to_numpy(float, na_value=np.nan))
    if dtype.kind == "c":
        raise checks.OptionError(f"The column {name!r} is complex. Pass the frame's to_numpy().")
    try:
        codes, levels = pandas.factorize(values)
    except TypeError:  # lists and the like
        return Column(name, "other")
    numbers = pandas.to_numeric(pandas.Series(np.asarray(levels[:200], object)), errors="coerce")
    if (codes < 0).any() and kind not in ("boolean", "categorical") and numbers.notna().mean() > 0.5:
        note(f"The column {name!r} is not filled, since it holds text. Convert it with pandas.to_numeric.")
        return Column(name, "other")
    return coded_column(name, codes, list(levels), None, note)


def _masked(column: Column, j: int, frame: Any, mask: Any) -> Column:
    """A column of labels without those that the mask hides, if it covers that column. They can still be keys."""
    covered = getattr(mask, "shape", None) == frame.shape or (
        is_a(mask, "pandas", "DataFrame") and frame.columns[j] in mask
    )
    if not (covered and names_things(column)):
        return column
    return column._replace(blank=_matrix(mask, frame, [j], "mask")[:, 0] == 0)


def _matrix(given: Any, frame: Any, own: list[int], name: str) -> Any:
    """A mask or the like for the columns ``own``, matched by its labels if it has some; ``None`` if it does not fit."""
    if is_a(given, "pandas", "Series", "DataFrame"):
        try:
            given = given if given.index.equals(frame.index) else given.loc[frame.index]
            if given.ndim == 2 and not given.columns.equals(frame.columns):
                given = given[frame.columns[own]]
        except KeyError as error:
            raise ValueError(
                f"The {name} lacks some of the data's labels ({error}). Reindex it like the data."
            ) from None
        if len(given) != len(frame):
            raise ValueError(
                f"The {name} cannot be matched with the data, since its index repeats. Give it the data's index."
            )
        given = given.iloc[:, own] if given.shape == frame.shape else given
        given = given.to_numpy(float, na_value=0).reshape(len(frame), -1)
    array = np.asarray(given)
    array = (
        array[:, own]
        if array.shape == frame.shape
        else array[:, None]
        if array.shape == (len(frame),) and len(own) == 1
        else array
    )
    return (
        np.broadcast_to(array, (len(frame), len(own)))
        if array.shape in ((len(frame), len(own)), (len(frame), 1))
        else None
    )


def _by_column(end: Any, frame: Any, own: list[int]) -> Any:
    """One end of the bounds, which may be given by the names of some columns, or as a list for all of them."""
    if isinstance(end, dict) or is_a(end, "pandas", "Series"):
        if unknown := [name for name in dict(end) if name not in frame.columns]:
            raise ValueError(f"bounds names {unknown[0]!r}, which is not a column.")
        return [dict(end).get(name) for name in frame.columns[own]]
    return [end[j] for j in own] if np.shape(end) == (frame.shape[1],) else end


def _changed(column: Any, read: Column, values: Any, changed: Any) -> Any:
    """A column with new values in some rows, in its own dtype."""
    pandas, dtype = sys.modules["pandas"], column.dtype
    if not changed.any():
        return column
    if read.classes:
        rows = np.arange(len(column))
        rows[changed] = read.examples(values[changed])
        return column.iloc[rows].set_axis(column.index)
    result = (column.sparse.to_dense() if isinstance(dtype, pandas.SparseDtype) else column).copy()
    plain = getattr(result.dtype, "numpy_dtype", result.dtype)
    result.iloc[np.flatnonzero(changed)] = (
        pandas.Series(in_dtype(values[changed], plain))
        .astype(float if plain.kind == "O" else plain)
        .astype(result.dtype)
        .array
    )
    return result.astype(dtype)
