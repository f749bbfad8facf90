"""``auto`` as a registered model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.auto.axes import discovered
from torchtc.auto.search import Search
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import readable, tracked
from torchtc.functional.unfolding import reordered
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.solvers.loop import Request


@register("auto")
class Auto(Model):
    """A blend of smooth, low-rank and nonlocal models, chosen for each sample on held-out observed entries.

    The choice reads values back from the device, and samples are worked one after another.

    Args:
        effort: ``"fast"``, ``"balanced"`` or ``"best"``.
        spacing: As for :class:`Smooth`.
        **options: Those of :class:`Model`, except learning. ``max_iter`` and ``tol`` apply to each model tried.
    """

    unusable = LEARNING
    shift = True

    def __init__(self, *, effort: str = "balanced", spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.effort = checks.choice("effort", effort, ("fast", "balanced", "best"))
        self.footprint = 60 if effort == "fast" else 130
        self.spacing = parse_spacing(spacing)
        checks.choice("gradient", self.loop["gradient"], ("unrolled", "checkpoint"))
        self.given = {name: options[name] for name in ("max_iter", "tol", "gradient") if options.get(name) is not None}

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if request.start is not None:
            raise checks.OptionError("auto takes no init, which would reveal the held-out entries. Name a method.")
        if not readable(data.values):
            raise ValueError(
                "auto looks at the data to choose, so it cannot be traced or run on meta tensors. Name a method."
            )
        assert request.settled is not None
        order = data.layout.channels_last
        tidy = data.permuted(order)
        parts = [
            self._sample(
                tidy.part((slice(i, i + 1),)), request.part(1 / len(data.values))._replace(settled=None), settled
            )
            for i, settled in enumerate(request.settled.tolist())
        ]
        joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in _PER_SAMPLE}
        details = {}
        if self.noise is not None:
            details["sigma"] = (torch.cat([part.details["sigma"] for part in parts]) * data.scale).detach()
        return replace(
            Solution(method=self.name, details=details, **joined),
            value=reordered(joined["value"], order, back=True),
            chosen=tuple(name for part in parts for name in part.chosen or ()),
            history=_padded([part.history for part in parts]) if request.history else None,
        )

    def _sample(self, data: Observation, request: Request, settled: bool) -> Solution:
        zero = torch.zeros_like(data.observed)
        details = {} if data.sigma is None else {"sigma": data.sigma}
        if settled:
            nothing = ("nothing to fill",)
            return Solution(data.values, zero == 0, zero.long(), zero, self.name, zero[:, None], details, nothing, zero)
        dtype = data.values.dtype
        if not tracked(data.values, data.sigma) and "tol" not in self.given:
            # The scaled data loses nothing that matters in float32, which is twice as fast.
            data = data.to(torch.float32)
        search = Search(self.effort, self.noise, self.given, request)
        with torch.no_grad():
            # An estimated noise level assumes smoothness, so it cannot help to test for it.
            data = data._replace(layout=discovered(data if self.sigma is not None else data._replace(sigma=None)))
        if data.sigma is not None and self.sigma is None and not data.layout.is_picture and len(data.layout.long) > 1:
            data = data._replace(sigma=torch.minimum(data.sigma, search.noise_bound(data)))
        solution = search.complete(data)
        assert solution.rmse is not None
        details = {} if data.sigma is None else {"sigma": data.sigma.to(dtype)}
        floats = {name: getattr(solution, name).to(dtype) for name in ("value", "residual", "rmse")}
        return replace(solution, details=details, **floats)


_PER_SAMPLE = ("value", "converged", "iterations", "residual", "rmse")


def _padded(histories: list[Any]) -> Tensor:
    """Histories of different lengths as one, each continued with its last value."""
    length = max(history.shape[1] for history in histories)
    return torch.cat([torch.cat([h, h[:, -1:].expand(-1, length - h.shape[1])], 1) for h in histories])
