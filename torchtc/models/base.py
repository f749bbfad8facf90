"""The base of every model: the shared options, scaling, and the promises about the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor, cast, keep_observed
from torchtc.core.bounds import clamped, parse_bounds
from torchtc.core.deferred import if_any, is_any, settle_checks
from torchtc.core.layout import Layout, parse
from torchtc.core.linear_operator import LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.plausibility import refuse_divergence, refuse_excess_noise
from torchtc.core.solution import Solution, in_units
from torchtc.core.terms import store_option
from torchtc.core.weights import is_map
from torchtc.functional.batch import Scalar, anywhere, broadcastable, flat, has_concrete_values, per_sample
from torchtc.functional.derivatives import refusing_gradient
from torchtc.models.gaps.runs import depth, widened
from torchtc.models.preparation.counts import solve_counts
from torchtc.models.preparation.diagnosis import (
    refuse_contradictions,
    warn_of_missing_slices,
    warn_of_mixed_units,
    without_readings,
)
from torchtc.models.preparation.levels import levels_in_user_units, with_estimated_noise, with_scaled_noise
from torchtc.models.preparation.notes import notes_on
from torchtc.models.preparation.rings import checked_rings, parse_rings, solve_rings
from torchtc.models.preparation.variables import may_have_variables, standardised
from torchtc.signatures import typed
from torchtc.solvers.base import Solver, options_of
from torchtc.solvers.completer import Completer, result_dtype
from torchtc.solvers.options import LoopOptions
from torchtc.solvers.problem import back_projection, filled_measurement
from torchtc.solvers.request import Request

NOISE = ("noise", "sigma")
LEARNING = ("learn", "tied")
LOSSES = ("squared", "absolute")
FIXED_FIT = "fixed_fit"
_ONE_SIGMA = "One sigma cannot serve variables in different units. Give one for each, or leave it to be estimated."

# Tolerances suit gaps up to this depth. For deeper ones they are tightened, by up to this factor.
_SHALLOW, _STRICTEST = 8, 100
# A tolerance is not tightened below this, which float32 may never reach, unless the model's default would be.
_TIGHTEST = 1e-5


class Model(Completer):
    """A solver with its terms and defaults, run on data scaled per sample. Subclasses set ``self.solver``.

    Args:
        layout: One letter for each axis of a sample, such as ``"CHW"``.
        noise: ``None`` keeps the observed entries bit for bit; ``"gaussian"`` or ``"laplace"`` denoises too.
            ``"poisson"`` is for counts, and gives their rates, in floats.
        sigma: The standard deviation or Laplace scale of the noise, in the data's units: a number, one value a
            sample, or a tensor that broadcasts. Left out, it is estimated, for each band or variable if they differ.
        bounds: ``(low, high)``; numbers or arrays that broadcast; the result lies inside. ``None`` leaves an end open.
        periodic: The modes whose two ends are neighbours.
        max_iter, tol, learn, tied, gradient: As for :class:`torchtc.solvers.Solver`. A model that fits statistics to
            the data has a gradient only with ``gradient="fixed_fit"``, which takes them as constants.
    """

    name: ClassVar[str] = "model"
    #: The default ``max_iter`` and ``tol``.
    stopping: ClassVar[tuple[int, float]] = (500, 1e-3)
    #: Shared options that make no sense for this model.
    unusable: ClassVar[tuple[str, ...]] = ()
    #: Whether the data is shifted to start at zero, which suits models that treat all constants alike.
    shift: ClassVar[bool] = False
    #: Otherwise, it is moved only if it is over so many times its range from zero, as temperatures in kelvin are. A
    #: low-rank penalty pulls towards zero, and from so far off that pull would swamp the variation.
    clearance: float = 3.0

    #: Whether it fits statistics to the data that autograd does not see. Its gradient then needs ``"fixed_fit"``.
    fits_statistics: ClassVar[bool] = False

    #: Whether it splits the data into parts, so that there is work to do even if nothing is missing.
    has_parts: ClassVar[bool] = False

    #: Whether the residual measures the distance to the optimum however long a gap is.
    sees_across_gaps: ClassVar[bool] = False

    #: About how many tensors of the input's size a run holds at once, without gradients. Tiling goes by it.
    footprint: int = 60

    #: The options from which a checkpoint can build it again.
    built_with: dict[str, Any] | None = None

    solver: Solver
    sigma: Scalar | None
    spacing: tuple[float | None, ...] | None = None
    periodic: tuple[int, ...] = ()

    @typed
    def __init__(
        self,
        *,
        layout: str | None = None,
        noise: str | None = None,
        sigma: Scalar | Sequence[Any] | None = None,
        bounds: tuple[Any, Any] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        learn: bool | str = False,
        tied: bool = False,
        gradient: str = "unrolled",
        periodic: int | Sequence[int] | None = None,
        **unknown: Any,
    ):
        super().__init__()
        used = {"noise": noise is not None, "sigma": sigma is not None, "learn": learn, "tied": tied}
        checks.known(self.name, [*unknown, *(name for name in used if used[name])], self.options())
        self.layout = parse(layout)
        self.noise = checks.choice("noise", noise, (None, "gaussian", "laplace", "poisson"))
        if sigma is not None:
            sigma = _as_level(sigma)
            self._refuse_unusable_sigma(sigma)
        if noise == "poisson" and bounds is not None:
            raise checks.OptionError('noise="poisson" takes no bounds. Its result is never negative.')
        store_option(self, "sigma", sigma)
        self.bounds = None if bounds is None else parse_bounds(bounds)
        self.periodic = parse_rings(periodic)
        #: Whether the user accepts a gradient that takes fitted statistics as constants.
        self.fixed_fit = gradient == FIXED_FIT and self._takes_fixed_fit()
        gradient = "unrolled" if self.fixed_fit else gradient
        self.loop = LoopOptions.checked(self.stopping, max_iter, tol, learn, tied, gradient)

    def _change_stopping(self, name: str, value: Any) -> None:
        # Solvers, schedules and the shapes of learned parameters are derived from these when the model is built.
        if value != getattr(self, name):
            raise checks.OptionError(
                f"{name} cannot be changed once a model is built. Build it again, with {name}={value!r}."
            )

    @classmethod
    def options(cls) -> list[str]:
        """The names of the options that this model takes."""
        return sorted(options_of(cls, cls.unusable))

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        """The modes along which the model can fill a wholly missing slice. Low rank alone fills none."""
        return ()

    def extra_repr(self) -> str:
        shown = {"layout": self.layout, "noise": self.noise, "sigma": self.sigma, "bounds": self.bounds}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value is not None)

    def _takes_fixed_fit(self) -> bool:
        return self.fits_statistics

    def _if_fit_is_fixed(self, value: Tensor, name: str) -> Tensor:
        """The result of a model that fits statistics. Its gradient is an error, unless the user has accepted it."""
        reason = (
            f"The gradient of {name} would take the statistics that it fits as constants, so it can be far from the "
            'true one, even in sign. Pass gradient="fixed_fit" to accept that, or set fixed_fit = True on a model that '
            'is built already. Other methods, such as "smooth", have exact gradients.'
        )
        return value if self.fixed_fit else refusing_gradient(value, reason)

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

    def _noise_level(self, given: Scalar | None) -> Scalar | None:
        if given is None:
            return self.sigma
        if "sigma" in self.unusable:
            raise checks.OptionError(f"{self.name} takes no sigma. Use a model such as lrtv or smooth.")
        self._refuse_unusable_sigma(given)
        return given

    def _refuse_unusable_sigma(self, sigma: Scalar) -> None:
        if self.noise is None:
            raise checks.OptionError('sigma is unusable without noise. Add noise="gaussian" or noise="laplace".')
        if self.noise == "poisson":
            raise checks.OptionError("Poisson noise has no sigma, since the counts set its level. Give plain counts.")
        if "V" in (self.layout or "") and not (isinstance(sigma, Tensor) and sigma.numel() > 1):
            raise checks.OptionError(_ONE_SIGMA)

    def _under_noise_model(self, data: Observation, request: Request) -> Solution:
        if self.noise != "poisson":
            if data.sigma is not None and data.precision is None and "V" in (self.layout or ""):
                raise checks.OptionError(_ONE_SIGMA)
            return self._in_user_units(data, request)
        if request.operator is not None:
            raise checks.OptionError("For counts through an operator, use a solver with the fidelity PoissonError.")
        return solve_counts(self._in_user_units, data, request)

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        weights = request.weights
        varying = callable(weights) or (isinstance(weights, list | tuple) and any(map(is_map, weights)))
        if self.periodic and (varying or request.operator is not None):
            raise checks.OptionError(
                "periodic cannot be used with an operator, or with weights from a map or a function."
            )
        if request.operator is not None:
            return self._through_operator(request.operator, data, request)
        estimated = self.noise is not None and data.sigma is None
        if data.values.is_complex() and (self.bounds is not None or estimated or data.layout.modes("V")):
            raise checks.OptionError("Complex data takes no bounds and no axis V, and its sigma must be given.")
        refuse_contradictions(data, self.bounds, self.noise)
        if data.sigma is None and has_concrete_values(data.values):
            if_any(may_have_variables(data), lambda: warn_of_mixed_units(self.name, data))
        return self._scaled(data, request)

    def _through_operator(self, operator: LinearOperator, data: Observation, request: Request) -> Solution:
        """Scale by a first guess at the unknown, solve, and scale back.

        The measurements are no guide to the scale. One Fourier coefficient, for example, outweighs every pixel.
        """
        if self.noise is not None and data.sigma is None:
            raise checks.OptionError("The noise of indirect measurements cannot be estimated. Give sigma.")
        if data.layout.modes("V") or "V" in (self.layout or ""):
            raise checks.OptionError("An operator needs an unknown in one unit, so the layout cannot have an axis V.")
        if data.sigma is not None:
            refuse_excess_noise(data.sigma, data)
        guess = back_projection(operator, filled_measurement(data))
        if guess.is_complex() and self.bounds is not None:
            raise checks.OptionError("A complex unknown takes no bounds.")
        everywhere = torch.ones_like(guess.real)
        unknown = Observation(guess, everywhere > 0, everywhere, request.unknown_layout or data.layout)
        unknown = unknown.normalised(clearance=None if self.shift else self.clearance)
        level = operator(torch.zeros_like(guess) + per_sample(unknown.offset, guess))
        scale = per_sample(unknown.scale, data.values)
        scaled = data._replace(
            values=(data.values - level) / scale * data.weight,
            readings=None if data.readings is None else (data.readings - level) / scale,
            sigma=None if data.sigma is None else data.sigma / unknown.scale,
            scale=unknown.scale,
            offset=unknown.offset,
        )
        start = unknown.values if request.start is None else unknown.from_user(request.start)
        if guess.shape == data.values.shape and not data.values.is_complex() and has_concrete_values(guess):
            request = request._replace(strictness=self._strictness(data))  # the gaps are then gaps in the unknown too
        solution = self.solve_observation(scaled, request._replace(start=start).showing(unknown.to_user))
        size = flat(start.detach().abs()).amax(1).clamp_min(1)
        refuse_divergence(self.name, solution.value, size, may_wait=self.tol != 0)
        details = solution.details | ({} if data.sigma is None else {"sigma": levels_in_user_units(data)})
        return replace(in_units(solution, unknown.to_user), method=self.name, details=details)

    def _scaled(self, data: Observation, request: Request) -> Solution:
        """Scale each sample and variable, solve, and scale back."""
        low, high = data.extremes()
        unknown = None
        if has_concrete_values(low):
            unknown = without_readings(data)
            data = data if unknown is None else data._replace(wanted=data.gaps & ~unknown)
            warn_of_missing_slices(self.name, data, self.interpolated_modes(data))
            request = request._replace(strictness=self._strictness(data))
        scaled = standardised(data)
        scaled = scaled.normalised(
            clearance=None if self.shift else self.clearance, extremes=(low, high) if scaled is data else None
        )
        scaled = scaled if data.readings is None else scaled._replace(readings=scaled.from_user(data.readings))
        constant = settled = low == high
        details = {}
        if self.noise is None:
            settled = constant | ~anywhere(data.gaps) if data.confidence is None and not self.has_parts else constant
        else:
            scaled = with_estimated_noise(scaled, self.noise) if data.sigma is None else with_scaled_noise(scaled)
        start = None if request.start is None else scaled.from_user(request.start)
        rings = [
            mode for mode in checked_rings(self.periodic, self.layout, data.layout.shape) if mode in data.layout.smooth
        ]
        request = request._replace(start=start, settled=settled).showing(scaled.to_user)
        if request.weights is None:  # otherwise the solver does so, once it has checked those too
            settle_checks()
        solution = solve_rings(self.solve_observation, rings, scaled, request)
        size = 1.0 if start is None else flat(start.detach().abs()).amax(1).clamp_min(1)
        refuse_divergence(self.name, solution.value, size, may_wait=self.tol != 0)
        if scaled.sigma is not None:
            details["sigma"] = levels_in_user_units(scaled._replace(sigma=solution.details.get("sigma", scaled.sigma)))
        scaled = scaled._replace(values=solution.value)  # which frees the scaled readings' memory for the result

        def in_user_units(value: Tensor) -> Tensor:
            value = scaled.to_user(value)
            value = self._if_fit_is_fixed(value, self.name) if self.fits_statistics else value
            # A low-rank penalty would pull a constant towards zero, where no other answer makes sense.
            if not (value.is_cpu and has_concrete_values(constant)) or constant.any():
                value = torch.where(broadcastable(constant, data.values), broadcastable(low, data.values), value)
            return value

        solution = in_units(solution, in_user_units)
        std, unit = solution.std, notes_on(scaled).unit
        if std is not None:
            std = (std * per_sample(scaled.scale, std) * (1 if unit is None else unit)).detach()
        rmse = None if solution.rmse is None else (solution.rmse * scaled.scale).detach()
        details = {**solution.details, **details}
        return replace(solution, method=self.name, details=details, rmse=rmse, std=std, unfilled=unknown)

    def _cast(self, value: Tensor, x: Tensor, data: Observation | None) -> Tensor:
        dtype = value.dtype if self.noise == "poisson" and not x.is_floating_point() else result_dtype(value, x)
        value = cast(value if self.bounds is None else clamped(value, self.bounds, dtype), dtype)
        if self.noise is not None or data is None:
            return value
        return keep_observed(data.mask if data.confidence is None else data.confidence >= 1, x, value)

    def _strictness(self, data: Observation) -> Scalar:
        """In a deep gap, steps are small long before the optimum is near."""
        dims = [mode + 1 for mode in data.layout.smooth] if self.tol and not self.sees_across_gaps else []
        near = data.mask
        for place, dim in enumerate(dims):  # in a box whose half-widths add up to that depth
            near = widened(near, [dim], (_SHALLOW + place) // len(dims))
        if not dims or not is_any(~near):
            return 1.0
        deepest = flat(depth(data.mask, dims) * data.mask.any(dims, keepdim=True)).amax(1).to(data.weight.dtype)
        room = self.tol / min(_TIGHTEST, self.stopping[1] / _STRICTEST)
        return ((deepest / _SHALLOW) ** 1.5).clamp(1, min(max(room, 1), _STRICTEST))


def _as_level(sigma: Any) -> Scalar:
    """A list or an array as a tensor. A number and a tensor stay as they are."""
    level: Scalar = sigma if isinstance(sigma, Tensor) or not np.ndim(sigma) else as_tensor(sigma, "sigma")
    return level
