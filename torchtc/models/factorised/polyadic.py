"""Sums of rank-one tensors (CP), given as one factor ``(B, I_n, R)`` a mode."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc.functional.unfolding import fold

# How many entries an intermediate product may have.
_CHUNK = 2**22


def assemble(factors: Sequence[Tensor]) -> Tensor:
    """The tensor Σ_r a¹_r ∘ … ∘ aᴺ_r."""
    sizes = [factor.shape[1] for factor in factors]
    longest = sizes.index(max(sizes))
    rest = torch.ones_like(factors[0][:, :1])
    for mode, factor in enumerate(factors):
        rest = rest if mode == longest else (rest[:, :, None] * factor[:, None]).flatten(1, 2)
    return fold(factors[longest] @ rest.mT, longest, (len(rest), *sizes)).contiguous()


def contract(x: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
    """For each r, ``x`` contracted with column r of every factor but that of ``mode``: ``(B, I_mode, R)``."""
    others = sorted((m for m in range(len(factors)) if m != mode), key=lambda m: x.shape[m + 1])
    rank = factors[mode].shape[2]
    if not others:
        return x[..., None].expand(-1, -1, rank)
    # The longest mode goes first, by a matrix product; what is left of x is small beside it.
    moved = x.permute(0, mode + 1, *[m + 1 for m in others])
    rows, parts = moved.reshape(len(x), -1, moved.shape[-1]), []
    width = max(1, _CHUNK // rows.shape[1])
    for first in range(0, rank, width):
        columns = [factors[m][..., first : first + width] for m in others]
        part = rows @ columns[-1]
        for factor in reversed(columns[:-1]):
            part = (part.unflatten(1, (-1, factor.shape[1])) * factor[:, None]).sum(2)
        parts.append(part)
    return torch.cat(parts, 2)
