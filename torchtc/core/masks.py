"""What is observed, and reading a user's mask: its values, and which axes of the data it spans."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.core.arrays import as_tensor
from torchtc.core.deferred import if_any
from torchtc.functional.batch import anywhere, has_concrete_values


def observed_entries(x: Any, mask: Any, letters: str, *, whole: bool = True) -> Tensor:
    """True where a tensor or an array has a reading: it is neither NaN nor masked there, and ``mask`` marks it.

    If ``x`` is the ``whole`` of the data and not a block of it, a mask that marks exactly the other entries is refused.
    """
    present = as_tensor(x == x if isinstance(x, Tensor) else np.ma.filled(x == x, False))
    if mask is None:
        return present
    given = fitted(mask, present, letters)
    if given.ndim and given.shape[-1] == 1 and 1 < present.shape[-1] <= 4:
        given = torch.cat([given] * present.shape[-1], -1)  # broadcasting along so short an axis is slower
    observed = present & given
    if whole and has_concrete_values(present):
        if_any(~anywhere(observed.reshape(1, -1)), lambda: _refuse_inverted(present, given))
    return observed


def _refuse_inverted(present: Tensor, given: Tensor) -> None:
    if present.any() and given.any() and (present | given).all():
        raise ValueError(
            "The mask marks exactly the NaN or masked entries as observed, so it is inverted. "
            "True means observed: pass ~mask, or no mask."
        )


def fitted(mask: Any, x: Tensor, letters: str) -> Tensor:
    """A user's mask, as bools that broadcast to ``x``."""
    return aligned(as_bool(as_tensor(mask, "The mask")).to(x.device), x.shape, letters)


def as_bool(mask: Tensor) -> Tensor:
    """True where a bool, 0/1 or 0/255 mask marks an entry as observed."""
    if mask.dtype == torch.bool:
        return mask
    marked = mask != 0

    def raise_error() -> None:
        odd = mask[marked & (mask != 1) & (mask != 255)]
        found = f"the value {odd[0].item():g}" if len(odd) else "both 1 and 255"
        raise ValueError(
            f"A mask must be bool, 0/1 or 0/255, with no fractional values, but this one holds {found}. "
            "Threshold it, for example with mask > 0.5."
        )

    if has_concrete_values(mask):
        if_any((marked != (mask == 1)).any() & (marked != (mask == 255)).any(), raise_error)
    return marked


def aligned(mask: Tensor, shape: Sequence[int], letters: str) -> Tensor:
    """Give ``mask`` the axes of the data, which has ``shape`` and one of ``letters`` an axis.

    A mask with fewer axes may leave out batch and colour, span the image plane, or line up with either
    end of the shape. If that leaves more than one reading, the layout must settle it.
    """
    everything = range(len(shape))
    picture = tuple([d for d in everything if letters[d] not in "BC"])
    plane = tuple([d for d in everything if letters[d] in "HW"])
    sample = tuple([d for d in everything if letters[d] != "B"])
    readings: list[list[int]] = []
    for dims in combinations(everything, mask.ndim):
        if not all(size == 1 or size == shape[d] for size, d in zip(mask.shape, dims, strict=True)):
            continue
        reading = [mask.shape[dims.index(d)] if d in dims else 1 for d in everything]
        if dims in (picture, plane):
            return mask.reshape(reading)
        at_an_end = dims == tuple(everything[len(shape) - mask.ndim :]) or (
            mask.ndim > 1 and dims == sample[: mask.ndim]
        )
        if (at_an_end or all(d in dims for d in picture)) and reading not in readings:
            readings.append(reading)
    if len(readings) == 1:
        return mask.reshape(readings[0])
    if readings:
        raise ValueError(
            f"A mask of shape {tuple(mask.shape)} is ambiguous for data of shape {tuple(shape)}: it could mean "
            f"{' or '.join(str(tuple(r)) for r in readings)}. Reshape it to one of these."
        )
    raise ValueError(
        f"A mask of shape {tuple(mask.shape)} does not fit data of shape {tuple(shape)}. "
        "Give it the data's shape, with 1 for any axis along which it repeats."
    )


def entry_levels(sigma: Tensor, shape: Sequence[int], letters: str) -> Tensor | None:
    """A noise level with the axes of the data, or ``None`` if it is one number or one for each sample.

    It broadcasts as a mask does. One with a single axis may also have a level for each band or variable.
    """
    samples = shape[letters.index("B")] if "B" in letters else 1
    if sigma.numel() == 1:
        return None
    slices = [axis for axis, letter in enumerate(letters) if letter in "SV" and sigma.shape == (shape[axis],)]
    if sigma.numel() == samples == sigma.shape[0]:
        if slices:
            raise ValueError(f"sigma could be for the {samples} samples or the {samples} slices. Give it all the axes.")
        return None
    if len(slices) == 1:
        return sigma.reshape([size if axis in slices else 1 for axis, size in enumerate(shape)])
    try:
        return aligned(sigma, shape, letters)
    except ValueError as error:
        raise ValueError(str(error).replace("A mask", "A sigma")) from None
