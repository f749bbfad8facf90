"""The result of a solve."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A run stopped short of its tolerance."""


class UnfilledWarning(UserWarning):
    """A model has no way to fill some of the gaps."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A completed tensor and how it came about. Per-sample fields have shape ``(B,)``; ``(1,)`` with no batch.

    Attributes:
        value: The result, of the input's kind, shape, dtype and device.
        converged: Whether the residual reached ``tol``.
        iterations: The iterations that each sample took.
        residual: The solver's relative residual at the last of them.
        method: The name of the model or solver that was called.
        history: The residual after each iteration, ``(B, n)``, if it was asked for.
        details: Per-sample facts of the method, such as ``"sigma"`` or ``"ranks"``.
        chosen: From ``auto``, what it chose for each sample, such as ``"0.85 nonlocal + 0.15 tctv"``.
        rmse: From ``auto``, the estimated root mean squared error on the missing entries, in the data's units.
    """

    value: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    method: str
    history: Tensor | None = None
    details: dict[str, Tensor] = field(default_factory=dict)
    chosen: tuple[str, ...] | None = None
    rmse: Tensor | None = None
