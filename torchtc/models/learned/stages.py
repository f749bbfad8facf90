"""The solver of ``unrolled``: a fixed number of stages, each a learned prior, a low-rank prox and the data step."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtc.core.observation import Observation
from torchtc.core.terms import Exact, as_split
from torchtc.functional.batch import Scalar, broadcastable, flat, ratio
from torchtc.functional.multilevel import blurred, coarse_to_fine
from torchtc.functional.precision import autocast_to
from torchtc.functional.threads import threads_for
from torchtc.models.learned.arrangement import Arrangement
from torchtc.models.learned.network import Stage, from_cells, to_cells
from torchtc.models.preparation.noise import deviation_of
from torchtc.regularizers import SquaredError
from torchtc.solvers.base import Solver
from torchtc.solvers.data_step import fidelity_split
from torchtc.solvers.problem import Summand, unobserved
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point
from torchtc.solvers.warm_prox import WarmProx

# The network sees what is left after a blur of so many halvings, divided by its size over a wider blur.
_DETAIL, _CONTRAST = 2, 3
# Contrast below this share of the data's range is not magnified further.
_FLAT = 0.01
# A convolution takes about as long as so many sums of the estimate.
_CONVOLUTION = 100
# The error of a prior's estimate, as a share of the data's range, before it is learned. Noisy data is weighed by it.
_PRIOR_ERROR = 0.03
# The gradient steps of a data step that has no closed form.
_DATA_STEPS = 3


class Problem(NamedTuple):
    """The data of one call.

    Attributes:
        unknown: That is the data, or with an operator a first guess with no observed entry.
        coverage: How much the data says of each entry of the unknown, from 0 to 1.
        fidelity: With an operator, the summand of the data step.
        variance: That of the noise in each sample, if there is noise.
    """

    unknown: Observation
    coverage: Tensor
    fidelity: Summand | None
    variance: Tensor | None


class State(NamedTuple):
    """``point`` is the estimate, less ``base`` and over ``contrast``. It, ``values`` and ``weight`` are in cells."""

    point: Point
    features: Tensor | None
    values: Tensor
    weight: Tensor
    base: Tensor
    contrast: Tensor
    done: bool = False


class Stages(Solver):
    """The solver of the ``unrolled`` model."""

    fixed_point = False

    def __init__(
        self,
        priors: Sequence[nn.Module],
        axes: int,
        channels: int,
        low_rank: nn.Module | None,
        noise: str | None,
        **options: Any,
    ):
        super().__init__(**options)
        self.priors, self.axes, self.channels = nn.ModuleList(priors), axes, channels
        self.low_rank, self.noise = low_rank, noise
        self.steps = self.factors("steps", int(noise is not None))
        self.weights = self.factors("weights", int(low_rank is not None))

    def _arrangement(self, data: Observation) -> Arrangement:
        return Arrangement.of(data.layout, self.axes, self.channels, is_complex=data.values.is_complex())

    def bind(self, data: Observation, request: Request) -> tuple[Problem, Tensor]:
        variance = None if self.noise is None else deviation_of(data, self.noise) ** 2
        operator, start = request.operator, request.start
        if operator is None:
            coverage = data.trust if variance is None or data.precision is None else data.trust * data.precision
            return Problem(data, coverage, None, variance), self.first_estimate(data) if start is None else start
        assert start is not None  # the model has made a first guess
        coverage = torch.full_like(start.real, 0.5)
        if not data.values.is_complex():
            reach = operator.adjoint(data.trust).abs()
            coverage = ratio(reach, broadcastable(flat(reach).amax(1), reach))
        fidelity = Summand(fidelity_split(Exact() if variance is None else SquaredError(), data.weighed(), operator), 0)
        return Problem(unobserved(start, data, request.unknown_layout), coverage, fidelity, variance), start

    def init(self, problem: Problem, start: Tensor) -> State:
        data = problem.unknown
        readings = data.values if data.readings is None else data.readings
        values, weight, start = (
            self._arrangement(data).forward(t).contiguous() for t in (readings, problem.coverage, start)
        )
        dims = list(range(2, start.ndim))
        base = blurred(start, dims, _DETAIL)
        contrast = (blurred((start - base).square().mean(1, keepdim=True), dims, _CONTRAST) + _FLAT**2).sqrt()
        x, values = (to_cells((t - base) / contrast) for t in (start, values))
        return State((x,), None, values, to_cells(weight), base, contrast)

    def first_estimate(self, data: Observation) -> Tensor:
        arrangement = self._arrangement(data)
        filled, weight = (arrangement.forward(t).contiguous() for t in (data.filled(), data.trust))
        return arrangement.inverse(coarse_to_fine(filled, weight, list(range(2, filled.ndim))))

    def step(self, state: State, problem: Problem, k: int) -> State:
        (x,), features, prior = state.point, state.features, self.priors[min(k, len(self.priors) - 1)]
        data, weight, trust = problem.unknown, state.weight, self._trust(problem, k)
        if isinstance(trust, Tensor) and problem.fidelity is None:
            pull = weight * broadcastable(trust.repeat_interleave(weight.shape[0] // trust.shape[0]), weight)
            weight = pull / (1 + pull)
        summands = []
        if isinstance(prior, Stage):
            with threads_for(x, _CONVOLUTION), autocast_to(data.autocast, x):
                correction, features = prior(x, 2 * weight - 1, features)
            x = x + correction
        else:
            summands.append(Summand(as_split(prior, data), 0))
        if self.low_rank is not None:
            summands.append(Summand(as_split(self.low_rank, data), 0, self.weights.at(k, x)[0]))
        if summands or problem.fidelity is not None:
            estimate = self.estimate(state._replace(point=(x,)), problem)
            for summand in summands:
                estimate = summand.prox(estimate, 1.0)
            if problem.fidelity is not None:
                data_step = WarmProx.of([problem.fidelity.times(trust)])
                estimate, _ = data_step.apply(estimate, data_step.first_memory(estimate), _DATA_STEPS)
            x = to_cells((self._arrangement(data).forward(estimate) - state.base) / state.contrast)
        x = torch.lerp(x, state.values, weight) if problem.fidelity is None else x
        return state._replace(point=(x,), features=features, done=k + 1 == self.max_iter)

    def _trust(self, problem: Problem, k: int) -> Scalar:
        """The weight of noisy data against the prior's estimate, in stage ``k``."""
        if problem.variance is None:
            return 1.0
        return _PRIOR_ERROR**2 * self.steps.at(k, problem.variance)[0] / (problem.variance + 1e-10)

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The stages are a schedule: nothing is left to do after the last, and everything before it."""
        return torch.full_like(problem.unknown.observed, 0 if new.done else math.inf)

    def estimate(self, state: State, problem: Problem) -> Tensor:
        x = torch.addcmul(state.base, from_cells(state.point[0], state.base.shape), state.contrast)
        return self._arrangement(problem.unknown).inverse(x)
