"""The base of every solver: its options, its learned factors, and its hand-over to the loop."""

import inspect
from collections.abc import Callable, Collection, Sequence
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.deferred import settle_checks
from torchtc.core.observation import Observation
from torchtc.core.plausibility import refuse_divergence, refuse_excess_noise
from torchtc.core.solution import Solution
from torchtc.core.terms import Constraint
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, flat, has_concrete_values, runs_eagerly, squares
from torchtc.functional.devices import is_being_captured
from torchtc.signatures import typed
from torchtc.solvers.completer import Completer
from torchtc.solvers.copies import is_ours, snapshot
from torchtc.solvers.extrapolation import EXTRAPOLATORS, Momentum
from torchtc.solvers.implicit import differentiate
from torchtc.solvers.loop import Loop
from torchtc.solvers.options import LoopOptions
from torchtc.solvers.request import Request
from torchtc.solvers.state import Iteration, Methods, Point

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


class Output(NamedTuple):
    """What is kept of a sample's last state."""

    estimate: Tensor
    details: dict[str, Tensor]
    parts: dict[str, Tensor]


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
    #: The limits with ``acceleration="nesterov"``.
    momentum_limits: ClassVar[Momentum] = Momentum()

    @typed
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
        checks.choice("gradient", gradient, ("unrolled", "checkpoint", *["implicit"] * self.fixed_point))
        self.loop = LoopOptions.checked(_STOPPING, max_iter, tol, learn, tied, gradient)
        self.acceleration = checks.choice("acceleration", acceleration, (None, *EXTRAPOLATORS))

    def first_estimate(self, data: Observation) -> Tensor:
        """The start, if the caller gives none; by default the mean in each gap."""
        return data.filled()

    def bind(self, data: Observation, request: Request) -> tuple[Any, Tensor]:
        """The problem of one call, and its start. The methods below get it as ``data``, which it is by default."""
        return data, self.first_estimate(data) if request.start is None else request.start

    def narrowing(self, problem: Any) -> Callable[[Any, Sequence[int]], Any] | None:
        """A function that gives the problem of some samples, if the state has the batch first in all its tensors."""
        return None

    def init(self, data: Any, start: Tensor) -> Any:
        """The first state, from the estimate ``start``: a named tuple with its variables in ``point``."""
        raise checks.OptionError(f"{type(self).__name__} must define init(data, start).")

    def disposable(self, state: Any) -> Any:
        """The first state of a run that keeps no earlier one. The solver may let ``step`` overwrite its lists."""
        return state

    def parameters_at(self, state: Any, problem: Any, k: int) -> Any:
        """The parameters of iteration ``k``, which ``step`` gets as ``k``. By default they are that number."""
        return k

    def step(self, state: Any, data: Any, k: Any) -> Any:
        """The state after iteration ``k``. ``k = -1`` asks for the plain map, with no adaptation."""
        raise checks.OptionError(f"{type(self).__name__} must define step(state, data, k).")

    def residual(self, old: Any, new: Any, data: Any) -> Tensor:
        """A relative distance from convergence; by default, how far the step moved the estimate."""
        change = self.estimate(new, data) - self.estimate(old, data)
        deviation: Tensor = data.deviation()
        return squares(change.flatten(1)).mean(1).sqrt() / deviation

    def estimate(self, state: Any, data: Any) -> Tensor:
        """The completed batch; by default, the first variable."""
        x: Tensor = state.point[0]
        return x

    def parts_of(self, state: Any, data: Any) -> dict[str, Tensor]:
        """The named parts that add up to the estimate, if it has some."""
        return {}

    def iterations_between_reads(self, state: Any) -> Tensor | int:
        """For how many iterations an accelerator need not be asked again whether each sample has converged.

        The result is the same whatever this is. If a sample converges sooner, the further iterations are lost.
        """
        return 1

    def essential_change(self, change: Point, problem: Any) -> Point:
        """What has to settle in the solve for the implicit gradient. A dual that is not unique may drift harmlessly."""
        return change[: self.leading]

    def check_fixed_point(self, problem: Any, estimate: Tensor, iterations: Tensor) -> None:
        """Refuse a problem whose implicit gradient would not be that of the finished run."""

    def factors(self, kind: str, count: int) -> Factors:
        """``count`` multipliers of ``"steps"`` or ``"weights"``, learned if ``learn`` covers that kind."""
        learned = self.loop.learn in (kind, "all")
        return Factors(
            count, 0 if not learned else 1 if self.loop.tied or self.loop.gradient == "implicit" else self.max_iter
        )

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol:g}, learn={self.loop.learn!r}, gradient={self.loop.gradient!r}"

    def _details(self, state: Any) -> dict[str, Tensor]:
        return {}

    def _noise_level(self, given: Scalar | None) -> Scalar | None:
        has_ball = any(isinstance(term, Constraint) and hasattr(term, "sigma") for term in self.modules())
        if given is not None and not has_ball and all(is_ours(m) or type(m) is nn.ModuleList for m in self.modules()):
            raise checks.OptionError(
                f"No term of this {self._name()} has a noise level. Make GaussianBall() or LaplaceBall() its fidelity."
            )
        return given

    def _own_sigmas(self) -> list[Scalar]:
        """The levels with which its noise balls were built."""
        sigmas = [getattr(term, "sigma", None) for term in self.modules() if isinstance(term, Constraint)]
        return [sigma for sigma in sigmas if sigma is not None]

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        for sigma in self._own_sigmas() if data.sigma is None else [data.sigma]:
            refuse_excess_noise(sample_values(sigma, data.values), data)
        solution = self.solve_observation(data, request)
        refuse_divergence(self._name(), solution.value, self._largest_expected(data, request), may_wait=self.tol != 0)
        return solution

    def _largest_expected(self, data: Observation, request: Request) -> Tensor:
        """About how large the entries of each sample's result can be."""
        size = flat(data.values.detach().abs()).amax(1)
        if request.start is not None:
            size = size.maximum(flat(request.start.detach().abs()).amax(1))
        operator = getattr(self, "operator", None) if request.operator is None else request.operator
        if operator is not None:
            size = size.maximum(size / sample_values(operator.norm_bound(), size))
        # An untrained network gives values of about 1, whatever the units of the data.
        has_network = any(
            not isinstance(part, Factors) and [*part.parameters(recurse=False)] for part in self.modules()
        )
        return size.clamp_min(1) if has_network else size.where(size > 0, 1)

    def _recomputes(self) -> bool:
        """Whether the backward pass will run the iterations again, when the caller may have changed the modules."""
        return self.loop.gradient == "checkpoint" and torch.is_grad_enabled() and not torch.compiler.is_compiling()

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if not self._recomputes():
            return self._run(data, request)
        operator = snapshot(request.operator) if isinstance(request.operator, nn.Module) else request.operator
        return snapshot(self)._run(data, request._replace(operator=operator))

    def _disposable_init(self, problem: Any, start: Tensor) -> Any:
        return self.disposable(self.init(problem, start))

    def _advance(self, state: Any, problem: Any, k: int) -> Any:
        return self.step(state, problem, self.parameters_at(state, problem, k))

    def _estimate_and_parts(self, state: Any, problem: Any) -> Tensor:
        return torch.stack([self.estimate(state, problem), *self.parts_of(state, problem).values()])

    def _is_one_graph(self, request: Request, start: Tensor) -> bool:
        """Whether a run is a fixed sequence of operations, which no outer CUDA graph holds already."""
        plain = self.loop.gradient == "unrolled" or not torch.is_grad_enabled()
        return self.tol == 0 and plain and request.progress.bar is None and not is_being_captured(start)

    def _run(self, data: Observation, request: Request) -> Solution:
        implicit = self.loop.gradient == "implicit" and torch.is_grad_enabled()
        if implicit and request.iterates:
            raise checks.OptionError('The implicit gradient knows only the last iterate. Use gradient="checkpoint".')
        problem, start = self.bind(data, request)
        settle_checks()
        iteration: Iteration = Methods(self.init, self._advance, self.residual, self.estimate)
        narrow = None
        compiler = self._compiler if runs_eagerly(start) else None  # and so within no other compiler or transform
        replayed = compiler is not None and compiler.replays and self._is_one_graph(request, start)
        if compiler is not None and not replayed:
            iteration = Methods(self.init, partial(compiler.advance, self._advance), self.residual, self.estimate)
        elif has_concrete_values(start) and not replayed:
            if self.acceleration is None and not self._recomputes() and not implicit:
                iteration = Methods(self._disposable_init, self._advance, self.residual, self.estimate)
            if self.tol > 0 and start.shape[0] > 1 and request.stop is None:
                narrow = self.narrowing(problem)  # a compiler would build a graph for each size
        if self.acceleration is not None:
            iteration = EXTRAPOLATORS[self.acceleration](iteration, self.leading, self.momentum_limits)

        def output(state: Any, problem: Any) -> Any:
            state = state if self.acceleration is None else state.result
            return (
                state
                if implicit
                else Output(self.estimate(state, problem), self._details(state), self.parts_of(state, problem))
            )

        def pause(state: Any) -> Tensor | int:
            return self.iterations_between_reads(state if self.acceleration is None else state.result)

        loop = Loop(iteration, output, self.max_iter, self.tol, self.check_every, request, narrow, pause)
        if implicit:
            with torch.no_grad():
                run = loop.run(problem, start)
                self.check_fixed_point(problem, self.estimate(run.output, problem), run.iterations)
                names = list(self.parts_of(run.output, problem))
            stacking = Methods(self.init, self._advance, self.residual, self._estimate_and_parts)
            essential = partial(self.essential_change, problem=problem)
            value, *tensors = differentiate(stacking, run, problem, self.max_iter, self.tol, essential).unbind(0)
            details, parts = self._details(run.output), dict(zip(names, tensors, strict=True))
        else:
            whole = partial(loop.run, checkpoint=self.loop.gradient == "checkpoint")
            run = compiler.whole(whole, problem, start) if compiler is not None and replayed else whole(problem, start)
            value, details, parts = run.output
        history = iterates = None
        if request.history:
            history = torch.stack(run.history, 1) if run.history else start.real.new_zeros(len(start), 0)
        if request.iterates:
            iterates = torch.stack(run.iterates or (value,), 1)
        return Solution(
            value,
            run.converged,
            run.iterations,
            run.residual,
            self._name(),
            history,
            details,
            iterates=iterates,
            parts=parts or None,
        )
