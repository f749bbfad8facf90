"""What a model checks in its data before it solves: contradictions, mixed units, and gaps that it cannot fill."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtc.core.bounds import beside
from torchtc.core.deferred import if_any, is_any
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation, refuse
from torchtc.core.plausibility import refuse_excess_noise
from torchtc.core.solution import UnfilledWarning
from torchtc.functional.batch import anywhere, flat, grouped, has_concrete_values
from torchtc.functional.unfolding import unfold
from torchtc.models.preparation.variables import variable_modes


def refuse_contradictions(data: Observation, bounds: tuple[Any, Any] | None, noise: str | None) -> None:
    """Refuse a ``sigma`` or ``bounds`` that the readings contradict."""
    if data.sigma is not None:
        refuse_excess_noise(data.sigma, data)
    if bounds is not None and noise is None and has_concrete_values(data.values):
        low, high = (beside(end, data.values) for end in bounds)
        shown = f"={bounds}" if low.ndim == high.ndim == 0 else ""
        refuse(
            flat(data.mask & ((data.values < low) | (data.values > high))).any(1),
            f"has observed values outside bounds{shown}. Widen the bounds, or set noise to let them change",
        )


def warn_of_mixed_units(name: str, data: Observation) -> None:
    """Warn if the slices along some axis look like variables in different units."""
    for mode, samples in grouped(variable_modes(data)).items():
        if mode is not None:
            warnings.warn(
                f"The slices along axis {mode} of sample {samples[0]} seem to be in different units, and on one "
                f"common scale {name} fills the small ones badly. Build the model with "
                f"layout={data.layout.relabelled([mode], 'V').letters!r}, or name every axis if they are not.",
                stacklevel=2,
            )


def warn_of_missing_slices(name: str, data: Observation, interpolated: Sequence[int]) -> None:
    """Warn of a wholly missing slice, unless the model fills it from its neighbours along an ``interpolated`` mode."""
    unseen = {}
    for mode in data.layout.long:
        if mode not in interpolated:
            seen = anywhere(data.mask, [dim for dim in range(1, data.mask.ndim) if dim != mode + 1]).flatten(1)
            unseen[mode] = ~seen if data.wanted is None else ~seen & unfold(data.wanted, mode).any(2)

    def warn() -> None:
        mode = next(mode for mode in unseen if unseen[mode].any())
        _warn_unfilled(name, data.layout, mode, *unseen[mode].nonzero()[0].tolist())

    if unseen:
        if_any(torch.cat(list(unseen.values()), 1), warn)


def _warn_unfilled(name: str, layout: Layout, mode: int, sample: int, index: int) -> None:
    remedy = 'Use a model that is smooth along it, such as method="tv"'
    if mode not in layout.smooth:
        remedy = "That axis counts as unordered, so it gets a rough guess. If it has an order, say so in layout"
    warnings.warn(
        f"Slice {index} along axis {mode} of sample {sample} is wholly missing, and {name} "
        f"cannot fill it from its neighbours. {remedy}.",
        UnfilledWarning,
        stacklevel=2,
    )


def without_readings(data: Observation) -> Tensor | None:
    """The entries of variables that have no reading, if there are any. Not even their unit is known."""
    for mode in data.layout.modes("V"):
        empty = ~unfold(data.mask, mode).any(2) & unfold(data.gaps, mode).any(2)
        if is_any(empty):
            sample, index = empty.nonzero()[0].tolist()
            more = f", like {int(empty.sum()) - 1} more" * (int(empty.sum()) > 1)
            warnings.warn(
                f"Variable {index} along axis {mode} of sample {sample} has no reading, so it stays missing{more}.",
                UnfilledWarning,
                stacklevel=2,
            )
            return empty.reshape(len(empty), *[1] * mode, -1, *[1] * (data.mask.ndim - mode - 2)).expand_as(data.mask)
    return None
