"""The base of every solver: its options, its learned factors, and its hand-over to the loop."""

import inspect
from collections.abc import Collection
from functools import cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.plausibility import refuse_divergence, refuse_excess_noise
from torchtc.core.solution import Solution
from torchtc.core.terms import Constraint, sample_values
from torchtc.functional.batch import Scalar, flat, squares, writable
from torchtc.solvers.compilation import Step
from torchtc.solvers.completer import Completer
from torchtc.solvers.extrapolation import EXTRAPOLATORS
from torchtc.solvers.implicit import differentiate, implicit_stopping
from torchtc.solvers.loop import Loop, Request
from torchtc.solvers.state import Iteration, Methods

# The default max_iter and tol.
_STOPPING = (500, 1e-4)


def options_of(cls: type, unusable: Collection[str] = ()) -> set[str]:
    """The named arguments of a class, and of the bases to which it passes ``**options``."""
    names: set[str] = set()
    for base in cls.__mro__:
        if "__init__" in vars(base):
            arguments = _arguments(vars(base)["__init__"])
            names |= {a.name for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)}
            if all(a.kind != a.VAR_KEYWORD for a in arguments):
                break
    return names - set(unusable)


@cache
def _arguments(method: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(method).parameters.values())[1:]


class Factors(nn.Module):
    """``count`` positive multipliers, all 1 at first. With ``rows=0`` they stay 1 and there is no parameter."""

    def __init__(self, count: int, rows: int):
        super().__init__()
        self.count = count
        self.log = nn.Parameter(torch.zeros(rows, count)) if rows and count else None

    def at(self, k: int, like: Tensor) -> list[Scalar]:
        """The multipliers of iteration ``k``; iterations past the last row use that row."""
        if self.log is None:
            return [1.0] * self.count
        return list(self.log[min(k, len(self.log) - 1)].to(like.real).exp().unbind())


def mirrored_below(value: Scalar, limit: float) -> Scalar:
    """A learned value, mirrored back into its stable range. If it were clamped, no gradient would lead it back."""
    if not isinstance(value, Tensor):
        return value
    size = value.abs()
    return size.minimum(limit**2 / size.clamp_min(limit / 2))


class Solver(Completer):
    """An iteration on the shared loop. Subclasses define ``init``, ``step``, ``residual`` and ``estimate``.

    Args:
        max_iter: The most iterations to run; 500 by default.
        tol: Stop a sample when its relative residual falls to this; 1e-4 by default. 0 runs exactly
            ``max_iter`` iterations. The implicit gradient needs a nearer fixed point, and has tighter defaults.
        learn: ``False``, ``"steps"``, or ``"all"`` for steps and weights.
        tied: Share the learned values among all iterations. The implicit gradient always does.
        gradient: ``"unrolled"``, ``"checkpoint"`` or ``"implicit"``.
        acceleration: ``None``, ``"nesterov"``, ``"mpe"`` or ``"rre"``.
    """

    #: How often the stopping test runs, in iterations.
    check_every: ClassVar[int] = 1
    #: Whether ``step`` is a stationary map of ``state.point``, as implicit gradients and extrapolation assume.
    fixed_point: ClassVar[bool] = True
    #: How many leading variables of ``state.point`` steer an extrapolation; ``None`` for all.
    leading: ClassVar[int | None] = None

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        tol: float | None = None,
        learn: bool | str = False,
        tied: bool = False,
        gradient: str = "unrolled",
        acceleration: str | None = None,
        **unknown: Any,
    ):
        super().__init__()
        checks.known(type(self).__name__, unknown, options_of(type(self)))
        default = implicit_stopping(*_STOPPING) if gradient == "implicit" else _STOPPING
        self.max_iter = checks.integer("max_iter", default[0] if max_iter is None else max_iter)
        self.tol = checks.number("tol", default[1] if tol is None else tol)
        self.learn = checks.choice("learn", learn, (False, "steps", "all"))
        modes = ("unrolled", "checkpoint", "implicit") if self.fixed_point else ("unrolled", "checkpoint")
        self.gradient = checks.choice("gradient", gradient, modes)
        self.tied = checks.choice("tied", tied, (False, True)) or gradient == "implicit"
        self.acceleration = checks.choice("acceleration", acceleration, (None, *EXTRAPOLATORS))

    def first_estimate(self, data: Observation) -> Tensor:
        """The start, if the caller gives none; by default the mean in each gap."""
        return data.filled()

    def init(self, data: Observation, start: Tensor) -> Any:
        """The first state, from the estimate ``start``: a named tuple with its variables in ``point``."""
        raise checks.OptionError(f"{type(self).__name__} must define init(data, start).")

    def step(self, state: Any, data: Observation, k: int) -> Any:
        """The state after iteration ``k``. ``k = -1`` asks for the plain map, with no adaptation."""
        raise checks.OptionError(f"{type(self).__name__} must define step(state, data, k).")

    def residual(self, old: Any, new: Any, data: Observation) -> Tensor:
        """A relative distance from convergence; by default, how far the step moved the estimate."""
        change = self.estimate(new, data) - self.estimate(old, data)
        return squares(change.flatten(1)).mean(1).sqrt() / data.deviation()

    def estimate(self, state: Any, data: Observation) -> Tensor:
        """The completed batch; by default, the first variable."""
        x: Tensor = state.point[0]
        return x

    def factors(self, kind: str, count: int) -> Factors:
        """``count`` multipliers of ``"steps"`` or ``"weights"``, learned if ``learn`` covers that kind."""
        learned = self.learn in (kind, "all")
        return Factors(count, 0 if not learned else 1 if self.tied else self.max_iter)

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol:g}, learn={self.learn!r}, gradient={self.gradient!r}"

    def _first_state(self, data: Observation, start: Tensor) -> Any:
        """As ``init``, for a run that keeps no state but the latest."""
        return self.init(data, start)

    def _details(self, state: Any) -> dict[str, Tensor]:
        return {}

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        for term in self.modules():
            if isinstance(term, Constraint) and (sigma := getattr(term, "sigma", None)) is not None:
                refuse_excess_noise(sample_values(sigma, data.values), data)
        solution = self.solve_observation(data, request)
        refuse_divergence(self._name(), solution.value, self._largest_expected(data, request), may_wait=self.tol != 0)
        return solution

    def _largest_expected(self, data: Observation, request: Request) -> Tensor:
        """About how large the entries of each sample's result can be."""
        size = flat(data.values.detach().abs()).amax(1)
        if request.start is not None:
            size = size.maximum(flat(request.start.detach().abs()).amax(1))
        if (operator := getattr(self, "operator", None)) is not None:
            size = size.maximum(size / sample_values(operator.norm_bound(), size))
        # An untrained network gives values of about 1, whatever the units of the data.
        has_network = any(not isinstance(own, Factors) and own._parameters for own in self.modules())
        return size.clamp_min(1) if has_network else size.where(size > 0, 1)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        start = self.first_estimate(data) if request.start is None else request.start
        step: Step = self.step
        alone = self.acceleration is None
        if self._compiler is not None and writable(start):  # and so within no other compiler or transform
            step, alone = partial(self._compiler.advance, step), False
        plain = Methods(self._first_state if alone else self.init, step, self.residual, self.estimate)
        iteration: Iteration = (
            plain if self.acceleration is None else EXTRAPOLATORS[self.acceleration](plain, self.leading)
        )
        implicit = self.gradient == "implicit" and torch.is_grad_enabled()

        def output(state: Any) -> Any:
            own = state if iteration is plain else state.result
            return own if implicit else (self.estimate(own, data), self._details(own))

        loop = Loop(iteration, data, output, self.max_iter, self.tol, self.check_every, request)
        if implicit:
            with torch.no_grad():
                run = loop.run(start)
            value = differentiate(self, run, data, self.max_iter, self.tol, self.leading)
            details = self._details(run.output)
        else:
            run = loop.run(start, checkpoint=self.gradient == "checkpoint")
            value, details = run.output
        history = None
        if request.history:
            history = torch.stack(run.history, 1) if run.history else start.real.new_zeros(len(start), 0)
        return Solution(value, run.converged, run.iterations, run.residual, self._name(), history, details)
