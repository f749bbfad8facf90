"""How close an estimate is to a reference. Each function takes ``(estimate, reference)``, tensors or arrays.

With ``axis``, the result has one value for each slice along that axis: use it for the samples of a batch,
or take its mean for the usual score of a video or a cube.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor
from torchtc.core.layout import Layout
from torchtc.dtypes import working_dtype
from torchtc.signatures import export_functions

__all__ = ["ergas", "fsim", "psnr", "rse", "sam", "sdr", "ssim"]


def psnr(estimate: Any, reference: Any, *, peak: float | None = None, axis: int | None = None) -> Tensor:
    """Peak signal-to-noise ratio in dB. ``peak`` is 1 for a float reference, and the type's maximum for integers.

    Example:
        >>> psnr(torch.full((4,), 0.1), torch.zeros(4))
        tensor(20.)
    """
    x, y = _pair(estimate, reference, axis)
    return -10 * _slices((x - y) / _peak(reference, peak), axis).square().mean(-1).log10()


def rse(estimate: Any, reference: Any, *, axis: int | None = None) -> Tensor:
    """Relative error, ``‖estimate − reference‖ / ‖reference‖``."""
    x, y = _pair(estimate, reference, axis)
    unit = y.abs().max().clamp_min(torch.finfo(y.dtype).tiny)
    error, size = (torch.linalg.vector_norm(_slices(t / unit, axis), dim=-1) for t in (x - y, y))
    return torch.where(error == 0, 0, error / size)


def sdr(estimate: Any, reference: Any, *, axis: int | None = None) -> Tensor:
    """Signal-to-distortion ratio in dB, ``−20 log10(rse)``."""
    return -20 * rse(estimate, reference, axis=axis).log10()


def ssim(estimate: Any, reference: Any, *, peak: float | None = None, axis: int | None = None) -> Tensor:
    """Structural similarity (Wang et al., 2004), with its 11 × 11 Gaussian window, from piq.

    Without ``axis`` it is the mean over grey slices: the channels of a colour image, or the slices of the
    last axis. Values are clipped to ``[0, peak]``.
    """
    import piq

    return _by_picture(partial(piq.ssim, downsample=False), estimate, reference, peak, axis)


def fsim(estimate: Any, reference: Any, *, peak: float | None = None, axis: int | None = None) -> Tensor:
    """Feature similarity (Zhang et al., 2011), from piq, over grey slices as for :func:`ssim`."""
    import piq

    return _by_picture(partial(piq.fsim, chromatic=False), estimate, reference, peak, axis)


def ergas(estimate: Any, reference: Any, *, bands: int = -1, axis: int | None = None) -> Tensor:
    """``100 · sqrt(mean over bands of MSE / mean²)``, with the reference's mean. ``bands`` is the spectral axis."""
    x, y = (_spectra(t, bands, axis) for t in _pair(estimate, reference, bands, axis))
    scores = 100 * ((x - y) / y.mean(2, keepdim=True)).square().mean((1, 2)).sqrt()
    return scores[0] if axis is None else scores


def sam(estimate: Any, reference: Any, *, bands: int = -1, axis: int | None = None) -> Tensor:
    """The mean angle in degrees between the spectra along ``bands``; with ``axis == bands``, between the slices.

    Pairs with a zero spectrum have no angle, and are left out.
    """
    x, y = (_spectra(t, bands, axis) for t in _pair(estimate, reference, bands, axis))
    if x.shape[1] == 1:
        x, y = x.mT, y.mT
    x, y = (t / torch.linalg.vector_norm(t, dim=1, keepdim=True) for t in (x, y))
    angles = 2 * torch.atan2(torch.linalg.vector_norm(x - y, dim=1), torch.linalg.vector_norm(x + y, dim=1))
    scores = angles.rad2deg().nanmean(1)
    return scores[0] if axis is None else scores


def usual_peak(largest: float) -> float:
    """The peak of data in unknown units: its largest magnitude, or 1 or 255 if it comes within a tenth of that.

    Pictures are often stored as floats. Other units move a PSNR by less than 1 dB.
    """
    return next((full for full in (1, 255) if 0.9 * full <= largest <= full), largest or 1)


def suitable_scores(
    estimate: Any, reference: Any, letters: str | None, peak: float | None, slices: int | None, table: bool
) -> tuple[dict[str, float], float]:
    """The metrics that suit the data, and the peak they used. Entries that the reference lacks do not count."""
    x, y = (t.double() for t in _pair(estimate, reference))
    known = ~y.isnan()
    if x[known].isnan().any() or not known.any():
        raise ValueError("The result has gaps where the reference has values. Complete it first.")
    if slices is not None and not (known.all() and -y.ndim <= slices < y.ndim):
        raise ValueError(f"--slices must name an axis of shape {tuple(y.shape)}, in a reference with no gaps.")
    peak = peak or (255 if as_tensor(reference).dtype == torch.uint8 else usual_peak(float(y[known].abs().max())))
    x, y, letters = (x, y, letters) if known.all() else (x[known], y[known], None)
    scores = {"psnr": psnr(x, y, peak=peak, axis=slices).mean(), "rmse": (x - y).square().mean().sqrt()}
    scores |= {"rse": rse(x, y), "sdr": sdr(x, y)}
    layout = Layout.of(letters, y.shape)
    if len(layout.plane) == 2 and min(sides := [y.shape[mode] for mode in layout.plane]) >= 11 and not table:
        a, b = (t.movedim(layout.plane, (-2, -1)).reshape(-1, *sides) for t in (x, y))
        scores |= {measure.__name__: measure(a, b, peak=peak, axis=0).mean() for measure in (ssim, fsim)}
        for bands in (layout.modes("SC") or [mode for mode in layout.long if mode not in layout.plane])[-1:]:
            scores |= {"ergas": ergas(x, y, bands=bands), "sam": sam(x, y, bands=bands)}
    return {name: float(score) for name, score in scores.items()}, peak


def _spectra(x: Tensor, bands: int, axis: int | None) -> Tensor:
    """``(slices, bands, pixels)``."""
    if axis is None:
        return _slices(x, bands)[None]
    if axis % x.ndim == bands % x.ndim:
        return _slices(x, bands)[:, None]
    return x.movedim((axis, bands), (0, 1)).reshape(x.shape[axis], x.shape[bands], -1)


def _by_picture(
    measure: Callable[..., Tensor], estimate: Any, reference: Any, peak: float | None, axis: int | None
) -> Tensor:
    x, y = ((t / _peak(reference, peak)).clamp(0, 1) for t in _pair(estimate, reference, axis))
    x, y = (t[None] if axis is None else t.movedim(axis, 0) for t in (x, y))
    plane = [mode + 1 for mode in Layout.of(None, x.shape[1:]).plane]
    if len(plane) < 2 or min(x.shape[dim] for dim in plane) < 11:
        raise ValueError(f"SSIM and FSIM need pictures of at least 11 × 11, but the shape is {tuple(x.shape[1:])}.")
    a, b = (t.movedim(plane, (-2, -1)).reshape(-1, 1, *[t.shape[dim] for dim in plane]) for t in (x, y))
    scores = torch.cat([measure(i, j, reduction="none") for i, j in zip(a.split(16), b.split(16), strict=True)])
    return scores.mean() if axis is None else scores.reshape(len(x), -1).mean(1)


def _pair(estimate: Any, reference: Any, *axes: int | None) -> tuple[Tensor, Tensor]:
    x, y = as_tensor(estimate, "The estimate"), as_tensor(reference, "The reference")
    if x.shape != y.shape:
        raise ValueError(
            f"The estimate has shape {tuple(x.shape)} and the reference {tuple(y.shape)}; they must match."
        )
    for axis in (axis for axis in axes if axis is not None):
        checks.axis(axis, x.shape)
    dtype = torch.promote_types(working_dtype(x.dtype), working_dtype(y.dtype))
    return x.to(dtype), y.to(x.device, dtype)


def _peak(reference: Any, peak: float | None) -> float:
    if peak is not None:
        return checks.number("peak", peak, strict=True)
    dtype = as_tensor(reference).dtype
    return 1.0 if dtype.is_floating_point or dtype == torch.bool else float(torch.iinfo(dtype).max)


def _slices(x: Tensor, axis: int | None) -> Tensor:
    return x.flatten() if axis is None else x.movedim(axis, 0).reshape(x.shape[axis], -1)


export_functions(globals())
