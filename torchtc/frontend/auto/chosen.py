"""The module that carries out a plan. It makes the result of ``auto``, and is its ``Solution.model``."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchtc import checks, migrations
from torchtc.core.bounds import Bounds
from torchtc.core.deferred import settle_checks
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, joined
from torchtc.frontend.auto.logarithms import expected_error, with_logarithms
from torchtc.frontend.auto.outliers.wild import wild_readings
from torchtc.frontend.auto.parts import Part, solve_together
from torchtc.frontend.auto.plan import Member, Plan, alike
from torchtc.frontend.auto.rules import obeying
from torchtc.functional.batch import anywhere, broadcastable, has_concrete_values, picked
from torchtc.functional.threads import threads_for
from torchtc.functional.unfolding import reordered
from torchtc.models.base import LEARNING, Model
from torchtc.models.gaps.kinds import places_of
from torchtc.models.gridded import Gridded
from torchtc.models.preparation.diagnosis import refuse_contradictions
from torchtc.models.preparation.lattice import Lattice
from torchtc.models.preparation.notes import notes_on
from torchtc.models.preparation.seasons import with_periods
from torchtc.solvers.request import Request

# The most nodes for each entry with which all members still work on a grid.
_SPARSEST_GRID = 4


class Blending(Gridded):
    """What ``auto`` and its choice share: the options for the members, and the form in which they see the data.

    ``shared`` has the options that the user gave for the loop. Each member keeps its own defaults for the others.
    """

    unusable = LEARNING
    has_iterates = False
    shift = True
    precision: Tensor
    rules: tuple[str, ...]
    logarithms: bool

    def __init__(self, *, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        checks.choice("gradient", self.loop.gradient, ("unrolled", "checkpoint"))
        self.shared = {
            name: self.loop[name] for name in ("max_iter", "tol", "gradient") if options.get(name) is not None
        }
        # Where the members stop by their own rules, the scaled data loses nothing in float32, which is twice as fast.
        self.keeps_dtype = "tol" in self.shared or "max_iter" in self.shared
        # This only shows whether double() has been called.
        self.register_buffer("precision", torch.empty(0, dtype=torch.float32, device="cpu"), persistent=False)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth

    def _takes_fixed_fit(self) -> bool:
        return True

    def _threads(self, x: Tensor) -> AbstractContextManager[None]:
        return threads_for(x)

    def _without(self, wild: Tensor | None, data: Observation) -> Observation:
        """The data without its ``wild`` readings, which are no gaps to be filled. They are put back at the end."""
        if wild is None or not (wild := wild & broadcastable(anywhere(data.gaps) | bool(self.noise), wild)).any():
            return data
        count, kept = int(wild.sum()), "denoised" if self.noise else "kept as they are"
        warnings.warn(
            f"{count} of the readings {'lies' if count == 1 else 'lie'} far from what the others suggest. They are "
            f"{kept}, but the fills do not rest on them. To replace them, pass outliers=True, or --outliers.",
            stacklevel=2,
        )
        return data.restricted(~wild)._replace(wanted=~wild if data.wanted is None else data.wanted & ~wild)

    def _by_rules(self, data: Observation, request: Request, bounds: Bounds | None) -> Solution:
        """The solution in the user's units. Their ``bounds`` for these samples replace the rules on the range."""
        seen = with_logarithms(data) if self.logarithms else data
        solution = self._scaled(seen, request)
        value, limits, names = obeying(solution.value, data, self.rules, bounds)
        solution, (low, high) = replace(solution, rules=names), (limits.low, limits.high)
        if solution.calibration is None:
            return replace(solution, value=value)
        ceiling = notes_on(seen).ceiling
        std = solution.std if ceiling is None else expected_error(solution.value, solution.std, ceiling)
        std = std.minimum(high - low)  # a fill that a rule fixes has no error
        by_factors = data.mask.new_zeros(()) if ceiling is None else ceiling > 0
        calibration = solution.calibration._replace(limits=(low, high), by_factors=by_factors)
        return replace(solution, value=value, std=std, calibration=calibration.mapped(lambda t: t.expand_as(value)))

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if request.start is not None:
            raise checks.OptionError(f"{self.name} takes no init, since each member has its own start. Name a method.")
        order, dtype = data.layout.channels_last, data.values.dtype
        data = data.permuted(order)._replace(autocast=None)  # the blend was weighed in full precision
        # Where entries lie on an even grid with some nodes absent, every member works on that grid.
        lattice = Lattice.of(data, data.layout.smooth)
        lattice = lattice if lattice.exact and lattice.growth() <= _SPARSEST_GRID else Lattice({}, True)
        working = dtype if self.keeps_dtype or self.precision.dtype == torch.float64 else torch.float32
        solution = self.solve_on_grid(with_periods(lattice.place(data).to(working)), request)
        value, std = (
            t if t is None else reordered(lattice.read(t), order, back=True).to(dtype)
            for t in (solution.value, solution.std)
        )
        rmse = solution.rmse if solution.rmse is None else solution.rmse.to(dtype)
        return replace(solution, value=value, std=std, rmse=rmse, residual=solution.residual.to(dtype))


class Chosen(Blending):
    """A fixed blend of models, which completes a whole batch at once.

    Its gradient is that of the members' results with their discrete choices held fixed, such as the patches that
    ``nonlocal`` matches. With a member that fits statistics, such as ``kriging``, it needs ``gradient="fixed_fit"``.
    It computes in float32, unless it has a ``tol`` or ``max_iter``, or you call ``double()``.

    Args:
        plans: One for all samples, or one for each. A member runs once, on the samples whose plans have it.
        rules: The names of those that it imposes on a sample whose readings obey them.
        logarithms: Complete the columns of a table that call for it as logarithms.
        guarded: Leave the plainly wild readings out of the fit.
        keeps_dtype: Compute in the dtype of the data in any case.
        **options: Those of :class:`Model`, ``coords`` and ``spacing``, except learning.
    """

    name = "chosen"
    _version = migrations.CHOSEN

    def __init__(
        self,
        plans: Sequence[Plan],
        *,
        rules: Sequence[str] = (),
        logarithms: bool = False,
        guarded: bool = False,
        keeps_dtype: bool = False,
        **options: Any,
    ):
        super().__init__(**options)
        self.plans, self.rules, self.logarithms, self.guarded = plans, tuple(rules), logarithms, guarded
        self.keeps_dtype |= keeps_dtype
        self.built_with = {
            "version": migrations.CHOSEN,
            "plan": plans[0].stored(),
            "rules": self.rules,
            "logarithms": logarithms,
            "guarded": guarded,
            "keeps_dtype": keeps_dtype,
            **options,
        }
        used = dict.fromkeys(member for plan in plans for member in (*plan.members, plan.fallback))
        self.specifications = sorted(used, key=lambda member: member.refines)
        self.members = nn.ModuleList(member.built(self.noise, self.shared) for member in self.specifications)

    @staticmethod
    def restored(**stored: Any) -> Chosen:
        """The model with this ``built_with``, of any version."""
        options = migrations.chosen_options(stored)
        return Chosen([Plan.restored(options.pop("plan"))], **options)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        migrations.chosen_state(state, metadata, self.members.state_dict(prefix=f"{prefix}members."))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        refuse_contradictions(data, self.bounds, self.noise)
        settle_checks()
        wild = wild_readings(data) if self.guarded and has_concrete_values(data.values) else None
        return self._by_rules(self._without(wild, data), request, self.bounds)

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        return self.solve_in_parts(data, request)[0]

    def solve_in_parts(self, data: Observation, request: Request) -> tuple[Solution, list[Part]]:
        """The solution, and for each plan its members' own."""
        count, parts, solutions = len(data.values) // len(self.plans), [], []
        if data.sigma is not None:
            data = data._replace(sigma=data.sigma * data.sigma.new_tensor([plan.noise_factor for plan in self.plans]))
        for i, plan in enumerate(self.plans):
            rows = range(i * count, (i + 1) * count)
            uniform = all(map(alike, (plan.weights, plan.start, plan.cleaning)))
            places = [] if uniform else list(places_of(plan.kinds[:-1], data.take(rows)))
            parts.append(Part(plan, rows, data.layout, places))
        device = data.values.device
        for member in self.specifications:
            users, share = [part for part in parts if member in part.plan.members], 1 / len(self.members)
            solve_together(member, partial(self._model, device), users, data, request.part(share), device)
        for part in parts:
            plan, value = part.plan, part.filled(part.plan, data.take(part.rows))
            if plan.cleaning:
                value = torch.where(picked(data.mask, part.rows), part.blended(plan.cleaning), value)
            if fitting := [member.model_class for member in plan.members if member.fits_statistics]:
                value = self._if_fit_is_fixed(value, f"{fitting[0].name}, which the default chose,")
            filling = [part.solutions[member] for weights in plan.weights for member in weights]
            converged = torch.stack([solution.converged for solution in filling]).all(0)
            solutions.append(replace(part.solutions[plan.lead], value=value, converged=converged, details={}))
        return replace(joined(solutions), details={} if data.sigma is None else {"sigma": data.sigma}), parts

    def _model(self, device: torch.device, member: Member) -> Model:
        """A member that has weights elsewhere is copied, so that the model serves any device as it is."""
        model: Any = self.members[self.specifications.index(member)]
        return copy.deepcopy(model).to(device) if any(p.device != device for p in model.parameters()) else model
