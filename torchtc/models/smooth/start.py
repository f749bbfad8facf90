"""A smooth first estimate from data that the ``smooth`` model does not take: measurements, and complex values."""

from torch import Tensor

from torchtc.constraints import Exact, GaussianBall, LaplaceBall
from torchtc.core.observation import Observation
from torchtc.regularizers import Smoothness
from torchtc.solvers import ADMM
from torchtc.solvers.request import Request

_ITERATIONS = 30


def agreement(noise: str | None) -> Exact | GaussianBall | LaplaceBall:
    """The constraint that ties an estimate to data with this kind of noise."""
    return Exact() if noise is None else LaplaceBall() if noise == "laplace" else GaussianBall()


def smoothest(data: Observation, request: Request, noise: str | None) -> Tensor:
    """About the smoothest unknown that explains the data."""
    solver = ADMM([Smoothness()], agreement(noise), max_iter=_ITERATIONS, tol=0)
    inputs = Request(start=request.start, operator=request.operator, unknown_layout=request.unknown_layout)
    value: Tensor = solver.solve_observation(data, inputs).value
    return value
