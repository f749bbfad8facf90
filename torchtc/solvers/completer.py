"""The calling convention that solvers and models share."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchtc.functional.batch import full_precision, readable
from torchtc.layout import Layout
from torchtc.observation import Observation, check_batch
from torchtc.solvers.loop import Request
from torchtc.solvers.solution import ConvergenceWarning, Solution


class Completer(nn.Module):
    """A module that maps a batch and its mask to a completed batch."""

    tol: float
    max_iter: int

    def forward(self, x: Tensor, mask: Tensor | None = None, *, init: Tensor | None = None) -> Tensor:
        """Complete ``x``, of shape ``(B, *sample)``. ``mask`` is True where observed; ``init`` is a warm start."""
        value: Tensor = self.solve(x, mask, init=init).value
        return value

    def solve(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        *,
        init: Tensor | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        """As :meth:`forward`, but return a :class:`Solution`."""
        check_batch(x)
        with full_precision(x):
            data = Observation.of(x, mask, self._layout(x))
            if len(x) == 0:
                nothing = data.values.new_zeros(0)
                return Solution(x.clone(), nothing.bool(), nothing.long(), nothing, self._name())
            solution = self._solve(data, Request(_warm_start(init, data), history, progress))
            value = self._cast(solution.value, x, data)
        if self.tol > 0 and readable(x) and not solution.converged.all():
            warnings.warn(
                f"{solution.method}: {int((~solution.converged).sum())} of {len(x)} samples stopped at "
                f"max_iter={self.max_iter} with a residual of up to {solution.residual.max():.1e}, above "
                f"tol={self.tol:g}. Raise max_iter, or pass tol=0 to run a fixed number of iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return replace(solution, value=value)

    def _name(self) -> str:
        return type(self).__name__

    def _layout(self, x: Tensor) -> Layout:
        return Layout.plain(x.shape[1:])

    def _solve(self, data: Observation, request: Request) -> Solution:
        raise TypeError(f"{type(self).__name__} is a base class; use one of its subclasses.")

    def _cast(self, value: Tensor, x: Tensor, data: Observation) -> Tensor:
        return cast(value, x.dtype)


def cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to ``dtype``, rounding to whole numbers and clipping to its range as needed."""
    if value.dtype == dtype:
        return value
    if dtype == torch.bool:
        return value > 0.5
    if dtype.is_floating_point:
        return value.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    # The largest 64-bit integers round upwards as floats, and would wrap around.
    high = torch.iinfo(dtype).max
    return value.round().clamp(float(torch.iinfo(dtype).min), float(high - (high >> 52))).to(dtype)


def _warm_start(init: Tensor | None, data: Observation) -> Tensor | None:
    if init is None:
        return None
    if init.shape != data.values.shape:
        raise ValueError(f"init has shape {tuple(init.shape)}, but the data has {tuple(data.values.shape)}.")
    if readable(init) and not init.isfinite().all():
        raise ValueError("init holds NaN or inf. A warm start must have a value for every entry.")
    return init.to(data.values)
