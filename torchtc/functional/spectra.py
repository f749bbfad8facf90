"""Eigendecompositions of covariance matrices, with a gradient that stays finite at repeated eigenvalues."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtc.functional.batch import tracked
from torchtc.functional.decomposition import decompose
from torchtc.functional.derivatives import FirstOrder


def eigen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors (columns) of positive semi-definite matrices ``(B, n, n)``.

    The gradient is that of first-order perturbation theory, without the rotations among equal eigenvalues, on
    which no function of the matrix depends.
    """
    vectors, values = decompose(covariance, covariance.new_zeros(len(covariance), 1), gram=False)
    if not tracked(covariance):
        return values, vectors
    change = vectors.mT @ (FirstOrder.apply(covariance) - covariance.detach()) @ vectors
    gaps = values[:, None, :] - values[:, :, None]
    distinct = gaps.abs() > 100 * torch.finfo(values.dtype).eps * values[:, -1:, None]
    turn = torch.where(distinct, change / torch.where(distinct, gaps, 1), 0)
    return values + change.diagonal(dim1=1, dim2=2), vectors + vectors @ turn
