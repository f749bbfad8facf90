"""``unrolled``: a network that is trained to complete data, or to undo an operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.core.terms import as_term
from torchtc.functional.devices import on_host
from torchtc.functional.thresholding import for_low_thresholds
from torchtc.models.base import Model
from torchtc.models.learned.arrangement import ORDERED, Arrangement
from torchtc.models.learned.low_rank_plus_sparse import low_rank_plus_sparse
from torchtc.models.learned.network import Stage
from torchtc.models.learned.stages import Stages
from torchtc.models.registry import register
from torchtc.models.smooth.smooth import Smooth
from torchtc.models.smooth.start import smoothest
from torchtc.regularizers import TubalNuclearNorm
from torchtc.signatures import typed
from torchtc.solvers.request import Request

#: The networks that come with the package, and the options that each was trained with.
SHIPPED = {
    "photos": {"axes": 2, "channels": 3, "width": 48, "max_iter": 4},
    "scattered": {"axes": 2, "channels": 3, "width": 32, "max_iter": 4},
}
_SMOOTH_STEPS = 40


@cache
def _stored(weights: str) -> dict[str, Any]:
    """The parameters of a shipped network, as arrays."""
    with (resources.files("torchtc.models.learned") / f"{weights}.pt").open("rb") as file:
        return {name: on_host(t) for name, t in torch.load(file, map_location="cpu", weights_only=True).items()}


@register("unrolled")
class Unrolled(Model):
    """A trainable network of ``max_iter`` stages: a small convolutional prior, then the data step.

    Untrained, it gives a coarse-to-fine average. ``tied=True`` shares one prior among all stages.

    Args:
        weights: ``"photos"`` loads the network for grey and colour pictures that comes with the package, and
            ``"scattered"`` a quicker one for scattered gaps with a quarter or more observed.
        axes: How many ordered axes the convolutions span, 1 to 3; by default those of ``layout``, or else 2.
        channels: How many channels they mix; by default 3, or 1 for a ``layout`` with only ordered axes. Twice the
            data's number mixes the real and imaginary parts of complex data too.
        width: The number of features.
        low_rank: The threshold of a tubal nuclear norm's prox in each stage, learned with ``learn="all"``; 0 for none.
        prior: Your own network or term in place of the convolutions, or a list with one for each stage. It gets and
            returns a batch in the data's shape, scaled to about [0, 1]. If its ``forward`` requires a ``mask``, it
            gets that of the data.
        svt: The ``method`` of :func:`torchtc.functional.svt`, for that prox.
        start: ``"smooth"`` starts from the result of that model, in place of the average.
        architecture: ``"low_rank_plus_sparse"`` builds L+S-Net instead, for a series of frames. It takes ``width``.
        **options: Those of :class:`Model`. With ``noise``, ``learn`` covers how far each stage trusts the data.
    """

    stopping = (4, 0.0)
    takes = ("complex", "confidence", "operator")
    shift = True
    footprint = 45
    sees_across_gaps = True  # it has no tolerance to tighten

    @typed
    def __init__(
        self,
        *,
        weights: str | None = None,
        axes: int | None = None,
        channels: int | None = None,
        width: int | None = None,
        low_rank: float = 0.0,
        prior: nn.Module | Sequence[nn.Module] | None = None,
        svt: str = "auto",
        start: str = "average",
        architecture: str = "stages",
        **options: Any,
    ):
        given = {"axes": axes, "channels": channels, "width": width, "max_iter": options.pop("max_iter", None)}
        given = {name: value for name, value in given.items() if value is not None}
        if weights is not None:
            trained = SHIPPED[checks.choice("weights", weights, SHIPPED)]
            if given | trained != trained | given or prior is not None or options.get("tied"):
                raise checks.OptionError(f"weights={weights!r} fix the prior, tied and {trained}. Drop those options.")
            given = trained
        modules = list(prior) if isinstance(prior, Sequence | nn.ModuleList) else None if prior is None else [prior]
        super().__init__(
            max_iter=given.get("max_iter", len(modules) if modules and len(modules) > 1 else None), **options
        )
        self.is_shipped = weights is not None
        self.starts_smooth = checks.choice("start", start, ("average", "smooth")) == "smooth"
        if checks.choice("architecture", architecture, ("stages", "low_rank_plus_sparse")) != "stages":
            if weights or axes or channels or low_rank or modules or svt != "auto":
                raise checks.OptionError(f"{architecture} takes no weights, axes, channels, low_rank, prior or svt.")
            checks.choice("gradient", self.loop.gradient, ("unrolled", "checkpoint"))
            mode = max(0, (self.layout or "").find("T"))
            self.solver = low_rank_plus_sparse(mode, checks.integer("width", given.get("width", 32)), self.loop)
            return
        ordered = sum(letter in ORDERED for letter in self.layout or "HW")
        axes = checks.choice("axes", checks.integer("axes", given.get("axes", min(3, max(1, ordered)))), range(1, 4))
        channels = checks.integer("channels", given.get("channels", 1 if ordered == len(self.layout or "") else 3))
        if modules is None:
            width = checks.integer("width", given.get("width", 48))
            generator = None if weights else torch.Generator().manual_seed(0)
            count = 1 if self.loop.tied else self.max_iter
            priors: list[nn.Module] = [
                Stage(axes, channels, width, first=k == 0, generator=generator) for k in range(count)
            ]
        elif len(modules) not in (1, self.max_iter):
            raise checks.OptionError(
                f"prior has {len(modules)} modules for {self.max_iter} stages. Give one, or one a stage."
            )
        else:
            priors, channels = [as_term(module) for module in modules], 1
        norm = TubalNuclearNorm(checks.number("low_rank", low_rank), svt=for_low_thresholds(svt))
        self.solver = Stages(
            priors, axes, channels, norm if low_rank else None, None if weights else self.noise, **self.loop
        )
        if weights is not None:
            for name, parameter in self.solver.priors.named_parameters():  # load_state_dict is several times slower
                parameter.data.copy_(torch.from_numpy(_stored(weights)[name]))

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        if self.starts_smooth or not isinstance(self.solver, Stages):
            return data.layout.smooth
        arrangement = Arrangement.of(data.layout, self.solver.axes, self.solver.channels)
        return [mode for mode in arrangement.order[-self.solver.axes :] if mode in data.layout.smooth]

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        if self.is_shipped and request.operator is not None:
            raise checks.OptionError(
                "The shipped weights know only gaps. For an operator, train a network of your own."
            )
        denoises_first = self.is_shipped and self.noise is not None
        starts_smooth = self.starts_smooth and not request.start_is_given
        if denoises_first or starts_smooth:
            first = self._smooth(data, request)
            if denoises_first:  # the shipped networks take the readings as they are
                data = data._replace(values=first * data.weight, readings=None if data.readings is None else first)
            if starts_smooth:
                request = request._replace(start=first)
        solution = super().solve_observation(data, request)
        return replace(solution, converged=torch.ones_like(solution.converged)) if solution.parts else solution

    def _smooth(self, data: Observation, request: Request) -> Tensor:
        if request.operator is not None or data.values.is_complex() or data.confidence is not None:
            return smoothest(data, request, self.noise)
        value: Tensor = Smooth(noise=self.noise, tol=0, max_iter=_SMOOTH_STEPS).solve_observation(data, Request()).value
        return value
