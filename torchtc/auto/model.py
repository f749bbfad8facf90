"""``auto`` as a registered model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.auto.axes import described
from torchtc.auto.chosen import Chosen
from torchtc.auto.search import Search, with_std
from torchtc.core.lattice import Lattice
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, joined
from torchtc.core.terms import sample_values
from torchtc.functional.batch import broadcastable, readable, tracked
from torchtc.functional.unfolding import reordered
from torchtc.models.base import LEARNING
from torchtc.models.gridded import Gridded
from torchtc.models.registry import register
from torchtc.solvers.loop import Request

# The most nodes for each entry with which all candidates still work on the grid.
_SPARSEST_GRID = 4
# With fewer readings, a variable may lack a negative one by chance.
_READINGS = 20


@register("auto")
class Auto(Gridded):
    """A blend of smooth, statistical, low-rank and nonlocal models, chosen for each sample on held-out entries.

    The choice reads values back from the device, and samples are worked one after another.

    Args:
        effort: ``"fast"``, ``"balanced"`` or ``"best"``.
        spacing: As for :class:`Smooth`.
        uncertainty: Also estimate each entry's error, as ``Solution.std``.
        **options: Those of :class:`Model` and ``coords``, except learning. ``max_iter`` and ``tol`` apply to each
            model tried.
    """

    unusable = LEARNING
    shift = True

    def __init__(self, *, effort: str = "balanced", spacing: Spacing = None, uncertainty: bool = False, **options: Any):
        super().__init__(**options)
        self.effort = checks.choice("effort", effort, ("fast", "balanced", "best"))
        self.uncertainty = checks.choice("uncertainty", uncertainty, (False, True))
        self.footprint = 60 if effort == "fast" else 130
        self.spacing = parse_spacing(spacing)
        checks.choice("gradient", self.loop["gradient"], ("unrolled", "checkpoint"))
        self.given = {name: options[name] for name in ("max_iter", "tol", "gradient") if options.get(name) is not None}

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        """Each sample has its own layout, on which its scaling depends."""
        if request.start is not None:
            raise checks.OptionError("auto takes no init, which would reveal the held-out entries. Name a method.")
        if not readable(data.values):
            raise ValueError(
                "auto looks at the data to choose, so it cannot be traced or run on meta tensors. Name a method."
            )
        if self.sigma is not None:
            data = data._replace(sigma=torch.ones_like(data.observed) * sample_values(self.sigma, data.values))
        self._refuse_outside_bounds(data)
        parts, floors = [], []
        for sample in data.samples():
            with torch.no_grad():
                sample = sample._replace(layout=described(sample, scalable=self.sigma is None))
            parts.append(self._scaled(sample, request.part(1 / len(data.values))))
            floors.append(_floor(sample))
        solution, limits = joined(parts), self.bounds
        if solution.model is not None:
            # A choice that rests on this sample's positions suits no other.
            kept = {"bounds": limits, "sigma": self.sigma}
            solution = replace(solution, model=None if self.coords else Chosen(**solution.model.built_with | kept))
        if limits is None:
            limits = (torch.cat(torch.broadcast_tensors(*floors)), math.inf)
            solution = replace(solution, value=solution.value.clamp_min(limits[0]))
        return replace(solution, calibration=solution.calibration and solution.calibration._replace(limits=limits))

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        order, settled = data.layout.channels_last, request.settled
        parts = [
            self._sample(sample, request._replace(settled=None), settled is not None and bool(settled[i]))
            for i, sample in enumerate(data.permuted(order).samples())
        ]
        return _mapped(joined(parts), lambda t: reordered(t, order, back=True))

    def _sample(self, data: Observation, request: Request, settled: bool) -> Solution:
        zero, dtype = torch.zeros_like(data.observed), data.values.dtype
        if settled:
            history, nothing = zero[:, None] if request.history else None, ("nothing to fill",)
            solution = Solution(data.values, zero == 0, zero.long(), zero, self.name, history, {}, nothing, zero)
            return with_std(solution, torch.zeros_like(data.values)) if self.uncertainty else solution
        # Where entries lie on an even grid with some nodes absent, every candidate works on that grid.
        lattice = Lattice.of(data, data.layout.smooth)
        lattice = lattice if lattice.exact and lattice.growth() <= _SPARSEST_GRID else Lattice({}, True)
        data = lattice.place(data)
        if not tracked(data.values, data.sigma) and "tol" not in self.given:
            # The scaled data loses nothing that matters in float32, which is twice as fast.
            data = data.to(torch.float32)
        search = Search(self.effort, self.noise, self.given, request)
        if data.sigma is not None and self.sigma is None and not data.layout.is_picture and len(data.layout.long) > 1:
            data = data._replace(sigma=torch.minimum(data.sigma, search.noise_bound(data)))
        solution = _mapped(search.complete(data, uncertainty=self.uncertainty), lambda t: lattice.read(t).to(dtype))
        assert solution.rmse is not None
        details = {} if data.sigma is None else {"sigma": data.sigma.to(dtype)}
        return replace(solution, details=details, residual=solution.residual.to(dtype), rmse=solution.rmse.to(dtype))


def _floor(data: Observation) -> Tensor:
    """0 for a sample, or a variable with enough readings, that has no negative value; otherwise −inf."""
    negative = data.values.detach() < 0
    floor = torch.where(broadcastable(negative.any(), negative), -math.inf, 0).to(data.values.dtype)
    for mode in data.layout.modes("V"):
        dims = [dim for dim in range(1, negative.ndim) if dim != mode + 1] or [0]
        floor = floor.where(negative.any(dims, keepdim=True) | (data.weight.sum(dims, keepdim=True) < _READINGS), 0)
    return floor


def _mapped(solution: Solution, function: Callable[[Tensor], Tensor]) -> Solution:
    return replace(
        solution, value=function(solution.value), std=None if solution.std is None else function(solution.std)
    )
