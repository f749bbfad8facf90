"""Weights for a blend of estimates, from their errors on held-out entries. The matrices are small, and on the host."""

import random
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

Array = Any

_PICKS = 20
# A member must lower the squared error by this share, or it is more likely to fit the held-out entries by chance.
_WORTH = 0.003
# Bagging cuts the entries into stretches, and splits those into a few subsets at random, several times over.
_STRETCHES, _SUBSETS, _SHUFFLES = 16, 4, 12
# A gain of this many standard errors is taken for luck. It is over 1, since the weights were fitted to those errors.
_LUCK = 1.5
# With fewer separate gaps than this, the weights are guarded against a few bad ones. So are those of a table with no
# order, whose wildest rows would decide them otherwise.
_MANY_GAPS = 300
# So are those of a series whose squared errors come from fewer events than this, such as steps.
_FEW_EVENTS = 30
# A simple tool whose error is this many times the best one's could only get weight by chance.
_HOPELESS = 2
# Up to so many variables each get weights of their own if they have so many held-out entries, and in part from fewer.
_FEW_VARIABLES, _ENOUGH, _FEWEST = 32, 30, 10
# Weights that are fitted to some entries lower their squared error by chance, by about that of so many of them.
_CHANCE_ENTRIES = 6
# In a table, an error of over this many times the usual one counts for less.
_WILD = 3
# For the absolute error, the weights are fitted so many times. Errors under this share of their mean count as squares.
_REWEIGHTINGS, _SMOOTHING = 4, 0.2


def weights_for(
    errors: Array,
    variable: Array,
    count: int,
    separate: float,
    simple: Sequence[bool],
    safe: Sequence[bool],
    *,
    absolute: bool = False,
    unordered: bool = False,
    series: bool = False,
) -> Array:
    """One weight for each member, or one for each member and variable.

    Args:
        errors: ``(members, entries)``, in ``separate`` gaps.
        variable: For each entry, which of ``count`` variables it belongs to.
        simple, safe: Which members are simple tools, and which to fall back on where the evidence is thin.
        absolute: Aim at the absolute error, and not the squared one.
        unordered: Whether the entries come from a table whose rows have no order.
        series: Whether they come from a single series.
    """
    if len(errors) == 1:
        return np.ones((1, 1))
    errors = np.nan_to_num(errors, nan=1e6, posinf=1e6, neginf=-1e6)
    sizes = np.linalg.norm(errors, 1 if absolute else 2, axis=1)
    kept = ~np.array(simple) | (count > 1) | (sizes <= _HOPELESS * sizes.min())

    counts = np.bincount(variable, minlength=count)
    many = np.count_nonzero(counts) > _FEW_VARIABLES
    squares = np.square(errors[sizes.argmin()] / (sizes.min() + 1e-300))
    rare = series and squares.sum() ** 2 < _FEW_EVENTS * np.square(squares).sum()
    tamed = _tamed if unordered else np.asarray

    def fit(subset: Array) -> Array:
        weights, fallback = np.zeros(len(subset)), np.flatnonzero(np.array(safe)[kept]).tolist()
        method: Any = bagged_weights if unordered and not many else partial(blend_weights, safe=fallback)
        method = partial(bagged_weights, safe=fallback) if separate < _MANY_GAPS or rare else method
        weights[kept] = _reweighted(method, subset[kept]) if absolute else method(tamed(subset[kept]))
        return weights

    if count == 1 or many:
        return fit(errors)[:, None]
    # Each variable counts relative to the error that the best member overall makes in it. Relative to its least error,
    # one variable that some member fills exactly would decide for all.
    squares = np.array([np.bincount(variable, row**2, count) for row in errors]) / np.maximum(counts, 1) + 1e-14
    usual = squares[(np.log(squares) @ counts).argmin()]
    typical = np.quantile(usual[counts > 0], 0.5, method="lower")
    usual = np.maximum(np.where(counts >= _FEWEST, usual, typical), 1e-4 * typical)
    shared, weights = fit(errors / np.sqrt(usual)[variable]), []
    for own_errors in (errors[:, variable == v] for v in range(count)):
        own = fit(own_errors) if (entries := own_errors.shape[1]) >= _FEWEST else shared
        # The shared weights have half the say, unless that raises its error by more than its own could gain by chance.
        least, excess = (np.square(w @ own_errors).sum() + 1e-300 for w in (own, shared - own))
        say = min(0.5 if entries >= _ENOUGH else 1, (_CHANCE_ENTRIES * least / (max(entries, 1) * excess)) ** 0.5)
        weights.append(own + say * (shared - own))
    return np.array(weights).T


def _tamed(errors: Array) -> Array:
    """The errors, scaled down where even the best members are far off. A wild reading says little about them."""
    squares = (errors[np.square(errors).sum(1).argsort()[:3]] ** 2).mean(0)
    return errors / np.sqrt(1 + squares / (_WILD**2 * squares.mean() + 1e-300))


def _reweighted(least_squares: Callable[[Array], Array], errors: Array) -> Array:
    """Weights for the least absolute error, by iteratively reweighted least squares from the best member."""
    sizes = abs(errors[abs(errors).sum(1).argmin()])
    for _ in range(_REWEIGHTINGS):
        weights = least_squares(errors / np.sqrt(sizes + _SMOOTHING * sizes.mean() + 1e-30))
        sizes = abs(weights @ errors)
    return weights


def blend_weights(errors: Array, safe: Sequence[int] = ()) -> Array:
    """Weights that sum to 1, in twentieths, by greedy selection with replacement (Caruana et al., 2004).

    Members whose gain could be chance are then left out: the lightest first, and the ``safe`` ones last.
    """
    gram = errors @ errors.T
    members = list(range(len(errors)))
    weights, best = _greedy(gram, members)
    # Chance alone lowers it by up to about the errors' kurtosis, 3 if they are Gaussian, over their number.
    squares = (weights @ errors) ** 2
    worth = max(_WORTH, (squares**2).sum() / (squares.sum() ** 2 + 1e-300))
    for member in sorted(members, key=lambda m: (m in safe and weights[m] > 0, weights[m])):
        rest = [m for m in members if m != member]
        if not weights[member]:
            members = rest
        elif rest and (without := _greedy(gram, rest))[1] <= best * (1 + worth):
            members, weights = rest, without[0]
    return weights


def bagged_weights(errors: Array, safe: Sequence[int] = ()) -> Array:
    """The mean of such weights over random parts of the entries, for errors that come in runs, such as in holes.

    A few bad runs would otherwise decide the whole blend. As far as its gain over a blend of the ``safe`` members
    could be luck, it gives way to that.
    """
    if errors.shape[1] < _STRETCHES:
        return blend_weights(errors, safe)
    grams = np.stack([part @ part.T for part in np.array_split(errors, _STRETCHES, 1)])
    subsets = grams[_orders().reshape(_SHUFFLES, -1, _SUBSETS)].sum(1).reshape(-1, *grams.shape[1:])

    def bagged(among: Sequence[int]) -> Array:
        weights = _greedy(subsets, among)[0].mean(0)
        weights = weights * (weights >= min(1 / _PICKS, weights.max()))
        return weights / weights.sum()

    weights = bagged(range(len(errors)))
    if not len(safe):
        return weights
    fallback = bagged(safe)
    blend_errors, safe_errors = (
        w @ grams @ w / (fallback @ grams.mean(0) @ fallback + 1e-300) for w in (weights, fallback)
    )
    # The standard error of the ratio of the two sums, against how far that ratio is below 1.
    variance = (blend_errors - blend_errors.mean() * safe_errors).var(ddof=1) / _STRETCHES
    luck = min(1.0, _LUCK**2 * variance / max(1 - blend_errors.mean(), 1e-9) ** 2) ** 2
    return (1 - luck) * weights + luck * fallback if luck > 1 / _PICKS else weights


@cache
def _orders() -> Array:
    generator = random.Random(0)
    return np.array([generator.sample(range(_STRETCHES), _STRETCHES) for _ in range(_SHUFFLES)])


def _greedy(gram: Array, members: Sequence[int]) -> tuple[Array, Array]:
    """The weights among ``members`` and their squared error, for one Gram matrix or a stack of them."""
    choices = np.eye(gram.shape[-1])
    counts, squares = np.zeros(gram.shape[:-1]), gram.diagonal(axis1=-2, axis2=-1)
    squares = np.where(choices[list(members)].any(0), squares, np.inf)
    for _ in range(picks := _PICKS if len(members) > 1 else 1):
        counts += choices[(2 * (gram @ counts[..., None])[..., 0] + squares).argmin(-1)]
    weights = counts / picks
    return weights, (weights * (gram @ weights[..., None])[..., 0]).sum(-1)
