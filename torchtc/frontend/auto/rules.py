"""Rules that every reading of a sample obeys, and that its fills are then made to obey too.

A rule is a row of ``RULES``: a function that looks at the readings of a batch, and gives the constraints that they
obey by more than chance. Those are imposed in the table's order.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.constraints import Constraint, Monotone
from torchtc.core.bounds import Bounds, beside
from torchtc.core.observation import Observation
from torchtc.frontend.auto.relations import Relations
from torchtc.functional.batch import Scalar, extremes_along, flat, has_concrete_values
from torchtc.functional.differences import padded
from torchtc.models.gaps.runs import bracket
from torchtc.models.preparation.lattice import Lattice
from torchtc.models.preparation.seasons import periods_of
from torchtc.models.preparation.variables import DECADES

# A rule is imposed if readings would obey it with less than this probability, were it not so.
_CHANCE = 1e-3
# A sign is a toss of a coin, so a sample needs so many readings. One of many variables needs more.
_READINGS, _READINGS_A_VARIABLE = 10, 20
# A scale has at most so many marks, each of which is read so many times on average. So many readings are examined.
_MOST_MARKS, _READINGS_A_MARK, _EXAMINED = 21, 5, 20_000
# A positive quantity that spans decades stays above its least reading divided by this. It is under 2, so that a count
# is not rounded to 0.
_BELOW_LEAST = 1.9
# The longest cycle in whose phases a constant is looked for, and the fewest readings of such a phase.
_LONGEST_CYCLE, _READINGS_A_PHASE = 2**14, 3


class Limits(Constraint):
    """Each entry lies between two ends, which broadcast against the batch."""

    def __init__(self, low: Tensor, high: Tensor):
        super().__init__()
        self.low, self.high = low, high

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return x.clamp(self.low, self.high)

    @staticmethod
    def where(holds: Tensor, low: Tensor, high: Tensor) -> "Limits":
        """Those that are open unless something ``holds``."""
        return Limits(low.where(holds, -math.inf), high.where(holds, math.inf))

    def within(self, other: "Limits") -> "Limits":
        """Both together."""
        return Limits(self.low.maximum(other.low), self.high.minimum(other.high))


class _Counter(Limits):
    """Some fibres are ``Monotone``, and so each gap lies between the readings beside it."""

    def __init__(self, limits: Limits, fibres: Tensor, order: Monotone):
        super().__init__(limits.low, limits.high)
        self.fibres, self.order = fibres, order

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        # The second clamp only undoes rounding.
        return torch.where(self.fibres, super().prox(self.order.prox(super().prox(x))), x)


class Obeyed(NamedTuple):
    """A ``value`` that obeys the rules, the ``limits`` that they set on each entry, and their names for each sample."""

    value: Tensor
    limits: Limits
    names: tuple[tuple[str, ...], ...] | None = None


class Found(NamedTuple):
    """A constraint, and the samples that it restricts."""

    constraint: Constraint
    samples: Tensor


def _limiting(limits: Limits) -> Found:
    return Found(limits, flat(limits.low.isfinite() | limits.high.isfinite()).any(1))


#: Takes readings, their mask and the dimensions that they lie along, and gives their limits.
Range = Callable[[Tensor, Tensor, list[int]], Limits]


def _never_negative(values: Tensor, observed: Tensor, dims: list[int]) -> Limits:
    least = values.amin(dims, keepdim=True)  # with the zeros in the gaps
    return Limits.where(least >= 0, torch.zeros_like(least), torch.full_like(least, math.inf))


def _above_zero(values: Tensor, observed: Tensor, dims: list[int]) -> Limits:
    low, high = extremes_along(values, observed, dims)
    return Limits.where((low > 0) & (high >= DECADES * low), low / _BELOW_LEAST, torch.full_like(low, math.inf))


def _on_its_scale(values: Tensor, observed: Tensor, dims: list[int]) -> Limits:
    """Readings with a few distinct values, such as ratings, lie between the least and the greatest of them."""
    (low, high), last = extremes_along(values, observed, dims), list(range(-len(dims), 0))
    rows, seen = (t.movedim(dims, last).flatten(-len(dims)) for t in (values.where(observed, low), observed))
    step = rows.shape[-1] // _EXAMINED | 1
    marks = 1 + rows[..., ::step].sort(-1).values.diff(dim=-1).count_nonzero(-1)
    scale = (marks <= _MOST_MARKS) & (_READINGS_A_MARK * marks <= seen[..., ::step].sum(-1))
    return Limits.where(scale.view_as(low), low, high)


def _in_range(of: Range, data: Observation, so_far: Obeyed, *, in_pictures: bool = False) -> Found | None:
    """The limits of each sample, and those of each of its variables."""
    if data.layout.is_picture and not in_pictures:
        return None
    found = []
    for mode in (-1, *data.layout.modes("V")):
        if dims := [dim for dim in range(1, data.mask.ndim) if dim != mode + 1]:
            own, least = of(data.values, data.mask, dims), _READINGS if mode < 0 else _READINGS_A_VARIABLE
            found.append(Limits.where(data.weight.sum(dims, keepdim=True) >= least, own.low, own.high))
    return _limiting(found[0].within(found[-1]))


def _one_way(sign: int, data: Observation, so_far: Obeyed) -> Found | None:
    """Fibres that never fall from one reading to the next, as a meter's; or with a ``sign`` of −1 never rise."""
    layout = data.layout
    if len(layout.smooth) != 1:
        return None
    (mode,), values, size = layout.smooth, sign * data.values, layout.shape[layout.smooth[0]]
    before, after = bracket(data.mask, mode + 1)
    low = values.gather(mode + 1, before.clamp_min(0).long()).masked_fill(before < 0, -math.inf)
    steps = low.diff(dim=mode + 1).nan_to_num(0, 0, 0)
    # Each step could have gone the other way, in any of the fibres and for either sign.
    needed = math.log2(2 * values[0].numel() / size / _CHANCE)
    fibres = (steps >= 0).all(mode + 1, keepdim=True) & ((steps > 0).sum(mode + 1, keepdim=True) >= needed)
    if len(layout.long) > 1 and layout.letters[mode] != "T":
        # Sorting a table by a column puts its gaps at one end, whatever they hide.
        fibres &= (~data.mask & (before >= 0) & (after < size)).any(mode + 1, keepdim=True)
    if not fibres.any():
        return None
    high = values.gather(mode + 1, after.clamp_max(size - 1).long()).masked_fill(after == size, math.inf)
    limits = Limits.where(fibres, *((low, high) if sign > 0 else (-high, -low)))
    return Found(_Counter(limits, fibres, Monotone(mode, decreasing=sign < 0)), flat(fibres).any(1))


def _same_at_phase(data: Observation, so_far: Obeyed) -> Found | None:
    """Phases of a cycle at which a variable always has one value, as solar power is 0 at midnight."""
    if not data.layout.is_series or not (lattice := Lattice.of(data, data.layout.smooth)).exact:
        return None
    (mode,), grid = data.layout.smooth, lattice.place(data)
    series = grid.values.where(grid.mask, math.nan).movedim(mode + 1, -1)
    # A constant phase repeats its value in every cycle, which few series do at all.
    if not (series[..., :_EXAMINED].sort(-1).values.diff(dim=-1) == 0).any():
        return None
    fixed = torch.full_like(series, math.nan)
    for row, periods in enumerate(periods_of(grid, mode)):
        for period in (int(period) for period in periods if period % 1 == 0 and period <= _LONGEST_CYCLE):
            fixed[row] = fixed[row].where(fixed[row].isfinite(), _constant_phases(series[row], period))
    fixed = lattice.read(fixed.movedim(-1, mode + 1))
    return _limiting(Limits.where(fixed.isfinite(), fixed, fixed))


def _constant_phases(series: Tensor, period: int) -> Tensor:
    """The constant of each entry's phase, or NaN. Its readings must be too many for a value that is merely common."""
    length = series.shape[-1]
    seen, values = (padded(t, t.ndim - 1, 0, -length % period) for t in (series == series, series.nan_to_num()))
    seen, values = (t.unflatten(-1, (-1, period)) for t in (seen, values))
    (low, high), counts = extremes_along(values, seen, [-2]), seen.sum(-2, keepdim=True)
    constant = (low == high) & (counts >= _READINGS_A_PHASE)
    # How common each constant is in the phases that vary, by Laplace's rule of succession.
    others = values.where(seen & (low < high), math.inf).flatten(-2).contiguous().sort(-1).values
    first, last = (torch.searchsorted(others, low[..., 0, :].contiguous(), right=side) for side in (False, True))
    common = ((last - first + 1) / (others.isfinite().sum(-1, keepdim=True) + 2))[..., None, :]
    certain = constant & ((counts - 1) * common.log() < math.log(_CHANCE / low.numel()))
    return low.where(certain, math.nan).expand_as(values).flatten(-2)[..., :length]


def _related(data: Observation, so_far: Obeyed) -> Found | None:
    if (relations := Relations.of(data, so_far.value, (so_far.limits.low, so_far.limits.high))) is None:
        return None
    return Found(relations, data.mask.new_tensor([own is not None for own in relations.equations]))


class Rule(NamedTuple):
    """How to ``find`` a rule from the readings and the result so far, and whether the user's bounds take its place."""

    find: Callable[[Observation, Obeyed], Found | None]
    is_range: bool = False


NEVER_NEGATIVE = "never negative"
RULES = {
    NEVER_NEGATIVE: Rule(partial(_in_range, _never_negative, in_pictures=True), is_range=True),
    "above zero": Rule(partial(_in_range, _above_zero), is_range=True),
    "on its scale": Rule(partial(_in_range, _on_its_scale), is_range=True),
    "never falls": Rule(partial(_one_way, 1)),
    "never rises": Rule(partial(_one_way, -1)),
    "the same at this phase": Rule(_same_at_phase),
    "exact relations": Rule(_related),
}


def obeying(value: Tensor, data: Observation, rules: Collection[str], bounds: Bounds | None) -> Obeyed:
    """Impose some rules on a result for the ``data``, as far as its readings obey them."""
    data, used = data._replace(values=data.values.detach()), {}
    limits = Limits(*(beside(end, value) for end in bounds or (-math.inf, math.inf)))
    for name, rule in RULES.items():
        if name in rules and not (bounds and rule.is_range) and (found := rule.find(data, Obeyed(value, limits))):
            constraint, used[name] = found
            value = constraint.prox(value, 1.0, data)
            limits = limits.within(constraint) if isinstance(constraint, Limits) else limits
    if not has_concrete_values(value):
        return Obeyed(value, limits)
    holds = {name: samples.tolist() for name, samples in used.items()}
    return Obeyed(value, limits, tuple(tuple(name for name in holds if holds[name][i]) for i in range(len(value))))
