"""The prox of a sum of terms, improved a little at each iteration from what the last one left.

For g(x) + Σ g_i(K_i x), it takes a few projected gradient steps on the duals p_i, with z = prox_g(y − Σ K_iᴴ p_i). If
the unknown is a sum of parts, prox_g is one sweep: each part in turn takes the prox of what the others leave. The duals
and the parts are its *memory*. Where that stands still, the result is the exact prox.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import Identity
from torchtc.functional.batch import add
from torchtc.solvers.problem import Summand
from torchtc.solvers.splitting import ascend, pull_back, squared_norm
from torchtc.solvers.state import Point


class WarmProx(NamedTuple):
    """Some summands, each times the step, sorted by how they are applied.

    Attributes:
        stand_ins: Denoisers and the like. They have no dual, so they come first, one after another.
        dual: Those that have a dual variable.
        direct: g, whose prox is applied last. It is a constraint if there is one, so that the result obeys it.
        parts: The prox of each part, in place of g.
    """

    stand_ins: list[Summand]
    dual: list[Summand]
    direct: Summand | None
    parts: list[WarmProx]

    @staticmethod
    def of(summands: Sequence[Summand], parts: int = 0, part: int | None = None) -> WarmProx:
        """That of an unknown of so many ``parts``, or else that of one ``part``."""
        own = [summand for summand in summands if summand.split.part == part]
        exact = [summand for summand in own if not summand.split.is_stand_in]
        plain = [i for i, summand in enumerate(exact) if type(summand.operator) is Identity and not parts]
        constraints = [i for i in plain if exact[i].split.slope is None]
        direct = exact.pop((constraints or plain)[-1]) if plain else None
        stand_ins = [summand for summand in own if summand.split.is_stand_in]
        return WarmProx(stand_ins, exact, direct, [WarmProx.of(summands, part=i) for i in range(parts)])

    @property
    def size(self) -> int:
        """The number of tensors in its memory: the parts, the duals, and then the memory of each part."""
        return len(self.parts) + len(self.dual) + sum([part.size for part in self.parts])

    def first_memory(self, x: Tensor) -> Point:
        """That for the start ``x``, all of which goes to the first part."""
        parts = [torch.zeros_like(x) if i else x for i in range(len(self.parts))]
        duals = [torch.zeros_like(summand.operator(x)) for summand in self.dual]
        return (*parts, *duals, *[tensor for part in self.parts for tensor in part.first_memory(x)])

    def effects(self, memory: Point, like: Tensor) -> Point:
        """What the result depends on: the parts, and of the duals only Σ K_iᴴ p_i."""
        first, last = len(self.parts), len(self.parts) + len(self.dual)
        found, inner = (*memory[:first], pull_back(self.dual, memory[first:last], like)), memory[last:]
        for part in self.parts:
            found, inner = (*found, *part.effects(inner[: part.size], like)), inner[part.size :]
        return found

    def apply(self, y: Tensor, memory: Point, steps: int, rest: Tensor | None = None) -> tuple[Tensor, Point]:
        """The prox at ``y`` after so many ``steps`` on the duals, and the new memory. A part gets the ``rest``."""
        if len(memory) != self.size:
            raise checks.OptionError("The terms in a list for the iterations must be of one kind, with the same modes.")
        for summand in self.stand_ins:
            y = summand.prox(y, 1.0, rest)
        first, last = len(self.parts), len(self.parts) + len(self.dual)
        parts, duals, inner = memory[:first], memory[first:last], memory[last:]
        if not duals:
            z, parts, inner = self._primal(y, parts, inner, steps)
            return z, (*parts, *inner)
        dual_step = 1 / squared_norm(self.dual)
        for _ in range(steps):
            z, parts, inner = self._primal(y - pull_back(self.dual, duals, y), parts, inner, steps)
            duals = tuple([ascend(summand, p, z, dual_step) for summand, p in zip(self.dual, duals, strict=True)])
        z, parts, inner = self._primal(y - pull_back(self.dual, duals, y), parts, inner, steps)
        return z, (*parts, *duals, *inner)

    def _primal(self, y: Tensor, parts: Point, memory: Point, steps: int) -> tuple[Tensor, Point, Point]:
        """prox_g, with the new parts and their new memory."""
        if not self.parts:
            return y if self.direct is None else self.direct.prox(y, 1.0), parts, memory
        new_parts = list(parts)
        new_memory: list[Tensor] = []
        for i, part in enumerate(self.parts):
            rest = add(new_parts[:i] + new_parts[i + 1 :])
            new_parts[i], kept = part.apply(y - rest, memory[: part.size], steps, rest)
            memory = memory[part.size :]
            new_memory.extend(kept)
        return add(new_parts), tuple(new_parts), tuple(new_memory)
