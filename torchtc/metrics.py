"""How close an estimate is to a reference. Each function takes ``(estimate, reference)``, tensors or arrays.

With ``axis``, the result has one value for each slice along that axis: use it for the samples of a batch,
or take its mean for the usual score of a video or a cube.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.arrays import as_tensor
from torchtc.functional.batch import working_dtype

__all__ = ["psnr", "rse", "sdr"]


def psnr(estimate: Any, reference: Any, *, peak: float | None = None, axis: int | None = None) -> Tensor:
    """Peak signal-to-noise ratio in dB. ``peak`` is 1 for a float reference, and the type's maximum for integers.

    Example:
        >>> psnr(torch.full((4,), 0.1), torch.zeros(4))
        tensor(20.)
    """
    x, y = _pair(estimate, reference)
    return -10 * _slices((x - y) / _peak(reference, peak), axis).square().mean(-1).log10()


def rse(estimate: Any, reference: Any, *, axis: int | None = None) -> Tensor:
    """Relative error, ``‖estimate − reference‖ / ‖reference‖``."""
    x, y = _pair(estimate, reference)
    unit = y.abs().max().clamp_min(torch.finfo(y.dtype).tiny)
    error, size = (torch.linalg.vector_norm(_slices(t / unit, axis), dim=-1) for t in (x - y, y))
    return torch.where(error == 0, 0, error / size)


def sdr(estimate: Any, reference: Any, *, axis: int | None = None) -> Tensor:
    """Signal-to-distortion ratio in dB, ``−20 log10(rse)``."""
    return -20 * rse(estimate, reference, axis=axis).log10()


def _pair(estimate: Any, reference: Any) -> tuple[Tensor, Tensor]:
    x, y = as_tensor(estimate, "The estimate"), as_tensor(reference, "The reference")
    if x.shape != y.shape:
        raise ValueError(
            f"The estimate has shape {tuple(x.shape)} and the reference {tuple(y.shape)}; they must match."
        )
    dtype = torch.promote_types(working_dtype(x.dtype), working_dtype(y.dtype))
    return x.to(dtype), y.to(x.device, dtype)


def _peak(reference: Any, peak: float | None) -> float:
    if peak is not None:
        return checks.number("peak", peak, strict=True)
    dtype = as_tensor(reference).dtype
    return 1.0 if dtype.is_floating_point or dtype == torch.bool else float(torch.iinfo(dtype).max)


def _slices(x: Tensor, axis: int | None) -> Tensor:
    return x.flatten() if axis is None else x.movedim(axis, 0).reshape(x.shape[axis], -1)
