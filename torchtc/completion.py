"""The front door: an array with gaps goes in, and the same kind of array comes out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.arrays import as_tensor, like
from torchtc.auto.model import Auto
from torchtc.layout import Layout, parse
from torchtc.masking import aligned, as_bool
from torchtc.models import Model
from torchtc.models.registry import get_model, list_models
from torchtc.observation import refuse_inverted
from torchtc.solvers.completer import Completer
from torchtc.solvers.solution import Solution
from torchtc.tiling import plan, solve_tiles

__all__ = ["complete", "get_model", "list_models", "solve"]

DEFAULT_METHOD = Auto.name


def complete(x: Any, mask: Any = None, *, method: str | Completer = DEFAULT_METHOD, **options: Any) -> Any:
    """Fill in the missing entries of ``x``. It takes the arguments of :func:`solve`, and returns the value alone.

    Example:
        >>> complete(torch.tensor([2.0, 2.0, float("nan"), 2.0, 2.0]))
        tensor([2., 2., 2., 2., 2.])
    """
    return solve(x, mask, method=method, **options).value


def solve(
    x: Any,
    mask: Any = None,
    *,
    method: str | Completer = DEFAULT_METHOD,
    layout: str | None = None,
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
            ``X`` unordered. Left out, there is no batch, and an axis of length 4 or less is colour.
        init: A warm start, in the shape of ``x``.
        history: Record the residual of every iteration.
        progress: Show a progress bar.
        memory: A budget, in bytes or as ``"2GB"``. An input that would exceed it is completed in overlapping
            tiles, with no gradient. ``x`` and ``mask`` may then be memory maps or HDF5 datasets.
        out: With ``memory``, an array to write the result into, tile by tile.
        **options: The model's options, such as ``noise``, ``sigma``, ``bounds``, ``max_iter`` and ``tol``.
    """
    x = x if hasattr(x, "shape") and not hasattr(x, "to_numpy") else np.asarray(x)
    letters = _letters(layout, method, x.shape)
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
