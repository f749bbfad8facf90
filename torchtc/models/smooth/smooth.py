"""``smooth``: conjugate gradients for a Gaussian prior that is learned from the data as the iteration goes.

    minimise ⟨x, (Q ⊗ Σ₁⁻¹ ⊗ Σ₂⁻¹ ⊗ …) x⟩,   Q = L² + L/2 + δ,

where L is the weighted Laplacian of the ordered modes and each Σ the covariance of one other mode. The prior
is diagonal in the DCT along the former and in the eigenvectors of Σ along the latter, which gives the
preconditioner; wide gaps add a multilevel term to it. The weights come from neighbouring observed entries. The
covariances start from a guess, and are refitted to the estimate a few times. δ only makes the problem definite.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.core.noise import deviation_of, roughness
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, joined
from torchtc.functional.batch import add, broadcastable, flat, inner, readable, tracked
from torchtc.functional.decomposition import eigen
from torchtc.functional.differences import laplacian
from torchtc.functional.linear import Descent, Map, descend, effective_ridge, start_descent
from torchtc.functional.multilevel import CAUTION, Levels
from torchtc.functional.unfolding import mode_product, reordered, unfold
from torchtc.models.base import LEARNING
from torchtc.models.gridded import Gridded
from torchtc.models.registry import register
from torchtc.models.smooth.holes import solve_holes
from torchtc.solvers.base import Solver
from torchtc.solvers.loop import Request
from torchtc.solvers.normal_equations import Basis, filtered
from torchtc.solvers.state import Point, relative

# Beyond this length, a covariance has too many entries to learn.
_LONGEST_CHANNEL = 512
# The iterations at which covariances are refitted.
_COLOUR_REFITS = (3, 6)
_REFITS = (10, 22, 36, 52, 70, 90)
# δ as a share of the slowest wave's energy. Any more, and a long gap sags towards the mean.
_DEFINITE = 1e-4
# Holes get the multilevel term if they hold a B-spline of this level, ten entries wide. A series gets it sooner.
_WIDE_LEVEL = 2
#: Up to this share of missing entries, and from so many nodes, it pays to work on the gaps alone.
FEW_GAPS, _MANY_NODES = 0.4, 2**14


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
        return laplacian(once, weights).add_(once, alpha=0.5).addcmul_(broadcastable(self.floor, x), x, value=_DEFINITE)

    def symbol(self, frequencies: list[Tensor], like: Tensor) -> Tensor:
        """The eigenvalue of Q at given frequencies along the ordered modes."""
        pairs = zip(self.weights.values(), frequencies, strict=True)
        once = add(broadcastable(weight, like) * 4 * (frequency / 2).sin() ** 2 for weight, frequency in pairs)
        return once * (once + 0.5) + _DEFINITE * broadcastable(self.floor, like)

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
    ridge: Tensor
    divisor: Tensor
    settled: bool
    #: For gaps in all channels at once, and for those in some.
    levels: tuple[Levels, Levels]
    variances: Tensor
    spread: Tensor
    #: The samples in which all channels have the same gaps.
    alike: Tensor


class Quadratic(Solver):
    """The solver of the ``smooth`` model. ``noise`` is as there."""

    fixed_point = False
    check_every = 2

    def __init__(self, noise: str | None = None, **options: Any):
        super().__init__(**options)
        self.noise = noise

    def init(self, data: Observation, start: Tensor) -> State:
        ordered, channels = roles(data.layout)
        weights = self.weights_of(data, ordered)
        slowest = [w * (math.pi / data.layout.shape[mode]) ** 2 / 2 for mode, w in weights.items()]
        floor = torch.stack(slowest).amin(0) if slowest else torch.ones_like(data.observed)
        guesses = {mode: _guess(data.layout, mode, start).expand(len(start), -1, -1) for mode in channels}
        mean = broadcastable(data.mean(), start)
        prior, dims = Prior(weights, floor, {}), [mode + 1 for mode in ordered]
        anywhere = data.weight.amax([mode + 1 for mode in channels], keepdim=True) if channels else data.weight
        least = _WIDE_LEVEL if len(dims) > 1 else 1
        shared = Levels.of(anywhere, dims, least=least)
        own = Levels.of(data.weight, dims, least=least) if channels else shared
        both, one = (part.scaled(partial(prior.symbol, like=start)) for part in (shared, own.without(shared)))
        alike = flat(anywhere - data.weight).amax(1).eq(0) & (data.sigma is None)
        return self._restart(data, start - mean, mean, prior, guesses, (both, one), 0, spread_of(data), alike)

    def step(self, state: State, data: Observation, k: int) -> State:
        if k in _refits(data.layout):
            covariances = self._covariances(state, data)
            state = self._restart(
                data, state.descent.x, state.mean, state.prior, covariances, state.levels, k, state.spread, state.alike
            )
        descent = descend(state.descent, *self._system(state, data))
        return state._replace(point=(descent.x,), descent=descent)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the data's spread, or in wide gaps the distance left; at least 1 until the last refit."""
        change = new.point[0] - old.point[0]
        free = (data.values[0].numel() - data.observed).clamp_min(1) if new.trust is None else change[0].numel()
        squared = inner(change, change)
        for gains in (levels.gains for levels in new.levels if levels.gains):
            left = CAUTION**2 * inner(new.descent.correction, new.descent.correction)
            squared = torch.where(flat(gains[0]).any(1), squared.maximum(left), squared)
        residual = relative(squared, free * new.spread**2)
        return residual if new.settled else residual.maximum((~new.alike).to(residual.dtype))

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
            determined = unfold(broadcastable(state.ridge, x) / state.divisor, mode).mean(2)
            gain = rows.mT @ (rows * (determined + 1e-6).rsqrt()[..., None])
            fitted = gain @ unfold(prior.across(rough, skip=mode), mode) @ unfold(x, mode).mT @ gain
            # The fewer the fibres, the more of the first guess is kept.
            share = 0.01 + x.shape[mode + 1] ** 2 / data.observed
            covariances[mode] = _normalised(fitted + fitted.mT) + share[:, None, None] * _guess(data.layout, mode, x)
        return covariances

    def weights_of(self, data: Observation, ordered: Sequence[int]) -> dict[int, Tensor]:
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
        self,
        data: Observation,
        x: Tensor,
        mean: Tensor,
        prior: Prior,
        covariances: dict[int, Tensor],
        levels: tuple[Levels, Levels],
        k: int,
        spread: Tensor,
        alike: Tensor,
    ) -> State:
        bases = [Basis.of(x, mode) for mode in prior.weights]
        frequencies = sum(
            (broadcastable(prior.weights[b.mode], x) * b.eigenvalues for b in bases), torch.zeros_like(mean)
        )
        spectrum = spatial = frequencies * (frequencies + 0.5) + broadcastable(prior.floor, x)
        precisions, variances = {}, torch.ones_like(mean)
        for mode, covariance in covariances.items():
            # Where it cannot change the result, a covariance would only slow the descent.
            eye = torch.eye(covariance.shape[-1], dtype=x.dtype, device=x.device)
            values, vectors = eigen(_normalised(torch.where(alike[:, None, None], eye, covariance)))
            precisions[mode] = (vectors / values[:, None]) @ vectors.mT
            bases.append(Basis(mode, vectors.mT, values))
            along = (len(x), *[-1 if m == mode else 1 for m in range(x.ndim - 1)])
            spectrum = spectrum / values.reshape(along)
            variances = variances / precisions[mode].diagonal(dim1=1, dim2=2).reshape(along)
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
        ridge = effective_ridge(spectrum, rate, trust)
        settled = k >= max(_refits(data.layout), default=0)
        divisor = spectrum + broadcastable(ridge, x)
        state = State(
            (x,),
            Descent(x, x, x, ridge, ridge, x),
            mean,
            prior,
            trust,
            tuple(bases),
            ridge,
            divisor,
            settled,
            levels,
            variances,
            spread,
            alike,
        )
        apply, precondition = self._system(state, data)
        residual = (
            -apply(x) if trust is None else broadcastable(trust, x) * data.weight * (data.values - mean) - apply(x)
        )
        return state._replace(descent=start_descent(x, residual, precondition))

    def _system(self, state: State, data: Observation) -> tuple[Map, Map]:
        """The system's matrix, and its preconditioner."""
        prior, (shared, own) = state.prior, state.levels

        def correlated(x: Tensor) -> Tensor:
            for mode, rows, values in state.bases[len(prior.weights) :]:
                assert rows is not None
                x = mode_product(x, rows.mT @ (rows * values[..., None]), mode)
            return x

        def precondition(r: Tensor) -> Tensor:
            step = filtered(r, state.bases, state.divisor)
            step = step + shared.step(r, correlated) if shared.gains else step
            return step + own.step(r, state.variances.mul) if own.gains else step

        if state.trust is None:
            hole = 1 - data.weight
            return lambda v: hole * prior.across(prior.spatial(v)), lambda r: hole * precondition(r)
        pull = broadcastable(state.trust, data.weight) * data.weight
        return lambda v: torch.addcmul(prior.across(prior.spatial(v)), pull, v), precondition


def roles(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that get a Laplacian, and those that get a covariance."""
    channels = [mode for mode in layout.modes("CSXV") if layout.shape[mode] <= _LONGEST_CHANNEL]
    if channels == list(layout.long):
        channels = [mode for mode in channels if mode not in layout.smooth]
    return [mode for mode in layout.smooth if mode not in channels], channels


def spread_of(data: Observation) -> Tensor:
    """The deviation that tolerances refer to. Levels that differ between channels count only so far."""
    deviation, dims = data.deviation(), [mode + 1 for mode in roles(data.layout)[0]]
    if not dims or not roles(data.layout)[1]:
        return deviation
    counts = data.weight.sum(dims, keepdim=True)
    means = data.values.sum(dims, keepdim=True) / counts.clamp_min(1) - broadcastable(data.mean(), counts)
    within = (deviation**2 - inner(means * counts, means) / data.observed).maximum(1e-4 * deviation**2).sqrt()
    return deviation.minimum(2 * within).detach()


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


@register("smooth")
class Smooth(Gridded):
    """Minimise ⟨x, (L² + L/2) ⊗ Σ⁻¹ x⟩ by conjugate gradients.

    L is the weighted Laplacian of the ordered modes, and Σ the covariance across colour, spectrum and unordered
    modes. Laplace noise is treated as Gaussian noise of the same variance.

    Args:
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Model` and ``coords``, except learning.
    """

    stopping = (500, 2e-3)
    unusable = LEARNING
    shift = True

    def __init__(self, *, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        self.solver = Quadratic(self.noise, **self.loop)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        samples = data.samples() if data.values[0].numel() >= _MANY_NODES and readable(data.values) else []
        gaps = [self._gaps_if_few(sample, request) for sample in samples]
        if all(own is None for own in gaps):
            return self._on_all(data, request)
        parts = [request.sample(i, len(samples)) for i in range(len(samples))]
        return joined(
            [
                self._on_all(d, r) if g is None else self._on_gaps(d, g, r)
                for d, g, r in zip(samples, gaps, parts, strict=True)
            ]
        )

    def _on_all(self, data: Observation, request: Request) -> Solution:
        # With colour first, every transform is one wide matrix product.
        order = sorted(range(len(data.layout.shape)), key=lambda mode: mode not in data.layout.colour)
        start = None if request.start is None else reordered(request.start, order)
        solution = self.solver.solve_observation(data.permuted(order), request._replace(start=start))
        return replace(solution, value=reordered(solution.value, order, back=True))

    def _gaps_if_few(self, data: Observation, request: Request) -> Tensor | None:
        """The missing nodes of one sample, if it pays to work on them alone."""
        ordered, channels = roles(data.layout)
        if (
            len(ordered) not in (2, 3)
            or math.prod(data.layout.shape[m] for m in ordered) < _MANY_NODES
            or len(ordered + channels) < len(data.layout.long)
        ):
            return None
        if (
            self.noise
            or not self.tol
            or tracked(data.values, request.start)
            or not readable(data.values)
            or data.values.is_mps
        ):
            return None
        seen = (
            data.mask[0]
            .movedim(ordered, list(range(-len(ordered), 0)))
            .reshape(-1, *[data.layout.shape[m] for m in ordered])
        )
        few = 0 < seen[0].numel() - seen[0].count_nonzero() <= FEW_GAPS * seen[0].numel()
        return ~seen[0] if few and all(torch.equal(seen[0], other) for other in seen[1:]) else None

    def _on_gaps(self, data: Observation, gaps: Tensor, request: Request) -> Solution:
        dims, mean = [mode + 1 for mode in roles(data.layout)[0]], data.mean()
        front = list(range(1, len(dims) + 1))
        value = data.values.movedim(dims, front).clone(memory_format=torch.contiguous_format)
        rows = value.view(gaps.numel(), -1)
        start = (
            None
            if request.start is None
            else request.start.movedim(dims, front).reshape(rows.shape)[gaps.flatten()][None] - mean
        )
        weights = [float(weight) for weight in Quadratic().weights_of(data, roles(data.layout)[0]).values()]
        places, solution = solve_holes(
            gaps,
            lambda at: rows.index_select(0, at) - mean,
            weights,
            spread_of(data),
            (self.max_iter, self.tol),
            request._replace(start=start, settled=None),
        )
        rows[places] = solution.value[0] + mean
        return replace(solution, value=value.movedim(front, dims).contiguous())

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth
