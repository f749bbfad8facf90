"""Keeping autocast and TF32 away from the library's mathematics.

PyTorch has one switch for the precision of float32 products, and all threads share it. :func:`full_precision` holds it
at the highest while a call runs. A backward pass or a compiled graph runs later, when the call has ended. So in a
program that allows less, their products become an operator that holds the switch by itself.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchtc import torch_internals
from torchtc.functional.derivatives import with_signature
from torchtc.functional.devices import adjoint, exporting

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda, torch.backends.mkldnn)
_PRODUCTS = {torch.matmul, torch.bmm, torch.mm, Tensor.matmul, Tensor.__matmul__, Tensor.bmm, Tensor.mm}


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    """The lower precision of autocast on the device of ``x``, if it is on."""
    on = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.get_autocast_dtype(x.device.type) if on else None


def autocast_to(dtype: torch.dtype | None, x: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast back on within :func:`full_precision`, if ``dtype`` is given."""
    return nullcontext() if dtype is None else torch.autocast(x.device.type, dtype)


@torch_internals.constant_when_compiled
def allows_tf32() -> bool:
    """Whether the program allows TF32 or bfloat16 in float32 products, even if a call has suspended that for now."""
    with _SWITCH.lock:
        return _SWITCH.suspended is not None or _is_reduced()


@contextmanager
def full_precision(x: Tensor, tf32: bool | None = None) -> Iterator[None]:
    """Turn off autocast, which decompositions and FFTs reject, and TF32, whose 10 bits ruin a Gram matrix.

    A checkpoint has to record the same graph twice, so it passes what :func:`allows_tf32` said the first time.
    """
    tf32 = allows_tf32() if tf32 is None else tf32
    with nullcontext() if autocast_dtype(x) is None else torch.autocast(x.device.type, enabled=False):
        if torch.compiler.is_compiling():
            with _ExactProducts() if tf32 and not exporting() else nullcontext():
                yield
            return
        recorded = tf32 and torch.is_grad_enabled()
        replacing = recorded and not torch_internals.function_mode_is_on(_ExactProducts)
        with _SWITCH, _ExactProducts() if replacing else nullcontext():
            yield


def _is_reduced() -> bool:
    return not {"tf32", "bf16"}.isdisjoint([backend.matmul.fp32_precision for backend in _BACKENDS])


class _Switch:
    """Holds float32 products at full precision from when the first thread enters until the last one leaves.

    PyTorch keeps an older setting for all backends beside a newer one for each. Reading raises an error if they
    contradict each other, so both are changed, and both are put back.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        #: The program's older setting and its newer ones, while they are not in force.
        self.suspended: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self.lock:
            if _is_reduced():
                newer = [_suspend(backend.matmul) for backend in _BACKENDS]
                self.suspended = torch.get_float32_matmul_precision(), newer
                torch.set_float32_matmul_precision("highest")
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders or self.suspended is None:
                return
            older, newer = self.suspended
            self.suspended = None
            if not _is_reduced():  # otherwise another thread has chosen a precision in the meantime
                torch.set_float32_matmul_precision(older)
                for backend, setting in zip(_BACKENDS, newer, strict=True):
                    backend.matmul.fp32_precision = setting


def _suspend(switch: Any) -> str:
    """Set a backend to full precision, and return its setting. That is "none" if it follows a more general one."""
    in_force: str = switch.fp32_precision
    switch.fp32_precision = "none"
    inherited = switch.fp32_precision
    switch.fp32_precision = "ieee"
    return "none" if in_force == inherited else in_force


_SWITCH = _Switch()


class _ExactProducts(TorchFunctionMode):
    """Replaces the matrix products of this thread by :func:`_product`."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _PRODUCTS and len(args) == 2 and _is_exposed(args[1], kwargs):
            return _product(*args)
        if function is torch.baddbmm and len(args) == 3 and _is_exposed(args[1], kwargs):
            return torch.add(args[0] * kwargs.get("beta", 1), _product(*args[1:]), alpha=kwargs.get("alpha", 1))
        return function(*args, **kwargs)


def _is_exposed(factor: Any, options: dict[str, Any]) -> bool:
    """Whether a product is in single precision, and it or its derivative will run after the call has ended."""
    single = isinstance(factor, Tensor) and factor.dtype in (torch.float32, torch.complex64)
    later = torch.is_grad_enabled() or torch.compiler.is_compiling()
    return single and later and options.get("out") is None and autocast_dtype(factor) is None


def _product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, in full precision whenever it runs, and so are its derivatives."""
    if b.ndim == 1:
        return _product(a, b[:, None])[..., 0]
    if a.ndim == 1:
        return _product(a[None], b)[..., 0, :]
    # A compiler takes no function that gets one tensor as both arguments.
    result: Tensor = _Product.apply(a, b.view_as(b)) if torch.compiler.is_compiling() else _EagerProduct.apply(a, b)
    return result


class _Product(torch.autograd.Function):
    """A compiler sees a registered operator, and cannot put its own product in its place."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        result: Tensor = torch.ops.torchtc.product(a, b)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        grad_a = _product(grad, adjoint(b)).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None
        grad_b = _product(adjoint(a), grad).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None
        return grad_a, grad_b


@with_signature
class _EagerProduct(_Product):
    """This one spares the call of the operator, and has a rule for tangents, which a compiler would refuse."""

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return _kernel(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        a, b = ctx.saved_tensors
        return _product(tangents[0], b) + _product(a, tangents[1])


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    with _SWITCH, nullcontext() if autocast_dtype(a) is None else torch.autocast(a.device.type, enabled=False):
        return (a @ b).contiguous().detach()


def _shape(a: Tensor, b: Tensor) -> Tensor:
    return a.new_empty((*torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]))


def _mapped(info: Any, dims: tuple[int | None, int | None], a: Tensor, b: Tensor) -> tuple[Tensor, int]:
    """Under ``torch.vmap``, the mapped axis comes before all axes of the batch."""
    a, b = (t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip((a, b), dims, strict=True))
    ndim = max(a.ndim, b.ndim)
    return torch.ops.torchtc.product(*[t.reshape(len(t), *[1] * (ndim - t.ndim), *t.shape[1:]) for t in (a, b)]), 0


torch.library.define("torchtc::product", "(Tensor a, Tensor b) -> Tensor")
torch.library.impl("torchtc::product", "default", _kernel)
torch.library.register_fake("torchtc::product", _shape)
torch.library.register_vmap("torchtc::product", _mapped)
