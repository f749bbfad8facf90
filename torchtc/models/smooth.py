"""A quadratic smoothness prior, with its axis weights and channel covariance estimated from the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchtc.layout import Spacing, parse_spacing
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.observation import Observation
from torchtc.solvers.quadratic import Quadratic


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
