"""low ≤ x ≤ high."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtc.core.bounds import beside, parse_bounds
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint
from torchtc.functional.batch import Scalar
from torchtc.signatures import in_working_dtype, typed


class Box(Constraint):
    """Every entry lies between ``low`` and ``high``, in the data's units; ``None`` leaves an end open.

    An end is a number, or an array that broadcasts against the batch.

    Example:
        >>> Box(0, 1).prox(torch.tensor([[-1.0, 0.5, 2.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    @typed
    def __init__(self, low: Any = 0.0, high: Any = 1.0):
        super().__init__()
        self.low, self.high = parse_bounds((low, high))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        if x.is_complex():
            raise ValueError("Complex numbers have no order, so they cannot be kept in a Box.")
        if data is None and not isinstance(self.low, Tensor) and not isinstance(self.high, Tensor):
            return x.clamp(self.low, self.high)
        low, high = (self._limit(end, x, data) for end in (self.low, self.high))
        return x if low is None and high is None else x.clamp(low, high)

    @staticmethod
    def _limit(end: Scalar, x: Tensor, data: Observation | None) -> Tensor | None:
        if not isinstance(end, Tensor) and abs(end) == math.inf:
            return None
        limit = beside(end, x) if data is None or data.notes is None else data.notes.placed(end, x)
        # An infinite end is kept out of the scaling, whose gradient it would turn into NaN.
        return limit if data is None else torch.where(limit.isinf(), limit, data.from_user(limit.nan_to_num(0, 0, 0)))

    def extra_repr(self) -> str:
        return f"{self.low}, {self.high}"
