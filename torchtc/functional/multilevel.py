"""Pyramids of quadratic B-splines: a coarse-to-fine fill, and a preconditioner for gaps of any size.

A smoothness prior couples an entry only to its neighbours, so conjugate gradients alone need about as many steps as
a gap is long. Adding a scaled step for every B-spline that fits inside a gap, at every scale, makes the number of
steps nearly independent of that length (Bramble, Pasciak and Xu, 1990).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import has_concrete_values
from torchtc.functional.differences import padded

#: A stationary operator's eigenvalue at given angular frequencies, one tensor a dimension, shaped to broadcast.
Symbol = Callable[[list[Tensor]], Tensor]

#: In a wide gap, the distance to the optimum may be this many times the preconditioned residual.
CAUTION = 12

# Frequencies at which a level's energy is sampled along each dimension, by the number of dimensions.
_SAMPLES = {1: 48, 2: 12, 3: 8}


def refine(x: Tensor, dim: int, size: int, *, periodic: bool = False) -> Tensor:
    """Interpolate to ``size`` entries along ``dim``, twice as many or one fewer."""
    before, after = _neighbours(x, x, dim, periodic)
    halves = torch.stack([torch.lerp(x, before, 0.25), torch.lerp(x, after, 0.25)], dim + 1)
    return halves.flatten(dim, dim + 1).narrow(dim, 0, size)


def coarsen(x: Tensor, dim: int, *, periodic: bool = False) -> Tensor:
    """The adjoint of :func:`refine`; of bools, whether that would reach a true one."""
    even, odd = (padded(x, dim, 0, 1) if x.shape[dim] % 2 else x).unflatten(dim, (-1, 2)).unbind(dim + 1)
    before, after = _neighbours(even, odd, dim, periodic)
    return even | odd | before | after if x.dtype == torch.bool else torch.lerp(even + odd, before + after, 0.25)


def _neighbours(even: Tensor, odd: Tensor, dim: int, periodic: bool) -> tuple[Tensor, Tensor]:
    """The odd entry before each pair, and the even one after it. A border is a mirror unless it is periodic."""
    last = even.shape[dim] - 1
    first, final = even.narrow(dim, 0, 1), odd.narrow(dim, last, 1)
    first, final = (final, first) if periodic else (first, final)
    return torch.cat([first, odd.narrow(dim, 0, last)], dim), torch.cat([even.narrow(dim, 1, last), final], dim)


def _halved(x: Tensor, dims: Sequence[int], periodic: bool) -> Tensor:
    for dim in dims:
        x = coarsen(x, dim, periodic=periodic) if x.shape[dim] > 1 else x
    return x


def _doubled(x: Tensor, shape: Sequence[int], dims: Sequence[int], periodic: bool) -> Tensor:
    for dim in reversed(dims):
        x = refine(x, dim, shape[dim], periodic=periodic) if shape[dim] > 1 else x
    return x


def blurred(x: Tensor, dims: Sequence[int], halvings: int) -> Tensor:
    """A local mean over about 2^``halvings`` entries along ``dims``."""
    if halvings == 0:
        return x
    ones = x.new_ones([size if dim in dims else 1 for dim, size in enumerate(x.shape)])
    coarse = _halved(x, dims, False) / _halved(ones, dims, False)
    return _doubled(blurred(coarse, dims, halvings - 1), x.shape, dims, False)


def pyramid_fill(values: Tensor, weight: Tensor, dims: Sequence[int], *, periodic: bool = False) -> Tensor:
    """Fill the entries of weight 0, whose values are 0 too, from ever coarser averages along ``dims``."""
    # The two are halved as one tensor, since the coarse levels cost only their number of operations.
    levels, stacked = [torch.stack(torch.broadcast_tensors(values, weight))], [dim + 1 for dim in dims]
    while any(levels[-1].shape[dim] > 1 for dim in stacked):
        levels.append(_halved(levels[-1], stacked, periodic))
    values, weight = levels.pop()
    filled = values / weight.clamp_min(1e-6)
    for values, weight in reversed(levels):
        coarse = _doubled(filled, values.shape, dims, periodic)
        filled = torch.addcmul(values / weight.clamp_min(1), (1 - weight).clamp_min(0), coarse)
    return filled


def coarse_to_fine(filled: Tensor, weight: Tensor, dims: Sequence[int]) -> Tensor:
    """:func:`pyramid_fill`, with a trace of what ``filled`` has in the gaps, for a channel with no entry of its own."""
    weight = weight + 1e-5 * (1 - weight)
    return pyramid_fill(filled * weight, weight, dims)


class Levels(NamedTuple):
    """For each level, from 2 entries a cell upwards: a gain for each B-spline, which is 0 unless it lies in a gap."""

    dims: tuple[int, ...]
    shape: tuple[int, ...]
    periodic: bool
    gains: tuple[Tensor, ...]

    @staticmethod
    def of(weight: Tensor, dims: Sequence[int], *, periodic: bool = False, least: int = 1) -> Levels:
        """Gains of 1 where ``weight`` is 0, in the samples whose gaps hold a B-spline of level ``least``.

        Levels that no sample uses are left out, which reads from the device.
        """
        gains, shape, seen = [], tuple(weight.shape), weight.bool()
        while any(seen.shape[dim] > 1 for dim in dims):
            seen = _halved(seen, dims, periodic)
            if has_concrete_values(seen) and seen.all():
                break
            gains.append((~seen).to(weight.dtype))
        if len(gains) < least:
            return Levels(tuple(dims), shape, periodic, ())
        deep = gains[least - 1].amax(tuple(range(1, weight.ndim)), keepdim=True)
        return Levels(tuple(dims), shape, periodic, tuple([gain * deep for gain in gains]))

    def without(self, other: Levels) -> Levels:
        """These B-splines, except those that ``other`` has."""
        gains = [gain * (1 - shared) for gain, shared in zip(self.gains, other.gains, strict=False)]
        gains += self.gains[len(gains) :]
        return self._replace(gains=tuple(gains) if any(not has_concrete_values(g) or g.any() for g in gains) else ())

    def scaled(self, symbol: Symbol) -> Levels:
        """Each gain divided by the energy of its B-spline under an operator."""
        gains, count = [], _SAMPLES.get(len(self.dims), 4)
        for level, gain in enumerate(self.gains, 1):
            frequencies, power = [], gain.new_ones(())
            for dim in self.dims:
                halvings = min(level, (self.shape[dim] - 1).bit_length())
                band = min(1.0, 3 / 2**halvings)  # beyond this, the spline has next to no power
                grid = (torch.arange(count, device=gain.device, dtype=gain.dtype) + 0.5) * (band * math.pi / count)
                frequencies.append(grid.reshape(-1, *[1] * (gain.ndim - 1 - dim)))
                response = (frequencies[-1] * 2 ** (halvings - 1)).sin() / (frequencies[-1] / 2).sin()
                power = power * band * (response / 2**halvings) ** 6 * 4**halvings
            gains.append(gain / (symbol(frequencies) * power).mean(self.dims, keepdim=True))
        return self._replace(gains=tuple(gains))

    def step(self, residual: Tensor, across: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """Σ P diag(gain) Pᵀ residual, over the levels. ``across`` acts on the other dimensions, on the first level."""
        pyramid = [residual]
        for _ in self.gains:
            pyramid.append(_halved(pyramid[-1], self.dims, self.periodic))
        result = pyramid[-1] * self.gains[-1]
        for gain, finer in zip(self.gains[-2::-1], pyramid[-2:0:-1], strict=True):
            result = torch.addcmul(_doubled(result, finer.shape, self.dims, self.periodic), gain, finer)
        return _doubled(across(result), residual.shape, self.dims, self.periodic)
