"""t-CTV: minimise the mean of ‖∇_n X‖_TNN over the ordered modes, subject to the observations.

H. Wang, J. Peng, W. Qin, J. Wang and D. Meng, "Guaranteed tensor recovery fused low-rankness and smoothness",
IEEE TPAMI, 2023.
"""

from __future__ import annotations

from typing import Any

from torchtc.models.registry import register
from torchtc.models.variational import Variational
from torchtc.regularizers import CorrelatedVariation


@register("tctv")
class TCTV(Variational):
    """Tensor correlated total variation.

    Args:
        transform: ``"dct"`` or ``"fft"``, along the tubes.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 1e-2)
    shift = True

    def __init__(self, *, transform: str = "dct", **options: Any):
        super().__init__(**options)
        self.minimise(CorrelatedVariation(transform=transform))
