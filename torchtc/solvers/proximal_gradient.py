"""Proximal gradient steps on F(x) = ½‖mask ∘ (H x − b)‖² and some terms g: ISTA, or with momentum FISTA.

x ← prox_{λg}(x − λ ∇F(x))
"""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.linear_operator import Identity, LinearOperator, operator_option
from torchtc.core.terms import Terms, as_term, splits_of, store_option
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, energy, flat, per_sample, ratio
from torchtc.signatures import typed
from torchtc.solvers.base import mirrored_below
from torchtc.solvers.extrapolation import Momentum
from torchtc.solvers.problem import Problem, Summand
from torchtc.solvers.splitting import TermSolver
from torchtc.solvers.state import Point, difference
from torchtc.solvers.warm_prox import WarmProx

# A gap moves by the terms' pull alone. The tolerance refers to no more than so many steps of that.
_FARTHEST_PULL = 1000
_READ_EVERY = 5


class State(NamedTuple):
    """``point`` is x, followed by the memory of the prox: the parts of x, if it has some, and the dual variables."""

    point: Point


class Parameters(NamedTuple):
    """What differs from one iteration to the next: the prox of λg, λ, and any summands that are applied apart."""

    prox: WarmProx
    step_size: Scalar
    apart: list[Summand]


class GradientSolver(TermSolver):
    """The base of solvers that take gradient steps on F. Their ``precomputed`` is the Lipschitz constant of ∇F."""

    leading = 1  # momentum on the duals, which only follow x, makes the iteration unstable
    #: How many of the leading terms make up g; ``None`` for all.
    terms_in_prox: ClassVar[int | None] = None
    step_size: Scalar

    def _set_up(self, operator: LinearOperator | None, step_size: Scalar, limit: float, inner_steps: int) -> None:
        self.operator = None if type(operator) is Identity else operator_option(operator)
        if not isinstance(step_size, Tensor):
            checks.number("step_size", step_size, 0, limit, strict=True)
        store_option(self, "step_size", step_size)
        self.inner_steps = checks.integer("inner_steps", inner_steps)
        self.steps = self.factors("steps", 1)
        self._longest_step = 0.99 * limit

    def precompute(self, problem: Problem) -> Scalar:
        confidence, norm = problem.data.confidence, _norm(problem) ** 2
        return norm if confidence is None else norm * flat(confidence).amax(1).clamp_min(1)

    def init(self, problem: Problem, start: Tensor) -> State:
        prox, _ = self._separated(problem.stages[0], problem, 1.0)
        return State((start, *prox.first_memory(start)))

    def parameters_at(self, state: State, problem: Problem, k: int) -> Parameters:
        x, summands = state.point[0], self.summands_at(state, problem, k)
        step = mirrored_below(sample_values(self.step_size, x) * self.steps.at(k, x)[0], self._longest_step)
        step = step / problem.precomputed
        prox, apart = self._separated(summands, problem, step)
        return Parameters(prox, step, apart)

    def _separated(self, summands: Sequence[Summand], problem: Problem, step: Scalar) -> tuple[WarmProx, list[Summand]]:
        count = self.terms_in_prox or len(problem.terms)
        inside = [summand.times(step) for summand in summands if summand.term < count]
        return WarmProx.of(inside, len(problem.parts)), [summand for summand in summands if summand.term >= count]

    def parts_of(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return problem.named_parts(state.point[0], state.point[1:])

    def essential_change(self, change: Point, problem: Problem) -> Point:
        prox, _ = self._separated(problem.stages[-1], problem, 1.0)
        return (change[0], *prox.effects(change[1:], change[0]))

    def iterations_between_reads(self, state: State) -> int:
        return _READ_EVERY

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The step against the data's spread, or against the terms' pull if that is too weak to cross it."""
        moving = 1 + len(problem.parts)
        change = energy(difference(new.point[:moving], old.point[:moving])) / new.point[0][0].numel()
        spread = problem.deviation / _norm(problem)
        residual = change.sqrt() / spread
        slopes = [summand.slope for summand in self.first_summands(problem) if summand.slope is not None]
        if not slopes:
            return residual
        pull = sum(slopes) * sample_values(self.step_size, residual) / problem.precomputed
        return residual * ratio(spread, _FARTHEST_PULL * pull * torch.ones_like(residual)).clamp_min(1)


class ProximalGradient(GradientSolver):
    """A gradient step on the squared misfit, whose weight is 1, and then the prox of the terms.

    A term such as total variation has no prox in closed form. It gets a few steps on its dual, which is carried from
    one iteration to the next.

    Args:
        terms: The regularizers, constraints and denoisers. A list in place of one holds a term for each iteration.
        operator: H, if the data measures H x instead of x.
        step_size: λ times ‖H‖². It is below 2, and with ``acceleration="nesterov"`` below 4/3.
        inner_steps: The steps on the dual in each iteration.
        **options: Those of :class:`Solver`. ``acceleration="nesterov"`` gives FISTA.
    """

    # FISTA is stable with all its momentum. Its steps do vary, under a term that changes from iteration to iteration.
    momentum_limits = Momentum(ceiling=1.0, slack=3.0)

    @typed
    def __init__(
        self,
        terms: Iterable[Terms],
        *,
        operator: LinearOperator | None = None,
        step_size: Scalar = 1.0,
        inner_steps: int = 3,
        **options: Any,
    ):
        super().__init__(**options)
        self.terms = nn.ModuleList([as_term(term) for term in terms])
        self._set_up(operator, step_size, 4 / 3 if self.acceleration == "nesterov" else 2, inner_steps)
        self.weights = self.factors("weights", len(self.terms))

    def all_terms(self) -> list[Any]:
        return list(self.terms)

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        return [Summand(split, i) for i, term in enumerate(terms) for split in splits_of(term, problem.unknown)]

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        x, memory = state.point[0], state.point[1:]
        moved = x - per_sample(parameters.step_size, x) * misfit_gradient(x, problem)
        x, memory = parameters.prox.apply(moved, memory, self.inner_steps)
        return State((x, *memory))


def misfit_gradient(x: Tensor, problem: Problem) -> Tensor:
    """∇F."""
    data, operator = problem.data, problem.operator
    misfit = data.departure(x if operator is None else operator(x))
    misfit = misfit if data.confidence is None else misfit * data.confidence
    return misfit if operator is None else operator.adjoint(misfit)


def _norm(problem: Problem) -> Scalar:
    return 1.0 if problem.operator is None else sample_values(problem.operator.norm_bound(), problem.deviation)
