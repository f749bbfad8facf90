"""low ≤ x ≤ high."""

import math

from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint
from torchtc.functional.batch import Scalar, broadcastable


class Box(Constraint):
    """Every entry lies between ``low`` and ``high``, in the data's units; ``None`` leaves an end open.

    Example:
        >>> Box(0, 1).prox(torch.tensor([[-1.0, 0.5, 2.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    def __init__(self, low: float | None = 0.0, high: float | None = 1.0):
        super().__init__()
        self.low, self.high = checks.interval("bounds", (low, high))

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        if data is None:
            return x.clamp(self.low, self.high)
        low, high = (
            None if abs(end) == math.inf else data.from_user(broadcastable(x.new_full((len(x),), end), x))
            for end in (self.low, self.high)
        )
        return x if low is None and high is None else x.clamp(low, high)

    def extra_repr(self) -> str:
        return f"{self.low}, {self.high}"
