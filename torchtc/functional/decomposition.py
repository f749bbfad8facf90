"""Singular vectors and values, the costly half of SVT, and the eigendecomposition built on them.

``decompose`` is a registered operator, so ``torch.compile`` and fake tensors see one node with known shapes, while
the kernel is free to choose its precision and to fall back when ``eigh`` fails.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtc.checks import DivergenceError
from torchtc.functional.batch import runs_eagerly, tracked
from torchtc.functional.derivatives import FirstOrder
from torchtc.functional.devices import refuse_capture, refuse_export
from torchtc.functional.kernels import array, compiled
from torchtc.functional.threads import in_parts, shared_out

# Down to these shares of the largest singular value, float32 is enough for eigh, and for the Gram matrix itself.
_EIGH_REACH, _GRAM_REACH = 0.01, 0.002
# With fewer rows and entries than these, choosing the precision costs more than float64 does.
_FEW_ROWS, _FEW_ENTRIES = 48, 2**17
# From this many rows, it pays to set the largest eigenvalue aside in order to stay in float32.
_ROWS_TO_DEFLATE, _POWER_STEPS = 128, 8
# Batched eigh on a GPU gets about so many bytes of workspace. It has been reported to take 1.85 MB even for a small
# matrix, and a large one needs a few copies of itself.
_WORKSPACE, _WORKSPACE_A_MATRIX, _COPIES = 2**31, 2**21, 4
# The kernel takes eight matrices at a time, so it gains nothing on fewer than the first.
_FEW_MATRICES, _MATRICES_A_TASK = 4, 64
# A solver decomposes the like at least so often, which counts towards the cost of loading the kernel.
_ITERATIONS = 4
# Matrices count as long if they have more than so many columns for each row.
_OBLONG = 8
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}

torch.library.define(
    "torchtc::decompose",
    "(Tensor a, Tensor smallest, bool gram, bool in_graph=False) -> (Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,
)


def decompose(a: Tensor, smallest: Tensor, gram: bool = True) -> tuple[Tensor, Tensor]:
    """``U (K, m, m)`` and ascending ``s (K, m)`` of wide matrices ``(K, m, n)``.

    ``smallest (K, 1)`` is the least singular value that the caller needs to have resolved.
    """
    refuse_export("decomposes a matrix")
    refuse_capture("decomposes a matrix", a.device)
    u, s = torch.ops.torchtc.decompose(a.detach(), smallest.detach(), gram, torch.compiler.is_dynamo_compiling())
    return u, s


def decompose_each(stacks: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """:func:`decompose` of several stacks, down to their least singular value. An accelerator is waited for once."""
    like, rows = stacks[0], max([a.shape[1] for a in stacks])
    jointly = len(stacks) > 1 and not (like.is_cpu or like.is_mps) and runs_eagerly(like) and like.numel() > 0
    if jointly and like.dtype == torch.float32:
        refuse_capture("decomposes a matrix", like.device)
        # The padding has eigenvalues of −1, which come first and stay apart from the others.
        grams = torch.eye(rows, dtype=torch.float64, device=like.device).neg().repeat(len(stacks), len(like), 1, 1)
        for gram, a in zip(grams, stacks, strict=True):
            a = a.detach().double()
            gram[:, : a.shape[1], : a.shape[1]] = torch.bmm(a, a.mT)
        with suppress(torch.linalg.LinAlgError):
            vectors, values = (t.float().split(len(like)) for t in _diagonalised(grams.flatten(0, 1)))
            sizes = [a.shape[1] for a in stacks]
            return [(u[:, :n, rows - n :], s[:, rows - n :]) for u, s, n in zip(vectors, values, sizes, strict=True)]
    return [decompose(a, a.real.new_zeros(a.shape[0], 1)) for a in stacks]


@torch.library.register_fake("torchtc::decompose")
def _shapes(a: Tensor, smallest: Tensor, gram: bool, in_graph: bool = False) -> tuple[Tensor, Tensor]:
    return a.new_empty((*a.shape[:2], a.shape[1])), smallest.new_empty(a.shape[:2])


def _kernel(a: Tensor, smallest: Tensor, gram: bool, in_graph: bool = False) -> tuple[Tensor, Tensor]:
    if a.numel() == 0:
        return _shapes(a, smallest, gram)
    if a.is_mps:  # which has neither float64 nor these decompositions
        u, s = _kernel(a.cpu(), smallest.cpu(), gram)
        return u.to(a.device), s.to(a.device)
    try:
        u, s = _by_gram(a, smallest, in_graph) if gram else _by_svd(a)
    except torch.linalg.LinAlgError:
        u, s = _by_svd(a)
    # LAPACK gives −0 for some matrices with empty rows, and a threshold over that would be −inf.
    return u.to(a.dtype, copy=True, memory_format=torch.contiguous_format), s.abs().to(smallest.dtype)


torch.library.impl("torchtc::decompose", "default", _kernel)


@torch.library.register_vmap("torchtc::decompose")
def _mapped(
    info: Any, dims: tuple[int | None, ...], a: Tensor, smallest: Tensor, gram: bool, in_graph: bool = False
) -> Any:
    """Under ``torch.vmap``, the mapped axis joins the stack of matrices."""
    a, smallest = (
        t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
        for t, dim in zip((a, smallest), dims, strict=False)
    )
    parts = decompose(a.flatten(0, 1), smallest.flatten(0, 1), gram)
    return tuple([part.unflatten(0, a.shape[:2]) for part in parts]), (0, 0)


def _by_svd(a: Tensor) -> tuple[Tensor, Tensor]:
    if not a.isfinite().all():
        raise DivergenceError("Cannot decompose a matrix that holds NaN or inf. Check the input, or lower the steps.")
    _, s, vh = torch.linalg.svd(a.mH, full_matrices=False)  # the tall orientation is up to twice as fast
    return vh.mH.resolve_conj().flip(2), s.flip(1)


def _by_gram(a: Tensor, smallest: Tensor, in_graph: bool) -> tuple[Tensor, Tensor]:
    _, rows, columns = a.shape
    kernels, single = _kernels_for(a, in_graph), a.dtype in _DOUBLE
    # The kernel diagonalises faster than LAPACK does in either precision, but it forms a long Gram matrix more slowly.
    small = (rows < _FEW_ROWS and a.numel() < _FEW_ENTRIES) or (kernels is not None and columns <= _OBLONG * rows)
    # Only on a CPU is it free to look at the values. Elsewhere, TF32 could also spoil float32 products.
    if a.is_cpu and not (single and (small or smallest.min() == 0)):
        gram = torch.bmm(a, a.mH)
        # ‖A Aᴴ‖ is a close bound on the square of the largest singular value. It is inf if the squares overflow.
        largest = (torch.view_as_real(gram) if a.is_complex() else gram).flatten(1).square().sum(1) ** 0.25
        enough = smallest[:, 0] >= _GRAM_REACH * largest if single else largest < math.inf
        if (enough & (largest > 1e-6)).all():
            return _in_two_precisions(gram, smallest[:, 0], largest) if single else _diagonalised(gram)
    if kernels is not None:
        return _joined(shared_out(partial(_by_kernel, kernels), a.split(_MATRICES_A_TASK)))
    if single:
        a = a.to(_DOUBLE[a.dtype])  # where the squares always fit
        return _diagonalised(torch.bmm(a, a.mH))
    scale = a.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
    a = a / scale
    u, s = _diagonalised(torch.bmm(a, a.mH))
    return u, s * scale[:, 0]


def _kernels_for(a: Tensor, in_graph: bool) -> Any:
    """The compiled kernel, if it takes these matrices and is worth loading. In a compiled graph it always is."""
    count, rows, columns = a.shape
    if a.dtype != torch.float32 or rows >= _FEW_ROWS or count < _FEW_MATRICES:
        return None
    return compiled("symmetric", math.inf if in_graph else _ITERATIONS * count * rows**2 * (5 * rows + columns), a)


def _in_two_precisions(gram: Tensor, smallest: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise in single precision where that resolves the ``smallest`` singular value, and otherwise in double."""
    single = smallest >= _EIGH_REACH * largest
    count = int(single.sum())
    if count == len(gram) or (gram.shape[1] < _FEW_ROWS and gram.numel() < _FEW_ENTRIES):
        return _diagonalised(gram if count == len(gram) else gram.to(_DOUBLE[gram.dtype]))
    lowered, top = gram, None
    if gram.shape[1] >= _ROWS_TO_DEFLATE:
        rest, dominant, suffices = _deflated(gram[~single], smallest[~single])
        top = (~single).nonzero()[suffices, 0]
        lowered, single = gram.index_copy(0, top, rest[suffices]), single.index_fill(0, top, True)
    u, s = torch.empty_like(gram), gram.real.new_empty(gram.shape[:2])
    for chosen, dtype in ((single, gram.dtype), (~single, _DOUBLE[gram.dtype])):
        if chosen.any():
            vectors, values = _diagonalised(lowered[chosen].to(dtype))
            u[chosen], s[chosen] = vectors.to(u.dtype), values.to(s.dtype)
    if top is not None:
        s[top, -1] = dominant[suffices]
    return u, s


def _deflated(gram: Tensor, smallest: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The matrices with their largest eigenvalue lowered, its root, and whether single precision then suffices.

    A picture's mean makes its first singular value about ten times the second. The power method finds that one quickly.
    """
    wide = gram.to(_DOUBLE[gram.dtype])
    image = wide.sum(2, keepdim=True)
    for _ in range(_POWER_STEPS):
        vector = image / torch.linalg.vector_norm(image, dim=1, keepdim=True)
        image = torch.bmm(wide, vector)
    value = torch.bmm(vector.mH, image).real
    rest = torch.baddbmm(wide, value * vector, vector.mH, alpha=-1)
    norm = torch.linalg.matrix_norm(rest, keepdim=True).maximum(smallest[:, None, None] ** 2)
    # The new eigenvalue is still the largest, so that its vector comes last.
    lowered = torch.baddbmm(rest, 1.2 * norm * vector, vector.mH).to(gram.dtype)
    norm, value, missed = norm.flatten(), value.flatten(), torch.linalg.vector_norm(image - value * vector, dim=(1, 2))
    exact = (missed <= torch.finfo(gram.dtype).eps * norm) & (value > 2 * norm)
    return lowered, value.sqrt().to(smallest.dtype), exact & (smallest >= _EIGH_REACH * norm.sqrt())


def _diagonalised(gram: Tensor) -> tuple[Tensor, Tensor]:
    if gram.shape[1] == 1:
        return _joined([(gram[:, 0].real.clone(), torch.ones_like(gram))])
    workspace = _WORKSPACE_A_MATRIX + _COPIES * gram.shape[1] ** 2 * gram.element_size()
    at_once = len(gram) if gram.is_cpu else max(1, _WORKSPACE // workspace)  # a CPU reuses one matrix's workspace
    return _joined(in_parts(torch.linalg.eigh, gram, at_once))


def _joined(parts: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
    """U and s, from the eigenvalues and eigenvectors of some Gram matrices at a time."""
    values, vectors = map(torch.cat, zip(*parts, strict=True)) if len(parts) > 1 else parts[0]
    if values.is_cpu and not math.isfinite(values.sum()):
        raise torch.linalg.LinAlgError("eigh gave non-finite eigenvalues")
    return vectors, values.relu_().sqrt_()


def _by_kernel(kernels: Any, a: Tensor) -> tuple[Tensor, Tensor]:
    count, rows, _ = a.shape
    values, vectors = a.new_empty(count, rows, dtype=torch.float64), a.new_empty(count, rows, rows, dtype=torch.float64)
    kernels.gram_eigh(array(a), rows, array(values), array(vectors))
    return values, vectors


def eigen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors (columns) of positive semi-definite matrices ``(B, n, n)``.

    The gradient is that of first-order perturbation theory, without the rotations among equal eigenvalues, on
    which no function of the matrix depends.
    """
    vectors, values = decompose(covariance, covariance.new_zeros(len(covariance), 1), gram=False)
    if not tracked(covariance):
        return values, vectors
    change = vectors.mT @ (FirstOrder.apply(covariance) - covariance.detach()) @ vectors
    gaps = values[:, None, :] - values[:, :, None]
    distinct = gaps.abs() > 100 * torch.finfo(values.dtype).eps * values[:, -1:, None]
    turn = torch.where(distinct, change / torch.where(distinct, gaps, 1), 0)
    return values + change.diagonal(dim1=1, dim2=2), vectors + vectors @ turn
