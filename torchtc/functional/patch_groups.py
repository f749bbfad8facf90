"""The quadratic Σ_g Σ_p (p − mean_g)ᵀ W_g (p − mean_g) / 2 over groups of similar patches, and its derivatives.

W_g = e² (C_g + ridge·I)⁻¹, where C_g is the covariance of the group and e the error of the estimate. In those units the
weights are near 1 whatever the data. The sum runs over the nearest members of each group, and the means are held fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc.functional.batch import root, tracked
from torchtc.functional.kernels import array, compiled, lanes_of
from torchtc.functional.linear import Map
from torchtc.functional.patches import Patches
from torchtc.functional.subspace import inverse_factor
from torchtc.functional.threads import shared_out

# The ridge is share² e √(variance + _FLAT e²) + _ROUNDING variance. Busy regions are filled less well than flat ones.
_FLAT, _ROUNDING = 0.01, 1e-4
# The kernels work on runs of about so many groups, and on at most so many runs.
_GROUPS_A_RUN, _MOST_RUNS = 64, 32


class Penalty(NamedTuple):
    """The gradient, the diagonal of the Hessian, and the product with the Hessian.

    ``cover`` is the number of patches that each entry lies in. It is known only if all entries are free.
    """

    gradient: Tensor
    diagonal: Tensor
    cover: Tensor | None
    apply: Map


def penalty(
    x: Tensor, patches: Patches, groups: Tensor, updated: int, error: Tensor, share: float, free: Tensor | None = None
) -> Penalty:
    """That of the ``groups`` of ``x``, over the first ``updated`` members of each. ``error`` is e for each sample.

    If only the entries at which ``free`` is 1 can change, the results are right at those alone.
    """
    errors = error[groups[:, 0] // x[0].numel()]
    if kernels := compiled("groups", groups.numel() * len(patches.offsets) ** 2, x, error):
        return _by_kernels(kernels, x, patches, groups, updated, errors, share, free)
    chunks = list(patches.chunks(groups))
    nearest = [patches.entries(groups[rows, :updated], x.numel()) for rows in chunks]
    eye, errors = torch.eye(len(patches.offsets), dtype=x.dtype, device=x.device), errors[:, None]
    gradient, diagonal, cover = (x.new_zeros(x.numel()) for _ in range(3))
    # In one block: allocated between the temporaries, the weights would fragment the heap to twice their size.
    weights, block = [], None if tracked(x, error) else x.new_empty(len(groups), *eye.shape)
    for rows, entries in zip(chunks, nearest, strict=True):
        members = patches.gather(x, groups[rows])
        members = members.sub_(members.new_full((1, groups.shape[1]), 1 / groups.shape[1]) @ members)
        covariance = torch.baddbmm(eye, members.mT, members, beta=0, alpha=1 / groups.shape[1])
        variance = covariance.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        ridge = share**2 * errors[rows] * root(variance + _FLAT * errors[rows] ** 2) + _ROUNDING * variance
        covariance.diagonal(dim1=1, dim2=2).add_(ridge)
        half = inverse_factor(covariance, errors[rows, None])
        weights.append(torch.bmm(half.mT, half, out=None if block is None else block[rows]))
        pulled = members[:, :updated] @ weights[-1]
        gradient.index_add_(0, entries, pulled.flatten())
        diagonal.index_add_(0, entries, weights[-1].diagonal(dim1=1, dim2=2)[:, None].expand_as(pulled).flatten())
        if free is None:
            cover.index_add_(0, entries, pulled.new_ones(len(entries)))

    def apply(v: Tensor) -> Tensor:
        result = v.new_zeros(v.numel())
        for rows, entries, weight in zip(chunks, nearest, weights, strict=True):
            result.index_add_(0, entries, torch.bmm(patches.gather(v, groups[rows, :updated]), weight).flatten())
        return result.view_as(v)

    return Penalty(gradient.view_as(x), diagonal.view_as(x), cover.view_as(x) if free is None else None, apply)


def _by_kernels(
    kernels: Any,
    x: Tensor,
    patches: Patches,
    groups: Tensor,
    updated: int,
    errors: Tensor,
    share: float,
    free: Tensor | None,
) -> Penalty:
    """The same. Members that touch no free entry are skipped, and so are groups that have no others.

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
    count = min(_MOST_RUNS, -(-len(origins) // _GROUPS_A_RUN))
    runs = [slice(i * len(origins) // count, (i + 1) * len(origins) // count) for i in range(count)]
    spans = [(origins[run, :updated].min(), origins[run, :updated].max() + offsets[-1] + 1) for run in runs]
    moved, counts = np.empty_like(origins[:, :updated]), np.empty(len(origins), np.intp)
    weights = np.empty((len(origins), size * -(-size // lanes) * lanes), values.dtype)

    def added(call: Callable[[slice, Any, int], None], rows: int) -> list[Tensor]:
        def of_run(number: int) -> Any:
            (first, last), run = spans[number], runs[number]
            call(run, sums := np.zeros((rows, last - first + lanes), values.dtype), -first)
            return sums[:, :-lanes]

        total = np.zeros((rows, len(values)), values.dtype)
        for (first, last), sums in zip(spans, shared_out(of_run, range(count)), strict=True):
            total[:, first:last] += sums
        return [torch.from_numpy(row).view_as(x) for row in total]

    marked, of_groups = np.ones_like(values) if free is None else array(free), array(errors.double())
    ridge = np.array([share**2, _FLAT, _ROUNDING])

    def weigh(run: slice, *sums: Any) -> None:
        outputs = moved[run], counts[run], weights[run].ravel(), *sums
        kernels.weigh(values, marked, pieces, origins[run], of_groups[run], ridge, *outputs)

    def apply(v: Tensor) -> Tensor:
        given = array(v), pieces
        return added(
            lambda run, *sums: kernels.multiply(*given, moved[run], counts[run], weights[run].ravel(), *sums), 1
        )[0]

    gradient, diagonal, *cover = added(weigh, 3 if free is None else 2)
    return Penalty(gradient, diagonal, cover[0] if cover else None, apply)
