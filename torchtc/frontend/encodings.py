"""Values that are not amounts. Each is turned into some that are, which any model can complete."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.progress import Progress
from torchtc.core.solution import Solution
from torchtc.dtypes import working_dtype
from torchtc.frontend.task import Task
from torchtc.functional.batch import anywhere, broadcastable
from torchtc.solvers.completer import Completer, left_missing

# Data with more distinct values than this is hardly a set of names, and each one costs a completion.
_MOST_CLASSES = 256

#: Completes a batch in which NaN is missing. The number is its share of the whole job.
Fill = Callable[[Tensor, float], Solution]


def solve_encoded(batch: Task, model: Completer) -> Solution:
    """Complete a batch of names or angles."""
    x, observed, known = batch.values, batch.mask, batch.known
    if (option := known.unfit(batch.options | {"init": batch.init})) is not None:
        kind = "categorical" if known.categorical else "period"
        raise checks.OptionError(f"{option} has no meaning together with {kind}. Drop one of them.")
    inside = observed if known.region is None else observed & known.region.to(x.device)
    bar = Progress.start(batch.progress)

    def fill(part: Tensor, share: float) -> Solution:
        solution = model.solve(part, history=batch.history, region=known.region)
        bar.advance(share)
        return solution

    try:
        solution = fill_classes(x, inside, fill) if known.period is None else fill_angles(x, inside, fill, known.period)
    finally:
        bar.close()
    unfilled = None if solution.unfilled is None else solution.unfilled & ~observed
    return replace(solution, value=keep_observed(observed, x, solution.value), unfilled=unfilled)


def fill_classes(x: Tensor, observed: Tensor, fill: Fill) -> Solution:
    """Complete the indicator of each class, and give each gap the class with the highest one."""
    exact = x.long() if x.dtype in (torch.uint16, torch.uint32) else x.detach()
    codes = classes_in(exact[observed], "the data")[0]
    parts, highest, value = [], None, exact
    for code in codes:
        part = fill((exact == code).float().masked_fill(~observed, math.nan), 1 / len(codes))
        # A sample gets only its own classes.
        absent = ~((exact == code) & observed).flatten(1).any(1).reshape(-1, *[1] * (x.ndim - 1))
        score = part.value.masked_fill(absent, -math.inf)
        value = torch.where(score > highest, code, value) if highest is not None else code.expand_as(x)
        highest = score if highest is None else highest.maximum(score)
        parts.append(replace(part, value=None))
    solution = replace(_together(parts), value=keep_observed(observed, x, value.to(x.dtype)), rmse=None)
    return left_missing(solution, x, solution.unfilled)


def classes_in(readings: Tensor, owner: str) -> tuple[Tensor, Tensor]:
    """The distinct readings, and how often each occurs."""
    codes, counts = readings.unique(return_counts=True)
    if not 0 < len(codes) <= _MOST_CLASSES:
        raise ValueError(
            f"categorical takes 1 to {_MOST_CLASSES} classes, but {owner} has {len(codes)} distinct values. "
            "Check the mask. If the values are amounts, drop categorical, or the metadata that declares classes."
        )
    return codes, counts


def from_circle(cosine: Tensor, sine: Tensor, period: float, around_zero: Tensor, dtype: torch.dtype) -> Tensor:
    """The angles of some points in ``dtype``: in the turn from 0, or where it is marked in the one ``around_zero``."""
    start = torch.where(around_zero, -0.5, 0).to(sine) * period
    angles = cast(((torch.atan2(sine, cosine) * (period / (2 * math.pi)) - start) % period + start).nan_to_num(), dtype)
    return keep_observed(angles.to(start.dtype) >= start + period, cast(start, dtype).expand_as(angles), angles)


def as_angle(chord: Tensor, period: float) -> Tensor:
    """The angle that a chord of the unit circle spans."""
    return (chord / 2).clamp_max(1).asin() * (period / math.pi)


def fill_angles(x: Tensor, observed: Tensor, fill: Fill, period: float) -> Solution:
    """Complete the cosine and the sine. The result lies in the turn that holds the observed values."""
    values = torch.where(observed, x.to(working_dtype(x.dtype)), 0)
    radians = values * (2 * math.pi / period)
    cosine, sine = (fill(part.masked_fill(~observed, math.nan), 0.5) for part in (radians.cos(), radians.sin()))
    around_zero = broadcastable(anywhere(values < 0), x)
    angles = from_circle(cosine.value, sine.value, period, around_zero, x.dtype)
    solution = replace(_together([cosine, sine]), value=keep_observed(observed, x, angles))
    if cosine.rmse is not None and sine.rmse is not None:
        solution = replace(solution, rmse=as_angle(torch.hypot(cosine.rmse, sine.rmse), period))
    if cosine.calibration is not None:
        calibration = cosine.calibration._replace(limits=(-math.inf, math.inf))
        solution = replace(solution, std=as_angle(torch.hypot(cosine.std, sine.std), period), calibration=calibration)
    return left_missing(solution, x, solution.unfilled)


def _together(parts: list[Solution]) -> Solution:
    """The first solution, with the worst status of all."""
    converged, iterations, residual = (
        torch.stack([getattr(part, name) for part in parts]) for name in ("converged", "iterations", "residual")
    )
    return replace(
        parts[0],
        model=None,
        parts=None,
        converged=converged.all(0),
        iterations=iterations.amax(0),
        residual=residual.amax(0),
    )
