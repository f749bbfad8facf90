"""The base of solvers for a sum of terms, Σ g_i(K_i x). It binds the problem, and gives each iteration its weights."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.linear_operator import Identity, LinearOperator, operator_option
from torchtc.core.observation import Observation
from torchtc.core.terms import Exact, PerIteration, Terms, as_term, first_fill, splits_of, term_at
from torchtc.functional.batch import Scalar, add, has_concrete_values, inner, per_sample, picked
from torchtc.solvers.base import Factors, Solver
from torchtc.solvers.copies import for_samples, serves_any_samples
from torchtc.solvers.data_step import fidelity_split
from torchtc.solvers.lifting import lifted
from torchtc.solvers.problem import (
    CheckedWeightFunction,
    Problem,
    Summand,
    are_close,
    back_projection,
    checked_weights,
    filled_measurement,
    part_names,
    root_mean_square,
    unobserved,
)
from torchtc.solvers.request import Request, of_samples
from torchtc.solvers.state import STATIONARY

# A sample has run away if one iteration moves its entries by so many times their natural size.
_RUNAWAY = 3


class TermSolver(Solver):
    """A solver that is given terms. Subclasses list them in ``all_terms``, and split them in ``split_terms``."""

    takes = ("complex", "confidence", "operator", "weights")
    #: In float32, the rounding of a Gram matrix can keep the residual above a tolerance that is lower than this.
    tight_below: ClassVar[float] = 1e-4
    operator: LinearOperator | None
    steps: Factors
    weights: Factors

    def all_terms(self) -> list[Any]:
        """The terms, in the order of the learned weights."""
        raise checks.OptionError(f"{type(self).__name__} must define all_terms().")

    def weighable_terms(self) -> list[Any]:
        """The first of them, for which a call can give weights."""
        return self.all_terms()

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        """The summands of the terms of one iteration."""
        raise checks.OptionError(f"{type(self).__name__} must define split_terms(terms, problem).")

    def precompute(self, problem: Problem) -> Any:
        """What all iterations need, beyond the summands."""
        return None

    def weighed(self, data: Observation) -> Observation:
        """The data with the weight of each entry in the misfit, if its noise varies."""
        return data.weighed()

    def first_guess(self, data: Observation, operator: LinearOperator) -> Tensor:
        """A first guess at the unknown that the data measures."""
        return back_projection(operator, filled_measurement(data, self.first_estimate))

    def first_estimate(self, data: Observation) -> Tensor:
        return first_fill(self.weighable_terms(), data)

    def bind(self, data: Observation, request: Request) -> tuple[Problem, Tensor]:
        operator = self.operator if request.operator is None else request.operator
        if data.sigma is not None and not request.sigma_is_given and self._own_sigmas():
            data = data._replace(sigma=None)  # an estimate gives way to the level of a noise ball
        data = data._replace(has_tight_tolerance=0 < self.tol < self.tight_below)
        deviation = data.deviation()
        if operator is None:
            unknown, size = data, deviation.detach()
            start = self.first_estimate(data) if request.start is None else request.start
        else:
            unknown = unobserved(self.first_guess(data, operator), data, request.unknown_layout)
            size = root_mean_square(unknown.values.detach())
            start = unknown.values if request.start is None else request.start
        data = self.weighed(data)
        unknown = data if operator is None else unknown
        weighable, function = self.weighable_terms(), None
        if callable(request.weights):
            function = CheckedWeightFunction(request.weights, weighable, repeated=self._recomputes())
        weights = checked_weights(request.weights, weighable, start) if function is None else function(0, start)
        if self._recomputes():
            weights = tuple([weight.clone() if isinstance(weight, Tensor) else weight for weight in weights])
        terms = tuple(self.all_terms())
        problem = Problem(data, unknown, operator, terms, weights, function, deviation, size, part_names(weighable))
        return self._with_summands(problem), start

    def _with_summands(self, problem: Problem) -> Problem:
        count = max([1, *[len(term) for term in problem.terms if isinstance(term, PerIteration)]])
        stages = [self.split_terms([term_at(term, k) for term in problem.terms], problem) for k in range(count)]
        problem = problem._replace(stages=tuple([tuple(stage) for stage in stages]))
        return problem._replace(precomputed=self.precompute(problem))

    def narrowing(self, problem: Problem) -> Callable[[Problem, Sequence[int]], Problem] | None:
        count = problem.data.values.shape[0]
        modules = [self] if problem.operator is None else [self, problem.operator]
        if problem.weight_function is not None:
            return None
        return self._for_samples if all(serves_any_samples(module, count) for module in modules) else None

    def _for_samples(self, problem: Problem, rows: Sequence[int]) -> Problem:
        data = problem.data.take(rows)
        narrowed = problem._replace(
            data=data,
            unknown=data if problem.operator is None else problem.unknown.take(rows),
            operator=None if problem.operator is None else for_samples(problem.operator, rows),
            terms=tuple([for_samples(term, rows) for term in problem.terms]),
            weights=tuple([of_samples(weight, rows) for weight in problem.weights]),
            deviation=picked(problem.deviation, rows),
            unknown_size=picked(problem.unknown_size, rows),
        )
        return self._with_summands(narrowed)

    def first_summands(self, problem: Problem) -> list[Summand]:
        """Those of the first iteration, with the weights of the call and no learned ones."""
        return problem.summands(0, [*problem.weights, 1.0])

    def summands_at(self, state: Any, problem: Problem, k: int) -> list[Summand]:
        """Those of iteration ``k``, with the weights of the call and the learned ones."""
        weights = problem.weights
        if problem.weight_function is not None and k != 0:
            weights = problem.weight_function(0 if k == STATIONARY else k, self.estimate(state, problem))
        learned = self.learned_weights(problem, k)
        return [summand.times(learned[summand.term]) for summand in problem.summands(k, [*weights, 1.0])]

    def learned_weights(self, problem: Problem, k: int) -> list[Scalar]:
        """The learned factor on each term at iteration ``k``."""
        return self.weights.at(k, problem.data.values)

    def check_fixed_point(self, problem: Problem, estimate: Tensor, iterations: Tensor) -> None:
        if problem.weight_function is None or not has_concrete_values(estimate):
            return
        last = int(iterations.max()) - 1
        if not are_close(problem.weight_function(0, estimate), problem.weight_function(max(last, 0), estimate)):
            raise checks.UnsupportedError(
                "The implicit gradient is that of a fixed point, so the weights may depend on the estimate but not on "
                'the number of the iteration. Use gradient="checkpoint".'
            )


class SplittingSolver(TermSolver):
    """The base of solvers that minimise a fidelity f plus some terms.

    The fidelity is the last summand. It acts on x, or on H x if there is an operator and no closed form for that.
    """

    #: Whether its variable is the stack of the parts, if the unknown has some.
    stacks_parts: ClassVar[bool] = True
    tight_below = 4e-4  # the residual is against the multipliers too, which are smaller than the data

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
        self.steps = self.factors("steps", len(self.terms) + 1)

    def all_terms(self) -> list[Any]:
        return [*self.terms, self.fidelity]

    def weighable_terms(self) -> list[Any]:
        return list(self.terms)

    def weighed(self, data: Observation) -> Observation:
        fidelity = term_at(self.fidelity, 0)
        if hasattr(fidelity, "_check_data"):
            fidelity._check_data(data)
        return data.weighed(getattr(fidelity, "misfit_power", 2))

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        *penalties, fidelity = terms
        summands = [Summand(split, i) for i, term in enumerate(penalties) for split in splits_of(term, problem.unknown)]
        summands.append(Summand(fidelity_split(fidelity, problem.data, problem.operator), len(penalties)))
        return lifted(summands, len(problem.parts)) if problem.parts and self.stacks_parts else summands

    def step_factors(self, k: int, stable: Tensor) -> list[Scalar]:
        """The learned factor on each term's step at iteration ``k``. A sample that is not ``stable`` goes without."""
        factors = self.steps.at(k, stable)
        return [torch.lerp(torch.ones_like(stable), f, stable) if isinstance(f, Tensor) else f for f in factors]

    def still_stable(self, stable: Tensor, old: Tensor, new: Tensor, problem: Problem) -> Tensor:
        """``stable`` is 1 for a sample until learned steps have made it run away, and then 0 for good.

        No fixed range would do: trained steps often exceed the stable one for a few iterations, and gain by that.
        """
        if not self.loop.learn:
            return stable
        move = (new - old).detach()
        return stable * (inner(move, move) <= (_RUNAWAY * problem.unknown_size) ** 2 * math.prod(move.shape[1:]))


def has_data_step(problem: Problem) -> bool:
    """Whether the prox of the fidelity acts on the solver's variable itself."""
    return type(problem.stages[0][-1].operator) is Identity


def ascend(summand: Summand, dual: Tensor, x: Tensor, step: Scalar) -> Tensor:
    """``prox_{step g*}(dual + step K x)``, by Moreau's identity."""
    length = per_sample(step, dual)
    if summand.split.homogeneous:
        shifted = dual + summand.operator(x) * length
        return shifted - summand.prox(shifted, 1.0)
    shifted = summand.operator(x) + dual / length
    return (shifted - summand.prox(shifted, 1 / step)) * length


def pull_back(summands: Sequence[Summand], duals: Sequence[Tensor], like: Tensor) -> Tensor:
    """Σ K_iᵀ y_i."""
    if not summands:
        return torch.zeros_like(like)
    return add(summand.operator.adjoint(y) for summand, y in zip(summands, duals, strict=True))


def squared_norm(summands: Sequence[Summand]) -> Scalar:
    """A bound on ‖K‖² of all the operators stacked."""
    return sum(summand.operator.norm_bound() ** 2 for summand in summands) if summands else 1.0
