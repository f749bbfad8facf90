"""Weights for a blend of estimates, from their errors on held-out entries."""

import random

import torch
from torch import Tensor

from torchtc.functional.batch import add

_PICKS = 20
# A member must lower the squared error by this share, or it is more likely to fit the held-out entries by chance.
_WORTH = 0.003
# Bagging cuts the entries into stretches, and deals them out into hands, several times over.
_STRETCHES, _HANDS, _DEALS = 16, 4, 12


def blend_weights(errors: list[Tensor]) -> list[float]:
    """Weights that sum to 1, by greedy selection with replacement (Caruana et al., 2004).

    They are multiples of 1/20, so they are piecewise constant in the data, and gradients through the blend are exact.
    """
    gram = _gram(torch.stack(errors))
    members = list(range(len(errors)))
    weights, best = _greedy(gram, members)
    for member in sorted(members, key=lambda m: float(weights[m])):
        rest = [m for m in members if m != member]
        if rest and (without := _greedy(gram, rest))[1] <= best * (1 + _WORTH):
            members, weights = rest, without[0]
    result: list[float] = weights.tolist()
    return result


def bagged_weights(errors: list[Tensor]) -> list[float]:
    """The mean of such weights over random parts of the entries, for errors that come in runs, such as in holes.

    A few bad runs would otherwise decide the whole blend.
    """
    if len(errors[0]) < _STRETCHES:
        return blend_weights(errors)
    grams = [_gram(part) for part in torch.stack(errors).tensor_split(_STRETCHES, 1)]
    lots, members = random.Random(0), list(range(len(errors)))
    deals = [lots.sample(grams, _STRETCHES) for _ in range(_DEALS)]
    hands = [add(deal[first::_HANDS]) for deal in deals for first in range(_HANDS)]
    weights = add(_greedy(hand, members)[0] for hand in hands) / len(hands)
    weights = weights * (weights >= min(1 / _PICKS, float(weights.max())))
    result: list[float] = (weights / weights.sum()).tolist()
    return result


def _gram(errors: Tensor) -> Tensor:
    errors = errors.detach().cpu().double().nan_to_num(1e6, 1e6, -1e6)
    return errors @ errors.mT


def _greedy(gram: Tensor, members: list[int]) -> tuple[Tensor, float]:
    counts = gram.new_zeros(len(gram))
    for _ in range(_PICKS):
        costs = (2 * gram @ counts + gram.diagonal()).tolist()
        counts[min(members, key=costs.__getitem__)] += 1
    weights = counts / _PICKS
    return weights, float(weights @ gram @ weights)
