"""Estimates of a sample that were made without its held-out entries, and the blend that they suggest."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.frontend.auto.blending import weights_for
from torchtc.frontend.auto.facts import Facts
from torchtc.frontend.auto.folds import Folds
from torchtc.frontend.auto.parts import Part
from torchtc.frontend.auto.plan import Blend, Member, Plan
from torchtc.functional.batch import grouped, inner, picked, total, without_repeats
from torchtc.functional.devices import on_host
from torchtc.models.gaps.holdout import Holdout, without_noise
from torchtc.models.gaps.kinds import Gaps
from torchtc.models.gaps.runs import positions_along, remoteness, widened
from torchtc.models.preparation.notes import notes_on

# A real gap counts as imitated up to this many times the depth of the deepest mock.
_DEEPER = 1.5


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


def trials_of(
    data: Observation,
    kinds: list[Gaps],
    folds: Mapping[int, Folds],
    fallbacks: Sequence[Member],
    facts: Sequence[Facts],
) -> tuple[Holdout, dict[int, Trial]]:
    """The folds of some samples as one batch, and the trial of each. The folds must have one shape."""
    owners = [sample for sample, planned in folds.items() for _ in planned.crops]

    def in_folds(t: Tensor) -> Tensor:
        if t.ndim == 1 or not folds[owners[0]].cropped:
            return picked(t, owners)
        return torch.stack([crop.of(t[sample]) for sample, planned in folds.items() for crop in planned.crops])

    mocked, shares = [gaps.within(in_folds, owners) for gaps in kinds], [folds[sample].share for sample in owners]
    numbers = [number for planned in folds.values() for number in range(len(planned.crops))]
    holdout, trials = Holdout.of(data.mapped(in_folds), mocked, data.weight.new_tensor(shares), numbers), {}
    for sample, rows in grouped(owners).items():
        its_folds, whole = holdout.take(rows), data.take([sample])
        tests = [
            _test(whole, gaps.take([sample]), its_folds, picked(mock.missing, rows), held, facts[sample].records)
            for gaps, mock, held in zip(kinds, mocked, its_folds.held, strict=True)
            if gaps.portion[sample] > 0
        ]
        trials[sample] = Trial(
            whole, folds[sample], its_folds, tests, rows, fallbacks[sample], facts[sample].aim.absolute
        )
    return holdout, trials


def _test(data: Observation, gaps: Gaps, folds: Holdout, missing: Tensor, held: Tensor, records: bool) -> Test:
    index, layout = held.flatten().nonzero()[:, 0], data.layout
    separate = len(index) if layout.is_picture else math.inf
    if gaps.wide(data):
        units = torch.arange(missing.numel(), device=held.device).view(missing.shape)
        index = index[units.expand_as(held)[held].argsort(stable=True)]
        separate = 0 if gaps.kind.along or gaps.holes() else len(index) * missing.numel() / held.numel()
    variable = next((index_along(held, mode, index) for mode in layout.modes("V")), index * 0)
    weight = data.weight.new_ones(len(index))
    test = Test(gaps, index, missing | held, weight, variable, separate, float(len(index) == 0))
    along = gaps.kind.along or ([mode + 1 for mode in layout.smooth] if layout.is_series else ())
    if not (along or records) or not len(index) or not (missing & folds.data.gaps).any():
        return test

    def depths(mask: Tensor) -> Tensor:
        """Where the rows have no order, a gap is the deeper the more gaps its row has."""
        if records and not gaps.kind.along:
            return (~mask).sum(layout.modes("V")[0] + 1, keepdim=True).float().expand_as(mask)
        return remoteness(mask, along)

    real, mock = depths(folds.data.mask)[missing & folds.data.gaps], depths(folds.train.mask).flatten()[index]
    # Depths are matched in half octaves. Beyond the mocks, the error is taken to grow as a random walk's.
    beyond, bins = (real / mock.max()).clamp_min(1), (2 * mock.log2() + 0.1).long()
    wanted = torch.bincount((2 * real.minimum(mock.max()).log2() + 0.1).long(), minlength=int(bins.max()) + 1)
    weight = ((wanted + 0.01) / len(real) / (torch.bincount(bins) / len(mock))).clamp_max(5)[bins].to(weight.dtype)
    unmatched = float((beyond > _DEEPER).float().mean()) if gaps.kind.along else 0.0
    if gaps.kind.along and folds.data.layout.shape != layout.shape:  # there may be deeper ones outside the crop
        real, seen = without_repeats(gaps.missing), without_repeats(gaps.seen)
        unmatched = max(unmatched, float(total(real & ~widened(seen, along, int(_DEEPER * mock.max()))) / total(real)))
    return test._replace(weight=weight / weight.mean(), unmatched=unmatched, growth=float(beyond.mean()))


def index_along(folds: Tensor, mode: int, places: Tensor) -> Tensor:
    """The index along a mode of some places in the flattened folds."""
    return positions_along(folds, mode + 1).expand_as(folds).flatten()[places].long()


class Trial(Part):
    """One sample, its ``holdout`` and its ``tests``. Its plan is filled in as the search goes on.

    Members are ranked and blended by their squared errors, or by their ``absolute`` ones.
    """

    def __init__(
        self,
        data: Observation,
        folds: Folds,
        holdout: Holdout,
        tests: list[Test],
        rows: list[int],
        fallback: Member,
        absolute: bool,
    ):
        self.data, self.folds, self.holdout, self.absolute = data, folds, holdout, absolute
        #: The share of the real gaps that nothing held out resembles.
        self.unmatched = sum(float(test.gaps.portion) * test.unmatched for test in tests)
        #: That share of each kind whose error cannot be extrapolated: it has no copy, or lies in unusual places.
        self.untested = {t.gaps.kind: t.unmatched for t in tests if t.gaps.unusual or not len(t.places)}
        self.tests = [test for test in tests if len(test.places)]
        portions = [float(test.gaps.portion) for test in self.tests]
        self.portions = [portion / sum(portions) for portion in portions]
        self.holdout = self._counting([test.weight / len(test.places) for test in self.tests])
        self._errors: dict[Member, float] = {}
        plan = Plan(fallback=fallback, kinds=tuple(test.gaps.kind for test in self.tests))
        super().__init__(plan, rows, data.layout, [test.region for test in self.tests])

    def _counting(self, weights: list[Tensor]) -> Holdout:
        """The holdout with these weights for each test's entries. Each kind counts as it does among the real gaps."""
        weight = torch.zeros_like(self.holdout.data.weight, memory_format=torch.contiguous_format)
        for test, portion, of_test in zip(self.tests, self.portions, weights, strict=True):
            weight.view(-1).index_copy_(0, test.places, portion * test.growth * of_test)
        return self.holdout._replace(weight=weight)

    def squared_error(self, value: Tensor) -> Tensor:
        """That of an estimate of all folds."""
        return self.holdout.squared_error(value).sum().nan_to_num(math.inf)[None]

    def clean_squared_error(self, value: Tensor, noise: str | None) -> Tensor:
        """The same, without the noise of the held-out entries."""
        squared = self.squared_error(value)
        return without_noise(squared, self.data, noise) ** 2 if noise else squared

    def error(self, member: Member) -> float:
        """The :meth:`loss` of a member that has run."""
        if member not in self._errors:
            self._errors[member] = self.loss(self.solutions[member].value)
        return self._errors[member]

    def loss(self, value: Tensor) -> float:
        """The root of the mean squared error of an estimate of all folds, or its mean absolute one."""
        if not self.absolute:
            return math.sqrt(self.squared_error(value))
        return float(inner((value - self.holdout.data.values).abs(), self.holdout.weight).sum().nan_to_num(math.inf))

    def squared_error_in_units(self, value: Tensor) -> float:
        """As :meth:`squared_error`, but each variable counts as it does among the real gaps, and in its own unit."""
        if (unit := notes_on(self.data).unit) is None:
            return float(self.squared_error(value))
        folds, (mode,) = self.holdout.data, self.layout.modes("V")
        if (ceiling := notes_on(folds).ceiling) is not None:
            # An error in a logarithm counts by the size of the real fills. A few wild readings would decide otherwise.
            slopes = torch.where(ceiling > 0, folds.to_user(value) / ceiling, 1)
            dims = [0, *self.layout.within_variables]
            unit = unit * ((slopes**2 * folds.gaps).sum(dims, True) / folds.gaps.sum(dims, True).clamp_min(1)).sqrt()
        weights, largest = [], unit.max()
        for test in self.tests:
            real = test.gaps.missing & self.data.gaps
            stakes = (real * (unit / largest) ** 2).movedim(mode + 1, 0).flatten(1).sum(1)
            # A variable with next to no held-out entries takes after the others.
            stakes = stakes / (stakes.new_zeros(len(stakes)).index_add(0, test.variable, test.weight) + 0.1)
            weights.append(
                test.weight * (stakes[test.variable] + 0.1 * stakes.sum() / len(test.places)) / real.sum().clamp_min(1)
            )
        return float(self._counting(weights).squared_error(value).sum()) * float(largest) ** 2

    def missed(self, value: Tensor, test: Test) -> Tensor:
        """The errors of an estimate of all folds, at the entries of a test."""
        return value.flatten()[test.places] - self.holdout.data.values.flatten()[test.places]

    def best_blend(
        self, members: Sequence[Member], simple: Collection[Member], safe: Collection[Member], **kind: Any
    ) -> Blend:
        """Each kind of gap has its own, since a model that is good at scattered entries may be poor at whole rows.

        The arguments are those of :func:`weights_for`.
        """
        count = math.prod(self.layout.shape[mode] for mode in self.layout.modes("V"))
        flags = [member in simple for member in members], [member in safe for member in members]
        blend, kind = [], {"absolute": self.absolute, **kind}
        for test in self.tests:
            errors = torch.stack([self.missed(self.solutions[member].value, test) for member in members])
            weighted = on_host(errors * (test.weight if self.absolute else test.weight.sqrt()))
            weights = weights_for(weighted, on_host(test.variable), count, test.separate, *flags, **kind)
            blend.append({m: tuple(row.tolist()) for m, row in zip(members, weights, strict=True) if row.any()})
        return tuple(blend)

    def shares(self, blend: Blend) -> dict[Member, float]:
        """Each member's mean weight over the missing entries, from the largest."""
        shares: dict[Member, float] = {}
        for portion, weights in zip(self.portions, blend, strict=True):
            for member, weight in weights.items():
                shares[member] = shares.get(member, 0) + portion * sum(weight) / len(weight)
        return dict(sorted(shares.items(), key=lambda item: -item[1]))
