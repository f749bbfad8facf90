"""The simple tools that people use for gaps. ``auto`` always tries them, and experiments can name them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add, broadcastable, inner, total
from torchtc.models.base import LEARNING, NOISE, Model
from torchtc.models.gaps.runs import interpolate, nearest, spline_bends
from torchtc.models.preparation.seasons import periods_of, seasons
from torchtc.models.registry import register
from torchtc.models.statistical.autoregressive import time_and_variables
from torchtc.solvers.request import Request

# Rounds in which the means of the modes are fitted to what the others leave.
_SWEEPS = 3


class Tool(Model):
    """A formula, with no iteration."""

    unusable = NOISE + LEARNING
    shift = True

    def fill(self, data: Observation) -> Tensor:
        """A value for every entry."""
        raise checks.OptionError(f"{type(self).__name__} must define fill(data).")

    def interpolated_modes(self, data: Observation) -> tuple[int, ...]:
        return data.layout.long

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        zero = torch.zeros_like(data.observed)
        solution = Solution(
            data.impose(self.fill(data).expand_as(data.values)), zero == 0, zero.long(), zero, self.name
        )
        return replace(solution, history=zero[:, None]) if request.history else solution


def _time(layout: Layout) -> int:
    return time_and_variables(layout)[0][0] + 1


def _column_means(data: Observation) -> Tensor:
    """The mean of each variable; that of the sample, for a variable with no reading."""
    rows = [mode + 1 for mode in time_and_variables(data.layout)[0]]
    counts = data.weight.sum(rows, keepdim=True)
    means = data.values.sum(rows, keepdim=True) / counts.clamp_min(1)
    return torch.where(counts > 0, means, broadcastable(data.mean(), means))


@register("_column_means")
class ColumnMeans(Tool):
    """The mean of each variable."""

    def fill(self, data: Observation) -> Tensor:
        return _column_means(data)


@register("_column_medians")
class ColumnMedians(Tool):
    """The median of each variable."""

    def fill(self, data: Observation) -> Tensor:
        rows, mean = [mode + 1 for mode in time_and_variables(data.layout)[0]], _column_means(data)
        last = list(range(-len(rows), 0))
        ascending = data.values.where(data.mask, torch.inf).movedim(rows, last).flatten(-len(rows)).sort(-1).values
        counts = data.mask.sum(rows, keepdim=True)
        middle = ascending.gather(-1, (counts // 2).view(*ascending.shape[:-1], 1))
        return torch.where(counts > 0, middle.view_as(mean), mean)


@register("_nearest")
class Nearest(Tool):
    """The nearest reading, by steps along the ordered axes."""

    def fill(self, data: Observation) -> Tensor:
        dims = [mode + 1 for mode in data.layout.smooth] or [_time(data.layout)]
        positions = data.layout.positions or [None] * len(data.layout.shape)
        value = nearest(data.values, data.mask, {dim: positions[dim - 1] for dim in dims})
        return torch.where(data.mask.any(dims, keepdim=True), value, _column_means(data))


@register("_linear")
class Linear(Tool):
    """Straight lines along time, or along the longest ordered axis."""

    def fill(self, data: Observation) -> Tensor:
        dim = _time(data.layout)
        own = data.layout.positions and data.layout.positions[dim - 1]
        if not own:
            curves = self.curves(data.values, data.mask, dim, None)
        else:
            positions, order = torch.tensor(own, dtype=torch.float64, device="cpu").sort(stable=True)
            positions, order = (positions - positions[0]).to(data.values), order.to(data.values.device)
            curves = self.curves(
                data.values.index_select(dim, order), data.mask.index_select(dim, order), dim, positions
            )
            curves = curves.index_select(dim, order.argsort())
        seen = data.mask.any(dim, keepdim=True)
        return curves if seen.all() else torch.where(seen, curves, _column_means(data))

    def curves(self, values: Tensor, known: Tensor, dim: int, positions: Tensor | None) -> Tensor:
        """Curves through the known entries, whose positions ascend."""
        return interpolate(values, known, dim, positions)


@register("_spline")
class Spline(Linear):
    """Natural cubic splines along time. Across a long gap they can swing wildly, which is capped."""

    def curves(self, values: Tensor, known: Tensor, dim: int, positions: Tensor | None) -> Tensor:
        reach = (values.amax(dim, keepdim=True) - values.amin(dim, keepdim=True)) / 2
        return interpolate(values, known, dim, positions) + spline_bends(values, known, dim, positions).clamp(
            -reach, reach
        )


@register("_seasonal")
class Seasonal(Tool):
    """The mean at the same time of the day, or of whatever periods the data has."""

    def fill(self, data: Observation) -> Tensor:
        dim, mean = _time(data.layout), _column_means(data)
        rest, weight = (t.movedim(dim, -1) for t in (data.values - mean, data.weight))
        x, weight = (t.reshape(len(t), -1, t.shape[-1]) for t in (rest, weight))
        season = seasons(x, weight, periods_of(data, dim - 1))
        level = ((x - season) * weight).sum(2, keepdim=True) / weight.sum(2, keepdim=True).clamp_min(1)
        return mean + (season + level).view(rest.shape).movedim(-1, dim)


@register("_means")
class Means(Tool):
    """The overall mean, plus an effect for each row, column and so on. An effect with few entries is shrunk."""

    def fill(self, data: Observation) -> Tensor:
        return additive_fit(data)


def additive_fit(data: Observation) -> Tensor:
    """The fit of :class:`Means`."""
    fit = broadcastable(data.mean(), data.values)
    rest = (data.values - fit) * data.weight
    others = {mode: [dim for dim in range(1, rest.ndim) if dim != mode + 1] for mode in data.layout.long}
    counts = {mode: data.weight.sum(dims, keepdim=True) for mode, dims in others.items() if dims}
    effects: dict[int, Tensor] = {mode: torch.zeros_like(count) for mode, count in counts.items()}
    for _ in range(_SWEEPS):
        for mode, count in counts.items():
            sums = rest.sum(others[mode], keepdim=True) + count * effects[mode]
            # The ratio of the variance within slices to that between them, by the method of moments.
            within = broadcastable(inner(rest, rest) / data.observed, rest) + 1e-12
            between = broadcastable(total(sums**2 / count.clamp_min(1) - within * (count > 0)) / data.observed, rest)
            effect = sums / (count + within / between.maximum(1e-3 * within))
            rest, effects[mode] = torch.addcmul(rest, effects[mode] - effect, data.weight), effect
    return add([fit, *effects.values()])
