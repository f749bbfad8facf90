"""The lags of an autoregression: a few that suit the periods, and as many more as the data supports."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchtc.functional.devices import on_host
from torchtc.models.gaps.runs import interpolate
from torchtc.models.preparation.seasons import seasons, straight_trend

_LONGEST = 400
# The most of the usual lags.
_USUAL = 10
# All lags up to one of these orders may be added, if the series has so many readings for each.
_ORDERS, _READINGS_A_LAG = (32, 64, 128, 256), 8
# The number of variables times the order is at most this, for the sake of time.
_MOST_TERMS = 512
# They must lower the logarithm of the innovations' variance by the first, and each doubling by the second. Before
# that, each lag is charged this much over the number of readings, which is a little more than Akaike's 2.
_FIRST_GAIN, _FURTHER_GAIN, _CHARGE = 0.15, 0.03, 2.5
# So many rows are examined, and this share of them fades at each end, since a cut would look like noise.
_EXAMINED, _FADING = 2**16, 0.1


def lead_in(length: int) -> int:
    """The longest lag that a series of this length can have."""
    return max(1, min(length // 3, _LONGEST))


def lags_for(periods: Sequence[float], length: int, order: int = 0) -> list[int]:
    """The usual lags of a series with these periods, and then the ``order`` shortest of the others."""
    day, week = (round(period) for period in [*periods, 0, 0][:2])
    seasonal = [day, 3, day + 1, day - 1, week, 2 * day, week + 1] if day else []
    wanted = [1, 2, *(lag for lag in seasonal if lag > 1), 3, 4, 6, 9, 14, 21, 32, 48, *range(5, 12)]
    usual = [lag for lag in dict.fromkeys(wanted) if lag <= lead_in(length)][: max(1, min(_USUAL, length // 8))]
    return list(dict.fromkeys([*usual, *range(1, order + _USUAL + 1)]))[: len(usual) + order]


class Memory(NamedTuple):
    """A series' ``covariance`` at each lag, and the ``order`` that predicts it clearly better than the usual lags do.

    That is judged by the Yule-Walker equations, without the trend and the seasons, and with straight lines in the gaps.
    """

    order: int = 0
    covariance: Any = None


def memories(values: Tensor, weight: Tensor, periods: list[list[float]]) -> list[Memory]:
    """Those of a batch of shape ``(B, variables, time)``; empty ones if it is too short or too wide for any order."""
    width, length = values.shape[1:]
    orders = [order for order in _ORDERS if order * width <= _MOST_TERMS and order * _READINGS_A_LAG <= length]
    if not orders:
        return [Memory()] * len(values)
    values, weight = values.detach()[..., :_EXAMINED], weight[..., :_EXAMINED]
    rest = values - straight_trend(values, weight)
    rest = on_host(interpolate(rest - seasons(rest, weight, periods), weight > 0, 2))
    from_end = np.minimum(place := np.linspace(0, 1, rest.shape[2]), place[::-1])
    rest = rest / (rest.std(2, keepdims=True) + 1e-6) * np.sin(np.pi / 2 * (from_end / _FADING).clip(max=1)) ** 2
    power = (abs(np.fft.rfft(rest, 1 << (rest.shape[2] + _LONGEST).bit_length())) ** 2).sum(1)
    samples = zip(np.fft.irfft(power)[:, : _LONGEST + 1], periods, weight.sum(2).mean(1).tolist(), strict=True)
    return [Memory(_supported(lagged, lags_for(own, length), orders, count), lagged) for lagged, own, count in samples]


def _supported(covariance: Any, usual: list[int], orders: list[int], readings: float) -> int:
    def cost(lags: Any) -> float:
        system = covariance[abs(lags[:, None] - lags)] + (1e-4 * covariance[0] + 1e-12) * np.eye(len(lags))
        left = 1.0001 * covariance[0] - covariance[lags] @ np.linalg.solve(system, covariance[lags])
        return math.log(max(left, 1e-12)) + _CHARGE * len(lags) / max(readings, 1)

    best, bar = 0, cost(np.array(usual)) - _FIRST_GAIN
    for order in (order for order in orders if order * _READINGS_A_LAG <= readings):
        if (own := cost(np.union1d(usual, np.arange(1, order + 1)))) < bar:
            best, bar = order, own - _FURTHER_GAIN
    return best
