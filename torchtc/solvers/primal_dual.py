"""Primal-dual splitting for f(x) + Σ g_i(K_i x): Algorithm 1 of Yokota and Hontani, for any terms.

x⁺  = prox_{γ₁ f}(x − γ₁ Σ K_iᵀ y_i)
y_i ← prox_{γ₂ g_i*}(y_i + γ₂ K_i (x⁺ + θ (x⁺ − x)))
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks, migrations
from torchtc.core.terms import Constraint, Terms, store_option, term_at
from torchtc.core.weights import mean_weight, sample_values
from torchtc.functional.batch import Scalar, broadcastable, energy, inner
from torchtc.signatures import typed
from torchtc.solvers.lifting import stacked, summed
from torchtc.solvers.problem import Problem, Summand
from torchtc.solvers.splitting import SplittingSolver, ascend, has_data_step, pull_back, squared_norm
from torchtc.solvers.state import STATIONARY, Point, difference, relative
from torchtc.solvers.step_rules import STEP_RULES, Move, Steps

#: γ₁ at the start, for a picture in [0, 1].
PICTURE_STEP = 0.05
# Shares of the data's deviation: how far the default first step moves an entry, and a move that is too short.
_FIRST_MOVE, _SHORT_MOVE = 0.25, 0.01


class State(NamedTuple):
    """The variables of one iteration.

    Attributes:
        point: x, followed by the y_i.
        steps: Those that the rule has chosen for the next iteration.
        used_steps: The step with which each variable of ``point`` was reached.
        natural_step: A primal step that moves x by about the data's deviation.
        stable: 1 as long as a sample follows the learned steps.
    """

    point: Point
    steps: Steps
    used_steps: Point
    natural_step: Tensor
    stable: Tensor


class Parameters(NamedTuple):
    """What differs from one iteration to the next.

    Attributes:
        splits: The weighted summands that have a dual variable.
        fidelity: f, unless it has no closed form through an operator, and so is among them.
        steps: γ₁, followed by γ₂ for each split.
        adapt: Whether the step rule applies.
    """

    splits: list[Summand]
    fidelity: Summand | None
    steps: Point
    adapt: bool


class PrimalDual(SplittingSolver):
    """Primal-dual splitting with per-sample steps. It needs no linear system, so any operator costs the same.

    Args:
        terms: The regularizers and constraints. A list in place of one holds a term for each iteration.
        fidelity: f, which every iterate satisfies if it is a constraint; exact agreement by default.
        primal_step: γ₁ at the start, in the data's units; by default from the data's spread and the terms' weights.
        dual_step: γ₂ at the start; by default 1/(γ₁‖K‖²), with ‖K‖ bounded from the operators.
        theta: θ, between 0 (Arrow-Hurwicz) and 1.
        step_rule: ``"yokota"``, ``"goldstein"`` or ``"fixed"``.
        **options: Those of :class:`Solver`, and ``operator``: H, if the data measures H x instead of x.
    """

    check_every = 5
    primal_step: Scalar | None
    dual_step: Scalar | None
    scaled_steps: Tensor

    @typed
    def __init__(
        self,
        terms: Iterable[Terms],
        fidelity: Terms | None = None,
        *,
        primal_step: Scalar | None = None,
        dual_step: Scalar | None = None,
        theta: float = 1.0,
        step_rule: str = "yokota",
        **options: Any,
    ):
        super().__init__(terms, fidelity, **options)
        for name, value in (("primal_step", primal_step), ("dual_step", dual_step)):
            if value is not None and not isinstance(value, Tensor):
                checks.number(name, value, strict=True)
            store_option(self, name, value)
        self.theta = checks.number("theta", theta, 0, 1)
        self.step_rule = checks.choice("step_rule", step_rule, STEP_RULES)
        if primal_step is None and dual_step is None:
            self.register_buffer("scaled_steps", torch.tensor(True))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if hasattr(self, "scaled_steps"):
            migrations.primal_dual_state(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def init(self, problem: Problem, start: Tensor) -> State:
        splits, _ = _separated(self.first_summands(problem), problem)
        start = stacked(start, problem)
        ones = start.real.new_ones(start.shape[0])
        natural, unit = _natural_step(problem), ones
        if hasattr(self, "scaled_steps"):
            # Arithmetic takes a flag that was left on the CPU without a wait, which ``where`` would not.
            unit = natural * (_FIRST_MOVE / PICTURE_STEP) * self.scaled_steps + ~self.scaled_steps
        primal = unit * sample_values(PICTURE_STEP if self.primal_step is None else self.primal_step, start)
        if self.dual_step is None:
            dual = 1 / (primal * squared_norm(splits))
        else:
            dual = ones * sample_values(self.dual_step, start)
        duals = [torch.zeros_like(split.operator(start)) for split in splits]
        used = (primal, *[dual] * len(splits))
        return State((start, *duals), Steps(primal, dual, ones, unit), used, natural.detach(), ones)

    def parameters_at(self, state: State, problem: Problem, k: int) -> Parameters:
        splits, fidelity = _separated(self.summands_at(state, problem, k), problem)
        if k == STATIONARY:
            # Any steps have the same fixed point. Those that a rule ends with may be unstable, or far out of balance.
            primal = _FIRST_MOVE * state.natural_step
            steps = (primal, *[1 / (primal * squared_norm(splits)).detach()] * len(splits))
        else:
            factors = self.step_factors(k, state.stable)
            steps = (state.steps.primal * factors[-1], *[state.steps.dual * factors[split.term] for split in splits])
        # A start that fits the data is first moved by rounding alone, unless the data step is a plain copy.
        rounds_only = fidelity is not None and (problem.operator is not None or bool(problem.parts)) and k == 0
        return Parameters(splits, fidelity, steps, k != STATIONARY and not rounds_only)

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        x, *duals = state.point
        splits, (primal_step, *dual_steps) = parameters.splits, parameters.steps
        new_x = torch.addcmul(x, broadcastable(primal_step, x), pull_back(splits, duals, x), value=-1)
        if parameters.fidelity is not None:
            new_x = parameters.fidelity.prox(new_x, primal_step)
        ahead = torch.lerp(x, new_x, 1 + self.theta)
        duals = [ascend(split, y, ahead, step) for split, y, step in zip(splits, duals, dual_steps, strict=True)]

        stable = self.still_stable(state.stable, x, new_x, problem)
        new = state._replace(point=(new_x, *duals), used_steps=parameters.steps, stable=stable)
        rule = STEP_RULES[self.step_rule]
        if rule is None or not parameters.adapt or not splits:
            return new
        return new._replace(steps=rule(state.steps, self._move(state, new, splits)))

    def estimate(self, state: State, problem: Problem) -> Tensor:
        return summed(state.point[0], problem)

    def parts_of(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return dict(zip(problem.parts, state.point[0].unbind(1), strict=True)) if problem.parts else {}

    def _move(self, old: State, new: State, splits: list[Summand]) -> Move:
        dx, *dy = difference(old.point, new.point)
        primal_step, *dual_steps = new.used_steps
        dual = [
            torch.add(d / broadcastable(step, d), split.operator(dx), alpha=-self.theta)
            for split, d, step in zip(splits, dy, dual_steps, strict=True)
        ]
        return Move(dx, tuple(dy), dx / broadcastable(primal_step, dx) - pull_back(splits, dy, dx), tuple(dual))

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The larger of p against the dual variables and of d against the data's spread."""
        splits, _ = _separated(list(problem.stages[0]), problem)
        move = self._move(old, new, splits)
        variation = problem.deviation**2 * new.point[0][0].numel()
        p = inner(move.primal_residual, move.primal_residual)
        if not splits:
            return relative(p, variation)
        # The second summand takes over where the dual variables vanish. A step that is far too short for the data
        # barely moves it, which must not pass for convergence.
        primal_step, dual_step = new.used_steps[:2]
        shortfall = (primal_step / (_SHORT_MOVE * new.natural_step)).clamp_max(1)
        duals = energy(new.point[1:]) + 1e-4 * variation * dual_step / primal_step * shortfall**2
        return torch.maximum(relative(p, duals), relative(energy(move.dual_residual), variation))


def _separated(summands: list[Summand], problem: Problem) -> tuple[list[Summand], Summand | None]:
    """The summands that have a dual variable, and the fidelity if it has none."""
    return (summands[:-1], summands[-1]) if has_data_step(problem) else (summands, None)


def _natural_step(problem: Problem) -> Tensor:
    """A step moves x in proportion to the weights of the penalties."""
    x, weights = problem.unknown.values, []
    for index in sorted({summand.term for summand in problem.stages[0] if summand.slope is not None}):
        term = term_at(problem.terms[index], 0)
        for penalty in term.terms if hasattr(term, "part_names") else [term]:
            weight = 0.0 if isinstance(penalty, Constraint) else mean_weight(getattr(penalty, "weight", 1.0))
            weights.append(sample_values(weight, x) * mean_weight(problem.weights[index]))
    # The floor covers a weight of zero.
    return problem.deviation / (sum(weights) + 1e-9) if weights else problem.deviation
