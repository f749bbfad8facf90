"""Penalties on the distance from the observed entries, for the Lagrange form of a problem."""

import math

import torch
from torch import Tensor

from torchtc.core.observation import Observation, refuse_negative_counts
from torchtc.core.terms import needs_data
from torchtc.functional.batch import Scalar, anywhere, per_sample, ratio, root, squares, total
from torchtc.functional.projections import shrunk
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value


def _confidence(data: Observation) -> Scalar:
    return 1.0 if data.confidence is None else data.confidence


class SquaredError(Regularizer):
    """``weight / 2 * sum(confidence * abs(x - data)²)`` over the observed entries."""

    misfit_power = 2

    def quadratic_weights(self, data: Observation) -> Tensor:
        """The weight of each entry's squared misfit, for an operator's own ``data_step``."""
        return (data.weight if data.confidence is None else data.confidence) * per_sample(
            self.weight_for(data.values), data.weight
        )

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        return self.weight_for(x) / 2 * total(squares(data.departure(x)) * _confidence(data))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        pull = per_sample(self.threshold(step, x), x.real) * _confidence(data)
        return x - data.departure(x) * (pull / (1 + pull))

    def _slope(self, data: Observation) -> None:
        return None


class AbsoluteError(Regularizer):
    """``weight * sum(confidence * abs(x - data))`` over the observed entries."""

    misfit_power = 1

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        return self.weight_for(x) * total(data.departure(x).abs() * _confidence(data))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        misfit = data.departure(x)
        return x - (misfit - shrunk(misfit, per_sample(self.threshold(step, x), x.real) * _confidence(data)))


class PoissonError(Regularizer):
    """``weight * sum(confidence * (x - data + data * log(data / x)))`` over the observed entries, for rates x ≥ 0.

    This is the negative log-likelihood of counts, less its least value. It is inf if any rate is negative.

    Example:
        >>> counts = Observation.of(torch.tensor([[0.0, 4.0]]))
        >>> PoissonError().prox(torch.tensor([[0.5, 1.0]]), 1.0, counts)
        tensor([[0., 2.]])
    """

    # ADMM's x meets the prox only in the limit, so it is raised to this.
    _floor = 0.0

    def _check_data(self, data: Observation) -> None:
        refuse_negative_counts(data)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        self._check_data(data)
        counts, counted = data.values, data.values > 0
        logarithms = (counts.where(counted, 1) / x.clamp_min(0).where(counted, 1)).log()
        value = self.weight_for(x) * total((data.misfit(x) + counts * logarithms) * _confidence(data))
        return value.masked_fill(anywhere(x < 0), math.inf)

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        if x.is_cpu:  # elsewhere this would wait at every iteration, and a solver has checked already
            self._check_data(data)
        pull = data.weight * per_sample(self.threshold(step, x), x) * _confidence(data)
        half, product = (x - pull) / 2, pull * data.values
        # The positive root of u² − 2 half u − product, in the form that does not cancel.
        larger = root(half * half + product) + half.abs()
        return torch.where(half >= 0, larger, ratio(product, larger))

    def _slope(self, data: Observation) -> None:
        return None
