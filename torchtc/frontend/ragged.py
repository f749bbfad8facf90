"""Completing a ragged array, which holds the series of several stations along one axis."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.core.arrays import as_tensor, refuse_dense
from torchtc.core.solution import Solution, UnfilledWarning, entrywise
from torchtc.frontend.inspection import usable_coords
from torchtc.frontend.labels.axes import uneven
from torchtc.frontend.labels.keys import Key, together, within
from torchtc.frontend.labels.meaning import Stations
from torchtc.frontend.labels.tables import axis_of_time
from torchtc.frontend.task import Task


def solve_ragged(task: Task, stations: Stations, solve: Callable[[Task], Solution]) -> Solution:
    """Lay the tensors of a task on a grid of stations and times, complete that, and read the entries back."""
    grid, gathered = _laid_out(task, stations)
    return entrywise(solve(grid), gathered)


def on_grid(task: Task, stations: Stations, marks: Callable[[Task], Tensor]) -> Tensor:
    """The entries that ``marks`` finds on that grid."""
    grid, gathered = _laid_out(task, stations)
    return gathered(marks(grid))


def _laid_out(task: Task, stations: Stations) -> tuple[Task, Callable[[Tensor], Tensor]]:
    """The task on the grid, and the function that reads its entries back."""
    known, axis, device = task.known, stations.axis, task.values.device
    station, time = _keys(stations)
    shape = (*known.shape[:axis], station.size, time.size, *known.shape[axis + 1 :])
    refuse_dense(
        "The grid of stations and times", shape, task.values.numel(), "Complete stations of like length together"
    )
    entries, present = np.zeros((station.size, time.size), int), np.zeros((station.size, time.size), bool)
    entries[station.places, time.places], present[station.places, time.places] = np.arange(len(time.places)), True
    placed = torch.from_numpy(present).to(device).reshape(*present.shape, *[1] * (len(shape) - axis - 2)).expand(shape)

    def spread(t: Any) -> Any:
        if not isinstance(t, Tensor):
            return t
        return as_tensor(t.expand(known.shape).cpu().numpy().take(entries, axis)).to(device)

    def gathered(t: Any) -> Any:
        index = (*[slice(None)] * axis, station.places, time.places)
        return as_tensor(t.expand(shape).cpu().numpy()[index]).to(device) if isinstance(t, Tensor) else t

    before, after = known.letters[:axis], known.letters[axis + 1 :]
    letters = f"{before}X{'?' if 'T' in before + after else 'T'}{after}"
    coords = {other + (other > axis): own for other, own in (known.coords or {}).items()}
    if uneven(time.levels) is not None:
        coords |= usable_coords({axis + 1: tuple(time.levels.tolist())}, letters, task.method) or {}
    observed = spread(task.mask) & placed
    unread = ~observed.movedim(axis, 0).flatten(1).any(1)
    if unread.any():
        warnings.warn(f"{int(unread.sum())} stations have no reading, so they stay missing.", UnfilledWarning, 2)
        placed = placed & ~unread.reshape(-1, *[1] * (len(shape) - axis - 1))
    init = None if task.init is None else spread(as_tensor(task.init, "init"))
    grid = replace(task, values=spread(task.values), mask=observed, init=init).knowing(
        layout=letters,
        shape=shape,
        coords=coords or None,
        region=placed if known.region is None else placed & spread(known.region),
        bounds=known.bounds and tuple(map(spread, known.bounds)),
        periodic=known.periodic and tuple(other + (other >= axis) for other in known.periodic),
        stations=None,
    )
    return grid, gathered


def _keys(stations: Stations) -> tuple[Key, Key]:
    """Each entry's station and time. With no times, or with one twice at a station, its rank stands for its time."""
    station = Key.of(-1, stations.numbers)
    order = np.arange(len(stations.numbers)) if stations.times is None else stations.times
    if stations.times is not None and together([station, time := Key.of(-1, order)]).size == len(order):
        time = axis_of_time(station, time, warnings.warn)
        if together([station, time]).size == len(order):
            return station, time
    return station, Key.of(-1, within(station, order))
