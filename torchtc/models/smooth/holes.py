"""The problem of ``smooth`` on the gaps alone, so that the cost of a step follows their area and not the picture's.

Where all channels lack the same entries, their covariance drops out, and each solves Q x = 0 inside the gaps. The
unknowns are kept as a list, and every operator as the neighbours of each unknown with their weights. The
preconditioner is that of :mod:`torchtc.functional.multilevel`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag, pad

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, copied, flat, inner, runs_eagerly, tracked
from torchtc.functional.linear import Descent, Map, descend, start_descent
from torchtc.functional.multilevel import CAUTION, Levels
from torchtc.models.preparation.noise import excerpt
from torchtc.models.smooth.prior import fitted_prior
from torchtc.regularizers.smoothness import roles
from torchtc.solvers.base import Solver
from torchtc.solvers.state import relative

# A quadratic B-spline: the offset of each entry from twice its own index, and its value there.
_SPLINE = {-1: 0.25, 0: 0.75, 1: 0.75, 2: 0.25}
#: A gap is wide if it holds a B-spline of this level, ten entries across.
WIDE_LEVEL = 2


def spread_of(data: Observation) -> Tensor:
    """The deviation that tolerances refer to. Levels that differ between channels count only so far."""
    data = excerpt(data, len(data.layout.shape) - 1)
    deviation, dims = data.deviation(), [mode + 1 for mode in roles(data.layout)[0]]
    if not dims or not roles(data.layout)[1]:
        return deviation
    counts = data.weight.sum(dims, keepdim=True)
    means = data.values.sum(dims, keepdim=True) / counts.clamp_min(1) - broadcastable(data.mean(), counts)
    within = (deviation**2 - inner(means * counts, means) / data.observed).maximum(1e-4 * deviation**2).sqrt()
    return deviation.minimum(2 * within).detach()


def _product(columns: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """A sparse matrix with equally many entries in each row, times ``x``. The column after the last is zero."""
    return _sums(columns, weights, pad(x.flatten(0, 1), (0, 0, 0, 1)))


def _sums(columns: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
    if rows.is_mps:
        return (rows[columns] * weights[..., None]).sum(2)
    result = embedding_bag(
        columns.flatten(0, 1), rows.detach(), mode="sum", per_sample_weights=weights.detach().flatten(0, 1)
    ).unflatten(0, columns.shape[:2])
    if tracked(rows, weights) or not runs_eagerly(rows):
        # The plain form gives derivatives of every order, and the value stays the same to the last bit.
        plain = (rows[columns] * weights[..., None]).sum(2)
        result = result + (plain - plain.detach())
    return result


class Nodes(NamedTuple):
    """Some nodes of a batch of grids, as a list for each sample. Shorter lists are padded.

    Attributes:
        coordinates: ``(B, n, 1)`` for each axis of the grid.
        real: ``(B, n, 1)``, false for the padding.
        numbers: For every node of the grids, its place in the joined lists; their length if it is in none.
    """

    coordinates: list[Tensor]
    real: Tensor
    numbers: Tensor

    @staticmethod
    def of(marked: Tensor) -> Nodes:
        """The marked nodes, in the order of their flat indices."""
        found = marked.nonzero()
        counts = torch.bincount(found[:, 0], minlength=len(marked))
        real = torch.arange(max(1, int(counts.max())), device=marked.device) < counts[:, None]
        slots = real.flatten().nonzero()[:, 0]
        numbers = torch.full_like(marked, real.numel(), dtype=torch.int32, memory_format=torch.contiguous_format)
        numbers[found.unbind(1)] = slots.int()
        coordinates = numbers.new_zeros(real.numel(), marked.ndim - 1).index_copy_(0, slots, found[:, 1:].int())
        return Nodes(list(coordinates.unflatten(0, real.shape).split(1, 2)), real[..., None], numbers)

    def flat(self, coordinates: Sequence[Tensor]) -> Tensor:
        """The flat indices of places on these grids, from ``(B, n, k)`` for each axis."""
        kind = torch.int32 if self.numbers.numel() < 2**31 else torch.int64  # half the memory
        index = torch.arange(len(self.real), device=self.real.device, dtype=kind)[:, None, None]
        for along, size in zip(coordinates, self.numbers.shape[1:], strict=True):
            index = torch.add(along, index, alpha=size)
        return index

    def around(self, offsets: Tensor) -> Tensor:
        """The flat indices of the places at some ``(k, axes)`` offsets from each node. A border is a mirror."""
        places = self.flat([torch.zeros_like(self.real[:, :1], dtype=torch.int32)] * offsets.shape[1])
        for axis, (along, size) in enumerate(zip(self.coordinates, self.numbers.shape[1:], strict=True)):
            reached = torch.arange(size, device=along.device, dtype=places.dtype)[:, None] + offsets[:, axis]
            table = reached.maximum(-1 - reached).minimum(2 * size - 1 - reached) * self.numbers.stride(axis + 1)
            places = embedding(along[..., 0], table).add_(places)
        return places

    def at(self, places: Tensor) -> Tensor:
        """The numbers of the nodes with these flat indices."""
        return self.numbers.flatten().index_select(0, places.flatten()).view(places.shape)

    def matrix(self, rows: Nodes, taps: Sequence[tuple[Tensor, Tensor]]) -> Map:
        """The map from these nodes to ``rows`` that, along each axis, sums at some places with some weights."""
        picks = torch.tensor(list(itertools.product(range(taps[0][0].shape[2]), repeat=len(taps))), device="cpu").T
        weights = rows.real
        for (_, along), pick in zip(taps, picks, strict=True):
            weights = weights * along[..., pick]
        places = self.flat([along[..., pick] for (along, _), pick in zip(taps, picks, strict=True)])
        return partial(_product, self.at(places), weights.expand(places.shape).contiguous())


def _transfers(fine: Nodes, coarse: Nodes, like: Tensor) -> tuple[Map, Map]:
    """The maps from some nodes to the B-splines that lie wholly on them, and back."""
    offsets, spline = like.new_tensor(list(_SPLINE)).int(), like.new_tensor(list(_SPLINE.values()))
    down, up = [], []
    for child, parent, size in zip(fine.coordinates, coarse.coordinates, fine.numbers.shape[1:], strict=True):
        # A border is a mirror, but the last spline of an odd side is cut off.
        reached = (2 * parent + offsets).clamp(0, size - 1 + size % 2)
        down.append((reached.clamp_max(size - 1), spline * (reached < size)))
        parents = torch.cat([child // 2, child // 2 + child % 2 * 2 - 1], 2)
        up.append((parents.clamp(0, (size - 1) // 2), spline[2:]))
    return fine.matrix(coarse, down), coarse.matrix(fine, up)


class State(NamedTuple):
    """The descent runs on ``(B, gaps, channels)``, less the sample's mean."""

    descent: Descent
    nodes: Nodes
    system: tuple[Map, Map]
    #: By how much each sample's distance to the optimum may exceed its preconditioned residual.
    caution: Tensor
    spread: Tensor


class OnGaps(Solver):
    """The solver, for samples of shape ``(*grid, channels)`` whose channels have the same gaps."""

    fixed_point = False
    check_every = 2

    def first_estimate(self, data: Observation) -> Tensor:
        """NaN stands for straight lines along the rows, which need not be drawn outside the gaps."""
        return data.values.new_full((), torch.nan).expand_as(data.values)

    def init(self, data: Observation, start: Tensor) -> State:
        nodes, prior, mean = Nodes.of(~data.mask[..., 0]), fitted_prior(data, None), data.mean()[:, None, None]
        grid, values = data.layout.shape[:-1], data.values.flatten(0, -2)

        # The stencil of Q is its response to an impulse. Its entries lie within two steps.
        impulse = pad(mean.new_ones(len(mean), *[1] * len(grid)), [2, 2] * len(grid))
        offsets = torch.cartesian_prod(*[torch.arange(-2, 3, dtype=torch.int32, device=mean.device)] * len(grid))
        near = offsets.abs().sum(1) <= 2
        stencil = flat(prior.spatial(impulse))[:, None, near]
        places = nodes.around(offsets[near])
        weights = stencil * nodes.real
        apply = partial(_product, nodes.at(places), weights)

        levels = Levels.of(data.weight[..., 0], range(1, len(grid) + 1)).scaled(partial(prior.symbol, like=impulse))
        gains, transfers, fine = [1 / stencil.amax(2, keepdim=True)], [], nodes
        for gain in levels.gains:
            coarse = Nodes.of(gain > 0)
            gains.append(gain.flatten()[coarse.flat(coarse.coordinates)])
            transfers.append(_transfers(fine, coarse, mean))
            fine = coarse

        def precondition(r: Tensor, level: int = 0) -> Tensor:
            if level == len(transfers):
                return r * gains[level]
            down, up = transfers[level]
            return torch.addcmul(up(precondition(down(r), level + 1)), r, gains[level])

        given = start[(torch.arange(len(mean), device=mean.device)[:, None], *(c[..., 0] for c in nodes.coordinates))]
        x = (torch.where(given.isnan(), _along_rows(nodes, values, mean), given) - mean) * nodes.real
        # In a narrow gap, steps are about as long as the distance that is left.
        wide = flat(levels.gains[WIDE_LEVEL - 1]).any(1) if len(transfers) >= WIDE_LEVEL else mean.flatten().isnan()
        # The values are 0 in the gaps, so they give only the pull of the rims.
        on_level = mean * stencil.sum(2, keepdim=True) * nodes.real
        descent = start_descent(x, on_level - _sums(places, weights, values) - apply(x + mean), precondition)
        return State(descent, nodes, (apply, precondition), torch.where(wide, CAUTION, 2), spread_of(data))

    def step(self, state: State, data: Observation, k: int) -> State:
        return state._replace(descent=descend(state.descent, *state.system))

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step or the distance left, whichever is longer, against the data's spread."""
        step, left = new.descent.x - old.descent.x, new.descent.correction
        unknowns = flat(new.nodes.real).sum(1).clamp_min(1) * step.shape[2]
        return relative(inner(step, step).maximum(new.caution**2 * inner(left, left)), unknowns * new.spread**2)

    def estimate(self, state: State, data: Observation) -> Tensor:
        real, places = state.nodes.real[..., 0], state.nodes.flat(state.nodes.coordinates)[..., 0]
        filled = state.descent.x + data.mean()[:, None, None]
        whole = copied(data.values, filled.dtype)
        whole.flatten(0, -2).index_put_((places[real],), filled[real])
        return whole


def _along_rows(nodes: Nodes, values: Tensor, mean: Tensor) -> Tensor:
    """Straight lines across each run of gaps along the last axis. A run that meets the border is level there."""
    places, column = nodes.flat(nodes.coordinates).flatten(), nodes.coordinates[-1].flatten()
    opens = (places.diff(prepend=places[:1] - 2) > 1) | (column == 0)
    run = opens.cumsum(0) - 1
    first, last = opens.nonzero()[run, 0], opens.roll(-1).nonzero()[run, 0]
    shape = (*nodes.real.shape[:2], -1)
    left, right = (column[first] > 0).view(shape), (column[last] < nodes.numbers.shape[-1] - 1).view(shape)
    before, after = (values[at.clamp(0, len(values) - 1)].view(shape) for at in (places[first] - 1, places[last] + 1))
    before, after = before.where(left, after.where(right, mean)), after.where(right, before.where(left, mean))
    share = (places - places[first] + 1) / (last - first + 2)
    return torch.lerp(before, after, share.view(shape).to(values.dtype))
