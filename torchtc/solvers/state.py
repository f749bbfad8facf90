"""What an iteration is, and operations on its state: any nest of tuples with batch-first tensors in it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from torchtc.functional.batch import broadcastable, tiny

# The iteration index that asks for the fixed-point map itself: the last learned steps, and no adaptation.
STATIONARY = -1

Point = tuple[Tensor, ...]
Part = TypeVar("Part")


class Iteration(Protocol):
    """What the loop runs. A state is a named tuple whose ``point`` holds the variables of the fixed-point map.

    The problem is whatever the solver has bound for this call.
    """

    def init(self, problem: Any, start: Tensor) -> Any:
        """The first state, from the estimate ``start``."""

    def step(self, state: Any, problem: Any, k: int) -> Any:
        """The state after iteration ``k``, counted from 0."""

    def residual(self, old: Any, new: Any, problem: Any) -> Tensor:
        """A relative distance from convergence for each sample, given the last step's input and output."""

    def estimate(self, state: Any, problem: Any) -> Any:
        """The completed batch."""


class Methods:
    """An iteration that is put together from its four functions."""

    def __init__(self, init: Any, step: Any, residual: Any, estimate: Any):
        self.init, self.step, self.residual, self.estimate = init, step, residual, estimate


def transform(function: Callable[..., Tensor], tree: Any, *others: Any) -> Any:
    """Apply ``function`` to the matching tensors of nests of one structure."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {key: transform(function, tree[key], *[other[key] for other in others]) for key in tree}
    if not isinstance(tree, tuple | list):
        return tree
    parts = [transform(function, *group) for group in zip(tree, *others, strict=True)]
    return type(tree)(*parts) if hasattr(tree, "_fields") else list(parts) if isinstance(tree, list) else tuple(parts)


def select(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    """Per sample, ``chosen`` where ``condition`` holds. Tensors that both share need no batch axis."""
    return transform(lambda a, b: a if a is b else torch.where(broadcastable(condition, a), a, b), chosen, otherwise)


def overwritten(old: Sequence[Part], new: Iterable[Part]) -> Sequence[Part]:
    """The ``new`` parts of a state, which are computed one after another.

    The ``old`` ones are a list only if nobody reads them after this step. Each is then freed as soon as its successor
    exists, which saves a third of ADMM's memory. No tensor is changed.
    """
    if not isinstance(old, list):
        return tuple(new)
    for index, part in enumerate(new):
        old[index] = part
    return old


def difference(a: Point, b: Point) -> Point:
    """``a - b``, part by part."""
    return tuple([x - y for x, y in zip(a, b, strict=True)])


def relative(squared: Tensor, reference: Tensor) -> Tensor:
    """``sqrt(squared / reference)``, for residuals, which carry no gradient."""
    return (squared / reference.clamp_min(tiny(reference))).sqrt()
