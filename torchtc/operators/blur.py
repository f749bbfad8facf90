"""Convolution as a linear operator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.terms import LinearOperator
from torchtc.functional import differences
from torchtc.functional.unfolding import distinct_dimensions
from torchtc.signatures import in_working_dtype, typed


class Blur(LinearOperator):
    """Circular convolution with a centred ``kernel`` along ``modes``, by default the last ones."""

    @typed
    def __init__(self, kernel: Tensor, modes: Sequence[int] | None = None):
        super().__init__()
        if kernel.is_complex() or not kernel.numel():
            raise checks.OptionError("The kernel must be real, with one entry or more. The data may be complex.")
        self.kernel = kernel
        self.modes = tuple(range(-kernel.ndim, 0) if modes is None else modes)
        if len(self.modes) != kernel.ndim:
            raise checks.OptionError(f"The kernel has {kernel.ndim} axes, so modes must name {kernel.ndim} modes.")

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, adjoint=False)

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, adjoint=True)

    def norm_bound(self) -> Tensor:
        return self.kernel.abs().sum()

    def _filter(self, x: Tensor, *, adjoint: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self._filter(x.real, adjoint=adjoint), self._filter(x.imag, adjoint=adjoint))
        dims = distinct_dimensions(self.modes, x.ndim)
        last = list(range(-len(dims), 0))
        sizes = [x.shape[d] for d in dims]
        if any(length > size for length, size in zip(self.kernel.shape, sizes, strict=True)):
            raise ValueError(f"A kernel of shape {tuple(self.kernel.shape)} is larger than the data, {tuple(sizes)}.")
        kernel = self.kernel.to(x)
        for axis, size in enumerate(sizes):
            length = kernel.shape[axis]
            kernel = differences.padded(kernel, axis, 0, size - length).roll(-(length // 2), axis)
        response = torch.fft.rfftn(kernel)
        spectrum = torch.fft.rfftn(x.movedim(dims, last), dim=last) * (response.conj() if adjoint else response)
        return torch.fft.irfftn(spectrum, sizes, last).movedim(last, dims)
