"""Observed entries to hold out, in a pattern like that of the real gaps."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtc.functional.batch import Scalar, draw, flat, spread, total
from torchtc.observation import Observation

# Below this correlation between neighbours, gaps count as scattered; above the second, as spanning the mode.
_SCATTERED, _SPANNING = 0.15, 0.995


def gap_lengths(data: Observation) -> list[Tensor]:
    """For each mode and sample, about how far a gap reaches: 1 if scattered, up to the length of the mode."""
    rate = data.observed / data.values[0].numel()
    lengths = []
    for mode, size in enumerate(data.layout.shape):
        changes = flat(data.weight.diff(dim=mode + 1).abs()).sum(1) / max(
            1, data.values[0].numel() // size * (size - 1)
        )
        unlike = changes / (2 * rate * (1 - rate)).clamp_min(1e-9)  # one minus the correlation
        # On little data, chance alone gives some correlation.
        scattered = unlike > 1 - _SCATTERED - 2 * data.values[0].numel() ** -0.5
        length = torch.where(scattered, 1, (1 / unlike.clamp_min(1e-9)).ceil().clamp_max(size))
        lengths.append(torch.where(unlike < 1 - _SPANNING, size, length).long())
    return lengths


def like_the_gaps(data: Observation, share: Scalar, seed: int = 0) -> Tensor:
    """About ``share`` of the observed entries: the gaps themselves, moved elsewhere, in randomly chosen cells.

    A cell is one entry wide along a mode where gaps are scattered, and some gaps wide where they are not. So
    scattered gaps give scattered entries, holes give holes, and missing fibres give whole fibres.
    """
    shape, lengths = data.layout.shape, gap_lengths(data)
    lots = draw(shape, data.values, seed).expand_as(data.values)
    for mode, (size, length) in enumerate(zip(shape, lengths, strict=True)):
        cell = torch.where(length > 1, 2 * length, 1)[:, None]
        first = torch.arange(size, device=cell.device) // cell * cell
        lots = lots.gather(
            mode + 1, first.reshape(-1, *[size if m == mode else 1 for m in range(len(shape))]).expand_as(lots)
        )
    # Odd shifts, so that every other row missing does not land on itself.
    moved = (~data.mask).roll([int(0.38 * size) | 1 for size in shape], list(range(1, len(shape) + 1)))
    holes = torch.stack([(length > 1) & (length < size) for length, size in zip(lengths, shape, strict=True)]).any(0)
    pool = data.mask & moved
    pool = torch.where(spread(holes & (total(pool) > 0), pool), pool, data.mask)
    chance = share * data.observed / total(pool).clamp_min(1)
    held = pool & (lots < spread(chance, lots))
    # With few cells, the draw may take nothing or nearly everything.
    count = total(held)
    usable = (count >= 0.2 * share * data.observed) & (count <= 0.5 * data.observed)
    return torch.where(spread(usable, held), held, data.held_out(spread(share + 0 * chance, held), seed + 1))
