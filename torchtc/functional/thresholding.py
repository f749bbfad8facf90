"""Singular value thresholding, with a backward that is right at repeated and zero singular values.

For a wide A with left singular vectors U, the result is W A, where W = U diag(g) Uᴴ and
g = max(1 − τ/s, 0). With incoming gradient G and M = Uᴴ G Aᴴ U,

    grad A = W G + U (Γ ∘ (M + Mᴴ)) Uᴴ A,    Γ_ij = (g_i − g_j) / (s_i² − s_j²),
    grad τ_i = −Re(M_ii) / s_i where s_i > τ_i.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.functional.batch import Scalar, full_precision, ratio, readable, root, tiny, working_dtype
from torchtc.functional.decomposition import decompose


def svt(matrices: Tensor, threshold: Scalar, *, method: str = "gram") -> Tensor:
    """Lower every singular value by ``threshold``, stopping at zero: the prox of the nuclear norm.

    Args:
        matrices: ``(..., m, n)``, real or complex.
        threshold: A number, or a tensor with one value for each index of the leading batch axes:
            ``(B,)`` or ``(B, K)`` for matrices ``(B, K, m, n)``.
        method: ``"gram"`` diagonalises the smaller Gram matrix; ``"svd"`` calls ``torch.linalg.svd``.

    Example:
        >>> svt(torch.diag(torch.tensor([3.0, 0.5])), 1.0).diagonal().round(decimals=4)
        tensor([2., 0.])
    """
    checks.choice("method", method, ("gram", "svd"))
    a = _wide(matrices)
    if isinstance(threshold, Tensor):
        if readable(threshold) and not (threshold >= 0).all():
            raise checks.OptionError("threshold must not be negative or NaN.")
    else:
        checks.number("threshold", threshold)
    return shrink(a, threshold, gram=method == "gram", like=matrices)


def shrink(matrices: Tensor, threshold: Scalar, *, gram: bool = True, like: Tensor | None = None) -> Tensor:
    """:func:`svt` without its checks, which read the threshold back from the device."""
    a = _wide(matrices)
    tau = _per_matrix(threshold, a)
    with full_precision(a):
        u, s = decompose(a, tau, gram)
        return _restore(_Threshold.apply(a, tau[..., None], u, s), matrices if like is None else like)


def weighted_svt(matrices: Tensor, thresholds: Callable[[Tensor], Tensor]) -> Tensor:
    """Lower each singular value by its own threshold.

    ``thresholds`` maps the descending singular values ``(..., min(m, n))`` to thresholds that broadcast
    against them and do not fall along the last axis. Gradients flow through it.

    Example:
        >>> keep_largest = lambda s: torch.tensor([0.0, 1.0])
        >>> weighted_svt(torch.diag(torch.tensor([3.0, 2.0])), keep_largest).diagonal()
        tensor([3., 1.])
    """
    a = _wide(matrices)
    with full_precision(a):
        u, s = decompose(a, _per_matrix(0.0, a))
        tau = thresholds(_attached(a, u, s)).to(s.dtype).expand_as(s)
        return _restore(_Threshold.apply(a, tau, u, s), matrices)


def singular_values(matrices: Tensor) -> Tensor:
    """Descending singular values, with a gradient that is finite everywhere."""
    a = _wide(matrices)
    with full_precision(a):
        return _attached(a, *decompose(a, _per_matrix(0.0, a)))


def _wide(matrices: Tensor) -> Tensor:
    if matrices.ndim < 2:
        raise ValueError(f"Expected matrices (..., m, n), but the shape is {tuple(matrices.shape)}.")
    a = matrices.to(working_dtype(matrices.dtype))
    return a.mT if a.shape[-2] > a.shape[-1] else a


def _restore(result: Tensor, like: Tensor) -> Tensor:
    result = result.mT if like.shape[-2] > like.shape[-1] else result
    return result.to(like.dtype) if like.is_floating_point() else result


def _per_matrix(threshold: Scalar, a: Tensor) -> Tensor:
    batch = a.shape[:-2]
    if not isinstance(threshold, Tensor):
        return a.real.new_full(batch, threshold)
    sizes = [*threshold.shape, *[1] * (len(batch) - threshold.ndim)]
    if any(size not in (1, wanted) for size, wanted in zip(sizes, [*batch, *[1] * len(sizes)], strict=False)):
        raise ValueError(
            f"threshold has shape {tuple(threshold.shape)}, but the matrices have batch shape {tuple(batch)}. "
            "Give a number, one value a sample or one value a matrix."
        )
    return threshold.to(a.device, a.real.dtype).reshape(sizes[: len(batch)]).expand(batch)


def _attached(a: Tensor, u: Tensor, s: Tensor) -> Tensor:
    """``s`` as a function of ``a``: to first order, the row norms of Uᴴ A with U held fixed."""
    if not (torch.is_grad_enabled() and a.requires_grad):
        return s
    largest = s[..., :1].clamp_min(tiny(s))
    rows = u.mH @ (FirstOrder.apply(a) / largest[..., None])
    lengths = largest * root((rows * rows.conj()).real.sum(-1))
    return s + (lengths - lengths.detach())


def _kept(s: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """Which singular values survive, and the share g of each that does."""
    active = (s > tau) | (tau == 0)
    return active, torch.where(active, 1 - tau / s.clamp_min(tiny(s)), 0)


def _divided_differences(s: Tensor, tau: Tensor, active: Tensor, g: Tensor) -> Tensor:
    """Γ, written so that equal singular values need no limit."""
    if tau.shape[-1] == 1:
        # With t = max(s, τ), g_i − g_j is τ (t_i − t_j) / (t_i t_j), which takes far fewer operations.
        t = s.maximum(tau)
        slope = ((t[..., :, None] - t[..., None, :]) / (s[..., :, None] - s[..., None, :])).nan_to_num(1.0)
        inverse, floored = 1 / t.clamp_min(1e-12), s.clamp_min(1e-12)
        slope = slope * (active[..., :, None] | active[..., None, :])
        return (
            (tau * inverse)[..., :, None]
            * inverse[..., None, :]
            * slope
            / (floored[..., :, None] + floored[..., None, :])
        )
    si, sj, ti, tj = s[..., :, None], s[..., None, :], tau[..., :, None], tau[..., None, :]
    both = ratio(ratio(ti + tj, si + sj) + ratio(tj - ti, si - sj), 2 * si * sj)
    mixed = ratio(g[..., :, None] - g[..., None, :], (si - sj) * (si + sj))
    return torch.where(active[..., :, None] & active[..., None, :], both, mixed)


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(a: Tensor, tau: Tensor, u: Tensor, s: Tensor) -> Tensor:
        w = (u * _kept(s, tau)[1][..., None, :]) @ u.mH
        # Keep the memory order of the input, so that folding the result needs no copy.
        return (a.mT @ w.mT).mT if a.stride(-2) < a.stride(-1) else w @ a

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, tau, u, s = ctx.saved_tensors
        with torch.no_grad(), full_precision(a):
            # In units of the largest singular value, so that no power of s overflows.
            largest = s[..., :1].clamp_min(tiny(s))
            active, g = _kept(s, tau)
            values, thresholds = s / largest, tau.minimum(largest) / largest
            rows, rotated = (u.mH @ a).div_(largest[..., None]), u.mH @ grad
            m = rotated @ rows.mH
            gamma = _divided_differences(values, thresholds, active, g)
            grad_a = u @ ((gamma * (m + m.mH)) @ rows).addcmul_(g[..., None], rotated)
            grad_tau = torch.where(active, -ratio(m.diagonal(dim1=-2, dim2=-1).real, values), 0).sum_to_size(tau.shape)
        return first_order_only(grad_a, grad, a, tau), first_order_only(grad_tau, grad, a, tau), None, None


def first_order_only(gradient: Tensor, *sources: Tensor) -> Tensor:
    """Make differentiating a hand-written gradient an error, where it would silently be wrong."""
    return _Refuse.apply(gradient, *sources) if torch.is_grad_enabled() else gradient


class FirstOrder(torch.autograd.Function):
    """The identity, for expressions that are right in value and first derivative only."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return first_order_only(grad, *ctx.saved_tensors)


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(
            "Second derivatives through singular value thresholding or an implicit gradient are not supported. "
            'Use a model without a low-rank term, such as "tv", with gradient="unrolled".'
        )
