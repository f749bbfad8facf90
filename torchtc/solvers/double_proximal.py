"""The tensorial double proximal gradient method of Benchettou, Bentbib and Bouhamidi.

For F(x) = ½‖mask ∘ (H x − b)‖², a regularizer Σ g_i(K_i x) and a set Ω, one iteration is

    y = x − λ ∇F(x)
    z = prox_{λg}(y), by a few projected gradient steps on the dual P, which carries over
    x ← Π_Ω(z − λ (∇F(z) − ∇F(x)))        (Tseng's step)

Where the constraint is active, the limit is in general not the constrained minimiser; ``PrimalDual`` finds that.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import (
    Terms,
    as_split,
    as_term,
    first_fill,
    operator_option,
    sample_values,
    splits_of,
    store_option,
    term_at,
)
from torchtc.functional.batch import Scalar, flat, per_sample, ratio
from torchtc.operators import Identity, LinearOperator
from torchtc.solvers.base import Solver, mirrored_below
from torchtc.solvers.splitting import ascend, pull_back, squared_norm, weighted
from torchtc.solvers.state import Point

# The iteration is stable for steps below 1.
_LONGEST_STEP = 0.99
# A gap moves by the regularizer's pull alone. The tolerance refers to no more than so many steps of that.
_FARTHEST_PULL = 1000


class State(NamedTuple):
    """``point`` is x followed by the dual variables."""

    point: Point


class DoubleProximalGradient(Solver):
    """Proximal gradient steps on the data term, with the regularizer's prox found on its dual.

    Args:
        regularizer: Any term; the paper has anisotropic total variation.
        constraint: A term whose prox, with step 1, is applied last; ``None`` for none.
        operator: H, which maps the unknown to the data; the identity by default. The mask applies after it.
        step_size: λ times ‖H‖², below 1.
        inner_steps: The steps on the dual in each iteration.
        **options: Those of :class:`Solver`, among them ``acceleration``.
    """

    takes = ("complex", "confidence")
    leading = 1  # momentum on the dual, which only follows x, makes the iteration unstable
    step_size: Scalar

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
        self.operator = Identity() if operator is None else operator_option(operator)
        if not isinstance(step_size, Tensor):
            checks.number("step_size", step_size, 0, 1, strict=True)
        store_option(self, "step_size", step_size)
        self.inner_steps = checks.integer("inner_steps", inner_steps)
        self.steps = self.factors("steps", 1)
        self.weights = self.factors("weights", 2)

    def first_estimate(self, data: Observation) -> Tensor:
        return first_fill([self.regularizer], data)

    def init(self, data: Observation, start: Tensor) -> State:
        back = self.operator.adjoint(start)
        x = start if back.shape == start.shape else back
        return State(
            (x, *[torch.zeros_like(split.operator(x)) for split in splits_of(term_at(self.regularizer, 0), data)])
        )

    def step(self, state: State, data: Observation, k: int) -> State:
        x, *duals = state.point
        weight, threshold = self._weights(data, k)
        splits = [weighted(split, weight) for split in splits_of(term_at(self.regularizer, k), data)]
        step = mirrored_below(sample_values(self.step_size, x) * self.steps.at(k, x)[0], _LONGEST_STEP)
        step = step / self.operator.norm_bound() ** 2
        step = step if data.confidence is None else step / flat(data.confidence).amax(1).clamp_min(1)
        length = per_sample(step, x)
        gradient = self._gradient(x, data)
        y = x - length * gradient
        # The state holds λP, which is in the units of x.
        scaled = [weighted(split, step) for split in splits]
        for _ in range(self.inner_steps):
            z = y - pull_back(splits, duals, x)
            duals = [ascend(split, p, z, 1 / squared_norm(splits)) for split, p in zip(scaled, duals, strict=True)]
        z = y - pull_back(splits, duals, x)
        x = z - length * (self._gradient(z, data) - gradient)
        if self.constraint is not None:
            x = as_split(term_at(self.constraint, k), data).prox(x, threshold)
        return State((x, *duals))

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the data's spread, or against the regularizer's pull if that is too weak to cross it."""
        residual = super().residual(old, new, data)
        slopes = [split.slope for split in splits_of(term_at(self.regularizer, 0), data) if split.slope is not None]
        if not slopes:
            return residual
        pull = sum(slopes) * sample_values(self.step_size, residual) / self.operator.norm_bound() ** 2
        return residual * ratio(data.deviation(), _FARTHEST_PULL * pull * torch.ones_like(residual)).clamp_min(1)

    def _weights(self, data: Observation, k: int) -> list[Scalar]:
        return self.weights.at(k, data.values)

    def _gradient(self, x: Tensor, data: Observation) -> Tensor:
        misfit = data.departure(self.operator(x))
        return self.operator.adjoint(misfit if data.confidence is None else misfit * data.confidence)
