"""Variational Bayesian matrix factorisation with an effect for each row and column (Lim and Teh, 2007).

Each row and column has a Gaussian factor, whose uncertainty is carried along. That keeps rows with a handful of
entries from overfitting, so it suits large, sparse tables such as ratings. ``auto`` uses it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, inner
from torchtc.functional.devices import cholesky_whitened
from torchtc.functional.subspace import new_directions
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.solvers.base import Solver
from torchtc.solvers.state import Point, relative

_RANK = 16


class _Side(NamedTuple):
    """The mean ``(B, n, r)`` and the second moments ``(B, n, r, r)`` of the factors of the rows or the columns.

    Component 0 is the side's own effect, and component 1 is the constant 1 that meets the other side's effect.
    """

    means: Tensor
    moments: Tensor

    def facing(self) -> "_Side":
        """As the other side meets it: with the first two components swapped."""

        def swapped(t: Tensor, dim: int) -> Tensor:
            return torch.cat([t.narrow(dim, 1, 1), t.narrow(dim, 0, 1), t.narrow(dim, 2, t.shape[dim] - 2)], dim)

        return _Side(swapped(self.means, 2), swapped(swapped(self.moments, 2), 3))


class _State(NamedTuple):
    point: Point
    rows: _Side
    columns: _Side
    noise: Tensor


def _centred(data: Observation) -> tuple[Tensor, Tensor]:
    """The values less their mean, and the mask, as matrices."""
    shape = (len(data.values), data.layout.shape[data.layout.long[0]], -1)
    return ((data.values - broadcastable(data.mean(), data.values)) * data.weight).reshape(shape), data.weight.reshape(
        shape
    )


def _updated(own: _Side, other: _Side, y: Tensor, weight: Tensor, noise: Tensor) -> tuple[_Side, Tensor]:
    """One side given the other, and the expected squared misfit. Its prior is fitted to its last posterior."""
    other, rank = other.facing(), own.means.shape[2]
    gram, right = (weight @ other.moments.flatten(2)).unflatten(2, (rank, rank)), y @ other.means
    free = (torch.arange(rank, device=y.device) != 1).to(y.dtype)
    prior = noise[:, None] / (own.moments.diagonal(dim1=2, dim2=3).mean(1) + 1e-6 * noise[:, None])
    system = (
        gram * free * free[:, None] + torch.diag_embed(prior + 1e-5 * gram.diagonal(dim1=2, dim2=3).mean(1))[:, None]
    )
    half = cholesky_whitened(system, torch.diag(free))
    inverse = half.mT @ half
    means = (inverse @ (right - gram[..., 1])[..., None])[..., 0] + (1 - free)
    moments = means[..., None] * means[..., None, :] + broadcastable(noise, inverse) * inverse
    return _Side(means, moments), inner(y, y) - 2 * inner(means, right) + inner(moments, gram)


class _Solver(Solver):
    fixed_point = False
    check_every = 4

    def init(self, data: Observation, start: Tensor) -> _State:
        y, variance = _centred(data)[0], data.deviation() ** 2
        rank = max(1, min(_RANK, min(y.shape[1:]) // 2))
        leading = new_directions(y.mT, y.new_zeros(len(y), y.shape[2], 0), rank, seed=1) * y.shape[2] ** 0.5
        sides = []
        for factors, size in ((y.new_zeros(len(y), y.shape[1], rank), variance / rank), (leading, 1e-3 * variance)):
            means = torch.cat([torch.zeros_like(factors[..., :1]), torch.ones_like(factors[..., :1]), factors], 2)
            doubt = torch.cat([variance[:, None] / 10, 0 * variance[:, None], size[:, None].expand(-1, rank)], 1)
            sides.append(_Side(means, means[..., None] * means[..., None, :] + torch.diag_embed(doubt)[:, None]))
        return _State((start,), sides[0], sides[1], variance / 4)

    def step(self, state: _State, data: Observation, k: int) -> _State:
        y, weight = _centred(data)
        rows, _ = _updated(state.rows, state.columns, y, weight, state.noise)
        columns, misfit = _updated(state.columns, rows, y.mT, weight.mT, state.noise)
        fit = (rows.means @ columns.facing().means.mT).view_as(data.values) + broadcastable(data.mean(), data.values)
        return _State((fit,), rows, columns, (misfit / data.observed).maximum(1e-6 * data.deviation() ** 2))

    def residual(self, old: _State, new: _State, data: Observation) -> Tensor:
        """The step against the noise, so that an exact fit runs on."""
        change = new.point[0] - old.point[0]
        return relative(inner(change, change) / change[0].numel(), new.noise)


@register("_sparse_factors")
class SparseFactors(Model):
    """Bayesian factors of the rows and the columns of a matrix."""

    stopping = (200, 8e-3)
    unusable = LEARNING

    def __init__(self, **options: Any):
        super().__init__(**options)
        self.solver = _Solver(**self.loop)

    def interpolated_modes(self, data: Observation) -> tuple[int, ...]:
        return data.layout.long
