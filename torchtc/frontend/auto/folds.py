"""Where a sample is tried: in one or more *folds*, each a copy of it or of a crop with other entries held out."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.frontend.auto.candidates import Row
from torchtc.frontend.auto.facts import Facts
from torchtc.frontend.auto.plan import Member
from torchtc.functional.batch import geometric_mean, without_repeats
from torchtc.models.gaps.kinds import Gaps
from torchtc.models.preparation.noise import squared_steps

# So many times more entries are held out for wide gaps, whose errors are alike, and for tensors' many candidates.
_WIDE_FACTOR = 8
#: The greatest share held out; more would make the trial a harder problem than the real one. For the same reason a
#: crop holds out only a share of as many entries.
MOST_HELD_OUT, _IN_CROP = 0.1, 0.4
_LEAST_HELD_OUT, _MOST_FOLDS = 0.005, 8
# Scattered entries each tell something new, so fewer folds will do.
_IF_SCATTERED, _IN_TENSORS = 5, 2
# A crop has this share of a sample's entries, within these limits. Other data than pictures, where a crop may hide a
# low rank, is cropped from this size on.
_CROP_SHARE, _SMALLEST_CROP, _LARGEST_CROP, _LARGE = 1 / 7, 25_000, 120_000, 400_000
# One crop of a very large sample may be unlike the rest, so there are several, with about this share of it in all.
_SHARE_OF_SEVERAL = 1 / 14
# A crop is at least this many entries wide, and this many gaps.
_LEAST_SIDE, _GAPS_ACROSS = 24, 8
# About so many places are examined, at most.
_EXAMINED = 16


class Crop(NamedTuple):
    """A block, by its shape and its first index."""

    shape: tuple[int, ...]
    corner: tuple[int, ...]

    def of(self, sample: Tensor) -> Tensor:
        """That block of a tensor. An axis of length 1 stays so."""
        spans = zip(self.corner, self.shape, sample.shape, strict=True)
        return sample[tuple(slice(first, first + side) if size > 1 else slice(1) for first, side, size in spans)]


class Folds(NamedTuple):
    """About ``share`` of the observed entries is held out in each of the ``crops``, which have one shape.

    Unless the sample is ``cropped``, each is the whole of it. The real gaps' squared error is about ``error_ratio``
    times theirs. With ``after_race``, a single fold first decides which candidates are worth the others.
    """

    share: float
    crops: tuple[Crop, ...]
    cropped: bool = False
    error_ratio: float = 1.0
    after_race: bool = False


def folds_for(
    data: Observation,
    kinds: list[Gaps],
    sample: int,
    facts: Facts,
    rows: Mapping[Member, Row],
    noise: str | None,
    cropping: bool,
) -> Folds:
    """Those for one sample of a batch, whose candidates are ``rows``."""
    effort, layout = facts.effort, data.layout
    wanted = effort.held_out * (_WIDE_FACTOR if facts.wide or facts.tensor else 1) / (facts.share * facts.entries)
    smallest = _SMALLEST_CROP / min(1, 2 * facts.share) ** 0.5  # a sparse sample has less to hold out
    budget = effort.crop * min(max(_CROP_SHARE * facts.entries, smallest), _LARGEST_CROP)
    large = facts.entries >= (2 * budget if facts.picture else _LARGE)
    if cropping and large and not facts.series and not layout.positions:
        present = [gaps.take([sample]) for gaps in kinds if gaps.portion[sample] > 0]
        number = min(effort.crops, max(1, round(_SHARE_OF_SEVERAL * facts.entries / budget)))
        if found := _typical_crops(data.take([sample]), present, budget, number, noise):
            crops, error_ratio = found
            share = min(MOST_HELD_OUT, _IN_CROP * wanted * facts.entries / math.prod(crops[0].shape))
            return Folds(share, crops, True, error_ratio)
    share, whole = min(MOST_HELD_OUT, max(_LEAST_HELD_OUT, wanted)), Crop(layout.shape, (0,) * len(layout.shape))
    if facts.unusual and facts.entries <= _LARGEST_CROP:
        return Folds(share, (whole,) * min(_IF_SCATTERED, _LARGEST_CROP // facts.entries))  # each holds few copies
    if facts.picture and (layout.colour or not facts.voids):
        return Folds(share, (whole,))  # its entries are many, or its candidates costly
    affordable = int(effort.folded_work / (facts.entries * max(1, sum(row.cost for row in rows.values()))))
    useful = _MOST_FOLDS if facts.voids else math.ceil(wanted / share)
    least = effort.fibre_folds if facts.fibres else 1
    count = min(useful, affordable, _MOST_FOLDS if facts.wide else _IN_TENSORS if facts.tensor else _IF_SCATTERED)
    return Folds(share, (whole,) * max(least, count), after_race=least > 1)


def _typical_crops(
    data: Observation, kinds: list[Gaps], entries: float, number: int, noise: str | None
) -> tuple[tuple[Crop, ...], float] | None:
    """Up to a ``number`` of crops of one sample, with about so many ``entries`` each, and their ``error_ratio``.

    There are none if a crop would save little or lack a kind of gap. They are cut along the smooth modes but not along
    a spectrum. Errors are to be expected among the gaps and where the data is rough. Each crop stands for an equal
    share of that, from the smoothest places to the roughest.
    """
    whole, shape = data.layout.shape, list(data.layout.shape)
    # A crop of a missing slice or fibre is one too, so those count by their thickness alone.
    least = [max(_LEAST_SIDE, _GAPS_ACROSS * n) for n in torch.cat([gaps.lengths for gaps in kinds]).amax(0).tolist()]
    modes = [mode for mode in data.layout.smooth if data.layout.letters[mode] != "S"]
    while math.prod(shape) > entries and (long := [mode for mode in modes if shape[mode] > least[mode]]):
        mode = max(long, key=shape.__getitem__)
        shape[mode] = max(least[mode], int(0.95 * shape[mode]))
    if 2 * math.prod(shape) > math.prod(whole):
        return None
    starts = [[*range(0, size - side, side), size - side] for size, side in zip(whole, shape, strict=True)]
    crops = [Crop(tuple(shape), corner) for corner in itertools.product(*starts)]

    def shares(marked: Tensor) -> Tensor:
        marked = without_repeats(marked)
        return torch.stack([crop.of(marked[0]).count_nonzero() for crop in crops]) / marked.count_nonzero()

    amounts = torch.stack([shares(gaps.missing) for gaps in kinds]).nan_to_num(1).to(data.weight.dtype)
    # A block that is mostly missing has too little to hold out.
    usable = (amounts > 0).all(0) & (shares(data.mask) >= 0.5 * math.prod(shape) / math.prod(whole))
    if not (examined := usable.nonzero()[:, 0].tolist()):
        return None
    examined = examined[:: len(examined) // _EXAMINED | 1]
    blocks = data.mapped(lambda t: torch.stack([crops[i].of(t[0]) if t.ndim > 1 else t[0] for i in examined]))
    # A fill leans on the smoothest mode, as on time where a video is still. The geometric mean allows for that.
    roughness, order = geometric_mean(squared_steps(blocks, blocks.layout.smooth, noise).values()).sort(stable=True)
    stakes = (torch.cat([gaps.portion for gaps in kinds]) @ amounts)[examined][order]
    expected = (stakes * roughness).cumsum(0)
    middles = expected[-1] * (torch.arange(number, device=expected.device) + 0.5) / number
    taken = sorted(set((expected < middles[:, None]).sum(1).tolist()))
    # About as many entries are held out in each.
    ratio = expected[-1] / stakes.sum() / roughness[taken].mean()
    return tuple(crops[examined[order[place]]] for place in taken), float(ratio)
