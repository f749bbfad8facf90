"""FaLRTC: accelerated gradient descent on a smoothed sum of nuclear norms (Liu, Musialski, Wonka and Ye, 2013).

    minimise Σ_n (α_n / t_n) Σ_j huber_{t_n}(σ_j(X_(n)))   subject to X = T on the observed entries

t_n = μ_n/α_n falls to its final value on the authors' schedule. Their line search is replaced by the
gradient's Lipschitz constant, Σ α_n/t_n, which always passes it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, broadcastable, per_sample
from torchtc.functional.thresholding import for_low_thresholds, singular_values
from torchtc.functional.unfolding import unfold
from torchtc.models.base import LEARNING, NOISE, Model
from torchtc.models.low_rank.nuclear import without_colour
from torchtc.models.registry import register
from torchtc.models.variational import Weights
from torchtc.regularizers import SumNuclearNorm
from torchtc.regularizers.base import weights_option
from torchtc.regularizers.nuclear import shrink_mode
from torchtc.signatures import typed
from torchtc.solvers import Solver
from torchtc.solvers.state import Point

_DECAY = 1.15


class _State(NamedTuple):
    """``point`` is Y and Z, and ``mass`` is B."""

    point: Point
    mass: Tensor
    first_levels: Point
    settled: bool


class _Solver(Solver):
    fixed_point = False

    def __init__(self, norms: SumNuclearNorm, smoothing: float, passes: int, **options: Any):
        super().__init__(**options)
        self.norms = norms
        self.smoothing = checks.number("smoothing", smoothing, strict=True)
        self.passes = min(checks.integer("smoothing_passes", passes), self.max_iter)

    def init(self, data: Observation, start: Tensor) -> _State:
        start = data.impose(start)
        levels = tuple(
            0.3 * singular_values(unfold(start, mode))[:, 0] for mode, _ in self.norms.unfoldings(data.layout)
        )
        return _State((start, start), torch.zeros_like(data.observed), levels, False)

    def step(self, state: _State, data: Observation, k: int) -> _State:
        y, z = state.point
        modes, end = self.norms.unfoldings(data.layout), (self.passes + 1) ** -_DECAY
        left = max(0.0, ((k + 1) ** -_DECAY - end) / (1 - end))
        finals = [self.smoothing / data.layout.shape[mode] ** 0.5 for mode, _ in modes]
        levels = [
            final + left * (first - final).clamp_min(0) for final, first in zip(finals, state.first_levels, strict=True)
        ]
        curvatures: list[Scalar] = [weight / level for (_, weight), level in zip(modes, levels, strict=True)]
        lipschitz = torch.full_like(state.mass, 1e-12) + sum(curvatures)
        added = (1 + (1 + 4 * lipschitz * state.mass).sqrt()) / (2 * lipschitz)
        w = torch.lerp(y, z, broadcastable(added / (state.mass + added), y))
        gradient = torch.zeros_like(w)
        for (mode, _), level, curvature in zip(modes, levels, curvatures, strict=True):
            gradient = gradient + per_sample(curvature, w) * (w - shrink_mode(mode, self.norms.svt, 1.0, w, level))
        gradient = gradient * (1 - data.weight)
        point = (w - gradient / broadcastable(lipschitz, w), z - broadcastable(added, w) * gradient)
        return _State(point, state.mass + added, state.first_levels, k + 1 >= self.passes)

    def residual(self, old: _State, new: _State, data: Observation) -> Tensor:
        """The change in the estimate, as the authors have it; at least 1 until the smoothing is final."""
        residual = super().residual(old, new, data)
        return residual if new.settled else residual.clamp_min(1)


@register("falrtc")
class FaLRTC(Model):
    """The smoothed form of ``halrtc``.

    Args:
        rank_weights: α, one a mode; by default equal, with none on colour.
        smoothing: The final t_n times sqrt(I_n); the default is the authors' 5 on data up to 255.
        smoothing_passes: The iterations over which t_n falls.
        svt: The ``method`` of :func:`torchtc.functional.svt`.
        **options: Those of :class:`Model`, except noise and learning.
    """

    stopping = (1000, 2e-4)
    unusable = NOISE + LEARNING

    @typed
    def __init__(
        self,
        *,
        rank_weights: Weights = None,
        smoothing: float = 5 / 255,
        smoothing_passes: int = 100,
        svt: str = "auto",
        **options: Any,
    ):
        super().__init__(**options)
        svt = for_low_thresholds(svt)  # as those of the last passes are
        norms = SumNuclearNorm(mode_weights=weights_option("rank_weights", rank_weights, without_colour), svt=svt)
        self.solver = _Solver(norms, smoothing, smoothing_passes, **self.loop)
