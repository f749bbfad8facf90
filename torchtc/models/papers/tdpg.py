"""TDPG: anisotropic total variation on a set of low tubal rank.

    minimise ½‖P(X − T)‖² + μ ‖∇X‖₁   over ‖X‖_TNN ≤ ε

O. Benchettou, A. H. Bentbib and A. Bouhamidi, "An accelerated tensorial double proximal gradient method for
total variation regularization problem", problem (43). As in its equation (47), t-SVT with a fixed threshold
stands in for the projection, unless a radius is given.
"""

from typing import Any

from torchtc import checks
from torchtc.constraints import TubalNuclearBall
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, broadcastable
from torchtc.functional.slices import Transform
from torchtc.functional.thresholding import for_low_thresholds
from torchtc.models.base import Model
from torchtc.models.registry import register
from torchtc.regularizers import TotalVariation, TubalNuclearNorm
from torchtc.signatures import typed
from torchtc.solvers import DoubleProximalGradient
from torchtc.solvers.problem import Problem

# The paper has no rule for noise. Here each multiple of this level adds the noise-free weights once more.
_NOISE_UNIT = 0.05


class _Solver(DoubleProximalGradient):
    def weighed(self, data: Observation) -> Observation:
        """A lower weight on an entry's misfit does for it what higher weights on the terms do for all."""
        if data.sigma is None or data.precision is None:
            return data
        level = broadcastable(data.sigma / _NOISE_UNIT, data.precision)
        return data._replace(precision=(1 + level) / (1 + level * data.precision.rsqrt())).weighed()

    def learned_weights(self, problem: Problem, k: int) -> list[Scalar]:
        weights, data = super().learned_weights(problem, k), problem.data
        return weights if data.sigma is None else [weight * (1 + data.sigma / _NOISE_UNIT) for weight in weights]


@register("tdpg")
class TDPG(Model):
    """The double proximal gradient method with Tseng's step. The defaults are those of the paper's section 6.1.

    Args:
        tv_weight: μ.
        threshold: σ of the t-SVT, 0.065 by default.
        radius: ε, in the data's units: project on that ball instead of thresholding.
        transform: ``"fft"``, ``"dct"`` or a ``LearnedTransform``, along the tubes.
        step_size: λ, below 1.
        inner_steps: The steps on the dual of TV in each iteration.
        acceleration: ``None``, ``"nesterov"``, ``"mpe"`` or ``"rre"``.
        svt: The ``method`` of :func:`torchtc.functional.svt`, for the t-SVT.
        **options: Those of :class:`Model`.
    """

    stopping = (2000, 1e-4)
    takes = DoubleProximalGradient.takes

    @typed
    def __init__(
        self,
        *,
        tv_weight: Scalar = 0.012,
        threshold: Scalar | None = None,
        radius: Scalar | None = None,
        transform: Transform = "fft",
        step_size: Scalar = 0.25,
        inner_steps: int = 5,
        acceleration: str | None = "nesterov",
        svt: str = "auto",
        **options: Any,
    ):
        super().__init__(**options)
        if radius is not None and threshold is not None:
            raise checks.OptionError("Give either threshold, for t-SVT, or radius, for the projection, not both.")
        if radius is not None and svt not in ("auto", "gram"):
            raise checks.OptionError("The projection needs the singular values, so svt is unusable with radius.")
        if isinstance(threshold, int | float):
            checks.number("threshold", threshold)
        svt = for_low_thresholds(svt)  # as the paper's is
        self.solver = _Solver(
            TotalVariation(tv_weight, isotropic=False),
            TubalNuclearNorm(0.065 if threshold is None else threshold, transform=transform, svt=svt)
            if radius is None
            else TubalNuclearBall(radius, transform=transform),
            step_size=step_size,
            inner_steps=inner_steps,
            acceleration=acceleration,
            **self.loop,
        )
