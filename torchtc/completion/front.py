"""The front door: an array with gaps goes in, and the same kind of array comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.auto.model import Auto
from torchtc.completion.description import Description, Source
from torchtc.completion.encodings import fill_angles, fill_classes
from torchtc.completion.tiling import plan, solve_tiles
from torchtc.core.arrays import as_tensor, blocks, keep_observed, like
from torchtc.core.layout import Layout, parse
from torchtc.core.masks import aligned, as_bool
from torchtc.core.observation import Observation, present, refuse_inverted
from torchtc.core.progress import Progress
from torchtc.core.solution import Solution
from torchtc.core.variables import in_mixed_units
from torchtc.functional.batch import Scalar, readable
from torchtc.models import Model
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
        x: A tensor, an array or a masked array. NaN and masked entries are missing.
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
    x = x if hasattr(x, "shape") and not hasattr(x, "to_numpy") else np.asarray(x)
    shared = {"effort": effort, "noise": noise, "sigma": sigma, "max_iter": max_iter, "tol": tol}
    options |= {name: value for name, value in shared.items() if value is not None}
    options |= {"uncertainty": uncertainty} if uncertainty else {}
    letters = _letters(layout, method, x.shape)
    known = Description.of(
        letters or Layout.of(None, x.shape).letters,
        x.shape,
        coords=coords,
        region=region,
        bounds=bounds,
        max_gap=max_gap,
        categorical=categorical,
        period=period,
    )
    if letters is None and isinstance(method, str) and sigma is None and known.amounts:
        letters = table_layout(x, mask)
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


def observed_entries(x: Any, values: Tensor, mask: Any, letters: str | None) -> Tensor | None:
    """The user's mask and that of a masked array as one, with the axes of ``values``."""
    observed = None
    if mask is not None:
        axes = letters or Layout.of(None, values.shape).letters
        observed = aligned(as_bool(as_tensor(mask, "The mask")), values.shape, axes)
    if isinstance(x, np.ma.MaskedArray):
        unmasked = ~as_tensor(np.ma.getmaskarray(x))
        if observed is not None:
            refuse_inverted(observed, unmasked)
        observed = unmasked if observed is None else observed & unmasked
    return observed


def table_layout(x: Any, mask: Any) -> str | None:
    """The layout of a table whose columns are plainly in different units, judged on its first rows; else ``None``."""
    if len(x.shape) != 2 or 0 in x.shape or (isinstance(x, Tensor) and not readable(x)):
        return None
    values, observed = Source(x, mask, Layout.of(None, x.shape).letters).block(next(blocks(x.shape)))
    if values.is_complex() or not (observed := observed & values.isfinite()).any():
        return None
    return "?V" if in_mixed_units(Observation.of(values[None], observed[None]), 1) else None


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
