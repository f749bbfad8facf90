"""Linear maps on batch-first tensors, each with an adjoint and a bound on its norm."""

from torchtc.core.terms import Identity, LinearOperator
from torchtc.operators.blur import Blur
from torchtc.operators.gradient import Gradient
from torchtc.operators.sampling import Downsample, FourierSampling
from torchtc.operators.transform import LearnedTransform

__all__ = ["Blur", "Downsample", "FourierSampling", "Gradient", "Identity", "LearnedTransform", "LinearOperator"]
