"""Convolution as a linear operator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import LinearOperator
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import root
from torchtc.functional.differences import padded
from torchtc.functional.unfolding import distinct_dimensions
from torchtc.signatures import in_working_dtype, typed


class Blur(LinearOperator):
    """Convolution with a centred ``kernel`` along ``modes``, by default the last ones.

    Args:
        kernel: It is real, and has one axis for each mode.
        modes: The modes to blur.
        boundary: What lies beyond the border. ``"reflect"`` mirrors the data, with its last entry repeated, as
            ``scipy.ndimage`` does. ``"circular"`` wraps round. ``"valid"`` assumes nothing: the unknown then has a
            margin, and is longer than the measurement by the kernel's length less 1.
    """

    @typed
    def __init__(self, kernel: Tensor, modes: Sequence[int] | None = None, *, boundary: str = "reflect"):
        super().__init__()
        if kernel.is_complex() or not kernel.numel():
            raise checks.OptionError("The kernel must be real, with one entry or more. The data may be complex.")
        self.kernel = kernel
        self.modes = tuple(range(-kernel.ndim, 0) if modes is None else modes)
        if len(self.modes) != kernel.ndim:
            raise checks.OptionError(f"The kernel has {kernel.ndim} axes, so modes must name {kernel.ndim} modes.")
        self.boundary = checks.choice("boundary", boundary, ("reflect", "valid", "circular"))

    def forward(self, x: Tensor) -> Tensor:
        self._refuse_smaller(x)
        margins = self._margins(x.ndim)
        for dim, before, after in margins if self.boundary == "reflect" else ():
            ends = x.narrow(dim, 0, before), x.narrow(dim, x.shape[dim] - after, after)
            x = torch.cat([ends[0].flip(dim), x, ends[1].flip(dim)], dim)
        x = self._circular(x, adjoint=False)
        for dim, before, after in margins:
            x = x.narrow(dim, before, x.shape[dim] - before - after)
        return x

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        if self.boundary != "valid":
            self._refuse_smaller(y)
        margins = self._margins(y.ndim)
        for dim, before, after in margins:
            y = padded(y, dim, before, after)
        y = self._circular(y, adjoint=True)
        for dim, before, after in margins if self.boundary == "reflect" else ():
            y = _folded(y, dim, before, after)
        return y

    def norm_bound(self) -> Tensor:
        """The root of the largest row sum times the largest column sum of the absolute values (Schur's test)."""
        sizes = self.kernel.to(working_dtype(self.kernel.dtype)).abs()
        if self.boundary != "reflect":
            return sizes.sum()
        # A column sum is that of the kernel, or near a border a partial sum, to which a mirrored entry adds its own.
        columns = sizes
        for axis, length in enumerate(sizes.shape):
            rising = columns.flip(axis).cumsum(axis)
            falling = rising.narrow(axis, length - 1, 1) - rising.narrow(axis, 0, length - 1)
            columns = _folded(torch.cat([rising, falling], axis), axis, (length - 1) // 2, length // 2)
        return root(sizes.sum() * columns.max())

    def _margins(self, ndim: int) -> list[tuple[int, int, int]]:
        """For each dimension, how far the kernel reaches beyond its two ends."""
        dims = distinct_dimensions(self.modes, ndim)
        lengths = zip(dims, self.kernel.shape, strict=True)
        return [] if self.boundary == "circular" else [(dim, (n - 1) // 2, n // 2) for dim, n in lengths]

    def _refuse_smaller(self, x: Tensor) -> None:
        sizes = [x.shape[dim] for dim in distinct_dimensions(self.modes, x.ndim)]
        if any(length > size for length, size in zip(self.kernel.shape, sizes, strict=True)):
            raise ValueError(f"A kernel of shape {tuple(self.kernel.shape)} is larger than the data, {tuple(sizes)}.")

    def _circular(self, x: Tensor, *, adjoint: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self._circular(x.real, adjoint=adjoint), self._circular(x.imag, adjoint=adjoint))
        dims = distinct_dimensions(self.modes, x.ndim)
        last = list(range(-len(dims), 0))
        lengths = [x.shape[d] for d in dims]
        # Within the margins nothing wraps round, so more zeros change nothing.
        sizes = lengths if self.boundary == "circular" else [_fast_length(length) for length in lengths]
        kernel = self.kernel.to(x)
        for axis, size in enumerate(sizes):
            length = kernel.shape[axis]
            kernel = padded(kernel, axis, 0, size - length).roll(-(length // 2), axis)
        response = torch.fft.rfftn(kernel)
        spectrum = torch.fft.rfftn(x.movedim(dims, last), sizes, last) * (response.conj() if adjoint else response)
        return torch.fft.irfftn(spectrum, sizes, last)[(..., *[slice(length) for length in lengths])].movedim(
            last, dims
        )


def _fast_length(least: int) -> int:
    """A length with small prime factors, on which the FFT is several times as fast."""
    return min([odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15)])


def _folded(y: Tensor, dim: int, before: int, after: int) -> Tensor:
    """The adjoint of mirroring: each margin is added to the entries of which it is a copy."""
    size = y.shape[dim] - before - after
    first, inside, last = y.split([before, size, after], dim)
    return inside + padded(first.flip(dim), dim, 0, size - before) + padded(last.flip(dim), dim, size - after, 0)
