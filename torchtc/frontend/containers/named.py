"""xarray: a ``DataArray`` or a ``Dataset``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchtc.frontend.containers.attributes import with_fills, with_gaps
from torchtc.frontend.containers.pieces import Piece, Unpacked, is_a, note
from torchtc.frontend.description import INTERIOR
from torchtc.frontend.labels.axes import Dimension, described, in_order_of, rings_of
from torchtc.frontend.labels.kinds import listed_classes, numbered
from torchtc.frontend.labels.meaning import Meaning, Variable, meaning_of, orders_stations, stations_of
from torchtc.frontend.task import Task


def unpack(x: Any, task: Task) -> Unpacked | None:
    """An array's values, or those of a dataset's variables that have gaps. Series that share their axes go together."""
    if not is_a(x, "xarray", "DataArray", "Dataset"):
        return None
    single, region = is_a(x, "xarray", "DataArray"), task.known.region
    if isinstance(region, str) and region in (x.coords if single else x.variables):
        task = task.knowing(region=x[region].fillna(0) != 0)
    elif isinstance(region, str) and region != INTERIOR:
        raise ValueError(f"region {region!r} is neither a variable of the data nor {INTERIOR!r}.")
    groups = (
        [[x]]
        if single
        else _groups(x.drop_vars([region] if isinstance(region, str) and region in x.data_vars else []), task)
    )

    def pack(arrays: list[Any], kind: str) -> Any:
        results = [
            _like(own, array[..., k] if len(group) > 1 else array, kind)
            for group, array in zip(groups, arrays, strict=True)
            for k, own in enumerate(group)
        ]
        if single:
            return results[0]
        return (x if kind == "value" else x[[own.name for own in results]]).assign({own.name: own for own in results})

    beside = x.coords if single else x.variables
    return Unpacked(
        [_piece(group, task if single else _asked(group[0], x, task), _meaning(group[0], beside)) for group in groups],
        pack,
    )


def _asked(own: Any, dataset: Any, task: Task) -> Task:
    """The task for one variable of a dataset, whose options may name some variables as classes or angles."""
    names, categorical, period = list(dataset.data_vars), task.known.categorical, task.known.period
    if (listed := listed_classes(categorical)) is not None:
        categorical = names.index(own.name) in numbered("categorical", listed, names)
    if isinstance(period, Mapping):
        period = dict(zip(numbered("period", period, names), period.values(), strict=True)).get(names.index(own.name))
    if isinstance(rings := task.known.periodic, str | list | tuple):
        rings = [
            axis
            for axis in ([rings] if isinstance(rings, str) else rings)
            if axis in own.dims or axis not in dataset.dims
        ]
    return task.knowing(categorical=categorical, period=period, periodic=rings)


def _groups(dataset: Any, task: Task) -> list[list[Any]]:
    mask, edges = task.mask, {own.attrs.get("bounds") for own in dataset.variables.values()}
    arrays = [own for name, own in dataset.data_vars.items() if name not in edges and not orders_stations(own.attrs)]
    arrays = [own for own in arrays if own.dtype.kind in "iuf" and own.ndim]
    if mask is not None and not is_a(mask, "xarray", "DataArray", "Dataset"):
        raise ValueError("The mask of a Dataset must be a DataArray or a Dataset, so that its axes have names.")
    groups: dict[Any, list[Any]] = {}
    for own in arrays:
        joins = own.ndim == 1 and own.dtype.kind == "f" and task.known.layout is None and "sigma" not in task.options
        joins = joins and _asked(own, dataset, task).known.amounts == task.known.amounts
        groups.setdefault(own.dims if joins and _meaning(own, {}) == Meaning() else own.name, []).append(own)

    def wanted(own: Any) -> bool:
        if "noise" in task.options or task.outliers or _for(mask, own, "mask") is not None:
            return True
        values = with_gaps(own)
        return values.dtype.kind == "f" and (own.chunks is not None or 0 < np.isnan(values).mean() < 1)

    found = [group for group in groups.values() if any(map(wanted, group))] or list(groups.values())[:1]
    if not found:
        raise ValueError("The Dataset has no variable of numbers to complete.")
    return found


def _piece(group: list[Any], task: Task, meaning: Meaning) -> Piece:
    first, bounds, given_coords = group[0], task.known.bounds, task.known.coords
    dimensions = [
        Dimension(str(name), size, *((first[name].values, first[name].attrs) if name in first.coords else ()))
        for name, size in first.sizes.items()
    ]
    letters, coords = described(
        dimensions + [Dimension("variable", len(group))] * (len(group) > 1), note, meaning.stations
    )

    def fitted(given: Any, name: str, otherwise: Any) -> Any:
        parts = [_for(given, own, name) for own in group]
        if (
            len(group) == 1
            or all(part is None or np.ndim(part) == 0 for part in parts)
            or not is_a(given, "xarray", "DataArray", "Dataset")
        ):
            return parts[0]
        return np.stack([np.broadcast_to(otherwise if part is None else part, first.shape) for part in parts], -1)

    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = tuple(fitted(end, "bounds", open_) for end, open_ in zip(bounds, (-np.inf, np.inf), strict=True))
    if isinstance(given_coords, dict):
        given_coords = {
            first.dims.index(axis) if axis in first.dims else axis: own for axis, own in given_coords.items()
        }
    values = np.stack([with_gaps(own) for own in group], -1) if len(group) > 1 else with_gaps(first)
    task = replace(task, values=values, mask=fitted(task.mask, "mask", True), init=fitted(task.init, "init", True))
    if is_a(sigma := task.options.get("sigma"), "xarray", "DataArray", "Dataset"):
        task = replace(task, options=task.options | {"sigma": fitted(sigma, "sigma", 0)})
    task = task.knowing(region=fitted(task.known.region, "region", True), bounds=bounds, coords=given_coords)
    if isinstance(rings := task.known.periodic, str | list | tuple):
        rings = [rings] if isinstance(rings, str) else rings
        task = task.knowing(periodic=[first.dims.index(axis) if axis in first.dims else axis for axis in rings])
    meaning = meaning._replace(periodic=rings_of(dimensions))
    task = replace(task, known=task.known.meaning(meaning, task.options | {"init": task.init}))
    return Piece(task, letters if letters.strip("?") else None, coords or None)


def _for(given: Any, array: Any, name: str) -> Any:
    """A mask or the like, lined up with an array by the names and labels of its axes; ``None`` if it is not for it."""
    if is_a(given, "xarray", "Dataset"):
        given = given.get(array.name)
    if not is_a(given, "xarray", "DataArray"):
        return given
    if not set(given.dims) <= set(array.dims) and set(array.dims) < set(given.dims):
        return None
    try:
        shared = [axis for axis in given.dims if axis in given.indexes and axis in array.indexes]
        given = given.sel(
            {axis: array.indexes[axis] for axis in shared if not given.indexes[axis].equals(array.indexes[axis])}
        )
        return in_order_of(given.data, given.dims, array.dims)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"The {name} does not line up with the data: {error}. Give it the data's coordinates."
        ) from None


def _meaning(array: Any, beside: Any) -> Meaning:
    """What the attributes say, and the variables ``beside`` the array. The values of a lazy one are not read."""
    others = {name: Variable(own.dims, own.attrs, own) for name, own in beside.items()}
    meaning = meaning_of(array.attrs, (lambda: with_gaps(array)) if array.chunks is None else None)
    return meaning._replace(stations=stations_of(array.sizes, others))


def _like(array: Any, values: Any, kind: str) -> Any:
    if kind != "value":
        result = array.copy(deep=False, data=values)
        result.encoding, result.attrs = (
            {},
            {name: own for name, own in array.attrs.items() if name == "units" and kind == "floats"},
        )
        return result
    return array.copy(data=with_fills(array, values))
