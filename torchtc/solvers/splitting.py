"""The base of solvers for f(x) + Σ g_i(K_i x)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torchtc.constraints import Exact
from torchtc.functional.batch import Scalar
from torchtc.observation import Observation
from torchtc.solvers.base import Solver
from torchtc.terms import Split, as_term, splits_of, whole


class SplittingSolver(Solver):
    """Holds the terms g, the fidelity f, and a learnable multiplier for the weight of each."""

    def __init__(self, terms: Iterable[nn.Module], fidelity: nn.Module | None = None, **options: Any):
        super().__init__(**options)
        if hasattr(terms, "prox"):
            raise TypeError("terms must be a list of terms; put a single term in brackets.")
        self.terms = nn.ModuleList([as_term(term) for term in terms])
        self.fidelity = Exact() if fidelity is None else as_term(fidelity)
        self.weights = self.factors("weights", len(self.terms) + 1)

    def _problem(self, data: Observation, k: int) -> tuple[Split, list[Split], list[int]]:
        """f, the summands g_i(K_i x), and the index of the term that each came from, at iteration ``k``."""
        weights = self.weights.at(k, data.values)
        splits, owners = [], []
        for index, term in enumerate(self.terms):
            for split in splits_of(term, data):
                splits.append(_weighted(split, weights[index]))
                owners.append(index)
        return _weighted(whole(self.fidelity, data), weights[-1]), splits, owners


def _weighted(split: Split, weight: Scalar) -> Split:
    if not isinstance(weight, Tensor):
        return split
    return split._replace(prox=lambda x, step: split.prox(x, step * weight))
