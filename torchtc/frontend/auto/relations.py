"""Exact linear relations among the columns of a table, such as parts and their total: finding and imposing them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.core.bounds import Bounds, beside
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, needs_data
from torchtc.functional.batch import Scalar
from torchtc.functional.devices import on_host
from torchtc.models.preparation.variables import as_columns, from_columns

# A column is examined if the others leave under this share of its variance in the filled table.
_UNEXPLAINED = 0.05
# A relation has at most so many columns, and holds in so many more complete rows than it has columns.
_MOST_COLUMNS, _SPARE_ROWS = 32, 10
# It is fitted to at most so many rows, and then checked on all.
_FITTED_ROWS = 300
# Its error may be this share of the size of its terms, which covers readings that were once rounded to float32.
_ROUNDING = 5e-7
# It may also be no more than this share of the column's deviation, or a large offset would hide any error.
_TINY = 1e-4
# So many columns are examined in vain, at most.
_FAILURES = 12


class Relations(Constraint):
    """A x = b in every row of a table, with an (A, b) or ``None`` for each sample.

    The prox moves only the fills. They stay within the ``limits``, and whole in a column of whole numbers, unless the
    relations leave no choice. The gradient ignores the move.
    """

    def __init__(self, mode: int, equations: list[tuple[Any, Any] | None], limits: Bounds):
        super().__init__()
        self.mode, self.equations, self.limits = mode, equations, limits

    @staticmethod
    def of(data: Observation, filled: Tensor, limits: Bounds) -> "Relations | None":
        """Those that the readings of a batch obey, if there are any."""
        for mode in data.layout.modes("V"):
            found: list[tuple[Any, Any] | None] = []
            for table, seen in zip(
                *(on_host(as_columns(t, mode)) for t in (data.impose(filled), data.mask)), strict=True
            ):
                usable = not seen.all() and len(table) >= max(_SPARE_ROWS + 2, table.shape[1] + 1)
                found.append(own if usable and len((own := find_relations(table, seen))[0]) else None)
            if any(found):
                return Relations(mode, found, limits)
        return None

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        x, ends = data.impose(x), (beside(end, x) for end in self.limits)
        tables = [on_host(as_columns(t.expand_as(x), self.mode)) for t in (x, data.mask, *ends)]
        moved = tables[0].copy()
        for row, (relations, sums) in ((row, own) for row, own in enumerate(self.equations) if own):
            used = np.flatnonzero(relations.any(0))
            moved[row][:, used] = _imposed(relations[:, used], sums, *(t[row][:, used] for t in tables))
        return from_columns(torch.from_numpy(moved).to(x.dtype).to(x.device), x, self.mode) + (x - x.detach())


def find_relations(table: Any, seen: Any) -> tuple[Any, Any]:
    """A and b with A x = b in every row x, as far as its readings show and its gaps need.

    The fills only suggest where to look.
    """
    deviations = table.std(0)
    left = np.flatnonzero(deviations > 1e-12 * abs(table).max(0)).tolist()
    scaled = (table - table.mean(0)) / np.where(deviations > 0, deviations, 1)
    correlations = scaled.T @ scaled / len(table) + 1e-9 * np.eye(table.shape[1])
    unexplained = dict(zip(left, 1 / np.linalg.inv(correlations[np.ix_(left, left)]).diagonal(), strict=True))
    found, failures = [], 0
    for column in sorted((column for column in left if not seen[:, column].all()), key=unexplained.__getitem__):
        if unexplained[column] > _UNEXPLAINED or failures == _FAILURES:
            break
        others = _best_predictors(correlations, seen, column, [other for other in left if other != column])
        if (relation := _exact_relation(table, seen, column, others)) is None:
            failures += 1
        else:
            found.append(relation)
            left.remove(column)  # or the same relation would be found again
    augmented = np.reshape(found, (len(found), table.shape[1] + 1))
    return augmented[:, :-1], augmented[:, -1]


def _best_predictors(correlations: Any, seen: Any, column: int, candidates: list[int]) -> list[int]:
    """Forward selection, for as long as enough rows have readings in all the columns."""
    chosen: list[int] = []
    rest, complete = correlations.copy(), seen[:, column]
    while candidates and len(chosen) < _MOST_COLUMNS:
        best = candidates[np.argmax(rest[column, candidates] ** 2 / rest[candidates, candidates])]
        candidates = [other for other in candidates if other != best]
        if (complete & seen[:, best]).sum() < len(chosen) + 2 + _SPARE_ROWS:
            break
        chosen, complete = [*chosen, best], complete & seen[:, best]
        rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
    return chosen


def _exact_relation(table: Any, seen: Any, column: int, others: list[int]) -> Any:
    """The coefficients and then the sum of a relation that gives a column from some of the others; or ``None``."""
    deviations = table.std(0)
    while others:
        rows = table[seen[:, [column, *others]].all(1)]
        fitted = rows[:: 1 + len(rows) // _FITTED_ROWS]
        centred = (fitted - fitted.mean(0))[:, others] / deviations[others]
        inverse = np.linalg.pinv(centred, 1e-6)
        slopes = inverse @ (fitted[:, column] - fitted[:, column].mean()) / deviations[others]
        relation = np.zeros(table.shape[1])
        relation[column], relation[others] = 1, -slopes
        total, size = (fitted @ relation).mean(), (abs(rows) @ abs(relation)).max()
        tolerance = min(_ROUNDING * size, _TINY * deviations[column])
        if abs(fitted @ relation - total).max() > tolerance:
            return None
        needed = [other for other in others if abs(relation[other]) * deviations[other] > tolerance]
        if needed == others:
            # A row that alone decides a coefficient, with a leverage of 1, would fit any.
            tested = (centred * inverse.T).sum(1).max() + 1 / len(fitted) < 1 - 1e-9
            return np.append(relation, total) if tested and abs(rows @ relation - total).max() <= tolerance else None
        others = needed
    return None


def _imposed(relations: Any, sums: Any, table: Any, seen: Any, low: Any, high: Any) -> Any:
    """Project each row's fills on the relations. One that is then not allowed is put right and fixed, and so on."""
    table, free, deviations = table.copy(), ~seen, table.std(0)
    whole = ((table % 1 == 0) | free).all(0)
    norms = np.linalg.norm(relations * deviations, axis=1)
    scaled, pending = relations * deviations / norms[:, None], np.flatnonzero(free.any(1))
    # Whole numbers are likelier to work out if the one with the largest coefficient is rounded first.
    priority = abs(relations / abs(relations).max(1, keepdims=True)).max(0).round(3)
    while len(pending):
        rows, movable = table[pending], scaled * free[pending, None]
        inverses = np.linalg.pinv(movable, 1e-6)
        rows += deviations * (inverses @ ((sums - rows @ relations.T) / norms)[..., None])[..., 0] * free[pending]
        # The relations leave such a fill no freedom.
        decided = (inverses * movable.swapaxes(1, 2)).sum(2) > 1 - 1e-6
        allowed = np.where(whole, rows.round(), rows).clip(low[pending], high[pending])
        distances = abs(allowed - rows)
        # What is off only by rounding is put right at once.
        rows = np.where(free[pending] & (distances < 1e-5 * np.where(whole, 100, deviations)), allowed, rows)
        wrong = free[pending] & ~decided & (rows != allowed)
        outside = (rows < low[pending]) | (rows > high[pending])
        urgency = np.where(outside, 2 + distances / deviations, priority - 1e-3 * distances)
        first = np.where(wrong, urgency, -1).argmax(1)
        again = np.flatnonzero(wrong.any(1))
        rows[again, first[again]], free[pending[again], first[again]] = allowed[again, first[again]], False
        table[pending], pending = rows, pending[again]
    return table
