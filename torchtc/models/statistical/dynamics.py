"""A vector autoregression, z_t = Σ_l A_l z_{t−l} + e_t, and its fit to complete series.

Series are ``(B, chains, variables, time)``. They begin with a *lead-in* of unknown rows, which the first real rows'
lags reach into. z is the series in its principal components. Each component depends on its own past at every lag,
and on the others' at the first few lags, as far as the data bears that out.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import add, whole_numbers
from torchtc.functional.decomposition import decompose
from torchtc.functional.devices import cholesky_whitened
from torchtc.functional.differences import padded
from torchtc.models.statistical.covariance import fast_length

# Ridges tried on the terms between components, relative to each regressor's energy.
_RIDGES = (1e-4, 3e-3, 0.05, 0.5)
# Those terms need this many rows for each regressor, and are limited in number for the sake of time.
_ROWS_A_TERM, _MOST_TERMS = 8, 150
# So many terms may mix the components. Many further ones are applied as one filter, by the FFT.
_ONE_BY_ONE = 12
# The fit reads at most about so many entries, but at least so many rows for each variable.
_MOST_ENTRIES, _LEAST_ROWS = 400_000, 20
# No variance is below this share of the mean, so that float32 can hold the problem.
_LEAST_VARIANCE = 1e-6


class Lags(NamedTuple):
    """The length of the lead-in, and the lags as ``(B, terms)``. ``terms`` has those that all samples share."""

    lead: int
    terms: list[int | None]
    table: Tensor

    @staticmethod
    def of(lead: int, lags: list[list[int]], like: Tensor) -> Lags:
        """From the lags of each sample."""
        shared = [term[0] if len(set(term)) == 1 else None for term in zip(*lags, strict=True)]
        return Lags(lead, shared, whole_numbers(lags, like))

    def shifted(self, z: Tensor, first: int, length: int, sign: int = -1, count: int | None = None) -> list[Tensor]:
        """For ``count`` terms, ``length`` rows from ``first``, moved back by its lag; or with ``sign=1`` ahead."""
        if None in self.terms[:count]:
            rows = (
                torch.arange(first, first + length, device=z.device) + sign * self.table.T[:count, :, None, None, None]
            )
        return [
            z.gather(3, rows[k].expand(*z.shape[:3], -1)) if lag is None else z.narrow(3, first + sign * lag, length)
            for k, lag in enumerate(self.terms[:count])
        ]


class Dynamics(NamedTuple):
    """A fitted model. Every tensor has an axis of length 1 for the chains.

    Attributes:
        basis: The principal components, as columns.
        variances: Those of z, as a column.
        coefficients: A_l for each term: a matrix, or its diagonal as a column.
        whitener: W, with Wᵀ W the inverse covariance of e.
        response: If there are many terms, the spectrum of the filter that all but the ``first`` of them make up.
    """

    lags: Lags
    basis: Tensor
    variances: Tensor
    coefficients: list[Tensor]
    whitener: Tensor
    first: int | None = None
    response: Tensor | None = None

    def innovations(self, z: Tensor) -> Tensor:
        """e, for the rows after the lead-in."""
        lead, length = self.lags.lead, z.shape[-1] - self.lags.lead
        terms = self.lags.shifted(z, lead, length, count=self.first)
        e = _less(z.narrow(-1, lead, length), self.coefficients[: self.first], terms)
        return e if self.response is None else e - _filtered(z, self.response).narrow(-1, lead, length)

    def innovations_adjoint(self, e: Tensor) -> Tensor:
        """The adjoint of :meth:`innovations`."""
        length, wide = e.shape[-1] + self.lags.lead, padded(e, 3, self.lags.lead, self.lags.lead)
        turned = [a if a.shape[-1] == 1 else a.mT for a in self.coefficients[: self.first]]
        z = _less(wide.narrow(-1, 0, length), turned, self.lags.shifted(wide, 0, length, 1, self.first))
        return z if self.response is None else z - _filtered(wide.narrow(-1, 0, length), self.response.conj())

    def responses(self, *, principal: bool) -> Tensor:
        """``(B, 1, variables, terms + 1, terms + 1)``: the Gram matrix of what one entry adds to the whitened
        innovations, at lag 0 and at each term's lag. With ``principal``, one entry of z."""
        columns = [
            self.whitener,
            *[-(self.whitener * a.mT if a.shape[-1] == 1 else self.whitener @ a) for a in self.coefficients],
        ]
        stacked = torch.stack([c.mT if principal else self.basis @ c.mT for c in columns], -2)
        return stacked @ stacked.mT


def _less(x: Tensor, coefficients: list[Tensor], terms: list[Tensor]) -> Tensor:
    x = x.clone() if terms else x
    for a, term in zip(coefficients, terms, strict=True):
        x = x.addcmul_(a, term, value=-1) if a.shape[-1] == 1 else x.sub_(a @ term)
    return x


def _filtered(x: Tensor, response: Tensor) -> Tensor:
    size = 2 * response.shape[-1] - 2
    result: Tensor = torch.fft.irfft(torch.fft.rfft(x, size) * response, size)
    return result[..., : x.shape[-1]]


def _eigenvectors(moments: Tensor) -> Tensor:
    """Those of ``(B, n, n)``, by ascending eigenvalue. A slight, uneven ridge keeps rounding from breaking ties."""
    diagonal = moments.diagonal(dim1=1, dim2=2)
    ties = torch.linspace(1e-4, 1e-3, moments.shape[1], dtype=moments.dtype, device=moments.device)
    return decompose(
        moments + (ties * diagonal.mean(1, keepdim=True)).diag_embed(), moments.new_zeros(len(moments), 1)
    )[0]


def fit(x: Tensor, weight: Tensor, lags: Lags) -> Dynamics:
    """Fit to centred series, with a ``weight``, ``(B, 1, 1, time)``, on each row after the lead-in."""
    chains, width, length = x.shape[1], x.shape[2], weight.shape[-1]
    entries = _MOST_ENTRIES * _ONE_BY_ONE // max(_ONE_BY_ONE, len(lags.terms))
    stride = max(1, length // max(entries // width, _LEAST_ROWS * width)) | 1
    weight = weight[..., ::stride]
    rows = weight.sum(-1).clamp_min(1e-6)
    root = (weight / (chains * rows[..., None])).sqrt()

    def table(series: Tensor) -> Tensor:
        """``(B, variables, rows)``, in order of time, scaled so that products are weighted means."""
        return (series[..., ::stride] * root).permute(0, 2, 3, 1).flatten(2).contiguous()

    present = table(x[..., lags.lead :])
    basis = _eigenvectors(present @ present.mT)[:, None]
    z = basis.mT @ x
    target = table(z[..., lags.lead :])
    variances = _floored(target.square().sum(2, keepdim=True))[:, None]
    coefficients: list[Tensor] = []
    if lags.terms:
        latest, *earlier = map(table, lags.shifted(z, lags.lead, length))
        # Differences from the latest row are far less collinear than the rows themselves.
        regressors = torch.stack([latest, *[row - latest for row in earlier]], 2).transpose(1, 2)
        own, target = _own_terms(regressors, target - latest, rows)
        count = min(_MOST_TERMS, weight.shape[-1] // _ROWS_A_TERM) // width if width > 1 else 0
        count = min(count, len(lags.terms), _ONE_BY_ONE)
        cross, target = _cross_terms(regressors[:, :count], target)
        eye = torch.eye(width, dtype=x.dtype, device=x.device)
        coefficients = [eye * a + b for a, b in zip(own, cross, strict=False)] + own[count:]
        rest = sum(
            (a if a.shape[-1] == width or not count else eye * a for a in coefficients[1:]), own[0].new_zeros(())
        )
        coefficients[0] = coefficients[0] + (eye if count else 1) - rest
    whitener = _whitener(basis[:, 0] @ target, rows)[:, None] @ basis
    # With fewer rows than variables, some components seem not to vary at all.
    variances = variances.maximum(1 / whitener.square().sum(2)[..., None])
    dynamics = Dynamics(lags, basis, variances, [a[:, None] for a in coefficients], whitener)
    if len(coefficients) <= 2 * _ONE_BY_ONE:
        return dynamics
    taps = torch.cat(coefficients[_ONE_BY_ONE:], 2)
    kernel = taps.new_zeros(len(x), width, fast_length(x.shape[-1], 2))
    kernel = kernel.scatter(2, lags.table[:, None, _ONE_BY_ONE:].expand_as(taps), taps)
    return dynamics._replace(first=_ONE_BY_ONE, response=torch.fft.rfft(kernel)[:, None])


def _floored(variances: Tensor) -> Tensor:
    return variances + _LEAST_VARIANCE * variances.mean(1, keepdim=True) + 1e-10


def _solved(gram: Tensor, right: Tensor, ridge: Tensor) -> Tensor:
    half = cholesky_whitened(gram + ridge.diag_embed(), torch.ones_like(ridge).diag_embed())
    return (half.mT @ (half @ right)).nan_to_num(0, 0, 0)


def _own_terms(regressors: Tensor, target: Tensor, rows: Tensor) -> tuple[list[Tensor], Tensor]:
    """Each component's coefficients on its own past, and what they leave. The ridge falls with what is left."""
    design = regressors.transpose(1, 2)
    gram, right = design @ design.mT, design @ target[..., None]
    energy, left = gram.diagonal(dim1=2, dim2=3), target.square().sum(2, keepdim=True)
    # A prior deviation of about 1/2 on the first coefficients, and less on later ones.
    tightness = 4 * torch.arange(1, gram.shape[2] + 1, dtype=gram.dtype, device=gram.device) / rows
    for _ in range(2):
        own = _solved(gram, right, tightness * left + 1e-5 * energy + 1e-12)
        remainder = target - (own.mT @ design)[:, :, 0]
        left = remainder.square().sum(2, keepdim=True)
    return list(own.unbind(2)), remainder


def _cross_terms(regressors: Tensor, target: Tensor) -> tuple[list[Tensor], Tensor]:
    """A ridge regression on all components. Each target gets the ridge that carries over best between two halves."""
    if regressors.shape[1] == 0:
        return [], target
    design = regressors.flatten(1, 2)
    halves = [(d @ d.mT, d @ t.mT) for d, t in zip(_halves(design), _halves(target), strict=True)]
    gram, right = halves[0][0] + halves[1][0], halves[0][1] + halves[1][1]
    energy = gram.diagonal(dim1=1, dim2=2) + 1e-12
    best, least = torch.zeros_like(right), torch.zeros_like(right[:, :1])
    for ridge in _RIDGES:
        fits = [_solved(*half, ridge * energy) for half in halves]
        loss = add((a * (g @ a - 2 * r)).sum(1, keepdim=True) for a, (g, r) in zip(fits, halves[::-1], strict=True))
        best, least = torch.where(loss < least, _solved(gram, right, ridge * energy), best), least.minimum(loss)
    return list(best.mT.split(target.shape[1], 2)), target - best.mT @ design


def _halves(x: Tensor) -> list[Tensor]:
    """Alternate stretches of the rows."""
    stretches = x.tensor_split(16, 2)
    return [torch.cat(stretches[first::2], 2) for first in (0, 1)]


def _whitener(e: Tensor, rows: Tensor) -> Tensor:
    """From the correlations of e. Sample eigenvalues are too extreme, so each is measured on rows that had no say in
    its eigenvector (Lam, 2016)."""
    deviations = _floored(e.square().sum(2, keepdim=True)).sqrt()
    first, second = (half @ half.mT for half in _halves(e / deviations))
    vectors = _eigenvectors(first + second)
    honest = sum(
        (u * (other @ u)).sum(1) for u, other in ((_eigenvectors(first), second), (_eigenvectors(second), first))
    )
    least = _LEAST_VARIANCE * 10 + 0.1 / rows[:, 0] ** 2
    return vectors * (honest + least).rsqrt()[:, None] @ vectors.mT / deviations.mT
