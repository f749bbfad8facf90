"""Total variation alone: minimise TV(X) subject to the bounds and the observations."""

from __future__ import annotations

from typing import Any

from torchtc import checks
from torchtc.layout import Spacing, parse_spacing
from torchtc.models.lrtv import equal_smoothness
from torchtc.models.registry import register
from torchtc.models.variational import Variational, Weights
from torchtc.regularizers import TotalVariation
from torchtc.regularizers.base import weights_option


@register("tv")
class TV(Variational):
    """Total variation along the ordered modes.

    Args:
        tv_weights: One weight a mode; by default equal on the ordered modes.
        isotropic: Penalise the length of each gradient, instead of each difference.
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Variational`.
    """

    shift = True

    def __init__(self, *, tv_weights: Weights = None, isotropic: bool = True, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        weights = weights_option("tv_weights", tv_weights, equal_smoothness)
        checks.choice("isotropic", isotropic, (True, False))
        self.minimise(TotalVariation(mode_weights=weights, isotropic=isotropic))
