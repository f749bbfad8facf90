"""Linear maps on batch-first tensors, each with an adjoint and a bound on its norm."""

from torchtc.core.linear_operator import Composition, Identity, LinearOperator
from torchtc.operators.blur import Blur
from torchtc.operators.functions import Linear
from torchtc.operators.gradient import Gradient
from torchtc.operators.sampling import Downsample, FourierSampling
from torchtc.operators.sensors import CodedSum, Coils
from torchtc.operators.transform import LearnedTransform

__all__ = [
    "Blur",
    "CodedSum",
    "Coils",
    "Composition",
    "Downsample",
    "FourierSampling",
    "Gradient",
    "Identity",
    "LearnedTransform",
    "Linear",
    "LinearOperator",
]
