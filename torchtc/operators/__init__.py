"""Linear maps on batch-first tensors, each with an adjoint and a bound on its norm."""

from torchtc.core.terms import Identity, LinearOperator
from torchtc.operators.blur import Blur
from torchtc.operators.gradient import Gradient

__all__ = ["Blur", "Gradient", "Identity", "LinearOperator"]
