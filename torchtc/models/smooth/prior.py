"""The Gaussian prior of ``smooth``, with precision Q ⊗ Σ₁⁻¹ ⊗ Σ₂⁻¹ ⊗ …,   Q = L² + L/2 + δ.

L is the weighted Laplacian of the ordered modes, and each Σ the covariance of one other mode, a *channel* mode. The
weights come from neighbouring observed entries. δ only makes the problem definite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.noise import squared_steps
from torchtc.core.observation import Observation
from torchtc.functional.batch import add, broadcastable, inner
from torchtc.functional.differences import laplacian
from torchtc.functional.linear import Map
from torchtc.functional.unfolding import mode_product

# Beyond this length, a covariance has too many entries to learn.
_LONGEST_CHANNEL = 512
# δ as a share of the slowest wave's energy. Any more, and a long gap sags towards the mean.
_DEFINITE = 1e-4
#: A gap is wide if it holds a B-spline of this level, ten entries across.
WIDE_LEVEL = 2


class Prior(NamedTuple):
    """The ``weights`` of the ordered modes, the ``slowest`` wave's energy, and each channel mode's precision."""

    weights: dict[int, Tensor]
    slowest: Tensor
    precisions: dict[int, Tensor]

    @staticmethod
    def of(data: Observation, noise: str | None) -> Prior:
        """Weights that go inversely as the mean squared step along each mode, with a geometric mean of 1."""
        steps = squared_steps(data, roles(data.layout)[0], noise)
        if not steps:
            return Prior({}, torch.ones_like(data.observed), {})
        sizes = {mode: size for mode, size in enumerate(data.layout.spacing or ()) if size and mode in steps}
        if sizes:
            unit = add((steps[mode] / size).log() for mode, size in sizes.items()).div(len(sizes)).exp()
            steps |= {mode: unit * size for mode, size in sizes.items()}
        typical = add(step.log() for step in steps.values()).div(len(steps)).exp()
        weights = {mode: (typical / step).clamp(1 / 30, 30) for mode, step in steps.items()}
        energies = [weight * (math.pi / data.layout.shape[mode]) ** 2 / 2 for mode, weight in weights.items()]
        return Prior(weights, torch.stack(energies).amin(0), {})

    def _polynomial(self, apply_laplacian: Map, x: Tensor) -> Tensor:
        once = apply_laplacian(x)
        return apply_laplacian(once).add_(once, alpha=0.5).addcmul_(broadcastable(self.slowest, x), x, value=_DEFINITE)

    def spatial(self, x: Tensor) -> Tensor:
        """Q x."""
        weights = {mode + 1: broadcastable(weight, x) for mode, weight in self.weights.items()}
        return self._polynomial(lambda v: laplacian(v, weights), x) if weights else x

    def eigenvalues(self, of_laplacian: Tensor) -> Tensor:
        """Those of Q, from those of L."""
        return self._polynomial(of_laplacian.mul, torch.ones_like(of_laplacian))

    def symbol(self, frequencies: Sequence[Tensor], like: Tensor) -> Tensor:
        """The eigenvalue of Q at given frequencies along the ordered modes."""
        pairs = zip(self.weights.values(), frequencies, strict=True)
        return self.eigenvalues(add(broadcastable(w, like) * 4 * (frequency / 2).sin() ** 2 for w, frequency in pairs))

    def across(self, x: Tensor, skip: int | None = None) -> Tensor:
        """The precision matrices applied to x, except that of mode ``skip``."""
        for mode, precision in self.precisions.items():
            x = x if mode == skip else mode_product(x, precision, mode)
        return x


def roles(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that get a Laplacian, and those that get a covariance."""
    channels = [mode for mode in layout.modes("CSXV") if layout.shape[mode] <= _LONGEST_CHANNEL]
    if channels == list(layout.long):
        channels = [mode for mode in channels if mode not in layout.smooth]
    return [mode for mode in layout.smooth if mode not in channels], channels


def spread_of(data: Observation) -> Tensor:
    """The deviation that tolerances refer to. Levels that differ between channels count only so far."""
    data = data.excerpt(len(data.layout.shape) - 1)
    deviation, dims = data.deviation(), [mode + 1 for mode in roles(data.layout)[0]]
    if not dims or not roles(data.layout)[1]:
        return deviation
    counts = data.weight.sum(dims, keepdim=True)
    means = data.values.sum(dims, keepdim=True) / counts.clamp_min(1) - broadcastable(data.mean(), counts)
    within = (deviation**2 - inner(means * counts, means) / data.observed).maximum(1e-4 * deviation**2).sqrt()
    return deviation.minimum(2 * within).detach()
