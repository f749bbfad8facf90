"""A stationary covariance on a grid, fitted to the variogram of a partly observed field.

The *variogram* at a lag is half the mean squared difference of entries that far apart. The covariance is white noise
plus a non-negative sum of Matérn 3/2 functions, (1 + r) exp(−r), of many ranges and directions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add

# The fit is small and needs float64, so it runs on the CPU.
_HOST: dict[str, Any] = {"device": "cpu", "dtype": torch.float64}
# How much longer than wide a component may be, and in how many directions it may lie in a plane.
_STRETCHES, _DIRECTIONS = (1.5, 3.0), 8
# A ridge that shares the weight among components that fit alike.
_RIDGE = 1e-4
# No range is below this many entries; what is shorter is white noise.
_SHORTEST = 0.5


class Covariance(NamedTuple):
    """``nugget`` at lag 0, plus Σ_k variances_k · matern(‖transforms_k⁻¹ lag‖)."""

    nugget: float
    variances: Tensor
    transforms: Tensor

    def spectrum(self, frequencies: Sequence[Tensor]) -> Tensor:
        """Its power at angular frequencies in [−π, π], one tensor a dimension, shaped to broadcast."""
        order = len(frequencies)
        constant = 2**order * math.pi ** (order / 2) * math.gamma(1.5 + order / 2) / math.gamma(1.5)
        # Sampling folds higher frequencies back; the nearest image along each axis is most of that.
        images = [list(frequencies)]
        images += [
            [*frequencies[:i], f - 2 * math.pi * (2 * (f > 0) - 1), *frequencies[i + 1 :]]
            for i, f in enumerate(frequencies)
        ]
        power = add(0 * f for f in frequencies) + self.nugget
        metrics, volumes = (self.transforms @ self.transforms.mT).tolist(), self.transforms.det().abs().tolist()
        for variance, metric, volume in zip(self.variances.tolist(), metrics, volumes, strict=True):
            for image in images:
                pairs = itertools.combinations_with_replacement(range(order), 2)
                base = 1 + add((2 - (i == j)) * metric[i][j] * image[i] * image[j] for i, j in pairs if metric[i][j])
                power = power + constant * variance * volume * (base.log() * (-1.5 - order / 2)).exp()
        return power


def fit_covariance(x: Tensor, weight: Tensor, reach: float) -> Covariance:
    """Fit to fields ``(channels, *grid)``, 0 where missing, at lags up to a share ``reach`` of the grid's sides."""
    x, weight, grid = x.detach().cpu().double(), weight.cpu().double(), x.shape[1:]
    limits = [min(size - 1, max(8, int(reach * math.prod(grid) ** (1 / len(grid))))) for size in grid]
    lags, variogram, pairs = _variogram(x, weight, limits)
    least = 1e-9 * float(x.square().sum() / weight.sum().clamp_min(1)) + 1e-14
    if len(lags) == 0:
        return Covariance(1.0, x.new_zeros(0), x.new_zeros(0, len(grid), len(grid)))
    transforms = _components(_axis_scales(lags, variogram), max(limits))
    distances = (transforms.inverse() @ lags.mT).norm(dim=1)
    design = torch.cat([torch.ones_like(distances[:1]), -torch.expm1(distances.log1p() - distances)]).mT
    # Errors count relative to the variogram. Far lags average over few independent patches, so they count less.
    lengths = lags.norm(dim=1)
    trust = (pairs / (pairs + 30) * pairs / pairs.max()).sqrt() * lengths**-0.5
    scale = variogram + least
    for _ in range(2):
        variances = nonnegative_least_squares(design * (trust / scale)[:, None], variogram * trust / scale)
        scale = (variogram + design @ variances) / 2 + least
    used = variances[1:] > 0
    nugget = float(variances[0] + 1e-4 * variogram.min()) + least
    return Covariance(nugget, variances[1:][used], transforms[used])


def _variogram(x: Tensor, weight: Tensor, limits: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Lags that thin out with distance, the variogram there, and the number of pairs behind it."""
    dims, sizes = list(range(1, x.ndim)), [fast_length(n + limit) for n, limit in zip(x.shape[1:], limits, strict=True)]
    values, squares, counts = (torch.fft.rfftn(t, sizes, dims) for t in (x, x * x, weight))
    spectra = ((squares * counts.conj()).real - values.abs().square(), counts.abs().square())
    halves, pairs = (torch.fft.irfftn(spectrum.sum(0) + 0j, sizes) for spectrum in spectra)
    growth = 1.15 ** len(dims)
    steps = [
        sorted({round(growth**k) for k in range(200) if growth**k <= limit + 0.5} & set(range(limit + 1)))
        for limit in limits
    ]
    axes = [torch.tensor([*[-s for s in own], 0, *own], device="cpu") for own in steps]
    lags = torch.cartesian_prod(*axes).reshape(-1, len(dims))
    first = lags.gather(1, (lags != 0).int().argmax(1, keepdim=True))[:, 0]
    # A lag much longer along one axis than another says what the lag along the axis alone does.
    distinct = ((lags == 0) | (5 * lags.abs() >= lags.abs().amax(1, keepdim=True))).all(1)
    lags = lags[(first > 0) & distinct]
    halves, pairs = halves[tuple(lags.mT)], pairs[tuple(lags.mT)].round()
    return lags[pairs > 0].double(), (halves / pairs)[pairs > 0].clamp_min(0), pairs[pairs > 0]


def _axis_scales(lags: Tensor, variogram: Tensor) -> Tensor:
    """How much further the field is alike along each axis than along the others, with a geometric mean of 1."""
    curves = [(lags[:, axis] == lags.abs().sum(1)).nonzero()[:, 0] for axis in range(lags.shape[1])]
    if any(len(curve) == 0 for curve in curves):
        return lags.new_ones(lags.shape[1])
    # The lag at which each axis reaches a level that all of them do, or would if they rose in proportion.
    level = (max(variogram[c].min() for c in curves) * min(variogram[c].max() for c in curves)).sqrt() + 1e-14
    nearest = [curve[((variogram[curve] + 1e-14) / level).log().abs().argmin()] for curve in curves]
    logs = torch.stack([(lags[i].sum() * (level / (variogram[i] + 1e-14)) ** 0.7).log() for i in nearest])
    return (logs - logs.mean()).clamp(-2.5, 2.5).exp()


def _components(scales: Tensor, longest: int) -> Tensor:
    """The matrices that map a unit ball to each component's range."""
    order = len(scales)
    shapes = [torch.eye(order, **_HOST)]
    for (i, j), stretch, turn in itertools.product(
        itertools.combinations(range(order), 2), _STRETCHES, range(0, _DIRECTIONS, order - 1 or 1)
    ):
        direction = torch.zeros(order, **_HOST)
        direction[i], direction[j] = math.cos(math.pi * turn / _DIRECTIONS), math.sin(math.pi * turn / _DIRECTIONS)
        shapes.append(shapes[0] + (stretch - 1) * direction.outer(direction))
    ranges = _SHORTEST * 2 ** torch.arange(math.ceil(math.log2(longest / _SHORTEST)) + 1, **_HOST)
    lengths = (ranges[:, None] * scales).clamp_min(_SHORTEST)
    return (lengths[:, None, :, None] * torch.stack(shapes)).flatten(0, 1)


def nonnegative_least_squares(design: Tensor, target: Tensor) -> Tensor:
    """The active-set method of Lawson and Hanson, with a slight ridge."""
    norms = design.norm(dim=0) + 1e-300
    gram, right = (design / norms).mT @ (design / norms), (design / norms).mT @ target
    gram.diagonal().add_(_RIDGE)
    x, active = torch.zeros_like(right), torch.zeros_like(right, dtype=torch.bool)
    for _ in range(3 * len(x)):
        slope = (right - gram @ x).masked_fill(active, -1)
        if slope.max() <= 1e-9 * right.max():
            break
        active[slope.argmax()] = True
        while True:
            trial = torch.zeros_like(x)
            trial[active] = torch.linalg.solve(gram[active][:, active], right[active])
            if (trial[active] > 0).all():
                break
            shares = torch.where(active & (trial <= 0), x / (x - trial + 1e-300), math.inf)
            x = torch.lerp(x, trial, shares.min())
            active[shares.argmin()] = False
        x = trial
    return x / norms


def fast_length(least: int, multiple: int = 1) -> int:
    """The shortest length from ``least`` that has only the factors 2, 3 and 5, and ``multiple`` among its divisors."""
    odd = [3**i * 5**j * multiple for i in range(4) for j in range(3)]
    return min(base << max(0, math.ceil(math.log2(least / base))) for base in odd)
