"""Models of a table with independent rows, kept apart from its data so that they can fill other rows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.models.preparation.notes import notes_on
from torchtc.models.preparation.variables import standardised
from torchtc.models.statistical.autoregressive import MOST_VARIABLES, Autoregression, Autoregressive
from torchtc.models.statistical.conditioning import Mixtures
from torchtc.models.statistical.mixture import Mixture
from torchtc.solvers.request import Request


class RowModel(NamedTuple):
    """Each column's mean and unit, and the distribution of the rows in those units."""

    mean: Tensor
    unit: Tensor
    mixtures: Mixtures

    @staticmethod
    def of(data: Observation, *, mixture: bool) -> RowModel:
        """Fit one sample of layout ``XV``, as ``mixture`` does or else with one Gaussian as ``autoregressive`` does."""
        if data.layout.shape[1] > MOST_VARIABLES:
            raise ValueError(f"A covariance can be fitted to at most {MOST_VARIABLES} columns. Use tc.complete.")
        table = standardised(data._replace(layout=data.layout._replace(shape=(2, 2))))._replace(layout=data.layout)
        notes = notes_on(table)
        assert notes.centre is not None and notes.unit is not None
        mean, unit = notes.centre[0, 0], notes.unit[0, 0]
        # A column that never varied says nothing about the others, whatever it holds later.
        varies = table.values[0].abs().amax(0) > 0.5
        if mixture:
            mixtures = Mixture().fitted(table, Request())[0]
        else:
            state = Autoregression((), max_iter=Autoregressive.stopping[0]).fitted(table.permuted([1, 0]))
            root = (state.dynamics.whitener @ state.dynamics.basis.mT)[0, 0]
            mean, mixtures = mean + unit * state.mean[0, 0, :, 0] * varies, one_gaussian(root.mT @ root)
        precisions = mixtures.precisions.where(varies & varies[:, None], torch.eye(len(unit), dtype=unit.dtype))
        return RowModel(
            mean, unit.where(varies, 1), mixtures._replace(means=mixtures.means * varies, precisions=precisions)
        )

    def fill(self, rows: Tensor) -> Tensor:
        """Each NaN replaced by its conditional mean."""
        scaled = ((rows - self.mean) / self.unit)[None]
        return self.mixtures.fill(scaled.nan_to_num(), scaled == scaled)[0] * self.unit + self.mean


def one_gaussian(precision: Tensor) -> Mixtures:
    """The one with mean 0 and this inverse covariance."""
    return Mixtures((1,), precision.new_ones(1, 1), precision.new_zeros(1, 1, len(precision)), precision[None, None])
