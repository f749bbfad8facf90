"""ADMM's linear system, Σ ρ_i K_iᵀK_i x = b."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc.core.linear_operator import is_isometry
from torchtc.functional.batch import add, broadcastable
from torchtc.functional.constants import constants
from torchtc.functional.cosine import LONGEST_DENSE, dct, dct_matrix, idct, laplacian_eigenvalues
from torchtc.functional.linear import conjugate_gradient
from torchtc.functional.unfolding import dimension, mode_product
from torchtc.operators import Gradient, LinearOperator

_CG_STEPS = 8
# From this length, halving a basis gains more on a CPU than the extra passes cost.
_LEAST_HALVED = 128
# This is more than any eigenvalue of DᵀD.
_APART = 8


class Basis(NamedTuple):
    """Eigenvectors (rows) and eigenvalues of DᵀD along a mode; no matrix means the DCT by FFT.

    Each eigenvector is odd or even about the middle. A ``halved`` basis has the odd ones first, and keeps only their
    first halves, which halves the arithmetic.
    """

    mode: int
    matrix: Tensor | None
    eigenvalues: Tensor
    halved: bool = False

    @staticmethod
    def of(x: Tensor, mode: int, *, central: bool = False, halving: bool = False) -> Basis:
        """The basis for the forward or central difference along a mode of ``x``."""
        x, size = x.real, x.shape[mode + 1]
        matrix: Tensor | None
        if central:
            matrix, eigenvalues = constants(_central_basis, size, x)
        else:
            matrix, eigenvalues = dct_matrix(size, x) if size <= LONGEST_DENSE else None, laplacian_eigenvalues(size, x)
        halved = False
        if halving and matrix is not None and x.is_cpu and size >= _LEAST_HALVED and size % 2 == 0:
            if not central:
                matrix, eigenvalues = (torch.cat([t[1::2], t[::2]]) for t in (matrix, eigenvalues))
            matrix, halved = matrix[:, : size // 2].contiguous(), True
        return Basis(mode, matrix, eigenvalues.reshape(size, *[1] * (x.ndim - mode - 2)), halved)

    def coefficients(self, x: Tensor) -> Tensor:
        """Those of ``x`` along the mode."""
        if self.matrix is None:
            return dct(x, self.mode)
        if not self.halved:
            return mode_product(x, self.matrix, self.mode)
        dim, (odd, even) = dimension(self.mode, x.ndim), self.matrix.chunk(2)
        first, second = x.chunk(2, dim)
        second = second.flip(dim)
        return torch.cat(
            [mode_product(first - second, odd, self.mode), mode_product(first + second, even, self.mode)], dim
        )

    def values(self, coefficients: Tensor) -> Tensor:
        """The inverse of :meth:`coefficients`."""
        if self.matrix is None:
            return idct(coefficients, self.mode)
        if not self.halved:
            return mode_product(coefficients, self.matrix.mT, self.mode)
        dim = dimension(self.mode, coefficients.ndim)
        pairs = zip(coefficients.chunk(2, dim), self.matrix.chunk(2), strict=True)
        odd, even = (mode_product(part, vectors.mT, self.mode) for part, vectors in pairs)
        return torch.cat([even + odd, (even - odd).flip(dim)], dim)


def _central_basis(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """It has no closed form. It is found on the host, so that an exported graph holds it as a constant."""
    difference = np.asarray(np.gradient(np.eye(size), axis=0)) if size > 1 else np.zeros((1, 1))
    # Adding the reversal sets the odd eigenvectors apart from the even ones, and before them.
    values, vectors = np.linalg.eigh(difference.T @ difference + _APART * np.eye(size)[::-1])
    values = values - _APART * np.sign(values)
    matrix, eigenvalues = (
        torch.from_numpy(t).to(like.dtype).to(like.device) for t in (vectors.T.copy(), values.clip(0))
    )
    return matrix, eigenvalues


def filtered(x: Tensor, bases: Sequence[Basis], divisor: Tensor) -> Tensor:
    """Divide the coefficients of ``x`` in the product of ``bases`` by ``divisor``."""
    for basis in bases:
        x = basis.coefficients(x)
    x = x / divisor
    for basis in bases:
        x = basis.values(x)
    return x


def diagonalise(operators: Sequence[LinearOperator], x: Tensor) -> tuple[Basis, ...] | None:
    """Bases in which every KᵀK is diagonal, or ``None`` if there are none."""
    central: dict[int, bool] = {}
    for operator in operators:
        if type(operator) is Gradient:
            for mode in operator.modes:
                dim = dimension(mode, x.ndim)
                too_long = operator.central and x.shape[dim] > 4 * LONGEST_DENSE
                if too_long or central.setdefault(dim - 1, operator.central) != operator.central:
                    return None
        elif not is_isometry(operator):
            return None
    return tuple([Basis.of(x, mode, central=kind, halving=True) for mode, kind in central.items()])


def solve_exactly(
    operators: Sequence[LinearOperator], penalties: Sequence[Tensor], b: Tensor, bases: Sequence[Basis]
) -> Tensor:
    """Solve in the bases from :func:`diagonalise`."""
    eigenvalues = {basis.mode: basis.eigenvalues for basis in bases}
    constant, varying = [], []
    for operator, penalty in zip(operators, penalties, strict=True):
        if isinstance(operator, Gradient):
            for mode, scale in zip(operator.modes, operator.scales, strict=True):
                varying.append(broadcastable(penalty * scale * scale, b) * eigenvalues[mode % (b.ndim - 1)])
        else:
            constant.append(broadcastable(penalty, b))
    return filtered(b, bases, add(constant + varying))


def solve_roughly(
    operators: Sequence[LinearOperator], penalties: Sequence[Tensor], b: Tensor, x: Tensor, *, linear: bool
) -> Tensor:
    """Improve the last ``x`` by conjugate gradients.

    ``linear`` takes a gradient step instead, since conjugate gradients have no derivative at their solution.
    """
    pairs = list(zip(operators, penalties, strict=True))

    def apply(v: Tensor) -> Tensor:
        return add(broadcastable(penalty, v) * operator.adjoint(operator(v)) for operator, penalty in pairs)

    if linear:
        return x + (b - apply(x)) / broadcastable(add(penalty * op.norm_bound() ** 2 for op, penalty in pairs), x)
    return conjugate_gradient(apply, x, b - apply(x), _CG_STEPS)
