"""Periods of partly observed series, and their seasonal profiles. Series are ``(variables, time)``."""

import math

import torch
from torch import Tensor

# A period's autocorrelation must stand this far above that of the lags around it, besides what chance gives.
_BUMP = 0.01
# The shortest lag that is nearly as good as the best is the period; the others are its multiples.
_NEARLY = 0.7
# The search reads at most so many entries.
_MOST_ENTRIES = 2**20
# Cycles are dealt into groups, whose disagreement tells which harmonics are real.
_GROUPS = 4


def straight_trend(x: Tensor, weight: Tensor) -> Tensor:
    """The least-squares line along the last axis. A slope that explains little is not carried far from the data."""
    time = torch.linspace(-1, 1, x.shape[-1], dtype=x.dtype, device=x.device)
    share = weight / weight.sum(-1, keepdim=True).clamp_min(1e-6)
    mean, time = (x * share).sum(-1, keepdim=True), time - (time * share).sum(-1, keepdim=True)
    span, together, variance = (
        (share * t).sum(-1, keepdim=True) for t in (time**2, time * (x - mean), (x - mean) ** 2)
    )
    unexplained = (1 - together**2 / (span * variance + 1e-20)).clamp_min(0)
    return mean + time * together / (span + 2 * unexplained * (1 / 3 - span).clamp_min(0) + 1e-9)


def find_periods(x: Tensor, weight: Tensor) -> list[float]:
    """No period, or the main one and perhaps a longer one, such as a day and a week. They need not be whole."""
    length = min(x.shape[1], _MOST_ENTRIES // 4)
    chosen = (slice(None, None, -(-len(x) * length // _MOST_ENTRIES)), slice(length))
    x, weight = x[chosen].detach().cpu().double(), weight[chosen].cpu().double()
    longest = int(length / 2.5)
    if longest < 4:
        return []
    # A cycle on top of a wandering level shows only in the steps.
    views = [(x - straight_trend(x, weight), weight), (x.diff(), weight[:, 1:] * weight[:, :-1])]
    found = [_periods(*_autocorrelation(*view), longest) for view in views]
    return max(found, key=lambda pair: pair[0])[1]


def _autocorrelation(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Pooled over the variables, and the number of pairs of one variable behind it."""
    count = weight.sum(1, keepdim=True).clamp_min(1)
    x = (x - (x * weight).sum(1, keepdim=True) / count) * weight
    x = (x / ((x**2).sum(1, keepdim=True) / count + 1e-14).sqrt()).clamp(-4, 4)
    size = 1 << (2 * x.shape[1] - 1).bit_length()
    products, pairs = (
        torch.fft.irfft(torch.fft.rfft(t, size).abs().square().sum(0))[: x.shape[1]] for t in (x, weight)
    )
    return products / pairs.clamp_min(1) * (pairs[0] / (products[0] + 1e-3)), pairs.clamp_min(1e-3) / len(x)


def _periods(correlation: Tensor, pairs: Tensor, longest: int) -> tuple[float, list[float]]:
    """How clear the main period is, in units of what chance gives, and the periods."""
    lags, sums = torch.arange(2, longest + 1, device="cpu"), correlation.cumsum(0)
    low = lags // 2
    bumps = correlation[lags] - (sums[low + lags] - sums[low]) / lags
    # Bartlett's formula, for the correlation that the first lags share. Longer lags get more tries, so more is asked.
    first = correlation[: int((correlation[:longest] > 0.1).cumprod(0).sum())]
    memory = torch.minimum(2 * first.square().sum() - 1, 1 + lags * (1 - correlation[low]).clamp(0, 1) / 4).clamp_min(1)
    chance = (memory / pairs[lags]).sqrt() * (1 + lags.log() / 4)
    peaks = (correlation[lags] >= correlation[lags - 1]) & (correlation[lags] > correlation[lags + 1])
    peaks &= (bumps > _BUMP + 1.5 * chance) & (correlation[2 * lags] > correlation[low + lags])
    if not peaks.any():
        return 0.0, []
    rough = int(lags[peaks & (bumps >= _NEARLY * bumps[peaks].max())][0])
    period = _sharpened(correlation[: 2 * longest], pairs, rough)
    multiples = (torch.arange(1, max(2, min(33, int(1.5 * longest / period))), device="cpu") * period).round().long()
    heights = correlation[multiples]
    # A longer period is a multiple that stands out from the multiples beside it.
    standing = heights[1:-1] - torch.maximum(heights[:-2], heights[2:])
    luck = _BUMP + 6 * (1 - heights[1:-1]).clamp(0, 1) / pairs[multiples[1:-1]].sqrt()
    longer = (standing > luck) & (standing >= standing.max() / 2) if len(standing) else standing > 0
    return float((bumps / chance)[rough - 2]), [
        period,
        *[period * (2 + int(i)) for i in longer.nonzero()[: period % 1 == 0]],
    ]


def _sharpened(correlation: Tensor, pairs: Tensor, rough: int) -> float:
    """The period near ``rough`` whose multiples have the most correlation; a whole number if that is as good."""

    def merit(periods: Tensor, count: int) -> Tensor:
        lags = (periods[:, None] * torch.arange(1, count + 1, device="cpu")).clamp_max(len(correlation) - 2)
        between = torch.lerp(correlation[lags.long()], correlation[lags.long() + 1], lags.frac())
        return (between * pairs[lags.long()]).sum(1) / pairs[lags.long()].sum(1)

    period, reach, most = float(rough), max(1.0, rough / 6), max(1, int(len(correlation) / (1.2 * rough + 1)))
    for count in sorted({min(most, 4**power) for power in range(1, 6)}):
        tried = (period + reach * torch.linspace(-1, 1, 41, device="cpu", dtype=torch.float64)).clamp_min(2)
        period, reach = float(tried[merit(tried, count).argmax()]), min(reach, rough / count / 4)
    exact, whole = merit(correlation.new_tensor([period, round(period)]), count)
    return float(round(period)) if whole > exact - 0.01 * exact.abs() else period


def seasonal_profile(x: Tensor, weight: Tensor, period: float) -> Tensor:
    """The part of ``x`` that repeats every ``period``, without its mean and the harmonics that could be chance."""
    length = x.shape[-1]
    bins = round(period) if period % 1 == 0 else max(round(period), min(128, length // 16))
    # In whole numbers, since float32 cannot count the cycles of a long series.
    ticks = (
        (torch.arange(length, device=x.device) * round(2**20 * bins / period) + 2**19) >> 20
        if period % 1
        else torch.arange(length, device=x.device)
    )
    cycle, phase, cycles = ticks // bins, ticks % bins, math.ceil(length / period) + 1
    groups = min(_GROUPS, max(2, int(length / period)))

    def sums(t: Tensor, index: Tensor, size: int) -> Tensor:
        return t.new_zeros(*t.shape[:-1], size).index_add_(-1, index, t)

    weight = weight.expand_as(x)
    cell = phase + bins * (cycle % groups)
    counts, in_cycle = sums(weight, cell, groups * bins).unflatten(-1, (groups, bins)), sums(weight, cycle, cycles)
    profile = torch.zeros_like(counts[..., 0, :])
    for _ in range(3):
        # Each cycle has a level of its own, which would leak into the profile where a cycle is partly missing.
        level = sums((x - profile[..., phase]) * weight, cycle, cycles) / in_cycle.clamp_min(1e-6)
        totals = sums((x - level[..., cycle]) * weight, cell, groups * bins).unflatten(-1, (groups, bins))
        profile = totals.sum(-2) / counts.sum(-2).clamp_min(1e-6)
    deviations = (totals - counts * profile[..., None, :]) / counts.sum(-2, keepdim=True).clamp_min(1e-6)
    noise = torch.fft.rfft(deviations).abs().square().sum(-2) * groups / (groups - 1)
    noise = torch.lerp(noise, (noise.roll(1, -1) + noise.roll(-1, -1)) / 2, 0.6)
    harmonics = torch.fft.rfft(profile - profile.mean(-1, keepdim=True))
    kept = (1 - 2 * noise / (harmonics.abs().square() + 1e-20)).clamp_min(0)
    profile = torch.fft.irfft(harmonics * kept, bins)
    return profile[..., phase]
