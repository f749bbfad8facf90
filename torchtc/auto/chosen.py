"""The module that carries out a plan. It makes the result of ``auto``, and is its ``Solution.model``."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.auto.plan import Blend, Member, Plan, blended
from torchtc.auto.views import solve_through
from torchtc.core.gaps import places_of
from torchtc.core.lattice import Lattice
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, joined, taken
from torchtc.functional.batch import broadcastable, flat, grouped, picked
from torchtc.functional.unfolding import reordered
from torchtc.models.base import LEARNING
from torchtc.models.gridded import Gridded
from torchtc.solvers.loop import Request

#: That of the stored form.
VERSION = 2
# The most nodes for each entry with which all members still work on a grid.
_SPARSEST_GRID = 4
# With fewer readings, a variable may lack a negative one by chance.
_READINGS = 20


class Blending(Gridded):
    """What ``auto`` and its choice share: the options for the members, and the form in which they see the data.

    ``max_iter`` and ``tol`` are ``None`` where each member has its own.
    """

    unusable = LEARNING
    shift = True
    precision: Tensor

    def __init__(self, *, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        checks.choice("gradient", self.loop["gradient"], ("unrolled", "checkpoint"))
        self.shared = {name: options[name] for name in ("max_iter", "tol", "gradient") if options.get(name) is not None}
        vars(self).update(max_iter=options.get("max_iter"), tol=options.get("tol"))
        # Where the members stop by their own rules, the scaled data loses nothing in float32, which is twice as fast.
        dtype = torch.float32 if self.tol is self.max_iter is None else torch.float64
        self.register_buffer("precision", torch.empty(0, dtype=dtype, device="cpu"), persistent=False)

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if request.start is not None:
            raise checks.OptionError(f"{self.name} takes no init, since each member has its own start. Name a method.")
        order, dtype = data.layout.channels_last, data.values.dtype
        data = data.permuted(order)
        # Where entries lie on an even grid with some nodes absent, every member works on that grid.
        lattice = Lattice.of(data, data.layout.smooth)
        lattice = lattice if lattice.exact and lattice.growth() <= _SPARSEST_GRID else Lattice({}, True)
        working = dtype if self.precision.dtype == torch.float64 else torch.float32
        solution = self.solve_on_grid(lattice.place(data).to(working), request)
        value, std = (
            t if t is None else reordered(lattice.read(t), order, back=True).to(dtype)
            for t in (solution.value, solution.std)
        )
        rmse = solution.rmse if solution.rmse is None else solution.rmse.to(dtype)
        return replace(solution, value=value, std=std, rmse=rmse, residual=solution.residual.to(dtype))


class Chosen(Blending):
    """A fixed blend of models, which completes a whole batch at once.

    Its gradient is that of the members' results with their discrete choices held fixed, such as the patches that
    ``nonlocal`` matches, and also the statistics that ``kriging`` and ``autoregressive`` fit. It computes in float32,
    unless it has a ``tol`` or ``max_iter``, or you call ``double()``.

    Args:
        plans: One for all samples, or one for each. A member runs once, on the samples whose plans have it.
        nonnegative: Fill in nothing negative where nothing observed is.
        **options: Those of :class:`Model`, ``coords`` and ``spacing``, except learning.
    """

    name = "chosen"
    _version = VERSION

    def __init__(self, plans: Sequence[Plan], *, nonnegative: bool = False, **options: Any):
        super().__init__(**options)
        self.plans, self.nonnegative = plans, nonnegative
        self.built_with = {"version": VERSION, "plan": plans[0].stored(), "nonnegative": nonnegative, **options}
        used = dict.fromkeys(member for plan in plans for member in (*plan.members, plan.fallback))
        self.specifications = sorted(used, key=lambda member: member.refines)
        self.members = nn.ModuleList(member.built(self.noise, self.shared) for member in self.specifications)

    @staticmethod
    def restored(*, version: int = 1, **stored: Any) -> Chosen:
        """The model with this ``built_with``, of any version."""
        if version > VERSION:
            raise ValueError(f"it is of version {version}, which is newer than this torchtc reads. Upgrade torchtc")
        if version == 1:
            return Chosen([Plan.from_version_1(stored.pop("members"))], **stored).double()
        return Chosen([Plan.restored(stored.pop("plan"))], **stored)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if metadata.get("version", 1) == 1:  # which left out the shipped network's weights
            state.update(self.members.state_dict(prefix=f"{prefix}members.") | state)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        self._refuse_outside_bounds(data)
        solution = self._scaled(data, request)
        return replace(solution, value=solution.value.clamp_min(floor_of(data))) if self.nonnegative else solution

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        return self.solve_in_parts(data, request)[0]

    def solve_in_parts(self, data: Observation, request: Request) -> tuple[Solution, list[dict[Member, Tensor]]]:
        """The solution, and for each plan its members' estimates."""
        count = len(data.values) // len(self.plans)
        parts = [_Part(plan, data, range(i * count, (i + 1) * count)) for i, plan in enumerate(self.plans)]
        if data.sigma is not None:
            data = data._replace(sigma=data.sigma * data.sigma.new_tensor([plan.noise_factor for plan in self.plans]))
        for member in self.specifications:
            if users := [part for part in parts if member in part.plan.members]:
                self._solve_member(member, users, data, request.part(1 / len(self.members)))
        solution = joined([part.solution() for part in parts])
        details = {} if data.sigma is None else {"sigma": data.sigma}
        return replace(solution, details=details), [part.estimates for part in parts]

    def _solve_member(self, member: Member, users: list[_Part], data: Observation, request: Request) -> None:
        rows = [row for part in users for row in part.rows]
        data, request = data.take(rows), request.take(rows)
        limits = [part.plan.iterations.get(member, math.inf) for part in users for _ in part.rows]
        if min(limits) < math.inf:
            last = data.weight.new_tensor(limits)
            request = request._replace(stop=lambda iteration, _: iteration >= last)
        if member.refines:
            request = request._replace(start=torch.cat([part.blended(part.plan.start) for part in users]))
            data = data._replace(error=data.weight.new_tensor([p.plan.start_error for p in users for _ in p.rows]))
        solution, unfilled = self._run(member, data, request)
        value, fallbacks = solution.value, [part.plan.fallback for part in users for _ in part.rows]
        for fallback, own in grouped(fallbacks).items() if unfilled.any() else ():
            if fallback != member:
                filled = self._run(fallback, data.take(own), Request())[0].value
                value = value.clone()
                value[own] = torch.where(picked(unfilled, own), filled, picked(value, own))
        for part, first in zip(users, range(0, len(rows), len(users[0].rows)), strict=True):
            part.solutions[member] = taken(replace(solution, value=value), range(first, first + len(part.rows)))

    def _run(self, member: Member, data: Observation, request: Request) -> tuple[Solution, Tensor]:
        model, device = self.members[self.specifications.index(member)], data.values.device
        if any(parameter.device != device for parameter in model.parameters()):
            model = copy.deepcopy(model).to(device)
        return solve_through(member.views, model, data, request)


class _Part:
    """The samples of a batch that follow one plan, and what its members have made of them."""

    def __init__(self, plan: Plan, data: Observation, rows: range):
        self.plan, self.rows, self.layout, self.mask = plan, rows, data.layout, picked(data.mask, rows)
        self.places = list(places_of(plan.kinds[:-1], data.take(rows))) if len(plan.kinds) > 1 else []
        self.solutions: dict[Member, Solution] = {}

    @property
    def estimates(self) -> dict[Member, Tensor]:
        return {member: solution.value for member, solution in self.solutions.items()}

    def blended(self, blend: Blend) -> Tensor:
        return blended(blend, self.estimates, self.places, self.layout)

    def solution(self) -> Solution:
        value = self.blended(self.plan.weights)
        value = torch.where(self.mask, self.blended(self.plan.cleaning), value) if self.plan.cleaning else value
        converged = torch.stack([self.solutions[m].converged for own in self.plan.weights for m in own]).all(0)
        return replace(self.solutions[self.plan.lead], value=value, converged=converged, details={})


def floor_of(data: Observation) -> Tensor:
    """0 for a sample, or a variable with enough readings, that has no negative value; otherwise −inf."""
    negative = data.values.detach() < 0
    floor = torch.where(broadcastable(flat(negative).any(1), negative), -math.inf, 0).to(data.values.dtype)
    for mode in data.layout.modes("V"):
        dims = [dim for dim in range(1, negative.ndim) if dim != mode + 1]
        if dims:
            floor = floor.where(negative.any(dims, keepdim=True) | (data.weight.sum(dims, keepdim=True) < _READINGS), 0)
    return floor
