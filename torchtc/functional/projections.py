"""Shrinkage of entries and groups, and projections on norm balls."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc.functional.batch import Scalar, broadcastable, flat, per_sample, tiny


def soft_threshold(x: Tensor, threshold: Scalar) -> Tensor:
    """Move each entry towards zero by ``threshold``, a number or one value a sample."""
    limit = per_sample(threshold, x)
    return x - x.clamp(-limit, limit)  # type: ignore[arg-type]


def group_threshold(x: Tensor, threshold: Scalar, dims: Sequence[int]) -> Tensor:
    """Shorten each group of entries along ``dims`` by ``threshold``."""
    limit = per_sample(threshold, x)
    if list(dims) == [1] and x.shape[1] <= 4:
        # A few fused products are faster than a sum over a short outer axis.
        first, *others = x.split(1, 1)
        squares = first * first
        for other in others:
            squares.addcmul_(other, other)
    else:
        squares = (x * x).sum(tuple(dims), keepdim=True)
    return x * (1 - limit / squares.clamp_min(limit * limit + tiny(x)).sqrt())


def l1_ball_threshold(magnitudes: Tensor, radius: Scalar, weights: Tensor | None = None) -> Tensor:
    """The least τ ≥ 0 of each sample with ``sum(weights * max(magnitudes - τ, 0)) <= radius``."""
    values = flat(magnitudes)
    counts = torch.ones_like(values) if weights is None else flat(weights.expand_as(magnitudes))
    limit = per_sample(radius, values)
    with torch.no_grad():
        ordered, order = values.sort(descending=True)
        shares = counts.gather(1, order)
        candidates = ((ordered * shares).cumsum(1) - limit) / shares.cumsum(1)
        # The largest entry always counts, which covers a radius of zero.
        support = counts * ((values > candidates.amax(1, keepdim=True)) | (values == ordered[:, :1]))
    excess = (values * support).sum(1, keepdim=True) - limit
    return (excess / support.sum(1, keepdim=True)).clamp_min(0)[:, 0]


def project_l1_ball(x: Tensor, radius: Scalar) -> Tensor:
    """The nearest point to each sample whose absolute values sum to at most ``radius``."""
    return soft_threshold(x, broadcastable(l1_ball_threshold(x.abs(), radius), x))
