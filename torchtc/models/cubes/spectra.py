"""A cube as a table of spectra, with a row for each pixel."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchtc.core.layout import Layout

# With fewer bands, or fewer pixels for each band, the components cannot be told from the noise.
_FEWEST_BANDS, _PIXELS_A_BAND = 8, 2
# With more bands, their covariance costs too much.
_MOST_BANDS = 1024


def has_spectra(layout: Layout) -> bool:
    """Whether it has a spectrum and otherwise only ordered axes, with enough bands and pixels to find components."""
    if len(layout.modes("S")) != 1 or not layout.is_picture or layout.colour:
        return False
    bands = layout.shape[layout.modes("S")[0]]
    return _FEWEST_BANDS <= bands <= _MOST_BANDS and math.prod(layout.shape) >= _PIXELS_A_BAND * bands**2


class Spectra(NamedTuple):
    """The dimension of the spectrum in a batch, and the shape of a band."""

    dim: int
    pixels: tuple[int, ...]

    @staticmethod
    def of(layout: Layout) -> Spectra:
        """Those of a layout that has a spectrum."""
        mode = layout.letters.index("S")
        return Spectra(mode + 1, layout.shape[:mode] + layout.shape[mode + 1 :])

    @property
    def pixel_dimensions(self) -> list[int]:
        """Those of :meth:`images`."""
        return list(range(1, len(self.pixels) + 1))

    def table(self, x: Tensor) -> Tensor:
        """A batch as ``(B, pixels, bands)``."""
        return x.movedim(self.dim, -1).flatten(1, -2)

    def images(self, table: Tensor) -> Tensor:
        """A table with any columns as ``(B, *pixels, columns)``."""
        return table.unflatten(1, self.pixels)

    def cube(self, table: Tensor) -> Tensor:
        """The inverse of :meth:`table`."""
        return self.images(table).movedim(-1, self.dim)
