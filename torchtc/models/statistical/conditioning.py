"""The distribution of a row's gaps, given its readings, under a mixture of Gaussians.

For a component with mean μ and precision P, take a row x with zeros in its gaps g, and the pull p = P (x − μ). The gaps
then have the covariance P_gg⁻¹ and the mean −P_gg⁻¹ p_g, so only the block of the gaps is inverted. Rows with about
equally many gaps are worked on together, and fewer are made up for by a *spare* column that nothing depends on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtc.functional.devices import on_host

# About so many numbers for one chunk of rows fit in the cache.
_CHUNK = 2**18
# Up to this size, Gauss-Jordan elimination on all blocks at once is quicker than LAPACK on one after another.
_SMALL_BLOCK = 24
# A component this much less likely than the best has no say, and subnormal weights would be slow.
_NEGLIGIBLE = -40
_BISECTIONS = 24


class Patterns(NamedTuple):
    """The rows of a batch of tables, from the one with the most gaps to the one with the fewest.

    Attributes:
        order: ``(B, rows)``.
        columns: ``(most gaps, B, rows)``, the columns of the gaps in that order of the rows, and then the spare one.
        counts: For each place in that order, the most gaps that any sample has there.
    """

    order: Tensor
    columns: Tensor
    counts: list[int]

    @staticmethod
    def of(observed: Tensor) -> Patterns:
        """Those of a mask of shape ``(B, rows, columns)``."""
        counts, order = (~observed).sum(2).sort(dim=1, descending=True, stable=True)
        most = on_host(counts.amax(0).clamp_min(1)).tolist()
        seen, columns = observed.take_along_dim(order[..., None], 1).sort(dim=2, stable=True)
        return Patterns(order, columns.masked_fill(seen, observed.shape[2])[..., : most[0]].permute(2, 0, 1), most)

    def chunks(self, rows: Tensor, components: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Consecutive rows of the table, with a spare column of ones, and the columns of their gaps."""
        rows, start = pad(rows.take_along_dim(self.order[..., None], 1), (0, 1), value=1), 0
        while start < len(self.counts):
            gaps = self.counts[start]
            chunk = _CHUNK if rows.is_cpu else 64 * _CHUNK
            stop = start + max(1, chunk // (len(rows) * components * (gaps**2 + rows.shape[2])))
            yield rows[:, start:stop], self.columns[:gaps, :, start:stop]
            start = stop

    def restored(self, chunks: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`chunks`, for the rows."""
        return torch.cat(list(chunks), 1)[..., :-1].take_along_dim(self.order.argsort(1)[..., None], 1)


class Conditional(NamedTuple):
    """For a chunk of ``rows``, the distribution of the gaps in their ``columns`` under each component.

    Attributes:
        weights: ``(B, rows, components)``. Those of a row sum to 1.
        means, covariances: ``(gaps, B, rows, components)`` and ``(gaps, gaps, B, rows, components)``.
    """

    rows: Tensor
    columns: Tensor
    weights: Tensor
    means: Tensor
    covariances: Tensor

    def mean(self) -> Tensor:
        """That of each gap."""
        return (self.means * self.weights).sum(-1)

    def median(self) -> Tensor:
        """That of each gap, by bisection. Its gradient is that of the exact root."""
        deviations = self.covariances.diagonal().movedim(-1, 0).clamp_min(1e-20).sqrt()

        def excess(point: Tensor) -> Tensor:
            return (torch.special.ndtr((point[..., None] - self.means) / deviations) * self.weights).sum(-1) - 0.5

        with torch.no_grad():
            # The median is within a standard deviation of the mean.
            point = self.mean()
            step = (((self.means - point[..., None]) ** 2 + deviations**2) * self.weights).sum(-1).sqrt()
            for _ in range(_BISECTIONS):
                step = step / 2
                point = point - step * excess(point).sign()
            heights = (-0.5 * ((point[..., None] - self.means) / deviations) ** 2).exp() / deviations
            density = (heights * self.weights).sum(-1) / (2 * torch.pi) ** 0.5 + 1e-6
        newton = -excess(point) / density
        return point + (newton - newton.detach())

    def filled(self, fills: Tensor) -> Tensor:
        """The rows, with a value for each gap."""
        return self.rows.scatter_add(2, self.columns.permute(1, 2, 0), fills.permute(1, 2, 0))


class Mixtures(NamedTuple):
    """Several Gaussian mixtures for each sample, whose conditional distributions are averaged.

    Attributes:
        sizes: The number of components of each. They follow one another along the second axis.
        weights: ``(B, components)``. Only their ratios within a mixture matter.
        means, precisions: ``(B, components, columns)`` and ``(B, components, columns, columns)``.
    """

    sizes: tuple[int, ...]
    weights: Tensor
    means: Tensor
    precisions: Tensor

    def fill(self, rows: Tensor, observed: Tensor, *, median: bool = False) -> Tensor:
        """Tables ``(B, rows, columns)`` that have zeros in their gaps, with the conditional mean or median there."""
        patterns = Patterns.of(observed)
        chunks = self.conditionals(rows, patterns)
        return patterns.restored([chunk.filled(chunk.median() if median else chunk.mean()) for chunk in chunks])

    def conditionals(self, table: Tensor, patterns: Patterns) -> Iterator[Conditional]:
        """The distribution of the gaps, a chunk of rows at a time."""
        factors = torch.linalg.cholesky_ex(self.precisions).L
        priors = (self.weights.log() + factors.diagonal(dim1=-2, dim2=-1).log().sum(-1))[:, None]
        # With the components last, every operation runs along them.
        means, precisions = pad(self.means, (0, 1)).mT[:, None], pad(self.precisions, (0, 1, 0, 1)).movedim(1, -1)
        precisions, (samples, width, _, components) = precisions.contiguous(), precisions.shape
        offsets = (precisions * means).sum(2).view(samples, 1, -1)
        for rows, columns in patterns.chunks(table, components):
            pulls = torch.baddbmm(-offsets, rows, precisions.flatten(2)).unflatten(2, (width, components))
            on_gaps = _looked_up(pulls, places_in_rows(columns, width))
            blocks, spare = _looked_up(precisions, places_in_matrices(columns, width)), columns == width - 1
            blocks.diagonal().add_(spare.permute(1, 2, 0)[:, :, None])
            covariances, log_determinants = _inverted(blocks)
            covariances.diagonal().mul_(~spare.permute(1, 2, 0)[:, :, None])
            fills = -(covariances * on_gaps).sum(1)
            distances = ((rows[..., None] - means) * pulls).sum(2) + (fills * on_gaps).sum(0)
            likelihoods = (priors - (distances + log_determinants) / 2).split(list(self.sizes), 2)
            weights = [(part - part.amax(2, keepdim=True)).clamp_min(_NEGLIGIBLE).softmax(2) for part in likelihoods]
            yield Conditional(rows, columns, torch.cat(weights, 2) / len(weights), fills, covariances)


def places_in_rows(columns: Tensor, width: int) -> Tensor:
    """The places of a chunk's gaps in its flattened rows."""
    return width * torch.arange(columns[0].numel(), device=columns.device).view(columns.shape[1:]) + columns


def places_in_matrices(columns: Tensor, width: int) -> Tensor:
    """The places of each pair of a row's gaps in a flattened batch of matrices."""
    rows = width * torch.arange(columns.shape[1], device=columns.device)[:, None] + columns
    return width * rows[:, None] + columns


def _looked_up(table: Tensor, places: Tensor) -> Tensor:
    return table.flatten(0, -2).index_select(0, places.flatten()).unflatten(0, places.shape)


def _inverted(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log-determinants of positive definite matrices along the first two axes, which are used up."""
    if len(blocks) > _SMALL_BLOCK:
        factors = torch.linalg.cholesky_ex(blocks.movedim((0, 1), (-2, -1))).L
        identity = torch.eye(len(blocks), dtype=blocks.dtype, device=blocks.device)
        halves = torch.linalg.solve_triangular(factors, identity, upper=False)
        logs = 2 * factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return blocks.copy_((halves.mT @ halves).movedim((-2, -1), (0, 1))), logs
    pivots = []
    for j, row in enumerate(blocks):
        column = blocks[:, j].clone()
        blocks[:, j].zero_()
        row[j].fill_(1)
        scaled = row / column[j]
        blocks.addcmul_(column[:, None], scaled, value=-1)
        row.copy_(scaled)
        pivots.append(column[j])
    return blocks, torch.stack(pivots).prod(0).log()
