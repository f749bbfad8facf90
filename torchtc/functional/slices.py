"""The transform domain of the t-algebra, where a tensor is a stack of matrices that do not interact.

Two modes span the matrices, the *plane*; all others carry the *tubes* and are transformed. The transforms
are orthonormal here. Of the Fourier slices only the half that the real FFT returns is kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, add
from torchtc.functional.constants import constants
from torchtc.functional.cosine import dct, idct
from torchtc.functional.devices import exporting
from torchtc.functional.precision import full_precision
from torchtc.functional.thresholding import shrink
from torchtc.functional.unfolding import dimension, mode_product

#: A name, or a module that maps a tensor to an orthogonal matrix of its dtype.
Transform = str | nn.Module
# On tubes up to this length, such as colours, a matrix product is faster than the FFT and its copies.
_LONGEST_DENSE = 64


def transform_option(transform: Transform) -> Transform:
    """Check a ``transform`` option."""
    return transform if isinstance(transform, nn.Module) else checks.choice("transform", transform, ("fft", "dct"))


class Slicing(NamedTuple):
    """How tensors of one tube shape go to slices ``(B, K, rows, columns)`` and back."""

    plane: tuple[int, ...]
    tubes: tuple[int, ...]
    fourier: bool
    #: An orthogonal matrix that acts on whole tubes, in place of the DCT along each of their modes.
    matrix: Tensor | None = None
    #: Whether the tensor is real, so that half of its Fourier slices suffice.
    real: bool = True

    @staticmethod
    def of(x: Tensor, plane: Sequence[int] = (0, 1), transform: Transform = "fft") -> Slicing:
        """The slicing of a batch ``x``. A sample of order 1 is a single row."""
        dims = tuple([dimension(mode, x.ndim) for mode in plane])
        if len(set(dims)) != min(2, x.ndim - 1):
            raise checks.OptionError(f"The plane must be two different modes, not {tuple(plane)}.")
        tubes = tuple([size for dim, size in enumerate(x.shape) if dim and dim not in dims])
        if isinstance(transform := transform_option(transform), str):
            return Slicing(dims, tubes, transform == "fft" and bool(tubes), real=not x.is_complex())
        matrix = transform(x.new_zeros((), dtype=working_dtype(x.dtype)))
        if len(matrix) != math.prod(tubes):
            raise checks.OptionError(
                f"The transform is for tubes of {len(matrix)} entries, but here they have {math.prod(tubes)}. "
                "Tubes run along all axes but the two of the plane; check the layout."
            )
        return Slicing(dims, tubes, False, matrix)

    @property
    def gain(self) -> float:
        """The factor from these slices to those of the unnormalised transform, which the papers use."""
        return math.sqrt(math.prod(self.tubes))

    def forward(self, x: Tensor) -> Tensor:
        """The slices of ``x``."""
        x = x.movedim(self.plane, (-2, -1)) if len(self.plane) == 2 else x[:, None]
        if self.fourier or self.matrix is not None:
            x = x.to(working_dtype(x.dtype))
        if self.fourier:
            x = (torch.fft.rfftn if self.real else torch.fft.fftn)(x, dim=self._dims, norm="ortho")
        elif self.matrix is not None:
            with full_precision(x):
                x = mode_product(x.reshape(x.shape[0], len(self.matrix), *x.shape[-2:]), self.matrix, 0)
        else:
            for mode in range(len(self.tubes)):
                x = dct(x, mode)
        return x.reshape(x.shape[0], math.prod(x.shape[1:-2]), *x.shape[-2:]).contiguous()

    def inverse(self, slices: Tensor) -> Tensor:
        """The tensor with these slices."""
        x = slices.reshape(slices.shape[0], *self._stored, *slices.shape[-2:])
        if self.fourier:
            x = (torch.fft.irfftn if self.real else torch.fft.ifftn)(x, self.tubes, self._dims, norm="ortho")
        elif self.matrix is not None:
            with full_precision(x):
                x = mode_product(slices, self.matrix.mT, 0).reshape(x.shape)
        else:
            for mode in range(len(self.tubes)):
                x = idct(x, mode)
        return (x.movedim((-2, -1), self.plane) if len(self.plane) == 2 else x[:, 0]).contiguous()

    def counts(self, like: Tensor) -> Tensor:
        """How many slices of the full transform each kept slice stands for, as ``(K, 1)``."""
        counts = like.real.new_ones(self._stored)
        if self.fourier and self.real:
            counts[..., 1 : (self.tubes[-1] + 1) // 2].fill_(2)
        return counts.reshape(-1, 1)

    def shrink(self, x: Tensor, threshold: Scalar, method: str) -> Tensor:
        """t-SVT: threshold the singular values of every unnormalised slice."""
        with full_precision(x):
            return self._shrink(x.to(working_dtype(x.dtype)), threshold / self.gain, method).to(x.dtype)

    def _shrink(self, x: Tensor, threshold: Scalar, method: str) -> Tensor:
        if not (self.fourier and self.real):
            return self.inverse(shrink(self.forward(x), threshold, method))
        x = x.movedim(self.plane, (-2, -1))
        if math.prod(self.tubes) <= _LONGEST_DENSE or exporting() or x.numel() == 0:  # which the FFT refuses
            shrunk = self._shrink_in_real_basis(x, threshold, method)
        else:
            shrunk = _shrink_by_fft(x, len(self.tubes), threshold, method)
        return shrunk.movedim((-2, -1), self.plane).contiguous()

    def _shrink_in_real_basis(self, x: Tensor, threshold: Scalar, method: str) -> Tensor:
        (basis,), pairs = constants(_real_fourier_basis, self.tubes, x), _conjugate_pairs(self.tubes)
        slices = mode_product(x.flatten(1, -3), basis, 0)
        real, cosines, sines = slices.split([len(basis) - 2 * pairs, pairs, pairs], 1)
        parts = [shrink(real, threshold, method)]
        if pairs:
            # A cosine and a sine together are √2 times a Fourier slice.
            parts += _shrink_complex(cosines, sines, threshold * math.sqrt(2), method)
        return mode_product(torch.cat(parts, 1), basis.mT, 0).reshape(x.shape)

    @property
    def _dims(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.tubes) + 1))

    @property
    def _stored(self) -> tuple[int, ...]:
        return (*self.tubes[:-1], self.tubes[-1] // 2 + 1) if self.fourier and self.real else self.tubes


def _shrink_by_fft(x: Tensor, last: int, threshold: Scalar, method: str) -> Tensor:
    """SVT of the Fourier slices of a real ``x``, whose tubes run along the dimensions from 1 to ``last``.

    Along that one, the first frequency and the middle one of an even length are real, and so are treated in the same
    way. No slice is then decomposed beside its mirror image, and the real ones are much cheaper as such.
    """
    if last == 0:
        return shrink(x, threshold, method)
    size, others = x.shape[last], tuple(range(1, last))
    spectrum = torch.fft.rfft(x, dim=last, norm="ortho").contiguous()
    first, waves, middle = spectrum.split([1, (size - 1) // 2, 1 - size % 2], last)
    parts = [_shrink_by_fft(first.real.contiguous(), last - 1, threshold, method)]
    if size > 2 and others:
        slices = shrink(torch.fft.fftn(waves, dim=others, norm="ortho").contiguous(), threshold, method)
        parts.append(torch.fft.ifftn(slices, dim=others, norm="ortho"))
    elif size > 2:
        parts.append(shrink(waves, threshold, method))
    if size % 2 == 0:
        parts.append(_shrink_by_fft(middle.real.contiguous(), last - 1, threshold, method))
    result: Tensor = torch.fft.irfft(torch.cat(parts, last), size, last, "ortho")
    return result


def _shrink_complex(real: Tensor, imaginary: Tensor, threshold: Scalar, method: str) -> list[Tensor]:
    """SVT of A + iB, in its two parts. The real matrix [[A, −B], [B, A]] has the same singular values, each twice."""
    if not exporting():
        shrunk = shrink(torch.complex(real, imaginary), threshold, method)
        return [shrunk.real, shrunk.imag]
    blocks = torch.cat([torch.cat([real, imaginary], -2), torch.cat([-imaginary, real], -2)], -1)
    return list(shrink(blocks, threshold, method)[..., : real.shape[-1]].chunk(2, -2))


def _conjugate_pairs(tubes: Sequence[int]) -> int:
    """The number of Fourier waves that are not real, counting each with its mirror image as one."""
    return (math.prod(tubes) - math.prod([2 - size % 2 for size in tubes])) // 2


def _real_fourier_basis(tubes: Sequence[int], like: Tensor) -> tuple[Tensor]:
    """Orthonormal rows: the waves that are real, then the cosines and the sines."""
    count, pairs = math.prod(tubes), _conjugate_pairs(tubes)
    place, reals = torch.arange(count, device=like.device), count - 2 * pairs
    axes = [(size, math.prod(tubes[i + 1 :])) for i, size in enumerate(tubes)]
    # A wave is real if it is its own mirror image. Of each other pair, the first is kept.
    mirror = add((size - place // stride % size) % size * stride for size, stride in axes)
    waves = (place + count * ((place != mirror).long() + (place > mirror).long())).argsort()[: reals + pairs, None]
    # Reducing the angles in whole numbers keeps them accurate in float32.
    turns = add((waves // stride * (place // stride) % size).to(like.dtype) / size for size, stride in axes)
    plain, angles = (2 * math.pi * turns).split([reals, pairs])
    rows = torch.cat([plain.cos(), math.sqrt(2) * angles.cos(), math.sqrt(2) * angles.sin()])
    return (rows / math.sqrt(count),)
