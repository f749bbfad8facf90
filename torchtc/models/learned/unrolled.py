"""``unrolled``: a fixed number of stages, each a learned prior, an optional low-rank prox and the data step."""

import math
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import as_split, as_term
from torchtc.functional.devices import on_host
from torchtc.functional.multilevel import blurred, coarse_to_fine
from torchtc.functional.precision import autocast_to
from torchtc.functional.threads import threads_for
from torchtc.functional.thresholding import for_low_thresholds
from torchtc.models.base import NOISE, Model
from torchtc.models.learned.network import Stage, from_cells, to_cells
from torchtc.models.registry import register
from torchtc.regularizers import TubalNuclearNorm
from torchtc.signatures import typed
from torchtc.solvers.base import Solver
from torchtc.solvers.state import Point

#: The networks that come with the package, and the options that each was trained with.
SHIPPED = {
    "photos": {"axes": 2, "channels": 3, "width": 48, "max_iter": 4},
    "scattered": {"axes": 2, "channels": 3, "width": 32, "max_iter": 4},
}
_ORDERED = "HWDT" + UNLABELLED
# The network sees what is left after a blur of so many halvings, divided by its size over a wider blur.
_DETAIL, _CONTRAST = 2, 3
# Contrast below this share of the data's range is not magnified further.
_FLAT = 0.01
# A convolution takes about as long as so many sums of the estimate.
_CONVOLUTION = 100


class Arrangement(NamedTuple):
    """How samples become the network's ``(N, channels, *sides)``.

    The longest ordered modes are the sides. Colour, spectrum and variables are the channels if their number fits;
    otherwise each is completed by itself, repeated in all channels. Any other mode joins the batch.
    """

    order: list[int]
    shape: list[int]
    sides: list[int]
    given: int
    channels: int

    @staticmethod
    def of(layout: Layout, axes: int, channels: int) -> "Arrangement":
        size = layout.shape
        ranked = [m for letter in _ORDERED for m in sorted(layout.modes(letter), key=lambda m: -size[m])]
        sides, across = sorted(ranked[:axes]), list(layout.modes("CSVX"))
        across = across if math.prod([size[m] for m in across]) == channels else []
        order = [m for m in range(len(size)) if m not in sides + across] + across + sides
        lengths = [1] * (axes - len(sides)) + [size[m] for m in sides]
        return Arrangement(order, [size[m] for m in order], lengths, channels if across else 1, channels)

    def forward(self, x: Tensor) -> Tensor:
        x = x.permute(0, *[mode + 1 for mode in self.order]).reshape(-1, self.given, *self.sides)
        return x.expand(-1, self.channels, *self.sides)

    def inverse(self, x: Tensor) -> Tensor:
        x = (x if self.given > 1 else x.mean(1)).reshape(-1, *self.shape)
        return x.permute(0, *[self.order.index(mode) + 1 for mode in range(len(self.order))])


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
        self, priors: Sequence[nn.Module], axes: int, channels: int, low_rank: nn.Module | None, **options: Any
    ):
        super().__init__(**options)
        self.priors, self.axes, self.channels = nn.ModuleList(priors), axes, channels
        self.low_rank = low_rank
        self.weights = self.factors("weights", int(low_rank is not None))

    def _arrangement(self, data: Observation) -> Arrangement:
        return Arrangement.of(data.layout, self.axes, self.channels)

    def init(self, data: Observation, start: Tensor) -> State:
        readings = data.values if data.readings is None else data.readings
        values, weight, start = (self._arrangement(data).forward(t).contiguous() for t in (readings, data.trust, start))
        dims = list(range(2, start.ndim))
        base = blurred(start, dims, _DETAIL)
        contrast = (blurred((start - base).square().mean(1, keepdim=True), dims, _CONTRAST) + _FLAT**2).sqrt()
        x, values = (to_cells((t - base) / contrast) for t in (start, values))
        return State((x,), None, values, to_cells(weight), base, contrast)

    def first_estimate(self, data: Observation) -> Tensor:
        arrangement = self._arrangement(data)
        filled, weight = (arrangement.forward(t).contiguous() for t in (data.filled(), data.trust))
        return arrangement.inverse(coarse_to_fine(filled, weight, list(range(2, filled.ndim))))

    def step(self, state: State, data: Observation, k: int) -> State:
        (x,), features, prior = state.point, state.features, self.priors[min(k, len(self.priors) - 1)]
        terms: list[tuple[Any, Any]] = [(self.low_rank, self.weights.at(k, x)[0])] if self.low_rank is not None else []
        if isinstance(prior, Stage):
            with threads_for(x, _CONVOLUTION), autocast_to(data.autocast, x):
                correction, features = prior(x, 2 * state.weight - 1, features)
            x = x + correction
        else:
            terms.insert(0, (prior, 1.0))
        if terms:
            estimate = self.estimate(state._replace(point=(x,)), data)
            for term, step in terms:
                estimate = as_split(term, data).prox(estimate, step)
            x = to_cells((self._arrangement(data).forward(estimate) - state.base) / state.contrast)
        x = torch.lerp(x, state.values, state.weight)
        return state._replace(point=(x,), features=features, done=k + 1 == self.max_iter)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The stages are a schedule: nothing is left to do after the last, and everything before it."""
        return torch.full_like(data.observed, 0 if new.done else math.inf)

    def estimate(self, state: State, data: Observation) -> Tensor:
        x = torch.addcmul(state.base, from_cells(state.point[0], state.base.shape), state.contrast)
        return self._arrangement(data).inverse(x)


@cache
def _stored(weights: str) -> dict[str, Any]:
    """The parameters of a shipped network, as arrays."""
    with (resources.files("torchtc.models.learned") / f"{weights}.pt").open("rb") as file:
        return {name: on_host(t) for name, t in torch.load(file, map_location="cpu", weights_only=True).items()}


@register("unrolled")
class Unrolled(Model):
    """A trainable network of ``max_iter`` stages: a small convolutional prior, then the observed entries put back.

    Untrained, it gives a coarse-to-fine average. ``tied=True`` shares one prior among all stages.

    Args:
        weights: ``"photos"`` loads the network for grey and colour pictures that comes with the package, and
            ``"scattered"`` a quicker one for scattered gaps with a quarter or more observed.
        axes: How many ordered axes the convolutions span, 1 to 3; by default those of ``layout``, or else 2.
        channels: How many channels they mix; by default 3, or 1 for a ``layout`` with only ordered axes.
        width: The number of features.
        low_rank: The threshold of a tubal nuclear norm's prox in each stage, learned with ``learn="all"``; 0 for none.
        prior: Your own network or term in place of the convolutions, or a list with one for each stage. It gets and
            returns a batch in the data's shape, scaled to about [0, 1].
        svt: The ``method`` of :func:`torchtc.functional.svt`, for that prox.
        **options: Those of :class:`Model`, except noise.
    """

    stopping = (4, 0.0)
    unusable = NOISE
    takes = ("confidence",)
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
        ordered = sum(letter in _ORDERED for letter in self.layout or "HW")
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
        self.solver = Stages(priors, axes, channels, norm if low_rank else None, **self.loop)
        if weights is not None:
            for name, parameter in self.solver.priors.named_parameters():  # load_state_dict is several times slower
                parameter.data.copy_(torch.from_numpy(_stored(weights)[name]))

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        assert isinstance(self.solver, Stages)
        arrangement = Arrangement.of(data.layout, self.solver.axes, self.solver.channels)
        return [mode for mode in arrangement.order[-self.solver.axes :] if mode in data.layout.smooth]
