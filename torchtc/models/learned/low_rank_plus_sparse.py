"""L+S-Net, for series of frames. Each block is

    L = SVT(X − S), by a learned share of the largest singular value
    S = X − L + CNN(X, L)
    X = L + S − γ ∇F(L + S)

W. Huang et al., "Deep low-rank plus sparse network for dynamic MR imaging", Medical Image Analysis 73, 2021.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchtc.functional.thresholding import weighted_svt
from torchtc.functional.unfolding import fold, unfold
from torchtc.models.learned.network import convolution
from torchtc.regularizers import Parts
from torchtc.solvers import ProximalGradient


class LowRank(nn.Module):
    """Lowers the singular values of the frames, which lie along ``mode``, by sigmoid(β) times the largest."""

    def __init__(self, mode: int):
        super().__init__()
        self.mode, self.beta = mode, nn.Parameter(torch.tensor(-2.0))

    def forward(self, x: Tensor) -> Tensor:
        return fold(weighted_svt(unfold(x, self.mode), lambda s: self.beta.sigmoid() * s[:, :1]), self.mode, x.shape)


class Sparse(nn.Module):
    """Three convolutions on the real and imaginary parts of X and L. The last starts as zero."""

    def __init__(self, width: int, generator: torch.Generator):
        super().__init__()
        sizes = ((4, width, 1.4), (width, width, 1.4), (width, 2, 0.0))
        first, second, last = (convolution(3, inputs, outputs, 3, gain, generator) for inputs, outputs, gain in sizes)
        self.layers = nn.Sequential(first, nn.LeakyReLU(inplace=True), second, nn.LeakyReLU(inplace=True), last)

    def forward(self, x: Tensor, rest: Tensor) -> Tensor:
        if x.ndim != 4:
            raise ValueError(f"This network takes a series of frames, with 3 axes, not the shape {tuple(x.shape[1:])}.")
        both = torch.stack([x + rest, rest], -1)
        channels = torch.view_as_real(both if x.is_complex() else both + 0j).flatten(-2).movedim(-1, 1)
        real, imaginary = self.layers(channels).to(x.real.dtype).unbind(1)
        return x + (torch.complex(real, imaginary) if x.is_complex() else real)


def low_rank_plus_sparse(mode: int, width: int, loop: Mapping[str, Any]) -> ProximalGradient:
    """The network, with a block for each iteration of the ``loop``. One more iteration takes the last data step."""
    generator, count = torch.Generator().manual_seed(0), loop["max_iter"]
    blocks = [
        Parts(low_rank=LowRank(mode), sparse=Sparse(width, generator)) for _ in range(1 if loop["tied"] else count)
    ]
    blocks = blocks * (count // len(blocks)) + [Parts(low_rank=nn.Identity(), sparse=nn.Identity())]
    return ProximalGradient([blocks], **{**loop, "max_iter": count + 1, "tol": 0, "learn": loop["learn"] and "steps"})
