"""Weights and steps: a number, one value a sample, or a map with as many axes as the batch."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchtc import checks
from torchtc.core.deferred import if_any
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, flat, has_concrete_values


def checked_weight(value: Scalar, like: Tensor, name: str, map_shape: Sequence[int] | None = None) -> Scalar:
    """A number, a tensor of shape ``(B,)`` or ``(1,)``, or a map, on the device and in the precision of ``like``.

    A map broadcasts to ``map_shape``, and is refused without one. ``name`` says in an error whose weight it is.
    """
    if not isinstance(value, Tensor):
        return value
    count = like.shape[0]
    if value.numel() == 1 or value.numel() == count == value.shape[0]:
        return value.to(like.device, working_dtype(like.real.dtype)).flatten()
    fits = map_shape is not None and value.ndim == len(map_shape)
    if fits and all(size in (1, full) for size, full in zip(value.shape, map_shape or (), strict=True)):
        return value.to(like.device, working_dtype(like.real.dtype))
    wanted = f"a number, or one value a sample, of shape ({count},)"
    if map_shape is not None:
        wanted += f", or a map of {len(map_shape)} axes that broadcasts to {tuple(map_shape)}"
    raise checks.OptionError(f"{name} has shape {tuple(value.shape)}, but must be {wanted}.")


def sample_values(value: Scalar, like: Tensor) -> Scalar:
    """A number, or a tensor as shape ``(B,)`` or ``(1,)`` beside the batch ``like``."""
    return checked_weight(value, like, "An option")


def is_map(value: Scalar | None) -> bool:
    """Whether it varies within a sample."""
    return isinstance(value, Tensor) and math.prod(value.shape[1:]) != 1


def aligned_with(value: Scalar, y: Tensor) -> Scalar:
    """A weight or a step in a shape that broadcasts against ``y``.

    ``y`` may stack several tensors of a map's shape after its batch axis, as the differences along each mode are.
    """
    if not isinstance(value, Tensor):
        return value
    if not is_map(value):
        return value if value.ndim == y.ndim else value.reshape(value.numel(), *[1] * (y.ndim - 1))
    return value.reshape(value.shape[0], *[1] * (y.ndim - value.ndim), *value.shape[1:])


def product(a: Scalar, b: Scalar) -> Scalar:
    """That of two weights or steps, of which one may be a map."""
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return b if is_one(a) else a if is_one(b) else a * b
    if a.ndim == b.ndim or not (a.ndim and b.ndim):
        return a * b
    return a * aligned_with(b, a) if a.ndim > b.ndim else aligned_with(a, b) * b


def mean_weight(value: Scalar) -> Scalar:
    """The mean of a map for each sample. Any other weight stays as it is."""
    return flat(value).mean(1) if isinstance(value, Tensor) and is_map(value) else value


def is_zero(value: Scalar) -> bool:
    """Whether an option is the number zero, so that its term can be left out. A tensor never is."""
    return not isinstance(value, Tensor) and value == 0


def is_one(value: Scalar) -> bool:
    """Whether a factor is the number one, so that multiplying by it can be left out."""
    return not isinstance(value, Tensor) and value == 1


def refuse_negative(name: str, value: Scalar, high: float = math.inf) -> None:
    """Check that a number, or every entry of a tensor, is finite and between 0 and ``high``."""
    if not isinstance(value, Tensor):
        checks.number(name, value, 0, high)
    elif value.is_complex():
        raise checks.OptionError(f"{name} must be real, but its dtype is {value.dtype}.")
    elif has_concrete_values(value) and value.numel():
        least, greatest = value.detach().aminmax()
        fits = (least >= 0) & (greatest <= high) & greatest.isfinite()
        if_any(~fits, lambda: [checks.number(name, float(extreme), 0, high) for extreme in (least, greatest)])
