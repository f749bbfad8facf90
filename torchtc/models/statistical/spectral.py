"""``spectral``: the fill with the fewest frequencies in each of some overlapping windows.

    minimise Σ |F K x|^½   subject to agreement with the readings

K cuts the windows and F is their Fourier transform. ADMM starts with a threshold at the strongest coefficient, and
lowers it at every iteration, so that the frequencies enter by their strength. That finds a good minimum of a problem
that is not convex. A margin of unknown entries keeps the two ends of an axis apart.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, with_estimates
from torchtc.functional.batch import broadcastable, flat, root, squares
from torchtc.functional.differences import padded
from torchtc.models.base import NOISE
from torchtc.models.gridded import Gridded
from torchtc.models.registry import register
from torchtc.models.statistical.covariance import fast_length
from torchtc.models.statistical.kriging import as_fields, grid_modes
from torchtc.regularizers import FourierSparsity
from torchtc.signatures import typed
from torchtc.solvers.admm import ADMM, State
from torchtc.solvers.problem import Problem
from torchtc.solvers.request import Request

#: The default window, by the number of its sides.
DEFAULT_WINDOWS = {1: 1024, 2: 64, 3: 32}
# The threshold falls by this factor within so many iterations, or within ``max_iter`` if that is less.
_FALL, _ITERATIONS = 300, 60
# Half thresholding with a step s sets the coefficients below this times s^(2/3) to zero.
_THRESHOLD = 1.5
# With more, coefficients near the threshold keep dropping out and coming back.
_RELAXATION = 1.3


class _InWindows(FourierSparsity):
    """Always with windows, whose default length depends on the number of their sides."""

    def _window(self, sides: int) -> int:
        return self.window or DEFAULT_WINDOWS[sides]


class FallingThreshold(ADMM):
    """The solver. Its residual is what the threshold removes, against the strongest coefficient."""

    def bind(self, data: Observation, request: Request) -> tuple[Problem, Tensor]:
        (term,) = self.terms
        assert isinstance(term, FourierSparsity)
        problem, start = super().bind(data, request)
        peak = root(flat(squares(term.coefficients(data.values, data))).amax(1)) + 1e-6
        return problem._replace(deviation=peak), start

    def init(self, problem: Problem, start: Tensor) -> State:
        state, penalty = super().init(problem, start), (_THRESHOLD / problem.deviation) ** 1.5
        return state._replace(splits=(state.splits[0]._replace(penalty=penalty, first_penalty=penalty),))


@register("spectral")
class Spectral(Gridded):
    """Tones and wavefronts: few frequencies in each window, along the one to three longest ordered axes.

    Any other axes hold separate signals.

    Args:
        window: The length of the windows; by default 1024 in a series, 64 in a plane and 32 in a volume. It should be
            several times that of a gap, and short enough for the spectrum to be steady.
        **options: Those of :class:`Model` and ``coords``, except noise.
    """

    stopping = (200, 1e-3)
    unusable = NOISE
    shift = True
    footprint = 120

    @typed
    def __init__(self, *, window: int | None = None, **options: Any):
        super().__init__(**options)
        # The threshold keeps falling, so there is no fixed point.
        checks.choice("gradient", self.loop.gradient, ("unrolled", "checkpoint"))
        growth = _FALL ** (1.5 / min(_ITERATIONS, self.max_iter))
        self.window, term = window, _InWindows(exponent=0.5, window=window)
        self.solver = FallingThreshold([term], relaxation=_RELAXATION, balance=False, growth=growth, **self.loop)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return grid_modes(data.layout)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        return as_fields(self.name, self._with_margins, data, request)

    def _with_margins(self, data: Observation, request: Request) -> Solution:
        """Each channel less its mean, and widened to a whole number of half windows."""
        dims, shape = list(range(2, data.values.ndim)), data.values.shape
        mean = data.values.sum(dims, keepdim=True) + broadcastable(data.mean(), data.values)
        mean = mean / (data.weight.sum(dims, keepdim=True) + 1)

        def widened(x: Tensor) -> Tensor:
            for dim in dims:
                half = min((self.window or DEFAULT_WINDOWS[len(dims)]) // 2, fast_length(shape[dim]))
                x = padded(x, dim, 0, half * math.ceil(shape[dim] / half + 0.5) - shape[dim])
            return x

        centred = data._replace(values=(data.values - mean) * data.weight).mapped(widened)
        start = centred.values if request.start is None else widened(request.start - mean)
        solution = self.solver.solve_observation(centred, request._replace(start=start))
        return with_estimates(solution, lambda value: value[tuple([slice(size) for size in shape])] + mean)
