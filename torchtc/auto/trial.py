"""Estimates of one sample that were made without its held-out entries, and their blend."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.auto.blending import bagged_weights, blend_weights
from torchtc.auto.candidates import Candidate
from torchtc.core.gaps import Gaps, kinds_of_gap, split_by_size
from torchtc.core.holdout import Holdout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import Scalar, add
from torchtc.functional.runs import positions_along, remoteness

#: The weights of the members, for each kind of gap. A tensor has one for each variable.
Blend = list[dict[Candidate, Scalar]]

# Up to so many variables each get weights of their own, if they have so many held-out entries.
_FEW_VARIABLES, _ENOUGH = 16, 30
# With fewer separate gaps than this, the weights are guarded against a few bad ones.
_MANY_GAPS = 300
# A simple tool whose error is this many times the best one's could only get weight by chance.
_HOPELESS = 2
# A real gap counts as imitated up to this many times the depth of the deepest mock.
_DEEPER = 1.5


class Test(NamedTuple):
    """The held-out entries of one kind of gap, over all folds.

    Attributes:
        places: Their places in the flattened folds. Entries of one gap follow one another.
        weight: How much each counts, so that together they are as deep as the real gaps; the mean is 1.
        variable: The variable of each.
        unmatched: The share of the real gaps that lies deeper than any mock.
        growth: By how much their squared error is taken to be larger for that.
        separate: How many separate fibres or slices they are; 0 for holes, and inf for scattered entries.
    """

    gaps: Gaps
    places: Tensor
    weight: Tensor
    variable: Tensor
    unmatched: float = 0.0
    growth: float = 1.0
    separate: float = math.inf


class Trial:
    """A sample with about ``share`` of its observed entries held out, and the solutions found without them.

    That is done ``folds`` times over, with other entries each time. The folds are the samples of ``train``.
    """

    def __init__(self, data: Observation, share: float, kinds: list[Gaps] | None = None, folds: int = 1):
        self.data, kinds = data, kinds or split_by_size(data, kinds_of_gap(data))
        holdouts = [Holdout.of(data, kinds, share, fold) for fold in range(folds)]
        self.train = data.repeated(folds).restricted(torch.cat([holdout.train.mask for holdout in holdouts]))
        self.share = round(1 - float(self.train.observed.mean() / data.observed), 3)
        self.variables = next((mode + 1 for mode in data.layout.modes("V")), None)
        self.tests = [
            self._test(gaps, torch.cat(held)) for gaps, *held in zip(kinds, *(h.held for h in holdouts), strict=True)
        ]
        #: The share of the real gaps that nothing held out resembles.
        self.unmatched = sum(float(test.gaps.portion) * test.unmatched for test in self.tests)
        self.tests = [test for test in self.tests if len(test.places)]
        self.largest_unit = 1.0 if data.unit is None else data.unit.detach().max()
        self.solutions: dict[Candidate, Solution] = {}

    def _test(self, gaps: Gaps, held: Tensor) -> Test:
        index = held.flatten().nonzero()[:, 0]
        variable = (
            index * 0 if self.variables is None else positions_along(held, self.variables).expand_as(held)[held].long()
        )
        separate = math.inf
        if gaps.wide(self.data):
            units = torch.arange(len(held) * gaps.seen.numel(), device=held.device).view(-1, *gaps.seen.shape[1:])
            order = units.expand_as(held)[held].argsort(stable=True)
            index, variable = index[order], variable[order]
            separate = 0 if gaps.along or gaps.holes() else len(index) * gaps.seen.numel() / self.data.mask.numel()
        test = Test(gaps, index, self.data.values.new_ones(len(index)), variable, float(len(index) == 0), 1, separate)
        along = gaps.along or ([mode + 1 for mode in self.data.layout.smooth] if self.data.layout.is_series else ())
        if not along or not len(index):
            return test
        real = remoteness(self.data.mask, along)[gaps.missing & self.data.gaps].to(test.weight.dtype)
        mock = remoteness(self.train.mask, along).flatten()[index].to(real.dtype)
        # Depths are matched in half octaves. Beyond the mocks, the error is taken to grow as a random walk's.
        beyond, bins = (real / mock.max()).clamp_min(1), (2 * mock.log2() + 0.1).long()
        wanted = torch.bincount((2 * real.minimum(mock.max()).log2() + 0.1).long(), minlength=int(bins.max()) + 1)
        weight = ((wanted + 0.01) / len(real) / (torch.bincount(bins) / len(mock))).clamp_max(5)[bins].to(real.dtype)
        unmatched = float((beyond > _DEEPER).float().mean()) if gaps.along else 0.0
        return Test(gaps, index, weight / weight.mean(), variable, unmatched, float(beyond.mean()), separate)

    def missed(self, value: Tensor, test: Test) -> Tensor:
        """The errors of an estimate of all folds, at the entries of a test."""
        return value.flatten()[test.places] - self.data.values.flatten()[test.places % self.data.values.numel()]

    def squared_error(self, value: Tensor, *, in_units: bool = False) -> Tensor:
        """Its mean over the held-out entries, each kind counting as much as it does among the real gaps.

        With ``in_units`` each variable does so too, and in its own unit, as a share of ``largest_unit``.
        """
        parts = []
        for test in self.tests:
            squares = test.weight * self.missed(value, test) ** 2
            mean = self._in_units(squares, test) if in_units and self.data.unit is not None else squares.mean()
            parts.append(test.gaps.portion * test.growth * mean)
        return add(parts) / add(test.gaps.portion for test in self.tests)

    def _in_units(self, squares: Tensor, test: Test) -> Tensor:
        assert self.variables is not None and self.data.unit is not None
        real = test.gaps.missing & self.data.gaps
        stakes = (real * (self.data.unit / self.largest_unit) ** 2).movedim(self.variables, 0).flatten(1).sum(1)
        sums, counts = (t.new_zeros(len(stakes)).index_add(0, test.variable, t) for t in (squares, test.weight))
        # A variable with next to no held-out entries takes after the others.
        return (stakes * (sums + 0.1 * squares.mean()) / (counts + 0.1)).sum() / real.sum().clamp_min(1)

    def error(self, solution: Solution) -> float:
        """Its root mean squared error on the held-out entries."""
        return float(self.squared_error(solution.value).detach().sqrt().nan_to_num(torch.inf))

    def best_blend(self, among: list[Candidate] | None = None) -> Blend:
        """Each kind of gap has its own, since a model that is good at scattered entries may be poor at whole rows."""
        members, blend = among or list(self.solutions), []
        for test in self.tests:
            errors = torch.stack([self.missed(self.solutions[m].value.detach(), test) for m in members])
            errors = errors.nan_to_num(1e6, 1e6, -1e6) * test.weight.sqrt()
            sizes = errors.norm(dim=1).tolist()
            kept = [
                i for i, m in enumerate(members) if m.row.cost or self.variables or sizes[i] <= _HOPELESS * min(sizes)
            ]
            # In a picture, the first member is as safe a fallback as the simple tools are.
            plain = [
                j for j, i in enumerate(kept) if not members[i].row.cost or (i == 0 and self.data.layout.is_picture)
            ]
            weights = self._weights(errors[kept], test, plain)
            blend.append({members[i]: w for i, w in zip(kept, weights, strict=True) if isinstance(w, Tensor) or w})
        return blend

    def _weights(self, errors: Tensor, test: Test, plain: list[int]) -> list[Scalar]:
        """With variables, each counts relative to its least error, and a few each have half the say in their own."""
        fit = partial(bagged_weights, plain=plain) if test.separate < _MANY_GAPS else blend_weights
        if self.variables is None or len(errors) == 1:
            return list(fit(list(errors)))
        count = self.data.values.shape[self.variables]
        sizes = torch.bincount(test.variable, minlength=count)
        least = (errors.new_zeros(len(errors), count).index_add(1, test.variable, errors**2) / sizes.clamp_min(1)).amin(
            0
        )
        typical = least[sizes > 0].median()
        least = torch.where(sizes >= _ENOUGH // 3, least, typical).maximum(1e-4 * typical) + 1e-14
        shared = fit(list(errors / (least.sqrt()[test.variable] if count <= _FEW_VARIABLES else 1)))
        if count > _FEW_VARIABLES:
            return list(shared)
        own = [fit(list(errors[:, test.variable == v])) if sizes[v] >= _ENOUGH else shared for v in range(count)]
        weights = (errors.new_tensor(own) + errors.new_tensor(shared)).mT / 2
        shape = (-1, *[1] * (self.data.values.ndim - 1 - self.variables))
        return [w.reshape(shape) if w.any() else 0.0 for w in weights]

    def shares(self, blend: Blend) -> dict[Candidate, float]:
        """Each member's mean weight over the missing entries."""
        portions = [float(test.gaps.portion) for test in self.tests]

        def share(member: Candidate) -> float:
            weights = (own.get(member, 0.0) for own in blend)
            means = (float(w.mean()) if isinstance(w, Tensor) else w for w in weights)
            return sum(portion * mean for portion, mean in zip(portions, means, strict=True)) / sum(portions)

        return {member: share(member) for member in self.solutions if any(member in own for own in blend)}

    def value(self, blend: Blend, finals: dict[Candidate, Solution] | None = None) -> Tensor:
        """The blend of the ``finals``; or of the trial's solutions, with held-out entries as the gaps they imitate."""
        solutions = finals or self.solutions
        *larger, value = (add(w * solutions[member].value for member, w in weights.items()) for weights in blend)
        for own, test in reversed(list(zip(larger, self.tests, strict=False))):
            where = test.gaps.missing.expand_as(own)
            value = torch.where(
                where if finals else where.flatten().index_fill(0, test.places, True).view_as(own), own, value
            )
        return value
