"""``smooth``: conjugate gradients for a Gaussian prior that is learned from the data as the iteration goes.

    minimise ⟨x, (Q ⊗ Σ₁⁻¹ ⊗ Σ₂⁻¹ ⊗ …) x⟩,   Q = L² + L/2 + δ,

where L is the weighted Laplacian of the ordered modes and each Σ the covariance of one other mode. The prior
is diagonal in the DCT along the former and in the eigenvectors of Σ along the latter, which gives the
preconditioner. The weights come from neighbouring observed entries. The covariances start from a guess, and
are refitted to the estimate a few times.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.core.noise import deviation_of, roughness
from torchtc.core.observation import Observation
from torchtc.functional.batch import add, broadcastable, flat, inner
from torchtc.functional.decomposition import eigen
from torchtc.functional.differences import laplacian
from torchtc.functional.linear import Descent, Map, descend, start_descent
from torchtc.functional.unfolding import mode_product, unfold
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.solvers.base import Solver
from torchtc.solvers.normal_equations import Basis, filtered
from torchtc.solvers.state import Point, relative

# Beyond this length, a covariance has too many entries to learn.
_LONGEST_CHANNEL = 512
# The iterations at which covariances are refitted.
_COLOUR_REFITS = (3, 6)
_REFITS = (10, 22, 36, 52, 70, 90)


class Prior(NamedTuple):
    """The quadratic form: ``weights`` of the ordered modes, δ, and a precision matrix for each channel mode."""

    weights: dict[int, Tensor]
    floor: Tensor
    precisions: dict[int, Tensor]

    def spatial(self, x: Tensor) -> Tensor:
        """Q x."""
        if not self.weights:
            return x
        weights = {mode + 1: broadcastable(weight, x) for mode, weight in self.weights.items()}
        once = laplacian(x, weights)
        return laplacian(once, weights).add_(once, alpha=0.5).addcmul_(broadcastable(self.floor, x), x)

    def across(self, x: Tensor, skip: int | None = None) -> Tensor:
        """The precision matrices applied to x, except that of mode ``skip``."""
        for mode, precision in self.precisions.items():
            x = x if mode == skip else mode_product(x, precision, mode)
        return x


class State(NamedTuple):
    """The descent runs on x minus ``mean``. ``trust`` is the weight of an observed entry, if there is noise."""

    point: Point
    descent: Descent
    mean: Tensor
    prior: Prior
    trust: Tensor | None
    bases: tuple[Basis, ...]
    hold: Tensor
    divisor: Tensor
    settled: bool


class Quadratic(Solver):
    """The solver of the ``smooth`` model. ``noise`` is as there."""

    fixed_point = False
    check_every = 2

    def __init__(self, noise: str | None = None, **options: Any):
        super().__init__(**options)
        self.noise = noise

    def init(self, data: Observation, start: Tensor) -> State:
        ordered, channels = roles(data.layout)
        weights = self._weights(data, ordered)
        slowest = [w * (math.pi / data.layout.shape[mode]) ** 2 / 2 for mode, w in weights.items()]
        floor = torch.stack(slowest).amin(0) if slowest else torch.ones_like(data.observed)
        guesses = {mode: _guess(data.layout, mode, start).expand(len(start), -1, -1) for mode in channels}
        mean = broadcastable(data.mean(), start)
        return self._restart(data, start - mean, mean, Prior(weights, floor, {}), guesses, 0)

    def step(self, state: State, data: Observation, k: int) -> State:
        if k in _refits(data.layout):
            state = self._restart(data, state.descent.x, state.mean, state.prior, self._covariances(state, data), k)
        descent = descend(state.descent, *self._system(state, data))
        return state._replace(point=(descent.x,), descent=descent)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the data's spread; at least 1 until the last refit."""
        change = new.point[0] - old.point[0]
        free = (data.values[0].numel() - data.observed).clamp_min(1) if new.trust is None else change[0].numel()
        residual = relative(inner(change, change), free * data.deviation() ** 2)
        return residual if new.settled else residual.clamp_min(1)

    def estimate(self, state: State, data: Observation) -> Tensor:
        return state.point[0] + state.mean

    def _covariances(self, state: State, data: Observation) -> dict[int, Tensor]:
        """The covariances of the estimate, each direction divided by the share of it that the data determines.

        Without that division (MacKay's update), weak directions would look weaker at every refit, and vanish.
        """
        x, prior = state.descent.x, state.prior
        rough, covariances = prior.spatial(x), {}
        for mode, rows, _ in state.bases[len(prior.weights) :]:
            assert rows is not None
            determined = unfold(broadcastable(state.hold, x) / state.divisor, mode).mean(2)
            gain = rows.mT @ (rows * (determined + 1e-6).rsqrt()[..., None])
            fitted = gain @ unfold(prior.across(rough, skip=mode), mode) @ unfold(x, mode).mT @ gain
            # The fewer the fibres, the more of the first guess is kept.
            share = 0.01 + x.shape[mode + 1] ** 2 / data.observed
            covariances[mode] = _normalised(fitted + fitted.mT) + share[:, None, None] * _guess(data.layout, mode, x)
        return covariances

    def _weights(self, data: Observation, ordered: Sequence[int]) -> dict[int, Tensor]:
        """Inversely as the mean squared step along each mode, with a geometric mean of 1."""
        steps = self._steps(data, ordered)
        sizes = {mode: size for mode, size in enumerate(data.layout.spacing or ()) if size and mode in steps}
        if sizes:
            unit = add((steps[mode] / size).log() for mode, size in sizes.items()).div(len(sizes)).exp()
            steps |= {mode: unit * size for mode, size in sizes.items()}
        if not steps:
            return {}
        typical = add(step.log() for step in steps.values()).div(len(steps)).exp()
        return {mode: (typical / step).clamp(1 / 30, 30) for mode, step in steps.items()}

    def _steps(self, data: Observation, ordered: Sequence[int]) -> dict[int, Tensor]:
        """The mean squared difference of neighbours along each mode, without the noise."""
        pairs = {mode: roughness(data, mode) for mode in ordered}
        if not pairs:
            return {}
        least, noise = (0.01 * data.deviation()) ** 2, 2 * deviation_of(data, self.noise) ** 2
        # A mode with few observed pairs takes after the others.
        overall = (add(s for s, _ in pairs.values()) + data.deviation() ** 2) / (add(n for _, n in pairs.values()) + 1)
        raw = {mode: (squares + 10 * overall) / (count + 10) for mode, (squares, count) in pairs.items()}
        return {mode: torch.maximum(step - noise, 0.1 * step) + least for mode, step in raw.items()}

    def _restart(
        self, data: Observation, x: Tensor, mean: Tensor, prior: Prior, covariances: dict[int, Tensor], k: int
    ) -> State:
        bases = [Basis.of(x, mode) for mode in prior.weights]
        frequencies = sum(
            (broadcastable(prior.weights[b.mode], x) * b.eigenvalues for b in bases), torch.zeros_like(mean)
        )
        spectrum = spatial = frequencies * (frequencies + 0.5) + broadcastable(prior.floor, x)
        precisions = {}
        for mode, covariance in covariances.items():
            values, vectors = eigen(_normalised(covariance))
            precisions[mode] = (vectors / values[:, None]) @ vectors.mT
            bases.append(Basis(mode, vectors.mT, values))
            spectrum = spectrum / values.reshape(len(x), *[-1 if m == mode else 1 for m in range(x.ndim - 1)])
        prior, trust = prior._replace(precisions=precisions), None
        rate = data.observed / x[0].numel()
        if data.sigma is None:
            x = torch.lerp(x, data.values - mean, data.weight)
        else:
            # The prior's scale is that at which its steps are as large as the data's.
            steps = self._steps(data, list(prior.weights))
            size = add(prior.weights[m] * step for m, step in steps.items()) if steps else data.deviation() ** 2
            scale = size / flat(frequencies / spatial).mean(1) if steps else size
            trust = scale / (deviation_of(data, self.noise) ** 2 + 1e-5 * scale)
        hold = _hold(spectrum, rate, trust)
        settled = k >= max(_refits(data.layout), default=0)
        state = State(
            (x,),
            start_descent(x, x),
            mean,
            prior,
            trust,
            tuple(bases),
            hold,
            spectrum + broadcastable(hold, x),
            settled,
        )
        apply, precondition = self._system(state, data)
        residual = (
            -apply(x) if trust is None else broadcastable(trust, x) * data.weight * (data.values - mean) - apply(x)
        )
        return state._replace(descent=start_descent(x, residual, precondition))

    def _system(self, state: State, data: Observation) -> tuple[Map, Map]:
        """The system's matrix, and its preconditioner."""
        prior = state.prior
        if state.trust is None:
            hole = 1 - data.weight
            return (
                lambda v: hole * prior.across(prior.spatial(v)),
                lambda r: hole * filtered(r, state.bases, state.divisor),
            )
        pull = broadcastable(state.trust, data.weight) * data.weight
        return lambda v: torch.addcmul(prior.across(prior.spatial(v)), pull, v), lambda r: filtered(
            r, state.bases, state.divisor
        )


def roles(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that get a Laplacian, and those that get a covariance."""
    channels = [mode for mode in layout.modes("CSXV") if layout.shape[mode] <= _LONGEST_CHANNEL]
    if channels == list(layout.long):
        channels = [mode for mode in channels if mode not in layout.smooth]
    return [mode for mode in layout.smooth if mode not in channels], channels


def _refits(layout: Layout) -> tuple[int, ...]:
    channels = roles(layout)[1]
    return () if not channels else _COLOUR_REFITS if set(channels) <= set(layout.colour) else _REFITS


def _guess(layout: Layout, mode: int, like: Tensor) -> Tensor:
    """Channels share most of their variation; along a spectrum, the more the closer they are."""
    index = torch.arange(layout.shape[mode], device=like.device, dtype=like.dtype)
    distance = (index[:, None] - index).abs()
    if layout.letters[mode] == "S":
        distance = distance * 4 / len(index)
        return (1 + distance) * (-distance).exp() + 0.02 * (distance == 0)
    shared = 0.8 if layout.letters[mode] == "C" else 0.5
    return shared + (1 - shared) * (1 - distance.clamp_max(1))


def _normalised(covariance: Tensor) -> Tensor:
    return covariance / (covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] + 1e-12)


def _hold(spectrum: Tensor, rate: Tensor, trust: Tensor | None) -> Tensor:
    """The c for which prior + c·I acts as the prior with randomly observed entries does."""
    sample = flat(spectrum)
    sample = sample[:, :: sample.shape[1] // 4096 | 1]
    c = sample.mean(1) * rate
    for _ in range(12):
        # The variance of an entry if it were not itself observed.
        variance = (1 / (sample + c[:, None])).mean(1)
        share = rate if trust is None else rate * trust * variance / (1 + (trust - c).clamp_min(0) * variance)
        c = share / variance
    return c


@register("smooth")
class Smooth(Model):
    """Minimise ⟨x, (L² + L/2) ⊗ Σ⁻¹ x⟩ by conjugate gradients.

    L is the weighted Laplacian of the ordered modes, and Σ the covariance across colour, spectrum and unordered
    modes. Laplace noise is treated as Gaussian noise of the same variance.

    Args:
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Model`, except learning.
    """

    stopping = (500, 2e-3)
    unusable = LEARNING
    shift = True

    def __init__(self, *, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        self.solver = Quadratic(self.noise, **self.loop)

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth
