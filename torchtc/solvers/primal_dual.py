"""Primal-dual splitting for f(x) + Σ g_i(K_i x): Algorithm 1 of Yokota and Hontani, for any terms.

x⁺  = prox_{γ₁ f}(x − γ₁ Σ K_iᵀ y_i)
y_i ← prox_{γ₂ g_i*}(y_i + γ₂ K_i (x⁺ + θ (x⁺ − x)))
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, Terms, sample_values, store_option
from torchtc.functional.batch import Scalar, broadcastable, energy, inner
from torchtc.solvers.splitting import SplittingSolver, ascend, pull_back, squared_norm
from torchtc.solvers.state import STATIONARY, Point, difference, relative
from torchtc.solvers.step_rules import STEP_RULES, Move, Steps


class State(NamedTuple):
    """``point`` is x followed by the y_i; ``used`` holds the step with which each of them was reached."""

    point: Point
    steps: Steps
    used: Point
    deviation: Tensor


class PrimalDual(SplittingSolver):
    """Primal-dual splitting with per-sample steps. It needs no linear system, so any operator costs the same.

    Args:
        terms: The regularizers and constraints. A list in place of one holds a term for each iteration.
        fidelity: f, which every iterate satisfies if it is a constraint; exact agreement by default.
        primal_step: γ₁ at the start.
        dual_step: γ₂ at the start; by default 1/(γ₁‖K‖²), with ‖K‖ bounded from the operators.
        theta: θ, between 0 (Arrow-Hurwicz) and 1.
        step_rule: ``"yokota"``, ``"goldstein"`` or ``"fixed"``.
        **options: Those of :class:`Solver`, and ``operator``: H, if the data measures H x instead of x.
    """

    check_every = 5
    primal_step: Scalar
    dual_step: Scalar | None

    def __init__(
        self,
        terms: Iterable[Terms],
        fidelity: Terms | None = None,
        *,
        primal_step: Scalar = 0.05,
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
        self.steps = self.factors("steps", len(self.terms) + 1)

    def init(self, data: Observation, start: Tensor) -> State:
        _, splits, _ = self.summands(data, 0)
        ones = start.real.new_ones(start.shape[0])
        primal = ones * sample_values(self.primal_step, start)
        dual = (
            1 / (primal * squared_norm(splits))
            if self.dual_step is None
            else ones * sample_values(self.dual_step, start)
        )
        duals = [torch.zeros_like(split.operator(start)) for split in splits]
        used = (primal, *[dual] * len(splits))
        return State((start, *duals), Steps(primal, dual, ones), used, data.deviation().detach())

    def step(self, state: State, data: Observation, k: int) -> State:
        fidelity, splits, owners = self.summands(data, k)
        x, *duals = state.point
        if k == STATIONARY:
            # A rule may have left the steps beyond the limit within which the plain map is stable.
            used = (state.used[0], *[1 / (state.used[0] * squared_norm(splits)).detach()] * len(splits))
        else:
            factors = self.steps.at(k, x)
            used = (state.steps.primal * factors[-1], *[state.steps.dual * factors[j] for j in owners])

        moved = torch.addcmul(x, broadcastable(used[0], x), pull_back(splits, duals, x), value=-1)
        following = fidelity.prox(moved, used[0])
        ahead = torch.lerp(x, following, 1 + self.theta)
        point = [following, *[ascend(s, y, ahead, step) for s, y, step in zip(splits, duals, used[1:], strict=True)]]

        new = state._replace(point=tuple(point), used=used)
        rule = STEP_RULES[self.step_rule]
        if rule is None or k == STATIONARY or not splits:
            return new
        return new._replace(steps=rule(state.steps, self._move(state, new, splits)))

    def _move(self, old: State, new: State, splits: list[Split]) -> Move:
        dx, *dy = difference(old.point, new.point)
        dual = [
            torch.add(d / broadcastable(step, d), split.operator(dx), alpha=-self.theta)
            for split, d, step in zip(splits, dy, new.used[1:], strict=True)
        ]
        return Move(dx, tuple(dy), dx / broadcastable(new.used[0], dx) - pull_back(splits, dy, dx), tuple(dual))

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The larger of p against the dual variables and of d against the data's spread."""
        _, splits, _ = self.summands(data, 0)
        move = self._move(old, new, splits)
        variation = new.deviation**2 * new.point[0][0].numel()
        p = inner(move.primal_residual, move.primal_residual)
        if not splits:
            return relative(p, variation)
        # The second summand takes over where the dual variables vanish.
        duals = energy(new.point[1:]) + 1e-4 * variation * new.used[1] / new.used[0]
        return torch.maximum(relative(p, duals), relative(energy(move.dual_residual), variation))
