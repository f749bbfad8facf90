"""The front door: an array with gaps goes in, and the same kind of array comes out."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.auto.model import Auto
from torchtc.completion import containers
from torchtc.completion.containers.pieces import Piece
from torchtc.completion.description import INTERIOR, Description, Source, interior, observed_entries
from torchtc.completion.encodings import fill_angles, fill_classes
from torchtc.completion.inspection import settled_layout, warn_of_codes
from torchtc.completion.lazy import solve_lazily
from torchtc.completion.scratches import LARGE, solve_scratches
from torchtc.completion.tiling import plan, solve_tiles
from torchtc.core.arrays import as_tensor, keep_observed, like
from torchtc.core.layout import Layout, parse
from torchtc.core.observation import present
from torchtc.core.progress import Progress
from torchtc.core.solution import Solution
from torchtc.functional.batch import Scalar
from torchtc.models import Model
from torchtc.models.gridded import Gridded
from torchtc.models.registry import get_model, list_models
from torchtc.solvers.completer import Completer

__all__ = ["complete", "get_model", "list_models", "solve"]

DEFAULT_METHOD = Auto.name


def complete(
    x: Any,
    mask: Any = None,
    *,
    method: str | Completer = DEFAULT_METHOD,
    layout: str | None = None,
    effort: str | None = None,
    noise: str | None = None,
    sigma: Scalar | None = None,
    bounds: tuple[Any, Any] | None = None,
    coords: Mapping[int, Any] | None = None,
    region: Any = None,
    max_gap: int | None = None,
    categorical: bool = False,
    period: float | None = None,
    uncertainty: bool = False,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Any = None,
    history: bool = False,
    progress: bool = False,
    memory: int | str | None = None,
    out: Any = None,
    **options: Any,
) -> Any:
    """Fill in the missing entries of ``x``. It takes the arguments of :func:`solve`, and returns the value alone.

    Example:
        >>> complete(torch.tensor([2.0, 2.0, float("nan"), 2.0, 2.0]))
        tensor([2., 2., 2., 2., 2.])
    """
    arguments = dict(locals())
    return solve(**arguments.pop("options"), **arguments).value


def solve(
    x: Any,
    mask: Any = None,
    *,
    method: str | Completer = DEFAULT_METHOD,
    layout: str | None = None,
    effort: str | None = None,
    noise: str | None = None,
    sigma: Scalar | None = None,
    bounds: tuple[Any, Any] | None = None,
    coords: Mapping[int, Any] | None = None,
    region: Any = None,
    max_gap: int | None = None,
    categorical: bool = False,
    period: float | None = None,
    uncertainty: bool = False,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Any = None,
    history: bool = False,
    progress: bool = False,
    memory: int | str | None = None,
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
        noise: ``"gaussian"`` or ``"laplace"`` denoises too. Left out, the observed entries are kept bit for bit.
        sigma: The noise's standard deviation or Laplace scale, in the data's units. Left out, it is estimated.
        bounds: ``(low, high)``; numbers or arrays that broadcast. The result lies inside. ``None`` or inf leaves
            an end open. Left out, ``auto`` fills in nothing negative where nothing observed is.
        coords: ``{axis: positions}``, numbers or dates, for the axes along which entries are unevenly spaced.
        region: True for the entries that belong to the data. The others are neither used nor filled.
            ``"interior"`` leaves alone the gaps that touch the border; for xarray, it may name a variable.
        max_gap: Runs along time, or else along the first ordered axis, stay missing if they are longer than this.
        categorical: The values are names, such as codes of land cover, and gaps get one of them.
        period: The values are angles, with this many to a full turn.
        uncertainty: For ``auto``: also give ``Solution.std`` and ``Solution.interval``.
        max_iter, tol: The most iterations, and the relative residual at which to stop. Each model has its defaults.
        init: A warm start, in the shape of ``x``.
        history: Record the residual of every iteration.
        progress: Show a progress bar.
        memory: A budget, in bytes or as ``"2GB"``. An input that would exceed it is completed in overlapping
            tiles, with no gradient. ``x`` and ``mask`` may then be memory maps or HDF5 datasets.
        out: With ``memory``, an array to write the result into, tile by tile.
        **options: The method's own options, which ``torchtc models NAME`` lists.
    """
    arguments = dict(locals())
    arguments |= arguments.pop("options")
    container = containers.unpacked(arguments.pop("x"), arguments)
    if container is not None:
        return containers.solved(container, _solve_piece)
    x = x if hasattr(x, "shape") and not hasattr(x, "to_numpy") else np.asarray(x)
    shared = {"effort": effort, "noise": noise, "sigma": sigma, "max_iter": max_iter, "tol": tol}
    options |= {name: value for name, value in shared.items() if value is not None}
    options |= {"uncertainty": uncertainty} if uncertainty else {}
    letters = _letters(layout, method, x.shape)
    axes, lazy = letters or Layout.of(None, x.shape).letters, hasattr(x, "dask") and memory is None and out is None
    if lazy and (uncertainty or history or init is not None or isinstance(region, str)):
        raise checks.OptionError("A lazy array takes no uncertainty, history, init or named region. Compute it first.")
    if isinstance(region, str):
        checks.choice("region", region, [INTERIOR])
        region = interior(Source(x, mask, axes))
    known = Description.of(
        axes,
        x.shape,
        coords=coords,
        region=region,
        bounds=bounds,
        max_gap=max_gap,
        categorical=categorical,
        period=period,
    )
    if lazy:
        name = getattr(_model(method, letters, options), "name", "")  # which checks the options now
        return solve_lazily(
            Source(x, mask, axes), known, partial(solve, method=method, layout=letters, **options), name
        )
    if letters is None and isinstance(method, str) and sigma is None and known.amounts:
        letters = settled_layout(x, mask, None, scalable=True)
    if isinstance(x, np.ndarray) and known.amounts:
        warn_of_codes(Source(x, mask, axes), letters or axes, "replace it by NaN or mask it")
    plain = known.plain and bounds is init is out is memory is None and not history
    if (
        plain
        and method == DEFAULT_METHOD
        and options == {"effort": "fast"}
        and math.prod(x.shape) >= LARGE
        and type(x) in (Tensor, np.ndarray)
    ):
        values = as_tensor(x)
        quick = solve_scratches(
            values,
            observed_entries(x, values, mask, letters),
            letters or axes,
            partial(solve, layout=letters, **options),
        )
        if quick is not None:
            return replace(quick, value=like(quick.value, x))
    if memory is not None or out is not None:
        footprint = getattr(_model(method, letters, options), "footprint", Model.footprint)
        tiles = plan(x, letters, checks.byte_count("memory", memory), footprint)
        if len(tiles) > 1 or out is not None:
            if init is not None or history or getattr(x, "requires_grad", False):
                raise checks.OptionError("Tiles have no init, history or gradient. Drop those, or raise memory.")
            each = partial(solve, method=method, layout=letters, **options)
            return solve_tiles(tiles, x, mask, out, each, progress=progress, known=known)
    values = as_tensor(x)
    observed, batch = observed_entries(x, values, mask, letters), known.letters.find("B")
    told = known.arguments((slice(None),) * values.ndim, Source(values, observed, known.letters))

    def batched(t: Any) -> Any:
        return t if not isinstance(t, Tensor) or t.ndim == 0 else t[None] if batch < 0 else t.movedim(batch, 0)

    if "bounds" in told:
        options["bounds"] = tuple(map(batched, told["bounds"]))
    if known.coords:
        options["coords"] = {axis - (0 <= batch < axis): own for axis, own in known.coords.items()}
    call: dict[str, Any] = {
        "init": None if init is None else batched(as_tensor(init, "init")),
        "history": history,
        "progress": progress,
    }
    call |= {"region": batched(told["region"])} if "region" in told else {}
    # An array carries no gradient, so a trained model need not record one.
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(x, Tensor)):
        if known.amounts:
            solution = _model(method, letters, options).solve(batched(values), batched(observed), **call)
        else:
            solution = _encoded(known, method, letters, options, batched(values), batched(observed), call)
    return _handed_back(solution, x, batch)


def _solve_piece(piece: Piece) -> Solution:
    """Solve an array from a container. What its labels suggest gives way to what the user says."""
    told, method = dict(piece.arguments), piece.arguments["method"]
    if told["layout"] is None and isinstance(method, str) and piece.letters is not None:
        scalable = told["sigma"] is None and told["period"] is None and not told["categorical"]
        lazy = hasattr(piece.values, "dask")
        told["layout"] = (
            piece.letters
            if lazy and scalable
            else settled_layout(piece.values, told["mask"], piece.letters, scalable=scalable)
        )
    if told["coords"] is None:
        model = method if isinstance(method, Completer) else get_model(method)
        told["coords"] = usable_coords(piece.coords, told["layout"], model, built=model is method)
    return solve(piece.values, **told)


def usable_coords(coords: dict[int, Any] | None, letters: str | None, model: Completer, *, built: bool) -> Any:
    """The positions that labels give, for the ordered axes. A model that cannot take them goes without, and says so."""
    coords = {
        axis: own
        for axis, own in (coords or {}).items()
        if (letters or "")[axis : axis + 1].upper() not in tuple("XVB")
    }
    if coords and (built or not isinstance(model, Gridded)):
        warnings.warn(
            "The labels are unevenly spaced or out of order, but this method takes the entries as evenly spaced in "
            "the order given. The methods auto, smooth, autoregressive and kriging use their positions.",
            stacklevel=2,
        )
        return None
    return coords or None


def _encoded(
    known: Description,
    method: str | Completer,
    letters: str | None,
    options: dict[str, Any],
    x: Tensor,
    mask: Tensor | None,
    call: dict[str, Any],
) -> Solution:
    """Complete names or angles."""
    kind = "categorical" if known.categorical else "period"
    for name in ("bounds", "noise", "init", *["uncertainty"] * known.categorical):
        if (options | call).get(name) is not None:
            raise checks.OptionError(f"{name} has no meaning together with {kind}. Drop one of them.")
    if known.categorical and method == DEFAULT_METHOD:
        options = {"effort": "fast"} | options  # indicators have no texture for the slower models to find
    model, observed = _model(method, letters, options), present(x, mask, Layout.plain(x.shape[1:]))
    inside = observed & call["region"].to(x.device) if "region" in call else observed
    bar = Progress.start(call.pop("progress"))

    def fill(part: Tensor, share: float) -> Solution:
        solution = model.solve(part, **call)
        bar.advance(share)
        return solution

    try:
        solution = fill_classes(x, inside, fill) if known.period is None else fill_angles(x, inside, fill, known.period)
    finally:
        bar.close()
    unfilled = None if solution.unfilled is None else solution.unfilled & ~observed
    return replace(solution, value=keep_observed(observed, x, solution.value), unfilled=unfilled)


def _handed_back(solution: Solution, x: Any, batch: int) -> Solution:
    """The solution of a batch, with the axes and in the container of ``x``."""

    def unbatched(t: Any) -> Any:
        return t if not isinstance(t, Tensor) or t.ndim == 0 else t[0] if batch < 0 else t.movedim(0, batch)

    std, unfilled = (
        t if t is None or isinstance(x, Tensor) else t.cpu().numpy()
        for t in map(unbatched, (solution.std, solution.unfilled))
    )
    value, calibration = like(unbatched(solution.value), x), solution.calibration
    if isinstance(value, np.ma.MaskedArray) and unfilled is not None:
        value.mask = unfilled
    if calibration is not None:
        low, high = (
            unbatched(end.expand_as(solution.value)) if isinstance(end, Tensor) else end for end in calibration.limits
        )
        calibration = calibration._replace(axis=max(batch, 0), limits=(low, high))
    return replace(solution, value=value, std=std, unfilled=unfilled, calibration=calibration)


def _letters(layout: str | None, method: str | Completer, shape: Sequence[int]) -> str | None:
    letters = parse(layout, batch=True) or getattr(method, "layout", None)
    if len(shape) == 0 or letters == "B":
        raise ValueError("There is nothing to complete from: a sample needs at least one axis.")
    if letters is not None and len(letters) != len(shape):
        raise checks.OptionError(
            f"layout {letters!r} names {len(letters)} axes, but the data has shape {tuple(shape)}. "
            "Give one letter an axis, with B for a batch."
        )
    return letters


def _model(method: str | Completer, letters: str | None, options: dict[str, Any]) -> Completer:
    letters = letters and letters.replace("B", "")
    if not isinstance(method, Completer):
        return get_model(method, layout=letters, **options)
    if options:
        raise checks.OptionError(f"A model that is built already takes no options, but got: {', '.join(options)}.")
    own = getattr(method, "layout", None)
    if own is not None and own != letters:
        raise checks.OptionError(f"The model was built for layout {own!r}, not {letters!r}. Permute the data.")
    return method
