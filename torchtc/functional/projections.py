"""Shrinkage of entries and groups, and projections on norm balls."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc.functional.batch import Scalar, broadcastable, flat, per_sample, ratio, root, squares, tiny, total, traced

_NEWTON_STEPS = 8


def soft_threshold(x: Tensor, threshold: Scalar) -> Tensor:
    """Move each entry towards zero by ``threshold``, a number or one value a sample."""
    return shrunk(x, per_sample(threshold, x.real))


def shrunk(x: Tensor, limit: Scalar) -> Tensor:
    """Move each entry towards zero by ``limit``, which broadcasts."""
    if x.is_complex():
        return _shortened(x, squares(x), limit)
    return x - x.clamp(-limit, limit)  # type: ignore[arg-type]


def half_thresholded(x: Tensor, step: Scalar) -> Tensor:
    """The prox of ``step`` times the square root of each entry's size (Xu et al., 2012). ``step`` broadcasts."""
    # The limit over the entry's size, to the power 3/2. The entries for which that is 1 or more become zero.
    fourth_root = (squares(x) + tiny(x) ** 0.5).rsqrt().sqrt()
    share = (1.5**1.5 * step * fourth_root**3).clamp_max(1)
    return x * ((share < 1) * (2 / 3) * (1 + (2 / 3 * (-(0.5**0.5) * share).acos()).cos()))


def _shortened(x: Tensor, squared: Tensor, limit: Scalar) -> Tensor:
    return x * (1 - limit / squared.clamp_min(limit * limit + tiny(x)).sqrt())


def group_threshold(x: Tensor, threshold: Scalar, dims: Sequence[int]) -> Tensor:
    """Shorten each group of entries along ``dims`` by ``threshold``, a number or one value a sample."""
    return shrunk_groups(x, per_sample(threshold, x.real), dims)


def shrunk_groups(x: Tensor, limit: Scalar, dims: Sequence[int]) -> Tensor:
    """Shorten each group of entries along ``dims`` by ``limit``, which broadcasts and is constant along them."""
    if list(dims) == [1] and x.shape[1] <= 4 and not (x.is_complex() or traced()):
        # A few fused products are faster than a sum over a short outer axis.
        first, *others = x.split(1, 1)
        squared = first * first
        for other in others:
            squared = torch.addcmul(squared, other, other)
    else:
        squared = squares(x).sum(tuple(dims), keepdim=True)
    return _shortened(x, squared, limit)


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
    return soft_threshold(x, l1_ball_threshold(x.abs(), radius))


def project_weighted_l1_ball(x: Tensor, radius: Scalar, weights: Tensor) -> Tensor:
    """The nearest point to each sample with ``sum(weights * abs(x)) <= radius``."""
    level = l1_ball_threshold(ratio(x.abs(), weights), radius, weights**2 + tiny(weights) ** 0.5)
    return shrunk(x, broadcastable(level, weights) * weights)


def project_ellipsoid(x: Tensor, radius: Tensor, weights: Tensor) -> Tensor:
    """The nearest point to each sample with ``sum(weights * abs(x)²) <= radius²``: x / (1 + λ weights) for some λ."""
    weighted, level = weights * squares(x), torch.zeros_like(total(weights))
    for _ in range(_NEWTON_STEPS):
        # The reciprocal of the length is nearly linear in λ, so Newton's method on it rises to the root in a few steps.
        factor = 1 / (1 + broadcastable(level, weights) * weights)
        squared, slope = total(weighted * factor**2), total(weighted * weights * factor**3)
        level = (
            level
            + (root(squared) / (radius + 1e-9 * root(total(weighted)) + tiny(x) ** 0.25) - 1) * ratio(squared, slope)
        ).clamp_min(0)
    return x / (1 + broadcastable(level, weights) * weights)
