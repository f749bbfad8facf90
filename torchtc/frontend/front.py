"""The front door: an array with gaps goes in, and the same kind of array comes out."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.catalogue import DEFAULT_METHOD
from torchtc.core.layout import parse
from torchtc.core.solution import Solution
from torchtc.frontend import containers
from torchtc.frontend.containers.pieces import Piece
from torchtc.frontend.description import Description
from torchtc.frontend.inspection import settled_layout, usable_coords, warn_of_codes
from torchtc.frontend.kinds import with_kinds
from torchtc.frontend.pieces.lazy import solve_lazily
from torchtc.frontend.pieces.tiling import solve_tiles, tiles_for
from torchtc.frontend.task import Task
from torchtc.frontend.whole import handed_back, solve_whole
from torchtc.functional.devices import naming_the_budget
from torchtc.signatures import typed
from torchtc.solvers.completer import Completer

__all__ = ["complete", "solve"]

Arguments = ParamSpec("Arguments")


@typed
def solve(
    x: Any,
    mask: Any = None,
    *,
    method: str | Completer = DEFAULT_METHOD,
    layout: str | None = None,
    effort: str | None = None,
    loss: str | None = None,
    noise: str | None = None,
    sigma: Any = None,
    bounds: tuple[Any, Any] | None = None,
    coords: Mapping[int, Any] | None = None,
    region: Any = None,
    max_gap: int | None = None,
    categorical: bool | str | Sequence[Any] = False,
    period: float | Mapping[Any, float] | None = None,
    periodic: int | str | Sequence[int | str] | None = None,
    outliers: bool = False,
    rules: bool = True,
    uncertainty: bool = False,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Any = None,
    history: bool = False,
    progress: bool = False,
    memory: float | str | None = None,
    out: Any = None,
    **options: Any,
) -> Solution:
    """Fill in the missing entries of ``x``, and say how it went.

    Args:
        x: A tensor, an array, or a container from pandas, xarray, dask, astropy or SciPy's sparse matrices. NaN and
            masked entries are missing. Labels give the layout and the positions, unless you give them.
        mask: True, 1 or 255 where observed. It broadcasts to ``x``.
        method: A name from :func:`list_models`, or a model that is built already.
        layout: One letter an axis: ``B`` batch, ``C`` colour, ``H W D`` space, ``T`` time, ``S`` spectrum,
            ``X`` unordered, ``V`` variables in their own units, ``?`` unknown. Left out, there is no batch, an axis
            of length 4 or less is colour, and columns that are plainly in different units are variables.
        effort: For ``auto``: ``"fast"``, ``"balanced"`` or ``"best"``.
        loss: For ``auto`` and ``mixture``: aim at the ``"squared"`` error, as by default, or at the ``"absolute"`` one.
        noise: ``"gaussian"`` or ``"laplace"`` denoises too. Left out, the observed entries are kept bit for bit.
            ``"poisson"`` is for counts, and gives their rates, in floats.
        sigma: The noise's standard deviation or Laplace scale, in the data's units: a number, one value a sample, or
            an array that broadcasts. Left out, it is estimated, for each band or variable if they differ.
        bounds: ``(low, high)``; numbers or arrays that broadcast. The result lies inside. ``None`` or inf leaves
            an end open. Left out, ``auto`` keeps to limits that the readings show, such as that none is negative.
        coords: ``{axis: positions}``, numbers or dates, for the axes along which entries are unevenly spaced.
        region: True for the entries that belong to the data. The others are neither used nor filled.
            ``"interior"`` leaves alone the gaps that touch the border; for xarray, it may name a variable.
        max_gap: Runs along time, or else along the first ordered axis, stay missing if they are longer than this.
        categorical: The values are names, such as codes of land cover, and gaps get one of them. A list says so
            of some columns of a table, by name or index, and has those that hold text filled too.
        period: The values are angles, with this many to a full turn. ``{column: turn}`` says so of some columns.
        periodic: The axes whose two ends are neighbours. Left out, those of longitudes that go round the globe.
        outliers: Find the readings that the rest of the data contradicts, and fill them like gaps. A stripe that is
            off by a constant is moved back instead.
        rules: Whether fills keep what every reading obeys, such as that it is whole, or that a meter never falls.
        uncertainty: For ``auto``: also give ``Solution.std`` and ``Solution.interval``.
        max_iter, tol: The most iterations, and the relative residual at which to stop. Each model has its defaults.
        init: A warm start, in the shape of ``x``.
        history: Record the residual of every iteration.
        progress: Show a progress bar.
        memory: A budget, in bytes or as ``"2GB"``. An input that would exceed it is completed in overlapping
            tiles, with no gradient. ``x`` and ``mask`` may then be memory maps or HDF5 datasets.
        out: With ``memory``, an array to write the result into, tile by tile.
        **options: The method's own options, which ``torchtc models NAME`` lists.

    The result needs a gradient only if something that you passed does. That of ``auto`` is the gradient of its choice,
    ``Solution.model``. ``mixture``, ``autoregressive`` and ``kriging`` give one only with ``gradient="fixed_fit"``.
    """
    shared = {"effort": effort, "loss": loss, "noise": noise, "sigma": sigma, "max_iter": max_iter, "tol": tol}
    options |= {name: value for name, value in shared.items() if value is not None}
    options |= {"uncertainty": uncertainty} if uncertainty else {}
    layout = parse(layout, batch=True) or getattr(method, "layout", None)
    known = Description(layout, coords, region, bounds, max_gap, categorical, period, periodic=periodic)
    if periodic is not None and not isinstance(method, str):
        raise checks.OptionError("A model that is built already takes no periodic. Build it with that option.")
    outliers, rules = checks.choice("outliers", outliers, (False, True)), checks.choice("rules", rules, (False, True))
    task = Task(x, mask, known, method, options, init, history, progress, outliers, rules)
    container = containers.unpacked(task, in_floats=(noise or getattr(method, "noise", None)) == "poisson")
    with naming_the_budget('memory="2GB"'):
        solutions = [_run(_described(piece), memory, out) for piece in container.pieces]
    return containers.packed(container, solutions)


def _with_arguments_of(source: Callable[Arguments, Any]) -> Callable[[Any], Callable[Arguments, Any]]:
    """Give a function the signature of ``source``, for editors and type checkers."""

    def decorate(function: Any) -> Any:
        function.__signature__ = inspect.signature(source).replace(return_annotation=Any)
        return function

    return decorate


@_with_arguments_of(solve)
def complete(*arguments: Any, **options: Any) -> Any:
    """Fill in the missing entries of ``x``. It takes the arguments of :func:`solve`, and returns the value alone.

    Example:
        >>> complete(torch.tensor([2.0, 2.0, float("nan"), 2.0, 2.0]))
        tensor([2., 2., 2., 2., 2.])
    """
    return solve(*arguments, **options).value


def _described(piece: Piece) -> Task:
    """The task with its description checked. What labels and values suggest gives way to what the user says."""
    task = piece.task
    if task.known.layout is None and isinstance(task.method, str):
        task = task.knowing(layout=settled_layout(task.values, task.mask, piece.letters, scalable=task.scalable))
    if task.known.coords is None and piece.coords:
        task = task.knowing(coords=usable_coords(piece.coords, task.known.layout, task.method))
    task = replace(task, known=task.known.checked(task.values, task.mask))
    if isinstance(task.values, np.ndarray) and task.known.amounts:
        warn_of_codes(task.source, "replace it by NaN or mask it")
    return replace(task, known=with_kinds(task))


def _run(task: Task, memory: float | str | None, out: Any) -> Solution:
    """Complete an array in tiles, in dask's chunks, or whole."""
    x = task.values
    if memory is None and out is not None:
        raise checks.OptionError('out is written tile by tile, so it needs a budget. Add one, such as memory="2GB".')
    if memory is not None:
        tiles = tiles_for(task.source, task.model(), checks.byte_count("memory", memory), task.known)
        if len(tiles) > 1 or out is not None:
            return solve_tiles(task, tiles, out)
    elif hasattr(x, "dask"):
        return solve_lazily(task)
    # An array carries no gradient, so a trained model need not record one.
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(x, Tensor)):
        return handed_back(solve_whole(task), x)
