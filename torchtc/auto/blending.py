"""Weights for a blend of estimates, from their errors on held-out entries."""

import random
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc.functional.batch import add

_PICKS = 20
# A member must lower the squared error by this share, or it is more likely to fit the held-out entries by chance.
_WORTH = 0.003
# On n entries, chance alone lowers it by up to about this over n.
_CHANCE = 3
# Bagging cuts the entries into stretches, and deals them out into hands, several times over.
_STRETCHES, _HANDS, _DEALS = 16, 4, 12
# A gain of this many standard errors is taken for luck. It is over 1, since the weights were fitted to those errors.
_LUCK = 1.5


def blend_weights(errors: list[Tensor]) -> list[float]:
    """Weights that sum to 1, by greedy selection with replacement (Caruana et al., 2004).

    They are multiples of 1/20, so they are piecewise constant in the data, and gradients through the blend are exact.
    """
    gram = _gram(torch.stack(errors))
    members = list(range(len(errors)))
    weights, best = _greedy(gram, members)
    for member in sorted(members, key=lambda m: float(weights[m])):
        rest = [m for m in members if m != member]
        if rest and (without := _greedy(gram, rest))[1] <= best * (1 + max(_WORTH, _CHANCE / len(errors[0]))):
            members, weights = rest, without[0]
    result: list[float] = weights.tolist()
    return result


def bagged_weights(errors: list[Tensor], plain: Sequence[int] = ()) -> list[float]:
    """The mean of such weights over random parts of the entries, for errors that come in runs, such as in holes.

    A few bad runs would otherwise decide the whole blend. As far as its gain over a blend of the ``plain`` members
    could be luck, it gives way to that.
    """
    if len(errors[0]) < _STRETCHES:
        return blend_weights(errors)
    grams = [_gram(part) for part in torch.stack(errors).tensor_split(_STRETCHES, 1)]
    lots, members = random.Random(0), list(range(len(errors)))
    deals = [lots.sample(grams, _STRETCHES) for _ in range(_DEALS)]
    hands = [add(deal[first::_HANDS]) for deal in deals for first in range(_HANDS)]

    def bagged(among: list[int]) -> Tensor:
        weights = _greedy(torch.stack(hands), among)[0].mean(0)
        weights = weights * (weights >= min(1 / _PICKS, float(weights.max())))
        return weights / weights.sum()

    weights = bagged(members)
    if plain:
        simple, stack = bagged(list(plain)), torch.stack(grams)
        ours, theirs = (w @ stack @ w / (simple @ stack.mean(0) @ simple + 1e-300) for w in (weights, simple))
        # The standard error of the ratio of the two sums, against how far that ratio is below 1.
        variance = float((ours - ours.mean() * theirs).var()) / _STRETCHES
        luck = (_LUCK**2 * variance / max(1 - float(ours.mean()), 1e-9) ** 2) ** 2
        weights = torch.lerp(weights, simple, min(1.0, luck)) if luck > 1 / _PICKS else weights
    result: list[float] = weights.tolist()
    return result


def _gram(errors: Tensor) -> Tensor:
    errors = errors.detach().cpu().double().nan_to_num(1e6, 1e6, -1e6)
    return errors @ errors.mT


def _greedy(gram: Tensor, members: list[int]) -> tuple[Tensor, Tensor]:
    """The weights among ``members`` and their squared error, for one Gram matrix or a stack of them."""
    counts, own = torch.zeros_like(gram[..., 0]), gram.diagonal(dim1=-2, dim2=-1)
    barred = torch.full_like(own, torch.inf)
    barred[..., members] = 0
    for _ in range(_PICKS):
        costs = 2 * (gram @ counts[..., None])[..., 0] + own + barred
        counts.scatter_add_(-1, costs.argmin(-1, keepdim=True), torch.ones_like(counts))
    weights = counts / _PICKS
    return weights, (weights * (gram @ weights[..., None])[..., 0]).sum(-1)
