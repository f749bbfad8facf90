"""What differs between devices: operations that MPS or ONNX lacks or gets wrong."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchtc import checks, torch_internals

Movable = TypeVar("Movable", bound=Tensor | torch.nn.Module)


# The exporter's second attempt goes through the compiler, which would answer no if it traced this.
@torch_internals.constant_when_compiled
def exporting() -> bool:
    """Whether ``torch.onnx.export`` is at work. ONNX has no decompositions and no complex numbers."""
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


def refuse_export(need: str) -> None:
    """In an export to ONNX, raise an error that says what to change."""
    if exporting():
        raise checks.UnsupportedError(
            f"This layer {need}, which ONNX cannot do. Export lrtv, halrtc, tnn, tsvd_tv or unrolled instead, or a "
            "solver with total variation and plain nuclear or tubal norms."
        )


def is_capturing(device: torch.device) -> bool:
    """Whether ``torch.cuda.graph`` is recording the work on a device. Then nothing may pass to or from the host."""
    return device.type == "cuda" and not torch.compiler.is_compiling() and torch.cuda.is_current_stream_capturing()


def is_being_captured(x: Tensor) -> bool:
    """:func:`is_capturing`, for the device of a tensor."""
    return not x.is_cpu and is_capturing(x.device)


def refuse_capture(need: str, device: torch.device) -> None:
    """While a CUDA graph is captured, raise an error that says what to change."""
    if is_capturing(device):
        raise checks.UnsupportedError(
            f"This layer {need}, which a CUDA graph cannot hold. Capture lrtv, tdpg, tsvd_tv, halrtc, tnn or unrolled, "
            "in float32 and with tol=0. Move the layer to the GPU, and call it once before the capture."
        )


def sent_to(thing: Movable, device: torch.device) -> Movable:
    """A tensor or a module from the host, on a device. The host does not wait for the copy, except on MPS."""
    refuse_capture("copies numbers from the host", device)
    return cast(Movable, thing.to(device, non_blocking=device.type not in ("cpu", "mps")))


def adjoint(matrices: Tensor) -> Tensor:
    """The conjugate transpose, written out: MPS has ignored the flag of a lazy one in matrix products."""
    return matrices.mH.resolve_conj()


def portable(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """``function`` of the tensors; on the CPU in place of MPS, whose older releases lack factorisations and scans."""
    refuse_export("factorises a matrix")
    return function(*[t.cpu() for t in tensors]).to(tensors[0].device) if tensors[0].is_mps else function(*tensors)


def widest_dtype(x: Tensor) -> torch.dtype:
    """float64, if the device of ``x`` has it."""
    return torch.float32 if x.is_mps else torch.float64


def float64_device(x: Tensor) -> torch.device:
    """Where to do what needs float64: on the device of ``x``, or on the CPU in place of MPS."""
    return torch.device("cpu") if x.is_mps else x.device


def on_host(x: Tensor) -> Any:
    """The values as a NumPy array, with floats in double precision. It also works inside ``torch.func.grad``."""
    refuse_export("reads values back to the host")
    refuse_capture("reads values back to the host", x.device)
    with torch_internals.outside_transforms():
        x = x.detach().cpu()
        return (x.double() if x.is_floating_point() else x).numpy()


def cholesky_whitened(gram: Tensor, right: Tensor) -> Tensor:
    """L⁻¹ ``right``, where L Lᵀ = ``gram``. Nothing is checked, since that would read from the device."""
    return portable(
        lambda g, r: torch.linalg.solve_triangular(torch.linalg.cholesky_ex(g).L, r, upper=False), gram, right
    )


def solved(system: Tensor, right: Tensor) -> Tensor:
    """``system``⁻¹ ``right``, as unchecked."""
    return portable(lambda a, b: torch.linalg.solve_ex(a, b).result, system, right)


@contextmanager
def naming_the_budget(option: str) -> Iterator[None]:
    """If the memory of any device runs out, say which ``option`` sets a budget."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        # PyTorch has a class of its own only for a GPU's memory.
        told = re.search("can't allocate memory|not enough memory|out of memory|bad_alloc", str(error))
        if not (told or isinstance(error, MemoryError | torch.OutOfMemoryError)):
            raise
        raise OutOfMemoryError(
            f"The memory ran out. Set a budget, or a lower one, such as {option}, to complete the data in tiles."
        ) from error


class OutOfMemoryError(torch.OutOfMemoryError, MemoryError):
    """The memory of the host or of a device has run out."""
