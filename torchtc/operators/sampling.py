"""Measurements that keep only a part of the signal: its local means, or some of its Fourier coefficients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import LinearOperator
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, squares
from torchtc.functional.constants import Constants, constants
from torchtc.functional.unfolding import dimension, distinct_dimensions
from torchtc.signatures import in_working_dtype, typed


class Downsample(LinearOperator):
    """The mean of each block of ``factor`` entries along ``modes``, by default the last two."""

    @typed
    def __init__(self, factor: int, modes: Sequence[int] = (-2, -1)):
        super().__init__()
        self.factor, self.modes = checks.integer("factor", factor), tuple(modes)

    def forward(self, x: Tensor) -> Tensor:
        for dim in [dimension(mode, x.ndim) for mode in self.modes]:
            if x.shape[dim] % self.factor:
                raise ValueError(
                    f"An axis of length {x.shape[dim]} cannot be cut into blocks of {self.factor}. Crop it."
                )
            x = x.unflatten(dim, (-1, self.factor)).mean(dim + 1)
        return x

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        for mode in self.modes:
            y = y.repeat_interleave(self.factor, dimension(mode, y.ndim)) / self.factor
        return y

    def norm_bound(self) -> float:
        return float(self.factor ** (-len(self.modes) / 2))

    def squared_row_norms(self, y: Tensor) -> float:
        return self.norm_bound() ** 2


class FourierSampling(LinearOperator):
    """The orthonormal Fourier transform along ``modes``, with frequency zero in the middle, times ``mask``.

    Args:
        mask: True at the coefficients that are measured. It broadcasts from the right. By default all are.
        modes: By default the last two.
        real: The unknown is real.
        centred: The origin of the image is in its middle too, as in a scanner's data.
    """

    @typed
    def __init__(
        self, mask: Tensor | None = None, modes: Sequence[int] = (-2, -1), *, real: bool = False, centred: bool = False
    ):
        super().__init__()
        self.mask, self.modes, self.real, self.centred = mask, tuple(modes), real, centred

    def forward(self, x: Tensor) -> Tensor:
        dims = distinct_dimensions(self.modes, x.ndim)
        if not self.centred:
            return self._masked(torch.fft.fftshift(torch.fft.fftn(x, dim=dims, norm="ortho"), dims))
        before, after = _phases(x, dims)
        return self._masked(torch.fft.fftn(x * before, dim=dims, norm="ortho") * after)

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        dims, y = distinct_dimensions(self.modes, y.ndim), self._masked(y, conjugate=True)
        x: Tensor
        if self.centred:
            before, after = _phases(y, dims)
            x = torch.fft.ifftn(y * after.conj(), dim=dims, norm="ortho") * before.conj()
        else:
            x = torch.fft.ifftn(torch.fft.ifftshift(y, dims), dim=dims, norm="ortho")
        return x.real if self.real else x

    def norm_bound(self) -> Scalar:
        if self.mask is None or self.mask.dtype == torch.bool:
            return 1.0
        return self.mask.abs().max().clamp_min(1).to(working_dtype(self.mask.real.dtype))

    def squared_row_norms(self, y: Tensor) -> Scalar | None:
        if self.real:  # which ties each coefficient to its opposite
            return None
        return 1.0 if self.mask is None else squares(self._masked(torch.ones_like(y)))

    def _masked(self, y: Tensor, *, conjugate: bool = False) -> Tensor:
        if self.mask is None:
            return y
        sizes = zip(self.mask.shape[::-1], y.shape[::-1], strict=False)
        if self.mask.ndim > y.ndim or any(length not in (1, size) for length, size in sizes):
            raise ValueError(
                f"A sampling mask of shape {tuple(self.mask.shape)} does not broadcast to {tuple(y.shape)}."
            )
        mask = self.mask.to(y.device)
        return y * (mask.conj() if conjugate else mask)


def _phases(x: Tensor, dims: Sequence[int]) -> Constants:
    """Factors before and after an FFT, which centre both of its sides. That is quicker than shifting them."""
    return constants(_ramps, tuple(size if dim in dims else 1 for dim, size in enumerate(x.shape)), x.real)


def _ramps(shape: tuple[int, ...], like: Tensor) -> Constants:
    turns = [like.new_zeros(())] * 2
    for dim, size in enumerate(shape):
        index, middle = torch.arange(size, device=like.device).view(-1, *[1] * (len(shape) - dim - 1)), size // 2
        # Reducing the angle in whole numbers keeps it accurate in float32.
        steps = middle * index % size, middle * (index - middle) % size
        turns = [total + own.to(like.dtype) / size for total, own in zip(turns, steps, strict=True)]
    return tuple(torch.polar(torch.ones_like(total), 2 * math.pi * (total % 1)) for total in turns)
