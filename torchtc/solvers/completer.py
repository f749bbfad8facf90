"""The calling convention that solvers and models share."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.deferred import gathered_checks, if_any
from torchtc.core.layout import Layout
from torchtc.core.linear_operator import LinearOperator, is_physics, operator_option
from torchtc.core.masks import entry_levels, fitted, observed_entries
from torchtc.core.observation import Observation, check_batch, data_dtype
from torchtc.core.progress import Progress
from torchtc.core.solution import ConvergenceWarning, Solution, with_estimates, with_parts
from torchtc.core.weights import checked_weight, refuse_negative
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, has_concrete_values
from torchtc.functional.devices import exporting, refuse_capture, refuse_export
from torchtc.functional.precision import autocast_dtype, full_precision
from torchtc.operators.functions import Linear, Physics
from torchtc.operators.verification import verify
from torchtc.solvers.compilation import Compiler
from torchtc.solvers.copies import is_all_ours
from torchtc.solvers.options import LoopOptions
from torchtc.solvers.request import Request, TermWeights, WeightFunction
from torchtc.torch_internals import is_branch_on_data


class Completer(nn.Module):
    """A module that maps a batch and its mask to a completed batch."""

    #: The options of its loop.
    loop: LoopOptions
    #: Which of "complex" data, a "confidence", an "operator", "weights" and a table's "labels" it can make use of.
    takes: ClassVar[tuple[str, ...]] = ()
    #: Whether each of its iterations has an estimate of the result.
    has_iterates: ClassVar[bool] = True
    _compiler: Compiler | None = None

    @property
    def max_iter(self) -> int:
        """The most iterations that it runs."""
        return self.loop.max_iter

    @property
    def tol(self) -> float:
        """The relative residual at which a sample stops; 0 for none."""
        return self.loop.tol

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("max_iter", "tol") and hasattr(self, "loop"):
            self._change_stopping(name, value)
        elif name in ("learn", "tied", "gradient") and isinstance(value, bool | str) and hasattr(self, "loop"):
            raise checks.OptionError(f"{name} is fixed once a module is built. Build another, with {name}={value!r}.")
        else:
            super().__setattr__(name, value)

    def _change_stopping(self, name: str, value: Any) -> None:
        if name == "max_iter":
            self.loop = replace(self.loop, max_iter=checks.integer(name, value))
        else:
            self.loop = replace(self.loop, tol=checks.number(name, value))

    def compile(self, **options: Any) -> None:
        """Compile one iteration with ``torch.compile(**options)`` at the next call, and reuse it for all the others.

        With ``mode="reduce-overhead"`` and ``tol=0``, all iterations become one graph, which a GPU replays.
        """
        compiler = Compiler(options)
        for module in self.modules():
            if isinstance(module, Completer):
                module._compiler = compiler

    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        *,
        init: Tensor | None = None,
        confidence: Tensor | None = None,
        operator: LinearOperator | None = None,
        sigma: Scalar | None = None,
        weights: TermWeights | WeightFunction | None = None,
    ) -> Tensor:
        """Complete a batch.

        Args:
            x: The data, of shape ``(B, *sample)``.
            mask: True where it is observed.
            init: An estimate of the unknown to start from.
            confidence: The weight of each observed entry in the misfit. It broadcasts as the mask does.
            operator: H, if the data measures H times the unknown. The mask applies to the measurement.
            sigma: The noise level, in the data's units: a number, one value a sample, or a tensor that broadcasts.
            weights: A factor on each term, in the order of the terms: ``None``, a number, one value a sample, or a
                map with as many axes as the batch. Or a function from ``(iteration, estimate)`` to such a list.

        All of them but the mask get gradients. ``operator`` and ``sigma`` replace those that the module was built with.
        """
        inputs = {"confidence": confidence, "operator": operator, "sigma": sigma, "weights": weights}
        given: dict[str, Any] = {name: value for name, value in inputs.items() if value is not None}
        value: Tensor = self.solve(x, mask, init=init, **given).value
        return value

    def solve(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        *,
        init: Tensor | None = None,
        history: bool = False,
        progress: bool = False,
        region: Tensor | None = None,
        confidence: Tensor | None = None,
        operator: LinearOperator | None = None,
        sigma: Scalar | None = None,
        weights: TermWeights | WeightFunction | None = None,
        iterates: bool = False,
    ) -> Solution:
        """As :meth:`forward`, but return a :class:`Solution`. What is outside ``region`` is left alone.

        ``history`` records the residual of every iteration, and ``iterates`` its estimate.
        """
        check_batch(x, mask, region, init)
        self._refuse_unusable(x, confidence=confidence, operator=operator_option(operator), weights=weights)
        if iterates and not self.has_iterates:
            raise checks.OptionError(f"{self._name()} has no iterates. Use a model such as lrtv, smooth or unrolled.")
        if operator is None and "operator" in self.takes:
            operator = getattr(self, "operator", None)
        if operator is not None and region is not None:
            raise checks.OptionError("A region marks entries of the data, so it cannot be used with an operator.")
        if x.shape[0] == 0:
            return self._of_empty_batch(x, iterates=iterates)
        autocast = autocast_dtype(x)
        with gathered_checks(), full_precision(x), self._threads(x):
            # The layout describes the unknown, whose shape and dtype only the operator knows.
            operator, unknown = (None, x) if operator is None else _checked_operator(operator, x)
            layout = self._layout(unknown)
            measured = layout if operator is None else _layout_of_measurement(layout, x)
            inside = mask
            if region is not None:
                letters = "B" + layout.letters
                mask, region = observed_entries(x, mask, letters), fitted(region, x, letters).expand_as(x)
                inside = mask & region
            if confidence is None:
                data = Observation.of(x, inside, measured)
            else:
                data = Observation.trusting(x, inside, measured, confidence)
            data = self._with_noise_level(sigma, data._replace(wanted=region, autocast=autocast))
            request = Request(
                start=_warm_start(init, unknown, data),
                operator=operator,
                unknown_layout=None if operator is None else layout,
                weights=weights,
                start_is_given=init is not None,
                sigma_is_given=data.sigma is not None,
                history=history,
                iterates=iterates,
                progress=Progress.start(progress),
            )
            try:
                solution = self._under_noise_model(data, request)
            except RuntimeError as error:
                if exporting() and is_branch_on_data(error):
                    refuse_export("chooses its steps by looking at the data")
                raise
            finally:
                request.progress.close()
            solution = with_estimates(solution, lambda value: self._cast(value, x, data if operator is None else None))
            if self.tol != 0 and has_concrete_values(x):
                if_any(~solution.converged, partial(_warn_of_stopping_short, solution))
        unfilled = solution.unfilled
        if region is not None and mask is not None:
            solution = with_estimates(solution, partial(keep_observed, ~region, x))
            unfilled = ~region & ~mask if unfilled is None else unfilled | (~region & ~mask)
        return left_missing(solution, x, unfilled)

    def _refuse_unusable(self, x: Tensor, **inputs: Any) -> None:
        if x.is_complex() and "complex" not in self.takes:
            raise ValueError(
                f"Complex data is not for {self._name()}. Use a nuclear, tubal or TV model such as lrtv, "
                "or complete the real and imaginary parts as two channels."
            )
        for name, value in inputs.items():
            if value is not None and name not in self.takes:
                raise checks.OptionError(f"{self._name()} takes no {name}. Use a convex model such as lrtv or tv.")
        if self.tol != 0:
            refuse_capture("stops by a tolerance", x.device)
        if exporting() and self.tol != 0:
            raise checks.UnsupportedError(
                f"An ONNX graph runs a fixed number of iterations. Build {self._name()} with tol=0 and a max_iter."
            )

    def _of_empty_batch(self, x: Tensor, *, iterates: bool) -> Solution:
        """It depends on every parameter, as the other processes of a distributed run expect."""
        nothing = x.new_zeros(0, dtype=working_dtype(x.dtype)).real
        attached = sum((p.sum().real.to(x.dtype) for p in self.parameters()), x.new_zeros(()))
        value = x + attached if x.is_floating_point() or x.is_complex() else x.clone()
        recorded = torch.stack([value] * (1 if self.tol != 0 else self.max_iter), 1) if iterates else None
        return Solution(value, nothing.bool(), nothing.long(), nothing, self._name(), iterates=recorded)

    def _with_noise_level(self, given: Scalar | None, data: Observation) -> Observation:
        """The data with its noise level in the user's units, unless there is none or it is to be estimated."""
        if given is not None:
            refuse_negative("sigma", given)
        sigma, weight = self._noise_level(given), data.weight
        if sigma is None:
            return data
        if (
            isinstance(sigma, Tensor)
            and (levels := entry_levels(sigma, weight.shape, "B" + data.layout.letters)) is not None
        ):
            return data.with_levels(levels.to(weight.device, weight.dtype))
        return data._replace(sigma=weight.new_ones(weight.shape[0]) * checked_weight(sigma, data.values, "sigma"))

    def _noise_level(self, given: Scalar | None) -> Scalar | None:
        """The level that is ``given`` with the call, if it can be used, or else the module's."""
        return given

    def _name(self) -> str:
        return type(self).__name__

    def _threads(self, x: Tensor) -> AbstractContextManager[None]:
        return nullcontext()

    def _layout(self, x: Tensor) -> Layout:
        return Layout.plain(x.shape[1:])

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        """Solve an observation that is checked, and scaled if this is a model. The result is in the same units.

        This is how modules call one another: it checks nothing, warns of nothing and casts nothing.
        """
        raise checks.OptionError(f"{type(self).__name__} is a base class; use one of its subclasses.")

    def _under_noise_model(self, data: Observation, request: Request) -> Solution:
        """Solve checked data. A model first transforms it here, if its noise is not additive."""
        return self._in_user_units(data, request)

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        return self.solve_observation(data, request)

    def _cast(self, value: Tensor, x: Tensor, data: Observation | None) -> Tensor:
        """A result in the dtype of ``x``. There is no ``data`` if ``x`` measures the result through an operator."""
        return cast(value, result_dtype(value, x))


def _warn_of_stopping_short(solution: Solution) -> None:
    warnings.warn(
        f"{solution.method}: {int((~solution.converged).sum())} of {len(solution.converged)} samples stopped at "
        f"max_iter, short of the tolerance, with a residual of up to {solution.residual.max():.1e}. "
        "Raise max_iter, or pass tol=0 to run a fixed number of iterations.",
        ConvergenceWarning,
        stacklevel=4,
    )


def result_dtype(value: Tensor, x: Tensor) -> torch.dtype:
    """That of ``x``. But through an operator, a real unknown can have complex measurements, and the other way round."""
    if value.is_complex() == x.is_complex():
        return x.dtype
    return value.dtype if value.is_complex() else x.real.dtype


def _checked_operator(operator: Any, y: Tensor) -> tuple[LinearOperator, Tensor]:
    """The operator, tested if a user wrote it, and a tensor like the unknown of which ``y`` is a measurement."""
    zeros = torch.zeros_like(y, dtype=data_dtype(y))
    operator = Physics(operator, zeros) if is_physics(operator) else operator
    with torch.no_grad():
        unknown = operator.adjoint(zeros)
    # These two test themselves, and only when they are new or have changed.
    if not (is_all_ours(operator) or isinstance(operator, Linear | Physics)):
        verify(operator, unknown, operator.norm_bound())
    return operator, unknown


def _layout_of_measurement(unknown: Layout, x: Tensor) -> Layout:
    """It has the letters of the unknown if it has as many axes."""
    shape = tuple(x.shape[1:])
    return Layout(unknown.letters, shape) if len(shape) == len(unknown.shape) else Layout.plain(shape)


def left_missing(solution: Solution, x: Tensor, unfilled: Tensor | None) -> Solution:
    """The solution with NaN at the ``unfilled`` entries. Whole numbers have none, so there they stay as in ``x``."""
    if unfilled is None:
        return solution
    if x.is_floating_point() or x.is_complex():
        solution = with_estimates(solution, lambda value: value.masked_fill(unfilled, torch.nan))
    else:
        solution = with_estimates(solution, partial(keep_observed, unfilled, x))
    std = None if solution.std is None else solution.std.masked_fill(unfilled, torch.nan)
    solution = with_parts(solution, lambda part: part.masked_fill(unfilled, torch.nan))
    return replace(solution, std=std, unfilled=unfilled)


def _warm_start(init: Tensor | None, unknown: Tensor, data: Observation) -> Tensor | None:
    if init is None:
        return None
    if init.shape != unknown.shape:
        raise ValueError(
            f"init has shape {tuple(init.shape)}, but it estimates the result, which has {tuple(unknown.shape)}."
        )
    if init.is_complex() and not unknown.is_complex():
        raise ValueError("init is complex, but it is an estimate of the result, which is real.")
    if has_concrete_values(init):
        if_any(~init.isfinite(), _refuse_gaps_in_init)
    precision = data.weight.dtype
    return init.to(
        data.values.device, torch.promote_types(precision, torch.complex64) if unknown.is_complex() else precision
    )


def _refuse_gaps_in_init() -> None:
    raise ValueError("init holds NaN or inf. A warm start must have a value for every entry.")
