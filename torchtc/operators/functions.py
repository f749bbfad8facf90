"""Operators from code that knows no bound on its norm: any linear function, and deepinv's physics."""

import math
from collections.abc import Callable
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchtc import checks, torch_internals
from torchtc.core.deferred import settle_checks
from torchtc.core.linear_operator import LinearOperator
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, broadcastable, norm, ratio
from torchtc.operators.verification import probe, verify
from torchtc.signatures import in_working_dtype, typed

_POWER_STEPS = 40
# The power method comes from below, so its result gets a margin. It is then rounded up to so many values an octave,
# which makes it constant under small changes of the operator: the gradient of a solver is exact without it.
_MARGIN, _VALUES_AN_OCTAVE = 1.06, 16

# For each module, what its tensors were when its norm was found, and that norm.
_KNOWN_NORMS: WeakKeyDictionary[nn.Module, tuple[Any, list[Tensor], Scalar]] = WeakKeyDictionary()


class Linear(LinearOperator):
    """Any linear function as an operator. Autograd gives its adjoint, and the power method its norm.

    Args:
        function: From a batch to a batch. If it has tensors that change, as in training, make it a module: its norm
            is then found again after each change.
        like: An example of the unknown, with a batch axis. Its values do not matter.

    Example:
        >>> sums = Linear(lambda x: x.cumsum(1), like=torch.zeros(1, 3))
        >>> sums.adjoint(torch.tensor([[0.0, 1.0, 0.0]]))
        tensor([[1., 1., 0.]])
    """

    runs_users_code = True

    @typed
    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor):
        super().__init__()
        if like.ndim < 2 or not like.numel():
            raise checks.OptionError(f"like must be a batch, (B, *sample), but its shape is {tuple(like.shape)}.")
        self.function = function
        self.unknown_shape, self.is_complex = tuple(like.shape), like.is_complex()
        # A real tensor follows .to() and .double(), which a complex one would not.
        self.origin = like.new_zeros((), dtype=working_dtype(like.real.dtype))
        self.norm_bound()

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.unknown_shape[1:]:
            raise ValueError(
                f"This operator takes samples of shape {self.unknown_shape[1:]}, not {tuple(x.shape[1:])}."
            )
        return self.function(x)

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        # The hooks keep this small graph out of a checkpoint, which would otherwise run everything again for it.
        keeping = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda kept: kept)
        with torch.inference_mode(False), torch.enable_grad(), keeping:
            x = self._zeros(y.shape[0], y).requires_grad_()
            image = self.function(x)
            if not (isinstance(image, Tensor) and image.requires_grad):
                raise checks.UnsupportedError(
                    "Autograd cannot follow this function. Subclass LinearOperator, and write the adjoint yourself."
                )
            if image.shape != y.shape or (y.is_complex() and not image.is_complex()):
                raise ValueError(
                    f"The function gives {image.dtype} of shape {tuple(image.shape)}, but the data is {y.dtype} of "
                    f"shape {tuple(y.shape)}."
                )
            return torch.autograd.grad(image, x, y.to(image.dtype), create_graph=differentiable)[0]

    def norm_bound(self) -> Scalar:
        return _remembered_norm(self, self, self._zeros(self.unknown_shape[0], self.origin, allocate=False))

    def _zeros(self, count: int, like: Tensor, *, allocate: bool = True) -> Tensor:
        dtype = torch.promote_types(like.real.dtype, torch.complex64) if self.is_complex else like.real.dtype
        zeros = torch.zeros((), dtype=dtype, device=like.device).expand(count, *self.unknown_shape[1:])
        return zeros.contiguous() if allocate else zeros


class Physics(LinearOperator):
    """A linear physics of deepinv, for measurements like ``y``. Its noise and its sensor play no part."""

    runs_users_code = True

    def __init__(self, physics: Any, y: Tensor):
        super().__init__()
        self.physics = physics
        with torch.no_grad():
            self.bound = _remembered_norm(physics, self, self.adjoint(torch.zeros_like(y)))

    def forward(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.physics.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return cast(Tensor, self.physics.A_adjoint(y))

    def norm_bound(self) -> Scalar:
        return self.bound


def _remembered_norm(owner: nn.Module, operator: LinearOperator, like: Tensor) -> Scalar:
    """A bound on the norm, after a test. Both are kept until a tensor of the ``owner`` or the kind of data changes."""
    tensors = [*owner.parameters(), *owner.buffers()]
    tensors += [t for module in owner.modules() for t in vars(module).values() if isinstance(t, Tensor)]
    key = (like.shape, like.dtype, like.device, [(id(t), torch_internals.writes_to(t)) for t in tensors])
    if owner not in _KNOWN_NORMS or _KNOWN_NORMS[owner][0] != key:
        verify(operator, like)
        settle_checks()
        _KNOWN_NORMS[owner] = key, tensors, _power_method(operator, like)  # the tensors keep their ids while they live
    return _KNOWN_NORMS[owner][2]


def _power_method(operator: LinearOperator, like: Tensor) -> Scalar:
    """One bound for each sample, or a number if they are all the same."""
    with torch.inference_mode(False), torch.no_grad():
        x = probe(like, 0)
        for _ in range(_POWER_STEPS):
            image = operator(_unit(x))
            x = operator.adjoint(_unit(image))
        octaves = (_MARGIN * norm(x)).clamp_min(torch.finfo(x.dtype).tiny ** 0.25).log2()
        bounds = 2 ** ((octaves * _VALUES_AN_OCTAVE).ceil() / _VALUES_AN_OCTAVE)
    values = set(bounds.tolist())
    if not all(map(math.isfinite, values)):
        raise checks.OptionError("The operator gives NaN or inf on ordinary numbers. Check what it is built from.")
    return values.pop() if len(values) == 1 else bounds


def _unit(x: Tensor) -> Tensor:
    length = norm(x)
    return x * broadcastable(ratio(torch.ones_like(length), length), x)
