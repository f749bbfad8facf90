"""The Gaussian model of a table with independent rows, kept apart from its data so that it can fill other rows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.variables import standardised
from torchtc.models.statistical.autoregressive import MOST_VARIABLES, Autoregression, Autoregressive

# About so many entries of the rows' linear systems are held at once.
_CHUNK = 2**22


class Gaussian(NamedTuple):
    """Each column's mean and unit, and the inverse covariance of the columns in those units."""

    mean: Tensor
    unit: Tensor
    precision: Tensor

    @staticmethod
    def of(data: Observation) -> Gaussian:
        """Fit one sample of layout ``XV``, as ``autoregressive`` does."""
        if data.layout.shape[1] > MOST_VARIABLES:
            raise ValueError(f"A covariance can be fitted to at most {MOST_VARIABLES} columns. Use tc.complete.")
        table = standardised(data._replace(layout=data.layout._replace(shape=(2, 2)))).permuted([1, 0])
        table = table._replace(layout=data.layout.permuted([1, 0]))
        assert table.centre is not None and table.unit is not None
        state = Autoregression((), max_iter=Autoregressive.stopping[0]).fitted(table)
        root, unit = (state.dynamics.whitener @ state.dynamics.basis.mT)[0, 0], table.unit[0, :, 0]
        # A column that never varied says nothing about the others, whatever it holds later.
        varies = table.values[0].abs().amax(1) > 0.5
        precision = torch.where(varies & varies[:, None], root.mT @ root, torch.eye(len(unit), dtype=unit.dtype))
        return Gaussian(
            table.centre[0, :, 0] + unit * state.mean[0, 0, :, 0] * varies, unit.where(varies, 1), precision
        )

    def fill(self, rows: Tensor) -> Tensor:
        """Each NaN replaced by its conditional mean. Rows with equally many gaps are solved together."""
        gaps = rows.isnan()
        z, counts = ((rows - self.mean) / self.unit).nan_to_num(), gaps.sum(1)
        pull = z @ self.precision
        for count in counts[counts > 0].unique().tolist():
            for chunk in (counts == count).nonzero().split(max(1, _CHUNK // count**2)):
                columns = gaps[chunk[:, 0]].nonzero()[:, 1].view(-1, count)
                system = self.precision[columns[:, :, None], columns[:, None]]
                z[chunk, columns] = -torch.cholesky_solve(pull[chunk, columns, None], torch.linalg.cholesky(system))[
                    ..., 0
                ]
        return z * self.unit + self.mean
