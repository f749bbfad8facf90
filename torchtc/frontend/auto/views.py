"""Other ways to look at a sample. Each view turns an observation into another, and a result back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.frontend.auto.axes import in_missing_slices
from torchtc.functional.batch import broadcastable, extremes_along, root
from torchtc.functional.differences import padded
from torchtc.models import Model
from torchtc.solvers.request import Request


@dataclass(frozen=True)
class View:
    """The sample as it is."""

    #: What stored plans call it. That must never change.
    stored_name: ClassVar[str]

    def name(self, plain: Layout) -> str:
        """How it differs from ``plain``, in the user's numbering of the axes."""
        return ""

    def apply(self, data: Observation) -> Observation:
        """The observation as this view has it."""
        return data

    def undo(self, value: Tensor, data: Observation) -> Tensor:
        """A result for ``self.apply(data)``, as one for ``data``."""
        return value


def _axis(plain: Layout, mode: int) -> int:
    return mode if plain.origin is None else plain.origin[mode]


@dataclass(frozen=True)
class Relabelled(View):
    """With other letters for the axes."""

    stored_name = "Relabelled"
    letters: str

    def name(self, plain: Layout) -> str:
        changed = {new: _axis(plain, m) for m, new in enumerate(self.letters) if new != plain.letters[m]}
        if "V" in changed:
            return f"no axis ordered, axis {changed['V']} as variables"
        return f"axis {changed['S']} as a spectrum" if "S" in changed else "no axis ordered"

    def apply(self, data: Observation) -> Observation:
        return data._replace(layout=data.layout._replace(letters=self.letters))


@dataclass(frozen=True)
class Folded(View):
    """With time cut into periods, which become an axis of their own."""

    stored_name = "Folded"
    mode: int
    period: int

    def name(self, plain: Layout) -> str:
        return f"folded by {self.period}"

    def apply(self, data: Observation) -> Observation:
        dim, extra, letters = self.mode + 1, -data.layout.shape[self.mode] % self.period, data.layout.letters
        folded = data.mapped(lambda t: padded(t, dim, 0, extra).unflatten(dim, (-1, self.period)) if t.ndim > 1 else t)
        return folded.reshaped(Layout(f"{letters[: self.mode]}?T{letters[dim:]}", folded.layout.shape))

    def undo(self, value: Tensor, data: Observation) -> Tensor:
        return value.flatten(self.mode + 1, self.mode + 2).narrow(self.mode + 1, 0, data.layout.shape[self.mode])


@dataclass(frozen=True)
class Unfolded(View):
    """With the axes of days and of slots joined into one time, and all others as variables."""

    stored_name = "Unfolded"
    days: int
    slots: int

    def name(self, plain: Layout) -> str:
        return f"axes {_axis(plain, self.days)} and {_axis(plain, self.slots)} as time"

    def apply(self, data: Observation) -> Observation:
        length, dims = data.layout.shape[self.days] * data.layout.shape[self.slots], (self.days + 1, self.slots + 1)
        moved = data.mapped(lambda t: t.movedim(dims, (-2, -1)) if t.ndim > 1 else t)
        return moved.reshaped(Layout("XT", (data.values[0].numel() // length, length)))

    def undo(self, value: Tensor, data: Observation) -> Tensor:
        dims = (self.days + 1, self.slots + 1)
        return value.reshape(data.values.movedim(dims, (-2, -1)).shape).movedim((-2, -1), dims)


@dataclass(frozen=True)
class Roots(View):
    """As square roots above each variable's least value, which evens out data whose peaks vary most."""

    stored_name = "Roots"

    def name(self, plain: Layout) -> str:
        return "on square roots"

    def apply(self, data: Observation) -> Observation:
        return data._replace(values=root(data.values - self._floor(data)) * data.weight, sigma=None)

    def undo(self, value: Tensor, data: Observation) -> Tensor:
        return value.clamp_min(0).square() + self._floor(data)

    @staticmethod
    def _floor(data: Observation) -> Tensor:
        least = extremes_along(data.values, data.mask, data.layout.within_variables)[0].nan_to_num(posinf=0)
        return least - 0.05 * broadcastable(data.deviation(), least)


VIEWS = {view.stored_name: view for view in (Relabelled, Folded, Unfolded, Roots)}


def solve_through(views: Sequence[View], model: Model, data: Observation, request: Request) -> tuple[Solution, Tensor]:
    """Run a model through some views. Also mark what it could not fill, such as a slice with nothing observed."""
    seen = [data]
    for view in views:
        seen.append(view.apply(seen[-1]))
    solution = model.solve_observation(seen[-1], request)
    interpolated = model.interpolated_modes(seen[-1])
    value = solution.value
    lost = in_missing_slices(seen[-1], [mode for mode in seen[-1].layout.long if mode not in interpolated])
    for view, before in reversed(list(zip(views, seen, strict=False))):
        lost = view.undo(torch.where(lost.expand_as(value), math.nan, 0), before).isnan()
        value = view.undo(value, before)
    return replace(solution, value=value), (lost | value.isnan()) if value.detach().sum().isnan() else lost
