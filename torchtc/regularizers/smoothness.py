"""The Gaussian prior of ``smooth`` and of ``Smoothness``, with precision Q ⊗ Σ₁⁻¹ ⊗ Σ₂⁻¹ ⊗ …,   Q = L² + L/2 + δ.

L is the weighted Laplacian of the ordered modes, and each Σ the covariance of one other mode, a *channel* mode. δ only
makes the problem definite. With no ordered mode, Q is the identity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import guessed_layout, store_option
from torchtc.core.weights import sample_values
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, add, broadcastable, inner, per_sample
from torchtc.functional.decomposition import eigen
from torchtc.functional.differences import laplacian
from torchtc.functional.linear import Map
from torchtc.functional.precision import full_precision
from torchtc.functional.unfolding import mode_product
from torchtc.regularizers.base import ModeWeights, Regularizer, store_mode_weights
from torchtc.signatures import in_working_dtype, term_value, typed
from torchtc.solvers.normal_equations import Basis, filtered

# Beyond this length, a covariance has too many entries to learn.
_LONGEST_CHANNEL = 512
# δ as a share of the slowest wave's energy. Any more, and a long gap sags towards the mean.
_DEFINITE = 1e-4
# Any more, and Σ is not safely invertible in float32.
_MOST_CORRELATED = 0.9999
# The typical entry of a gradient, for data in about [0, 1].
_SLOPE = 2.0


class Spectrum(NamedTuple):
    """The bases in which a prior is diagonal, the eigenvalues of L, of Q and of the whole precision in them, and the
    variance of each channel given the others."""

    prior: Prior
    bases: tuple[Basis, ...]
    of_laplacian: Tensor
    of_spatial: Tensor
    of_precision: Tensor
    variances: Tensor


class Prior(NamedTuple):
    """The ``weights`` of the ordered modes, the ``slowest`` wave's energy, and each channel mode's precision."""

    weights: dict[int, Tensor]
    slowest: Tensor
    precisions: dict[int, Tensor]

    def _polynomial(self, apply_laplacian: Map, x: Tensor) -> Tensor:
        once = apply_laplacian(x)
        return apply_laplacian(once).add_(once, alpha=0.5).addcmul_(broadcastable(self.slowest, x), x, value=_DEFINITE)

    def spatial(self, x: Tensor) -> Tensor:
        """Q x."""
        weights = {mode + 1: broadcastable(weight, x) for mode, weight in self.weights.items()}
        return self._polynomial(lambda v: laplacian(v, weights), x) if weights else x

    def eigenvalues(self, of_laplacian: Tensor) -> Tensor:
        """Those of Q, from those of L."""
        return self._polynomial(of_laplacian.mul, torch.ones_like(of_laplacian))

    def spectrum(self, x: Tensor, covariances: dict[int, Tensor]) -> Spectrum:
        """That of this prior with these covariances, on a batch like ``x``."""
        bases, slowest = [Basis.of(x, mode) for mode in self.weights], broadcastable(self.slowest, x)
        frequencies = sum((broadcastable(self.weights[b.mode], x) * b.eigenvalues for b in bases), 0 * slowest)
        # The slowest wave's energy keeps the constant from outweighing all others.
        whole = spatial = self.eigenvalues(frequencies) + slowest if bases else torch.ones_like(slowest)
        precisions, variances = {}, torch.ones_like(slowest)
        for mode, covariance in covariances.items():
            values, vectors = eigen(normalised(covariance))
            precisions[mode] = (vectors / values[:, None]) @ vectors.mT
            bases.append(Basis(mode, vectors.mT, values))
            along = (x.shape[0], *[size if m == mode else 1 for m, size in enumerate(x.shape[1:])])
            whole = whole / values.reshape(along)
            variances = variances / precisions[mode].diagonal(dim1=1, dim2=2).reshape(along)
        return Spectrum(self._replace(precisions=precisions), tuple(bases), frequencies, spatial, whole, variances)

    def symbol(self, frequencies: Sequence[Tensor], like: Tensor) -> Tensor:
        """The eigenvalue of Q at given frequencies along the ordered modes."""
        pairs = zip(self.weights.values(), frequencies, strict=True)
        return self.eigenvalues(add(broadcastable(w, like) * 4 * (frequency / 2).sin() ** 2 for w, frequency in pairs))

    def across(self, x: Tensor, skip: int | None = None) -> Tensor:
        """The precision matrices applied to x, except that of mode ``skip``."""
        for mode, precision in self.precisions.items():
            x = x if mode == skip else mode_product(x, precision, mode)
        return x


def roles(layout: Layout) -> tuple[list[int], list[int]]:
    """The modes that get a Laplacian, and those that get a covariance."""
    channels = [mode for mode in layout.modes("CSXV") if layout.shape[mode] <= _LONGEST_CHANNEL]
    if channels == list(layout.long):
        channels = [mode for mode in channels if mode not in layout.smooth]
    return [mode for mode in layout.smooth if mode not in channels], channels


def guessed_covariance(layout: Layout, mode: int, like: Tensor, shared: Scalar | None = None) -> Tensor:
    """Channels have a share of their variation in common; along a spectrum by default, the more the closer they are."""
    index = torch.arange(layout.shape[mode], device=like.device, dtype=like.dtype)
    distance = (index[:, None] - index).abs()
    if shared is None and layout.letters[mode] == "S":
        distance = distance * 4 / len(index)
        return (1 + distance) * (-distance).exp() + 0.02 * (distance == 0)
    if shared is None:
        shared = 0.8 if layout.letters[mode] == "C" else 0.5
    return shared + (1 - shared) * (1 - distance.clamp_max(1))


def normalised(covariance: Tensor) -> Tensor:
    """Scaled to a mean variance of 1."""
    return covariance / (covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] + 1e-12)


class Smoothness(Regularizer):
    """The prior of ``smooth``: ``weight`` · ⟨x, (L² + L/2) ⊗ Σ⁻¹ x⟩ / 2. It is convex, and its prox is exact.

    L is the Laplacian of the ordered modes, and Σ the correlation of the channels. The model fits both to its data;
    here they are options. Outside a model, an axis of length 4 or less is colour, and all others are ordered. Where
    no mode is ordered, Σ⁻¹ stands alone.

    Args:
        weight: The weight of the term.
        mode_weights: One a mode: its weight in L, by default 1. That of a channel mode is ignored.
        correlation: That between any two channels, from 0 to below 1. By default it is 0.8 for colours, and falls
            with the distance along a spectrum.

    Example:
        >>> spike = torch.tensor([[0.0, 0.0, 1.0, 0.0, 0.0]])
        >>> Smoothness().prox(spike, step=1.0).round(decimals=2)
        tensor([[0.1200, 0.2100, 0.3400, 0.2100, 0.1200]])
    """

    correlation: Scalar | None

    @typed
    def __init__(self, weight: Scalar = 1.0, mode_weights: ModeWeights = None, correlation: Scalar | None = None):
        super().__init__(weight)
        self.mode_weights: ModeWeights
        store_mode_weights(self, mode_weights)
        store_option(self, "correlation", correlation, high=_MOST_CORRELATED)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        with full_precision(x):
            values = x.to(working_dtype(x.dtype))
            prior = self._spectrum(values.real, data).prior
            parts = (values.real, values.imag) if x.is_complex() else (values,)
            return self.weight_for(x) * add(inner(v, prior.across(prior.spatial(v))) for v in parts) / 2

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        if x.shape[0] == 0:  # which the FFT refuses
            return x.clone()
        with full_precision(x):
            values = x.to(working_dtype(x.dtype))
            spectrum = self._spectrum(values.real, data)
            divisor = 1 + per_sample(self.threshold(step, x), values.real) * spectrum.of_precision
            return filtered(values, spectrum.bases, divisor).to(x.dtype)

    def _spectrum(self, x: Tensor, data: Observation | None) -> Spectrum:
        layout, ones = guessed_layout(x, data), x.new_ones(x.shape[0])
        ordered, channels = roles(layout)
        given = self.mode_weights(layout) if callable(self.mode_weights) else self.mode_weights
        weights = layout.one_a_mode("mode_weights", 1.0 if given is None else list(given))
        shared = self.correlation
        if isinstance(shared, Tensor):  # which training may have moved out of its range
            shared = (ones * sample_values(shared, x)).clamp(0, _MOST_CORRELATED)[:, None, None]
        covariances = {m: guessed_covariance(layout, m, x, shared).expand(x.shape[0], -1, -1) for m in channels}
        prior = Prior({mode: ones * sample_values(weights[mode], x) for mode in ordered}, 0 * ones, {})
        return prior.spectrum(x, covariances)

    def _slope(self, data: Observation) -> Scalar:
        return _SLOPE * self.weight_for(data.values)
