"""A table whose columns are of several kinds. It becomes a wider table of amounts, which any model can complete."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc.core.arrays import cast, keep_observed
from torchtc.core.bounds import beside, clamped
from torchtc.core.solution import Solution
from torchtc.frontend.auto.model import Auto
from torchtc.frontend.encodings import as_angle, classes_in, from_circle
from torchtc.frontend.labels.kinds import ANGLE, CLASS, CODES, WHOLE, Columns, Kind
from torchtc.frontend.task import Task
from torchtc.functional.devices import widest_dtype

# Indicators are this small against the amounts, so that they add nothing to the estimated error.
_INDICATOR_SCALE = 1e-4
_RULES = {WHOLE: "whole numbers", CODES: "one of its codes"}


def columns_last(x: Tensor, axis: int | None) -> Tensor:
    """The tensor with the ``axis`` of its columns last. With none, all of it is one column."""
    return x[..., None] if axis is None else x.movedim(axis, -1)


def solve_columns(task: Task, columns: Columns, solve: Callable[[Task], Solution]) -> Solution:
    """Complete the tensors of a task as amounts, and give each gap a value of its column's kind."""
    task = task.knowing(columns=None)
    if columns.places and task.method == Auto.name:
        task = replace(task, options={"places": columns.places} | task.options)
    if columns.beside or any(kind.name in (CLASS, ANGLE) for kind in columns.kinds):
        table = _Amounts(task, columns)
        solution = table.decoded(solve(table.task()))
    else:
        solution = solve(task)
    if not any(kind.name in (WHOLE, CODES) for kind in columns.kinds):
        return solution
    # The intervals stay around the estimate, since rounding would move them off the values that they are to hold.
    calibration = solution.calibration and solution.calibration._replace(centre=solution.value.detach())
    names = [rule for kind, rule in _RULES.items() if any(own.name == kind for own in columns.kinds)]
    rules = tuple((*own, *names) for own in solution.rules or [()])
    return replace(solution, value=_allowed(solution, task, columns), calibration=calibration, rules=rules)


def _allowed(solution: Solution, task: Task, columns: Columns) -> Tensor:
    """The result with the nearest whole number or code in each gap of such a column. The gradient ignores that."""
    value, bounds = solution.value, task.known.bounds
    exact = value.detach().cpu().double()
    whole = exact.round() if bounds is None else clamped(exact.round(), bounds, torch.int64)
    allowed = exact.clone()
    given, rounded, result = (columns_last(t, columns.axis) for t in (exact, whole, allowed))
    for j, kind in enumerate(columns.kinds):
        if kind.name == CODES:
            codes = torch.from_numpy(kind.codes)
            result[..., j] = codes[torch.bucketize(given[..., j].contiguous(), (codes[1:] + codes[:-1]) / 2)]
        elif kind.name == WHOLE:
            result[..., j] = rounded[..., j] + 0.0  # with no negative zero
    allowed = cast(allowed, value.dtype).to(value.device)
    allowed = allowed + (value - value.detach()) if value.requires_grad else allowed
    return keep_observed(task.mask if solution.unfilled is None else task.mask | solution.unfilled, value, allowed)


class _Amounts:
    """A table with its columns last, as amounts.

    An angle becomes its cosine and its sine, and a class the indicators of all its labels but the commonest. The first
    of these takes the column's place, and the others follow the columns that stand beside the table.
    """

    def __init__(self, given: Task, columns: Columns):
        assert columns.axis is not None
        self.given, self.axis, self.kinds, region = given, columns.axis, columns.kinds, given.known.region
        inside = given.mask if region is None else given.mask & region.to(given.mask.device)
        x, self.observed = columns_last(given.values, self.axis), columns_last(inside, self.axis)
        self.x = x.to(widest_dtype(x)).masked_fill(~self.observed, math.nan)
        spreads = (self.x.detach().flatten(0, -2) - self.x.detach().flatten(0, -2).nanmean(0)).abs().nanmean(0)
        self.scale = _INDICATOR_SCALE * float(spreads[spreads > 0].min()) if (spreads > 0).any() else 1.0
        #: For a column of classes, its labels from the rarest.
        self.labels: dict[int, Tensor] = {}
        parts = [self._encoded(j, kind) for j, kind in enumerate(self.kinds)]
        self.columns = [part[0] for part in parts] + [torch.tensor(own.data).to(self.x) for own in columns.beside]
        #: The column that each of the new ones comes from; -1 for those beside the table.
        self.sources = [*range(len(parts)), *[-1] * len(columns.beside)]
        for j, part in enumerate(parts):
            self.columns, self.sources = self.columns + part[1:], self.sources + [j] * len(part[1:])

    def task(self) -> Task:
        """The task of completing the amounts."""
        known, values = self.given.known, torch.stack(self.columns, -1).movedim(-1, self.axis)
        bounded = [j if self.kinds[j].name not in (CLASS, ANGLE) else -1 for j in self.sources]
        bounds = known.bounds and tuple(
            self._widened(end if isinstance(end, Tensor) else beside(end, self.x), bounded, open_end)
            for end, open_end in zip(known.bounds, (-math.inf, math.inf), strict=True)
        )
        region = None if known.region is None else self._widened(known.region, self.sources, True)
        known = replace(known, shape=tuple(values.shape), bounds=bounds, region=region)
        return replace(self.given, values=values, mask=values == values, known=known)

    def decoded(self, solution: Solution) -> Solution:
        """The solution of that task, as one for the table."""
        x, calibration, count = self.given.values, solution.calibration, len(self.kinds)
        value, std = (None if t is None else columns_last(t, self.axis) for t in (solution.value, solution.std))
        fills, errors = zip(*(self._decoded(j, value, std) for j in range(count)), strict=True)
        kept, unfilled = self.given.mask, solution.unfilled
        unfilled = None if unfilled is None else unfilled.narrow(self.axis, 0, count) & ~kept
        filled = keep_observed(kept, x, cast(torch.stack(fills, self.axis), x.dtype))
        if unfilled is not None:
            filled = (
                filled.masked_fill(unfilled, math.nan) if x.is_floating_point() else keep_observed(unfilled, x, filled)
            )
        if calibration is not None:
            amounts = [j if kind.name not in (CLASS, ANGLE) else -1 for j, kind in enumerate(self.kinds)]
            calibration = calibration.mapped(lambda t: t.narrow(self.axis, 0, count))
            low, high = map(self._widened, calibration.limits, [amounts] * 2, (-math.inf, math.inf))
            calibration, std = calibration._replace(limits=(low, high)), torch.stack(errors, self.axis)
        return replace(
            solution,
            value=filled,
            std=std,
            unfilled=unfilled,
            calibration=calibration,
            rmse=self._rmse(solution),
            parts=None,
        )

    def _encoded(self, j: int, kind: Kind) -> list[Tensor]:
        column, seen = self.x[..., j], self.observed[..., j]
        if kind.name == ANGLE:
            # On a circle whose arcs are the angles themselves.
            radius = kind.period / (2 * math.pi)
            return [
                radius * wave((column / radius).nan_to_num()).masked_fill(~seen, math.nan)
                for wave in (torch.cos, torch.sin)
            ]
        if kind.name != CLASS or not seen.any():
            return [column]
        labels, counts = classes_in(column.detach()[seen], f"column {j} of the values")
        self.labels[j] = labels = labels[counts.argsort(stable=True)]
        return [
            (self.scale * (column == label).to(column)).masked_fill(~seen, math.nan)
            for label in labels[: max(1, len(labels) - 1)]
        ]

    def _decoded(self, j: int, value: Any, std: Any) -> tuple[Tensor, Any]:
        """A column's fills and their expected errors."""
        own, kind = [k for k, source in enumerate(self.sources) if source == j], self.kinds[j]
        if kind.name == ANGLE:
            around_zero = (self.x[..., j] < 0).any()
            angles = from_circle(
                value[..., own[0]], value[..., own[1]], kind.period, around_zero, self.given.values.dtype
            )
            chord = None if std is None else std[..., own].norm(dim=-1) * (2 * math.pi / kind.period)
            return angles.to(value.dtype), None if chord is None else as_angle(chord, kind.period)
        if j not in self.labels:
            return value[..., j], None if std is None else std[..., j]
        scores = torch.cat([value[..., own], self.scale - value[..., own].sum(-1, keepdim=True)], -1)
        unknown = torch.zeros_like(value[..., j]).masked_fill(~self.observed[..., j], math.nan)
        return self.labels[j][scores[..., : len(self.labels[j])].argmax(-1)], unknown

    def _rmse(self, solution: Solution) -> Tensor | None:
        """That of the gaps of amounts and angles, from that of all the new columns' gaps."""
        gaps = (~self.observed).flatten(0, -2).sum(0).tolist()
        rated = sum(count for count, kind in zip(gaps, self.kinds, strict=True) if kind.name != CLASS)
        if solution.rmse is None or (any(gaps) and not rated):
            return None
        return solution.rmse * math.sqrt(sum(gaps[j] for j in self.sources if j >= 0) / max(rated, 1))

    def _widened(self, given: Any, sources: list[int], otherwise: float) -> Tensor:
        """Something that broadcasts to the table, for columns with these sources."""
        table = columns_last(given.expand(self.given.known.shape), self.axis)
        return torch.cat([table, torch.full_like(table[..., :1], otherwise)], -1)[..., sources].movedim(-1, self.axis)
