"""The base of solvers for f(x) + Σ g_i(K_i x)."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.core.terms import (
    Exact,
    Identity,
    LinearOperator,
    Split,
    Terms,
    as_split,
    as_term,
    first_fill,
    operator_option,
    splits_of,
    term_at,
)
from torchtc.functional.batch import Scalar, add, broadcastable, inner, per_sample, ratio
from torchtc.solvers.base import Factors, Solver
from torchtc.solvers.loop import Request

# One iteration that moves the entries by so many times their spread has run away.
_RUNAWAY = 3


class SplittingSolver(Solver):
    """Holds the terms g, the fidelity f, and a learnable multiplier for the weight of each."""

    takes = ("complex", "confidence")
    steps: Factors

    def __init__(
        self,
        terms: Iterable[Terms],
        fidelity: Terms | None = None,
        *,
        operator: LinearOperator | None = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.terms = nn.ModuleList([as_term(term) for term in terms])
        self.fidelity = Exact() if fidelity is None else as_term(fidelity)
        self.operator = operator_option(operator)
        self.weights = self.factors("weights", len(self.terms) + 1)

    def summands(self, data: Observation, k: int) -> tuple[Split, list[Split], list[int]]:
        """f, the summands g_i(K_i x), and the index of the term that each came from, at iteration ``k``."""
        weights = self.weights.at(k, data.values)
        splits, owners = [], []
        for index, term in enumerate(self.terms):
            for split in splits_of(term_at(term, k), data.domain or data):
                splits.append(weighted(split, weights[index]))
                owners.append(index)
        fidelity = weighted(as_split(term_at(self.fidelity, k), data), weights[-1])
        if self.operator is None:
            return fidelity, splits, owners
        # The fidelity then acts on H x, as one more summand, and nothing is left of f.
        nothing = Split(Identity(), lambda x, step: x)
        return nothing, [*splits, fidelity._replace(operator=self.operator)], [*owners, len(self.terms)]

    def step_factors(self, k: int, calm: Tensor) -> list[Scalar]:
        """The learned factors on the steps of iteration ``k``. A sample that is no longer ``calm`` goes without."""
        factors = self.steps.at(k, calm)
        return [torch.lerp(torch.ones_like(calm), f, calm) if isinstance(f, Tensor) else f for f in factors]

    def still_calm(self, calm: Tensor, old: Tensor, new: Tensor, spread: Tensor) -> Tensor:
        """``calm`` is 1 for a sample until learned steps have made it run away, and then 0 for good.

        No fixed range would do: trained steps often exceed the stable one for a few iterations, and gain by that.
        """
        if not self.learn:
            return calm
        move = (new - old).detach()
        return calm * (inner(move, move) <= (_RUNAWAY * spread) ** 2 * math.prod(move.shape[1:]))

    def first_estimate(self, data: Observation) -> Tensor:
        return first_fill(self.terms, data) if data.domain is None else data.domain.values

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if self.operator is None:
            return super().solve_observation(data, request)
        start = None if request.start is None else _back_projected(self.operator, request.start)
        # Fourier gaps start at zero.
        filled = (
            data.pulled(torch.zeros_like(data.values)) if data.values.is_complex() else first_fill(self.terms, data)
        )
        guess = _back_projected(self.operator, filled)
        return super().solve_observation(_with_domain(data, guess), request._replace(start=start))

    def _cast(self, value: Tensor, x: Tensor, data: Observation) -> Tensor:
        """An operator may measure a real unknown in complex numbers."""
        return super()._cast(value, x if value.is_complex() else x.real, data)


def _back_projected(operator: LinearOperator, y: Tensor) -> Tensor:
    """The multiple of Hᵀ y that explains y best."""
    x = operator.adjoint(y)
    image = operator(x)
    if image.shape != y.shape:
        raise ValueError(f"The operator gives shape {tuple(image.shape)}, but the data has {tuple(y.shape)}.")
    return x * broadcastable(ratio(inner(image, y), inner(image, image)), x)


def _with_domain(data: Observation, x: Tensor) -> Observation:
    """The data with a first guess at the unknown, from which terms take its shape."""
    layout = data.layout._replace(shape=tuple(x.shape[1:])) if x.ndim == data.values.ndim else Layout.plain(x.shape[1:])
    unseen = torch.zeros_like(x.real)
    return data._replace(
        domain=Observation(x, unseen > 0, unseen, layout, data.scale, data.offset, autocast=data.autocast)
    )


def spread_of_unknown(data: Observation, deviation: Tensor) -> Tensor:
    """The data's ``deviation``; or with an operator, the root mean square of the first guess."""
    if data.domain is None:
        return deviation.detach()
    guess = data.domain.values.detach()
    return (inner(guess, guess) / math.prod(guess.shape[1:])).sqrt()


def weighted(split: Split, weight: Scalar) -> Split:
    """The summand times ``weight``."""
    if not isinstance(weight, Tensor) and weight == 1:
        return split
    return split._replace(prox=lambda x, step: split.prox(x, step * weight))


def ascend(split: Split, dual: Tensor, x: Tensor, step: Scalar) -> Tensor:
    """``prox_{step g*}(dual + step K x)``, by Moreau's identity."""
    length = per_sample(step, dual)
    if split.homogeneous:
        shifted = dual + split.operator(x) * length
        return shifted - split.prox(shifted, 1.0)
    shifted = split.operator(x) + dual / length
    return (shifted - split.prox(shifted, 1 / step)) * length


def pull_back(splits: Sequence[Split], duals: Sequence[Tensor], like: Tensor) -> Tensor:
    """Σ K_iᵀ y_i."""
    if not splits:
        return torch.zeros_like(like)
    return add(split.operator.adjoint(y) for split, y in zip(splits, duals, strict=True))


def squared_norm(splits: Sequence[Split]) -> Scalar:
    """A bound on ‖K‖² of all the operators stacked."""
    return sum(split.operator.norm_bound() ** 2 for split in splits) if splits else 1.0
