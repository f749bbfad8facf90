"""Where the nearest observed entries are, and curves through them, in time linear in the size."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtc.functional.devices import portable

# Each of Jacobi's steps on a spline's equations at least halves the error.
_JACOBI_STEPS = 16


def positions_along(x: Tensor, dim: int) -> Tensor:
    """The index along ``dim``, shaped to broadcast against ``x``."""
    return torch.arange(x.shape[dim], device=x.device, dtype=torch.int32).reshape(
        -1, *[1] * (x.ndim - 1 - dim % x.ndim)
    )


def _running_least(x: Tensor, dim: int) -> Tensor:
    return portable(lambda t: t.cummin(dim).values, x)


def bracket(known: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The index of the last known entry up to each entry, or -1, and of the next one, or the length."""
    index, size = positions_along(known, dim), known.shape[dim]
    before = -_running_least(torch.where(known, -index, 1), dim)
    return before, _running_least(torch.where(known, index, size).flip(dim), dim).flip(dim)


def interpolate(values: Tensor, known: Tensor, dim: int, positions: Tensor | None = None) -> Tensor:
    """Straight lines between the known entries along ``dim``, and the nearest one beyond the first and the last."""
    before, after = bracket(known, dim)
    last = known.shape[dim] - 1
    left = torch.where(before < 0, after, before).clamp_max(last).long()
    right = torch.where(after > last, left, after)
    here = positions_along(known, dim)
    start, stop, here = (left, right, here) if positions is None else (positions[i] for i in (left, right, here))
    share = (here - start).to(values.dtype) / torch.where(stop == start, 1, stop - start).to(values.dtype)
    return torch.lerp(values.gather(dim, left), values.gather(dim, right), share.clamp(0, 1))


def spline_bends(values: Tensor, known: Tensor, dim: int, positions: Tensor | None = None) -> Tensor:
    """What the natural cubic spline through the known entries adds to :func:`interpolate`."""
    (before, after), last = bracket(known, dim), known.shape[dim] - 1
    here = positions_along(known, dim)

    def distance(index: Tensor) -> Tensor:
        steps = index - here if positions is None else positions[index] - positions[here]
        return steps.abs().to(values.dtype)

    # The known neighbours of each known entry. Those at the ends have curvature 0.
    previous, following = before.roll(1, dim), after.roll(-1, dim)
    inner = known & (here > 0) & (previous >= 0) & (here < last) & (following <= last)
    previous, following, left, right = (t.clamp(0, last).long() for t in (previous, following, before, after))
    back, ahead = distance(previous), distance(following)
    inner = inner & (back > 0) & (ahead > 0)
    back, ahead = back.where(inner, 1), ahead.where(inner, 1)
    turn = 6 * ((values.gather(dim, following) - values) / ahead - (values - values.gather(dim, previous)) / back)
    curvature, scale = torch.zeros_like(values), inner / (2 * (back + ahead))
    for _ in range(_JACOBI_STEPS):
        curvature = (turn - back * curvature.gather(dim, previous) - ahead * curvature.gather(dim, following)) * scale
    back, ahead = distance(left), distance(right)
    span = (back + ahead).clamp_min(1e-12)
    bends = (span + ahead) * curvature.gather(dim, left) + (span + back) * curvature.gather(dim, right)
    return bends * (-back * ahead / (6 * span))


def depth(known: Tensor, dims: Sequence[int]) -> Tensor:
    """The number of steps along ``dims`` to the nearest known entry; the sum of their lengths if there is none."""
    distance = torch.where(known, 0, sum(known.shape[dim] for dim in dims) or 1).int()
    for dim in dims:
        index = positions_along(known, dim)
        ahead = _running_least((distance + index).flip(dim), dim).flip(dim) - index
        distance = torch.minimum(_running_least(distance - index, dim) + index, ahead)
    return distance


def nearest(values: Tensor, known: Tensor, positions: Mapping[int, Sequence[float] | None]) -> Tensor:
    """The known value that is the fewest steps away, along the dimensions that have ``positions`` or ``None``."""
    distance = torch.zeros_like(values).masked_fill(~known, torch.inf)
    for dim, given in positions.items():
        places, order = torch.tensor(given or range(values.shape[dim]), dtype=torch.float64, device="cpu").sort(
            stable=True
        )
        steps = (places - places[0]) * (len(places) - 1) / (places[-1] - places[0]).clamp_min(1e-300)
        steps, order = steps.to(values.dtype).to(values.device), order.to(values.device)
        distance, values = (t.index_select(dim, order).movedim(dim, -1) for t in (distance, values))
        before = portable(lambda t: t.cummin(-1).indices, distance - steps)
        after = len(steps) - 1 - portable(lambda t: t.cummin(-1).indices, (distance + steps).flip(-1)).flip(-1)
        back, ahead = (distance.gather(-1, index) + (steps[index] - steps).abs() for index in (before, after))
        found = (back.minimum(ahead), values.gather(-1, before.where(back <= ahead, after)))
        distance, values = (t.movedim(-1, dim).index_select(dim, order.argsort()) for t in found)
    return values


def closest_on_rim(estimate: Tensor, values: Tensor, known: Tensor, dims: Sequence[int]) -> Tensor:
    """Of the first known values on each side along each of ``dims``, the one that is closest to an estimate."""
    best, least = estimate, torch.full_like(estimate, torch.inf)
    for dim in dims:
        for index in bracket(known, dim):
            inside = index.clamp(0, known.shape[dim] - 1)
            value = values.gather(dim, inside.long())
            distance = (value - estimate).detach().abs().masked_fill(inside != index, torch.inf)
            best, least = torch.where(distance < least, value, best), least.minimum(distance)
    return best


def remoteness(known: Tensor, dims: Sequence[int]) -> Tensor:
    """How hard each entry is to reach, in steps and from 1: its depth, or in a series the geometric mean of the steps
    back and ahead. A side with nothing known counts as four times as far as the other."""
    if len(dims) != 1:
        return depth(known, dims).clamp_min(1).float()
    (before, after), index = bracket(known, dims[0]), positions_along(known, dims[0])
    back, ahead = (index - before).float(), (after - index).float()
    product = torch.where(before < 0, 4 * ahead, back) * torch.where(after == known.shape[dims[0]], 4 * back, ahead)
    return product.sqrt().clamp_min(1)


def widened(marked: Tensor, dims: Sequence[int], reach: int) -> Tensor:
    """The entries that lie within ``reach`` of a marked one along every one of ``dims``."""
    grown, before = marked.clone(), torch.empty_like(marked)
    for dim in dims:
        done, size = 0, marked.shape[dim]
        while (step := min(done + 1, reach - done, size - 1)) > 0 and done < size:
            before.copy_(grown)
            grown.narrow(dim, step, size - step).logical_or_(before.narrow(dim, 0, size - step))
            grown.narrow(dim, 0, size - step).logical_or_(before.narrow(dim, step, size - step))
            done += step
    return grown
