"""Simulated instruments for training. Each crop gets patterns of its own, from which a batch builds its operator."""

import math

import torch
from torch import Tensor

from torchtc.data.instruments import coil_maps, line_mask
from torchtc.operators import Blur, CodedSum, Coils, FourierSampling, LinearOperator
from torchtc.training.schema import BlurMeasurement, Measurement, MRIMeasurement


def operator_for(measurement: Measurement, letters: str, patterns: Tensor) -> LinearOperator:
    """The operator of a batch, whose crops have these ``patterns``."""
    if isinstance(measurement, MRIMeasurement):
        fourier = FourierSampling(centred=True)
        return fourier if measurement.coils == 1 else fourier @ Coils(patterns)
    if isinstance(measurement, BlurMeasurement):
        return Blur(patterns[0], _plane(letters))
    return CodedSum(patterns, _summed_mode(letters))


def measured(measurement: Measurement, letters: str, clean: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The measurement of one crop, its mask, the unknown and the patterns. It draws from the global generator."""
    if clean.isnan().any():
        raise ValueError("measurement: it is simulated from complete data, but this data has gaps.")
    if isinstance(measurement, MRIMeasurement):
        if _plane(letters) != (len(letters) - 2, len(letters) - 1):
            raise ValueError(f"measurement: mri needs the rows and columns last, but the layout is {letters!r}.")
        patterns = coil_maps(clean.shape[-2:], measurement.coils, seed=seed)
        clean = clean * _smooth_phase(*clean.shape[-2:])
        mask = line_mask(clean.shape, measurement.observed, centre=measurement.centre, seed=seed + 1)
    elif isinstance(measurement, BlurMeasurement):
        reach = math.ceil(3 * measurement.width)
        bell = (-0.5 * (torch.arange(-reach, reach + 1) / measurement.width) ** 2).exp()
        patterns, mask = torch.outer(bell, bell) / bell.sum() ** 2, torch.tensor(True)
    else:
        patterns, mask = torch.rand(clean.shape) < measurement.open, torch.tensor(True)
    y = operator_for(measurement, letters, patterns[None])(clean[None])[0]
    return y, mask.expand_as(y), clean, patterns


def _smooth_phase(rows: int, columns: int) -> Tensor:
    """A scanner's images are complex, with a phase that varies slowly."""
    offset, down, across = 2 * torch.rand(3) - 1
    angle = math.pi * offset + down * torch.linspace(-1, 1, rows)[:, None] + across * torch.linspace(-1, 1, columns)
    return torch.polar(torch.ones(rows, columns), angle)


def _plane(letters: str) -> tuple[int, int]:
    if "H" not in letters or "W" not in letters:
        raise ValueError(f"measurement: it needs rows and columns, H and W, but the layout is {letters!r}. Set layout.")
    rows, columns = sorted((letters.index("H"), letters.index("W")))
    return rows, columns


def _summed_mode(letters: str) -> int:
    for letter in "TS":
        if letter in letters:
            return letters.index(letter)
    raise ValueError(f"measurement: a snapshot sums over T or S, but the layout is {letters!r}. Set layout.")
