"""An orthogonal transform of the tubes that is learned."""

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.functional.cosine import dct_matrix
from torchtc.functional.devices import portable
from torchtc.functional.precision import full_precision
from torchtc.signatures import typed

# A rotation wants a tenth of the learning rate that suits a solver's steps. This lets one rate serve both.
_PACE = 0.1


class LearnedTransform(nn.Module):
    """exp(A − Aᵀ) times the DCT, for tubes of ``size`` entries. Pass it as any ``transform``.

    It is orthogonal whatever A is, and A starts at zero. Calling it gives the matrix, in the dtype of ``like``.

    Example:
        >>> matrix = LearnedTransform(4)(torch.zeros(()))
        >>> torch.allclose(matrix @ matrix.mT, torch.eye(4), atol=1e-6)
        True
    """

    @typed
    def __init__(self, size: int):
        super().__init__()
        self.size = checks.integer("size", size)
        self.rotation = nn.Parameter(torch.zeros(self.size, self.size))

    def forward(self, like: Tensor) -> Tensor:
        a = _PACE * self.rotation.to(like.real.dtype)
        with full_precision(a):
            return portable(torch.linalg.matrix_exp, a - a.mT) @ dct_matrix(len(a), a)

    def extra_repr(self) -> str:
        return str(self.size)
