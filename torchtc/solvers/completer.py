"""The calling convention that solvers and models share."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.layout import Layout
from torchtc.core.masks import fitted, observed_entries
from torchtc.core.observation import Observation, check_batch
from torchtc.core.progress import Progress
from torchtc.core.solution import ConvergenceWarning, Solution
from torchtc.functional.batch import readable
from torchtc.functional.devices import exporting, float64_device, refuse_export
from torchtc.functional.precision import autocast_dtype, full_precision
from torchtc.functional.unfolding import reordered
from torchtc.solvers.compilation import Compiler, needed_a_value
from torchtc.solvers.loop import Request
from torchtc.solvers.state import transform


class Completer(nn.Module):
    """A module that maps a batch and its mask to a completed batch."""

    tol: float
    max_iter: int
    #: Which of "complex" data, a "confidence" and a table's "labels" it can make use of.
    takes: ClassVar[tuple[str, ...]] = ()
    _compiler: Compiler | None = None

    def compile(self, **options: Any) -> None:
        """Compile one iteration with ``torch.compile(**options)`` at the next call, and reuse it for all the others."""
        compiler = Compiler(options)
        for module in self.modules():
            if isinstance(module, Completer):
                module._compiler = compiler

    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, init: Tensor | None = None, confidence: Tensor | None = None
    ) -> Tensor:
        """Complete ``x``, of shape ``(B, *sample)``. ``mask`` is True where observed; ``init`` is a warm start.

        ``confidence`` weighs each observed entry in the misfit. It broadcasts as the mask does, and gets a gradient.
        """
        given: dict[str, Any] = {} if confidence is None else {"confidence": confidence}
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
    ) -> Solution:
        """As :meth:`forward`, but return a :class:`Solution`. What is outside ``region`` is left alone."""
        check_batch(x, mask, region, init)
        if x.is_complex() and "complex" not in self.takes:
            raise ValueError(
                f"Complex data is not for {self._name()}. Use a nuclear, tubal or TV model such as lrtv, "
                "or complete the real and imaginary parts as two channels."
            )
        if confidence is not None and "confidence" not in self.takes:
            raise ValueError(f"{self._name()} takes no confidence. Use a convex model such as lrtv, or unrolled.")
        if exporting() and self.tol != 0:
            raise checks.UnsupportedError(
                f"An ONNX graph runs a fixed number of iterations. Build {self._name()} with tol=0 and a max_iter."
            )
        autocast = autocast_dtype(x)
        with full_precision(x), self._threads(x):
            layout = self._layout(x)
            inside = mask
            if region is not None:
                letters = "B" + layout.letters
                mask, region = observed_entries(x, mask, letters), fitted(region, x, letters).expand_as(x)
                inside = mask & region
            if confidence is None:
                data = Observation.of(x, inside, layout)._replace(wanted=region)
            else:
                data = Observation.trusting(x, inside, layout, confidence)._replace(wanted=region)
            if x.shape[0] == 0:
                nothing = data.weight.new_zeros(0)
                attached = sum((p.sum().real.to(x.dtype) for p in self.parameters()), x.new_zeros(()))
                return Solution(
                    x + attached if x.is_floating_point() or x.is_complex() else x.clone(),
                    nothing.bool(),
                    nothing.long(),
                    nothing,
                    self._name(),
                )
            request = Request(_warm_start(init, data), history, Progress.start(progress))
            try:
                solution = self._in_user_units(data._replace(autocast=autocast), request)
            except RuntimeError as error:
                if exporting() and needed_a_value(error):
                    refuse_export("chooses its steps by looking at the data")
                raise
            finally:
                request.progress.close()
            value = self._cast(solution.value, x, data)
        if self.tol != 0 and readable(x) and not solution.converged.all():
            warnings.warn(
                f"{solution.method}: {int((~solution.converged).sum())} of {len(x)} samples stopped at max_iter, short "
                f"of the tolerance, with a residual of up to {solution.residual.max():.1e}. "
                "Raise max_iter, or pass tol=0 to run a fixed number of iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        unfilled = solution.unfilled
        if region is not None and mask is not None:
            value, unfilled = (
                keep_observed(~region, x, value),
                ~region & ~mask if unfilled is None else unfilled | (~region & ~mask),
            )
        return left_missing(replace(solution, value=value), x, unfilled)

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

    def _in_user_units(self, data: Observation, request: Request) -> Solution:
        return self.solve_observation(data, request)

    def _cast(self, value: Tensor, x: Tensor, data: Observation) -> Tensor:
        return cast(value, x.dtype)


def rearranged(
    solve: Callable[[Observation, Request], Solution],
    data: Observation,
    request: Request,
    order: Sequence[int],
    layout: Layout | None = None,
) -> Solution:
    """``solve`` with the modes in another ``order``, and then reshaped to ``layout`` if one is given."""
    moved = data.permuted(order)
    seen = moved if layout is None else moved.reshaped(layout)
    start = None if request.start is None else reordered(request.start, order).view_as(seen.values)
    solution = solve(seen, request._replace(start=start))
    return replace(solution, value=reordered(solution.value.reshape(moved.values.shape), order, back=True))


def in_double_precision(
    solve: Callable[[Observation, Request], Solution], data: Observation, request: Request
) -> Solution:
    """``solve`` in float64, on a device that has it. The solution is in the dtype and on the device of the data."""
    like = data.values
    device = float64_device(like)

    def there(t: Tensor) -> Tensor:
        return t.to(device).double() if t.is_floating_point() else t.to(device)

    def back(t: Tensor) -> Tensor:
        return (t.to(like.dtype) if t.is_floating_point() else t).to(like.device)

    solution = solve(data.mapped(there), transform(there, request))
    return replace(solution, **transform(back, vars(solution)))


def left_missing(solution: Solution, x: Tensor, unfilled: Tensor | None) -> Solution:
    """The solution with NaN at the ``unfilled`` entries. Whole numbers have none, so there they stay as in ``x``."""
    if unfilled is None:
        return solution
    value = (
        solution.value.masked_fill(unfilled, torch.nan)
        if x.is_floating_point() or x.is_complex()
        else keep_observed(unfilled, x, solution.value)
    )
    std = None if solution.std is None else solution.std.masked_fill(unfilled, torch.nan)
    return replace(solution, value=value, std=std, unfilled=unfilled)


def _warm_start(init: Tensor | None, data: Observation) -> Tensor | None:
    if init is None:
        return None
    if init.shape != data.values.shape:
        raise ValueError(f"init has shape {tuple(init.shape)}, but the data has {tuple(data.values.shape)}.")
    if readable(init) and not init.isfinite().all():
        raise ValueError("init holds NaN or inf. A warm start must have a value for every entry.")
    return init.to(data.values)
