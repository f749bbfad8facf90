"""What a model has done to its data besides scaling it, and what it has found out about it.

The notes travel with the observation, so they follow when samples are picked or modes are permuted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.bounds import beside
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, total


class Opening(NamedTuple):
    """Where each sample's ring along a ``mode`` of this ``size`` is ``cut``, and the length of the margins."""

    mode: int
    size: int
    cut: Tensor
    margin: int

    def opened(self, x: Tensor) -> Tensor:
        """A batch from the cut on, with the margins. Anything else is left as it is."""
        if x.ndim < 2:
            return x
        steps = torch.arange(-self.margin, self.size + self.margin, device=x.device)
        return self._read(x, (self.cut[:, None] + steps) % self.size)

    def closed(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`opened`."""
        return self._read(x, (torch.arange(self.size, device=x.device) - self.cut[:, None]) % self.size + self.margin)

    def _read(self, x: Tensor, index: Tensor) -> Tensor:
        dim = self.mode + 1
        index = index.view(x.shape[0], *[1] * self.mode, -1, *[1] * (x.ndim - dim - 1))
        return x.gather(dim, index.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :]))


class Notes(NamedTuple):
    """A model's notes on a batch. Each tensor has the shape of the batch, or one value a sample.

    Attributes:
        centre, unit: Where variables have units of their own, the data was less ``centre``, and over ``unit``.
        ceiling: Where this is above 0, the variable was first replaced by ``ceiling * log(x / ceiling)``.
        openings: Those of the rings that have been cut open.
        period, longer_period: Those of each series, or 0, if they have been looked for.
        start_error: The error of a first estimate, in the units of the scaled data.
    """

    centre: Tensor | None = None
    unit: Tensor | None = None
    ceiling: Tensor | None = None
    openings: tuple[Opening, ...] = ()
    period: Tensor | None = None
    longer_period: Tensor | None = None
    start_error: Tensor | None = None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Notes:
        tensors: dict[str, Any] = {name: function(t) for name, t in self._asdict().items() if isinstance(t, Tensor)}
        openings = tuple([opening._replace(cut=function(opening.cut)) for opening in self.openings])
        return self._replace(openings=openings, **tensors)

    def from_user(self, x: Tensor) -> Tensor:
        if self.ceiling is not None:
            taken = self.ceiling > 0
            x = ((x / self.ceiling.where(taken, 1)).where(taken & (x > 0), 1).log() * self.ceiling).where(taken, x)
        return x if self.centre is None or self.unit is None else (x - self.centre) / self.unit

    def to_user(self, x: Tensor) -> Tensor:
        """Nothing comes out above its ``ceiling``."""
        x = x if self.centre is None or self.unit is None else x * self.unit + self.centre
        if self.ceiling is None:
            return x
        taken = self.ceiling > 0
        return ((x / self.ceiling.where(taken, 1)).clamp_max(0).exp() * self.ceiling).where(taken, x)

    def placed(self, array: Scalar, x: Tensor) -> Tensor:
        for opening in self.openings:
            x = x.narrow(opening.mode + 1, 0, opening.size)
        placed = beside(array, x).expand_as(x) if self.openings else beside(array, x)
        for opening in self.openings:
            placed = opening.opened(placed)
        return placed


def notes_on(data: Observation) -> Notes:
    """Those that the data carries; blank ones if it has none."""
    return data.notes if isinstance(data.notes, Notes) else Notes()


def noted(data: Observation, **entries: Any) -> Observation:
    """The data with further notes."""
    return data._replace(notes=notes_on(data)._replace(**entries))


def typical_unit(data: Observation) -> Scalar:
    """What one unit of the scaled data is in the user's units; for variables, the geometric mean."""
    unit = notes_on(data).unit
    return data.scale if unit is None else data.scale * (total(unit.log() * data.weight) / data.observed).exp()
