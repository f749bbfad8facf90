"""Rules that every reading of a sample obeys, and that its fills are then made to obey too."""

import math
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchtc.auto.relations import with_relations
from torchtc.core.bounds import Bounds, beside
from torchtc.core.observation import Observation
from torchtc.core.variables import DECADES, as_columns, from_columns

# With fewer readings, a variable may obey a rule by chance.
_READINGS = 20
# A scale has at most so many marks, each of which is read so many times on average. So many readings are examined.
_MOST_MARKS, _READINGS_A_MARK, _EXAMINED = 21, 5, 20_000
# A positive quantity that spans decades stays above its least reading divided by this. It is under 2, so that a count
# is not rounded to 0.
_BELOW_LEAST = 1.9

#: Takes readings and their mask as ``(B, rows, columns)``, and gives each column's lower and upper limit.
Limit = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def _extremes(values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    return values.where(observed, math.inf).amin(1, True), values.where(observed, -math.inf).amax(1, True)


def _never_negative(values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    least = values.amin(1, keepdim=True)  # with the zeros in the gaps
    return torch.zeros_like(least).masked_fill(least < 0, -math.inf), torch.full_like(least, math.inf)


def _above_zero(values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    low, high = _extremes(values, observed)
    spans_decades = (low > 0) & (high >= DECADES * low)
    return torch.where(spans_decades, low / _BELOW_LEAST, -math.inf), torch.full_like(low, math.inf)


def _on_its_scale(values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Readings with a few distinct values, such as ratings, lie between the least and the greatest of them."""
    (low, high), step = _extremes(values, observed), values.shape[1] // _EXAMINED | 1
    marks = 1 + values[:, ::step].where(observed[:, ::step], low).sort(1).values.diff(dim=1).count_nonzero(1)[:, None]
    scale = (marks <= _MOST_MARKS) & (_READINGS_A_MARK * marks <= observed[:, ::step].sum(1, keepdim=True))
    return low.where(scale, -math.inf), high.where(scale, math.inf)


NEVER_NEGATIVE, RELATIONS = "never negative", "exact relations"
#: The rules that limit each value, and whether they are looked for in pictures too.
LIMITS: dict[str, tuple[Limit, bool]] = {
    NEVER_NEGATIVE: (_never_negative, True),
    "above zero": (_above_zero, False),
    "on its scale": (_on_its_scale, False),
}
RULES = (*LIMITS, RELATIONS)


def limits_of(data: Observation, rules: Collection[str]) -> tuple[Tensor, Tensor]:
    """The limits that some rules set on each sample, and on each of its variables that has enough readings."""
    layout, values = data.layout, data.values.detach()
    low, high = (values.new_full((len(values), *[1] * len(layout.shape)), end) for end in (-math.inf, math.inf))
    for mode in (None, *layout.modes("V")):
        table, observed = as_columns(values, mode), as_columns(data.mask, mode)
        for limit, in_pictures in (LIMITS[name] for name in rules if name in LIMITS):
            if in_pictures or not layout.is_picture:
                least, most = limit(table, observed)
                if mode is not None:
                    few = observed.sum(1, keepdim=True) < _READINGS
                    least, most = least.masked_fill(few, -math.inf), most.masked_fill(few, math.inf)
                shape = [size if other == mode else 1 for other, size in enumerate(layout.shape)]
                low, high = low.maximum(least.view(-1, *shape)), high.minimum(most.view(-1, *shape))
    return low, high


def obeying(
    value: Tensor, data: Observation, rules: Collection[str], bounds: Bounds | None
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """A result for the ``data`` that obeys the rules, and its limits. The user's ``bounds`` replace the rules' own."""
    limits = limits_of(data, rules) if bounds is None else (beside(bounds[0], value), beside(bounds[1], value))
    value = value.clamp(*limits) if bounds is None else value
    for mode in data.layout.modes("V") if RELATIONS in rules else ():
        columns = (as_columns(t.expand_as(value), mode) for t in (data.impose(value), data.mask, *limits))
        value = from_columns(
            torch.stack([with_relations(*sample) for sample in zip(*columns, strict=True)]), value, mode
        )
    return value, limits
