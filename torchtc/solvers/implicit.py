"""The gradient of a fixed point z = T(z, θ), in memory that does not depend on the iteration count.

An incoming gradient g becomes the solution v of v = Jᵀv + g, where J = ∂T/∂z, and then flows through one
step of T to θ. The equation for v is itself a fixed point, so the shared loop solves it, with RRE, which
on a linear map is restarted GMRES.

At a fixed point that is only approximate, some entries lie on the wrong side of a kink. The equation then has no
exact solution: its residual levels off near the root of the forward one, and further iterations make the gradient
worse. So after twice the forward iterations, a residual at that level counts as converged.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.checks import UnsupportedError
from torchtc.core.solution import ConvergenceWarning
from torchtc.functional.batch import energy, has_concrete_values, tracked
from torchtc.functional.derivatives import first_order_only
from torchtc.functional.precision import full_precision
from torchtc.solvers.extrapolation import Polynomial
from torchtc.solvers.loop import Loop, Result
from torchtc.solvers.state import STATIONARY, Iteration, Point, difference, relative, transform

# With tol=0 nothing says what converged means, so this does.
_DEFAULT_TOLERANCE = 1e-3
_LEAST_ITERATIONS = 500
# A residual that stays above this shows that the fixed point is not unique.
_UNSOLVABLE = 0.03


def differentiate(
    iteration: Iteration, run: Result, problem: Any, max_iter: int, tol: float, essential: Callable[[Point], Point]
) -> Tensor:
    """The estimate of a finished run, attached to everything that its fixed point depends on.

    ``essential`` maps a change of the variables to what matters of it.
    """
    state = transform(Tensor.detach, run.output)
    with torch.no_grad():
        value: Tensor = iteration.estimate(state, problem)
    # A weight may reach only the dual variables in one step, so the estimate alone does not tell.
    following = iteration.step(state, problem, STATIONARY)
    if not tracked(*following.point, iteration.estimate(following, problem)):
        return value
    del following
    limit = tol or _DEFAULT_TOLERANCE
    if has_concrete_values(value) and not (run.residual <= limit).all():
        _warn("The forward solve", run, limit)
    probe = tuple([x.detach().requires_grad_() for x in state.point])
    moved = iteration.step(state._replace(point=probe), problem, STATIONARY).point
    most = max(2 * max_iter, _LEAST_ITERATIONS)
    equation = _Equation(
        probe, moved, most, limit, (2 * run.iterations).clamp_max(most), run.residual <= limit, essential
    )
    point = _Adjoint.apply(equation, *moved)
    attached: Tensor = iteration.estimate(iteration.step(state._replace(point=point), problem, STATIONARY), problem)
    return value + (attached - attached.detach())


def _warn(what: str, run: Result, tol: float) -> None:
    warnings.warn(
        f"{what} did not converge (residual {run.residual.max():.1e}, above {tol:g}), so the implicit gradient "
        'is inexact. Raise max_iter, or use gradient="checkpoint".',
        ConvergenceWarning,
        stacklevel=2,
    )


class _Equation(NamedTuple):
    probe: Point
    moved: Point
    max_iter: int
    tol: float
    #: For each sample, after how many iterations the slack applies.
    patience: Tensor
    #: The samples whose forward solve converged, and the solver's ``essential_change``.
    converged: Tensor
    essential: Callable[[Point], Point]

    def slack(self, iterations: Tensor) -> Tensor:
        """By how much the residual may exceed the tolerance. It widens for an equation that is slow to settle."""
        late = (iterations / (4 * self.patience.clamp_min(1))).sqrt().clamp(1, 3)
        return torch.where(iterations >= self.patience, late / self.tol**0.5, 1)


class _Cotangent(NamedTuple):
    point: Point
    iterations: Tensor


class _Transposed:
    """The iteration v ← Jᵀv + g."""

    def __init__(self, equation: _Equation, incoming: Point):
        self.equation = equation
        self.incoming = incoming

    def init(self, problem: Any, start: Tensor) -> _Cotangent:
        return _Cotangent(self.incoming, torch.zeros_like(self.equation.patience))

    def step(self, state: _Cotangent, problem: Any, k: int) -> _Cotangent:
        probe, moved = self.equation.probe, self.equation.moved
        pulled = torch.autograd.grad(moved, probe, state.point, retain_graph=True, materialize_grads=True)
        point = tuple([v + g for v, g in zip(pulled, self.incoming, strict=True)])
        return _Cotangent(point, torch.full_like(state.iterations, k + 1))

    def residual(self, old: _Cotangent, new: _Cotangent, problem: Any) -> Tensor:
        equation = self.equation
        change = equation.essential(difference(new.point, old.point))
        residual = relative(energy(change), energy(self.incoming))
        return residual / equation.slack(new.iterations)

    def estimate(self, state: _Cotangent, problem: Any) -> Point:
        return state.point


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, equation: _Equation, *moved: Tensor) -> Point:
        ctx.equation = equation
        return tuple([x.view_as(x) for x in moved])

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        equation: _Equation = ctx.equation
        # Normalised, so that a very small or very large loss neither underflows nor overflows.
        size = torch.stack([g.detach().abs().max() for g in incoming]).max().clamp_min(1e-30)
        with torch.no_grad(), full_precision(size):
            iteration = Polynomial(_Transposed(equation, tuple([g / size for g in incoming])), reduced_rank=True)
            loop = Loop(iteration, lambda state, _: state.result.point, equation.max_iter, equation.tol)
            run = loop.run(None, incoming[0])
        if has_concrete_values(size) and not run.converged.all():
            if (equation.converged & ~(run.residual * equation.slack(run.iterations) <= _UNSOLVABLE)).any():
                raise UnsupportedError(
                    "The problem has no unique minimiser, so the result depends on the path to it, which the implicit "
                    'gradient cannot see. Use gradient="checkpoint", or add a term that makes it unique.'
                )
            _warn("The backward solve", run, equation.tol)
        return None, *[first_order_only(v * size, *incoming, *equation.moved) for v in run.output]
