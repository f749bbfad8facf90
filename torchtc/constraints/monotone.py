"""x never falls, or never rises, along a mode."""

from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar
from torchtc.functional.isotonic import isotonic
from torchtc.functional.unfolding import dimension
from torchtc.signatures import in_working_dtype, typed


class Monotone(Constraint):
    """No fibre along ``mode`` ever falls; or ever rises, if it is ``decreasing``. The prox is isotonic regression.

    Example:
        >>> Monotone(0).prox(torch.tensor([[1.0, 3.0, 2.0, 4.0]]))
        tensor([[1.0000, 2.5000, 2.5000, 4.0000]])
    """

    @typed
    def __init__(self, mode: int = 0, *, decreasing: bool = False):
        super().__init__()
        self.mode = checks.integer("mode", mode, -64)
        self.decreasing = checks.choice("decreasing", decreasing, (False, True))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        if x.is_complex():
            raise ValueError("Complex numbers have no order, so they cannot be kept Monotone.")
        dim, sign = dimension(self.mode, x.ndim), -1 if self.decreasing else 1
        rising = sign * x.to(working_dtype(x.dtype)).movedim(dim, -1)
        return (sign * isotonic(rising)).movedim(-1, dim).to(x.dtype)

    def extra_repr(self) -> str:
        return f"{self.mode}, decreasing={self.decreasing}"
