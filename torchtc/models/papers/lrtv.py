"""LRTV: low rank and total variation under a noise inequality.

    minimise α TV(X) + (1 − α) Σ_n λ_n ‖X_(n)‖_*   subject to low ≤ X ≤ high and D_Ω(X, T) ≤ δ

T. Yokota and H. Hontani, "Simultaneous tensor completion and denoising by noise inequality constrained
convex optimization".
"""

from typing import Any

from torchtc import checks
from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.models.registry import register
from torchtc.models.variational import Variational, Weights
from torchtc.regularizers import SumNuclearNorm, TotalVariation
from torchtc.regularizers.base import weights_option
from torchtc.signatures import typed


def equal_smoothness(layout: Layout) -> list[float]:
    """Weights on the ordered modes that sum to 1: equal, or inversely as the spacing where that is known."""
    sizes = layout.spacing or (None,) * len(layout.shape)
    finest = min([size for size in sizes if size] or [1.0])
    shares = [finest / (size or finest) if mode in layout.smooth else 0.0 for mode, size in enumerate(sizes)]
    return [share / (sum(shares) or 1) for share in shares]


def colour_counts_half(layout: Layout) -> list[float]:
    """Weights that sum to 1; for a colour image, the paper's 0.4, 0.4 and 0.2."""
    shares = [0.0 if n == 1 else 0.5 if c == "C" else 1.0 for c, n in zip(layout.letters, layout.shape, strict=True)]
    return [share / (sum(shares) or 1) for share in shares]


@register("lrtv")
class LRTV(Variational):
    """Low rank of the unfoldings and isotropic total variation.

    Args:
        alpha: α, the share of TV, between 0 and 1.
        tv_weights: w, one a mode; by default equal on the ordered modes, summing to 1.
        rank_weights: λ, one a mode; by default they sum to 1, with colour counting half.
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Variational`.
    """

    first_penalties = (0.6, 1.0)

    @typed
    def __init__(
        self,
        *,
        alpha: float = 0.5,
        tv_weights: Weights = None,
        rank_weights: Weights = None,
        spacing: Spacing = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        alpha = checks.number("alpha", alpha, 0, 1)
        ranks = weights_option("rank_weights", rank_weights, colour_counts_half)
        self.minimise(
            TotalVariation(alpha, mode_weights=weights_option("tv_weights", tv_weights, equal_smoothness)),
            SumNuclearNorm(1 - alpha, mode_weights=ranks, svt=self.svt),
        )
