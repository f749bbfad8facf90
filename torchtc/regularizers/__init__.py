"""Terms with a value, ``term(x)``, and a proximal map, ``term.prox(x, step, data)``."""

from torchtc.core.terms import Denoiser, Split
from torchtc.regularizers.base import Regularizer
from torchtc.regularizers.blocks import LocallyLowRank
from torchtc.regularizers.correlated import CorrelatedVariation
from torchtc.regularizers.fourier import FourierSparsity
from torchtc.regularizers.learned import LearnedNuclearNorm
from torchtc.regularizers.lgamma import LGamma
from torchtc.regularizers.misfit import AbsoluteError, PoissonError, SquaredError
from torchtc.regularizers.nuclear import NuclearNorm, SumNuclearNorm
from torchtc.regularizers.parts import Parts
from torchtc.regularizers.patches import PatchLowRank
from torchtc.regularizers.smoothness import Smoothness
from torchtc.regularizers.sparsity import L1, L21
from torchtc.regularizers.total_variation import TotalVariation
from torchtc.regularizers.tubal import TubalNuclearNorm, TubeVariation

__all__ = [
    "L1",
    "L21",
    "AbsoluteError",
    "CorrelatedVariation",
    "Denoiser",
    "FourierSparsity",
    "LGamma",
    "LearnedNuclearNorm",
    "LocallyLowRank",
    "NuclearNorm",
    "Parts",
    "PatchLowRank",
    "PoissonError",
    "Regularizer",
    "Smoothness",
    "Split",
    "SquaredError",
    "SumNuclearNorm",
    "TotalVariation",
    "TubalNuclearNorm",
    "TubeVariation",
]
