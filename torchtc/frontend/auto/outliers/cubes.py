"""The wrong readings of a spectral cube. Each is predicted from the other bands of its pixel, by factor analysis.

Each round adds components, and judges every reading and every fibre anew. The faults are found while there are still
too few components to imitate them.
"""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtc.core.observation import Observation
from torchtc.frontend.auto.outliers.evidence import NATURAL, log_student
from torchtc.frontend.auto.outliers.fibres import MEDIAN_SIZE, READINGS, is_thin, median_along
from torchtc.functional.batch import add
from torchtc.functional.differences import padded
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.cubes.factors import Factors, blocks_of_pixels, grown, refitted
from torchtc.models.cubes.spectra import Spectra

_RANKS = (2, 3, 4, 6, 9, 12, 16, 20, 20)
# A stripe's offset exceeds so many of its standard errors, and this share of its band's noise.
_STANDARD_ERRORS, _OF_THE_NOISE = 4.5, 0.7
# A value is a mark of faults, as black and white are, if this share of the readings that have it are off by so many
# deviations. They must be so many, and this share of all such readings.
_OFTEN_OFF, _OFF, _FEWEST_OFF, _OF_ALL_OFF = 0.15, 3.0, 20, 0.05
# The errors of good readings follow Student's t with one of these degrees of freedom, and factors on their size.
_TAILS = ((30.0, 1.0), (4.0, 0.8), (2.0, 0.65))
# The tail is chosen on up to so many pixels.
_EXAMINED = 1000
# The robust fit to a fibre takes so many rounds. Its prior allows each score a variance of 1 over the ridge.
_ROBUST_ROUNDS, _RIDGE = 12, 10.0
# Under this share of wrong readings, it is no chance if neighbours are missed by this share as much, the same way.
_RARE, _ALIKE = 0.01, 0.4
_FIRST_SHARE, _LEAST_SHARE = 0.02, 1e-5


def faults_of_cube(data: Observation, known: Tensor, first_offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The wrong readings of one scaled sample, beyond the ``known`` ones, and the offsets of its stripes.

    The ``first_offsets`` stay, since the other bands cannot show a stripe that looks like a spectrum.
    """
    spectra = Spectra.of(data.layout)
    readings, usable, first = (spectra.table(t) for t in (data.values, data.mask & ~known, first_offsets))
    values, offsets = readings - first, torch.zeros_like(first)
    kept, share = usable, values.new_full((1, 1, values.shape[2]), _FIRST_SHARE)
    factors = Factors.none(values, kept.to(values.dtype))
    residual = values - factors.mean
    for rank in _RANKS:
        weight = kept.to(values.dtype)
        factors = grown(factors, residual, weight, rank)
        fit = refitted(factors, values - offsets, weight)
        # What the fit would have missed without the reading itself.
        missed, variance = fit.residual / fit.freedom, factors.variance + fit.uncertainty / fit.freedom
        factors = fit.factors
        deviation = _deviation(missed, variance, weight)
        marked = _marks_of_faults(readings, usable & (missed.abs() > _OFF * deviation), usable)
        found = _stripes(spectra, (fit.residual + offsets).where(usable & ~marked, math.nan), factors)
        missed, offsets = missed + offsets - found, found
        odds, share = _log_odds(missed, deviation, usable & ~marked, share)
        kept, residual = usable & ~marked & (odds < 0), missed * fit.freedom
    kept |= usable & ~marked & (share < _RARE) & _borne_out(spectra, missed.where(usable & ~marked, 0))
    return spectra.cube(usable & ~kept), spectra.cube(first + offsets)


def _deviation(missed: Tensor, variance: Tensor, weight: Tensor) -> Tensor:
    """That of each reading's error if it is good. Some bands, and pixels of a rare material, are fitted less well."""
    deviation = variance.sqrt()
    for dim in (1, 2):
        sizes = missed.abs().div_(deviation).clamp_max_(_OFF).mul_(weight)
        factor = (sizes.sum(dim, keepdim=True) / math.sqrt(2 / math.pi) + 1) / (weight.sum(dim, keepdim=True) + 1)
        deviation *= factor if dim == 1 else factor.clamp_min(1)
    return deviation


def _borne_out(spectra: Spectra, missed: Tensor) -> Tensor:
    """The readings whose error a neighbouring band and a neighbouring pixel share, as those of a rare material do."""
    images = spectra.images(missed)

    def shared_along(dim: int) -> Tensor:
        sides = (padded(images, dim, 1, 1).narrow(dim, first, images.shape[dim]) for first in (0, 2))
        return torch.logical_or(*(side / images > _ALIKE for side in sides))

    in_space = reduce(torch.logical_or, map(shared_along, spectra.pixel_dimensions))
    return (in_space & shared_along(images.ndim - 1)).flatten(1, -2)


def _marks_of_faults(values: Tensor, off: Tensor, usable: Tensor) -> Tensor:
    """The readings that have a value which recurs exactly, and mostly where the others contradict it."""
    marked = torch.zeros_like(usable)
    codes, counts = values[off].cpu().unique(return_counts=True)
    common = (counts >= _FEWEST_OFF) & (counts >= _OF_ALL_OFF * counts.sum())
    for code, count in zip(codes[common].tolist(), counts[common].tolist(), strict=True):
        having = usable & (values == code)
        if count >= _OFTEN_OFF * having.sum():
            marked |= having
    return marked


def _stripes(spectra: Spectra, residual: Tensor, factors: Factors) -> Tensor:
    """The offsets of the fibres that are missed by a constant, all along. ``residual`` is NaN where it says nothing."""
    images, noise = spectra.images(residual), factors.variance.sqrt()
    offsets = torch.zeros_like(images)
    for dim in spectra.pixel_dimensions:
        medians, counts = median_along(images, dim), (images == images).sum(dim, keepdim=True).flatten(1, -2)
        judged, error = counts >= READINGS, 1.25 * noise / counts.clamp_min(1).sqrt()
        offset = _beyond_components(medians.flatten(1, -2).nan_to_num(), judged, error, factors)
        # Where the fit is rough, all fibres are missed by more than their noise explains.
        error = error.maximum(median_along(offset.abs().where(judged, math.nan), 1).nan_to_num() / MEDIAN_SIZE)
        found = judged & (offset.abs() > (_STANDARD_ERRORS * error).maximum(_OF_THE_NOISE * noise))
        if not found.any():
            continue
        offset, found = offset.view_as(medians), found.view_as(medians)
        # A road or a shore shifts only a stretch of a fibre.
        for stretch in ((images - medians) / offset).clamp(-3, 3).tensor_split(4, dim):
            found &= ~(stretch.nanmean(dim, keepdim=True) < -0.75)
        for across in (other for other in spectra.pixel_dimensions if other != dim):
            found &= is_thin(found & (offset > 0), across) | is_thin(found & (offset < 0), across)
        offset = offset.where(found, 0)
        images, offsets = images - offset, offsets + offset
    return offsets.flatten(1, -2)


def _beyond_components(medians: Tensor, judged: Tensor, error: Tensor, factors: Factors) -> Tensor:
    """What the components cannot explain of each fibre's medians, by a robust fit.

    A fit to a striped fibre is drawn off in all bands, and the good ones would then seem to have offsets too.
    """
    centred, offset = factors._replace(mean=torch.zeros_like(factors.mean)), medians
    for turn in range(_ROBUST_ROUNDS):
        # The weights are those of absolute errors at first, and then fall faster.
        weight = (1 + (offset / (2 * error)).square()) ** (-0.5 if 2 * turn < _ROBUST_ROUNDS else -1)
        matrices, pull = centred.evidence(medians, judged * weight * factors.variance / error.square())
        offset = medians - centred.spectra((ridge_inverse(matrices, _RIDGE) * pull[:, :, None]).sum(3))
    return offset


def _log_odds(missed: Tensor, deviation: Tensor, usable: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Those that each reading is wrong, and so anywhere in [0, 1]; and the new share of such readings in each band."""

    def evidence(errors: Tensor, sizes: Tensor, freedom: float, factor: float) -> Tensor:
        return (factor * sizes).log() - log_student(errors / (factor * sizes), freedom)

    def likelihood(tail: tuple[float, float]) -> float:
        rows = slice(None, None, missed.shape[1] // _EXAMINED | 1)
        own = evidence(missed[:, rows], deviation[:, rows], *tail)
        return float((softplus(own + share.logit()) - own).where(usable[:, rows], 0).sum())

    tail, blocks = max(_TAILS, key=likelihood), blocks_of_pixels(missed, deviation, usable)
    against = [evidence(errors, sizes, *tail).where(judged, -math.inf) for errors, sizes, judged in blocks]
    for _ in range(2):
        wrong = add((block + share.logit()).sigmoid().sum(1, keepdim=True) for block in against)
        share = (wrong / usable.sum(1, keepdim=True).clamp_min(1)).clamp(_LEAST_SHARE, 0.5)
    return torch.cat(against, 1) + (share - NATURAL).clamp_min(_LEAST_SHARE).logit(), share
