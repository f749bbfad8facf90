"""The front door: an array with gaps goes in, and the same kind of array comes out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.auto.model import Auto
from torchtc.completion.tiling import Source, plan, solve_tiles
from torchtc.core.arrays import as_tensor, blocks, like
from torchtc.core.layout import Layout, parse
from torchtc.core.masks import aligned, as_bool
from torchtc.core.observation import Observation, refuse_inverted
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
        bounds: ``(low, high)``; the result lies inside. ``None`` leaves an end open.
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
    shared = {"effort": effort, "noise": noise, "sigma": sigma, "bounds": bounds, "max_iter": max_iter, "tol": tol}
    options |= {name: value for name, value in shared.items() if value is not None}
    letters = _letters(layout, method, x.shape)
    if letters is None and isinstance(method, str) and sigma is None:
        letters = table_layout(x, mask)
    model = _model(method, None if letters is None else letters.replace("B", ""), options)
    if memory is not None or out is not None:
        tiles = plan(x, letters, checks.byte_count("memory", memory), getattr(model, "footprint", Model.footprint))
        if len(tiles) > 1 or out is not None:
            if init is not None or history or getattr(x, "requires_grad", False):
                raise checks.OptionError("Tiles have no init, history or gradient. Drop those, or raise memory.")
            return solve_tiles(tiles, x, mask, out, partial(solve, method=model, layout=letters), progress=progress)
    values = as_tensor(x)
    batch = -1 if letters is None else letters.find("B")

    def batched(t: Tensor | None) -> Tensor | None:
        return None if t is None else t[None] if batch < 0 else t.movedim(batch, 0)

    observed = observed_entries(x, values, mask, letters)
    start = None if init is None else as_tensor(init, "init")
    sample = batched(values)
    assert sample is not None
    # An array carries no gradient, so a trained model need not record one.
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(x, Tensor)):
        solution = model.solve(sample, batched(observed), init=batched(start), history=history, progress=progress)
    return replace(solution, value=like(solution.value[0] if batch < 0 else solution.value.movedim(0, batch), x))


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
    if not isinstance(method, Completer):
        return get_model(method, layout=letters, **options)
    if options:
        raise checks.OptionError(f"A model that is built already takes no options, but got: {', '.join(options)}.")
    own = getattr(method, "layout", None)
    if own is not None and own != letters:
        raise checks.OptionError(f"The model was built for layout {own!r}, not {letters!r}. Permute the data.")
    return method
