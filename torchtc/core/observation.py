"""A batch of partly observed samples: values, mask, validation and per-sample scale."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchtc.checks import OptionError
from torchtc.core.deferred import if_any
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned, observed_entries
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import (
    Scalar,
    add,
    anywhere,
    broadcastable,
    copied,
    flat,
    has_concrete_values,
    per_sample,
    picked,
    room_for,
    root,
    squares,
    tiny,
    total,
    without_repeats,
)
from torchtc.functional.devices import widest_dtype
from torchtc.functional.unfolding import reordered

# A sample of more entries than this is summed in slabs that fit in the cache.
_LARGE = 2**21
_SLAB = 2**18
# No entry's noise counts as less than this share of the sample's, which keeps the weights of a misfit finite.
_QUIETEST = 0.01


class ModelNotes(Protocol):
    """What a model has done to the data besides scaling it. Solvers and terms know only this much of it."""

    def mapped(self, function: Callable[[Tensor], Tensor]) -> ModelNotes:
        """With ``function`` applied to each of its tensors, as in :meth:`Observation.mapped`."""

    def from_user(self, x: Tensor) -> Tensor:
        """The same change of units, for another batch."""

    def to_user(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`from_user`."""

    def placed(self, array: Scalar, x: Tensor) -> Tensor:
        """A user's ``array`` that broadcasts against their data, as one that broadcasts against the model's ``x``."""


class Observation(NamedTuple):
    """What a solver knows about a batch. Build one with :meth:`Observation.of`.

    Attributes:
        values: ``(B, *sample)``, zero where missing.
        mask: True where observed, in the same shape.
        weight: The mask as zeros and ones, in the dtype of ``values``.
        layout: What the modes mean.
        scale, offset: The user's data is ``values * scale + offset``, per sample.
        sigma: The noise level of each sample in the units of ``values``, if there is one. If it varies
            within a sample, this is its root mean square.
        precision: Where it varies, ``sigma`` squared over the square of each entry's own level.
        confidence: The weight of each observed entry in the misfit, if they differ; 0 where missing.
        readings: With a confidence, ``values`` and also the entries that have none, which count as missing.
        wanted: True where a gap is to be filled, if some are not.
        autocast: The lower precision that the caller chose, for networks and terms. The solvers do not use it.
        notes: Those of a model, if it has any.
        measured: If this stands for the unknown behind an operator, the mask of the measurement.
        has_tight_tolerance: Whether the solver needs each prox with as little rounding error as the dtype allows.
    """

    values: Tensor
    mask: Tensor
    weight: Tensor
    layout: Layout
    scale: Scalar = 1.0
    offset: Scalar = 0.0
    sigma: Tensor | None = None
    confidence: Tensor | None = None
    readings: Tensor | None = None
    wanted: Tensor | None = None
    autocast: torch.dtype | None = None
    notes: ModelNotes | None = None
    measured: Tensor | None = None
    precision: Tensor | None = None
    has_tight_tolerance: bool = False

    @staticmethod
    def of(x: Tensor, mask: Tensor | None = None, layout: Layout | None = None) -> Observation:
        """Check a batch and its mask. NaN counts as missing, with or without a mask."""
        check_batch(x, mask)
        layout = Layout.plain(x.shape[1:]) if layout is None else layout
        dtype = data_dtype(x)
        observed = observed_entries(x, mask, "B" + layout.letters).contiguous()
        zero = x.new_zeros((), dtype=dtype)
        # Bytes convert faster than bools.
        weight = copied(observed.view(torch.uint8) if has_concrete_values(x) else observed, zero.real.dtype)
        if has_concrete_values(x) and not (x.is_floating_point() or x.is_complex()):
            values = copied(x, dtype).mul_(weight)  # a copy with no NaN, which spares another
        else:
            values = torch.where(observed, x.to(dtype), zero, out=room_for(x, dtype=dtype)).contiguous()
        if has_concrete_values(x):
            refuse(~anywhere(observed), "has no observed entries. Check the mask: True means observed")
            complaint = "has inf among its observed values. Mask it, or replace it by NaN"
            if_any(~total(values.detach()).isfinite(), lambda: refuse(anywhere(values.isinf()), complaint))
        return Observation(values, observed, weight, layout)

    @property
    def observed(self) -> Tensor:
        """The number of observed entries of each sample."""
        return total(self.weight)

    @property
    def gaps(self) -> Tensor:
        """The missing entries that are to be filled."""
        return ~self.mask if self.wanted is None else self.wanted & ~self.mask

    def mean(self) -> Tensor:
        """The mean observed value of each sample."""
        return total(self.values) / self.observed.clamp_min(1)

    def extremes(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest observed value of each sample; of complex ones, ∓ the greatest magnitude."""
        if self.values.is_complex():
            return -(largest := flat(self.values.abs()).amax(1)), largest
        ends = []
        for values, weight in self._slabs():
            # Arithmetic is several times as fast as a choice by a scattered mask. A gap's value is 0.
            beyond = (1 - weight).mul_(torch.finfo(weight.dtype).max)
            ends.append(torch.stack([flat(values + beyond).amin(1), flat(values - beyond).amax(1)]))
        lows, highs = torch.stack(ends, 1)
        return lows.amin(0), highs.amax(0)

    def _slabs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The values and weights, cut along the first mode if they are large: new memory is slower than arithmetic."""
        if self.values[:1].numel() <= _LARGE or not self.values.is_cpu:
            return iter([(self.values, self.weight)])
        length = max(1, _SLAB // self.values[0, 0].numel())
        return zip(self.values.split(length, 1), self.weight.split(length, 1), strict=True)

    def deviation(self) -> Tensor:
        """How much each sample varies: its standard deviation, kept above zero. Steps and tolerances refer to it."""
        count = self.observed.clamp_min(1)
        mean = total(self.values) / count
        centred = ((values - broadcastable(mean, values)).mul_(weight) for values, weight in self._slabs())
        spread = root(add(total(squares(slab)) for slab in centred) / count)
        # A share of the level stands in for the spread of constant data. It must not swamp that of data far from zero.
        varies = spread > 10 * torch.finfo(spread.dtype).eps * mean.abs()
        deviation = spread + 1e-3 * torch.where(varies, mean.abs().minimum(100 * spread), mean.abs())
        return torch.where(deviation > 0, deviation, 1)

    def filled(self) -> Tensor:
        """The observed values as far as they are trusted, and otherwise the mean of the colour channel."""
        dims = tuple([m + 1 for m in range(self.values.ndim - 1) if m not in self.layout.colour])
        mean = broadcastable(self.mean(), self.values)
        if dims and self.layout.colour:
            # The overall mean counts as one more entry, which covers a channel with none of its own.
            mean = (self.values.sum(dims, keepdim=True) + mean) / (self.weight.sum(dims, keepdim=True) + 1)
        return self.pulled(mean.expand_as(self.values))

    def impose(self, x: Tensor) -> Tensor:
        """``x`` with the observed values put back."""
        return torch.lerp(x, self.values, self.weight.to(self.values.dtype))

    def misfit(self, x: Tensor) -> Tensor:
        """``x - values`` where observed, and zero elsewhere."""
        return (x - self.values) * self.weight

    def departure(self, x: Tensor) -> Tensor:
        """The misfit that a confidence weighs. It covers the entries of confidence 0, which get a gradient from it."""
        return self.misfit(x) if self.readings is None else x - self.readings

    def pulled(self, x: Tensor) -> Tensor:
        """``x`` moved to the observed values; to one of confidence below 1, by that share of the way."""
        return self.impose(x) if self.confidence is None else x - self.departure(x) * self.trust

    @property
    def trust(self) -> Tensor:
        """That share for each entry."""
        return self.weight if self.confidence is None else self.confidence.clamp_max(1)

    @property
    def reliability(self) -> Tensor:
        """The weight of each entry in a squared misfit, by its noise alone."""
        return self.weight if self.precision is None else self.weight * self.precision

    def with_levels(self, levels: Tensor) -> Observation:
        """The data with a noise level for each entry, which broadcasts."""
        variances = levels.square().expand_as(self.weight)
        mean = total(variances * self.weight) / self.observed.clamp_min(1)
        floor = broadcastable(_QUIETEST**2 * mean, variances) + tiny(mean) ** 0.5
        precision = (broadcastable(mean, variances) + floor) / (levels.square() + floor)
        return self._replace(sigma=root(mean), precision=precision.expand_as(self.weight))

    def levels(self) -> Tensor | None:
        """The noise level of each sample; or where it varies, that of each entry, without repeats."""
        if self.sigma is None or self.precision is None:
            return self.sigma
        squared = (1 + _QUIETEST**2) / without_repeats(self.precision) - _QUIETEST**2
        return broadcastable(self.sigma, self.precision) * root(squared)

    def weighed(self, power: int = 2) -> Observation:
        """With the precision as part of the confidence, for a misfit that takes this ``power`` of each entry."""
        if self.precision is None or self.sigma is None or not power:
            return self
        confidence = (self.weight if self.confidence is None else self.confidence) * self.precision ** (power / 2)
        return self._replace(confidence=confidence, precision=None)

    def restricted(self, keep: Tensor) -> Observation:
        """The same data, with only the observed entries that ``keep`` marks."""
        mask = self.mask & keep
        weight = mask.to(self.weight.dtype)
        return self._replace(values=self.values * weight, mask=mask, weight=weight)

    @staticmethod
    def trusting(x: Tensor, mask: Tensor | None, layout: Layout, confidence: Tensor) -> Observation:
        """As :meth:`of`, with a user's weight on each observed entry. It broadcasts as a mask does."""
        if not isinstance(confidence, Tensor) or confidence.is_complex():
            raise ValueError(f"confidence must be a real tensor, not {type(confidence).__name__}.")
        try:
            confidence = aligned(confidence.to(x.device), x.shape, "B" + layout.letters)
        except ValueError as error:
            raise ValueError(str(error).replace("A mask", "A confidence")) from None
        observed = observed_entries(x, mask, "B" + layout.letters)
        if has_concrete_values(confidence):
            bad = observed & ~(confidence.isfinite() & (confidence >= 0))
            refuse(flat(bad).any(1), "has a negative or non-finite confidence. Use 0 for an entry not to be trusted")
        data, usable = Observation.of(x, observed & (confidence != 0), layout), observed & x.isfinite()
        readings = torch.where(usable, x.to(data.values.dtype), 0)
        return data._replace(confidence=torch.where(usable, confidence.to(data.weight.dtype), 0), readings=readings)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Observation:
        """The data with ``function`` applied to each of its tensors. Those with one axis hold one value a sample."""
        tensors: dict[str, Any] = {name: function(t) for name, t in self._asdict().items() if isinstance(t, Tensor)}
        layout = self.layout._replace(shape=tuple(tensors["values"].shape[1:]))
        return self._replace(
            layout=layout, notes=None if self.notes is None else self.notes.mapped(function), **tensors
        )

    def to(self, dtype: torch.dtype) -> Observation:
        """The same data in another floating-point type."""
        return self.mapped(lambda t: t.to(dtype) if t.is_floating_point() else t)

    def permuted(self, modes: Sequence[int]) -> Observation:
        """The same data with its modes in another order."""
        moved = self.mapped(lambda t: reordered(t, modes) if t.ndim > 1 else t)
        return moved._replace(layout=self.layout.permuted(modes))

    def reshaped(self, layout: Layout) -> Observation:
        """The values, the mask and the noise level alone, in the shape of ``layout``."""
        values, mask, weight = [t.reshape(t.shape[0], *layout.shape) for t in (self.values, self.mask, self.weight)]
        precision = None if self.precision is None else self.precision.reshape(values.shape)
        return Observation(values, mask, weight, layout, sigma=self.sigma, precision=precision)

    def take(self, rows: Sequence[int]) -> Observation:
        """Some of the samples."""
        return self.mapped(lambda t: picked(t, rows))

    def normalised(self, *, clearance: float | None, extremes: tuple[Tensor, Tensor] | None = None) -> Observation:
        """Scale each sample to a largest magnitude of 1. A caller that has the ``extremes`` may pass them.

        A sample that is further from zero than ``clearance`` times its range is first moved nearer. With
        ``None``, it is moved to start at zero whatever its sign.
        """
        low, high = extremes or self.extremes()
        if self.values.is_complex() or clearance == math.inf:
            offset = torch.zeros_like(low)
        elif clearance is None:
            offset = low
        else:
            # Beyond the limit it is drawn in, to a third of that. There is no jump, so gradients stay exact.
            limit, distance = clearance * (high - low), low.relu() - (-high).relu()
            kept = distance.abs().minimum((3 * limit - 2 * distance.abs()).maximum(limit / 3))
            offset = distance - distance.sign() * kept
        scale = torch.maximum(high - offset, offset - low)
        scale = torch.where(scale > 0, scale, 1)
        values = torch.sub(self.values, broadcastable(offset, self.values), out=room_for(self.values))
        values = values.div_(broadcastable(scale, values)).mul_(self.weight)
        return self._replace(values=values, scale=scale, offset=offset)

    def from_user(self, x: Tensor) -> Tensor:
        """Bring a batch from the user's units into those of ``values``."""
        x = x if self.notes is None else self.notes.from_user(x)
        return (x - per_sample(self.offset, self.values)) / per_sample(self.scale, self.values)

    def to_user(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`from_user`."""
        scale, offset = (per_sample(value, x) for value in (self.scale, self.offset))
        x = torch.mul(x, scale, out=room_for(x, scale)).add_(offset)
        return x if self.notes is None else self.notes.to_user(x)


def data_dtype(x: Tensor) -> torch.dtype:
    """The dtype in which a batch is completed. Integers wider than 16 bits do not fit float32."""
    wide = not (x.is_floating_point() or x.is_complex()) and x.dtype.itemsize > 2
    return widest_dtype(x) if wide else working_dtype(x.dtype)


def check_batch(x: Tensor, *masks: Tensor | None) -> None:
    """Refuse anything but a tensor with a batch axis, and masks that are not tensors."""
    for given in (x, *[mask for mask in masks if mask is not None]):
        if not isinstance(given, Tensor):
            raise OptionError(f"A module takes tensors, not {type(given).__name__}; tc.complete takes arrays too.")
    if x.ndim < 2:
        raise ValueError(f"A module takes a batch, (B, *sample), but the shape is {tuple(x.shape)}. Pass x[None].")


def refuse(bad: Tensor, complaint: str) -> None:
    """Raise an error that names the samples that ``bad`` marks, if there are any."""

    def raise_error() -> None:
        samples = bad.nonzero()[:, 0].tolist()
        others = f" (so do samples {', '.join(map(str, samples[1:9]))})" if len(samples) > 1 else ""
        raise ValueError(f"The data in sample {samples[0]}{others} {complaint}.")

    if_any(bad, raise_error)


def refuse_negative_counts(data: Observation) -> None:
    """Refuse data that cannot be counts."""
    if data.values.is_complex():
        raise OptionError("Poisson noise is that of counts, which are not complex.")
    if has_concrete_values(data.values):
        refuse(
            anywhere(data.values < 0),
            "has negative readings, but Poisson noise is that of counts. Mask them, or add back the offset",
        )
