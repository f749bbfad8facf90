"""Estimates of one sample that were made without its held-out entries, and their blend."""

import torch
from torch import Tensor

from torchtc.auto.blending import bagged_weights, blend_weights
from torchtc.auto.candidates import Candidate
from torchtc.core.gaps import Gaps, kinds_of_gap
from torchtc.core.holdout import Holdout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add

#: The weights of the members, for each kind of gap.
Blend = list[dict[Candidate, float]]


class Trial:
    """A sample with about ``share`` of its observed entries held out, and the solutions found without them."""

    def __init__(self, data: Observation, share: float, kinds: list[Gaps] | None = None):
        self.holdout = Holdout.of(data, kinds or kinds_of_gap(data), share)
        self.data, self.train = data, self.holdout.train
        self.share = round(1 - float(self.train.observed / data.observed), 3)
        self.solutions: dict[Candidate, Solution] = {}

    def error(self, solution: Solution) -> float:
        """Its root mean squared error on the held-out entries."""
        return float(self.holdout.squared_error(solution.value).detach().sqrt())

    def best_blend(self) -> Blend:
        """Each kind of gap has its own, since a model that is good at scattered entries may be poor at whole rows."""
        blend = []
        for gaps, held in zip(self.holdout.kinds, self.holdout.held, strict=True):
            weights = self._weights(gaps, held) if len(self.solutions) > 1 else [1.0]
            blend.append({member: weight for member, weight in zip(self.solutions, weights, strict=True) if weight})
        return blend

    def _weights(self, gaps: Gaps, held: Tensor) -> list[float]:
        errors = [(solution.value - self.data.values)[held] for solution in self.solutions.values()]
        if not gaps.wide(self.data):
            return blend_weights(errors)
        units = torch.arange(gaps.seen.numel(), device=held.device).view_as(gaps.seen)
        order = units.expand_as(held)[held].argsort(stable=True)
        return bagged_weights([missed[order] for missed in errors])

    def shares(self, blend: Blend) -> dict[Candidate, float]:
        """Each member's mean weight over the missing entries."""
        portions = [float(gaps.portion) for gaps in self.holdout.kinds]
        return {
            member: sum(p * weights.get(member, 0) for p, weights in zip(portions, blend, strict=True)) / sum(portions)
            for member in self.solutions
            if any(member in weights for weights in blend)
        }

    def value(self, blend: Blend, *, held: bool) -> Tensor:
        """The blended estimate. With ``held``, the held-out entries count as the gaps that they imitate."""
        *larger, value = (add(w * self.solutions[member].value for member, w in weights.items()) for weights in blend)
        for own, gaps, mock in reversed(list(zip(larger, self.holdout.kinds, self.holdout.held, strict=False))):
            value = torch.where(gaps.missing | mock if held else gaps.missing, own, value)
        return value
