"""The gaps of a series, filled from the windows that best match both of their sides.

A window holds a gap, and a stretch on each side whose length follows the gap's. Only readings are compared, since a
first fill would favour the windows that lack what the gap hides. The fill is the conditional mean under the
covariance of the best matches. That aligns a shape to within a step, and adapts its height.
"""

import math

import torch
from torch import Tensor

from torchtc.functional.batch import grouped, root
from torchtc.functional.devices import solved
from torchtc.models.gaps.runs import interpolate

# Shorter gaps hide no shape.
_SHORTEST = 3
# Each side is as long as the gap, and has at least so many entries. A reading at its far end counts e^-this.
_LEAST_SIDE, _DECAY = 32, 2
# A side is compared at about so many points, at most.
_POINTS = 64
# Matches are sought this many of those points' steps to either side, and for gaps with so many entries at once.
_REACH, _AT_ONCE = 10_000, 4096
# A match has readings in this share of the gap's place.
_KNOWN = 0.7
_MATCHES = 32
# What the matches leave unexplained is taken for noise, with this many times the best one's squared distance.
_RIDGE = 0.05


def matched_fill(values: Tensor, known: Tensor, first: Tensor) -> Tensor:
    """One series with its gaps filled. A gap that is short, or has no match, keeps the ``first`` fill."""
    edges = torch.cat([known.new_ones(1), known, known.new_ones(1)]).diff().nonzero().view(-1, 2)
    edges = edges[edges[:, 1] - edges[:, 0] >= _SHORTEST]
    starts, lengths = edges[:, 0], edges[:, 1] - edges[:, 0]
    filled = first = torch.where(known, values, first)
    # Gaps within an octave of length share their sides.
    for side, alike in grouped(max(_LEAST_SIDE, 2 ** math.ceil(math.log2(n))) for n in lengths.tolist()).items():
        longest, places = int(lengths[alike].max()), starts[alike].tolist()
        step = -(-side // _POINTS)
        side = min(side, len(values) // 8) // step * step
        for near in grouped(place // (step * _REACH) for place in places).values() if side else ():
            for gaps in torch.tensor([alike[i] for i in near], device=values.device).split(
                1 + _AT_ONCE // max(side, longest)
            ):
                filled = filled.index_put(*_fills(first, known, starts[gaps], lengths[gaps], longest, side, step))
    return filled


def _fills(
    series: Tensor, known: Tensor, starts: Tensor, lengths: Tensor, longest: int, side: int, step: int
) -> tuple[tuple[Tensor], Tensor]:
    """The places of some gaps' entries, and their fills."""
    size = len(series)

    def at(x: Tensor, places: Tensor) -> Tensor:
        return x.index_select(0, places.clamp(0, size - 1).flatten()).view_as(places)

    def seen(places: Tensor) -> Tensor:
        return at(known, places) & (places >= 0) & (places < size)

    offsets = torch.arange(-side, longest + side, step, device=series.device)
    distances = (-offsets).maximum(offsets - lengths[:, None] + 1)
    weight = seen(starts[:, None] + offsets) * torch.exp(-_DECAY * distances.to(series.dtype) / side)
    weight = weight / weight.sum(1, keepdim=True).clamp_min(1e-6)

    def centred(windows: Tensor) -> Tensor:
        return windows - (windows * weight[:, None]).sum(2, keepdim=True)

    own = centred(at(series, starts[:, None, None] + offsets))[:, 0]
    low, high = max(1, int(starts[0]) - step * _REACH), min(size - 1, int(starts[-1]) + step * _REACH)
    places = torch.arange(low, high, step, device=series.device)
    windows = at(series, places[:, None] + offsets)
    windows = windows - windows.mean(1, keepdim=True)
    squared = weight @ windows.square().T - (weight @ windows.T).square() - 2 * (weight * own) @ windows.T
    squared = (squared + (weight * own.square()).sum(1, keepdim=True)).clamp_min(0) + 1e-6 * series.var() + 1e-20
    counts = torch.cat([known.new_zeros(1), known]).cumsum(0)
    ends = places + lengths[:, None]
    usable = (counts[ends.clamp_max(size)] - counts[places] >= _KNOWN * lengths[:, None]) & (ends < size)
    best = squared.detach().masked_fill(~usable, math.inf).topk(min(_MATCHES, len(places)), largest=False).indices
    squared, usable, places = squared.gather(1, best), usable.gather(1, best), places[best][..., None]
    matched = usable[:, :1]

    shares = (-squared / squared[:, :1]).where(usable, -1e4).softmax(1)[..., None]
    matches = centred(at(series, places + offsets))
    mean = (shares * matches).sum(1, keepdim=True)
    factors = (matches - mean) * root(shares)
    weighted = factors * weight[:, None]
    ridge = (_RIDGE * squared[:, :1].where(matched, 1)).expand_as(squared).diag_embed()
    moves = root(shares) * solved(weighted @ factors.mT + ridge, weighted @ (own[:, None] - mean).mT)
    shares = shares + moves - shares * moves.sum(1, keepdim=True)

    # What the blend misses at the two readings beside a gap is spread across it.
    offsets = torch.arange(-1, longest + 1, device=series.device)
    blend, here = (shares * at(series, places + offsets)).sum(1), starts[:, None] + offsets
    rim = seen(here) & (offsets <= lengths[:, None])
    fills = blend + interpolate(at(series, here) - blend, rim, 1)
    inside = (offsets >= 0) & (offsets < lengths[:, None]) & matched
    return (here[inside],), fills[inside]
