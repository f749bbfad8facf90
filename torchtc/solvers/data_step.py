"""The data step through an operator: the prox of f(H x), where it has a closed form.

If the rows of H are orthogonal, so that D = H Hᴴ is diagonal, then

    prox_{t f∘H}(x) = x + Hᴴ D⁻¹ (prox_{t D f}(H x) − H x).

That covers a mask, Fourier sampling, block means and a coded sum.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtc.core.linear_operator import LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, as_split
from torchtc.core.weights import aligned_with, product
from torchtc.functional.batch import Scalar, ratio, root

Prox = Callable[[Tensor, Scalar], Tensor]


def fidelity_split(fidelity: Any, data: Observation, operator: Any) -> Split:
    """f(H x) as one summand. With a closed form its prox acts on x; otherwise H is its operator."""
    split = as_split(fidelity, data)
    if operator is None:
        return split
    prox = _closed_form(fidelity, data, operator)
    return split._replace(operator=operator) if prox is None else split._replace(prox=prox)


def _closed_form(fidelity: Any, data: Observation, operator: Any) -> Prox | None:
    if hasattr(operator, "data_step") and hasattr(fidelity, "quadratic_weights"):
        weights = fidelity.quadratic_weights(data)
        readings = data.values if data.readings is None else data.readings
        return lambda x, step: operator.data_step(x, readings, weights * aligned_with(step, weights))
    norms = operator.squared_row_norms(data.values) if hasattr(operator, "squared_row_norms") else None
    if norms is None:
        return None
    if not isinstance(norms, Tensor):
        return through_rows(as_split(fidelity, data).prox, operator, norms)
    if getattr(fidelity, "misfit_power", None) is None:
        return None
    return _with_unit_rows(fidelity, data, operator, norms)


def through_rows(prox: Prox, operator: LinearOperator, squared_norm: float) -> Prox:
    """From the prox of f to that of f∘H, where H Hᴴ is a multiple of the identity."""

    def composed(x: Tensor, step: Scalar) -> Tensor:
        image = operator(x)
        change = prox(image, aligned_with(product(step, squared_norm), image)) - image
        return torch.add(x, operator.adjoint(change), alpha=1 / squared_norm)

    return composed


def _with_unit_rows(fidelity: Any, data: Observation, operator: LinearOperator, squared_norms: Tensor) -> Prox:
    """Each measurement is divided by the length of its row, and its weight in the misfit makes up for that.

    A row of zeros measures nothing, so it counts as missing.
    """
    lengths = root(squared_norms)
    inverse = ratio(torch.ones_like(lengths), lengths)
    seen = data.restricted(inverse > 0)
    confidence = data.confidence
    if fidelity.misfit_power:
        confidence = (seen.weight if confidence is None else confidence) * lengths**fidelity.misfit_power
    readings = None if data.readings is None else data.readings * inverse
    prox = as_split(
        fidelity, seen._replace(values=seen.values * inverse, readings=readings, confidence=confidence)
    ).prox

    def composed(x: Tensor, step: Scalar) -> Tensor:
        image = operator(x) * inverse
        return x + operator.adjoint((prox(image, step) - image) * inverse)

    return composed
