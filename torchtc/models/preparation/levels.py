"""A noise level for each band of a spectrum, or for each variable."""

import math

from torch import Tensor

from torchtc.core.deferred import is_any
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, flat, has_concrete_values, per_sample, root, without_repeats
from torchtc.functional.devices import exporting
from torchtc.functional.multilevel import coarse_to_fine
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.cubes.spectra import Spectra, has_spectra
from torchtc.models.preparation.noise import estimate_noise
from torchtc.models.preparation.notes import notes_on, typical_unit

# Levels differ if the greatest is over so many times the least, and so many standard errors more.
_DIFFERENT, _STANDARD_ERRORS = 1.5, 8
# A slice needs so many readings for a level of its own.
_READINGS = 30
_EXAMINED_IN_A_SLICE = 2**12


def with_estimated_noise(data: Observation, noise: str) -> Observation:
    """The data with its noise level. There is one for each band or variable, in a sample where those differ."""
    modes = data.layout.modes("V") or data.layout.modes("S")
    if not modes or not set(data.layout.smooth) - set(modes):
        return data._replace(sigma=estimate_noise(data, noise))
    mode, others = modes[0], [dim for dim in range(1, data.values.ndim) if dim != modes[0] + 1]
    counts = data.weight.sum(others, keepdim=True)
    levels = _within_slices(data, mode, noise).view_as(counts)
    if has_spectra(data.layout) and not exporting():
        levels = levels.minimum(_unexplained(data, counts) / (math.sqrt(2) if noise == "laplace" else 1))
    known = counts >= _READINGS
    margin = 1 + _STANDARD_ERRORS / 2 / counts.clamp_min(1).sqrt()
    highest, lowest = (
        flat((levels / margin).where(known, 0)).amax(1),
        flat((levels * margin).where(known, math.inf)).amin(1),
    )
    differ = highest > _DIFFERENT * lowest
    common = estimate_noise(data, noise)
    if has_concrete_values(differ) and not is_any(differ):
        return data._replace(sigma=common)
    return data.with_levels(levels.where(known & broadcastable(differ, levels), broadcastable(common, levels)))


def _within_slices(data: Observation, mode: int, noise: str) -> Tensor:
    """The bound that the differences within each slice give, with the slices of all samples as one batch."""
    layout = data.layout
    letters, shape = layout.letters[:mode] + layout.letters[mode + 1 :], layout.shape[:mode] + layout.shape[mode + 1 :]
    values, mask, weight = (t.movedim(mode + 1, 1).flatten(0, 1) for t in (data.values, data.mask, data.weight))
    return estimate_noise(Observation(values, mask, weight, Layout(letters, shape)), noise, _EXAMINED_IN_A_SLICE)


def _unexplained(data: Observation, counts: Tensor) -> Tensor:
    """The deviation of what the other bands cannot predict of each band (Bioucas-Dias and Nascimento, 2008).

    In a scene with fine detail, that bounds the noise far more closely than its differences do.
    """
    spectra = Spectra.of(data.layout)
    dims = [dim for dim in range(1, data.values.ndim) if dim != spectra.dim]
    table, weight = spectra.table(coarse_to_fine(data.filled(), data.weight, dims)), spectra.table(data.weight)
    table = table - table.mean(1, keepdim=True)
    (_, pixels, bands), covariance = table.shape, table.mT @ table
    precision = ridge_inverse(covariance, 1e-6 * covariance.diagonal(dim1=1, dim2=2) + 1e-10 * pixels)
    residual = table @ (precision / precision.diagonal(dim1=1, dim2=2)[:, None])
    squares = (residual.square() * weight).sum(1).view_as(counts)
    return root(squares / (counts.clamp_min(1) * (1 - bands / pixels)))


def with_scaled_noise(data: Observation) -> Observation:
    """Scaled data whose noise level is still in the user's units, with that scaled too."""
    assert data.sigma is not None
    data, unit = data._replace(sigma=data.sigma / data.scale), notes_on(data).unit
    if unit is None or (levels := data.levels()) is None:
        return data
    return data.with_levels((broadcastable(levels, unit) if levels.ndim == 1 else levels) / without_repeats(unit))


def levels_in_user_units(data: Observation) -> Tensor:
    """The noise level of each sample, ``(B,)``; or where it varies, with the axes of the batch."""
    levels, unit = data.levels(), notes_on(data).unit
    assert levels is not None
    if levels.ndim == 1:
        return (levels * typical_unit(data)).detach()
    levels = levels * per_sample(data.scale, levels) * (1 if unit is None else without_repeats(unit))
    return levels.expand(data.values.shape[0], *levels.shape[1:]).detach()
