"""Whether a sample is made of tones or wavefronts, and over how long a stretch its spectrum is steady."""

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import flat
from torchtc.functional.unfolding import unfold
from torchtc.models.gaps.runs import interpolate
from torchtc.models.preparation.noise import excerpt, roughness
from torchtc.models.preparation.seasons import autocorrelation, periods_of
from torchtc.models.statistical.lags import Memory, memories
from torchtc.models.statistical.spectral import DEFAULT_WINDOWS
from torchtc.operators.windows import Windows

# Pictures and terrain stay correlated over a short way. A wave has turned to this correlation within so many steps,
# and within this share of its axis.
_TURNED, _MOST_STEPS, _SHARE_OF_AXIS = -0.2, 32, 1 / 8
# A series must be this long, and have room for so many such turns, or chance could make one.
_LONG, _SWINGS = 512, 64
# Noise and edges keep the change over two steps under this many times that over one.
_GENTLE = 1.94
# About so many fibres are examined, and so many entries of a series.
_FIBRES, _EXAMINED = 32, 2**16
# The windows that are compared. Each must lower the sum of the coefficients' sizes to this share of the last one's.
_WINDOWS, _SPARSER = (256, 512, 1024, 2048, 4096), 0.97


def orders_and_windows(data: Observation) -> tuple[list[int], list[int]]:
    """For each sample, the order that an autoregression can use, and the window for ``spectral``; 0 for none."""
    layout, none = data.layout, [0] * len(data.values)
    if layout.is_series:
        values, weight = (unfold(t, layout.smooth[0]).mT for t in (data.values, data.weight))
        found = memories(values, weight, periods_of(data, layout.smooth[0]))
        samples = zip(found, values, weight, strict=True)
        windows = [_steady_window(x, own) if _has_tones(memory, x.shape[1]) else 0 for memory, x, own in samples]
        return [memory.order for memory in found], windows
    if not layout.is_picture or layout.colour or len(layout.smooth) > 3:
        return none, none
    swings = torch.stack([_swings(data, mode) for mode in layout.smooth]).any(0)
    gentle = torch.stack([_is_gentle(excerpt(data, mode), mode) for mode in layout.smooth]).all(0)
    return none, ((swings | gentle.cpu()) * DEFAULT_WINDOWS[len(layout.smooth)]).tolist()


def _is_gentle(data: Observation, mode: int) -> Tensor:
    """The samples that have only long waves along a mode, so that two steps change them twice as much as one."""
    if data.layout.shape[mode] < 1 / _SHARE_OF_AXIS:
        return data.observed < 0
    one, two = (torch.div(*roughness(data, mode, lag)) for lag in (1, 2))
    return two > _GENTLE**2 * one


def _has_tones(memory: Memory, length: int) -> bool:
    """Steady tones take many lags to tell apart. Changing ones, as in speech, show only as a swing."""
    if memory.order or memory.covariance is None or length < _LONG:
        return memory.order > 0
    return bool(memory.covariance[: length // _SWINGS].min() < _TURNED * memory.covariance[0])


def _swings(data: Observation, mode: int) -> Tensor:
    size = data.layout.shape[mode]
    other = max((m for m in data.layout.smooth if m != mode), key=data.layout.shape.__getitem__)
    step = data.values[0].numel() // size // _FIBRES | 1
    index = (*[slice(None)] * (other + 1), slice(None, None, min(step, data.layout.shape[other] // 4 | 1)))
    correlation, pairs = autocorrelation(*(unfold(t[index].detach(), mode).mT for t in (data.values, data.weight)))
    near = slice(1 + min(_MOST_STEPS, int(_SHARE_OF_AXIS * size)))
    return torch.from_numpy(((correlation[:, near] < _TURNED) & (pairs[:, near] >= 2)).any(1))


def _steady_window(values: Tensor, weight: Tensor) -> int:
    """The length at which a series of shape ``(variables, time)`` has the sparsest spectra."""
    x = interpolate(values.detach()[:, :_EXAMINED], weight[:, :_EXAMINED] > 0, 1)
    x, best, bar = x - x.mean(1, keepdim=True), _WINDOWS[0], torch.inf
    for window in (window for window in _WINDOWS if window <= 2 * x.shape[1]):
        spectra = torch.fft.rfft(Windows(x.shape, {1: window // 2})(x), norm="ortho")
        if (size := float(flat(spectra.abs()).sum())) < bar:
            best, bar = window, _SPARSER * size
    return best
