"""Tensor mathematics with no state. Tensors are batch first; matrices are the last two axes."""

from torchtc.functional.cosine import dct, idct
from torchtc.functional.thresholding import svt, weighted_svt
from torchtc.functional.tubal import t_identity, t_inverse, t_product, t_svd, t_transpose, tubal_rank
from torchtc.functional.unfolding import fold, unfold
from torchtc.signatures import export_functions

__all__ = [
    "dct",
    "fold",
    "idct",
    "svt",
    "t_identity",
    "t_inverse",
    "t_product",
    "t_svd",
    "t_transpose",
    "tubal_rank",
    "unfold",
    "weighted_svt",
]
export_functions(globals())
