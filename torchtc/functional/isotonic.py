"""Isotonic regression by recursive partitioning (Luss, Rosset and Shahar, 2012), on all fibres at once."""

import torch
from torch import Tensor

from torchtc.functional.batch import has_concrete_values
from torchtc.functional.devices import portable, widest_dtype


def isotonic(x: Tensor) -> Tensor:
    """The nearest sequence along the last axis that never falls.

    It is constant on blocks, with the mean of each. A block is cut where the running sum of its entries, less their
    mean, is least, as long as that is negative.
    """
    if not x.numel():
        return x.clone()
    size = x.shape[-1]
    # Sums over long fibres would lose the small steps in float32.
    values = x.to(widest_dtype(x))
    fixed, place = values.detach() - values.detach()[..., :1], torch.arange(size, device=x.device)
    block = torch.zeros_like(x, dtype=torch.int64)
    rounding = 8 * torch.finfo(fixed.dtype).eps * fixed.abs().sum(-1, keepdim=True)

    def over_blocks(t: Tensor, reduction: str) -> Tensor:
        return torch.zeros_like(t).scatter_reduce(-1, block, t, reduction, include_self=False).gather(-1, block)

    # Steps of even size take one round for each bit of the length, and any others at most one for each of a float's.
    for _ in range(size if has_concrete_values(x) else min(size, size.bit_length() + 53)):
        sums = (fixed - over_blocks(fixed, "mean")).cumsum(-1)
        least = (sums == over_blocks(sums, "amin")) & (sums < -rounding)
        starts = (place > over_blocks(torch.where(least, place, size), "amin")).long()
        if has_concrete_values(x) and not starts.any():
            break
        # A block is named by the place of its first entry.
        block = torch.where(starts > 0, over_blocks(torch.where(starts > 0, place, size), "amin"), block)
    # Rounding could leave a mean just under the one before it.
    means = over_blocks(values, "mean")
    highest = portable(lambda t: t.cummax(-1).values, means.detach())
    return (means + (highest - means.detach())).to(x.dtype) if means.requires_grad else highest.to(x.dtype)
