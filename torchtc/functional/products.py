"""Singular value thresholding from matrix products alone, for devices on which a decomposition makes the host wait.

With G = A Aᴴ, the result is A − τ R A for R = max(G, τ²)^(−1/2). So only two products touch the long side of A.

1. S = sign(G − τ²I), by the scaled Newton-Schulz iteration X ← (3a/2) X − (a³/2) X Xᴴ X (Chen and Chow, 2014).
2. M = τ²I + ½ (I + S)(G − τ²I), which is max(G, τ²).
3. R = M^(−1/2), by the coupled form of that iteration.

Squaring loses the small singular values. To resolve lower thresholds, a first pass replaces A by R A for a higher one.
That cuts the large singular values down, and keeps the singular vectors and the proportions of the others.

R is a Hermitian function of G, so its derivative is self-adjoint. The backward pass therefore runs the same steps on a
value and its tangent, and keeps only A and τ. ``kernels/inverse_root.py`` has those steps as one kernel for a GPU.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import runs_eagerly, squares, tiny
from torchtc.functional.derivatives import with_signature
from torchtc.functional.devices import adjoint, exporting
from torchtc.functional.kernels import on_gpu
from torchtc.functional.precision import full_precision

# The Gram matrix resolves singular values down to this share of the largest. Under a lower threshold, rounding could
# make M indefinite. So M stays at this floor, and the singular values below it shrink in proportion to their size.
_FLOORS = {torch.float32: 1e-3, torch.float64: 1e-5}
# The kink at the threshold is rounded off over this share of the floor's square.
_KINK = 0.02
# Rounding may leave the root of M at this share of the floor.
_MARGIN = 0.7
# With a larger a, a singular value that has reached 1 would bounce chaotically, which ruins the derivatives.
_BOLDEST = 1.4
# A first pass cuts the singular values down to so many times the threshold, but to between these shares of the matrix's
# norm. The lower the cut, the more it rounds, and at a cut of 1% ADMM would not reach a tolerance of 10⁻⁵.
_FIRST_CUT, _LOWEST_CUT, _HIGHEST_CUT = 200, 0.004, 0.04
Root = Callable[..., tuple[Tensor, ...]]


class Schedule(NamedTuple):
    """The floor, and the factor a of each step of the two iterations."""

    floor: float
    sign_steps: tuple[float, ...]
    root_steps: tuple[float, ...]

    @staticmethod
    def down_to(floor: float) -> Schedule:
        """The schedule with this floor."""
        return Schedule(floor, _scalings(_KINK * floor**2), _scalings(_MARGIN * floor))

    def constants(self) -> tuple[float, ...]:
        """Those from which the kernel works out the same steps."""
        sign, root = (_KINK * self.floor**2, len(self.sign_steps)), (_MARGIN * self.floor, len(self.root_steps))
        return self.floor, _BOLDEST, *sign, *root


def _scalings(least: float) -> tuple[float, ...]:
    """Each a is the best for the lower bound on the singular values, which follows the same cubic."""
    scalings = []
    while least < 1 - 1e-9:  # below float32's rounding, since derivatives magnify what is left
        scalings.append(a := min(_BOLDEST, math.sqrt(3 / (1 + least + least**2))))
        least = 1.5 * a * least - 0.5 * (a * least) ** 3
    return tuple(scalings)


SCHEDULES = {dtype: Schedule.down_to(floor) for dtype, floor in _FLOORS.items()}


def thresholded(a: Tensor, tau: Tensor, *, twice: bool) -> Tensor:
    """Wide matrices ``(K, m, n)`` with their singular values lowered by ``tau (K, 1)``, in one pass or in two."""
    if exporting() or not (torch.compiler.is_compiling() or runs_eagerly(a)):
        return _forward(a, tau, twice, inverse_root)  # autograd differentiates this in any way
    result: Tensor = _Threshold.apply(a, tau, twice)
    return result


class _Dual(NamedTuple):
    """Matrices, and their derivative along some direction if that is wanted."""

    value: Tensor
    tangent: Tensor | None = None

    def adjoint(self) -> _Dual:
        return _Dual(adjoint(self.value), None if self.tangent is None else adjoint(self.tangent))


def _product(x: _Dual, y: _Dual) -> _Dual:
    value = torch.bmm(x.value, y.value)
    if x.tangent is None or y.tangent is None:
        return _Dual(value)
    return _Dual(value, torch.baddbmm(torch.bmm(x.tangent, y.value), x.value, y.tangent))


def _plus_product(beta: float, base: _Dual, alpha: float, x: _Dual, y: _Dual) -> _Dual:
    """β base + α x y."""
    value = torch.baddbmm(base.value, x.value, y.value, beta=beta, alpha=alpha)
    if base.tangent is None or x.tangent is None or y.tangent is None:
        return _Dual(value)
    tangent = torch.baddbmm(base.tangent, x.tangent, y.value, beta=beta, alpha=alpha)
    return _Dual(value, torch.baddbmm(tangent, x.value, y.tangent, alpha=alpha))


def inverse_root(gram: Tensor, tau: Tensor, direction: Tensor | None = None) -> tuple[Tensor, ...]:
    """R of Gram matrices ``(K, m, m)``, whose norms are about 1 or more unless their thresholds are.

    With a Hermitian ``direction`` H, also the derivative of R along H, and ⟨∂(τR)/∂τ, H⟩.
    """
    floor, sign_steps, root_steps = SCHEDULES[tau.dtype]
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    # In this unit, G and τ² are below 1. The result does not depend on it, so it has no gradient.
    norm = squares(gram.detach()).sum((1, 2), keepdim=True).sqrt()
    unit = 1.01 * norm.maximum(tau.detach()[:, None] ** 2).clamp_min(1)
    scale = unit.rsqrt()
    threshold = tau[:, None] * scale
    level = threshold.clamp_min(floor) ** 2 * identity
    shifted = sign = _Dual(gram / unit - level, None if direction is None else direction / unit)
    for a in sign_steps:
        sign = _plus_product(1.5 * a, sign, -0.5 * a**3, _product(sign, sign.adjoint()), sign)
    above = _plus_product(0.25, shifted, 0.25, sign, shifted)
    root = _Dual(
        above.value + adjoint(above.value) + level,
        None if above.tangent is None else above.tangent + adjoint(above.tangent),
    )
    inverse = eye = _Dual(identity.expand_as(gram), None if direction is None else torch.zeros_like(direction))
    for a in root_steps:
        factor = _plus_product(1.5 * a, eye, -0.5 * a**3, inverse, root)
        root, inverse = _product(root, factor), _product(factor, inverse)
    if direction is None or inverse.tangent is None:
        return (scale * inverse.value,)
    # A higher threshold takes more off only the singular values above it.
    active = torch.where(threshold < floor, inverse.value, torch.baddbmm(inverse.value, sign.value, inverse.value) / 2)
    slope = (active * direction.conj()).real.sum((1, 2))[:, None] * scale[:, 0]
    return scale * inverse.value, scale * inverse.tangent, slope


def _quickest_inverse_root(gram: Tensor, tau: Tensor, direction: Tensor | None = None) -> tuple[Tensor, ...]:
    kernel = on_gpu("inverse_root", gram)
    if kernel is None or not kernel.takes(gram):
        return inverse_root(gram, tau, direction)
    results: tuple[Tensor, ...] = kernel.inverse_root(SCHEDULES[tau.dtype], gram, tau, direction)
    return results


class _Pass(NamedTuple):
    """The matrices that a pass gets, with their Gram matrices and thresholds."""

    matrices: Tensor
    gram: Tensor
    tau: Tensor


def _passes(a: Tensor, tau: Tensor, twice: bool, root_of: Root) -> tuple[Tensor, Tensor, list[_Pass]]:
    """The largest entry of each matrix, τ in that unit, and the passes. In that unit no power overflows."""
    unit = a.detach().abs().amax((1, 2), keepdim=True)
    unit = torch.where(unit >= tiny(a), unit, 1)
    a = a / unit
    tau = (tau / unit[:, 0]).clamp_max(2 * math.sqrt(a.shape[1] * a.shape[2]))  # which is above every singular value
    gram = torch.bmm(a, adjoint(a))
    if not twice:
        return unit, tau, [_Pass(a, gram, tau)]
    length = gram.detach().diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True).clamp_min(1).sqrt()
    cut = (_FIRST_CUT * tau.detach()).clamp(_LOWEST_CUT * length, _HIGHEST_CUT * length).maximum(2 * tau.detach())
    rest = torch.bmm(root_of(gram, cut)[0], a)
    return unit, tau, [_Pass(a, gram, cut), _Pass(rest, torch.bmm(rest, adjoint(rest)), tau / cut)]


def _forward(a: Tensor, tau: Tensor, twice: bool, root_of: Root = _quickest_inverse_root) -> Tensor:
    unit, tau, (*_, last) = _passes(a, tau, twice, root_of)
    return torch.baddbmm(a, root_of(last.gram, last.tau)[0] * (tau[:, None] * unit), last.matrices, alpha=-1)


def _backward(
    a: Tensor, tau: Tensor, grad: Tensor, twice: bool, root_of: Root = _quickest_inverse_root
) -> tuple[Tensor, Tensor]:
    _, tau, passes = _passes(a, tau, twice, root_of)
    pulled, slopes = grad.resolve_conj(), []
    for matrices, gram, level in reversed(passes):
        outer = torch.bmm(pulled, adjoint(matrices))
        root, change, slope = root_of(gram, level, outer + adjoint(outer))
        pulled = torch.baddbmm(torch.bmm(root, pulled), change, matrices)
        slopes.append(slope)
    return (grad - tau[:, None] * pulled).contiguous(), slopes[0] / -2


@with_signature
class _Threshold(torch.autograd.Function):
    """A compiler sees one operator for each direction, and none of the products inside."""

    @staticmethod
    def forward(a: Tensor, tau: Tensor, twice: bool) -> Tensor:
        result: Tensor = (torch.ops.torchtc.threshold if torch.compiler.is_compiling() else _forward)(a, tau, twice)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.twice = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, tau = ctx.saved_tensors
        if torch.compiler.is_compiling():
            return *torch.ops.torchtc.threshold_backward(a, tau, grad, ctx.twice), None
        # For a second derivative, autograd has to record the steps.
        root_of = _quickest_inverse_root if runs_eagerly(grad) and not torch.is_grad_enabled() else inverse_root
        with full_precision(a):
            return *_backward(a, tau, grad, ctx.twice, root_of), None


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled graph calls an operator after the guard of the forward call has ended."""

    def guarded(a: Tensor, *others: Any) -> Any:
        with torch.no_grad(), full_precision(a):
            return function(a, *others)

    return guarded


torch.library.define("torchtc::threshold", "(Tensor a, Tensor tau, bool twice) -> Tensor")
torch.library.impl("torchtc::threshold", "default", _in_full_precision(_forward))
torch.library.register_fake("torchtc::threshold", lambda a, *_: a.new_empty(a.shape))
torch.library.define(
    "torchtc::threshold_backward", "(Tensor a, Tensor tau, Tensor grad, bool twice) -> (Tensor, Tensor)"
)
torch.library.impl("torchtc::threshold_backward", "default", _in_full_precision(_backward))
torch.library.register_fake(
    "torchtc::threshold_backward", lambda a, tau, *_: (a.new_empty(a.shape), tau.new_empty(tau.shape))
)
