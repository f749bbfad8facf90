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
from torchtc.core.terms import Split, Terms, sample_values, store_option, term_at
from torchtc.functional.batch import Scalar, broadcastable, energy, inner
from torchtc.solvers.splitting import SplittingSolver, ascend, pull_back, spread_of_unknown, squared_norm
from torchtc.solvers.state import STATIONARY, Point, difference, relative
from torchtc.solvers.step_rules import STEP_RULES, Move, Steps

#: γ₁ at the start, for a picture in [0, 1].
PICTURE_STEP = 0.05
# Shares of the data's deviation: how far the default first step moves an entry, and a move that is too short.
_FIRST_MOVE, _SHORT_MOVE = 0.25, 0.01


class State(NamedTuple):
    """``point`` is x followed by the y_i; ``used`` holds the step with which each of them was reached."""

    point: Point
    steps: Steps
    used: Point
    deviation: Tensor
    natural_step: Tensor
    spread: Tensor
    calm: Tensor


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
        self.steps = self.factors("steps", len(self.terms) + 1)
        if primal_step is None and dual_step is None:
            self.register_buffer("scaled_steps", torch.tensor(True))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if hasattr(self, "scaled_steps"):
            # Version 1 lacks this entry. What it holds was learned with steps that took no account of the data.
            state.setdefault(f"{prefix}scaled_steps", torch.tensor(False))
        super()._load_from_state_dict(state, prefix, *rest)

    def init(self, data: Observation, start: Tensor) -> State:
        _, splits, owners = self.summands(data, 0)
        ones = start.real.new_ones(start.shape[0])
        deviation, unit = data.deviation(), ones
        # A step moves x in proportion to the weights of the penalties. The floor covers a weight of zero.
        weighted = {
            j for j, split in zip(owners, splits, strict=True) if split.slope is not None and j < len(self.terms)
        }
        weights = [sample_values(getattr(term_at(self.terms[j], 0), "weight", 1.0), start) for j in sorted(weighted)]
        natural = deviation / (sum(weights) + 1e-9) if weights else deviation
        if hasattr(self, "scaled_steps"):
            unit = torch.where(self.scaled_steps.to(start.device), natural * (_FIRST_MOVE / PICTURE_STEP), 1)
        primal = unit * sample_values(PICTURE_STEP if self.primal_step is None else self.primal_step, start)
        dual = (
            1 / (primal * squared_norm(splits))
            if self.dual_step is None
            else ones * sample_values(self.dual_step, start)
        )
        duals = [torch.zeros_like(split.operator(start)) for split in splits]
        used = (primal, *[dual] * len(splits))
        return State(
            (start, *duals),
            Steps(primal, dual, ones, unit),
            used,
            deviation.detach(),
            natural.detach(),
            spread_of_unknown(data, deviation),
            ones,
        )

    def step(self, state: State, data: Observation, k: int) -> State:
        fidelity, splits, owners = self.summands(data, k)
        x, *duals = state.point
        if k == STATIONARY:
            # A rule may have left the steps beyond the limit within which the plain map is stable.
            used = (state.used[0], *[1 / (state.used[0] * squared_norm(splits)).detach()] * len(splits))
        else:
            factors = self.step_factors(k, state.calm)
            used = (state.steps.primal * factors[-1], *[state.steps.dual * factors[j] for j in owners])

        moved = torch.addcmul(x, broadcastable(used[0], x), pull_back(splits, duals, x), value=-1)
        following = fidelity.prox(moved, used[0])
        ahead = torch.lerp(x, following, 1 + self.theta)
        point = [following, *[ascend(s, y, ahead, step) for s, y, step in zip(splits, duals, used[1:], strict=True)]]

        new = state._replace(
            point=tuple(point), used=used, calm=self.still_calm(state.calm, x, following, state.spread)
        )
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
        # The second summand takes over where the dual variables vanish. A step that is far too short for the data
        # barely moves it, which must not pass for convergence.
        shortfall = (new.used[0] / (_SHORT_MOVE * new.natural_step)).clamp_max(1)
        duals = energy(new.point[1:]) + 1e-4 * variation * new.used[1] / new.used[0] * shortfall**2
        return torch.maximum(relative(p, duals), relative(energy(move.dual_residual), variation))
