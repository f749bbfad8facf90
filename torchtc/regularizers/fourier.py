"""Few frequencies: Σ |F x|^p, where F is the unitary Fourier transform of a sample or of its overlapping windows."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import IDENTITY, LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, guessed_layout
from torchtc.core.weights import is_zero
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, per_sample, root, squares, total
from torchtc.functional.devices import refuse_export
from torchtc.functional.precision import full_precision
from torchtc.functional.projections import half_thresholded, shrunk
from torchtc.functional.unfolding import distinct_dimensions
from torchtc.operators.windows import Windows
from torchtc.regularizers.base import Composite
from torchtc.signatures import in_working_dtype, term_value, typed


class FourierSparsity(Composite):
    """``weight * sum(abs(fftn(x, norm="ortho")) ** exponent)``, which favours tones and plane waves.

    Without a ``window`` the prox is a threshold on the coefficients, and exact.

    Args:
        weight: The weight of the term.
        modes: Those along which to transform; by default the ordered ones. Outside a model, an axis of length 4 or
            less is colour.
        exponent: 1, or 0.5, which shrinks strong frequencies less and is not convex.
        window: Sum over windows of this length, for a spectrum that changes. They overlap by half, and are tapered.
            The prox is then found by iteration.

    Example:
        >>> tone = torch.cos(torch.pi / 2 * torch.arange(8.0))[None]
        >>> torch.allclose(FourierSparsity().prox(tone, step=0.5**0.5), tone / 2, atol=1e-6)
        True
    """

    @typed
    def __init__(
        self, weight: Scalar = 1.0, modes: Sequence[int] | None = None, exponent: float = 1, window: int | None = None
    ):
        super().__init__(weight, modes)
        self.exponent = checks.number("exponent", exponent)
        if self.exponent not in (1, 0.5):
            raise checks.OptionError(f"exponent must be 1 or 0.5, not {exponent!r}.")
        self.window = None if window is None else checks.integer("window", window, 2)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        if x.shape[0] == 0:
            return x.real.new_zeros(0)
        sizes = root(squares(self.coefficients(x, data)))
        return self.weight_for(x) * total(sizes if self.exponent == 1 else root(sizes))

    def coefficients(self, x: Tensor, data: Observation | None = None) -> Tensor:
        """Those whose sizes are summed."""
        operator, dims = self._frame(x, data)
        with full_precision(x):
            found: Tensor = torch.fft.fftn(operator(x.to(working_dtype(x.dtype))), dim=dims, norm="ortho")
        return found

    @in_working_dtype
    def prox(
        self,
        x: Tensor,
        step: Scalar = 1.0,
        data: Observation | None = None,
        *,
        max_iter: int = 3000,
        tol: float | None = None,
    ) -> Tensor:
        operator, dims = self._frame(x, data)
        if isinstance(operator, Windows) or x.shape[0] == 0:
            return super().prox(x, step, data, max_iter=max_iter, tol=tol)
        return self._thresholded(dims, x.to(working_dtype(x.dtype)), step).to(x.dtype)

    def splits(self, data: Observation) -> list[Split]:
        operator, dims = self._frame(data.values, data)
        prox = partial(self._thresholded, dims)
        return [] if is_zero(self.weight) else [Split(operator, prox, self._slope(data), self.exponent == 1)]

    def _frame(self, x: Tensor, data: Observation | None) -> tuple[LinearOperator, list[int]]:
        """What is applied before the transform, and the dimensions of its result along which that runs."""
        refuse_export("takes Fourier transforms")
        layout = guessed_layout(x, data)
        dims = distinct_dimensions(self.modes or layout.smooth or layout.long or [0], x.ndim)
        if (window := self._window(len(dims))) is None:
            return IDENTITY, dims
        halves = {dim: min(window // 2, math.ceil(x.shape[dim] / 2)) for dim in dims}
        return Windows(x.shape, halves), list(range(-len(dims), 0))

    def _window(self, sides: int) -> int | None:
        return self.window

    def _thresholded(self, dims: list[int], x: Tensor, step: Scalar) -> Tensor:
        forward, inverse = (torch.fft.fftn, torch.fft.ifftn) if x.is_complex() else (torch.fft.rfftn, torch.fft.irfftn)
        shrink, limit = shrunk if self.exponent == 1 else half_thresholded, per_sample(self.threshold(step, x), x.real)
        with full_precision(x):
            kept = shrink(forward(x, dim=dims, norm="ortho"), limit)
            result: Tensor = inverse(kept, [x.shape[dim] for dim in dims], dims, norm="ortho")
        return result

    def extra_repr(self) -> str:
        return f"weight={self.weight}, exponent={self.exponent}, window={self.window}"
