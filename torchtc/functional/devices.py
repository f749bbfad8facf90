"""What differs between devices: reduced precision, and operations that MPS lacks or gets wrong."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchtc import checks


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    """The lower precision of autocast on the device of ``x``, if it is on."""
    on = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.get_autocast_dtype(x.device.type) if on else None


def autocast_to(dtype: torch.dtype | None, x: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast back on within :func:`full_precision`, if ``dtype`` is given."""
    return nullcontext() if dtype is None else torch.autocast(x.device.type, dtype)


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Turn off autocast, which decompositions and FFTs reject, and TF32, whose 10 bits ruin a Gram matrix."""
    autocast = autocast_dtype(x) is not None
    if torch.compiler.is_compiling():
        return torch.autocast(x.device.type, enabled=False) if autocast else nullcontext()
    return _exact(x.device.type if autocast else None)


@contextmanager
def _exact(autocast_on: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if autocast_on is not None:
            stack.enter_context(torch.autocast(autocast_on, enabled=False))
        try:
            if (before := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        except RuntimeError:  # the program uses the newer switches, which must not be mixed with that one
            backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
            for switch in (backend.matmul for backend in backends):
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        yield


def exporting() -> bool:
    """Whether ``torch.onnx.export`` is at work. ONNX has no decompositions and no complex numbers."""
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


# The exporter's second attempt goes through TorchDynamo, which would answer no unless it is told to make the call.
# This is torch.compiler.assume_constant_result, without the seconds that its import takes.
vars(exporting)["_dynamo_marked_constant"] = True


def refuse_export(need: str) -> None:
    """In an export to ONNX, raise an error that says what to change."""
    if exporting():
        raise checks.UnsupportedError(
            f"This layer {need}, which ONNX cannot do. Export lrtv, halrtc, tnn, tsvd_tv or unrolled instead, or a "
            "solver with total variation and plain nuclear or tubal norms."
        )


def adjoint(matrices: Tensor) -> Tensor:
    """The conjugate transpose, written out: MPS has ignored the flag of a lazy one in matrix products."""
    return matrices.mH.resolve_conj()


def portable(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """``function`` of the tensors; on the CPU in place of MPS, whose older releases lack factorisations and scans."""
    refuse_export("factorises a matrix")
    return function(*[t.cpu() for t in tensors]).to(tensors[0].device) if tensors[0].is_mps else function(*tensors)


def on_host(x: Tensor) -> Any:
    """The values as a NumPy array, with floats in double precision. It also works inside ``torch.func.grad``."""
    refuse_export("reads values back to the host")
    with torch._C._DisableFuncTorch():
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
