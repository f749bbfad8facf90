"""``subspace``: a cube through its leading spectral components.

Factor analysis finds the components and the noise of each band. The images of the scores then get a prior in space.
With noise, that is the patch prior on all of them together. Without, each pixel leans on its neighbours.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add
from torchtc.functional.devices import cholesky_whitened, solved
from torchtc.functional.multilevel import pyramid_fill
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.base import LEARNING, Model
from torchtc.models.cubes.factors import Factors, blocks_of_pixels, fitted, outer_products, regression
from torchtc.models.cubes.spectra import Spectra
from torchtc.models.preparation.noise import deviation_of
from torchtc.models.registry import register
from torchtc.regularizers.patches import Geometry, patch_prox
from torchtc.solvers.request import Request

# With noise, a component counts if it is so many times as strong as the strongest that noise alone would show. It must
# also reach this share of one band's noise, or its image would be too faint for the patches.
_ABOVE_CHANCE, _FAINTEST = 1.2, 0.3
# The side of a patch, the step of the grid, the reach of the search, and the members of a group.
_SIDE, _STRIDE, _REACH, _MEMBERS = 3, 4, 22, 200
# The prox's threshold for scores with noise of variance 1.
_THRESHOLD = 1.15
_ROUNDS_WITH_NEIGHBOURS = 8


@register("_subspace")
class Subspace(Model):
    """A member of ``auto``, for data whose layout has a spectrum. It has no iterations to choose."""

    name = "subspace"
    unusable = LEARNING
    fits_statistics = True

    def __init__(self, **options: Any):
        super().__init__(**options)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return [mode for mode in data.layout.smooth if data.layout.letters[mode] != "S"]

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        spectra = Spectra.of(data.layout)
        values, weight = spectra.table(data.values), spectra.table(data.weight)
        with torch.no_grad():
            factors = fitted(values.detach(), weight)
        if data.sigma is None:
            result = torch.lerp(factors.spectra(_with_neighbours(factors, values, weight, spectra)), values, weight)
        else:
            samples = zip(values.split(1), weight.split(1), *[t.split(1) for t in factors], strict=True)
            result = torch.cat([_denoised(Factors(*own), y, w, spectra) for y, w, *own in samples])
        if data.sigma is not None and request.sigma_is_given:
            # What a band has beyond the components and the given noise is its own signal.
            noise = deviation_of(data, self.noise)[:, None, None] ** 2
            noise = noise if data.precision is None else noise / spectra.table(data.precision)
            result = torch.lerp(result, values, weight * (1 - noise / factors.variance).clamp_min(0))
        request.progress.advance(1.0)
        none = torch.zeros_like(data.observed)
        return Solution(spectra.cube(result), none == 0, torch.ones_like(none, dtype=torch.long), none, self.name)


def _scores(
    factors: Factors, values: Tensor, weight: Tensor, prior: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """The expected scores under a normal prior with this mean and precision, and their mean covariance."""
    parts, spread = [], torch.zeros_like(precision)
    for y, w, mean in blocks_of_pixels(values, weight, prior):
        matrices, pull = factors.evidence(y, w)
        covariance = ridge_inverse(matrices + precision[:, None], 0.0)
        parts.append((covariance * (pull + mean @ precision)[:, :, None]).sum(3))
        spread = spread + covariance.detach().sum(1) / values.shape[1]
    return torch.cat(parts, 1), spread


def _first_scores(factors: Factors, values: Tensor, weight: Tensor, spectra: Spectra) -> Tensor:
    """Each pixel's by itself. One with no reading gets them from its surroundings."""
    count, seen = factors.loadings.shape[2], spectra.images(weight.amax(2, keepdim=True))
    identity = torch.eye(count, dtype=values.dtype, device=values.device).expand(len(values), -1, -1)
    scores, _ = _scores(factors, values, weight, values.new_zeros(*values.shape[:2], count), identity)
    return pyramid_fill(spectra.images(scores), seen, spectra.pixel_dimensions).flatten(1, -2)


def _with_neighbours(factors: Factors, values: Tensor, weight: Tensor, spectra: Spectra) -> Tensor:
    """The scores under a prior that is centred on the mean of each pixel's neighbours, and whose spread is fitted."""
    scores = _first_scores(factors, values, weight, spectra)
    spread = scores.new_zeros(())
    for _ in range(_ROUNDS_WITH_NEIGHBOURS):
        images = spectra.images(scores)
        sides = [_shifted(images, dim, step) for dim in spectra.pixel_dimensions for step in (-1, 1)]
        prior = (add(sides) / len(sides)).flatten(1, -2)
        misses = (scores - prior).detach()
        precision = ridge_inverse(misses.mT @ misses / misses.shape[1] + spread, 1e-4)
        scores, spread = _scores(factors, values, weight, prior, precision)
    return scores


def _shifted(images: Tensor, dim: int, step: int) -> Tensor:
    """Each pixel's neighbour. At the border that is the pixel itself."""
    size = images.shape[dim]
    return images.index_select(dim, (torch.arange(size, device=images.device) + step).clamp(0, size - 1))


def _denoised(factors: Factors, values: Tensor, weight: Tensor, spectra: Spectra) -> Tensor:
    """The spectra of one sample. The number of its components sets the size of the patches."""
    ratio, share = values.shape[2] / values.shape[1], weight.mean()
    chance = (2 * math.sqrt(ratio) + ratio / share) / share  # the edge of the Marchenko-Pastur law
    count = max(1, int((factors.strengths > (_ABOVE_CHANCE * chance).clamp_min(_FAINTEST)).sum()))
    factors = factors._replace(loadings=factors.loadings[..., :count])
    scores = _first_scores(factors, values, weight, spectra)
    # Undoing the prior's pull, for a pixel with the usual gaps, leaves scores whose noise is white.
    usual = factors.loadings.mT @ (factors.loadings * (weight.mean(1, keepdim=True) / factors.variance).mT)
    identity = torch.eye(count, dtype=values.dtype, device=values.device)
    usual = usual + 1e-6 * identity
    root = cholesky_whitened(usual, usual).mT
    whitened = spectra.images((scores + solved(usual, scores.mT).mT) @ root)
    sides = [min(_SIDE, size) for size in spectra.pixels]
    reach = _REACH if len(sides) == 2 else round((2 * _REACH) ** (2 / len(sides)) / 2)
    geometry = Geometry(
        (*sides, count), (*[_STRIDE] * len(sides), 1), (*[reach] * len(sides), 0), _MEMBERS, _MEMBERS // 3
    )
    cleaned = patch_prox(whitened.contiguous(), geometry, values.new_full((1,), _THRESHOLD)).flatten(1, -2)
    # The cleaned images show the components more sharply than the noisy ones did.
    extended = torch.cat([cleaned, torch.ones_like(cleaned[..., :1])], 2)
    with torch.no_grad():
        centred = (values - factors.mean) * weight
        moments = add(w.mT @ outer_products(z) for w, z in blocks_of_pixels(weight, extended))
        coefficients = regression(moments, centred.mT @ extended, factors)
    return torch.baddbmm(factors.mean, extended, coefficients.mT)
