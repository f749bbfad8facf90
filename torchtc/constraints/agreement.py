"""Agreement with the observed entries: exact, or to within the noise."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtc import checks
from torchtc.constraints.base import Constraint
from torchtc.functional.batch import Scalar, norm, ratio, spread
from torchtc.functional.projections import project_l1_ball
from torchtc.observation import Observation
from torchtc.terms import each, hold, needs_data


class Exact(Constraint):
    """``x`` equals the data on every observed entry."""

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return needs_data(self, data).impose(x)


class _NoiseBall(Constraint):
    sigma: Scalar | None

    def __init__(self, sigma: Scalar | None = None, delta_ratio: float = 1.0):
        super().__init__()
        hold(self, "sigma", sigma)
        self.delta_ratio = checks.number("delta_ratio", delta_ratio)

    def _level(self, data: Observation) -> Scalar:
        if self.sigma is not None:
            return each(self.sigma, data.values) / data.scale
        if data.sigma is None:
            raise checks.OptionError(f"{type(self).__name__} needs a noise level outside a model: pass sigma.")
        return data.sigma


class GaussianBall(_NoiseBall):
    """``sum((x - data)² over observed entries) <= delta_ratio * sigma² * count``.

    ``sigma`` is the standard deviation of the noise, in the data's units: a number, or one value a sample.
    This is equation (45) of Yokota and Hontani, with δ = ``delta_ratio`` · δ₀.
    """

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        misfit = data.misfit(x)
        radius, distance = self._level(data) * (self.delta_ratio * data.observed).sqrt(), norm(misfit)
        return torch.addcmul(x, spread(ratio((distance - radius).clamp_min(0), distance), x), misfit, value=-1)


class LaplaceBall(_NoiseBall):
    """``sum(|x - data| over observed entries) <= delta_ratio * sigma * count``; ``sigma`` is the Laplace scale."""

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        radius = self._level(data) * self.delta_ratio * data.observed
        return data.impose(x) + project_l1_ball(data.misfit(x), radius)
