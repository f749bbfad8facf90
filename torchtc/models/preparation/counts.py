"""Counts, whose noise grows with their size. Anscombe's root, 2 √(y + 3/8), gives it a deviation of about 1."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchtc.core.observation import Observation, refuse_negative_counts
from torchtc.core.solution import Solution, with_estimates
from torchtc.functional.batch import broadcastable, ratio, total
from torchtc.solvers.request import Request

_ROOT_OF_ZERO = 2 * math.sqrt(3 / 8)
# Below the first rate a place loses ever fewer counts. Above the second, what it loses is for other reasons.
_DARK, _BRIGHT = 0.3, 10


def solve_counts(solve: Callable[[Observation, Request], Solution], data: Observation, request: Request) -> Solution:
    """``solve`` on the roots of the counts. The solution holds rates, which are never negative."""
    refuse_negative_counts(data)
    roots = data._replace(
        values=roots_of(data.values) * data.weight,
        readings=None if data.readings is None else roots_of(data.readings),
        sigma=torch.ones_like(data.observed),
    )
    start = None if request.start is None else roots_of(request.start)
    request = request._replace(start=start, sigma_is_given=True).showing(rates)
    solution = solve(roots, request)
    # At low counts the noise is skewed, and a denoiser loses some of them. The readings tell how many.
    found = rates(solution.value)
    weight = data.weight / (found + _BRIGHT)
    lost = ratio(total((data.values - found) * weight), total(_share_of_loss(found) * weight))
    lost = broadcastable(lost, found)

    def corrected(value: Tensor) -> Tensor:
        return (rates(value) + lost * _share_of_loss(rates(value))).clamp_min(0)

    slope = solution.value.detach().clamp_min(_ROOT_OF_ZERO) / 2
    std = None if solution.std is None else solution.std * slope
    rmse = solution.rmse
    if rmse is not None:
        gaps = data.gaps.to(slope.dtype)
        rmse = rmse * (total(slope.square() * gaps) / total(gaps).clamp_min(1)).sqrt()
    calibration = solution.calibration and solution.calibration._replace(limits=(0.0, math.inf))
    details = {name: t for name, t in solution.details.items() if name != "sigma"}
    solution = with_estimates(solution, corrected)
    return replace(solution, std=std, rmse=rmse, calibration=calibration, details=details, parts=None)


def _share_of_loss(rate: Tensor) -> Tensor:
    """It rises from 0 in the dark to 1 at a few counts."""
    return (rate + _DARK / 100) / (rate + _DARK)


def roots_of(counts: Tensor) -> Tensor:
    """Anscombe's transform."""
    return 2 * (counts.clamp_min(0) + 3 / 8).sqrt()


def rates(roots: Tensor) -> Tensor:
    """The rates whose counts have these mean roots, by the closed form of Mäkitalo and Foi (2011).

    Squaring alone would be off by up to a quarter of a count.
    """
    d, factor = roots.clamp_min(_ROOT_OF_ZERO), math.sqrt(3 / 2)
    return (d**2 / 4 + factor / (4 * d) - 11 / (8 * d**2) + 5 * factor / (8 * d**3) - 1 / 8).clamp_min(0)
