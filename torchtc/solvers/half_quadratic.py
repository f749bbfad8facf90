"""Half-quadratic splitting for f(H x) + g(x): the prox, and then the data step.

    z = prox_{λg}(x − u)
    x = prox_{λ f∘H}(z + u)

With u = 0 this is HQS, or with exact agreement GAP, and with a denoiser for the prox it is plug and play. It settles
where g is smoothed over a width of λ. To reach the minimiser itself, u ← u + z − x adds up the gaps between the halves.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.terms import Terms, store_option
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, energy, inner
from torchtc.signatures import typed
from torchtc.solvers.problem import Problem, Summand
from torchtc.solvers.splitting import SplittingSolver
from torchtc.solvers.state import Point, difference, relative
from torchtc.solvers.warm_prox import WarmProx

# On the way to a minimiser, the default step makes the prox move an entry by about this share of the unknown's size.
_MOVE = 0.1


class State(NamedTuple):
    """``point`` is x, the memory of the prox, that of the data step, and then u if there is one."""

    point: Point


class Parameters(NamedTuple):
    """What differs from one iteration to the next: the two halves, each times its step."""

    prox: WarmProx
    data_step: WarmProx


class Schedule(NamedTuple):
    """Whether there is a multiplier u, and λ before any learned factor."""

    has_multiplier: bool
    step: Scalar


class HalfQuadratic(SplittingSolver):
    """The prox of the terms, and then the data step. Any denoiser may stand in for the prox.

    With ``tol=0``, or with a denoiser, it runs just that loop. Otherwise it also carries a multiplier, and so reaches
    the minimiser of the terms and the fidelity, whatever the step.

    Args:
        terms: The regularizers, constraints and denoisers. A list in place of one holds a term for each iteration.
        fidelity: The term that ties ``x`` to the observations; exact agreement by default.
        step_size: λ, the step of both halves. By default it is 1, or with a multiplier it follows the data's spread.
        inner_steps: The steps on the dual, for a term or a data step that has no closed form.
        **options: Those of :class:`Solver`, and ``operator``: H, if the data measures H x instead of x.
    """

    check_every = 5
    leading = 1  # momentum on the duals, which only follow x, makes the iteration unstable
    stacks_parts = False
    step_size: Scalar | None

    @typed
    def __init__(
        self,
        terms: Iterable[Terms],
        fidelity: Terms | None = None,
        *,
        step_size: Scalar | None = None,
        inner_steps: int = 5,
        **options: Any,
    ):
        super().__init__(terms, fidelity, **options)
        if step_size is not None and not isinstance(step_size, Tensor):
            checks.number("step_size", step_size, strict=True)
        store_option(self, "step_size", step_size)
        self.inner_steps = checks.integer("inner_steps", inner_steps)
        self.steps = self.factors("steps", 1)

    def precompute(self, problem: Problem) -> Schedule:
        stand_ins = [summand for stage in problem.stages for summand in stage if summand.split.is_stand_in]
        has_multiplier = self.tol > 0 and not stand_ins
        if self.step_size is not None:
            return Schedule(has_multiplier, sample_values(self.step_size, problem.deviation))
        slopes = [summand.slope for summand in self.first_summands(problem) if summand.slope is not None]
        if not (has_multiplier and slopes):
            return Schedule(has_multiplier, 1.0)
        # The floor covers a weight of zero.
        return Schedule(True, _MOVE * problem.deviation / (sum(slopes) + 1e-6))

    def init(self, problem: Problem, start: Tensor) -> State:
        prox, data_step = _halves(list(problem.stages[0]), problem)
        multiplier = [torch.zeros_like(start)] * problem.precomputed.has_multiplier
        return State((start, *prox.first_memory(start), *data_step.first_memory(start), *multiplier))

    def parameters_at(self, state: State, problem: Problem, k: int) -> Parameters:
        step = problem.precomputed.step * self.steps.at(k, state.point[0])[0]
        return _halves([summand.times(step) for summand in self.summands_at(state, problem, k)], problem)

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        (prox, data_step), point = parameters, state.point
        u = point[-1] if problem.precomputed.has_multiplier else None
        x, memory = point[0], point[1:] if u is None else point[1:-1]
        boundary = len(memory) - data_step.size
        z, of_prox = prox.apply(x if u is None else x - u, memory[:boundary], self.inner_steps)
        target = z if u is None else z + u
        x, of_data = data_step.apply(target, memory[boundary:], self.inner_steps)
        return State((x, *of_prox, *of_data) if u is None else (x, *of_prox, *of_data, target - x))

    def parts_of(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return problem.named_parts(state.point[0], state.point[1:])

    def essential_change(self, change: Point, problem: Problem) -> Point:
        (prox, data_step), x = _halves(list(problem.stages[-1]), problem), change[0]
        first, last = 1 + prox.size, 1 + prox.size + data_step.size
        return (x, *prox.effects(change[1:first], x), *data_step.effects(change[first:last], x), *change[last:])

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The step against the data's spread. With a multiplier, also against that, and so is the gap z − x."""
        moving, x = 1 + len(problem.parts), new.point[0]
        change = energy(difference(new.point[:moving], old.point[:moving]))
        variation = problem.deviation**2 * x[0].numel()
        if not problem.precomputed.has_multiplier:
            return relative(change, variation)
        u = new.point[-1]
        # Where the multiplier vanishes, as when the data step does nothing, the floor takes over.
        return relative(energy([u - old.point[-1]]), variation).maximum(
            relative(change, inner(u, u) + 1e-4 * variation)
        )


def _halves(summands: list[Summand], problem: Problem) -> Parameters:
    return Parameters(WarmProx.of(summands[:-1], len(problem.parts)), WarmProx.of(summands[-1:]))
