"""Solving the same problem in another form: with its modes in another order, or in another precision."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, with_estimates
from torchtc.functional.devices import float64_device
from torchtc.functional.unfolding import reordered
from torchtc.solvers.request import Request
from torchtc.solvers.state import transform


def rearranged(
    solve: Callable[[Observation, Request], Solution],
    data: Observation,
    request: Request,
    order: Sequence[int],
    layout: Layout | None = None,
) -> Solution:
    """``solve`` with the modes in another ``order``, and then reshaped to ``layout`` if one is given."""
    moved = data.permuted(order)
    seen = moved if layout is None else moved.reshaped(layout)
    start = None if request.start is None else reordered(request.start, order).view_as(seen.values)
    solution = solve(seen, request._replace(start=start))
    return with_estimates(solution, lambda value: reordered(value.reshape(moved.values.shape), order, back=True))


def in_double_precision(
    solve: Callable[[Observation, Request], Solution], data: Observation, request: Request
) -> Solution:
    """``solve`` in float64, on a device that has it. The solution is in the dtype and on the device of the data."""
    like = data.values
    device = float64_device(like)

    def there(t: Tensor) -> Tensor:
        return t.to(device).double() if t.is_floating_point() else t.to(device)

    def back(t: Tensor) -> Tensor:
        return (t.to(like.dtype) if t.is_floating_point() else t).to(like.device)

    solution = solve(data.mapped(there), transform(there, request))
    return replace(solution, **transform(back, vars(solution)))
