"""``auto`` as a registered model: it chooses a plan for each sample, and has :class:`Chosen` carry them out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.bounds import beside
from torchtc.core.deferred import settle_checks
from torchtc.core.layout import Spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Calibration, Solution, gathered
from torchtc.frontend.auto.axes import described
from torchtc.frontend.auto.chosen import Blending, Chosen
from torchtc.frontend.auto.effort import EFFORTS, Effort
from torchtc.frontend.auto.facts import Aim
from torchtc.frontend.auto.outliers.wild import set_apart
from torchtc.frontend.auto.rules import NEVER_NEGATIVE, RULES
from torchtc.frontend.auto.search import Search
from torchtc.frontend.auto.uncertainty import expected_errors, untested_errors
from torchtc.functional.batch import broadcastable, grouped, has_concrete_values, picked, runs_eagerly
from torchtc.functional.devices import sent_to
from torchtc.models.base import FIXED_FIT, LOSSES
from torchtc.models.preparation.diagnosis import refuse_contradictions
from torchtc.models.registry import register
from torchtc.signatures import typed
from torchtc.solvers.request import Request

# About this share of the work is the choice.
_CHOOSING = 0.4


@register("auto")
class Auto(Blending):
    """A blend of smooth, statistical, low-rank and nonlocal models, chosen for each sample on held-out entries.

    The choice is made on the host, from trials that run on the device. The samples of a batch are tried together, and
    then solved together.

    The gradient is that of ``Solution.model``. It holds fixed the choice and the weights of the blend. If a member
    fits statistics, as ``kriging`` does, the backward pass raises an error unless ``gradient="fixed_fit"``.

    Args:
        effort: ``"fast"``, ``"balanced"`` or ``"best"``.
        loss: Choose and blend by the ``"squared"`` error, or by the ``"absolute"`` one.
        places: For a table, the indices of its columns of longitude and latitude, in degrees.
        spacing: As for :class:`Smooth`.
        uncertainty: Also estimate each entry's error, as ``Solution.std``.
        rules: Whether the fills keep the rules that every reading obeys, such as that none is negative.
        **options: Those of :class:`Model` and ``coords``, except learning. ``max_iter`` and ``tol`` apply to each
            model tried.
    """

    takes = ("labels",)
    efforts: ClassVar[Mapping[str, Effort]] = EFFORTS

    @typed
    def __init__(
        self,
        *,
        effort: str = "balanced",
        loss: str = "squared",
        places: Sequence[int] | None = None,
        spacing: Spacing = None,
        uncertainty: bool = False,
        rules: bool = True,
        **options: Any,
    ):
        super().__init__(spacing=spacing, **options)
        self.effort = checks.choice("effort", effort, self.efforts)
        self.uncertainty = checks.choice("uncertainty", uncertainty, (False, True))
        self.loss = checks.choice("loss", loss, LOSSES)
        if places is not None and len(places) != 2:
            raise checks.OptionError(f"places must be the indices of two columns, such as (0, 1), not {places!r}.")
        self.places = None if places is None else tuple(checks.integer("places", column, 0) for column in places)
        # Noisy readings obey no rule exactly.
        self.rules, self.logarithms = (tuple(RULES), True) if self.noise is None else ((NEVER_NEGATIVE,), False)
        self.rules = self.rules if checks.choice("rules", rules, (False, True)) else ()
        self.footprint = self.efforts[effort].footprint

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        """Each sample has its own layout, on which its scaling depends."""
        if not has_concrete_values(data.values):
            raise ValueError(
                "auto looks at the data to choose, so it cannot be traced or run on meta tensors. Name a method."
            )
        refuse_contradictions(data, self.bounds, self.noise)
        settle_checks()
        with torch.no_grad():
            if self.noise == "poisson":  # a lone count in the dark is no fault
                layouts, wild = described(data, scalable=False), None
            else:
                layouts, wild = set_apart(data, scalable=not request.sigma_is_given)
        parts, observed, data = [], data.mask, self._without(wild, data)
        for layout, rows in grouped(layouts).items():
            if self.places and not any(layout.shape[mode] > max(self.places) for mode in layout.modes("V")):
                raise checks.OptionError(f"places={self.places} names columns that the data lacks. Give layout='XV'.")
            bounds: Any = self.bounds and [
                picked(beside(e, data.values).expand_as(data.mask), rows) for e in self.bounds
            ]
            group, share = data.take(rows)._replace(layout=layout), len(rows) / len(data.values)
            parts.append((rows, self._by_rules(group, request.part(share), bounds)))
        solution = gathered(parts)
        if wild is None or solution.std is None or self.noise:
            return solution
        return replace(solution, std=solution.std.masked_fill(observed, 0))

    def solve_on_grid(self, data: Observation, request: Request) -> Solution:
        assert request.settled is not None
        aim = Aim(self.loss == "absolute", self.places)
        device = data.values.device
        search = Search(
            self.efforts[self.effort], aim, self.noise, self.shared, request.progress.part(_CHOOSING), device
        )
        # Inference mode saves a fifth of the cost of a small operation, but torch.func's transforms reject it.
        with torch.inference_mode() if runs_eagerly(data.values) else torch.no_grad():
            on_host = data.mapped(Tensor.cpu)
            choices = search.choose(on_host, request.settled.tolist(), estimated_noise=not request.sigma_is_given)
        plans, options = [choice.plan for choice in choices], self._options_of_choice(data)
        chosen = sent_to(Chosen(plans, **options), device)
        solution, parts = chosen.solve_in_parts(data, request.part(1 - _CHOOSING))
        solution = replace(
            solution,
            model=chosen if len(plans) == 1 else sent_to(Chosen(plans[:1], **options), device),
            chosen=tuple(choice.label for choice in choices),
            rmse=sent_to(on_host.weight.new_tensor([choice.rmse for choice in choices]), device),
        )
        solution.model.precision = self.precision
        if not self.uncertainty:
            return solution
        with torch.no_grad():
            values = solution.value.cpu()
            errors = [
                untested_errors(on_host.take([row]), choice.rmse)
                if choice.trial is None
                else expected_errors(choice.trial, parts[row].on_host(), values[row, None])
                for row, choice in enumerate(choices)
            ]
        std, widths = map(torch.cat, zip(*errors, strict=True))
        std = std * broadcastable(std.new_tensor([choice.error_factor for choice in choices]), std)
        for row, choice in enumerate(choices):
            if choice.untested is not None:
                std[row] = std[row].masked_fill(choice.untested[0], torch.inf)
        return replace(solution, std=sent_to(std, device), calibration=Calibration(sent_to(widths, device)))

    def _options_of_choice(self, data: Observation) -> dict[str, Any]:
        """This model's options, with the layout that it found for the data, in the user's order of the axes."""
        origin = data.layout.origin or range(len(data.layout.shape))
        layout = "".join(letter for _, letter in sorted(zip(origin, data.layout.letters, strict=True)))
        known = {
            name: getattr(self, name)
            for name in ("noise", "sigma", "bounds", "coords", "spacing", "rules", "logarithms")
        }
        rings = [mode for mode in self.periodic if layout[mode] not in "CXV"]
        known |= self.shared | ({"gradient": FIXED_FIT} if self.fixed_fit else {})
        return known | {"layout": layout, "guarded": self.noise != "poisson", "periodic": rings}
