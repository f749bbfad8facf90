"""``kriging``: the conditional mean of a Gaussian field with a linear trend and a fitted covariance.

The grid is widened by a margin of unknown entries and closed into a torus. There the covariance C is diagonal in the
Fourier basis, and conjugate gradients minimise ⟨x, C⁻¹ x⟩ over the missing entries and the margin.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import broadcastable, inner, total
from torchtc.functional.devices import solved
from torchtc.functional.differences import padded
from torchtc.functional.linear import Descent, Map, descend, effective_ridge, start_descent
from torchtc.functional.multilevel import Levels, pyramid_fill
from torchtc.models.base import LEARNING, NOISE
from torchtc.models.gaps.runs import positions_along
from torchtc.models.gridded import Gridded
from torchtc.models.registry import register
from torchtc.models.statistical.covariance import Covariance, fast_length, fit_covariances, spectra
from torchtc.signatures import typed
from torchtc.solvers.base import Solver
from torchtc.solvers.recasting import rearranged
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point, relative

# The margin, as a share of each side, by the number of sides. It keeps opposite borders from looking like neighbours.
_MARGIN = {1: 0.5, 2: 0.6, 3: 0.25}
# Rounding makes the updated residual drift from the true one, so the descent starts afresh after these iterations.
_RESTARTS = (20, 100, 300, 700)
# The distance to the optimum may be this many times the preconditioned residual.
_CAUTION = 3


class State(NamedTuple):
    """The descent runs on the torus, less ``trend``."""

    point: Point
    descent: Descent
    trend: Tensor
    system: tuple[Map, Map]


class Field(Solver):
    """The solver, for samples of shape ``(channels, *grid)``. The channels are independent, with one covariance."""

    fixed_point = False
    check_every = 4

    def __init__(self, reach: float, **options: Any):
        super().__init__(**options)
        self.reach = checks.number("reach", reach, 0, 1)

    def fit(self, data: Observation) -> tuple[Tensor, list[Covariance]]:
        """The trend, and each sample's covariance."""
        trend = _plane(data)
        return trend, fit_covariances((data.values - trend) * data.weight, data.weight, self.reach)

    def first_estimate(self, data: Observation) -> Tensor:
        """NaN marks the entries that start from a coarse-to-fine average on the torus."""
        return torch.full_like(data.values, math.nan)

    def init(self, data: Observation, start: Tensor) -> State:
        trend, covariances = self.fit(data)
        dims, sizes = list(range(2, start.ndim)), torus(start.shape[2:])
        start = torch.where(data.mask, data.values, start)
        x, weight, guessed = torch.where(start.isnan(), 0, start - trend), data.weight, (start == start).to(start.dtype)
        for dim, size in zip(dims, sizes, strict=True):
            x, weight, guessed = (padded(t, dim, 0, size - start.shape[dim]) for t in (x, weight, guessed))

        def precision(frequencies: list[Tensor]) -> Tensor:
            power = spectra(covariances, frequencies)[:, None]
            return broadcastable(start.new_tensor([covariance.nugget for covariance in covariances]), power) / power

        spectrum, free = precision(fourier_grid(sizes, start)), 1 - weight
        levels = Levels.of(weight, dims, periodic=True).scaled(precision)
        ridge = effective_ridge(spectrum, data.observed / start[0].numel(), None)
        inverse = 1 / (spectrum + broadcastable(ridge, spectrum))

        def filtered(v: Tensor, response: Tensor) -> Tensor:
            return free * torch.fft.irfftn(torch.fft.rfftn(v, dim=dims) * response, sizes, dims)

        def precondition(r: Tensor) -> Tensor:
            return filtered(r, inverse) + levels.step(r) if levels.gains else filtered(r, inverse)

        x = pyramid_fill(x, guessed, dims, periodic=True)
        system = (lambda v: filtered(v, spectrum), precondition)
        return State((x,), start_descent(x, -system[0](x), precondition), trend, system)

    def step(self, state: State, data: Observation, k: int) -> State:
        descent, (apply, precondition) = state.descent, state.system
        if k in _RESTARTS:
            descent = start_descent(descent.x, -apply(descent.x), precondition)
        descent = descend(descent, apply, precondition)
        return state._replace(point=(descent.x,), descent=descent)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The distance left, against the data's spread."""
        left, step = (_inside(t, data) for t in (new.descent.correction, new.point[0] - old.point[0]))
        squared = (_CAUTION**2 * inner(left, left)).maximum(inner(step, step))
        return relative(squared, total(1 - data.weight).clamp_min(1) * data.deviation() ** 2)

    def estimate(self, state: State, data: Observation) -> Tensor:
        return _inside(state.point[0], data) + state.trend


def torus(grid: Sequence[int]) -> list[int]:
    """The sides of the grid with its margin."""
    return [
        fast_length(size + max(4, int(_MARGIN[len(grid)] * size)), 2 ** min(5, max(0, size.bit_length() - 3)))
        for size in grid
    ]


def fourier_grid(sizes: Sequence[int], like: Tensor) -> list[Tensor]:
    """The angular frequencies of ``rfftn``, shaped to broadcast."""
    kinds = [*[torch.fft.fftfreq] * (len(sizes) - 1), torch.fft.rfftfreq]
    return [
        kind(size, 1 / (2 * math.pi), dtype=like.dtype, device=like.device).reshape(-1, *[1] * (len(sizes) - 1 - axis))
        for axis, (kind, size) in enumerate(zip(kinds, sizes, strict=True))
    ]


def _inside(x: Tensor, data: Observation) -> Tensor:
    return x[tuple(slice(size) for size in data.values.shape)]


def _plane(data: Observation) -> Tensor:
    """Each channel's least-squares plane. A channel with few entries takes after the sample's mean."""
    x = data.values
    ramps = [(positions_along(x, dim).to(x.dtype) + 0.5) / x.shape[dim] - 0.5 for dim in range(2, x.ndim)]
    design = torch.stack([ramp.expand(x.shape[2:]).flatten() for ramp in (x.new_ones(()), *ramps)])
    mean = broadcastable(data.mean(), x)
    weighted = data.weight.flatten(2)[:, :, None] * design
    gram = weighted @ design.mT + 1e-3 * torch.eye(len(design), dtype=x.dtype, device=x.device)
    slopes = solved(gram, weighted @ (x - mean).flatten(2)[..., None])
    return mean + (slopes.mT @ design).view_as(x)


def grid_modes(layout: Layout) -> list[int]:
    """The up to three longest ordered modes."""
    return sorted(sorted(layout.smooth, key=lambda mode: -layout.shape[mode])[:3])


def as_fields(
    name: str, solve: Callable[[Observation, Request], Solution], data: Observation, request: Request
) -> Solution:
    """``solve`` on samples of shape ``(channels, *grid)``, for the model of this ``name``."""
    if not (grid := grid_modes(data.layout)):
        raise checks.OptionError(
            f'{name} needs an ordered axis, which {data.layout.letters!r} lacks. Use method="autoregressive".'
        )
    others = [mode for mode in range(len(data.layout.shape)) if mode not in grid]
    return rearranged(
        solve, data, request, others + grid, data.layout.permuted(others + grid).merged(0, len(others), "X")
    )


@register("kriging")
class Kriging(Gridded):
    """A Gaussian field on a grid of one to three ordered axes, with a linear trend and a fitted covariance.

    Any other axes hold separate fields that share the covariance.

    Args:
        reach: The longest lag to which the covariance is fitted, as a share of the grid's side.
        **options: Those of :class:`Model` and ``coords``, except noise and learning.
    """

    fits_statistics = True
    stopping = (2000, 3e-3)
    unusable = NOISE + LEARNING
    shift = True

    @typed
    def __init__(self, *, reach: float = 0.25, **options: Any):
        super().__init__(**options)
        self.solver = Field(reach, **self.loop)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return grid_modes(data.layout)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        return as_fields(self.name, self.solver.solve_observation, data, request)
