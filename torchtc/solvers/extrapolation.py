"""Extrapolators that go around any iteration (Benchettou, Bentbib and Bouhamidi, section 4).

One step of an extrapolator is one step of its base, so iteration counts compare fairly. Each works per
sample, restarts, and gives up a point from which the base moves much further than it did before.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add, broadcastable, energy, inner, ratio, root, tiny
from torchtc.functional.devices import adjoint, solved
from torchtc.solvers.state import Iteration, Point, difference, select

# A jump stirs up fast modes, so the step after a good one may still be this many times the step before it.
_SLACK = 10
# The longest jump, in steps.
_REACH = 100


class Momentum(NamedTuple):
    """The limits on Nesterov's momentum. In most iterations a higher one overshoots, and has to be restarted.

    Momentum can sustain an oscillation. So its ``ceiling`` falls whenever a step is not below ``slack`` times the
    shortest so far.
    """

    ceiling: float = 0.8
    slack: float = 1.0


class Extrapolated(NamedTuple):
    """The input and the output of the base's last step, and what the extrapolator remembers."""

    source: Any
    result: Any
    memory: Any


class _Extrapolator:
    def __init__(self, base: Iteration, leading: int | None = None):
        """Only the ``leading`` variables of the point steer the extrapolation; by default all do."""
        self.base = base
        self.leading = leading

    def init(self, problem: Any, start: Tensor) -> Extrapolated:
        state = self.base.init(problem, start)
        return Extrapolated(state, state, None)

    def residual(self, old: Extrapolated, new: Extrapolated, problem: Any) -> Tensor:
        return self.base.residual(new.source, new.result, problem)

    def estimate(self, state: Extrapolated, problem: Any) -> Any:
        return self.base.estimate(state.result, problem)


class Nesterov(_Extrapolator):
    """Momentum (t − 1)/t', equation (33), restarted when the step turns against it."""

    def __init__(self, base: Iteration, leading: int | None, limits: Momentum):
        super().__init__(base, leading)
        self.limits = limits

    def step(self, state: Extrapolated, problem: Any, k: int) -> Extrapolated:
        source = current = state.result
        if state.memory is None:
            t = current.point[0].real.new_ones(current.point[0].shape[0])
            least, most = t * torch.inf, t * self.limits.ceiling
        else:
            velocity, last, least, most = state.memory
            t = (1 + (1 + 4 * last * last).sqrt()) / 2
            momentum = ((last - 1) / t).minimum(most)
            moved = [
                torch.addcmul(x, broadcastable(momentum, x), v) for x, v in zip(current.point, velocity, strict=False)
            ]
            source = current._replace(point=(*moved, *current.point[len(moved) :]))
        result = self.base.step(source, problem, k)
        velocity = difference(result.point[: self.leading], current.point[: self.leading])
        with torch.no_grad():
            step = difference(result.point[: self.leading], source.point[: self.leading])
            size = energy(step)
            restart = add(map(inner, step, velocity)) < 0
            most = torch.where(size < least * self.limits.slack**2, most, 0.95 * most)
        return Extrapolated(source, result, (velocity, torch.where(restart, 1, t), size.minimum(least), most))


class _Record(NamedTuple):
    """The result of one base step, and how far its leading variables moved."""

    point: Point
    step: Point


class Polynomial(_Extrapolator):
    """GT-MPE or GT-RRE in cycling mode: after ``order + 1`` steps, jump to a combination of their results.

    The last step of the cycle before takes part too. Without it, restarts lose the slowest direction.
    """

    def __init__(self, base: Iteration, leading: int | None = None, *, reduced_rank: bool, order: int = 3):
        super().__init__(base, leading)
        self.reduced_rank = reduced_rank
        self.order = order

    def step(self, state: Extrapolated, problem: Any, k: int) -> Extrapolated:
        memory: tuple[tuple[_Record, ...], Any] = state.memory or ((), None)
        records, first = memory
        jumping = len(records) == self.order + 2
        source = state.result._replace(point=self._jump(records)) if jumping else state.result
        result = self.base.step(source, problem, k)
        record = _Record(result.point, difference(result.point[: self.leading], source.point[: self.leading]))
        if not jumping:
            first = energy(record.step).detach() if first is None else first
            return Extrapolated(source, result, ((*records, record), first))
        with torch.no_grad():
            # Far from the solution a nonsmooth map takes steps of one length; the second bound, which falls with
            # k, stops the jumps from wandering there for ever.
            limit = torch.minimum(energy(records[-1].step), first / (1 + k) ** 2) * _SLACK**2
            good = energy(record.step) < limit
        jumped = Extrapolated(source, result, ((records[-1], record), first))
        return select(good, jumped, state._replace(memory=((records[-1], records[-1]), first)))

    def _jump(self, records: tuple[_Record, ...]) -> Point:
        steps = zip(*[record.step for record in records], strict=True)
        weights = self._weights(
            add((rows @ adjoint(rows)).real for rows in (torch.stack(part, 1).flatten(2) for part in steps))
        )
        last = records[-1]
        # Σ γ_j x_j, as a change to the last iterate, which keeps the rounding small.
        jump = [
            add(broadcastable(weights[:, j], x) * (record.point[i] - x) for j, record in enumerate(records[:-1]))
            for i, x in enumerate(last.point)
        ]
        reach, length = _REACH * root(energy(last.step)), root(energy(jump[: self.leading]))
        share = 1 - ratio((length - reach).clamp_min(0), length)
        return tuple([torch.addcmul(x, broadcastable(share, x), d) for x, d in zip(last.point, jump, strict=True)])

    def _weights(self, gram: Tensor) -> Tensor:
        """γ of system (37), with a ridge, since successive steps are nearly parallel."""
        diagonal = gram.diagonal(dim1=1, dim2=2)
        size = diagonal[:, -1:]
        live = size > tiny(gram) ** 0.5
        size = torch.where(live, size, 1)
        ridge = max(10 * torch.finfo(gram.dtype).eps, 1e-8) * (diagonal / size + 1)
        system = gram / size[..., None] + ridge.diag_embed()
        ones = torch.ones_like(gram[:, 0])
        if self.reduced_rank:
            raw = solved(system, ones[..., None])[..., 0]
        else:
            leading = solved(system[:, :-1, :-1], -system[:, :-1, -1:])[..., 0]
            raw = torch.cat([leading, ones[:, :1]], 1)
        mass = raw.sum(1, keepdim=True)
        usable = live & (mass.abs() > 1e-6)
        stay = torch.cat([ones[:, 1:] * 0, ones[:, :1]], 1)
        return torch.where(usable, raw / torch.where(usable, mass, 1), stay)


#: Each takes the base, its ``leading`` and its limits on the momentum.
EXTRAPOLATORS: dict[str, Callable[[Iteration, int | None, Momentum], Iteration]] = {
    "nesterov": Nesterov,
    "mpe": lambda base, leading, _: Polynomial(base, leading, reduced_rank=False),
    "rre": lambda base, leading, _: Polynomial(base, leading, reduced_rank=True),
}
