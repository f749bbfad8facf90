"""Terms of the t-SVD: the tubal nuclear norm, and total variation of whole tubes."""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of, slicing_of, svt_for
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, root, squares, total
from torchtc.functional.projections import group_threshold
from torchtc.functional.slices import Slicing, Transform, transform_option
from torchtc.functional.thresholding import singular_values, svt_option
from torchtc.operators import Gradient
from torchtc.regularizers.base import Composite, Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed


class TubalNuclearNorm(Regularizer):
    """``weight`` times the mean nuclear norm of the slices of the unnormalised transform along the tubes.

    Args:
        weight: The weight of the term.
        plane: The two modes that span a slice; all others carry the tubes. By default the first two, or in a
            model those that the layout suggests.
        transform: ``"fft"``, ``"dct"`` or a ``LearnedTransform``.
        svt: The ``method`` of :func:`torchtc.functional.svt` by which its prox is computed.
    """

    @typed
    def __init__(
        self,
        weight: Scalar = 1.0,
        plane: Sequence[int] | None = None,
        transform: Transform = "fft",
        *,
        svt: str = "auto",
    ):
        super().__init__(weight)
        self.plane = None if plane is None else tuple(plane)
        self.transform, self.svt = transform_option(transform), svt_option(svt)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return self.weight_for(x) * tubal_norm(x, slicing_of(x, data, self.plane, self.transform))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        slicing = slicing_of(x, data, self.plane, self.transform)
        return slicing.shrink(x, self.threshold(step, x), svt_for(self.svt, data))

    def _slope(self, data: Observation) -> Scalar:
        slicing = slicing_of(data.values, data, self.plane, self.transform)
        return self.weight_for(data.values) * tubal_slope(data.values, slicing)


class TubeVariation(Composite):
    """The l_{1,1,2} norm of central differences: for each of ``modes``, the summed lengths of their tubes.

    By default the modes are the ordered ones of the t-SVD's plane. The tubes run along all other modes.
    This is the TV of Song, Du, Zhang and Zhang, equation (6).
    """

    def _parts(self, layout: Layout) -> tuple[list[tuple[int, Scalar]], list[int]]:
        """The weighted modes, and the tube dimensions of their stacked differences."""
        pairs = self._weighted_modes(layout, [mode for mode in layout.plane if mode in layout.smooth])
        plane = layout.plane if self.modes is None and self.mode_weights is None else [mode for mode, _ in pairs]
        return pairs, [1] + [mode + 2 for mode in range(len(layout.shape)) if mode not in plane]

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        pairs, dims = self._parts(layout_of(x, data))
        lengths = (w * total(root(squares(Gradient([mode], central=True)(x)).sum(dims))) for mode, w in pairs)
        return self.weight_for(x) * sum(lengths, x.real.new_zeros(len(x)))

    def splits(self, data: Observation) -> list[Split]:
        pairs, dims = self._parts(data.layout)
        weight = self.weight_for(data.values)
        slope = math.prod([data.layout.shape[dim - 2] for dim in dims[1:]]) ** -0.5
        return [
            Split(Gradient([mode], central=True), partial(_shrink_tubes, dims, weight * w), weight * w * slope)
            for mode, w in pairs
        ]


def _shrink_tubes(dims: list[int], weight: Scalar, y: Tensor, step: Scalar) -> Tensor:
    return group_threshold(y, weight * sample_values(step, y), dims)


def tubal_norm(x: Tensor, slicing: Slicing) -> Tensor:
    """The tubal nuclear norm of each sample."""
    if x.shape[0] == 0:  # which the FFT refuses
        return x.real.new_zeros(0)
    return total(singular_values(slicing.forward(x)) * slicing.counts(x)) / slicing.gain


def tubal_slope(x: Tensor, slicing: Slicing) -> float:
    """The typical entry of a subgradient of the tubal nuclear norm."""
    return float(max([x.shape[dim] for dim in slicing.plane]) ** -0.5 / slicing.gain)
