"""A stationary covariance on a grid, fitted to the variogram of a partly observed field.

The *variogram* at a lag is half the mean squared difference of entries that far apart. The covariance is white noise
plus a non-negative sum of Matérn 3/2 functions, (1 + r) exp(−r), of many ranges and directions.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc.functional.batch import add
from torchtc.functional.devices import on_host

# How much longer than wide a component may be, and in how many directions it may lie in a plane.
_STRETCHES, _DIRECTIONS = (1.5, 3.0), 8
# A ridge that shares the weight among components that fit alike.
_RIDGE = 1e-4
# No range is below this many entries; what is shorter is white noise.
_SHORTEST = 0.5


class Covariance(NamedTuple):
    """``nugget`` at lag 0, plus Σ_k variances_k · matern(‖transforms_k⁻¹ lag‖). The fit is small, and on the host."""

    nugget: float
    variances: Any
    transforms: Any


def spectra(covariances: Sequence[Covariance], frequencies: Sequence[Tensor]) -> Tensor:
    """The power of each at angular frequencies in [−π, π], one tensor a dimension, shaped to broadcast."""
    order, most = len(frequencies), max(len(own.variances) for own in covariances)
    constant = 2**order * math.pi ** (order / 2) * math.gamma(1.5 + order / 2) / math.gamma(1.5)
    heights, metrics = np.zeros((most, len(covariances))), np.zeros((most, order, order, len(covariances)))
    for row, (_, variances, transforms) in enumerate(covariances):
        heights[: len(variances), row] = constant * variances * abs(np.linalg.det(transforms))
        metrics[: len(variances), ..., row] = transforms @ transforms.swapaxes(1, 2) * (2 - np.eye(order))

    def by_sample(numbers: Any) -> Tensor:
        return frequencies[0].new_tensor(numbers)[(..., *[None] * order)]

    # Sampling folds higher frequencies back; the nearest image along each axis is most of that.
    images = [list(frequencies)]
    images += [
        [*frequencies[:i], f - 2 * math.pi * (2 * (f > 0) - 1), *frequencies[i + 1 :]]
        for i, f in enumerate(frequencies)
    ]
    power = add(0 * f for f in frequencies) + by_sample([own.nugget for own in covariances])
    pairs = list(itertools.combinations_with_replacement(range(order), 2))
    for (height, metric), image in itertools.product(zip(by_sample(heights), by_sample(metrics), strict=True), images):
        base = 1 + add(metric[i, j] * image[i] * image[j] for i, j in pairs)
        power = power + height * (base.log() * (-1.5 - order / 2)).exp()
    return power


def fit_covariances(x: Tensor, weight: Tensor, reach: float) -> list[Covariance]:
    """Fit to fields ``(B, channels, *grid)``, 0 where missing, at lags up to a share ``reach`` of the grid's sides."""
    x, weight, grid = x.detach().cpu().double(), weight.cpu().double(), x.shape[2:]
    limits = [min(size - 1, max(8, int(reach * math.prod(grid) ** (1 / len(grid))))) for size in grid]
    lags, dims = _lags(limits), list(range(2, x.ndim))
    sizes = [fast_length(size + limit) for size, limit in zip(grid, limits, strict=True)]
    values, squares, counts = (torch.fft.rfftn(t, sizes, dims) for t in (x, x * x, weight))
    products = ((squares * counts.conj()).real - values.abs().square(), counts.abs().square())
    sums, pairs = (on_host(torch.fft.irfftn(t.sum(1) + 0j, sizes))[(slice(None), *lags.T)] for t in products)
    floors = on_host(1e-9 * x.square().flatten(1).sum(1) / weight.flatten(1).sum(1).clamp_min(1) + 1e-14)
    return [
        _fitted(lags[count > 0], (total[count > 0] / count[count > 0]).clip(0), count[count > 0], floor, max(limits))
        for total, count, floor in zip(sums, pairs.round(), floors, strict=True)
    ]


def _fitted(lags: Any, variogram: Any, pairs: Any, floor: float, longest: int) -> Covariance:
    """The covariance with about this variogram, which rests on so many ``pairs`` at each lag."""
    if len(lags) == 0:
        return Covariance(1.0, np.zeros(0), np.zeros((0, lags.shape[1], lags.shape[1])))
    transforms = _components(_axis_scales(lags, variogram), longest)
    distances = np.linalg.norm(np.linalg.inv(transforms) @ lags.T, axis=1)
    design = np.vstack([np.ones(len(lags)), -np.expm1(np.log1p(distances) - distances)]).T
    # Errors count relative to the variogram. Far lags average over few independent patches, so they count less.
    trust = np.sqrt(pairs / (pairs + 30) * pairs / pairs.max() / np.linalg.norm(lags, axis=1))
    scale = variogram + floor
    for _ in range(2):
        variances = nonnegative_least_squares(design * (trust / scale)[:, None], variogram * trust / scale)
        scale = (variogram + design @ variances) / 2 + floor
    used = variances[1:] > 0
    return Covariance(float(variances[0] + 1e-4 * variogram.min() + floor), variances[1:][used], transforms[used])


def _lags(limits: list[int]) -> Any:
    """Lags up to the limits that thin out with distance; one of each pair of opposite ones."""
    growth = 1.15 ** len(limits)
    steps = [{round(growth**k) for k in range(200) if growth**k <= limit + 0.5} for limit in limits]
    axes = [
        [n for n in range(-limit, limit + 1) if abs(n) in own or not n]
        for own, limit in zip(steps, limits, strict=True)
    ]
    lags = np.array(list(itertools.product(*axes)))
    lags = lags[len(lags) // 2 + 1 :]
    # A lag much longer along one axis than another says what the lag along the axis alone does.
    return lags[((lags == 0) | (5 * abs(lags) >= abs(lags).max(1, keepdims=True))).all(1)]


def _axis_scales(lags: Any, variogram: Any) -> Any:
    """How much further the field is alike along each axis than along the others, with a geometric mean of 1."""
    curves = [np.flatnonzero(along == abs(lags).sum(1)) for along in lags.T]
    if any(len(curve) == 0 for curve in curves):
        return np.ones(lags.shape[1])
    # The lag at which each axis reaches a level that all of them do, or would if they rose in proportion.
    level = np.sqrt(max(variogram[c].min() for c in curves) * min(variogram[c].max() for c in curves)) + 1e-14
    nearest = [curve[abs(np.log((variogram[curve] + 1e-14) / level)).argmin()] for curve in curves]
    logs = np.log(lags[nearest].sum(1) * (level / (variogram[nearest] + 1e-14)) ** 0.7)
    return np.exp((logs - logs.mean()).clip(-2.5, 2.5))


def _components(scales: Any, longest: int) -> Any:
    """The matrices that map a unit ball to each component's range."""
    order, shapes = len(scales), [np.eye(len(scales))]
    planes, turns = itertools.combinations(shapes[0], 2), np.arange(0, _DIRECTIONS, order - 1 or 1) / _DIRECTIONS
    for (first, second), stretch, angle in itertools.product(planes, _STRETCHES, math.pi * turns):
        direction = math.cos(angle) * first + math.sin(angle) * second
        shapes.append(shapes[0] + (stretch - 1) * np.outer(direction, direction))
    ranges = _SHORTEST * 2 ** np.arange(math.ceil(math.log2(longest / _SHORTEST)) + 1)
    return (np.outer(ranges, scales).clip(_SHORTEST)[:, None, :, None] * shapes).reshape(-1, order, order)


def nonnegative_least_squares(design: Any, target: Any) -> Any:
    """The active-set method of Lawson and Hanson, with a slight ridge."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    gram, right = (design / norms).T @ (design / norms) + _RIDGE * np.eye(len(norms)), (design / norms).T @ target
    x, active = np.zeros(len(right)), np.zeros(len(right), bool)
    for _ in range(3 * len(x)):
        slope = np.where(active, -1, right - gram @ x)
        if slope.max() <= 1e-9 * right.max():
            break
        active[slope.argmax()] = True
        while True:
            trial = np.zeros(len(x))
            trial[active] = np.linalg.solve(gram[active][:, active], right[active])
            if (trial[active] > 0).all():
                break
            shares = np.where(active & (trial <= 0), x / (x - trial + 1e-300), math.inf)
            x = x + shares.min() * (trial - x)
            active[shares.argmin()] = False
        x = trial
    return x / norms


def fast_length(least: int, multiple: int = 1) -> int:
    """The shortest length from ``least`` that has only the factors 2, 3 and 5, and ``multiple`` among its divisors."""
    odd = [3**i * 5**j * multiple for i in range(4) for j in range(3)]
    return min(base << max(0, math.ceil(math.log2(least / base))) for base in odd)
