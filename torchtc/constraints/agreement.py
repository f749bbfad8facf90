"""Agreement with the observed entries, to within the noise."""

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, needs_data, store_option
from torchtc.core.weights import checked_weight
from torchtc.functional.batch import Scalar, broadcastable, norm, ratio
from torchtc.functional.projections import project_ellipsoid, project_l1_ball, project_weighted_l1_ball
from torchtc.signatures import in_working_dtype, typed


class _NoiseBall(Constraint):
    sigma: Scalar | None

    @typed
    def __init__(self, sigma: Scalar | None = None, delta_ratio: float = 1.0):
        super().__init__()
        store_option(self, "sigma", sigma)
        self.delta_ratio = checks.number("delta_ratio", delta_ratio)

    def _level(self, data: Observation) -> Scalar:
        if data.sigma is not None:
            return data.sigma
        if self.sigma is None:
            raise checks.OptionError(f"{type(self).__name__} needs a noise level outside a model: pass sigma.")
        return checked_weight(self.sigma, data.values, f"The sigma of {type(self).__name__}") / data.scale


class GaussianBall(_NoiseBall):
    """``sum((x - data)² over observed entries) <= delta_ratio * sigma² * count``.

    ``sigma`` is the standard deviation of the noise, in the data's units: a number, or one value a sample.
    This is equation (45) of Yokota and Hontani, with δ = ``delta_ratio`` · δ₀.
    """

    misfit_power = 2

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        misfit, radius = data.departure(x), self._level(data) * (self.delta_ratio * data.observed).sqrt()
        if data.confidence is not None:
            return x - (misfit - project_ellipsoid(misfit, radius, data.confidence))
        distance = norm(misfit)
        return torch.addcmul(x, broadcastable(ratio((distance - radius).clamp_min(0), distance), x), misfit, value=-1)


class LaplaceBall(_NoiseBall):
    """``sum(|x - data| over observed entries) <= delta_ratio * sigma * count``; ``sigma`` is the Laplace scale."""

    misfit_power = 1

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        radius = self._level(data) * self.delta_ratio * data.observed
        if data.confidence is not None:
            misfit = data.departure(x)
            return x - (misfit - project_weighted_l1_ball(misfit, radius, data.confidence))
        return data.impose(x) + project_l1_ball(data.misfit(x), radius)
