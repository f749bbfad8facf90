"""The tensorial double proximal gradient method of Benchettou, Bentbib and Bouhamidi.

For F(x) = ½‖mask ∘ (H x − b)‖², a regularizer Σ g_i(K_i x) and a set Ω, one iteration is

    y = x − λ ∇F(x)
    z = prox_{λg}(y), by a few projected gradient steps on the dual P, which carries over
    x ← Π_Ω(z − λ (∇F(z) − ∇F(x)))        (Tseng's step)

Where the constraint is active, the limit is in general not the constrained minimiser; ``PrimalDual`` finds that.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.terms import Terms, as_split, as_term, splits_of
from torchtc.functional.batch import Scalar, per_sample
from torchtc.signatures import typed
from torchtc.solvers.problem import Problem, Summand, part_names
from torchtc.solvers.proximal_gradient import GradientSolver, Parameters, State, misfit_gradient


class DoubleProximalGradient(GradientSolver):
    """Proximal gradient steps on the data term, with the regularizer's prox found on its dual.

    Args:
        regularizer: Any term; the paper has anisotropic total variation.
        constraint: A term whose prox, with step 1, is applied last; ``None`` for none.
        operator: H, which maps the unknown to the data; the identity by default. The mask applies after it.
        step_size: λ times ‖H‖², below 1.
        inner_steps: The steps on the dual in each iteration.
        **options: Those of :class:`Solver`, among them ``acceleration``.
    """

    terms_in_prox = 1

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
        if part_names([self.constraint]):
            raise checks.OptionError("Parts cannot be the constraint. Make it the regularizer.")
        self._set_up(operator, step_size, 1, inner_steps)
        self.weights = self.factors("weights", 2)

    def all_terms(self) -> list[Any]:
        return [self.regularizer] if self.constraint is None else [self.regularizer, self.constraint]

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        summands = [Summand(split, 0) for split in splits_of(terms[0], problem.unknown)]
        return summands + [Summand(as_split(constraint, problem.unknown), 1) for constraint in terms[1:]]

    def first_guess(self, data: Observation, operator: LinearOperator) -> Tensor:
        # A real measurement in the shape of the unknown, such as a blurred picture, is a guess by itself.
        guess = super().first_guess(data, operator)
        alike = guess.shape == data.values.shape and not (guess.is_complex() or data.values.is_complex())
        return self.first_estimate(data) if alike else guess

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        x, memory = state.point[0], state.point[1:]
        step, gradient = per_sample(parameters.step_size, x), misfit_gradient(x, problem)
        z, memory = parameters.prox.apply(x - step * gradient, memory, self.inner_steps)
        x = z - step * (misfit_gradient(z, problem) - gradient)
        for constraint in parameters.apart:
            x = constraint.prox(x, 1.0)
        return State((x, *memory))
