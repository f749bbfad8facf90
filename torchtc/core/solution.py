"""The result of a solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor, like
from torchtc.core.bounds import Bounds, beside
from torchtc.functional.batch import picked


class ConvergenceWarning(UserWarning):
    """A run stopped short of its tolerance."""


class UncertaintyWarning(UserWarning):
    """Some gaps could not be imitated with observed entries, so the estimated error does not rest on a test."""


class UnfilledWarning(UserWarning):
    """A model has no way to fill some of the gaps."""


#: The share of the errors that lies beyond the last calibrated width.
TAIL = 0.005
_PER_SAMPLE = (
    "value",
    "converged",
    "iterations",
    "residual",
    "history",
    "iterates",
    "rmse",
    "std",
    "unfilled",
    "outliers",
)
#: The fields that mark some entries, and are ``None`` where there can be none.
MARKS = ("unfilled", "outliers")


class Calibration(NamedTuple):
    """What turns ``std`` into intervals.

    Attributes:
        widths: ``(B, n)``, the quantiles of error over ``std`` at even levels from 0 to 1 − ``TAIL``.
        axis: The axis of the value along which the samples lie; any, if there is one sample.
        limits: Bounds: numbers, or tensors that broadcast against the value.
        packed: Gives the intervals instead, if the value is in a container.
        centre: The estimate before it was rounded, if it was.
        by_factors: True where the error is a factor, so that an interval is symmetric in the logarithms.
    """

    widths: Tensor
    axis: int = 0
    limits: Bounds = (-math.inf, math.inf)
    packed: Callable[[float], tuple[Any, Any]] | None = None
    centre: Tensor | None = None
    by_factors: Tensor | None = None

    def mapped(self, function: Callable[..., Any], *others: Calibration) -> Calibration:
        """With a function of each tensor that has the value's shape, and of the same one in some ``others``."""
        fields = zip(*((*part.limits, part.centre, part.by_factors) for part in (self, *others)), strict=True)
        low, high, centre, by_factors = (function(*each) if isinstance(each[0], Tensor) else each[0] for each in fields)
        return self._replace(limits=(low, high), centre=centre, by_factors=by_factors)


@dataclass(frozen=True, eq=False)
class Solution:
    """A completed tensor and how it came about. Per-sample fields have shape ``(B,)``; ``(1,)`` with no batch.

    Attributes:
        value: The result, of the input's kind, shape, dtype and device.
        converged: Whether the residual reached ``tol``.
        iterations: The iterations that each sample took.
        residual: The solver's relative residual at the last of them.
        method: The name of the model or solver that was called.
        history: The residual after each iteration, ``(B, n)``, if it was asked for.
        iterates: The estimate after each iteration, ``(B, n, *sample)``, if it was asked for. It has gradients. That of
            a sample which has converged stays as it is.
        details: Per-sample facts of the method, such as ``"sigma"`` or ``"ranks"``.
        chosen: From ``auto``, what it chose for each sample, such as ``"0.85 nonlocal + 0.15 tctv"``.
        rmse: From ``auto``, the estimated root mean squared error on the missing entries, in the data's units.
            It is infinite if no observed place is like the gaps.
        std: With ``uncertainty=True``, the expected error of each entry, like ``value`` but always in floats.
        model: From ``auto``, the module that made the result of the first sample. It completes batches of the like.
            Its gradient, like that of ``auto``, holds the choice fixed.
        unfilled: True at the gaps that were left missing, or ``None`` if there can be none.
        outliers: With ``outliers=True``, True at the readings that were set aside and filled like gaps.
        rules: From ``auto``, the names of the rules that each sample's readings obey, and that its fills keep.
        parts: With ``Parts`` among the terms, as in ``rpca``, each part by its name. They are like ``value``, but
            always in floats, and add up to it.
    """

    value: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    method: str
    history: Tensor | None = None
    details: dict[str, Tensor] = field(default_factory=dict)
    chosen: tuple[str, ...] | None = None
    rmse: Tensor | None = None
    std: Any = None
    unfilled: Any = None
    model: Any = field(default=None, repr=False)
    #: Internal; :meth:`interval` reads it.
    calibration: Calibration | None = field(default=None, repr=False)
    outliers: Any = None
    rules: tuple[tuple[str, ...], ...] | None = None
    iterates: Tensor | None = None
    parts: dict[str, Any] | None = None

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """``(low, high)`` for each entry, which hold the true value with probability ``level``."""
        checks.number("level", level, 0, 1, strict=True)
        if self.calibration is None:
            raise ValueError("This solution has no uncertainty. Ask for it with tc.solve(x, uncertainty=True).")
        if self.calibration.packed is not None:
            return self.calibration.packed(level)
        std, (widths, axis, limits, _, centre, by_factors) = as_tensor(self.std), self.calibration
        place = min(level / (1 - TAIL), 1) * (widths.shape[1] - 1)
        width = torch.lerp(widths[:, math.floor(place)], widths[:, math.ceil(place)], place % 1)
        # Beyond the levels that held-out entries can tell, the tail is taken to be exponential.
        width = width * max(1, math.log1p(-level) / math.log(TAIL))
        width, value = width.to(std).reshape(-1, *[1] * (std.ndim - 1 - axis)), as_tensor(self.value).detach().to(std)
        middle = value if centre is None else centre.to(std)
        low, high = middle - width * std, middle + width * std
        if by_factors is not None:
            factor = (width * (std / middle).asinh()).exp()
            low, high = torch.where(by_factors, middle / factor, low), torch.where(by_factors, middle * factor, high)
        low, high = (torch.where(std == 0, value, end.clamp(*(beside(e, std) for e in limits))) for end in (low, high))
        low, high = low.minimum(value), high.maximum(value)
        return like(low, self.std), like(high, self.std)


def with_estimates(solution: Solution, function: Callable[[Tensor], Tensor]) -> Solution:
    """The solution with a function of its value, and the same of each iterate."""
    iterates = solution.iterates
    if iterates is not None:
        iterates = torch.stack([function(estimate) for estimate in iterates.unbind(1)], 1)
    return replace(solution, value=function(solution.value), iterates=iterates)


def with_parts(solution: Solution, function: Callable[[Any], Any]) -> Solution:
    """The solution with a function of each of its parts."""
    return replace(solution, parts=solution.parts and {name: function(part) for name, part in solution.parts.items()})


def in_units(solution: Solution, affine: Callable[[Tensor], Tensor]) -> Solution:
    """The solution under an ``affine`` change of units. Of its parts, the first takes the offset."""
    parts = solution.parts
    if parts:
        first, *others = parts
        offset = affine(torch.zeros_like(parts[first]))
        parts = {first: affine(parts[first]), **{name: affine(parts[name]) - offset for name in others}}
    return replace(with_estimates(solution, affine), parts=parts)


def taken(solution: Solution, rows: Sequence[int]) -> Solution:
    """The solution of some of the samples."""
    fields = {name: picked(t, rows) for name in _PER_SAMPLE if (t := getattr(solution, name)) is not None}
    calibration = solution.calibration and solution.calibration.mapped(lambda t: picked(t, rows))
    return replace(
        with_parts(solution, lambda part: picked(part, rows)),
        chosen=solution.chosen and tuple(solution.chosen[row] for row in rows),
        rules=solution.rules and tuple(solution.rules[row] for row in rows),
        details={name: picked(t, rows) for name, t in solution.details.items()},
        calibration=calibration and calibration._replace(widths=picked(calibration.widths, rows)),
        **fields,  # type: ignore[arg-type]
    )


def entrywise(solution: Solution, function: Callable[[Any], Any]) -> Solution:
    """The solution with a function of each field that has the value's shape, and of those of its calibration."""
    fields = {name: function(t) for name in ("value", "std", *MARKS) if (t := getattr(solution, name)) is not None}
    calibration = solution.calibration and solution.calibration.mapped(function)
    return replace(with_parts(solution, function), calibration=calibration, **fields)


def gathered(parts: Iterable[tuple[Sequence[int], Solution]]) -> Solution:
    """The solution of a batch, from those of groups of its samples."""
    groups, solutions = zip(*parts, strict=True)
    rows = [row for group in groups for row in group]
    return taken(joined(solutions), sorted(range(len(rows)), key=rows.__getitem__))


def joined(parts: Sequence[Solution]) -> Solution:
    """The solutions of some batches as that of one."""
    first = parts[0]
    if len(parts) == 1:
        return first
    names = [
        name for name in _PER_SAMPLE if name not in ("history", "iterates", *MARKS) and getattr(first, name) is not None
    ]
    fields: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    for name in (name for name in MARKS if any(getattr(part, name) is not None for part in parts)):
        marks = [(getattr(part, name), part.value) for part in parts]
        fields[name] = torch.cat([torch.zeros_like(x, dtype=torch.bool) if mark is None else mark for mark, x in marks])
    if first.calibration is not None:
        others = [part.calibration for part in parts[1:] if part.calibration]
        widths = torch.cat([calibration.widths for calibration in (first.calibration, *others)])
        fields["calibration"] = first.calibration.mapped(lambda *each: torch.cat(each), *others)._replace(widths=widths)
    return replace(
        first,
        chosen=first.chosen and tuple(name for part in parts for name in part.chosen or ()),
        rules=first.rules and tuple(names for part in parts for names in part.rules or [()] * len(part.converged)),
        details={name: _stacked([part.details[name] for part in parts]) for name in first.details},
        parts=first.parts and {name: torch.cat([(part.parts or {})[name] for part in parts]) for name in first.parts},
        history=None if first.history is None else _padded([part.history for part in parts]),
        iterates=None if first.iterates is None else _padded([part.iterates for part in parts]),
        **fields,
    )


def _stacked(facts: list[Tensor]) -> Tensor:
    """Those of some batches as one. If some vary within a sample, the others are repeated to match."""
    ndim = max(fact.ndim for fact in facts)
    facts = [fact.reshape(*fact.shape, *[1] * (ndim - fact.ndim)) for fact in facts]
    shape = torch.broadcast_shapes(*[fact.shape[1:] for fact in facts])
    return torch.cat([fact.expand(len(fact), *shape) for fact in facts])


def _padded(histories: list[Any]) -> Tensor:
    """Histories of different lengths as one, each continued with its last value; an empty one with zeros."""
    histories = [h if h.shape[1] else h.new_zeros(len(h), 1) for h in histories]
    length = max(history.shape[1] for history in histories)
    return torch.cat([torch.cat([h, h[:, -1:].expand(-1, length - h.shape[1], *h.shape[2:])], 1) for h in histories])
