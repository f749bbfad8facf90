"""The base of models that take ``coords``."""

from typing import Any

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, with_estimates
from torchtc.models.base import Model
from torchtc.models.preparation.lattice import Lattice, parse_coords
from torchtc.solvers.request import Request


class Gridded(Model):
    """A model that works on an even grid, on which it places data at uneven positions.

    Args:
        coords: ``{mode: positions}``, for the modes along which entries are unevenly spaced.
        **options: Those of :class:`Model`.
    """

    sees_across_gaps = True

    def __init__(self, *, coords: Any = None, **options: Any):
        super().__init__(**options)
        self.coords = parse_coords(coords)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        """As :meth:`solve_observation`, for evenly spaced data."""
        return self.solver.solve_observation(data, request)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if data.layout.positions is None:
            return self.solve_on_grid(data, request)
        lattice = Lattice.of(data, [mode for mode in self.interpolated_modes(data) if mode in data.layout.smooth])
        start = None if request.start is None else lattice.interpolated(request.start)
        solution = self.solve_on_grid(lattice.place(data), request._replace(start=start))
        return with_estimates(solution, lattice.read)

    def _layout(self, x: Tensor) -> Layout:
        return super()._layout(x).at(self.coords)
