"""``mixture``: the conditional mean under an average of Gaussian mixtures over the rows of a table.

    maximise Σ_rows log Σ_k π_k N(the row's readings; μ_k, Σ_k)   for each mixture, by EM

One Gaussian finds straight lines among the columns, and a mixture finds groups and curves too. Each mixture starts
from other rows and ends in another local optimum, so their average is much steadier than any one of them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import draw, inner, total
from torchtc.models.base import LEARNING, LOSSES, NOISE, Model
from torchtc.models.preparation.variables import standardised
from torchtc.models.registry import register
from torchtc.models.statistical.autoregressive import MOST_VARIABLES, time_and_variables
from torchtc.models.statistical.conditioning import Conditional, Mixtures, Patterns, places_in_matrices, places_in_rows
from torchtc.signatures import typed
from torchtc.solvers.base import Solver
from torchtc.solvers.recasting import in_double_precision, rearranged
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point, relative

# The mixtures' sizes by default, as multiples of the root of the number of rows. That root counts up to a limit, so
# that the time is linear in the rows, and it shrinks from some number of columns on, where a component needs more rows.
_MULTIPLES, _LARGEST_ROOT, _MANY_COLUMNS = (0.25, 0.25, 0.75, 0.75, 2, 2), 40, 24
# A component starts with this share of the table's covariance.
_FIRST_SPREAD = 0.3
# Each covariance is shrunk to the mean one of its mixture, with the weight of so many rows for each column.
_POOLED_ROWS = 1 / 16
# Every variance is at least this share of its column's. It is small, since some tables are nearly exact.
_RIDGE = 1e-7
# A column of two values gets this over the count of its rarer value too, or a rare label would be learned by heart.
_RARE_RIDGE = 3
# In the residual, the means count as much as so many gaps.
_FEW_GAPS = 30


def sizes_for(rows: int, columns: int, multiples: Sequence[float] = _MULTIPLES) -> tuple[int, ...]:
    """The numbers of components that suit a table."""
    root = min(rows**0.5, _LARGEST_ROOT) * min(1, _MANY_COLUMNS / columns)
    return tuple(max(1, min(round(multiple * root), rows // 3)) for multiple in multiples)


class State(NamedTuple):
    """The filled table, the mixtures, and the summed conditional variance of the gaps, which is −inf at the start."""

    point: Point
    mixtures: Mixtures
    variance: Tensor
    patterns: Patterns
    ridge: Tensor


class MixtureEM(Solver):
    """The solver, for standardised samples of shape ``(rows, columns)``. Its details are the mixtures."""

    fixed_point = False

    def __init__(self, sizes: tuple[int, ...], **options: Any):
        super().__init__(**options)
        self.sizes = sizes

    def first_estimate(self, data: Observation) -> Tensor:
        if max(self.sizes) == 1:
            return data.values
        value: Tensor = MixtureEM((1,), max_iter=self.max_iter, tol=self.tol).solve_observation(data, Request()).value
        return value

    def init(self, data: Observation, start: Tensor) -> State:
        x, (rows, _), ridge = data.impose(start), data.layout.shape, _ridge(data)
        centred = x - x.mean(1, keepdim=True)
        # A filled table varies too little, and least in the columns with most gaps.
        covariance = (centred.mT @ centred + (1 + 0.1 * (1 - data.weight).sum(1)).diag_embed()) / (rows + 1)
        orders = draw((len(self.sizes), rows), x, 0).argsort(dim=1, stable=True)
        picks = [own.repeat(-(-size // rows))[:size] for own, size in zip(orders, self.sizes, strict=True)]
        means = torch.cat([x[:, own] if len(own) > 1 else x.mean(1, keepdim=True) for own in picks], 1)
        precision = _inverse((_FIRST_SPREAD if max(self.sizes) > 1 else 1) * covariance[:, None] + ridge)
        mixtures = Mixtures(self.sizes, torch.ones_like(means[..., 0]), means, precision.expand(*means.shape, -1))
        return State((x,), mixtures, torch.full_like(data.observed, -math.inf), Patterns.of(data.mask), ridge)

    def step(self, state: State, data: Observation, k: int) -> State:
        samples, components, columns = state.mixtures.means.shape
        of_readings, of_gaps = data.values.new_zeros(2, samples, columns + 1, columns + 1, components)
        chunks = []
        for chunk in state.mixtures.conditionals(data.values, state.patterns):
            chunks.append(chunk.filled(chunk.mean()))
            _add_moments(chunk, of_readings, of_gaps)
        x = state.patterns.restored(chunks)
        moments = len(self.sizes) * (of_readings + of_readings.transpose(1, 2) + of_gaps).movedim(-1, 1)
        variance = of_gaps.diagonal(dim1=1, dim2=2).sum((1, 2)) - inner(x - data.values, x)
        return state._replace(point=(x,), mixtures=self._refitted(moments, state), variance=variance)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """How far a round moved the fills, against their uncertainty. With few gaps, the components' means count."""
        change, gaps = new.point[0] - old.point[0], total(1 - data.weight)
        of_fills = relative(inner(change, change), new.variance) ** 2
        (_, weights, means, precisions), steps = new.mixtures, (new.mixtures.means - old.mixtures.means)[..., None]
        of_means = inner(weights, (steps.mT @ precisions @ steps)[..., 0, 0]) / (total(weights) * means.shape[2])
        moved = ((gaps * of_fills + _FEW_GAPS * of_means) / (gaps + _FEW_GAPS)).sqrt()
        return moved.where(old.variance.isfinite(), 1)  # the first round only shows the start

    def _details(self, state: State) -> dict[str, Tensor]:
        return dict(zip(Mixtures._fields[1:], state.mixtures[1:], strict=True))

    def _refitted(self, moments: Tensor, state: State) -> Mixtures:
        """The mixtures for each component's sum of x xᵀ, where the last entry of x is 1."""
        counts, sums = moments[..., -1:, -1:] + 1e-9, moments[..., :-1, -1:]
        scatters, pooled = moments[..., :-1, :-1] - sums * sums.mT / counts, []
        for scatter, count in zip(*(t.split(list(self.sizes), 1) for t in (scatters, counts)), strict=True):
            pooled.append((scatter.sum(1, keepdim=True) / count.sum(1, keepdim=True)).expand_as(scatter))
        weight = _POOLED_ROWS * sums.shape[2]
        covariances = (scatters + weight * torch.cat(pooled, 1)) / (counts + weight) + state.ridge
        return Mixtures(self.sizes, counts[..., 0, 0] + 0.5, (sums / counts)[..., 0], _inverse(covariances))


def _add_moments(chunk: Conditional, of_readings: Tensor, of_gaps: Tensor) -> None:
    """With y the readings and g the gaps, add each component's sums of y (y / 2 + g)ᵀ and of g gᵀ."""
    rows, columns, weights, means, covariances = chunk
    width, components = of_gaps.shape[2:]
    halves = (rows[..., None] * (weights[:, :, None] / 2)).view(-1, components)
    halves.index_add_(0, places_in_rows(columns, width).flatten(), (means * weights).reshape(-1, components))
    of_readings.flatten(2).baddbmm_(rows.mT, halves.view(*rows.shape[:2], -1))
    products = covariances.addcmul_(means[:, None], means).mul_(weights).view(-1, components)
    of_gaps.view(-1, components).index_add_(0, places_in_matrices(columns, width).flatten(), products)


def _ridge(data: Observation) -> Tensor:
    """What is added to every covariance of each sample."""
    ends = (data.values.amin(1, keepdim=True), data.values.amax(1, keepdim=True))  # 0, in the gaps, lies between
    low, high = (((data.values == end) * data.weight).sum(1) for end in ends)
    two_values = low + high == data.weight.sum(1)
    return (_RIDGE + two_values * _RARE_RIDGE / low.minimum(high).clamp_min(1)).diag_embed()[:, None]


def _inverse(covariances: Tensor) -> Tensor:
    identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=covariances.device)
    halves: Tensor = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariances).L, identity, upper=False)
    return halves.mT @ halves


def rows_and_columns(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that make the rows of a table, and those that make its columns."""
    columns = list(layout.modes("V")) or time_and_variables(layout)[1]
    return [mode for mode in range(len(layout.shape)) if mode not in columns], columns


@register("mixture")
class Mixture(Model):
    """An average of Gaussian mixtures over the rows of a table, which finds groups and curves among its columns.

    The columns are the axis ``V``, or else all but the longest. The order of the rows is not used. It computes in
    float64.

    Args:
        components: The number of components of each mixture, or of the only one. Left out, there are six mixtures,
            whose sizes come from the shape of the table.
        fitted_rows: Fit to at most so many evenly spread rows, and then fill all. Left out, all are fitted.
        loss: ``"squared"`` fills in the conditional mean, and ``"absolute"`` the conditional median.
        **options: Those of :class:`Model`, except noise and learning.
    """

    fits_statistics = True
    stopping = (200, 0.05)
    unusable = NOISE + LEARNING
    takes = ("labels",)
    has_iterates = False
    shift = True
    sees_across_gaps = True
    footprint = 40

    @typed
    def __init__(
        self,
        *,
        components: int | Sequence[int] | None = None,
        fitted_rows: int | None = None,
        loss: str = "squared",
        **options: Any,
    ):
        super().__init__(**options)
        checks.choice("gradient", self.loop.gradient, ("unrolled", "checkpoint"))
        sizes = components if isinstance(components, Sequence) and len(components) else [components]
        self.components = None if components is None else tuple(checks.integer("components", size) for size in sizes)
        self.fitted_rows = None if fitted_rows is None else checks.integer("fitted_rows", fitted_rows)
        self.loss = checks.choice("loss", loss, LOSSES)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        modes = rows_and_columns(data.layout)
        rows, columns = (math.prod(data.layout.shape[mode] for mode in own) for own in modes)
        if columns > MOST_VARIABLES:
            raise ValueError(f"mixture takes up to {MOST_VARIABLES} columns, not {columns}. Use auto.")
        solve = partial(in_double_precision, self._on_table)  # which the covariances of nearly exact tables need
        return rearranged(solve, data, request, modes[0] + modes[1], Layout("XV", (rows, columns)))

    def fitted(self, table: Observation, request: Request) -> tuple[Mixtures, Solution]:
        """The mixtures of some standardised tables, and how their fit went."""
        rows, columns = table.layout.shape
        kept: Any = slice(None)
        if self.fitted_rows is not None and rows > self.fitted_rows:
            # At random, since every so manyth row might fall in step with a pattern among them.
            kept, rows = draw([rows], table.values, 1).argsort(stable=True)[: self.fitted_rows], self.fitted_rows
        solver = MixtureEM(self.components or sizes_for(rows, columns), max_iter=self.max_iter, tol=self.tol)
        with torch.no_grad():
            request = request._replace(start=None if request.start is None else request.start[:, kept])
            solution = solver.solve_observation(table.mapped(lambda t: t[:, kept] if t.ndim > 1 else t), request)
        return Mixtures(solver.sizes, **solution.details), replace(solution, details={})

    def _on_table(self, data: Observation, request: Request) -> Solution:
        table = standardised(data)
        start = None if request.start is None else table.from_user(request.start)
        mixtures, solution = self.fitted(table, request._replace(start=start))
        value = table.to_user(mixtures.fill(table.values, table.mask, median=self.loss == "absolute"))
        return replace(solution, value=data.impose(value))
