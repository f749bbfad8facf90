"""Fully Bayesian CP factorisation (Zhao, Zhang and Cichocki, 2015), by mean-field variational Bayes.

The observed entries are a CP tensor plus Gaussian noise of precision τ. Every row of every factor has the prior
N(0, diag(λ)⁻¹), and the λ_r of unneeded components grow until those vanish, which gives the rank.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add, broadcastable, draw, inner, total
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.base import LEARNING, Model
from torchtc.models.factorised.polyadic import assemble, contract
from torchtc.models.registry import register
from torchtc.signatures import typed
from torchtc.solvers import Solver
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point

# a₀ and b₀ of the Gamma priors.
_VAGUE = 1e-6
# While τ is low, surplus components die quickly; once it is high they linger. So in the first passes it rises slowly.
_SLOW_PASSES, _SLOW_RISE, _FAST_RISE = 16, 1.1, 2.0


class _State(NamedTuple):
    """``means`` and ``moments`` hold each row's m and, flattened, its S = V + m mᵀ."""

    point: Point
    means: Point
    moments: Point
    relevance: Tensor
    precision: Tensor
    alive: Tensor
    passes: int


class _Solver(Solver):
    fixed_point = False

    def __init__(self, rank: int | None, mixture: float | None, precision: float | None, **options: Any):
        super().__init__(**options)
        self.rank = None if rank is None else checks.integer("rank", rank)
        self.mixture = None if mixture is None else checks.number("mixture", mixture)
        self.precision = None if precision is None else checks.number("precision", precision, strict=True)

    def init(self, data: Observation, start: Tensor) -> _State:
        sizes, count = data.layout.shape, len(start)
        rank = self.rank or min(100, max(sizes))
        normal = not self._mixture(data.layout)
        # A picture has many weak components, which a low first τ would take for noise and drop for good.
        precision = self.precision or (1.0 if normal else 100.0)
        means = tuple(
            self._mixed(draw((n, rank), start, seed=mode, normal=normal).expand(count, n, rank), mode, data)
            for mode, n in enumerate(sizes)
        )
        eye = torch.eye(rank, dtype=start.dtype, device=start.device).flatten()
        moments, ones = tuple(eye.expand(count, n, -1) for n in sizes), start.new_ones(count, rank)
        return _State((start,), means, moments, ones, torch.full_like(data.observed, precision), ones > 0, 0)

    def step(self, state: _State, data: Observation, k: int) -> _State:
        means, moments, rank = list(state.means), list(state.moments), state.relevance.shape[1]
        # The priors' first values go with data whose deviation is its order.
        unit = broadcastable(data.deviation() / len(means), data.values)
        values, alive = data.values / unit, state.alive[:, None]
        for mode in range(len(means)):
            sums = contract(data.weight, moments, mode)
            covariance = ridge_inverse(
                broadcastable(state.precision, sums)[..., None] * sums.unflatten(2, (rank, rank)),
                state.relevance[:, None],
            )
            covariance = covariance * (alive[..., None] & alive[..., None, :])
            pull = broadcastable(state.precision, sums) * contract(values, means, mode)
            mean = means[mode] = self._mixed((covariance @ pull[..., None])[..., 0], mode, data)
            moments[mode] = torch.addcmul(covariance, mean[..., :, None], mean[..., None, :]).flatten(2)
        fit = assemble(means)
        energy = add(moment[..., :: rank + 1].sum(1) for moment in moments)
        relevance = (_VAGUE + sum(data.layout.shape) / 2) / (_VAGUE + energy / 2)
        misfit = values - fit * data.weight
        # What the factors' uncertainty adds to the misfit. It is a difference of large numbers, hence the floor.
        doubt = inner(sums, moments[-1]) - total(fit * fit * data.weight)
        error = inner(misfit, misfit) + doubt.maximum(20 * torch.finfo(fit.dtype).eps * inner(values, values))
        with torch.no_grad():
            strength = add(mean.square().sum(1) for mean in means)
            kept = state.alive & ((strength > 1e-7 * strength.sum(1, keepdim=True)) | (k == 0))
        precision = ((_VAGUE + data.observed / 2) / (_VAGUE + error / 2)).minimum(
            (_SLOW_RISE if k < _SLOW_PASSES else _FAST_RISE) * state.precision
        )
        return _State((fit * unit,), tuple(means), tuple(moments), relevance, precision, kept, k + 1)

    def residual(self, old: _State, new: _State, data: Observation) -> Tensor:
        """The change in the fit, or a tenth of the fastest relative growth of τ or a λ.

        It is at least 1 in the first passes, and in any pass that drops a component.
        """
        residual = super().residual(old, new, data)
        fading = ((new.relevance / old.relevance - 1) * new.alive).amax(1)
        residual = residual.maximum(fading / 10).maximum((new.precision / old.precision - 1) / 10)
        return torch.where(
            (old.alive != new.alive).any(1) | (new.passes <= _SLOW_PASSES), residual.clamp_min(1), residual
        )

    def _details(self, state: _State) -> dict[str, Tensor]:
        return {"rank": state.alive.sum(1)}

    def _mixture(self, layout: Layout) -> float:
        return 0.2 * bool(layout.colour) if self.mixture is None else self.mixture

    def _mixed(self, mean: Tensor, mode: int, data: Observation) -> Tensor:
        """The mixture prior: each row of a picture's factor takes after its neighbours."""
        layout, strength = data.layout, self._mixture(data.layout)
        if not strength or mode not in layout.plane or mode not in layout.smooth:
            return mean
        index = torch.arange(mean.shape[1], device=mean.device, dtype=mean.dtype)
        distance, rate = (index[:, None] - index).square(), broadcastable(data.observed / data.values[0].numel(), mean)
        neighbours = (-2 * rate * distance).masked_fill(distance == 0, -torch.inf).softmax(2)
        return torch.lerp(mean, neighbours @ mean, strength / (1 + strength))


@register("fbcp")
class FBCP(Model):
    """A CP factorisation that finds its own rank and noise level.

    Args:
        rank: The rank to start from; by default the longest mode, up to 100.
        mixture: The weight of a row's neighbours against the row itself, in the factors of a picture's two modes;
            by default 0.2 for data with colour, and otherwise 0.
        precision: The first τ, for data scaled to a deviation equal to its order; 1, or 100 with the mixture prior.
        **options: Those of :class:`Model`, except ``sigma`` and learning: with ``noise`` the result is the fit.
    """

    stopping = (300, 1e-2)
    unusable = ("sigma", *LEARNING)

    @typed
    def __init__(
        self, *, rank: int | None = None, mixture: float | None = None, precision: float | None = None, **options: Any
    ):
        super().__init__(**options)
        self.solver = _Solver(rank, mixture, precision, **self.loop)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if request.start is not None:
            raise checks.OptionError("fbcp takes no init, since it starts from random factors. Drop init.")
        return super().solve_observation(data, request)
