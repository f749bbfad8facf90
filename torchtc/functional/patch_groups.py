"""The quadratic Σ_g Σ_p (p − mean_g)ᵀ W_g (p − mean_g) / 2 over groups of similar patches, and its derivatives.

W_g = e² (C_g + ridge·I)⁻¹, where C_g is the covariance of the group and e the error of the estimate. In those units the
weights are near 1 whatever the data. The sum runs over the nearest members of each group, and the means are held fixed.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc.functional.batch import Scalar, root, tracked
from torchtc.functional.kernels import array, compiled, lanes_of
from torchtc.functional.linear import Map
from torchtc.functional.patches import Patches
from torchtc.functional.subspace import inverse_factor
from torchtc.functional.threads import shared_out, threads_for

# This share of a group's variance is added to any ridge, against rounding.
_ROUNDING = 1e-4
# The covariances take at least so many multiplications for each entry.
_WORK_AN_ENTRY = 500
# The kernels work on runs of about so many groups, and on at most so many runs. More could be empty.
_GROUPS_A_RUN, _MOST_RUNS = 48, 32


class Ridge(NamedTuple):
    """``factor`` e √(``of_variance`` variance + ``of_error`` e²). By default it grows with the variance of the group,
    since busy regions are filled less well than flat ones."""

    factor: Scalar
    of_variance: float = 1.0
    of_error: float = 0.01

    def of(self, variance: Tensor, error: Tensor) -> Tensor:
        """That of each group."""
        return self.factor * error * root(self.of_variance * variance + self.of_error * error**2) + _ROUNDING * variance


class Penalty(NamedTuple):
    """The gradient, the diagonal of the Hessian, and the product with the Hessian, for the entries that may change.

    Those may be a list for each sample, which ``spread`` turns into a batch with zeros elsewhere. If all entries may
    change, they have the batch's shape, and ``cover`` is the number of patches that each lies in.
    """

    gradient: Tensor
    diagonal: Tensor
    cover: Tensor | None
    apply: Map
    spread: Map = lambda v: v


def penalty(
    x: Tensor, patches: Patches, groups: Tensor, updated: int, error: Tensor, ridge: Ridge, known: Tensor | None = None
) -> Penalty:
    """That of the ``groups`` of ``x``, over the first ``updated`` members of each, with the ``known`` entries fixed.

    ``error`` is e for each sample.
    """
    errors, learned = error[groups[:, 0] // x[0].numel()], [t for t in (error, ridge.factor) if isinstance(t, Tensor)]
    if kernels := compiled("groups", groups.numel() * len(patches.offsets) ** 2, x, *learned):
        return _by_kernels(kernels, x, patches, groups, updated, errors, ridge, known)
    chunks = list(patches.chunks(groups))
    nearest = [patches.entries(groups[rows, :updated], x.numel()) for rows in chunks]
    size, errors = len(patches.offsets), errors[:, None]
    gradient, diagonal, cover = (x.new_zeros(x.numel()) for _ in range(3))
    # In one block: allocated between the temporaries, the weights would fragment the heap to twice their size.
    weights, block = [], None if tracked(x, *learned) else x.new_empty(len(groups), size, size)
    for rows, entries in zip(chunks, nearest, strict=True):
        members, covariance = _moments(x, patches, groups[rows])
        variance = covariance.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        covariance.diagonal(dim1=1, dim2=2).add_(ridge.of(variance, errors[rows]))
        half = inverse_factor(covariance, errors[rows, None])
        weights.append(torch.bmm(half.mT, half, out=None if block is None else block[rows]))
        pulled = members[:, :updated] @ weights[-1]
        gradient.index_add_(0, entries, pulled.flatten())
        diagonal.index_add_(0, entries, weights[-1].diagonal(dim1=1, dim2=2)[:, None].expand_as(pulled).flatten())
        if known is None:
            cover.index_add_(0, entries, pulled.new_ones(len(entries)))

    def on_gaps(t: Tensor) -> Tensor:
        return t.view_as(x) if known is None else t.view_as(x).masked_fill(known, 0)

    def apply(v: Tensor) -> Tensor:
        result = v.new_zeros(v.numel())
        for rows, entries, weight in zip(chunks, nearest, weights, strict=True):
            result.index_add_(0, entries, torch.bmm(patches.gather(v, groups[rows, :updated]), weight).flatten())
        return on_gaps(result)

    return Penalty(on_gaps(gradient), on_gaps(diagonal), on_gaps(cover) if known is None else None, apply)


def log_determinants(x: Tensor, patches: Patches, groups: Tensor, ridge: float) -> Tensor:
    """log det(I + C_g / ``ridge``) of each group."""
    values = []
    for rows in patches.chunks(groups):
        covariance = _moments(x, patches, groups[rows])[1] / ridge
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        diagonal.add_(1 + 100 * torch.finfo(x.dtype).eps * diagonal.detach().mean(1, keepdim=True))  # for rounding
        values.append(-2 * inverse_factor(covariance, x.new_ones(())).diagonal(dim1=1, dim2=2).log().sum(1))
    return torch.cat(values)


def threads_beside_kernels(x: Tensor) -> AbstractContextManager[None]:
    """A context for rounds on ``x``. PyTorch's threads would spin on the cores that the kernels need."""
    return threads_for(x, cost=0) if compiled("groups", _WORK_AN_ENTRY * x.numel(), x) else nullcontext()


def _moments(x: Tensor, patches: Patches, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The centred patches of some groups, and their covariances."""
    members, share = patches.gather(x, groups), 1 / groups.shape[1]
    members = members.sub_(members.new_full((1, groups.shape[1]), share) @ members)
    return members, torch.baddbmm(members.new_zeros(()), members.mT, members, beta=0, alpha=share)


def _by_kernels(
    kernels: Any,
    x: Tensor,
    patches: Patches,
    groups: Tensor,
    updated: int,
    errors: Tensor,
    ridge: Ridge,
    known: Tensor | None,
) -> Penalty:
    """The same. Members that touch no gap are skipped, and so are groups that have no others.

    Each run of groups adds into a buffer of its own, and the buffers are added in order. The runs depend on the number
    of groups alone, so the number of threads cannot change the result.
    """
    values, origins, lanes = array(x), groups.contiguous().numpy(), lanes_of(x)
    offsets, size = patches.offsets.tolist(), len(patches.offsets)
    pieces = np.array(
        [
            (offsets[place], place, min(lanes, run + patches.run - place))
            for run in range(0, size, patches.run)
            for place in range(run, run + patches.run, lanes)
        ]
    )
    count = min(_MOST_RUNS, 2 ** max(0, round(math.log2(len(origins) / _GROUPS_A_RUN))))
    # They get ever shorter, so that the threads end together.
    ends = [len(origins) - len(origins) * left**2 // count**2 for left in range(count, -1, -1)]
    runs = [slice(first, last) for first, last in pairwise(ends)]
    moved, counts = np.empty_like(origins[:, :updated]), np.empty(len(origins), np.intp)
    weights = np.empty((len(origins), size * -(-size // lanes) * lanes), values.dtype)
    fixed = np.zeros(len(values), np.uint8) if known is None else array(known).view(np.uint8)
    gaps = _Gaps.of(fixed, x.shape)
    spans = [(origins[run, :updated].min(), origins[run, :updated].max() + offsets[-1] + 1) for run in runs]
    parts = [slice(*gaps.places.searchsorted(span)) for span in spans]
    buffers = [np.zeros(last - first + lanes, values.dtype) for first, last in spans]

    def added(call: Callable[[slice, Any, int], None]) -> Tensor:
        """The sum at the gaps of what ``call`` adds to a buffer for each run. The rest of a buffer is never read."""

        def of_run(i: int) -> Any:
            call(runs[i], buffers[i], -spans[i][0])
            return kernels.drain(buffers[i], gaps.places[parts[i]], -spans[i][0])

        total = np.zeros(len(gaps.places), values.dtype)
        for part, sums in zip(parts, shared_out(of_run, range(count)), strict=True):
            total[part] += sums
        return gaps.listed(total) if known is not None else torch.from_numpy(total).view_as(x)

    numbers, of_groups, whole = np.array([*map(float, ridge), _ROUNDING]), array(errors.double()), np.zeros_like(values)

    def of(run: slice) -> tuple[Any, ...]:
        return pieces, moved[run], counts[run], weights[run].ravel()

    def spread(v: Tensor) -> Tensor:
        kernels.place(gaps.joined(v), gaps.places, whole)
        return torch.from_numpy(whole).view_as(x)

    def apply(v: Tensor) -> Tensor:
        spread(v)
        return added(lambda run, *sums: kernels.multiply(whole, *of(run), *sums))

    gradient = added(
        lambda run, *sums: kernels.weigh(values, fixed, origins[run], of_groups[run], numbers, *of(run), *sums)
    )
    diagonal = added(lambda run, *sums: kernels.add_diagonals(False, *of(run), *sums))
    cover = added(lambda run, *sums: kernels.add_diagonals(True, *of(run), *sums)) if known is None else None
    return Penalty(gradient, diagonal, cover, apply, spread)


class _Gaps(NamedTuple):
    """The flat ``places`` of a batch's gaps, and which ``slots`` they take in lists of one length, one a sample."""

    places: Any
    slots: Any

    @staticmethod
    def of(known: Any, shape: Sequence[int]) -> "_Gaps":
        places = np.flatnonzero(known == 0)
        counts = np.diff(places.searchsorted(np.arange(shape[0] + 1) * math.prod(shape[1:])))
        return _Gaps(places, np.arange(max(1, counts.max())) < counts[:, None])

    def listed(self, joined: Any) -> Tensor:
        if len(joined) == self.slots.size:
            return torch.from_numpy(joined.reshape(self.slots.shape))
        lists = np.zeros(self.slots.shape, joined.dtype)
        lists[self.slots] = joined
        return torch.from_numpy(lists)

    def joined(self, lists: Tensor) -> Any:
        return array(lists) if lists.numel() == len(self.places) else lists.numpy()[self.slots]
