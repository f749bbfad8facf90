"""Robust PCA with gaps: minimise ‖L‖_* + λ‖S‖₁, where L + S agrees with the observed entries.

E. Candès, X. Li, Y. Ma and J. Wright, "Robust principal component analysis?", 2011. Their Theorem 1.2 has
λ = 1/√(p n), for a share p of observed entries and the longer side n of the matrix.
"""

from functools import partial
from typing import Any

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.linear_operator import IDENTITY
from torchtc.core.observation import Observation
from torchtc.core.terms import Split
from torchtc.core.weights import aligned_with, product
from torchtc.functional.batch import Scalar
from torchtc.functional.projections import shrunk
from torchtc.functional.unfolding import dimension
from torchtc.models.registry import register
from torchtc.models.variational import Variational
from torchtc.regularizers import Parts, Regularizer, SumNuclearNorm
from torchtc.signatures import typed


def _frames(mode: int | None, layout: Layout) -> int:
    """The mode whose slices are the rows of the matrix."""
    if mode is not None:
        return dimension(mode, len(layout.shape) + 1) - 1
    others = [m for m in layout.long if m not in layout.colour]
    return next(iter((*layout.modes("T"), *layout.modes("S"), *others)), 0)


def _only_frames(mode: int | None, layout: Layout) -> list[float]:
    return [float(m == _frames(mode, layout)) for m in range(len(layout.shape))]


class _Outliers(Regularizer):
    """``weight`` times λ‖S‖₁."""

    def __init__(self, weight: Scalar, mode: int | None):
        super().__init__(weight)
        self.mode = mode

    def splits(self, data: Observation) -> list[Split]:
        entries, rows = data.values[0].numel(), data.layout.shape[_frames(self.mode, data.layout)]
        share = data.observed / entries if data.measured is None else 1.0
        weight = self.weight_for(data.values) * (share * max(rows, entries // rows)) ** -0.5

        def prox(x: Tensor, step: Scalar) -> Tensor:
            return shrunk(x, aligned_with(product(step, weight), x))

        return [Split(IDENTITY, prox, weight, homogeneous=True)]


@register("rpca")
class RPCA(Variational):
    """Low rank plus sparse, such as the background and the foreground of a video. ``Solution.parts`` has the two.

    Args:
        mode: The mode of the frames; by default time, or else the spectrum, or else the first that is not colour.
        sparse_weight: A factor on λ. A higher one leaves less to the sparse part.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 2e-3)
    has_parts = True

    @typed
    def __init__(self, *, mode: int | None = None, sparse_weight: Scalar = 1.0, **options: Any):
        super().__init__(**options)
        low_rank = SumNuclearNorm(mode_weights=partial(_only_frames, mode), svt=self.svt)
        self.minimise(Parts(low_rank=low_rank, sparse=_Outliers(sparse_weight, mode)))
