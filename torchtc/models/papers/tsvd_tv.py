"""t-SVD-TV: the tubal nuclear norm with total variation of whole tubes.

    minimise ‖X‖_TNN + λ (‖∇₁X‖_{1,1,2} + ‖∇₂X‖_{1,1,2})   subject to X = T on the observed entries

L. Song, B. Du, L. Zhang and L. Zhang, "A low-rank total-variation regularized tensor completion
algorithm", model (6).
"""

from collections.abc import Sequence
from typing import Any

from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar
from torchtc.functional.slices import Transform
from torchtc.models.registry import register
from torchtc.models.variational import Variational
from torchtc.regularizers import TubalNuclearNorm, TubeVariation
from torchtc.signatures import typed


@register("tsvd_tv")
class TSVDTV(Variational):
    """The tubal nuclear norm plus tube-wise TV.

    Args:
        tv_weight: λ, against the nuclear norm divided by the tube length.
        transform: ``"fft"``, ``"dct"`` or a ``LearnedTransform``, along the tubes.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 5e-3)
    first_penalties = (0.9, 2.5)

    @typed
    def __init__(self, *, tv_weight: Scalar = 0.01, transform: Transform = "fft", **options: Any):
        super().__init__(**options)
        self.minimise(TubalNuclearNorm(transform=transform, svt=self.svt), TubeVariation(tv_weight))

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return ()  # at this weight the nuclear norm wins, and pulls a missing slice towards zero
