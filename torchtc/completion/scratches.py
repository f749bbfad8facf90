"""``effort="fast"`` on a large picture with few holes, without a single pass of floats over the whole of it.

A crop rehearses the gaps as usual. If it chooses ``smooth``, that fills all the holes from their rims.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchtc.core.arrays import cast
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import readable, tracked, working_dtype
from torchtc.models.smooth.holes import solve_holes
from torchtc.models.smooth.smooth import FEW_GAPS, Quadratic, Smooth, spread_of
from torchtc.solvers.loop import Request

# The least number of pixels, and the sides of the crop and of the tiles that are sampled.
LARGE, _CROP, _TILE = 2**20, 448, 16
# The bound on the distance left, as a share of the rehearsal's error. The true distance is several times less.
_ENOUGH = 0.15
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def solve_scratches(x: Tensor, mask: Tensor | None, letters: str, solve: Callable[..., Solution]) -> Solution | None:
    """The solution, or ``None`` if this is not such a picture. ``solve`` is the ordinary way."""
    sides = [axis for axis, letter in enumerate(letters) if letter != "C"]
    if len(sides) != 2 or not set(letters) <= set("HWC?") or x.ndim > 3 or sides[1] != sides[0] + 1:
        return None
    if math.prod(shape := [x.shape[axis] for axis in sides]) < LARGE or min(shape) < _CROP:
        return None
    if x.is_complex() or x.dtype == torch.bool or x.is_mps or tracked(x) or not readable(x):
        return None

    def planes(t: Tensor) -> Tensor:
        return t[None] if t.ndim == 2 else t.movedim(letters.index("C"), 0)

    gaps = _shared_gaps(planes(x), None if mask is None else planes(mask.to(x.device)))
    if gaps is None or not 0 < gaps.count_nonzero() <= FEW_GAPS * gaps.numel():
        return None
    window = _typical(gaps)
    index = tuple(window[sides.index(axis)] if axis in sides else slice(None) for axis in range(x.ndim))
    seen = (~gaps[window]).reshape([_CROP if axis in sides else 1 for axis in range(x.ndim)])
    if not seen.any():
        return None
    rehearsal = solve(x[index], seen)
    if (
        not Layout.of(rehearsal.model.layout, x.shape).is_picture
        or rehearsal.rmse is None
        or not rehearsal.rmse.isfinite()
    ):
        return None
    if x.ndim == 2 and not (rehearsal.chosen or ("",))[0].split(" + ")[0].endswith(
        Smooth.name
    ):  # a field, not a photograph
        return None

    tiles, known = (_tiles(t)[None] for t in (planes(x), ~gaps[None]))
    data = Observation.of(tiles, known, Layout("CXXHW", tuple(tiles.shape[1:]))).normalised(shift=True)
    centre, scale = data.to_user(data.mean().reshape(1, 1))[0, 0], data.scale
    result = x.clone(memory_format=torch.contiguous_format)
    pixels = planes(result).flatten(1).view(_SIGNED.get(x.dtype, x.dtype))
    lowest = [0.0]

    def read(places: Tensor) -> Tensor:
        values = pixels[:, places].T.view(x.dtype).to(working_dtype(data.values.dtype))
        lowest.append(float(values.min()) if len(places) else 0)
        return ((values - centre) / scale).float()

    weights = [float(weight) for weight in Quadratic().weights_of(data, [3, 4]).values()]
    tol = max(Smooth.stopping[1], _ENOUGH * float(rehearsal.rmse / scale / spread_of(data)))
    places, solution = solve_holes(
        gaps, read, weights, spread_of(data).float(), (Smooth.stopping[0], tol), Request(), loose=True
    )
    if not (solution.converged.all() and solution.value.isfinite().all()):
        return None
    values = solution.value[0].to(centre.dtype) * scale + centre
    values = values.clamp_min(0) if min(lowest) >= 0 and float(data.offset) >= 0 else values
    pixels[:, places] = cast(values, x.dtype).view(pixels.dtype).T
    return replace(
        solution,
        value=result,
        method=rehearsal.method,
        chosen=(Smooth.name,),
        rmse=rehearsal.rmse,
        model=rehearsal.model,
    )


def _shared_gaps(x: Tensor, mask: Tensor | None) -> Tensor | None:
    """The missing pixels, if no pixel is partly missing. Both have their channels first."""
    lost = [] if mask is None else [~plane for plane in mask[: 1 if mask.stride(0) == 0 else None]]
    if x.is_floating_point() and x.sum().isnan():
        lost = [plane.isnan() | (lost[k % len(lost)] if lost else False) for k, plane in enumerate(x)]
    if not lost or not all(torch.equal(lost[0], other) for other in lost[1:]):
        return None
    return lost[0].expand(x.shape[1:])


def _tiles(planes: Tensor) -> Tensor:
    """Small squares from all over the picture, from which its scale and its grain are taken."""
    for dim in (1, 2):
        planes = planes.unfold(dim, _TILE, max(_TILE, planes.shape[dim] // _TILE))
    return planes.contiguous()


def _typical(gaps: Tensor) -> tuple[slice, ...]:
    """Among crops side by side, the one that the median missing pixel lies in, by how damaged they are."""
    starts = [[*range(0, size - _CROP, _CROP), size - _CROP] for size in gaps.shape]
    windows = [(slice(i, i + _CROP), slice(j, j + _CROP)) for i in starts[0] for j in starts[1]]
    counts, order = torch.stack([gaps[window].count_nonzero() for window in windows]).sort()
    return windows[int(order[(2 * counts.cumsum(0) < counts.sum()).sum()])]
