"""Methods built on the nuclear norms of the unfoldings."""

from collections.abc import Sequence
from typing import Any

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar
from torchtc.models.registry import register
from torchtc.models.variational import Variational, Weights
from torchtc.regularizers import NuclearNorm, SquaredError, SumNuclearNorm, TotalVariation
from torchtc.regularizers.base import weights_option
from torchtc.signatures import typed


def without_colour(layout: Layout) -> list[float]:
    """Equal weights that sum to 1, with none on colour, where the authors of HaLRTC put a thousandth."""
    counted = [mode for mode in layout.long if mode not in layout.colour] or layout.long
    return [1 / len(counted) if mode in counted else 0.0 for mode in range(len(layout.shape))]


def rows_only(layout: Layout) -> list[float]:
    """All weight on the first mode of the picture."""
    return [float(mode == layout.plane[0]) for mode in range(len(layout.shape))]


@register("halrtc")
class HaLRTC(Variational):
    """Minimise Σ_n α_n ‖X_(n)‖_* (Liu, Musialski, Wonka and Ye, 2013).

    Args:
        rank_weights: α, one a mode; by default equal, with none on colour.
        **options: Those of :class:`Variational`.
    """

    @typed
    def __init__(self, *, rank_weights: Weights = None, **options: Any):
        super().__init__(**options)
        weights = weights_option("rank_weights", rank_weights, without_colour)
        self.minimise(SumNuclearNorm(mode_weights=weights, svt=self.svt))


@register("lrmc")
class LRMC(Variational):
    """Matrix completion under a noise ball: minimise the nuclear norm of one unfolding (Candès and Plan, 2010).

    Args:
        mode: The mode to unfold along; by default the picture's rows.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 5e-3)

    @typed
    def __init__(self, *, mode: int | None = None, **options: Any):
        super().__init__(**options)
        self.minimise(
            SumNuclearNorm(mode_weights=rows_only, svt=self.svt)
            if mode is None
            else NuclearNorm(mode=mode, svt=self.svt)
        )


@register("lnrtc")
class LNRTC(Variational):
    """Minimise Σ_n ‖X_(n)‖_* + λ/2 ‖X − T‖² on the observed entries (Gandy, Recht and Yamada, 2011).

    Args:
        fit_weight: λ. Left out, it is the value that meets the noise ball, or infinite without noise.
        **options: Those of :class:`Variational`.
    """

    @typed
    def __init__(self, *, fit_weight: Scalar | None = None, **options: Any):
        super().__init__(**options)
        self.minimise(
            SumNuclearNorm(mode_weights=_ones, svt=self.svt),
            fidelity=None if fit_weight is None else SquaredError(fit_weight),
        )


def _ones(layout: Layout) -> list[float]:
    return [float(size > 1) for size in layout.shape]


@register("lrtc_tv1")
class LRTCTV1(Variational):
    """Minimise λ Σ_n ‖∇_n X‖₁ + Σ_n α_n ‖X_(n)‖_*: LRTC-TV-I of Li, Ye and Xu (2017).

    Args:
        tv_weight: λ, on the ordered modes.
        rank_weights: α, one a mode; by default equal, summing to 1.
        **options: Those of :class:`Variational`.
    """

    @typed
    def __init__(self, *, tv_weight: Scalar = 0.02, rank_weights: Weights = None, **options: Any):
        super().__init__(**options)
        ranks = SumNuclearNorm(mode_weights=weights_option("rank_weights", rank_weights), svt=self.svt)
        self.minimise(TotalVariation(tv_weight, isotropic=False), ranks)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return ()  # at this weight the nuclear norms may win, and pull a missing slice towards zero
