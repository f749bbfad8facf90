"""The tensorial double proximal gradient method of Benchettou, Bentbib and Bouhamidi.

For F(x) = ½‖mask ∘ (H x − b)‖², a regularizer Σ g_i(K_i x) and a set Ω, one iteration is

    y = x − λ ∇F(x)
    z = prox_{λg}(y), by a few projected gradient steps on the dual P, which carries over
    x ← Π_Ω(z − λ (∇F(z) − ∇F(x)))        (Tseng's step)

Where the constraint is active, the limit is in general not the constrained minimiser; ``PrimalDual`` finds that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import (
    Identity,
    LinearOperator,
    Terms,
    as_split,
    as_term,
    operator_option,
    splits_of,
    store_option,
)
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, flat, per_sample, ratio, squares
from torchtc.signatures import typed
from torchtc.solvers.base import mirrored_below
from torchtc.solvers.problem import Problem, Summand
from torchtc.solvers.splitting import TermSolver, ascend, pull_back, squared_norm
from torchtc.solvers.state import Point

# The iteration is stable for steps below 1.
_LONGEST_STEP = 0.99
# A gap moves by the regularizer's pull alone. The tolerance refers to no more than so many steps of that.
_FARTHEST_PULL = 1000
_READ_EVERY = 5


class State(NamedTuple):
    """``point`` is x followed by the dual variables."""

    point: Point


class Parameters(NamedTuple):
    """What differs from one iteration to the next: the weighted summands of the two terms, and λ."""

    splits: list[Summand]
    constraint: Summand | None
    step_size: Scalar


class DoubleProximalGradient(TermSolver):
    """Proximal gradient steps on the data term, with the regularizer's prox found on its dual.

    Args:
        regularizer: Any term; the paper has anisotropic total variation.
        constraint: A term whose prox, with step 1, is applied last; ``None`` for none.
        operator: H, which maps the unknown to the data; the identity by default. The mask applies after it.
        step_size: λ times ‖H‖², below 1.
        inner_steps: The steps on the dual in each iteration.
        **options: Those of :class:`Solver`, among them ``acceleration``.
    """

    leading = 1  # momentum on the dual, which only follows x, makes the iteration unstable
    step_size: Scalar

    @typed
    def __init__(
        self,
        regularizer: Terms,
        constraint: Terms | None = None,
        operator: LinearOperator | None = None,
        *,
        step_size: Scalar = 0.25,
        inner_steps: int = 5,
        **options: Any,
    ):
        super().__init__(**options)
        self.regularizer = as_term(regularizer)
        self.constraint = None if constraint is None else as_term(constraint)
        self.operator = None if type(operator) is Identity else operator_option(operator)
        if not isinstance(step_size, Tensor):
            checks.number("step_size", step_size, 0, 1, strict=True)
        store_option(self, "step_size", step_size)
        self.inner_steps = checks.integer("inner_steps", inner_steps)
        self.steps = self.factors("steps", 1)
        self.weights = self.factors("weights", 2)

    def all_terms(self) -> list[Any]:
        return [self.regularizer] if self.constraint is None else [self.regularizer, self.constraint]

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        summands = [Summand(split, 0) for split in splits_of(terms[0], problem.unknown)]
        return summands + [Summand(as_split(constraint, problem.unknown), 1) for constraint in terms[1:]]

    def precompute(self, problem: Problem) -> Scalar:
        """The Lipschitz constant of ∇F."""
        confidence = problem.data.confidence
        norm = 1.0 if problem.operator is None else problem.operator.norm_bound() ** 2
        return norm if confidence is None else norm * flat(confidence).amax(1).clamp_min(1)

    def first_guess(self, data: Observation, operator: LinearOperator) -> Tensor:
        if data.values.is_complex():
            return super().first_guess(data, operator)
        # A real measurement in the shape of the unknown, such as a blurred picture, is a guess by itself.
        filled = self.first_estimate(data)
        back = operator.adjoint(filled)
        return filled if back.shape == filled.shape else back

    def init(self, problem: Problem, start: Tensor) -> State:
        splits = [summand for summand in problem.stages[0] if summand.term == 0]
        return State((start, *[torch.zeros_like(split.operator(start)) for split in splits]))

    def parameters_at(self, state: State, problem: Problem, k: int) -> Parameters:
        x, summands = state.point[0], self.summands_at(state, problem, k)
        step = mirrored_below(sample_values(self.step_size, x) * self.steps.at(k, x)[0], _LONGEST_STEP)
        step = step / problem.precomputed
        # The state holds λP, which is in the units of x. So the regularizer counts times λ.
        splits = [summand.times(step) for summand in summands if summand.term == 0]
        return Parameters(splits, summands[-1] if len(problem.terms) > 1 else None, step)

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        x, *duals = state.point
        splits, step = parameters.splits, per_sample(parameters.step_size, x)
        gradient = _misfit_gradient(x, problem)
        y = x - step * gradient
        dual_step = 1 / squared_norm(splits)
        for _ in range(self.inner_steps):
            z = y - pull_back(splits, duals, x)
            duals = [ascend(split, dual, z, dual_step) for split, dual in zip(splits, duals, strict=True)]
        z = y - pull_back(splits, duals, x)
        x = z - step * (_misfit_gradient(z, problem) - gradient)
        if parameters.constraint is not None:
            x = parameters.constraint.prox(x, 1.0)
        return State((x, *duals))

    def pause(self, state: State) -> int:
        return _READ_EVERY

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The step against the data's spread, or against the regularizer's pull if that is too weak to cross it."""
        change = new.point[0] - old.point[0]
        residual = squares(change.flatten(1)).mean(1).sqrt() / problem.deviation
        slopes = [summand.slope for summand in self.first_summands(problem) if summand.slope is not None]
        if not slopes:
            return residual
        pull = sum(slopes) * sample_values(self.step_size, residual) / problem.precomputed
        return residual * ratio(problem.deviation, _FARTHEST_PULL * pull * torch.ones_like(residual)).clamp_min(1)


def _misfit_gradient(x: Tensor, problem: Problem) -> Tensor:
    """∇F."""
    data, operator = problem.data, problem.operator
    misfit = data.departure(x if operator is None else operator(x))
    misfit = misfit if data.confidence is None else misfit * data.confidence
    return misfit if operator is None else operator.adjoint(misfit)
