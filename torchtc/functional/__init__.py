"""Tensor mathematics with no state. Tensors are batch first; matrices are the last two axes."""

from torchtc.functional.cosine import dct, idct
from torchtc.functional.thresholding import svt, weighted_svt
from torchtc.functional.unfolding import fold, unfold

__all__ = ["dct", "fold", "idct", "svt", "unfold", "weighted_svt"]
