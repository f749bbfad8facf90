"""Extrapolators that go around any iteration (Benchettou, Bentbib and Bouhamidi, section 4).

One step of an extrapolator is one step of its base, so iteration counts compare fairly. Each works per
sample, restarts, and gives up a point from which the base moves further than it did before.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add, energy, inner, spread, tiny
from torchtc.observation import Observation
from torchtc.solvers.state import Iteration, Point, difference, select


# Far from the solution a nonsmooth map can take steps of one length, so an equal step is no sign of progress.
_PROGRESS = 0.999


class Extrapolated(NamedTuple):
    """The input and the output of the base's last step, and what the extrapolator remembers."""

    source: Any
    result: Any
    memory: Any


class _Extrapolator:
    def __init__(self, base: Iteration):
        self.base = base

    def init(self, data: Observation, start: Tensor) -> Extrapolated:
        state = self.base.init(data, start)
        return Extrapolated(state, state, None)

    def residual(self, old: Extrapolated, new: Extrapolated, data: Observation) -> Tensor:
        return self.base.residual(new.source, new.result, data)

    def estimate(self, state: Extrapolated, data: Observation) -> Any:
        return self.base.estimate(state.result, data)


class Nesterov(_Extrapolator):
    """Momentum (t − 1)/t', equation (33), restarted when the step turns against it or grows."""

    def step(self, state: Extrapolated, data: Observation, k: int) -> Extrapolated:
        source = current = state.result
        if state.memory is None:
            t = data.values.new_ones(len(data.values))
            least = t * torch.inf
        else:
            velocity, t, least = state.memory
            following = (1 + (1 + 4 * t * t).sqrt()) / 2
            moved = [
                torch.addcmul(x, spread((t - 1) / following, x), v)
                for x, v in zip(current.point, velocity, strict=True)
            ]
            source, t = current._replace(point=tuple(moved)), following
        result = self.base.step(source, data, k)
        velocity = difference(result.point, current.point)
        with torch.no_grad():
            step = difference(result.point, source.point)
            size = energy(step)
            restart = (add(map(inner, step, velocity)) < 0) | (size > 2 * least)
        return Extrapolated(
            source, result, (velocity, torch.where(restart, 1, t), size.minimum(least).where(~restart, size))
        )


class Polynomial(_Extrapolator):
    """GT-MPE or GT-RRE in cycling mode: after ``order + 1`` steps, jump to a combination of their results."""

    def __init__(self, base: Iteration, *, reduced_rank: bool, order: int = 5):
        super().__init__(base)
        self.reduced_rank = reduced_rank
        self.order = order

    def step(self, state: Extrapolated, data: Observation, k: int) -> Extrapolated:
        steps: tuple[Point, ...] = state.memory or ()
        source = state.result
        if len(steps) <= self.order:
            result = self.base.step(source, data, k)
            return Extrapolated(source, result, (*steps, difference(result.point, source.point)))
        source = source._replace(point=self._jump(source.point, steps))
        result = self.base.step(source, data, k)
        step = difference(result.point, source.point)
        with torch.no_grad():
            better = energy(step) < _PROGRESS * energy(steps[-1])
        return select(better, Extrapolated(source, result, (step,)), state._replace(memory=steps[-1:]))

    def _jump(self, last: Point, steps: tuple[Point, ...]) -> Point:
        gram = add(rows @ rows.mT for rows in (torch.stack(part, 1).flatten(2) for part in zip(*steps, strict=True)))
        weights = self._weights(gram)
        # Σ γ_j x_{j+1}, written from the last iterate backwards, which keeps the rounding small.
        back = weights.cumsum(1)
        point = list(last)
        for j, step in enumerate(steps[1:]):
            point = [torch.addcmul(x, spread(back[:, j], x), d, value=-1) for x, d in zip(point, step, strict=True)]
        return tuple(point)

    def _weights(self, gram: Tensor) -> Tensor:
        """γ of system (37), with a ridge, since successive steps are nearly parallel."""
        size = gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        live = size > tiny(gram) ** 0.5
        ridge = max(10 * torch.finfo(gram.dtype).eps, 1e-8) * torch.eye(
            gram.shape[1], dtype=gram.dtype, device=gram.device
        )
        system = gram / torch.where(live, size, 1) + ridge
        ones = torch.ones_like(gram[:, 0])
        if self.reduced_rank:
            raw = torch.linalg.solve_ex(system, ones[..., None]).result[..., 0]
        else:
            leading = torch.linalg.solve_ex(system[:, :-1, :-1], -system[:, :-1, -1:]).result[..., 0]
            raw = torch.cat([leading, ones[:, :1]], 1)
        mass = raw.sum(1, keepdim=True)
        usable = mass.abs() > 1e-6
        stay = torch.cat([ones[:, 1:] * 0, ones[:, :1]], 1)
        return torch.where(usable, raw / torch.where(usable, mass, 1), stay)


EXTRAPOLATORS: dict[str, Callable[[Iteration], Iteration]] = {
    "nesterov": Nesterov,
    "mpe": partial(Polynomial, reduced_rank=False),
    "rre": partial(Polynomial, reduced_rank=True),
}
