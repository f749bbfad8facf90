"""Whether a reading is wrong, from the error with which the others predict it.

The error of a good reading has the size of those around it, and a wrong reading could be anything. The share of wrong
ones is estimated, so clean data loses next to none.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtc.core.observation import Observation
from torchtc.frontend.auto.axes import is_smooth
from torchtc.frontend.auto.outliers.contrast import quantiles
from torchtc.functional.batch import add, extremes_along
from torchtc.functional.differences import padded
from torchtc.models.preparation.variables import as_columns

# The errors of good readings follow Student's t with one of these degrees of freedom, and factors on their size.
_TAILS = ((4.0, 1.0), (2.0, 0.6), (1.0, 0.3), (0.5, 0.03))
# Where over this share is wrong, and no value is favoured by this factor, many faults are nearly right. They would pass
# for a heavy tail, so a lighter one is tried too.
_MANY_WRONG, _FAVOURED, _LIGHT_TAIL = 0.04, 4, (8.0, 1.1)
# Their size is taken from those up to so many steps away, by the number of ordered axes, and so many typical ones.
_REACH, _TYPICAL = {1: 8, 2: 2}, 1.0
# The first and the last reading of a series are predicted from one side, and so this many times as badly.
_AT_AN_END = 4
#: Heavy tails alone make up to this share of real readings look wrong, so it is taken off the estimate.
NATURAL = 0.002
# EM for that share starts from the first, and keeps above the second, so that a lone wrong reading can be found.
_FIRST_SHARE, _LEAST_SHARE, _EM_STEPS = 0.02, 1e-4, 5
# The histogram of wrong values has so many bins. It gets this share of its readings again, and so many more, evenly.
_BINS, _EVEN, _EVEN_READINGS = 64, 0.1, 200
# A line is a stretch with this half-width, in which so many readings agree, and this share of them. They may differ by
# this share of the error.
_LINE_REACH, _LEAST_IN_LINE, _IN_LINE, _AGREEING = 8, 3, 0.7, 0.2


def usual_size(data: Observation, errors: Tensor, wrong: Tensor) -> Tensor:
    """The size that each reading's error would have if it were good: that of the errors around it."""
    dims, kept = data.layout.within_variables, data.mask & ~wrong
    # Where most readings have one value, as on dry days, theirs says nothing about the others'.
    (middle,) = quantiles(as_columns(data.values.where(kept, math.nan), data.layout.variables), 0.5)
    tied = kept & (data.values == middle.view([1 if dim in dims else size for dim, size in enumerate(errors.shape)]))
    kept = kept & ~(tied & (2 * tied.sum(dims, True) > kept.sum(dims, True)) & (kept & ~tied).any(dims, True))

    def mean(t: Tensor) -> Tensor:
        return (t * kept).sum(dims, keepdim=True) / kept.sum(dims, keepdim=True).clamp_min(1)

    spread = mean((data.values - mean(data.values)).abs()) + 1e-12
    typical = mean(errors.minimum(10 * mean(errors))) + 1e-3 * spread
    sums, counts = (_around(t, data) for t in (errors * kept, kept.to(errors.dtype)))
    size = (sums + _TYPICAL * typical) / (counts + _TYPICAL)
    for dim in (mode + 1 for mode in data.layout.smooth if data.layout.is_series):
        good = (data.mask & ~wrong).int()
        so_far = good.cumsum(dim)
        size = torch.where((so_far == good) | (so_far == good.sum(dim, True)), _AT_AN_END * size, size)
    return size


def judged(data: Observation, errors: Tensor, size: Tensor, wrong: Tensor) -> Tensor:
    """The readings whose errors are likelier those of wrong readings, given those that were ``wrong`` so far."""
    dims, kept = data.layout.within_variables, data.mask & ~wrong
    evidence = _log_odds(data, errors, size, dims)
    found = evidence > 0
    for mode in data.layout.modes("V"):
        # One wrong cell makes the others of its row look wrong too, so a row loses only its worst one in a round.
        fresh = evidence.masked_fill(wrong, -math.inf)
        found &= wrong | (fresh == fresh.amax(mode + 1, keepdim=True))
        if not any(is_smooth(data.restricted(kept), other) for other in data.layout.smooth):
            # Only the rest of its row can contradict it, so most of that must stay.
            rank = evidence.argsort(mode + 1, descending=True).argsort(mode + 1)
            found &= rank < data.mask.sum(mode + 1, keepdim=True).clamp_min(2) // 2
    return found & _has_three_values(data, dims)


def _log_odds(data: Observation, errors: Tensor, size: Tensor, dims: list[int]) -> Tensor:
    """Those that each reading is wrong. Its value is then taken to be anywhere in the range of the readings."""
    low, high = extremes_along(data.values, data.mask & (data.values >= 0) & (data.values <= 1), dims)
    span = (high - low).nan_to_num(1, 1, 1).clamp_min(1e-12)
    bins = ((data.values - low) / span * _BINS).nan_to_num(0).clamp(0, _BINS - 1).long()
    share, favour = errors.new_tensor(_FIRST_SHARE), errors.new_zeros(())
    for _ in range(2):
        # Each variable has the tail that explains its errors best, so that a heavy one is not taken for faults.
        best = evidence = errors.new_tensor(-math.inf)
        nearly_right = share > _MANY_WRONG and favour.max() < math.log(_FAVOURED)
        for freedom, factor in (*_TAILS, _LIGHT_TAIL) if nearly_right else _TAILS:
            own = (size * factor / span).log() - log_student(errors / (size * factor), freedom)
            fit = ((softplus(own + share.logit()) - own) * data.weight).sum(dims, keepdim=True)
            best, evidence = fit.maximum(best), torch.where(fit > best, own, evidence)
        evidence = evidence.where(data.mask, -math.inf)
        for _ in range(_EM_STEPS):
            share = ((evidence + share.logit()).sigmoid().sum() / data.observed).clamp(_LEAST_SHARE, 0.5)
        odds = evidence + (share - NATURAL).clamp_min(_LEAST_SHARE).logit()
        favour = _favour(bins[odds > 0], bins[data.mask]).to(odds)[bins]
    return odds + favour


def _favour(wrong: Tensor, every: Tensor) -> Tensor:
    """For each bin of values, the logarithm of how much faults favour it, as they often do black and white.

    That is judged by the bins of the clearly ``wrong`` readings. A bin gains nothing by being common among all.
    """
    counts = torch.bincount(wrong, minlength=_BINS) + (_EVEN * len(wrong) + _EVEN_READINGS) / _BINS
    against_all = counts / counts.sum() * len(every) / torch.bincount(every, minlength=_BINS).clamp_min(1)
    return (counts / counts.mean()).minimum(against_all.clamp_min(1)).log()


def log_student(x: Tensor, freedom: float) -> Tensor:
    """The logarithm of the density of Student's t."""
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(math.pi * freedom) / 2
    return constant - (freedom + 1) / 2 * (x.square() / freedom).log1p()


def without_lines(wrong: Tensor, errors: Tensor, data: Observation) -> Tensor:
    """In a picture, readings that agree along a row or a column bear one another out, as those of a wire do."""
    if not data.layout.is_picture or not wrong.any():
        return wrong
    places, kept = wrong.nonzero(), wrong.clone()
    own, tolerance = data.values[wrong][:, None], _AGREEING * errors[wrong][:, None]
    steps = torch.arange(-_LINE_REACH, _LINE_REACH + 1, device=wrong.device)
    for dim in (mode + 1 for mode in data.layout.smooth):
        along, index = places[:, dim, None] + steps, list(places.T[..., None])
        index[dim] = along.clamp(0, wrong.shape[dim] - 1)
        seen = data.mask[tuple(index)] & (index[dim] == along) & (steps != 0)
        agreeing = (seen & ((data.values[tuple(index)] - own).abs() <= tolerance)).sum(1)
        kept[wrong] &= (agreeing < _LEAST_IN_LINE) | (agreeing < _IN_LINE * seen.sum(1))
    return kept


def _around(x: Tensor, data: Observation) -> Tensor:
    """The sum over a window along the ordered modes, without its centre. The other colours count half."""
    reach, sums = _REACH.get(len(data.layout.smooth), 1), x
    for dim in (mode + 1 for mode in data.layout.smooth):
        wide = padded(sums, dim, reach, reach)
        sums = add(wide.narrow(dim, first, x.shape[dim]) for first in range(2 * reach + 1))
    colours = [mode + 1 for mode in data.layout.colour]
    return ((sums + sums.sum(colours, keepdim=True)) / 2 if colours else sums) - x


def _has_three_values(data: Observation, dims: list[int]) -> Tensor:
    """The variables that are more than flags."""
    low, high = extremes_along(data.values, data.mask, dims)
    return (data.mask & (low < data.values) & (data.values < high)).any(dims, keepdim=True)
