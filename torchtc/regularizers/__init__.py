"""Terms with a value, ``term(x)``, and a proximal map, ``term.prox(x, step, data)``."""

from torchtc.regularizers.base import Regularizer
from torchtc.regularizers.misfit import AbsoluteError, SquaredError
from torchtc.regularizers.nuclear import NuclearNorm, SumNuclearNorm
from torchtc.regularizers.sparsity import L1, L21
from torchtc.regularizers.total_variation import TotalVariation
from torchtc.terms import Denoiser

__all__ = [
    "L1",
    "L21",
    "AbsoluteError",
    "Denoiser",
    "NuclearNorm",
    "Regularizer",
    "SquaredError",
    "SumNuclearNorm",
    "TotalVariation",
]
