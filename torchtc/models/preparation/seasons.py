"""Periods of partly observed series, and their seasonal profiles. Series are ``(B, variables, time)``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import grouped, picked, whole_numbers
from torchtc.functional.devices import on_host
from torchtc.models.gaps.runs import interpolate, spline_bends
from torchtc.models.preparation.notes import noted, notes_on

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


def periods_of(data: Observation, mode: int) -> list[list[float]]:
    """Each sample's periods along its time, which is ``mode``."""
    notes = notes_on(data)
    if notes.period is not None and notes.longer_period is not None:
        return [list(filter(None, pair)) for pair in torch.stack([notes.period, notes.longer_period], 1).tolist()]
    rows = (t.movedim(mode + 1, -1).reshape(t.shape[0], -1, t.shape[mode + 1]) for t in (data.values, data.weight))
    return find_periods(*rows)


def with_periods(data: Observation) -> Observation:
    """The same data. If it is a series, its periods are noted, so that several models need not each find them."""
    if not data.layout.is_series:
        return data
    found = data.weight.new_tensor([[*periods, 0, 0][:2] for periods in periods_of(data, data.layout.smooth[0])])
    return noted(data, period=found[:, 0], longer_period=found[:, 1])


def find_periods(x: Tensor, weight: Tensor) -> list[list[float]]:
    """For each sample no period, or the main one and perhaps a longer one, such as a day and a week.

    They need not be whole numbers.
    """
    length = min(x.shape[2], _MOST_ENTRIES // 4)
    chosen = (slice(None), slice(None, None, -(-x.shape[1] * length // _MOST_ENTRIES)), slice(length))
    x, weight, longest = x[chosen].detach().cpu().double(), weight[chosen].cpu().double(), int(length / 2.5)
    if longest < 4:
        return [[] for _ in x]
    # A cycle on top of a wandering level shows only in the steps.
    views = [(x - straight_trend(x, weight), weight), (x.diff(), weight[..., 1:] * weight[..., :-1])]
    found = [[_periods(*sample, longest) for sample in zip(*autocorrelation(*view), strict=True)] for view in views]
    return [max(of_views, key=lambda pair: pair[0])[1] for of_views in zip(*found, strict=True)]


def autocorrelation(x: Tensor, weight: Tensor) -> tuple[Any, Any]:
    """Pooled over the variables, and the number of pairs of one variable behind it."""
    count, length = weight.sum(2, keepdim=True).clamp_min(1), x.shape[2]
    x = (x - (x * weight).sum(2, keepdim=True) / count) * weight
    x = (x / ((x**2).sum(2, keepdim=True) / count + 1e-14).sqrt()).clamp(-4, 4)
    powers = (torch.fft.rfft(t, 1 << (2 * length - 1).bit_length()).abs().square().sum(1) for t in (x, weight))
    products, pairs = (on_host(torch.fft.irfft(power)[:, :length]) for power in powers)
    return products / pairs.clip(1) * (pairs[:, :1] / (products[:, :1] + 1e-3)), pairs.clip(1e-3) / x.shape[1]


def _periods(correlation: Any, pairs: Any, longest: int) -> tuple[float, list[float]]:
    """How clear one sample's main period is, in units of what chance gives, and its periods."""
    lags, sums = np.arange(2, longest + 1), correlation.cumsum()
    low = lags // 2
    bumps = correlation[lags] - (sums[low + lags] - sums[low]) / lags
    # Bartlett's formula, for the correlation that the first lags share. Longer lags get more tries, so more is asked.
    first = correlation[: (correlation[:longest] > 0.1).cumprod().sum()]
    memory = np.minimum(2 * first @ first - 1, 1 + lags * (1 - correlation[low]).clip(0, 1) / 4).clip(1)
    chance = np.sqrt(memory / pairs[lags]) * (1 + np.log(lags) / 4)
    peaks = (correlation[lags] >= correlation[lags - 1]) & (correlation[lags] > correlation[lags + 1])
    peaks &= (bumps > _BUMP + 1.5 * chance) & (correlation[2 * lags] > correlation[low + lags])
    if not peaks.any():
        return 0.0, []
    rough = int(lags[peaks & (bumps >= _NEARLY * bumps[peaks].max())][0])
    period = _sharpened(correlation[: 2 * longest], pairs, rough)
    multiples = (np.arange(1, max(2, min(33, int(1.5 * longest / period)))) * period).round().astype(int)
    heights = correlation[multiples]
    # A longer period is a multiple that stands out from the multiples beside it.
    standing = heights[1:-1] - np.maximum(heights[:-2], heights[2:])
    luck = _BUMP + 6 * (1 - heights[1:-1]).clip(0, 1) / np.sqrt(pairs[multiples[1:-1]])
    longer = np.flatnonzero((standing > luck) & (standing >= standing.max(initial=0) / 2))[: period % 1 == 0]
    return (bumps / chance)[rough - 2], [period, *[period * (2 + int(i)) for i in longer]]


def _sharpened(correlation: Any, pairs: Any, rough: int) -> float:
    """The period near ``rough`` whose multiples have the most correlation; a whole number if that is as good."""

    def merit(periods: Any, count: int) -> Any:
        lags = np.outer(periods, np.arange(1, count + 1)).clip(max=len(correlation) - 2)
        between = np.interp(lags, np.arange(len(correlation)), correlation)
        return np.average(between, 1, pairs[lags.astype(int)])

    period, reach, most = float(rough), max(1.0, rough / 6), max(1, int(len(correlation) / (1.2 * rough + 1)))
    for count in sorted({min(most, 4**power) for power in range(1, 6)}):
        tried = (period + reach * np.linspace(-1, 1, 41)).clip(2)
        period, reach = float(tried[merit(tried, count).argmax()]), min(reach, rough / count / 4)
    exact, whole = merit([period, round(period)], count)
    return float(round(period)) if whole > exact - 0.01 * abs(exact) else period


def seasons(x: Tensor, weight: Tensor, periods: Sequence[Sequence[float]]) -> Tensor:
    """The part of each sample that repeats with its ``periods``, without the harmonics that could be chance."""
    length, found = x.shape[2], torch.zeros_like(x)

    def cells(period: float) -> tuple[int, int]:
        """The number of bins in a cycle, and of groups of cycles."""
        bins = round(period) if period % 1 == 0 else max(round(period), min(128, length // 16))
        return bins, min(_GROUPS, max(2, int(length / period)))

    for rank in range(max(map(len, periods))):
        for shape, rows in grouped(cells(own[rank]) if rank < len(own) else None for own in periods).items():
            if shape is not None:
                rest, ranked = picked(x - found, rows), [periods[row][rank] for row in rows]
                profile = _profile(rest, picked(weight, rows).expand_as(rest), ranked, *shape, main=rank == 0)
                found = found.index_add(0, whole_numbers(rows, x), profile)
    return found


def _profile(x: Tensor, weight: Tensor, periods: list[float], bins: int, groups: int, *, main: bool) -> Tensor:
    """What repeats with each sample's period, less its mean. Where it is never read, only the ``main`` one goes on."""
    # In whole numbers, since float32 cannot count the cycles of a long series.
    speed = whole_numbers([round(2**20 * bins / period) for period in periods], x)[:, None, None]
    ticks = (torch.arange(x.shape[2], device=x.device) * speed + 2**19) >> 20
    cycle, phase, cycles = ticks // bins, ticks % bins, math.ceil(x.shape[2] / min(periods)) + 1
    cycle, phase, cell = (t.expand_as(x) for t in (cycle, phase, phase + bins * (cycle % groups)))

    def sums(t: Tensor, index: Tensor, *shape: int) -> Tensor:
        return t.new_zeros(*t.shape[:2], math.prod(shape)).scatter_add_(2, index, t).unflatten(2, shape)

    counts, in_cycle = sums(weight, cell, groups, bins), sums(weight, cycle, cycles)
    profile = torch.zeros_like(counts[:, :, 0])
    for _ in range(3):
        # Each cycle has a level of its own, which would leak into the profile where a cycle is partly missing.
        level = sums((x - profile.gather(2, phase)) * weight, cycle, cycles) / in_cycle.clamp_min(1e-6)
        totals = sums((x - level.gather(2, cycle)) * weight, cell, groups, bins)
        profile = totals.sum(2) / counts.sum(2).clamp_min(1e-6)
    deviations = (totals - counts * profile[:, :, None]) / counts.sum(2, keepdim=True).clamp_min(1e-6)
    noise = torch.fft.rfft(deviations).abs().square().sum(2) * groups / (groups - 1)
    noise = torch.lerp(noise, (noise.roll(1, 2) + noise.roll(-1, 2)) / 2, 0.6)
    profile = _bridged(profile, counts.sum(2) > 0) if main else profile
    harmonics = torch.fft.rfft(profile - profile.mean(2, keepdim=True))
    kept = (1 - 2 * noise / (harmonics.abs().square() + 1e-20)).clamp_min(0)
    return torch.fft.irfft(harmonics * kept, bins).gather(2, phase)


def _bridged(profile: Tensor, known: Tensor) -> Tensor:
    """A cycle with a spline through the phases that are never read, such as clipped peaks. Its swing is capped."""
    if known.all():
        return profile
    cycles, known = (torch.cat([t] * 3, 2) for t in (profile, known))
    reach = (profile.amax(2, keepdim=True) - profile.amin(2, keepdim=True)) / 2
    return (interpolate(cycles, known, 2) + spline_bends(cycles, known, 2).clamp(-reach, reach)).chunk(3, 2)[1]
