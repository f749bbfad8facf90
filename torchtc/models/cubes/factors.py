"""Factor analysis of spectra with gaps, by expectation maximisation.

A spectrum is mean + E z + noise. The scores z are standard normal, and each band has its own noise. All tensors here
are tables, ``(B, pixels, bands)``, with a weight of 0 or 1 for each entry.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add
from torchtc.functional.decomposition import eigen
from torchtc.functional.devices import cholesky_whitened, solved
from torchtc.functional.subspace import ridge_inverse

#: The number of components in each round. Each is sought in what the stronger ones leave, which gaps disturb less.
RANKS = (2, 4, 6, 9, 12, 16, 20, 20, 20)
# A band has at least so many readings for each component.
_READINGS_A_COMPONENT = 6
# The least variance of a band, in data of about [0, 1]. Any less, and float32 could not solve for the scores.
_LEAST_VARIANCE = 1e-7
# On a CPU, so many pixels are solved at a time, which keeps their matrices in the cache.
_AT_ONCE, _AT_ONCE_ELSEWHERE = 1024, 2**15


class Factors(NamedTuple):
    """``mean`` and ``variance`` are ``(B, 1, bands)``, and the ``loadings`` E are ``(B, bands, components)``."""

    mean: Tensor
    loadings: Tensor
    variance: Tensor

    @staticmethod
    def none(values: Tensor, weight: Tensor) -> Factors:
        """The model with no components."""
        count = weight.sum(1, keepdim=True).clamp_min(1)
        mean = (values * weight).sum(1, keepdim=True) / count
        variance = ((values - mean).square() * weight).sum(1, keepdim=True) / count
        return Factors(mean, values.new_zeros(len(values), values.shape[2], 0), variance.clamp_min(_LEAST_VARIANCE))

    @property
    def strengths(self) -> Tensor:
        """The variance of each component over that of the noise, ``(B, components)``."""
        return (self.loadings.square() / self.variance.mT).sum(1)

    def spectra(self, scores: Tensor) -> Tensor:
        """Those that have these scores."""
        return torch.baddbmm(self.mean, scores, self.loadings.mT)

    def evidence(self, values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """A and b of each pixel, whose likelihood is exp(bᵀz − zᵀA z / 2)."""
        precision, count = weight / self.variance, self.loadings.shape[2]
        matrices = (precision @ outer_products(self.loadings)).unflatten(2, (count, count))
        return matrices, (precision * (values - self.mean)) @ self.loadings


class Fit(NamedTuple):
    """The factors after a round, and what those before it made of each entry.

    Attributes:
        residual: The entry less its fit.
        uncertainty: The variance of that fit.
        freedom: The share of the entry's noise that the fit did not follow; 1 for a gap.
    """

    factors: Factors
    residual: Tensor
    uncertainty: Tensor
    freedom: Tensor


def outer_products(rows: Tensor) -> Tensor:
    """Each row times its transpose, flattened."""
    return (rows[..., None] * rows[..., None, :]).flatten(-2)


def blocks_of_pixels(*tables: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The tables, some pixels at a time."""
    return zip(*[table.split(_AT_ONCE if table.is_cpu else _AT_ONCE_ELSEWHERE, 1) for table in tables], strict=True)


def fitted(values: Tensor, weight: Tensor) -> Factors:
    """The factors after all the rounds."""
    factors = Factors.none(values, weight)
    residual = values - factors.mean
    for rank in RANKS:
        factors, residual, *_ = refitted(grown(factors, residual, weight, rank), values, weight)
    return factors


def grown(factors: Factors, residual: Tensor, weight: Tensor, rank: int) -> Factors:
    """With up to ``rank`` components. The new ones are the leading directions of the residual.

    Those for which a sample has too few readings are zero, and stay so.
    """
    _, bands, count = factors.loadings.shape
    if (more := min(rank, bands // 2) - count) <= 0:
        return factors
    deviation, readings = factors.variance.sqrt(), weight.sum(1, keepdim=True)
    unit = deviation * readings.clamp_min(1) / weight.shape[1] ** 0.5
    whitened = (missed * w / unit for missed, w in blocks_of_pixels(residual, weight))
    covariance = add(block.mT @ block for block in whitened)
    # The diagonal holds the noise. A constant in its place keeps the matrix definite.
    identity = torch.eye(bands, dtype=weight.dtype, device=weight.device)
    shift = covariance.diagonal(dim1=1, dim2=2).amax(1)[:, None]
    values, vectors = eigen(covariance * (1 - identity) + shift[..., None] * identity)
    affordable = _READINGS_A_COMPONENT * (count + torch.arange(more, device=weight.device)) < readings.mean(2)
    lengths = (values - shift)[:, -more:].flip(1).clamp_min(0.01).sqrt() * affordable
    new = deviation.mT * vectors[..., -more:].flip(2) * lengths[:, None]
    return factors._replace(loadings=torch.cat([factors.loadings, new], 2))


def refitted(factors: Factors, values: Tensor, weight: Tensor) -> Fit:
    """One round of expectation maximisation."""
    (batch, pixels, bands), count = values.shape, factors.loadings.shape[2] + 1
    products = outer_products(factors.loadings)
    residual, uncertainty, freedom = (torch.empty_like(values) for _ in range(3))
    moments, sums = values.new_zeros(batch, bands, count**2), values.new_zeros(batch, bands, count)
    overall = values.new_zeros(batch, count, count)
    squares, degrees = torch.zeros_like(factors.mean), torch.zeros_like(factors.mean)
    for y, w, missed, doubt, free in blocks_of_pixels(values, weight, residual, uncertainty, freedom):
        matrices, pull = factors.evidence(y, w)
        covariance = ridge_inverse(matrices, 1.0)
        scores = (covariance * pull[:, :, None]).sum(3)
        # A last score of 1 stands for the mean.
        extended = torch.cat([scores, torch.ones_like(scores[..., :1])], 2)
        second = extended[..., None] * extended[..., None, :]
        second[..., :-1, :-1] += covariance
        moments += w.mT @ second.flatten(2)
        sums += (w * (y - factors.mean)).mT @ extended
        overall += second.sum(1) / pixels
        missed.copy_(y - factors.spectra(scores))
        doubt.copy_(covariance.flatten(2) @ products.mT)
        free.copy_((1 - w * doubt / factors.variance).clamp_min(1e-3))
        squares += (w * missed.square()).sum(1, keepdim=True)
        degrees += (w * free).sum(1, keepdim=True)
    # MacKay's form of the update for the noise, which settles in far fewer rounds.
    readings, used = weight.sum(1, keepdim=True).clamp_min(1), (factors.strengths > 0).sum(1)[:, None, None]
    variance = (squares / (degrees * (1 - used / readings)).clamp_min(1)).clamp_min(_LEAST_VARIANCE)
    return Fit(
        _standardised(factors.mean, regression(moments, sums, factors._replace(variance=variance)), variance, overall),
        residual,
        uncertainty,
        freedom,
    )


def regression(moments: Tensor, sums: Tensor, factors: Factors) -> Tensor:
    """Each band's coefficients, from the flattened ``moments`` of the scores and their ``sums`` with the readings.

    The last is what the band's mean changes by. Where its readings say little, as for a material that they all miss, a
    band takes after its two neighbours. How closely is learned from the others.
    """
    count = sums.shape[2]
    gram, identity = moments.unflatten(2, (count, count)), torch.eye(count, dtype=sums.dtype, device=sums.device)
    alone = solved(gram + 1e-3 * identity, sums[..., None])[..., 0]
    means = factors.mean.mT * identity[-1]
    whole = alone + means
    beside = torch.cat([whole[:, 1:2], (whole[:, :-2] + whole[:, 2:]) / 2, whole[:, -2:-1]], 1)
    pull = factors.variance.mT / ((whole - beside).square().mean(1, keepdim=True) + _LEAST_VARIANCE**2)
    return solved(gram + pull.diag_embed(), (sums + pull * (beside - means))[..., None])[..., 0]


def _standardised(mean: Tensor, coefficients: Tensor, variance: Tensor, moments: Tensor) -> Factors:
    """The factors under which the scores are standard again, and whose components are orthogonal, the strongest first.

    Plain expectation maximisation would take hundreds of rounds to find the scale of a strong component.
    """
    loadings, centre = coefficients[..., :-1], moments[:, :-1, -1:]
    mean = mean + (coefficients[..., -1:] + loadings @ centre).mT
    spread = moments[:, :-1, :-1] - centre @ centre.mT
    loadings = loadings @ cholesky_whitened(spread, spread).mT
    _, vectors = eigen(loadings.mT @ (loadings / variance.mT))
    return Factors(mean, loadings @ vectors.flip(2), variance)
