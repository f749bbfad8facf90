"""The error in gaps that follow a regular pattern, such as a Bayer mosaic or every other row.

Each reading that is held out breaks the pattern, and leaves a gap that is harder than any real one. A second
rehearsal moves the pattern by a step, and hides that in the completed sample. It is too easy, since the fills that it
leans on have seen the hidden readings. The real error lies between the two, and for white noise and for a random walk
it is their geometric mean.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import total
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.preparation.noise import differences

# A pattern repeats within so many steps. It is looked for in a corner with sides up to this long.
_LONGEST_REPEAT, _CORNER = 8, 256
# So many of its entries may break it, as dead pixels do, as a share of those that a random mask would.
_BROKEN = 0.1
# Chance must give so many pairs of neighbours, for their lack to mean something.
_TELLING = 20


def _corner(batch: Tensor) -> Tensor:
    return batch[(slice(None), *[slice(_CORNER)] * (batch.ndim - 1))]


def is_aliased(data: Observation, modes: Sequence[int]) -> Tensor:
    """The samples in which readings are hardly ever neighbours along one of some ``modes``.

    Then a frequency cannot be told from its alias, nor one lattice of entries be linked to the other by a low rank. The
    held-out entries lie on the lattice of the readings, and would not show it.
    """
    corner, found = _corner(data.mask), data.observed < 0
    by_chance = total(corner).float() ** 2 / corner[0].numel()
    for mode in modes:
        pairs = total(differences(corner, corner, mode)[1])
        found = found | ((pairs < _BROKEN * by_chance) & (by_chance > _TELLING))
    return found


def is_regular(data: Observation) -> bool:
    """Whether one sample's gaps repeat along every ordered mode, and one step changes them along some."""
    corner, changes = data.mapped(_corner).gaps[0], False
    share = float(corner.count_nonzero()) / corner.numel()
    limit = _BROKEN * 2 * share * (1 - share)
    for mode in data.layout.smooth:
        size = corner.shape[mode]
        for repeat in range(1, min(_LONGEST_REPEAT, size // 4) + 1):
            broken = corner.narrow(mode, repeat, size - repeat) ^ corner.narrow(mode, 0, size - repeat)
            if broken.count_nonzero() < limit * broken.numel():
                changes |= repeat > 1
                break
        else:
            return False
    return changes


def error_factor(holdout: Holdout, estimate: Tensor, solve: Callable[[Observation], Tensor]) -> float:
    """The real error over that of an ``estimate`` of one sample's folds, which ``solve`` would make again."""
    data, dims = holdout.data, [mode + 1 for mode in holdout.data.layout.smooth]
    moved = max((data.mask.roll(1, dim) for dim in dims), key=lambda mask: int(total(data.mask & ~mask).sum()))
    hidden = data.mask & ~moved
    complete = data._replace(values=data.impose(solve(data)), mask=torch.ones_like(moved), wanted=None)
    easy = (solve(complete.restricted(moved)) - data.values)[hidden].square().mean()
    return float((easy / holdout.squared_error(estimate).sum()).nan_to_num(1) ** 0.25)
