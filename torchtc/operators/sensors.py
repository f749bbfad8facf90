"""Instruments that multiply the unknown by known patterns: the coils of an MRI scanner, and a snapshot camera."""

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import LinearOperator
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import flat, root, squares
from torchtc.functional.unfolding import dimension
from torchtc.signatures import in_working_dtype, typed


class Coils(LinearOperator):
    """The unknown as each coil sees it: ``(B, *sample)`` to ``(B, coils, *sample)``.

    Args:
        maps: The sensitivities, ``(B or 1, coils, ...)``. The further axes are the last ones of a sample, so one set of
            two-dimensional maps serves all frames of a series.
    """

    sample_options = ("maps",)

    @typed
    def __init__(self, maps: Tensor):
        super().__init__()
        if maps.ndim < 3 or not maps.numel():
            raise checks.OptionError(f"maps must have the shape (B or 1, coils, ...), not {tuple(maps.shape)}.")
        self.maps = maps

    def forward(self, x: Tensor) -> Tensor:
        return x[:, None] * self._maps_for(x[:, None])

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 2 or y.shape[1] != self.maps.shape[1]:
            raise ValueError(
                f"The data must have {self.maps.shape[1]} coils after its batch axis, not {tuple(y.shape)}."
            )
        return (y * self._maps_for(y).conj()).sum(1)

    def norm_bound(self) -> Tensor:
        return _largest_length(self.maps, 1)

    def _maps_for(self, y: Tensor) -> Tensor:
        maps = self.maps.reshape(*self.maps.shape[:2], *[1] * (y.ndim - self.maps.ndim), *self.maps.shape[2:])
        if not _fits(maps, y, 1):
            raise ValueError(
                f"maps of shape {tuple(self.maps.shape)} do not fit an unknown of shape {(y.shape[0], *y.shape[2:])}. "
                "They must be (B or 1, coils, ...), and end with the last axes of a sample."
            )
        return _in_precision_of(y, maps)


class CodedSum(LinearOperator):
    """A snapshot camera: each slice along ``mode`` is multiplied by its mask, and the slices are added up.

    Args:
        masks: ``(B or 1, *sample)``, of any dtype.
        mode: The mode of the frames or bands, which the measurement lacks.
    """

    sample_options = ("masks",)

    @typed
    def __init__(self, masks: Tensor, mode: int = 0):
        super().__init__()
        if masks.ndim < 3 or not masks.numel():
            raise checks.OptionError(f"masks must be (B or 1, *sample), with 3 axes or more, not {tuple(masks.shape)}.")
        self.masks, self.mode = masks, mode
        dimension(mode, masks.ndim)

    @property
    def _dim(self) -> int:
        return dimension(self.mode, self.masks.ndim)

    def forward(self, x: Tensor) -> Tensor:
        return (x * self._masks_for(x, self.masks.shape[self._dim])).sum(self._dim)

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        spread = y.unsqueeze(min(self._dim, y.ndim))
        return spread * self._masks_for(spread, 1).conj()

    def norm_bound(self) -> Tensor:
        return _largest_length(self.masks, self._dim)

    def squared_row_norms(self, y: Tensor) -> Tensor:
        return squares(_in_precision_of(y, self.masks)).sum(self._dim).expand(-1, *y.shape[1:])

    def _masks_for(self, x: Tensor, slices: int) -> Tensor:
        if not (_fits(self.masks, x, self._dim) and x.shape[self._dim] == slices):
            raise ValueError(
                f"masks of shape {tuple(self.masks.shape)} do not fit the data. They must be (B or 1, *sample), and "
                f"the measurement has that shape without mode {self.mode}."
            )
        return _in_precision_of(x, self.masks)


def _fits(patterns: Tensor, x: Tensor, free: int) -> bool:
    """Whether the patterns broadcast to ``x``, along all dimensions but one."""
    if patterns.ndim != x.ndim:
        return False
    return all(patterns.shape[dim] in (1, x.shape[dim]) for dim in range(x.ndim) if dim != free)


def _in_precision_of(x: Tensor, patterns: Tensor) -> Tensor:
    real = x.real.dtype
    return patterns.to(x.device, torch.promote_types(real, torch.complex64) if patterns.is_complex() else real)


def _largest_length(patterns: Tensor, dim: int) -> Tensor:
    """For each sample, the greatest Euclidean length of the patterns along ``dim``. That is the exact norm."""
    return root(flat(squares(patterns.to(working_dtype(patterns.dtype))).sum(dim)).amax(1))
