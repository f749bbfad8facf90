"""Per-sample arithmetic on batch-first tensors, with gradients that stay finite at zero.

A layer reads the batch size as ``x.shape[0]``, since ``len(x)`` would fix it in an exported graph.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtc import torch_internals
from torchtc.functional.devices import is_being_captured, refuse_export, sent_to

Scalar = float | Tensor
Key = TypeVar("Key", bound=Hashable)

# Users draw masks with small seeds. Entries held out with the same numbers would not be independent of them.
_PRIVATE_SEEDS = 0x5EED7C31
# From this many entries, the C library gets the memory for each tensor anew from the system.
_UNPOOLED = 2**23


def per_sample(value: Scalar, like: Tensor) -> Scalar:
    """Shape a number, or one value a sample, so that it broadcasts against ``like``."""
    return broadcastable(value.to(like.device, like.real.dtype), like) if isinstance(value, Tensor) else value


def broadcastable(values: Tensor, like: Tensor) -> Tensor:
    """View one value a sample as ``(B, 1, ..., 1)``. They are complex if ``like`` is, as ``lerp`` needs."""
    values = values.to(like.dtype) if like.is_complex() and values.is_floating_point() else values
    return values.reshape(values.numel(), *[1] * (like.ndim - 1))


def picked(x: Tensor, rows: Sequence[int]) -> Tensor:
    """Some of the samples; consecutive ones without a copy."""
    if list(rows) == list(range(rows[0], rows[0] + len(rows))):
        return x if len(rows) == len(x) else x.narrow(0, rows[0], len(rows))
    return x.index_select(0, whole_numbers(rows, x))


def whole_numbers(numbers: Sequence[Any], like: Tensor) -> Tensor:
    """A list, or a list of lists, on the device of ``like``. The host does not wait for the copy."""
    return sent_to(torch.tensor(numbers, dtype=torch.int64, device="cpu"), like.device)


def grouped(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """The samples that have each key."""
    groups: dict[Key, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    return groups


def flat(x: Tensor) -> Tensor:
    """One row a sample."""
    return x.flatten(1) if x.ndim > 1 else x[:, None]


def total(x: Tensor) -> Tensor:
    """Sum of each sample."""
    if x.dtype == torch.bool and has_concrete_values(x) and len(x) == 1:
        once = without_repeats(x)  # and counting needs no copy in int64
        return once.count_nonzero()[None] * (x.numel() // max(1, once.numel()))
    return x.sum(tuple(range(1, x.ndim))) if x.ndim > 1 else x


def without_repeats(x: Tensor) -> Tensor:
    """``x`` as it was before it was expanded."""
    return x[tuple([slice(None if stride else 1) for stride in x.stride()])] if 0 in x.stride() else x


def anywhere(marked: Tensor, dims: Sequence[int] | None = None) -> Tensor:
    """Whether each sample has a marked entry; or each place, along ``dims``, which are kept. Faster than ``any``."""
    if dims is None:
        return anywhere(flat(marked), [1])[:, 0]
    if not has_concrete_values(marked) or not marked.numel():
        return marked.any(tuple(dims), keepdim=True) if dims else marked
    for dim in sorted(dims):  # one at a time, since several short strides at once are not vectorised
        marked = marked.view(torch.uint8).amax(dim, keepdim=True).view(torch.bool)
    return marked


def extremes_along(values: Tensor, known: Tensor, dims: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The least and the greatest known value along ``dims``, which are kept; inf and −inf where there is none."""
    return values.where(known, torch.inf).amin(list(dims), True), values.where(known, -torch.inf).amax(list(dims), True)


def geometric_mean(terms: Collection[Tensor]) -> Tensor:
    """That of some positive tensors."""
    return add(term.log() for term in terms).div(len(terms)).exp()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Inner product of each pair of samples; of complex ones, its real part."""
    if a.is_complex() or b.is_complex():
        return total((a.conj() * b).real)
    if not traced() and len(a) == 1 and a.shape == b.shape and a.dtype == b.dtype and a.numel() < 2**22:
        return torch.dot(a.flatten(), b.flatten())[None]  # one pass, and no copy
    return total(a * b)


def squares(x: Tensor) -> Tensor:
    """The squared magnitude of each entry."""
    return x.real**2 + x.imag**2 if x.is_complex() else x * x


def add(tensors: Iterable[Tensor]) -> Tensor:
    """Sum of one or more tensors, without the copy that ``sum`` starts with."""
    result, *rest = tensors
    for tensor in rest:
        result = result + tensor
    return result


def energy(tensors: Iterable[Tensor]) -> Tensor:
    """Squared norm of each sample, taken over several tensors at once."""
    return add(inner(x, x) for x in tensors)


def root(x: Tensor) -> Tensor:
    """Square root whose gradient at zero is zero."""
    return torch.where(x > 0, x.clamp_min(tiny(x)).sqrt(), 0)


def norm(x: Tensor) -> Tensor:
    """Euclidean norm of each sample."""
    return root(inner(x, x))


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """``a / b``, and zero where ``b`` is so small that the gradient ``a / b**2`` could overflow."""
    usable = b.abs() > tiny(b) ** 0.5
    return torch.where(usable, a / torch.where(usable, b, 1), 0)


def tiny(x: Tensor) -> float:
    """The smallest normal number of ``x``'s dtype."""
    return float(torch.finfo(x.dtype).tiny)


def tracked(*values: Scalar | None) -> bool:
    """Whether autograd is recording what is done with any of ``values``."""
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def has_concrete_values(x: Tensor) -> bool:
    """Whether values can be looked at. They cannot when traced or captured, or on meta and fake tensors."""
    return _is_real(x) and not is_being_captured(x)


def _is_real(x: Tensor) -> bool:
    return not (traced() or x.is_meta or torch_internals.is_fake(x))


def runs_eagerly(x: Tensor) -> bool:
    """Whether no tracer, transform of ``torch.func`` or forward gradient is at work, so that ``out=`` can be used."""
    return _is_real(x) and not (torch_internals.active_transforms() or torch_internals.forward_mode_is_on())


def plain_memory(*tensors: Tensor) -> bool:
    """Whether they are on the CPU and nothing records what is done with them, so that NumPy may stand in."""
    if not runs_eagerly(tensors[0]) or tracked(*tensors):
        return False
    watched = torch.jit.is_tracing() or torch_internals.dispatch_mode_is_on()
    return not watched and all(type(t) is Tensor and t.is_cpu for t in tensors)


def room_for(x: Tensor, *operands: Scalar, dtype: torch.dtype | None = None) -> Tensor | None:
    """An ``out`` for a result like a very large ``x``, or else ``None``.

    The first write to new memory takes several times as long as the arithmetic, unless it comes in huge pages. NumPy
    asks for those, and PyTorch does not.
    """
    if traced() or x.numel() < _UNPOOLED or not plain_memory(x, *[t for t in operands if isinstance(t, Tensor)]):
        return None
    dtype = dtype or x.dtype
    return torch.from_numpy(np.empty(x.numel() * dtype.itemsize, np.uint8)).view(dtype).view(x.shape)


def copied(x: Tensor, dtype: torch.dtype) -> Tensor:
    """A contiguous copy in ``dtype``."""
    room = room_for(x, dtype=dtype)
    return x.to(dtype, memory_format=torch.contiguous_format, copy=True) if room is None else room.copy_(x)


def traced() -> bool:
    """Whether a compiler or ``torch.vmap`` is at work. Neither allows reads, and both want plain expressions."""
    return torch.compiler.is_compiling() or "Vmap" in torch_internals.active_transforms()


def draw(shape: Iterable[int], like: Tensor, seed: int, *, normal: bool = False) -> Tensor:
    """Seeded uniform or normal numbers, in the dtype and on the device of ``like``. Every device gets the same."""
    refuse_export("draws seeded random numbers")
    # As a registered operator it gives the same numbers when traced, where a generator cannot be used.
    numbers: Tensor = torch.ops.torchtc.draw(torch.empty(0, device=like.device), list(shape), seed, normal)
    return numbers.to(like.dtype)


def draw_below(limit: int, count: int, like: Tensor, seed: int) -> Tensor:
    """So many seeded whole numbers under a ``limit``, on the device of ``like``."""
    return (draw([count], like.new_empty(0, dtype=torch.float32), seed) * 2**24).long() * limit // 2**24


def _draw(place: Tensor, shape: list[int], seed: int, normal: bool) -> Tensor:
    # Always on the CPU and in float32, so that neither the device nor the precision of the data changes the draw.
    generator = torch.Generator("cpu").manual_seed(_PRIVATE_SEEDS + seed)
    with torch_internals.outside_transforms():
        numbers = (torch.randn if normal else torch.rand)(shape, generator=generator, device="cpu", dtype=torch.float32)
        return sent_to(numbers, place.device)


torch.library.define(
    "torchtc::draw", "(Tensor place, SymInt[] shape, int seed, bool normal) -> Tensor", tags=torch.Tag.cudagraph_unsafe
)
torch.library.impl("torchtc::draw", "default", _draw)
torch.library.register_fake("torchtc::draw", lambda place, shape, *_: place.new_empty(shape, dtype=torch.float32))
