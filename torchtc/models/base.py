"""The base of every model: the shared options, scaling, and the promises about the result."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.layout import Layout, parse
from torchtc.core.noise import estimate_noise
from torchtc.core.observation import Observation, refuse
from torchtc.core.solution import Solution, UnfilledWarning
from torchtc.core.terms import sample_values, store_option
from torchtc.core.variables import standardised
from torchtc.functional.batch import Scalar, broadcastable, flat, readable
from torchtc.solvers.base import Solver, options_of
from torchtc.solvers.completer import Completer
from torchtc.solvers.loop import Request

NOISE = ("noise", "sigma")
LEARNING = ("learn", "tied")


class Model(Completer):
    """A solver with its terms and defaults, run on data scaled per sample. Subclasses set ``self.solver``.

    Args:
        layout: One letter for each axis of a sample, such as ``"CHW"``.
        noise: ``None`` keeps the observed entries bit for bit; ``"gaussian"`` or ``"laplace"`` denoises too.
        sigma: The standard deviation or Laplace scale of the noise, in the data's units: a number, or a tensor
            with one value or one a sample. Left out, it is estimated.
        bounds: ``(low, high)``; the result lies inside. ``None`` leaves an end open.
        max_iter, tol, learn, tied, gradient: As for :class:`torchtc.solvers.Solver`.
    """

    name: ClassVar[str] = "model"
    #: The default ``max_iter`` and ``tol``.
    stopping: ClassVar[tuple[int, float]] = (500, 1e-3)
    #: Shared options that make no sense for this model.
    unusable: ClassVar[tuple[str, ...]] = ()
    #: Whether the data is shifted to start at zero, which suits models that treat all constants alike.
    shift: ClassVar[bool] = False

    #: About how many tensors of the input's size a run holds at once, without gradients. Tiling goes by it.
    footprint: int = 60

    solver: Solver
    sigma: Scalar | None
    spacing: tuple[float | None, ...] | None = None

    def __init__(
        self,
        *,
        layout: str | None = None,
        noise: str | None = None,
        sigma: Scalar | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        learn: bool | str = False,
        tied: bool = False,
        gradient: str = "unrolled",
        **unknown: Any,
    ):
        super().__init__()
        used = {"noise": noise is not None, "sigma": sigma is not None, "learn": learn, "tied": tied}
        checks.known(self.name, [*unknown, *(name for name in used if used[name])], self.options())
        self.layout = parse(layout)
        self.noise = checks.choice("noise", noise, (None, "gaussian", "laplace"))
        if sigma is not None and noise is None:
            raise checks.OptionError('sigma is unusable without noise. Add noise="gaussian" or noise="laplace".')
        if sigma is not None and "V" in (self.layout or ""):
            raise checks.OptionError("One sigma cannot serve variables in different units. Leave it to be estimated.")
        store_option(self, "sigma", sigma)
        self.bounds = None if bounds is None else checks.interval("bounds", bounds)
        self.max_iter = checks.integer("max_iter", self.stopping[0] if max_iter is None else max_iter)
        self.tol = checks.number("tol", self.stopping[1] if tol is None else tol)
        #: The arguments for the solver's loop.
        self.loop: dict[str, Any] = {
            "max_iter": self.max_iter,
            "tol": self.tol,
            "learn": learn,
            "tied": tied,
            "gradient": gradient,
        }

    @classmethod
    def options(cls) -> list[str]:
        """The names of the options that this model takes."""
        return sorted(options_of(cls, cls.unusable))

    def bridged(self, data: Observation) -> Sequence[int]:
        """The modes along which the model can fill a wholly missing slice. Low rank alone fills none."""
        return ()

    def extra_repr(self) -> str:
        shown = {"layout": self.layout, "noise": self.noise, "sigma": self.sigma, "bounds": self.bounds}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value is not None)

    def _name(self) -> str:
        return self.name

    def _layout(self, x: Tensor) -> Layout:
        layout = Layout.of(self.layout, x.shape[1:])
        return (
            layout
            if self.spacing is None
            else layout._replace(spacing=tuple(layout.one_a_mode("spacing", self.spacing)))
        )

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        return self.solver.solve_observation(data, request)

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        low, high = data.extremes()
        if readable(low):
            self._inspect(data, low, high)
        scaled = standardised(data).normalised(shift=self.shift)
        constant = settled = low == high
        details = {}
        if self.noise is None:
            settled = constant | flat(data.mask).all(1)
        else:
            sigma = (
                estimate_noise(scaled, self.noise)
                if self.sigma is None
                else sample_values(self.sigma, low) / scaled.scale
            )
            assert isinstance(sigma, Tensor)
            scaled = scaled._replace(sigma=sigma)
            details["sigma"] = (sigma * scaled.scale).detach()
        start = None if request.start is None else scaled.from_user(request.start)
        solution = self.solve_observation(scaled, request._replace(start=start, settled=settled))
        # A low-rank penalty would pull a constant towards zero, where no other answer makes sense.
        value = torch.where(
            broadcastable(constant, data.values), broadcastable(low, data.values), scaled.to_user(solution.value)
        )
        rmse = None if solution.rmse is None else (solution.rmse * scaled.gap_unit()).detach()
        return replace(solution, value=value, method=self.name, details={**details, **solution.details}, rmse=rmse)

    def _cast(self, value: Tensor, x: Tensor, data: Observation) -> Tensor:
        if self.bounds is not None:
            value = value.clamp(-_floor(-self.bounds[0], x.dtype), _floor(self.bounds[1], x.dtype))
        value = cast(value, x.dtype)
        return value if self.noise is not None else keep_observed(data.mask, x, value)

    def _inspect(self, data: Observation, low: Tensor, high: Tensor) -> None:
        if self.bounds is not None and self.noise is None:
            refuse(
                (low < self.bounds[0]) | (high > self.bounds[1]),
                f"has observed values outside bounds={self.bounds}. Widen the bounds, or set noise to let them change",
            )
        bridged = self.bridged(data)
        for mode in data.layout.long:
            if mode not in bridged:
                seen = data.mask.movedim(mode + 1, 1).reshape(len(low), data.layout.shape[mode], -1).any(2)
                if not seen.all():
                    self._warn_unfilled(data.layout, mode, *(~seen).nonzero()[0].tolist())
                    return

    def _warn_unfilled(self, layout: Layout, mode: int, sample: int, index: int) -> None:
        remedy = 'Use a model that is smooth along it, such as method="tv"'
        if mode not in layout.smooth:
            remedy = 'That axis counts as unordered; if it has an order, say so in layout and use method="tv"'
        warnings.warn(
            f"Slice {index} along axis {mode} of sample {sample} is wholly missing, and {self.name} "
            f"cannot fill it from its neighbours. {remedy}.",
            UnfilledWarning,
            stacklevel=2,
        )


def _floor(bound: float, dtype: torch.dtype) -> float:
    """The largest number of ``dtype`` that does not exceed ``bound``, so that casting cannot cross it."""
    if bound == 0 or abs(bound) == math.inf:
        return bound
    spacing = 2.0 ** (math.frexp(bound)[1] - 1) * torch.finfo(dtype).eps if dtype.is_floating_point else 1.0
    return math.floor(bound / spacing) * spacing
