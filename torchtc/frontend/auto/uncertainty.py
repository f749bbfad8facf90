"""The expected error of each filled entry, learned from the errors on the held-out entries.

The logarithm of the error's size is linear in a few features, such as the depth in the gap, with a constant for each
kind of gap and for each variable.
"""

import math
import warnings

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.solution import TAIL, UncertaintyWarning
from torchtc.frontend.auto.parts import Part
from torchtc.frontend.auto.trial import Trial, index_along
from torchtc.functional.batch import add
from torchtc.functional.multilevel import coarsen, pyramid_fill, refine
from torchtc.models.gaps.runs import positions_along, remoteness

LEVELS = 200
# Errors within one gap are alike, so the ridge is a share of their number, and not a count.
_RIDGE = 0.03
# The error grows at least and at most as these powers of the depth.
_LEAST_GROWTH, _MOST_GROWTH = 0.05, 1.0
# A variable's own constant counts half once it has this many held-out entries.
_HALF_TRUST = 30
# About so many entries are enough for a quantile.
_EXAMINED = 100_000


def untested_errors(data: Observation, rmse: float) -> tuple[Tensor, Tensor]:
    """As :func:`expected_errors`, where nothing was held out: ``rmse`` in every gap, with Gaussian intervals."""
    if math.isnan(rmse):
        warnings.warn(
            "There are too few observed entries to hold any out, so the method is untested and its error unknown.",
            UncertaintyWarning,
            stacklevel=2,
        )
    levels = torch.linspace(0, 1 - TAIL, LEVELS, dtype=data.weight.dtype, device=data.weight.device)
    return torch.zeros_like(data.weight).masked_fill(~data.mask, rmse), math.sqrt(2) * levels.erfinv()[None]


def expected_errors(trial: Trial, result: Part, real: Tensor) -> tuple[Tensor, Tensor]:
    """The ``std`` of each entry of the ``real`` value of a ``result``, and the quantiles of error over ``std``."""
    data, tests, blend = trial.data, trial.tests, result.plan.weights
    mock, members = trial.filled(result.plan, trial.holdout.train), list(trial.shares(blend))
    index, kind = torch.cat([t.places for t in tests]), torch.cat([t.places * 0 + i for i, t in enumerate(tests)])
    size = torch.cat([trial.missed(mock, test).abs() for test in tests])
    size = size + 0.01 * size.mean() + 1e-7
    weight = torch.cat([test.weight * test.gaps.portion.sqrt() / len(test.places) for test in tests])
    weight = weight / weight.sum()
    features = _features(trial.holdout.train, mock, [trial.solutions[member].value for member in members])
    known = torch.stack([f.expand_as(mock).flatten()[index] for f in features], 1)
    centre = weight @ known
    deviation = (weight @ (known - centre) ** 2).sqrt() + 0.1
    one_hot = (kind[:, None] == torch.arange(len(tests), device=kind.device)).to(size.dtype)
    slopes = _gamma_fit((known - centre) / deviation, one_hot, size, weight) / deviation
    slopes[0] = slopes[0].clamp(_LEAST_GROWTH, _MOST_GROWTH)
    fitted = (known - centre) @ slopes
    # Only the depth is trusted beyond the range that the held-out entries cover.
    features = _features(data, real, [result.solutions[member].value for member in members])
    features[1:] = [f.clamp(column.min(), column.max()) for f, column in zip(features[1:], known.mT[1:], strict=True)]
    logs = add((f - c) * slope for f, c, slope in zip(features, centre, slopes, strict=True)).expand_as(real)

    for mode in data.layout.modes("VXC"):
        variable = index_along(mock, mode, index)
        effects = _effects(size / fitted.exp(), kind, variable, real.shape[mode + 1])
        fitted, logs = fitted + effects[variable], logs + effects.reshape(-1, *[1] * (real.ndim - mode - 2))
    ratios, constants = size / fitted.exp(), []
    for i, test in enumerate(tests):
        constants.append((test.weight * ratios[kind == i] ** 2).mean().sqrt())
    std = constants[-1] * torch.ones_like(real)
    for test, constant in list(zip(tests, constants, strict=True))[-2::-1]:
        std = torch.where(test.gaps.missing, constant, std)
    shares = torch.cat([test.weight * test.gaps.portion / len(test.places) for test in tests])
    # Each number that was fitted to the held-out entries flatters them, by about one entry's worth.
    variables = len(torch.cat([test.variable for test in tests]).unique())
    flattery = 1 + min(0.5, (len(features) + len(members) + variables) / len(size))
    return std * logs.exp() * ~data.mask, flattery * _quantiles(ratios / torch.stack(constants)[kind], shares)


def _features(data: Observation, value: Tensor, rivals: list[Tensor]) -> list[Tensor]:
    """The logarithms of the depth, the level, the members' disagreement, and what is known of the surroundings."""
    dims, scale = [mode + 1 for mode in data.layout.smooth], data.deviation().mean()
    features = [remoteness(data.mask, dims).to(value.dtype).log(), (value.clamp_min(0) + 0.2 * scale).log()]
    if len(rivals) > 1:
        disagreement = (add((rival - value) ** 2 for rival in rivals) / len(rivals)).sqrt()
        features.append(_logarithm(_around(disagreement * ~data.mask, 1 - data.weight, dims)))
        if data.layout.modes("V"):  # in a table, what a row's other readings leave open is its own affair
            features.append(_logarithm(disagreement, ~data.mask))
    if dims:
        steps, pairs = torch.zeros_like(value), torch.zeros_like(value)
        for dim in dims:
            both = (data.weight * data.weight.roll(1, dim)).index_fill(
                dim, positions_along(value, dim).flatten()[:1].long(), 0
            )
            steps, pairs = steps + both * (data.values - data.values.roll(1, dim)).abs(), pairs + both
        features.append(_logarithm(_around(steps, pairs, dims)))
    if across := [mode + 1 for mode in data.layout.modes("VXC")]:
        features += [(data.weight.mean(dim, keepdim=True) + 0.05).log() for dim in across]
    return features


def _logarithm(size: Tensor, among: Tensor | None = None) -> Tensor:
    """That of a size with a floor under it. A wild reading, which only the trial may hold out, cannot move that."""
    typical = size.flatten() if among is None or not among.any() else size[among]
    typical = typical[:: len(typical) // _EXAMINED | 1]
    high = typical.sort().values[int(0.98 * (len(typical) - 1))]
    return (size + 0.1 * typical.minimum(high).mean() + 1e-7).log()


def _around(sums: Tensor, weight: Tensor, dims: list[int]) -> Tensor:
    """The mean over a neighbourhood of some tens of entries, which widens where it holds few."""
    shapes = []
    for dim in dims * (3 // max(1, len(dims)) or 1):
        shapes.append((dim, sums.shape[dim]))
        sums, weight = coarsen(sums, dim), coarsen(weight, dim)
    mean = pyramid_fill(sums / 4, weight / 4, dims)
    for dim, size in reversed(shapes):
        mean = refine(mean, dim, size)
    return mean


def _gamma_fit(features: Tensor, constants: Tensor, size: Tensor, weight: Tensor) -> Tensor:
    """The slopes of log E[size], by Fisher scoring with a ridge on them."""
    design = torch.cat([features, constants], 1).cpu().double()
    size, weight = size.cpu().double(), weight.cpu().double()
    ridge = design.new_tensor([_RIDGE] * features.shape[1] + [1e-9] * constants.shape[1])
    information = (design.mT * weight) @ design + torch.diag(ridge)
    fit = torch.linalg.solve(information, design.mT @ (weight * size.log()))
    for _ in range(15):
        score = design.mT @ (weight * (size / (design @ fit).exp() - 1).clamp_max(10)) - ridge * fit
        fit = fit + 0.7 * torch.linalg.solve(information, score)
    return fit[: features.shape[1]].to(features)


def _effects(ratios: Tensor, kind: Tensor, variable: Tensor, count: int) -> Tensor:
    """For each variable, the logarithm of how much larger its errors are than those of their kind, shrunk."""

    def sums(t: Tensor, index: Tensor, size: int) -> Tensor:
        return t.new_zeros(size).index_add(0, index, t)

    ones, kinds = torch.ones_like(ratios), int(kind.max()) + 1
    ratios = ratios / (sums(ratios, kind, kinds) / sums(ones, kind, kinds))[kind]
    counts = sums(ones, variable, count)
    return ((sums(ratios, variable, count) + 1) / (counts + 1)).log() * counts / (counts + _HALF_TRUST)


def _quantiles(values: Tensor, weight: Tensor) -> Tensor:
    values, order = values.sort()
    reached = weight[order].cumsum(0) / weight.sum()
    levels = torch.linspace(0, 1 - TAIL, LEVELS, dtype=values.dtype, device=values.device)
    return values[torch.searchsorted(reached, levels).clamp_max(len(values) - 1)][None]
