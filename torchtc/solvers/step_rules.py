"""Rules that adapt the two steps of primal-dual splitting (Yokota and Hontani, section IV-E)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add, energy, inner, tiny
from torchtc.solvers.state import Point

# The range to which the authors' program clamps both steps.
_SMALLEST, _LARGEST = 1e-5, 1e3


class Steps(NamedTuple):
    """γ₁ and γ₂ of each sample, and how boldly the rule may still change them (1 at first).

    The rules were made for pictures in [0, 1]. They work on γ₁ / ``unit`` and γ₂ · ``unit``.
    """

    primal: Tensor
    dual: Tensor
    boldness: Tensor
    unit: Tensor


class Move(NamedTuple):
    """One iteration's changes, old minus new, and its residuals p and d, equations (57) and (58)."""

    primal_change: Tensor
    dual_change: Point
    primal_residual: Tensor
    dual_residual: Point


def goldstein(steps: Steps, move: Move) -> Steps:
    """Shift the balance when one residual is twice the other; halve both steps when condition (59) fails."""
    with torch.no_grad():
        p, d = inner(move.primal_residual, move.primal_residual), energy(move.dual_residual) / steps.unit**2
        direction = (p > 4 * d).to(p.dtype) - (d > 4 * p).to(p.dtype)
        factor = (1 - steps.boldness / 2) ** -direction
        primal, dual = energy([move.primal_change]) / steps.primal, energy(move.dual_change) / steps.dual
        coupling = primal - inner(move.primal_change, move.primal_residual)
        # As printed, with c/2 on the squares, (59) halves steps that are safe; c = 0.9 is the stability limit.
        safety = torch.where(0.9 * (primal + dual) < 2 * coupling, 0.5, torch.ones_like(p))
        boldness = torch.where(direction != 0, 0.95 * steps.boldness, steps.boldness)
    return Steps(steps.primal * factor * safety, steps.dual / factor * safety, boldness, steps.unit)


def yokota(steps: Steps, move: Move) -> Steps:
    """Balance by the ratio of the residuals, (62) and (63); grow or shrink by the angles (64) and (65)."""
    unit, p = steps.unit, inner(move.primal_residual, move.primal_residual)
    d = energy(move.dual_residual) / unit**2
    live = (p > tiny(p) ** 0.5) & (d > tiny(p) ** 0.5)
    balance = ((torch.where(live, p, 1).log() - torch.where(live, d, 1).log()) * (0.05 / 2)).exp()
    with torch.no_grad():
        primal_angle = inner(move.primal_change, move.primal_residual) / (energy([move.primal_change]) * p).sqrt()
        dual_angle = (
            add(map(inner, move.dual_change, move.dual_residual)) / (energy(move.dual_change) * d).sqrt() / unit
        )
        growth = 1.01**steps.boldness
        primal, dual = (
            torch.where(live & (angle <= 0), 0.9, torch.where(live & (angle >= 0.9), growth, 1))
            for angle in (primal_angle, dual_angle)
        )
        # After a backtrack the authors' program replaces β by β^0.1.
        boldness = torch.where((primal < 1) | (dual < 1), steps.boldness / 10, steps.boldness)
    return Steps(
        (steps.primal * balance * primal).clamp(_SMALLEST * unit, _LARGEST * unit),
        (steps.dual / balance * dual).clamp(_SMALLEST / unit, _LARGEST / unit),
        boldness,
        unit,
    )


STEP_RULES: dict[str, Callable[[Steps, Move], Steps] | None] = {"yokota": yokota, "goldstein": goldstein, "fixed": None}
