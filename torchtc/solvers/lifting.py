"""An unknown that is a sum of parts, as ADMM and primal-dual splitting see it: a stack ``(B, parts, *sample)``.

A part's terms act on its slice of the stack, and all others on the sum. That is again a problem Σ g_i(K_i x).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc.core.linear_operator import Composition, Identity, LinearOperator
from torchtc.functional.batch import add, broadcastable
from torchtc.functional.differences import padded
from torchtc.solvers.data_step import through_rows
from torchtc.solvers.problem import Problem, Summand


class _Sum(LinearOperator):
    def __init__(self, count: int):
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Tensor:
        return x.sum(1)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([y] * self.count, 1)

    def norm_bound(self) -> float:
        return float(self.count**0.5)


class _Slice(LinearOperator):
    def __init__(self, index: int, count: int):
        super().__init__()
        self.index, self.count = index, count

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.index]

    def adjoint(self, y: Tensor) -> Tensor:
        return padded(y[:, None], 1, self.index, self.count - 1 - self.index)

    def norm_bound(self) -> float:
        return 1.0


def lifted(summands: Sequence[Summand], count: int) -> list[Summand]:
    """The summands as functions of the stack. The last is the fidelity, which keeps its closed form if it has one."""
    result = []
    for summand in summands:
        split = summand.split
        inner = _Sum(count) if split.part is None else _Slice(split.part, count)
        if type(split.operator) is not Identity:
            split = split._replace(operator=Composition(split.operator, inner))
        elif summand is summands[-1]:
            split = split._replace(prox=through_rows(split.prox, inner, float(count)))
        else:
            split = split._replace(operator=inner)
        result.append(summand._replace(split=split))
    return result


def stacked(start: Tensor, problem: Problem) -> Tensor:
    """The start of the iteration. The first part holds all of it."""
    return _Slice(0, len(problem.parts)).adjoint(start) if problem.parts else start


def summed(x: Tensor, problem: Problem) -> Tensor:
    """The unknown, from the variable of the iteration."""
    return x.sum(1) if problem.parts else x


def acts_on_parts(summands: Sequence[Summand], problem: Problem) -> bool:
    """Whether each summand acts on one part as it is, and each part has one."""
    plain = all(type(summand.operator) is _Slice for summand in summands)
    return plain and len({summand.split.part for summand in summands}) == len(problem.parts) > 0


def fitted_parts(b: Tensor, summands: Sequence[Summand], penalties: Sequence[Tensor], fidelity: Summand) -> Tensor:
    """ADMM's step for the stack, if :func:`acts_on_parts`. The parts share the data step by their inverse penalties."""
    count = b.shape[1]
    pairs = list(zip(summands, penalties, strict=True))
    steps = torch.stack([1 / add(rho for summand, rho in pairs if summand.split.part == i) for i in range(count)], 1)
    shares = broadcastable(steps.flatten(), b[:, 0]).unflatten(0, steps.shape)
    targets = b * shares
    change = (fidelity.prox(targets, steps.mean(1)) - targets).sum(1, keepdim=True)
    return torch.addcmul(targets, change, shares / shares.sum(1, keepdim=True))
