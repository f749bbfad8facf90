"""Finite differences as a linear operator."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchtc.checks import OptionError
from torchtc.core.linear_operator import LinearOperator
from torchtc.functional import differences
from torchtc.functional.batch import Scalar, add, root, runs_eagerly
from torchtc.functional.derivatives import with_signature
from torchtc.functional.unfolding import dimension
from torchtc.signatures import in_working_dtype, typed


class Gradient(LinearOperator):
    """Differences along ``modes``, each times its ``scales`` entry, stacked as ``(B, len(modes), *sample)``.

    Forward differences are zero at the far border; central ones are one-sided at both borders.
    """

    @typed
    def __init__(self, modes: Sequence[int], scales: Sequence[Scalar] | None = None, *, central: bool = False):
        super().__init__()
        self.modes = tuple(modes)
        self.central = central
        scales = (1.0,) * len(self.modes) if scales is None else tuple(scales)
        if not self.modes or len(scales) != len(self.modes):
            raise OptionError(f"Gradient needs one mode or more, and a scale for each, not {modes} and {scales}.")
        for index, scale in enumerate(scales):
            setattr(self, f"scale_{index}", scale)

    @property
    def scales(self) -> list[Scalar]:
        """The factor on the differences along each mode."""
        return [getattr(self, f"scale_{index}") for index in range(len(self.modes))]

    def forward(self, x: Tensor) -> Tensor:
        if self._in_place(x):
            return cast(Tensor, _Differences.apply(x, self, False))
        difference = differences.central_difference if self.central else differences.forward_difference
        parts = [
            _times(difference(x, dimension(mode, x.ndim)), scale)
            for mode, scale in zip(self.modes, self.scales, strict=True)
        ]
        return torch.stack(parts, 1) if len(parts) > 1 else parts[0][:, None]

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        if self._in_place(y):
            return cast(Tensor, _Differences.apply(y, self, True))
        adjoint = differences.central_difference_adjoint if self.central else differences.forward_difference_adjoint
        return add(
            _times(adjoint(part, dimension(mode, part.ndim)), scale)
            for part, mode, scale in zip(y.unbind(1), self.modes, self.scales, strict=True)
        )

    def _in_place(self, x: Tensor) -> bool:
        """Whether the in-place kernels apply. A compiler, a transform and a learned scale need plain expressions."""
        return runs_eagerly(x) and not any(isinstance(scale, Tensor) for scale in self.scales)

    def norm_bound(self) -> Scalar:
        squares = sum(scale * scale for scale in self.scales)
        return 2 * (root(squares) if isinstance(squares, Tensor) else squares**0.5)


@with_signature
class _Differences(torch.autograd.Function):
    """The differences, or their adjoint, written in place. Each is the other's backward."""

    @staticmethod
    def forward(x: Tensor, gradient: Gradient, adjoint: bool) -> Tensor:
        result = torch.zeros_like(x[:, 0]) if adjoint else x.new_empty(len(x), len(gradient.modes), *x.shape[1:])
        write, add_adjoint = differences.write_forward_difference, differences.add_forward_difference_adjoint
        if gradient.central:
            write, add_adjoint = differences.write_central_difference, differences.add_central_difference_adjoint
        for part, mode, scale in zip(
            (x if adjoint else result).unbind(1), gradient.modes, gradient.scales, strict=True
        ):
            if adjoint:
                add_adjoint(result, part, dimension(mode, part.ndim), float(scale))
            else:
                write(part, x, dimension(mode, x.ndim), float(scale))
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.gradient, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.gradient(grad) if ctx.adjoint else ctx.gradient.adjoint(grad), None, None


def _times(x: Tensor, scale: Scalar) -> Tensor:
    return x if isinstance(scale, float) and scale == 1 else x * scale
