"""The base of solvers for f(x) + Σ g_i(K_i x)."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtc.core.observation import Observation
from torchtc.core.terms import Exact, Split, as_split, as_term, splits_of
from torchtc.functional.batch import Scalar, add, per_sample
from torchtc.solvers.base import Solver


class SplittingSolver(Solver):
    """Holds the terms g, the fidelity f, and a learnable multiplier for the weight of each."""

    def __init__(self, terms: Iterable[nn.Module], fidelity: nn.Module | None = None, **options: Any):
        super().__init__(**options)
        if hasattr(terms, "prox"):
            raise TypeError("terms must be a list of terms; put a single term in brackets.")
        self.terms = nn.ModuleList([as_term(term) for term in terms])
        self.fidelity = Exact() if fidelity is None else as_term(fidelity)
        self.weights = self.factors("weights", len(self.terms) + 1)

    def summands(self, data: Observation, k: int) -> tuple[Split, list[Split], list[int]]:
        """f, the summands g_i(K_i x), and the index of the term that each came from, at iteration ``k``."""
        weights = self.weights.at(k, data.values)
        splits, owners = [], []
        for index, term in enumerate(self.terms):
            for split in splits_of(term, data):
                splits.append(weighted(split, weights[index]))
                owners.append(index)
        return weighted(as_split(self.fidelity, data), weights[-1]), splits, owners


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
