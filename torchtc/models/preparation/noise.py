"""What the finest differences of partly observed data tell: the level of white noise, and how rough the data is."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import add, flat, inner, total

# About so many entries are enough to tell what an axis is.
_EXCERPT = 2**21
_EXAMINED = 2**18


def estimate_noise(data: Observation, noise: str, examined: int = _EXAMINED) -> Tensor:
    """The standard deviation or the Laplace scale of each sample's noise.

    A difference of neighbouring observed entries holds noise and some signal, so its median size bounds the
    noise from above. Several differences are tried, along up to three modes, and the least bound wins; those
    that are rarely observed whole must win by a margin. Data that is not smooth in any mode is overestimated.
    Of a large sample, about so many differences are ``examined``.
    """
    long = data.layout.long
    stencils: list[tuple[int, ...]] = [(mode, mode) for mode in long if data.layout.shape[mode] > 2]
    stencils += [modes for order in (1, 2, 3) for modes in combinations(long, order)]
    best = bound = data.deviation()
    for modes in stencils:
        values, whole = data.values, data.mask
        for mode in modes:
            values, whole = differences(values, whole, mode)
        values, whole = _thinned(values, examined), _thinned(whole, examined)
        # The sums of the squared and of the fourth powers of the stencil's weights.
        squares, fourths = (6, 18) if len(set(modes)) < len(modes) else (2 ** len(modes),) * 2
        # The median of |noise| over its deviation; a sum of Laplace terms approaches the Gaussian's.
        median = 0.6745 - (0.21 * fourths / squares**2 if noise == "laplace" else 0)
        count = total(whole)
        # By sorting, since nanmedian is missing on older MPS, and raises on CUDA in deterministic mode.
        sizes = flat(torch.where(whole, values.abs(), math.inf)).sort().values
        middle = sizes.gather(1, (count[:, None] - 1).clamp_min(0) // 2)[:, 0]
        level = torch.where(count > 0, middle, 0) / (median * math.sqrt(squares))
        cautious = torch.where(count >= 10, level.detach() * (1 + 6 / count.clamp_min(1).sqrt()), math.inf)
        best, bound = torch.where(cautious < bound, level, best), torch.minimum(cautious, bound)
    return best / math.sqrt(2) if noise == "laplace" else best


def _thinned(x: Tensor, count: int) -> Tensor:
    """Between ``count`` and twice as many entries of each sample, by a step that falls in with none of its axes."""
    size = math.prod(x.shape[1:])
    step = max(1, size // count)
    while math.gcd(step, size) > 1:
        step -= 1
    return flat(x)[:, ::step]


def deviation_of(data: Observation, noise: str | None) -> Tensor:
    """The standard deviation of each sample's noise, zero if there is none."""
    if data.sigma is None:
        return torch.zeros_like(data.observed)
    return data.sigma * (math.sqrt(2) if noise == "laplace" else 1.0)


def differences(values: Tensor, mask: Tensor, mode: int) -> tuple[Tensor, Tensor]:
    """Differences between neighbours along a mode, and where both are observed."""
    dim, length = mode + 1, values.shape[mode + 1] - 1
    return values.diff(dim=dim), mask.narrow(dim, 1, length) & mask.narrow(dim, 0, length)


def roughness(data: Observation, mode: int, lag: int = 1) -> tuple[Tensor, Tensor]:
    """The sum of the squared differences of observed entries ``lag`` apart along a mode, and their number."""
    dim, length = mode + 1, data.values.shape[mode + 1] - lag
    both = data.weight.narrow(dim, lag, length) * data.weight.narrow(dim, 0, length)
    steps = (data.values.narrow(dim, lag, length) - data.values.narrow(dim, 0, length)).mul_(both)
    return inner(steps, steps), total(both)


def excerpt(data: Observation, mode: int) -> Observation:
    """Evenly spread fibres along ``mode``, enough to judge it by. Of all but a very large sample, all of them."""
    step, others = data.values[0].numel() // _EXCERPT, [m for m in data.layout.long if m != mode]
    if step < 2 or not others:
        return data
    index = (*[slice(None)] * (1 + max(others, key=data.layout.shape.__getitem__)), slice(None, None, step | 1))
    return data.mapped(lambda t: t[index].contiguous() if t.ndim > 1 else t)


def squared_steps(data: Observation, modes: Sequence[int], noise: str | None) -> dict[int, Tensor]:
    """The mean squared difference of neighbours along each mode, without the noise."""
    excerpts = {mode: excerpt(data, mode) for mode in modes}
    pairs = {mode: roughness(part, mode) for mode, part in excerpts.items()}
    if not pairs:
        return {}
    variance, of_noise = excerpts[modes[-1]].deviation() ** 2, 2 * deviation_of(data, noise) ** 2
    # A mode with few observed pairs takes after the others.
    overall = (add(s for s, _ in pairs.values()) + variance) / (add(n for _, n in pairs.values()) + 1)
    raw = {mode: (squares + 10 * overall) / (count + 10) for mode, (squares, count) in pairs.items()}
    return {mode: torch.maximum(step - of_noise, 0.1 * step) + 1e-4 * variance for mode, step in raw.items()}


def typical_step(data: Observation, noise: str | None) -> Tensor:
    """The root of their mean over the ordered modes. Errors in filling a gap are roughly in proportion to it."""
    steps = squared_steps(data, data.layout.smooth, noise)
    return (add(steps.values()) / len(steps)).sqrt()
