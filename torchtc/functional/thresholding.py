"""Singular value thresholding, with a backward that is right at repeated and zero singular values.

For a wide A with left singular vectors U, the result is W A, where W = U diag(g) Uᴴ and
g = max(1 − τ/s, 0). With incoming gradient G and M = Uᴴ G Aᴴ U,

    grad A = W G + U (Γ ∘ (M + Mᴴ)) Uᴴ A,    Γ_ij = (g_i − g_j) / (s_i² − s_j²),
    grad τ_i = −Re(M_ii) / s_i where s_i > τ_i.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, has_concrete_values, ratio, root, tiny, tracked
from torchtc.functional.decomposition import decompose, decompose_each
from torchtc.functional.derivatives import FirstOrder, first_order_only, with_signature
from torchtc.functional.devices import adjoint, exporting
from torchtc.functional.precision import full_precision
from torchtc.functional.products import thresholded

_METHODS = ("auto", "gram", "gram_double", "svd", "products", "products_twice")
# In a smaller matrix, leaving out the singular vectors that are not needed gains nothing.
_ROWS_TO_TRIM = 64


class _Route(NamedTuple):
    """A method, and the matrices for which ``"auto"`` takes it."""

    on_cpu: bool
    dtype: torch.dtype
    most_rows: float
    method: str


# The first row that fits counts. A decomposition makes the host wait for an accelerator, and needs float64 there.
# On Hopper in float32, products won except on one large matrix alone: see ``python -m benchmarks.gpu --only svt``.
_ROUTES = (
    _Route(False, torch.float32, math.inf, "products_twice"),
    _Route(False, torch.float64, math.inf, "gram"),
    _Route(True, torch.float32, math.inf, "gram"),
    _Route(True, torch.float64, math.inf, "gram"),
)


def svt_option(method: str, name: str = "svt") -> str:
    """Check an option that chooses how to threshold."""
    return checks.choice(name, method, _METHODS)


def svt(matrices: Tensor, threshold: Scalar, *, method: str = "auto") -> Tensor:
    """Lower every singular value by ``threshold``, stopping at zero: the prox of the nuclear norm.

    Args:
        matrices: ``(..., m, n)``, real or complex.
        threshold: A number, or a tensor with one value for each index of the leading batch axes:
            ``(B,)`` or ``(B, K)`` for matrices ``(B, K, m, n)``.
        method: ``"gram"`` diagonalises the smaller Gram matrix, on a CPU in float32 where that resolves the threshold.
            ``"gram_double"`` always does so in float64, and ``"svd"`` calls ``torch.linalg.svd``.
            ``"products"`` needs only matrix products, and gives second derivatives. In float32 it resolves thresholds
            down to 10⁻³ of the largest singular value, and ``"products_twice"`` down to 10⁻⁵. ``"auto"`` takes the
            latter for float32 off the CPU, and otherwise ``"gram"``. An export to ONNX always uses products.

    Example:
        >>> svt(torch.diag(torch.tensor([3.0, 0.5])), 1.0).diagonal().round(decimals=4)
        tensor([2., 0.])
    """
    svt_option(method, "method")
    if isinstance(threshold, Tensor):
        if has_concrete_values(threshold) and not (threshold >= 0).all():
            raise checks.OptionError("threshold must not be negative or NaN.")
    else:
        checks.number("threshold", threshold)
    return shrink(matrices, threshold, method)


def shrink(matrices: Tensor, threshold: Scalar, method: str) -> Tensor:
    """:func:`svt` without its checks, which read the threshold back from the device."""
    a = _wide(matrices)
    tau = _per_matrix(threshold, a, matrices.shape[:-2])
    if exporting() and method != "products":
        method = "products_twice"
    elif method == "auto":
        method = _route(a)
    with full_precision(a):
        if method.startswith("products") and 0 not in a.shape[1:]:
            return _restore(thresholded(a, tau, twice=method == "products_twice"), matrices)
        smallest = torch.zeros_like(tau) if method == "gram_double" else tau
        return _restore(_Threshold.apply(a, tau, *decompose(a, smallest, method != "svd")), matrices)


def _route(a: Tensor) -> str:
    """The method for a stack of wide matrices. Their number plays no part, so a sample's batch cannot change it."""
    kind = (a.is_cpu, a.real.dtype)
    return next(row.method for row in _ROUTES if (row.on_cpu, row.dtype) == kind and a.shape[1] <= row.most_rows)


def for_low_thresholds(method: str) -> str:
    """The method itself, or its form that resolves thresholds below 10⁻³ of the largest singular value."""
    return "products_twice" if method == "products" else method


def weighted_svt(matrices: Tensor, thresholds: Callable[[Tensor], Tensor]) -> Tensor:
    """Lower each singular value by its own threshold.

    ``thresholds`` maps the descending singular values ``(..., min(m, n))`` to thresholds that broadcast
    against them and do not fall along the last axis. Gradients flow through it.

    Example:
        >>> keep_largest = lambda s: torch.tensor([0.0, 1.0])
        >>> weighted_svt(torch.diag(torch.tensor([3.0, 2.0])), keep_largest).diagonal()
        tensor([3., 1.])
    """
    return weighted_svts([matrices], lambda values: [thresholds(values[0].flip(-1)).expand_as(values[0]).flip(-1)])[0]


def weighted_svts(stacks: Sequence[Tensor], thresholds: Callable[[list[Tensor]], Sequence[Tensor]]) -> list[Tensor]:
    """:func:`weighted_svt` of several stacks with one batch shape, at once. Here the singular values ascend."""
    wide = [_wide(matrices) for matrices in stacks]
    with full_precision(wide[0]):
        parts = [(a, u, s) for a, (u, s) in zip(wide, decompose_each(wide), strict=True)]
        values = [_attached(a, u, s).reshape(*stacks[0].shape[:-2], s.shape[1]) for a, u, s in parts]
        return [
            _restore(_Threshold.apply(a, tau.to(s.dtype).reshape(s.shape), u, s), matrices)
            for (a, u, s), tau, matrices in zip(parts, thresholds(values), stacks, strict=True)
        ]


def singular_values(matrices: Tensor) -> Tensor:
    """Descending singular values, with a gradient that is finite everywhere."""
    a = _wide(matrices)
    with full_precision(a):
        return _descending(_attached(a, *decompose(a, a.real.new_zeros(a.shape[0], 1))), matrices)


def _wide(matrices: Tensor) -> Tensor:
    """The matrices as one stack ``(K, m, n)`` with m ≤ n, in the precision to work in."""
    if matrices.ndim < 2:
        raise ValueError(f"Expected matrices (..., m, n), but the shape is {tuple(matrices.shape)}.")
    a = matrices.to(working_dtype(matrices.dtype))
    a = a if a.ndim == 3 else a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:])
    return a.mT if a.shape[1] > a.shape[2] else a


def _restore(result: Tensor, like: Tensor) -> Tensor:
    result = result.mT if like.shape[-2] > like.shape[-1] else result
    result = result if like.ndim == 3 else result.reshape(like.shape)
    return result.to(like.dtype) if like.is_floating_point() else result


def _descending(s: Tensor, like: Tensor) -> Tensor:
    return s.flip(1).reshape(*like.shape[:-2], s.shape[1])


def _per_matrix(threshold: Scalar, a: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The threshold as ``(K, 1)``, for the stack ``a`` of matrices that came in the shape ``batch``."""
    if not isinstance(threshold, Tensor):
        return a.real.new_full((a.shape[0], 1), threshold)
    threshold = threshold.to(a.device, a.real.dtype)
    if threshold.shape != batch:
        sizes = [*threshold.shape, *[1] * (len(batch) - threshold.ndim)]
        if any(size not in (1, wanted) for size, wanted in zip(sizes, [*batch, *[1] * len(sizes)], strict=False)):
            raise ValueError(
                f"threshold has shape {tuple(threshold.shape)}, but the matrices have batch shape {tuple(batch)}. "
                "Give a number, one value a sample or one value a matrix."
            )
        threshold = threshold.reshape(sizes[: len(batch)]).expand(batch)
    return threshold.reshape(a.shape[0], 1)


def _attached(a: Tensor, u: Tensor, s: Tensor) -> Tensor:
    """``s`` as a function of ``a``: to first order, the row norms of Uᴴ A with U held fixed."""
    if not tracked(a):
        return s
    largest = s[:, -1:].clamp_min(tiny(s))
    rows = adjoint(u) @ (FirstOrder.apply(a) / largest[..., None])
    lengths = largest * root((rows * rows.conj()).real.sum(-1))
    return s + (lengths - lengths.detach())


def _kept(s: Tensor, tau: Tensor) -> Tensor:
    """g, the share of each singular value that survives."""
    return (1 - tau / s).nan_to_num(1.0).relu()  # 0/0 is a threshold of zero, which keeps everything


def _divided_differences(s: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """Γ, written so that equal singular values need no limit; and 1/s where s exceeds τ. The largest s is 1."""
    active, t = s > tau, s.maximum(tau)
    inverse = t.clamp_min(1e-12).reciprocal()
    si, sj, rates = s.unsqueeze(2), s.unsqueeze(1), inverse * active
    if tau.shape[1] == 1:
        # With t = max(s, τ), g_i − g_j is τ (t_i − t_j) / (t_i t_j), which takes far fewer operations.
        slope = (t.unsqueeze(2) - t.unsqueeze(1)).div_(si - sj)
        slope = torch.where(slope.isnan(), active.unsqueeze(1), slope)
        return slope.mul_((tau * inverse).unsqueeze(2)).mul_(inverse.unsqueeze(1)).div_(si + (sj + 1e-12)), rates
    g, ti, tj = _kept(s, tau), tau.unsqueeze(2), tau.unsqueeze(1)
    active = active | (tau == 0)
    both = ratio(ratio(ti + tj, si + sj) + ratio(tj - ti, si - sj), 2 * si * sj)
    mixed = ratio(g.unsqueeze(2) - g.unsqueeze(1), (si - sj) * (si + sj))
    return torch.where(active.unsqueeze(2) & active.unsqueeze(1), both, mixed), rates


@with_signature
class _Threshold(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, tau: Tensor, u: Tensor, s: Tensor) -> Tensor:
        kept, by_columns = _kept(s, tau), a.stride(1) < a.stride(2)
        if a.is_cpu and a.shape[1] >= _ROWS_TO_TRIM and has_concrete_values(kept):
            # On a CPU it is free to count the singular values that survive, which come last.
            first = int((kept.any(0).cumsum(0) == 0).sum())
            u, kept = u[..., first:], kept[:, first:]
        # Two thin products take less arithmetic than W A if few survive.
        rows, rank, columns = a.shape[1], u.shape[2], a.shape[2]
        weighted, back = u * kept.unsqueeze(1), adjoint(u)
        if 2 * rank * columns < rows * (rank + columns):
            w, a = weighted, torch.bmm(back, a)
        else:
            w = torch.bmm(weighted, back)
        # Keep the memory order of the input, so that folding the result needs no copy.
        return torch.bmm(a.mT, w.mT).mT if by_columns else torch.bmm(w, a)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, tau, u, s = ctx.saved_tensors
        with torch.no_grad(), full_precision(a):
            # In units of the largest singular value, so that no power of s overflows.
            largest = s[:, -1:].clamp_min(tiny(s))
            gamma, rates = _divided_differences(s / largest, tau.minimum(largest) / largest)
            back = adjoint(u)
            rows, rotated = torch.bmm(back, a) / largest.unsqueeze(2), torch.bmm(back, grad.resolve_conj())
            m = torch.bmm(rotated, adjoint(rows))
            turned = torch.bmm((m + adjoint(m)) * gamma, rows)
            grad_a = torch.bmm(u, torch.addcmul(turned, _kept(s, tau).unsqueeze(2), rotated))
            grad_tau = None
            if ctx.needs_input_grad[1]:
                grad_tau = -(m.diagonal(dim1=1, dim2=2).real * rates).sum_to_size(tau.shape)
        gradients = [None if g is None else first_order_only(g, grad, a, tau) for g in (grad_a, grad_tau)]
        return *gradients, None, None
