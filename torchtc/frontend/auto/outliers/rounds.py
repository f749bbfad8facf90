"""The readings that the rest of a sample contradicts.

The readings are dealt into folds, and a quick model predicts each fold from the others. Every reading is judged
anew in each round, so one that was set aside can return.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.frontend.auto.axes import described
from torchtc.frontend.auto.effort import EFFORTS
from torchtc.frontend.auto.logarithms import with_logarithms
from torchtc.frontend.auto.model import Auto
from torchtc.frontend.auto.outliers.contrast import Contrast, as_batch, quantiles
from torchtc.frontend.auto.outliers.cubes import faults_of_cube
from torchtc.frontend.auto.outliers.evidence import judged, usual_size, without_lines
from torchtc.frontend.auto.outliers.fibres import dead_lines, stripe_offsets
from torchtc.frontend.auto.outliers.wild import bursts, set_apart
from torchtc.functional.batch import draw
from torchtc.functional.multilevel import coarse_to_fine
from torchtc.models.cubes.spectra import has_spectra
from torchtc.models.gaps.runs import positions_along
from torchtc.models.preparation.variables import standardised
from torchtc.solvers.request import Request

_ROUNDS = 4
# The folds must not be the entries that a model holds out for itself, which come from small seeds.
_SEED = 100
# There are between so many folds, as far as they have this many entries together.
_FEWEST_FOLDS, _MOST_FOLDS, _FOLDED_ENTRIES = 3, 8, 2**16
# So many entries are predicted in one batch.
_AT_ONCE = 2**19
# With fewer readings, nothing can be told.
_READINGS = 30
# At first a reading is suspect if it lies so many times its neighbours' scale beyond them.
_SUSPECT = 2.0
# A wild reading is brought in to this many ranges of the others, so that its square cannot overflow.
_FAR = 1e6
# The rounds end once they change under this share of the readings set aside, plus this share of all.
_SETTLED, _NEGLIGIBLE = 0.05, 1e-4
# The other bands predict a reading of a cube if at least this share is observed.
_SEEN_OF_A_CUBE = 0.25
# The bulk lacks this share at each end, by so many readings. The others are kept within so many of its ranges.
_TAIL, _EXAMINED, _BEYOND_BULK = 1e-3, 100_000, 3


class _Quick(Auto):
    """``auto`` without the later turns of its search, which have the slow models."""

    efforts: ClassVar = {"fast": EFFORTS["fast"]._replace(last_turn=2, warns=False)}


class Faults(NamedTuple):
    """The readings that are ``wrong``, and the ``offsets`` of those in stripes, in the user's units."""

    wrong: Tensor
    offsets: Tensor


def faults_of(data: Observation, tolerated: float = 0.0) -> Faults:
    """Those of a batch in the user's units. A reading that is within ``tolerated`` of its surroundings is kept."""
    with torch.no_grad():
        found = [_faults(data.take([row]), tolerated) for row in range(len(data.values))]
    return Faults(*map(torch.cat, zip(*found, strict=True)))


def _beyond(tolerated: float, data: Observation, wrong: Tensor) -> Tensor:
    """Those of the ``wrong`` readings that are further than that from an interpolation of the others."""
    if not tolerated or not (others := data.restricted(~wrong)).mask.any():
        return wrong
    expected = coarse_to_fine(others.filled(), others.weight, [mode + 1 for mode in data.layout.smooth])
    return wrong & ((data.values - expected).abs() > tolerated)


def _faults(data: Observation, tolerated: float) -> Faults:
    """Whole fibres come first, since their readings bear one another out."""
    if not described(data, scalable=True)[0].is_picture:
        return Faults(_beyond(tolerated, data, _wrong(data)), torch.zeros_like(data.values))
    dead = dead_lines(data)
    alive = data.restricted(~dead)
    offsets = stripe_offsets(alive)
    if has_spectra(data.layout) and alive.weight.mean() >= _SEEN_OF_A_CUBE:
        scaled = _in_range_of_bulk(alive)
        wrong, offsets = faults_of_cube(scaled.to(torch.float32), dead, (offsets / scaled.scale).float())
        offsets = offsets.to(data.values.dtype) * scaled.scale
    else:
        wrong = _wrong(alive._replace(values=(alive.values - offsets) * alive.weight))
    wrong = _beyond(tolerated, alive, wrong)
    return Faults(wrong | dead, offsets * (alive.mask & ~wrong))


def _in_range_of_bulk(data: Observation) -> Observation:
    """A sample with all but its few wildest readings in [0, 1]. Those are brought in, or they would hide the rest."""
    readings = data.values[data.mask]
    low, high = quantiles(readings[None, :: len(readings) // _EXAMINED | 1, None], _TAIL, 1 - _TAIL)
    low, scale = low.flatten(), (high - low).flatten()
    scale = scale.where(scale > 0, 1)
    values = ((data.values - low) / scale).clamp(-_BEYOND_BULK, 1 + _BEYOND_BULK) * data.weight
    return data._replace(values=values, scale=scale, offset=low)


def _wrong(data: Observation) -> Tensor:
    (layout,), wild = set_apart(data, scalable=True)
    wild = torch.zeros_like(data.mask) if wild is None else wild
    if data.observed < _READINGS:
        return wild
    # Many wrong readings hide the order of an axis, so the first suspects are sought along all that may have one.
    given = data._replace(layout=data.layout.relabelled(layout.modes("V"), "V"))
    contrast = Contrast.of(given)
    suspects, distance = (as_batch(t, given) for t in (contrast.excess > _SUSPECT * contrast.scale, contrast.distance))
    wrong = wild | without_lines(suspects, distance, given) | bursts(given, as_batch(contrast.outward, given))
    scaled = _scaled(data._replace(layout=described(data.restricted(~wrong), scalable=True)[0]), wild)
    predict, errors = _predictor(scaled.restricted(~wrong)), None
    for turn in range(_ROUNDS):
        last, errors = errors, (predict(scaled.restricted(~wrong), turn) - scaled.values).abs().nan_to_num(0)
        size = usual_size(scaled, errors, wrong)
        # A model that is fitted to each fold can miss a good reading by bad luck. Those of pictures fit little.
        least = errors if last is None or scaled.layout.is_picture else errors.minimum(last)
        before, wrong = wrong, wild | without_lines(judged(scaled, least, size, wrong), errors, scaled)
        if (wrong ^ before).sum() <= _SETTLED * wrong.sum() + _NEGLIGIBLE * data.observed:
            break
    # Without those, others may stand out.
    while (more := set_apart(data.restricted(~wrong), scalable=True)[1]) is not None:
        wrong = wrong | more
    return wrong


def _scaled(data: Observation, wild: Tensor) -> Observation:
    """All readings, in the units in which ``auto`` would see those that are not wild."""
    tame = standardised(with_logarithms(data.restricted(~wild))).normalised(clearance=None)
    values = tame.from_user(data.values).clamp(-_FAR, _FAR) * data.weight
    return tame._replace(values=values, mask=data.mask, weight=data.weight)


def _folds(data: Observation, count: int, turn: int) -> Tensor:
    """A random fold for each entry. The cells of a row, neighbours in a series, or colours get different ones."""
    draws = (draw(data.layout.shape, data.values, _SEED + turn) * count).long()[None]
    for mode in data.layout.modes("V") or data.layout.smooth[: data.layout.is_series] or data.layout.colour:
        place = torch.arange(draws.shape[mode + 1], device=draws.device)
        draws = (draws.index_select(mode + 1, place - place % count) + positions_along(draws, mode + 1)) % count
    return draws


def _predictor(data: Observation) -> Callable[[Observation, int], Tensor]:
    """A function that predicts each entry of such data without the fold that it is in, which depends on the turn."""
    count = min(_MOST_FOLDS, max(_FEWEST_FOLDS, _FOLDED_ENTRIES // data.values.numel()))
    folds = partial(_folds, data, count)
    hidden = data.mask & (folds(0) == 0)
    request = Request(settled=data.observed < 0)
    model = _Quick(effort="fast").solve_observation(data.restricted(~hidden)._replace(wanted=hidden), request).model

    def predict(kept: Observation, turn: int) -> Tensor:
        fold, predicted = folds(turn), torch.zeros_like(kept.values)
        for numbers in torch.arange(count, device=fold.device).split(max(1, _AT_ONCE // fold.numel())):
            own = fold == numbers.view(-1, *[1] * (fold.ndim - 1))
            batch = kept.take([0] * len(numbers)).restricted(~own)._replace(wanted=None)
            # Every fold predicts the readings that are set aside.
            shares = torch.where(kept.mask, own, 1 / count)
            predicted += (model.solve_observation(batch, Request()).value * shares).sum(0)
        return predicted

    return predict
