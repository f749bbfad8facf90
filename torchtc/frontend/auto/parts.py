"""Running a member once for all the samples of a batch that need it. Trials and results are both made this way."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, taken
from torchtc.frontend.auto.plan import Blend, Member, Plan, alike
from torchtc.frontend.auto.views import solve_through
from torchtc.functional.batch import add, anywhere
from torchtc.functional.devices import sent_to
from torchtc.functional.threads import threads_for
from torchtc.models import Model
from torchtc.models.gaps.runs import closest_on_rim
from torchtc.models.preparation.notes import noted
from torchtc.solvers.request import Request
from torchtc.solvers.state import transform


@dataclass
class Part:
    """The ``rows`` of a batch that follow one plan, the ``places`` of each kind of gap in them, and the results."""

    plan: Plan
    rows: Sequence[int]
    layout: Layout
    places: Sequence[Tensor]
    solutions: dict[Member, Solution] = field(default_factory=dict)

    def blended(self, blend: Blend) -> Tensor:
        """The weighted sum of the members' results. The last kind of gap takes all that is of no other."""
        blend = blend[:1] if alike(blend) else blend
        *larger, value = (add(self._weighted(member, w) for member, w in weights.items()) for weights in blend)
        for of_kind, where in reversed(list(zip(larger, self.places, strict=False))):
            value = torch.where(where, of_kind, value)
        return value

    def filled(self, plan: Plan, data: Observation) -> Tensor:
        """A plan's fills for the ``data`` that the members have solved."""
        value = self.blended(plan.weights)
        dims = [mode + 1 for mode in data.layout.smooth]
        return closest_on_rim(value, data.values, data.mask, dims) if plan.one_sided else value

    def on_host(self) -> "Part":
        """The part with its places and its members' values on the CPU."""
        solutions = {member: replace(run, value=run.value.cpu()) for member, run in self.solutions.items()}
        return replace(self, places=[places.cpu() for places in self.places], solutions=solutions)

    def _weighted(self, member: Member, weights: tuple[float, ...]) -> Tensor:
        value: Tensor = self.solutions[member].value
        for mode in self.layout.modes("V"):
            if len(weights) == self.layout.shape[mode]:
                return value * value.new_tensor(weights).reshape(-1, *[1] * (value.ndim - 2 - mode))
        return value if weights == (1,) else value * (sum(weights) / len(weights))


def solve_together(
    member: Member,
    model_of: Callable[[Member], Model],
    parts: Iterable[Part],
    batch: Observation,
    request: Request,
    device: torch.device,
) -> None:
    """Add the member's solution to each of the parts that lacks it.

    The member runs on ``device``, and its solution comes to where the ``batch`` is.
    """
    if not (users := [part for part in parts if member not in part.solutions]):
        return
    rows = [row for part in users for row in part.rows]
    data, request = batch.take(rows), request.take(rows)
    if member.refines:
        request = request._replace(start=torch.cat([part.blended(part.plan.start) for part in users]))
        data = noted(data, start_error=_numbers([p.plan.start_error for p in users for _ in p.rows], data))
    limits = [part.plan.iterations.get(member, torch.inf) for part in users for _ in part.rows]
    if min(limits) < torch.inf:
        last = sent_to(_numbers(limits, data), device)
        request = request._replace(stop=lambda iteration, _: iteration >= last)
    send = partial(sent_to, device=device)
    data = data.mapped(send)
    with threads_for(data.values):
        solution, unfilled = solve_through(member.views, model_of(member), data, transform(send, request))
    if batch.values.device != device:
        outcome = {name: getattr(solution, name).cpu() for name in ("value", "converged", "iterations", "residual")}
        solution, unfilled = Solution(**outcome, method=solution.method), unfilled.cpu()
    lacking, first = anywhere(unfilled).tolist(), 0
    for part in users:
        result, span = taken(solution, range(first, first + len(part.rows))), slice(first, first + len(part.rows))
        if any(lacking[span]) and member != (fallback := part.plan.fallback):
            others = [other for other in users if other.plan.fallback == fallback]
            solve_together(fallback, model_of, others, batch, Request(), device)
            result = replace(result, value=torch.where(unfilled[span], part.solutions[fallback].value, result.value))
        part.solutions[member], first = result, span.stop


def _numbers(values: Sequence[float], data: Observation) -> Tensor:
    return sent_to(torch.tensor(values, dtype=data.weight.dtype, device="cpu"), data.weight.device)
