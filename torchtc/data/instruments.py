"""Patterns for simulating an MRI scanner: the lines that it samples, and the sensitivities of its coils."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.data.damage import Seed, generator


def line_mask(shape: Sequence[int], observed: float = 0.25, *, centre: int = 4, seed: Seed = 0) -> Tensor:
    """Keep a share ``observed`` of the rows of each k-space, which is the last two axes.

    The ``centre`` rows in the middle are always among them. The others are drawn anew for each frame, and more often
    near the middle.
    """
    checks.number("observed", observed, 0, 1)
    if len(shape) < 2:
        raise checks.OptionError(f"This mask needs two picture axes, but got the shape {tuple(shape)}.")
    *frames, rows, _ = shape
    places = torch.arange(rows, device="cpu") - rows // 2
    middle = (places >= -(checks.integer("centre", centre, 0) // 2)) & (places < centre - centre // 2)
    chance = (-0.5 * (5 * places / rows) ** 2).exp() + 0.02
    waits = torch.empty(*frames, rows, device="cpu").exponential_(generator=generator(seed)) / chance
    kept = waits.masked_fill(middle, 0).argsort(-1).argsort(-1) < max(round(observed * rows), int(middle.sum()))
    return kept[..., None].expand(*shape).clone()


def coil_maps(size: Sequence[int], coils: int = 8, *, seed: Seed = 0) -> Tensor:
    """Smooth complex sensitivities ``(coils, rows, columns)`` of coils on a ring. Their squares add up to 1."""
    if len(size) != 2:
        raise checks.OptionError(f"size must be the rows and the columns, not {tuple(size)}.")
    count, source = checks.integer("coils", coils), generator(seed)
    rows, columns = (torch.linspace(-1, 1, checks.integer("size", n), device="cpu") for n in size)
    turn, *phases = 2 * math.pi * torch.rand(count + 1, generator=source, device="cpu")
    angles = turn + 2 * math.pi * torch.arange(count, device="cpu") / count
    # The field of a straight wire: it falls with the distance, and its phase is the direction.
    offsets = columns + 1j * rows[:, None] - 1.6 * (1j * angles).exp()[:, None, None]
    maps = (1j * torch.stack(phases)).exp()[:, None, None] / offsets
    unit: Tensor = maps / maps.norm(dim=0)
    return unit
