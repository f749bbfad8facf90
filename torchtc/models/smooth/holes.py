"""The problem of ``smooth`` on the gaps alone, so that its cost follows their area and not the picture's.

Where all channels lack the same entries, their covariance drops out, and each solves Q x = 0 inside the gaps. The
unknowns are kept as a list, and every operator as the neighbours of each unknown with their weights. The
preconditioner is that of :mod:`torchtc.functional.multilevel`.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchtc.core.solution import Solution
from torchtc.functional.batch import inner
from torchtc.functional.linear import Descent, descend, start_descent
from torchtc.functional.multilevel import CAUTION, Levels
from torchtc.solvers.loop import Loop, Request
from torchtc.solvers.state import Methods, relative

Offset = tuple[int, ...]
_SPLINE = {-1: 0.25, 0: 0.75, 1: 0.75, 2: 0.25}
# A gap with no B-spline of this level inside is narrow, and its steps are about as long as the distance that is left.
_WIDE_LEVEL = 2


class Neighbours(NamedTuple):
    """A sparse matrix with equally many entries in each row. The column after the last stands for zero."""

    columns: Tensor
    weights: Tensor

    @staticmethod
    def of(columns: list[Tensor], weights: Sequence[float], like: Tensor) -> Neighbours:
        """From the column of every row, for each weight."""
        stacked = torch.stack(columns, 1)
        return Neighbours(
            stacked, torch.tensor(weights, dtype=like.dtype, device=like.device).expand(stacked.shape).contiguous()
        )

    def __call__(self, x: Tensor) -> Tensor:
        return embedding_bag(self.columns, pad(x, (0, 0, 0, 1)), mode="sum", per_sample_weights=self.weights)


class Nodes(NamedTuple):
    """Some nodes of a grid: their coordinates, and for every node its number among them, or their count."""

    shape: tuple[int, ...]
    coordinates: list[Tensor]
    numbers: Tensor

    @staticmethod
    def of(shape: Sequence[int], coordinates: list[Tensor]) -> Nodes:
        """The nodes at these coordinates."""
        count, device = len(coordinates[0]), coordinates[0].device
        nodes = Nodes(
            tuple(shape), coordinates, torch.full((math.prod(shape),), count, dtype=torch.int32, device=device)
        )
        nodes.numbers[nodes.flat(coordinates)] = torch.arange(count, dtype=torch.int32, device=device)
        return nodes

    @property
    def size(self) -> int:
        """Their count."""
        return len(self.coordinates[0])

    def flat(self, coordinates: Sequence[Tensor]) -> Tensor:
        """The flat indices of places on the grid."""
        index = coordinates[0]
        for along, size in zip(coordinates[1:], self.shape[1:], strict=True):
            index = torch.add(along, index, alpha=size)
        return index

    def at(self, coordinates: Sequence[Tensor]) -> Tensor:
        """The numbers of the nodes at these places."""
        return self.numbers.index_select(0, self.flat(coordinates))


def _mirrored(along: Tensor, size: int) -> Tensor:
    return torch.minimum(torch.maximum(along, -1 - along), 2 * size - 1 - along).clamp_(0, size - 1)


def _stencil(weights: Sequence[float]) -> dict[Offset, float]:
    """L² + L/2."""
    zero = (0,) * len(weights)
    once = {(*zero[:axis], side, *zero[axis + 1 :]): -w for axis, w in enumerate(weights) for side in (-1, 1)}
    once[zero] = 2 * sum(weights)
    stencil = defaultdict(float, {offset: w / 2 for offset, w in once.items()})
    for (a, first), (b, second) in itertools.product(once.items(), repeat=2):
        stencil[tuple(i + j for i, j in zip(a, b, strict=True))] += first * second
    return stencil


def _coarser(fine: Nodes, like: Tensor) -> tuple[Nodes, Neighbours, Neighbours] | None:
    """The B-splines that lie wholly on these nodes, and the maps to them and back; ``None`` if there are none."""
    even = torch.stack([along % 2 == 0 for along in fine.coordinates]).all(0).nonzero()[:, 0]
    reached = [{step: along[even] + step for step in _SPLINE} for along in fine.coordinates]
    steps, columns, inside = list(itertools.product(_SPLINE, repeat=len(fine.shape))), [], even >= 0
    for step in steps:
        places = [own[k] for own, k in zip(reached, step, strict=True)]
        found = fine.at([along.clamp(0, size - 1) for along, size in zip(places, fine.shape, strict=True)])
        inside &= found < fine.size
        for along, size in zip(places, fine.shape, strict=True):  # the last spline of an odd side is cut off
            found = found.masked_fill(along >= size, fine.size) if size % 2 else found
        columns.append(found)
    if max(fine.shape) == 1 or not len(kept := inside.nonzero()[:, 0]):
        return None
    coarse = Nodes.of([-(-size // 2) for size in fine.shape], [own[0][kept] // 2 for own in reached])
    down = Neighbours.of(
        [found[kept] for found in columns], [math.prod(_SPLINE[k] for k in step) for step in steps], like
    )
    parents = [
        (along // 2, (along // 2 + along % 2 * 2 - 1).clamp_(0, size - 1))
        for along, size in zip(fine.coordinates, coarse.shape, strict=True)
    ]
    shares = [math.prod(own) for own in itertools.product((0.75, 0.25), repeat=len(parents))]
    return coarse, down, Neighbours.of([coarse.at(place) for place in itertools.product(*parents)], shares, like)


def _along_rows(nodes: Nodes, read: Callable[[Tensor], Tensor]) -> Tensor:
    """Straight lines across each run of gaps along the last axis. A run that meets the border is level there."""
    places, column, width = nodes.flat(nodes.coordinates), nodes.coordinates[-1], nodes.shape[-1]
    opens = (places.diff(prepend=places[:1] - 2) > 1) | (column == 0)
    first, last, run = opens.nonzero()[:, 0], opens.roll(-1).nonzero()[:, 0], opens.cumsum(0) - 1
    left, right = (column[first] > 0)[:, None], (column[last] < width - 1)[:, None]
    before, after = (read(own.clamp(0, len(nodes.numbers) - 1)) for own in (places[first] - 1, places[last] + 1))
    before, after = torch.where(left, before, after.where(right, 0)), torch.where(right, after, before.where(left, 0))
    share = (places - places[first][run] + 1) / (last - first + 2)[run]
    return torch.lerp(before[run], after[run], share[:, None].to(before.dtype))


def solve_holes(
    gaps: Tensor,
    read: Callable[[Tensor], Tensor],
    weights: Sequence[float],
    deviation: Tensor,
    stopping: tuple[int, float],
    request: Request,
    *,
    loose: bool = False,
) -> tuple[Tensor, Solution]:
    """The flat indices of the ``gaps`` of a grid, and the solution there, as ``(1, gaps, channels)``.

    ``read`` gives the channels at flat indices, in about the units of ``deviation``. The start of the ``request``
    is in the shape of the solution. A ``loose`` tolerance needs the cautious bound on the distance in narrow gaps too.
    """
    nodes, stencil = Nodes.of(gaps.shape, list(gaps.nonzero().int().T.contiguous())), _stencil(weights)
    shifted = [
        {k: _mirrored(along + k, size) for k in range(-2, 3)}
        for along, size in zip(nodes.coordinates, nodes.shape, strict=True)
    ]
    columns, right = [], read(nodes.coordinates[0][:0])
    right = right.new_zeros(nodes.size, right.shape[1])
    for offset, weight in stencil.items():
        places = nodes.flat([own[k] for own, k in zip(shifted, offset, strict=True)])
        columns.append(nodes.numbers.index_select(0, places))
        rim = (columns[-1] == nodes.size).nonzero()[:, 0]
        right[rim] -= weight * read(places[rim])
    system, levels, fine = Neighbours.of(columns, list(stencil.values()), right), [], nodes
    del columns, shifted
    while (found := _coarser(fine, right)) is not None:
        fine = found[0]
        levels.append(found[1:])

    def symbol(frequencies: list[Tensor]) -> Tensor:
        once = sum(
            weight * 4 * (frequency / 2).sin() ** 2 for weight, frequency in zip(weights, frequencies, strict=True)
        )
        return once * (once + 0.5)  # type: ignore[return-value]

    ones = (right.new_ones((1,) * gaps.ndim),) * len(levels)
    gains = [
        1 / stencil[(0,) * gaps.ndim],
        *map(float, Levels(tuple(range(gaps.ndim)), nodes.shape, False, ones).scaled(symbol).gains),
    ]

    def precondition(r: Tensor, level: int = 0) -> Tensor:
        if level == len(levels):
            return r * gains[level]
        down, up = levels[level]
        return up(precondition(down(r.view(r.shape[-2:])), level + 1)).view_as(r).add_(r, alpha=gains[level])

    def apply(x: Tensor) -> Tensor:
        return system(x[0])[None]

    def residual(old: Descent, new: Descent, _: Any) -> Tensor:
        step, caution = new.x - old.x, CAUTION if loose or len(levels) >= _WIDE_LEVEL else 2
        squared = inner(step, step).maximum(caution**2 * inner(new.correction, new.correction))
        return relative(squared, right.numel() * deviation**2)

    iteration = Methods(
        lambda _, x: start_descent(x, right - apply(x), precondition),
        lambda state, *_: descend(state, apply, precondition),
        residual,
        None,
    )
    start = _along_rows(nodes, read)[None] if request.start is None else request.start
    run = Loop(iteration, None, lambda state: state.x, *stopping, 2, request).run(start)  # type: ignore[arg-type]
    history = torch.stack(run.history, 1) if request.history else None
    return nodes.flat(nodes.coordinates), Solution(
        run.output, run.converged, run.iterations, run.residual, "smooth", history
    )
