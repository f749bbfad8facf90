"""‖x‖_TNN ≤ radius."""

from collections.abc import Sequence

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, slicing_of, store_option
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, per_sample
from torchtc.functional.precision import full_precision
from torchtc.functional.projections import l1_ball_threshold
from torchtc.functional.slices import Transform, transform_option
from torchtc.functional.thresholding import weighted_svt
from torchtc.signatures import in_working_dtype, typed


class TubalNuclearBall(Constraint):
    """The tubal nuclear norm is at most ``radius``, in the data's units.

    The projection is t-SVT with the one threshold that meets the radius. ``plane`` and ``transform`` are as
    for ``TubalNuclearNorm``.
    """

    radius: Scalar

    @typed
    def __init__(self, radius: Scalar, plane: Sequence[int] | None = None, transform: Transform = "fft"):
        super().__init__()
        store_option(self, "radius", radius)
        self.plane = None if plane is None else tuple(plane)
        self.transform = transform_option(transform)

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        slicing = slicing_of(x, data, self.plane, self.transform)
        budget = sample_values(self.radius, x) * slicing.gain / (1.0 if data is None else data.scale)

        def threshold(s: Tensor) -> Tensor:
            return l1_ball_threshold(s, budget, slicing.counts(s))[:, None, None]

        # The ball lies around the user's zero, from which a model may have moved the data.
        zero = 0.0 if data is None else per_sample(data.offset / data.scale, x)
        with full_precision(x):
            return slicing.inverse(weighted_svt(slicing.forward(x + zero), threshold)) - zero
