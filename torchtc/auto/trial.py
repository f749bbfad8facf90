"""Estimates of a sample that were made without its held-out entries, and the blend that they suggest."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.auto.blending import weights_for
from torchtc.auto.crop import Crop
from torchtc.auto.plan import Blend, Member, blended
from torchtc.core.gaps import Gaps
from torchtc.core.holdout import Holdout
from torchtc.core.observation import Observation
from torchtc.functional.batch import grouped, picked
from torchtc.functional.runs import positions_along, remoteness

# A real gap counts as imitated up to this many times the depth of the deepest mock.
_DEEPER = 1.5


class Setup(NamedTuple):
    """About ``share`` of the observed entries is held out in each *fold*: a copy of the ``crop``, which may be all."""

    share: float
    folds: int
    crop: Crop


class Test(NamedTuple):
    """The held-out entries of one kind of gap, over all folds.

    Attributes:
        gaps: The real gaps.
        places: The places of the entries in the flattened folds. Entries of one gap follow one another.
        region: Where the folds have such gaps, real or mock.
        weight: How much each counts, so that together they are as deep as the real gaps; the mean is 1.
        variable: The variable of each.
        separate: How many separate gaps they are; 0 for holes, and inf for scattered entries outside pictures.
        unmatched: The share of the real gaps that lies deeper than any mock.
        growth: By how much their squared error is taken to be larger for that.
    """

    gaps: Gaps
    places: Tensor
    region: Tensor
    weight: Tensor
    variable: Tensor
    separate: float
    unmatched: float
    growth: float = 1.0


def trials_of(data: Observation, kinds: list[Gaps], setups: Sequence[Setup]) -> tuple[Holdout, list[Trial]]:
    """The folds of all samples as one batch, and each sample's trial. The folds must have one shape."""
    owners = [sample for sample, setup in enumerate(setups) for _ in range(setup.folds)]

    def in_folds(t: Tensor) -> Tensor:
        if t.ndim == 1 or setups[0].crop.shape == data.layout.shape:
            return picked(t, owners)
        return torch.stack([setups[sample].crop.of(t[sample]) for sample in owners])

    folds, shares = data.mapped(in_folds), data.weight.new_tensor([setups[sample].share for sample in owners])
    mocked = [gaps.within(in_folds, owners) for gaps in kinds]
    numbers = [row - owners.index(sample) for row, sample in enumerate(owners)]
    holdout = Holdout.of(folds, mocked, shares, numbers)
    trials = [Trial(data.take([i]), kinds, mocked, holdout, i, rows) for i, rows in grouped(owners).items()]
    return holdout, trials


class Trial:
    """One ``sample`` of a batch, its ``rows`` in the batch of folds, and the members' estimates of those."""

    def __init__(
        self, data: Observation, kinds: list[Gaps], mocked: list[Gaps], folds: Holdout, sample: int, rows: list[int]
    ):
        self.data, self.rows, self.holdout = data, rows, folds.take(rows)
        self.variables = next((mode + 1 for mode in data.layout.modes("V")), None)
        tests = [
            self._test(gaps.take([sample]), picked(own.missing, rows), held)
            for gaps, own, held in zip(kinds, mocked, self.holdout.held, strict=True)
            if gaps.portion[sample] > 0
        ]
        #: The share of the real gaps that nothing held out resembles.
        self.unmatched = sum(float(test.gaps.portion) * test.unmatched for test in tests)
        self.tests = [test for test in tests if len(test.places)]
        portions = [float(test.gaps.portion) for test in self.tests]
        self.portions = [portion / sum(portions) for portion in portions]
        self.holdout = self._weighted([test.weight / len(test.places) for test in self.tests])
        #: An estimate may cover only the first fold.
        self.estimates: dict[Member, Tensor] = {}

    def _test(self, gaps: Gaps, missing: Tensor, held: Tensor) -> Test:
        index, layout = held.flatten().nonzero()[:, 0], self.data.layout
        separate = len(index) if layout.is_picture else math.inf
        if gaps.wide(self.data):
            units = torch.arange(missing.numel(), device=held.device).view(missing.shape)
            index = index[units.expand_as(held)[held].argsort(stable=True)]
            separate = 0 if gaps.kind.along or gaps.holes() else len(index) * missing.numel() / held.numel()
        variable = index * 0 if self.variables is None else self.index_along(self.variables, index)
        weight = self.data.weight.new_ones(len(index))
        test = Test(gaps, index, missing | held, weight, variable, separate, float(len(index) == 0))
        along = gaps.kind.along or ([mode + 1 for mode in layout.smooth] if layout.is_series else ())
        real = remoteness(self.data.mask, along)[gaps.missing & self.data.gaps].to(weight.dtype) if along else ()
        if not len(real) or not len(index):
            return test
        mock = remoteness(self.holdout.train.mask, along).flatten()[index].to(weight.dtype)
        # Depths are matched in half octaves. Beyond the mocks, the error is taken to grow as a random walk's.
        beyond, bins = (real / mock.max()).clamp_min(1), (2 * mock.log2() + 0.1).long()
        wanted = torch.bincount((2 * real.minimum(mock.max()).log2() + 0.1).long(), minlength=int(bins.max()) + 1)
        weight = ((wanted + 0.01) / len(real) / (torch.bincount(bins) / len(mock))).clamp_max(5)[bins].to(weight.dtype)
        unmatched = float((beyond > _DEEPER).float().mean()) if gaps.kind.along else 0.0
        return test._replace(weight=weight / weight.mean(), unmatched=unmatched, growth=float(beyond.mean()))

    def index_along(self, dim: int, places: Tensor) -> Tensor:
        """The index along ``dim`` of some places in the flattened folds."""
        return positions_along(self.holdout.weight, dim).expand_as(self.holdout.weight).take(places).long()

    def _weighted(self, weights: list[Tensor]) -> Holdout:
        """The holdout with these weights for each test's entries. Each kind counts as it does among the real gaps."""
        weight = torch.zeros_like(self.holdout.data.weight, memory_format=torch.contiguous_format)
        for test, portion, own in zip(self.tests, self.portions, weights, strict=True):
            weight.put_(test.places, portion * test.growth * own)
        return self.holdout._replace(weight=weight)

    def squared_error(self, value: Tensor) -> Tensor:
        """That of an estimate of all folds, or of the first alone."""
        holdout = self.holdout if len(value) == len(self.rows) else self.holdout.take(range(len(value)))
        return holdout.squared_error(value).sum().nan_to_num(math.inf)[None]

    def squared_error_in_units(self, value: Tensor) -> Tensor:
        """As :meth:`squared_error`, but each variable counts as it does among the real gaps, and in its own unit."""
        if self.variables is None or self.data.unit is None:
            return self.squared_error(value)
        weights, largest = [], self.data.unit.max()
        for test in self.tests:
            real = test.gaps.missing & self.data.gaps
            stakes = (real * (self.data.unit / largest) ** 2).movedim(self.variables, 0).flatten(1).sum(1)
            # A variable with next to no held-out entries takes after the others.
            stakes = stakes / (stakes.new_zeros(len(stakes)).index_add(0, test.variable, test.weight) + 0.1)
            weights.append(
                test.weight * (stakes[test.variable] + 0.1 * stakes.sum() / len(test.places)) / real.sum().clamp_min(1)
            )
        return self._weighted(weights).squared_error(value).sum()[None].double() * largest.double() ** 2

    def missed(self, value: Tensor, test: Test) -> Tensor:
        """The errors of an estimate of all folds, at the entries of a test."""
        return value.take(test.places) - self.holdout.data.values.take(test.places)

    def best_blend(self, members: Sequence[Member], simple: Collection[Member], safe: Collection[Member]) -> Blend:
        """Each kind of gap has its own, since a model that is good at scattered entries may be poor at whole rows."""
        count = 1 if self.variables is None else self.data.values.shape[self.variables]
        flags = [member in simple for member in members], [member in safe for member in members]
        blend = []
        for test in self.tests:
            errors = torch.stack([self.missed(self.estimates[member], test) for member in members]) * test.weight.sqrt()
            variable = None if self.variables is None else test.variable.cpu().numpy()
            weights = weights_for(errors.cpu().double().numpy(), variable, count, test.separate, *flags)
            blend.append({m: tuple(own.tolist()) for m, own in zip(members, weights, strict=True) if own.any()})
        return tuple(blend)

    def shares(self, blend: Blend) -> dict[Member, float]:
        """Each member's mean weight over the missing entries, from the largest."""
        shares: dict[Member, float] = {}
        for portion, weights in zip(self.portions, blend, strict=True):
            for member, own in weights.items():
                shares[member] = shares.get(member, 0) + portion * sum(own) / len(own)
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def value(self, blend: Blend) -> Tensor:
        """The blend of the estimates, with held-out entries as the gaps that they imitate."""
        return blended(blend, self.estimates, [test.region for test in self.tests], self.data.layout)
