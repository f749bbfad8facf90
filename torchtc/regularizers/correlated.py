"""t-CTV: the mean, over some modes, of the tubal nuclear norm of the differences along that mode."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of, slicing_of, svt_for
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar
from torchtc.functional.slices import Slicing, Transform, transform_option
from torchtc.functional.thresholding import svt_option
from torchtc.operators import Gradient
from torchtc.regularizers.base import Composite, ModeWeights
from torchtc.regularizers.tubal import tubal_norm, tubal_slope
from torchtc.signatures import term_value, typed


class CorrelatedVariation(Composite):
    """Tensor correlated total variation (Wang, Peng, Qin, Wang and Meng, 2023): low rank and smooth at once.

    Differences are zero at the far border, where the paper's wrap around. By default the modes are the ordered
    ones, with equal weights that sum to 1. ``plane``, ``transform`` and ``svt`` are as for ``TubalNuclearNorm``.
    """

    @typed
    def __init__(
        self,
        weight: Scalar = 1.0,
        modes: Sequence[int] | None = None,
        mode_weights: ModeWeights = None,
        *,
        plane: Sequence[int] | None = None,
        transform: Transform = "dct",
        svt: str = "auto",
    ):
        super().__init__(weight, modes, mode_weights)
        self.plane = None if plane is None else tuple(plane)
        self.transform, self.svt = transform_option(transform), svt_option(svt)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        layout, slicing = layout_of(x, data), slicing_of(x, data, self.plane, self.transform)
        pairs = self._weighted_modes(layout, layout.smooth, share=True)
        norms = (w * tubal_norm(Gradient([mode])(x)[:, 0], slicing) for mode, w in pairs)
        return self.weight_for(x) * sum(norms, x.real.new_zeros(len(x)))

    def splits(self, data: Observation) -> list[Split]:
        slicing = slicing_of(data.values, data, self.plane, self.transform)
        weight, slope = self.weight_for(data.values), tubal_slope(data.values, slicing)
        return [
            Split(Gradient([mode]), partial(_shrink, slicing, svt_for(self.svt, data), weight * w), weight * w * slope)
            for mode, w in self._weighted_modes(data.layout, data.layout.smooth, share=True)
        ]


def _shrink(slicing: Slicing, method: str, weight: Scalar, y: Tensor, step: Scalar) -> Tensor:
    return slicing.shrink(y[:, 0], weight * sample_values(step, y), method)[:, None]
