"""The problem of one call: its terms, weights and operator, bound to its data.

A solver binds once, before the first iteration. Its ``step`` then reads the problem, and no attribute of a term.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.linear_operator import LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, PerIteration, Split, map_shape_of, term_at
from torchtc.core.weights import aligned_with, checked_weight, is_one, mean_weight, product, refuse_negative
from torchtc.functional.batch import Scalar, add, broadcastable, inner, ratio
from torchtc.solvers.request import TermWeights, WeightFunction


class Summand(NamedTuple):
    """``weight * g(K x)``, where ``split`` holds K and the prox of g. It came from the term with this index.

    Only a stand-in for a prox depends on the ``iteration``.
    """

    split: Split
    term: int
    weight: Scalar = 1.0
    iteration: int = 0

    @property
    def operator(self) -> LinearOperator:
        """K."""
        return self.split.operator

    @property
    def slope(self) -> Scalar | None:
        """The typical size of an entry of the subgradient, for each sample; ``None`` for a constraint."""
        return None if self.split.slope is None else self.split.slope * mean_weight(self.weight)

    def prox(self, y: Tensor, step: Scalar, rest: Tensor | None = None) -> Tensor:
        """The prox of ``step * weight * g``. The split gets a step that broadcasts against ``y``."""
        step = aligned_with(product(step, self.weight), y)
        return self.split.prox(y, step, self.iteration, rest) if self.split.is_stand_in else self.split.prox(y, step)

    def times(self, factor: Scalar) -> Summand:
        """The summand with a further factor on its weight."""
        return self if is_one(factor) else Summand(self.split, self.term, product(self.weight, factor), self.iteration)

    def at(self, k: int) -> Summand:
        """The summand in iteration ``k``."""
        return Summand(self.split, self.term, self.weight, k) if self.split.is_stand_in else self


class Problem(NamedTuple):
    """Minimise a sum of terms of the unknown x, given ``data`` that measures x, or ``operator`` times x.

    Attributes:
        unknown: What the terms know of x. That is ``data``, or with an operator a first guess with no observed entry.
        terms: The modules from which the summands came.
        weights: The call's factor on each term. With a ``weight_function``, they are those of the first iteration.
        deviation: How much the data of each sample varies.
        unknown_size: How large a change of x is natural, for each sample.
        parts: The names of the parts of x, if a term makes it a sum of some.
        stages: The summands of each iteration, without those weights. Iterations past the last stage use that one.
        precomputed: What else the solver derives from the problem, such as the bases of a linear system.
    """

    data: Observation
    unknown: Observation
    operator: LinearOperator | None
    terms: tuple[Any, ...]
    weights: tuple[Scalar, ...]
    weight_function: Callable[[int, Tensor], tuple[Scalar, ...]] | None
    deviation: Tensor
    unknown_size: Tensor
    parts: tuple[str, ...] = ()
    stages: tuple[tuple[Summand, ...], ...] = ()
    precomputed: Any = None

    def summands(self, k: int, weights: Sequence[Scalar]) -> list[Summand]:
        """Those of iteration ``k``, each times the weight of its term."""
        stage = self.stages[0] if len(self.stages) == 1 else self.stages[min(k, len(self.stages) - 1)]
        return [summand.at(k).times(weights[summand.term]) for summand in stage]

    def named_parts(self, x: Tensor, parts: Sequence[Tensor]) -> dict[str, Tensor]:
        """The leading ``parts`` by their names. The first takes up what they lack to add up to ``x``."""
        others = list(parts[1 : len(self.parts)])
        return dict(zip(self.parts, [x - add(others), *others], strict=True)) if self.parts else {}


def back_projection(operator: LinearOperator, y: Tensor) -> Tensor:
    """The multiple of Hᵀ y that explains y best. It is the first guess at the unknown.

    Orthogonal rows are first brought to one length.
    """
    norms = operator.squared_row_norms(y) if hasattr(operator, "squared_row_norms") else None
    x = operator.adjoint(y * ratio(torch.ones_like(norms), norms) if isinstance(norms, Tensor) else y)
    image = operator(x)
    if image.shape != y.shape:
        raise ValueError(f"The operator gives shape {tuple(image.shape)}, but the data has {tuple(y.shape)}.")
    return x * broadcastable(ratio(inner(image, y), inner(image, image)), x)


def filled_measurement(data: Observation, fill: Callable[[Observation], Tensor] = Observation.filled) -> Tensor:
    """The measurement with a ``fill`` in its gaps. Complex gaps are Fourier coefficients, and start at zero."""
    return data.pulled(torch.zeros_like(data.values)) if data.values.is_complex() else fill(data)


def unobserved(guess: Tensor, data: Observation, layout: Layout | None) -> Observation:
    """A first ``guess`` at the unknown as an observation, from which terms take its shape and its units."""
    nothing = torch.zeros_like(guess.real)
    layout = Layout.plain(guess.shape[1:]) if layout is None else layout
    unknown = Observation(guess, nothing > 0, nothing, layout, data.scale, data.offset, measured=data.mask)
    return unknown._replace(autocast=data.autocast, has_tight_tolerance=data.has_tight_tolerance)


def part_names(terms: Sequence[Any]) -> tuple[str, ...]:
    """Those of the parts into which one of the terms splits the unknown; none if no term does."""
    names = [
        {getattr(one, "part_names", ()) for one in (term if isinstance(term, PerIteration) else [term])}
        for term in terms
    ]
    found = [of_term for of_term in names if of_term != {()}]
    if len(found) > 1 or any(len(of_term) > 1 for of_term in found):
        raise checks.OptionError("A solver takes one Parts, or one list of Parts that all have the same names.")
    result: tuple[str, ...] = next(iter(found[0])) if found else ()
    return result


def root_mean_square(x: Tensor) -> Tensor:
    """That of each sample."""
    return (inner(x, x) / math.prod(x.shape[1:])).sqrt()


def checked_weights(given: Any, terms: Sequence[Any], x: Tensor, *, may_wait: bool = True) -> tuple[Scalar, ...]:
    """A factor for each term of the unknown ``x``. Constraints at the end of the terms need none.

    Unless it ``may_wait`` for the device, a negative weight there is not looked for. It becomes NaN instead.
    """
    if given is None:
        return (1.0,) * len(terms)
    names = [type(term_at(term, 0)).__name__.lstrip("_") for term in terms]
    least = len(terms)
    while least and isinstance(terms[least - 1], Constraint):
        least -= 1
    if not isinstance(given, list | tuple) or not least <= len(given) <= len(terms):
        found = f"{len(given)} entries" if isinstance(given, list | tuple) else f"a {type(given).__name__}"
        wanted = ", ".join(names[:least])
        raise checks.OptionError(f"weights must be a list with a weight or None for each of {wanted}; not {found}.")
    weights: list[Scalar] = [1.0] * len(terms)
    for index, weight in enumerate(given):
        if weight is None:
            continue
        name = f"The weight for {names[index]}"
        if isinstance(weight, Tensor) and not (may_wait or weight.is_cpu):
            weight = weight.where(weight >= 0, torch.nan)
        else:
            refuse_negative(name, weight)
        weights[index] = checked_weight(weight, x, name, map_shape_of(terms[index], x))
    return tuple(weights)


class CheckedWeightFunction:
    """A user's function for the weights of each iteration, with its results checked.

    A checkpoint calls the function again in the backward pass. If it then gave other weights, the gradient would
    be that of another result. So with ``repeated`` it remembers their sums, and compares.
    """

    def __init__(self, function: WeightFunction, terms: Sequence[Any], *, repeated: bool):
        self.function = function
        self.terms = terms
        self.sums: dict[int, list[Scalar]] | None = {} if repeated else None

    def __call__(self, k: int, estimate: Tensor) -> tuple[Scalar, ...]:
        given: TermWeights = self.function(k, estimate)
        weights = checked_weights(given, self.terms, estimate, may_wait=False)
        if self.sums is not None and not torch.compiler.is_compiling():
            sums = [weight.detach().sum() if isinstance(weight, Tensor) else weight for weight in weights]
            first_sums = self.sums.setdefault(k, sums)
            if first_sums is not sums and not are_close(sums, first_sums):
                raise checks.UnsupportedError(
                    f"The weights function gave other weights for iteration {k} in the backward pass than in the "
                    'forward pass. Keep what it reads unchanged until then, or use gradient="unrolled".'
                )
        return weights


def are_close(weights: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two lists of weights agree to rounding."""
    differences = [(abs(a - b) > 1e-4 * abs(b)) for a, b in zip(weights, others, strict=True)]
    return not any(bool(differs.any()) if isinstance(differs, Tensor) else differs for differs in differences)
