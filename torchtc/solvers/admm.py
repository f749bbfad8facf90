"""The alternating direction method of multipliers, for f(x) + Σ g_i(K_i x).

Each summand has a split z_i, a penalty ρ_i and a scaled multiplier u_i. With v_i = z_i + u_i, one iteration is

    z_i = prox_{g_i/ρ_i}(v_i)
    x   = argmin Σ ρ_i ‖K_i x − (2 z_i − v_i)‖²
    v_i ← v_i + relaxation · (K_i x − z_i)

If ρ_i changes, it does so after the first line, and v_i changes with it so that ρ_i u_i stays the same.
If every K_iᵀK_i is the identity, f goes into the step for x. Otherwise it is one more split.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.linear_operator import is_isometry
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, Terms
from torchtc.functional.batch import Scalar, add, broadcastable, energy, inner, tiny
from torchtc.signatures import typed
from torchtc.solvers.copies import is_ours
from torchtc.solvers.lifting import acts_on_parts, fitted_parts, stacked, summed
from torchtc.solvers.normal_equations import Basis, diagonalise, solve_exactly, solve_roughly
from torchtc.solvers.problem import Problem, Summand
from torchtc.solvers.splitting import SplittingSolver, has_data_step
from torchtc.solvers.state import STATIONARY, overwritten, relative
from torchtc.torch_internals import surely

# A first penalty makes the threshold of its prox this share of the data's deviation.
_FIRST_THRESHOLD = 0.4
_BALANCE_EVERY = 5
# Convergence is guaranteed once the penalties stop changing.
_BALANCE_UNTIL = 300
# How far, in powers of two, one balancing may move a penalty, and all balancings together.
_LONGEST_MOVE, _WIDEST_RANGE = 1, 8
# The relative error of an iteration, in units of the dtype's precision.
_ROUNDING = 4


class SplitState(NamedTuple):
    """A split z_i and its penalty ρ_i. Balancing has moved that from ``first_penalty`` by a power of two."""

    z: Tensor
    penalty: Tensor
    first_penalty: Tensor
    log2_penalty_scale: Tensor


class State(NamedTuple):
    """The variables of one iteration.

    Attributes:
        point: The v_i, followed by x if the next iteration depends on it.
        stable: 1 as long as a sample follows the learned steps.
        split_weights: For subclasses that adapt the weights, a factor on each of the leading splits.
    """

    point: Sequence[Tensor]
    splits: Sequence[SplitState]
    x: Tensor
    stable: Tensor
    split_weights: Tensor | None = None


class Parameters(NamedTuple):
    """What differs from one iteration to the next.

    Attributes:
        splits: The weighted summands that have a variable z_i.
        fidelity: f, if the step for x takes it.
        penalty_divisors: What each split's penalty is divided by; ``None`` if no penalty changes.
        balance: 1 if the penalties are balanced now, and otherwise ``None``. A compiled step gets 0 in place of that.
        stationary: Whether this is the plain map, from which the implicit gradient comes.
    """

    splits: list[Summand]
    fidelity: Summand | None
    penalty_divisors: list[Scalar] | None
    balance: int | None
    stationary: bool


class LinearSystem(NamedTuple):
    """How the step for x is taken: by the prox of f, exactly in some ``bases``, or else by conjugate gradients."""

    by_prox: bool
    bases: tuple[Basis, ...] | None


class ADMM(SplittingSolver):
    """Over-relaxed ADMM with one self-balancing penalty ρ for each split and sample.

    The linear system is solved exactly for identities and differences (by the DCT for forward differences),
    and by warm-started conjugate gradients for any other operator.

    Args:
        terms: The regularizers and constraints. A list in place of one holds a term for each iteration.
        fidelity: The term that ties ``x`` to the observations; exact agreement by default.
        penalty: A multiplier on the first penalties, which come from the terms' weights and the data's spread.
        relaxation: Between 0 and 2; 1 is plain ADMM.
        balance: Move each ρ, by powers of two, towards the ratio of the changes in its multiplier and its split.
        growth: A factor on every ρ for each iteration. Above 1 it makes a nonconvex problem settle, though not
            at an exact minimum.
        schedule: ``(data, k)`` to a factor on every ρ at iteration k, one a sample, or to ``None`` once it is over.
        **options: Those of :class:`Solver`, and ``operator``: H, if the data measures H x instead of x.
    """

    check_every = _BALANCE_EVERY
    tight_below = 2e-3  # balancing may raise a penalty, and a lower threshold magnifies the rounding

    @typed
    def __init__(
        self,
        terms: Iterable[Terms],
        fidelity: Terms | None = None,
        *,
        penalty: float = 1.0,
        relaxation: float = 1.7,
        balance: bool = True,
        growth: float = 1.0,
        schedule: Callable[[Observation, int], Scalar | None] | None = None,
        **options: Any,
    ):
        super().__init__(terms, fidelity, **options)
        self.penalty = checks.number("penalty", penalty, strict=True)
        self.relaxation = checks.number("relaxation", relaxation, 0, 2, strict=True)
        self.balance = checks.choice("balance", balance, (True, False))
        self.growth = checks.number("growth", growth, 1)
        self.schedule = schedule

    def split_terms(self, terms: Sequence[Any], problem: Problem) -> list[Summand]:
        # Splits that differ only in their weights would get the same iterates, since penalties go with the weights.
        summands = super().split_terms(terms, problem)
        return [summand.times(summand.split.if_merged) for summand in summands if summand.split.if_merged]

    def precompute(self, problem: Problem) -> LinearSystem:
        operators = [summand.operator for summand in problem.stages[0]]
        if has_data_step(problem) and acts_on_parts(problem.stages[0][:-1], problem):
            return LinearSystem(True, ())
        by_prox = has_data_step(problem) and len(operators) > 1 and all(map(is_isometry, operators))
        return LinearSystem(by_prox, diagonalise(operators, problem.unknown.values))

    def narrowing(self, problem: Problem) -> Callable[[Problem, Sequence[int]], Problem] | None:
        return super().narrowing(problem) if self.schedule is None or is_ours(self.schedule) else None

    def first_penalty(self, problem: Problem) -> Scalar:
        """The multiplier on the first penalties: a number, or one value a sample."""
        return self.penalty

    def init(self, problem: Problem, start: Tensor) -> State:
        splits, _ = _separated(self.first_summands(problem), problem)
        start = stacked(start, problem)
        unit = self.first_penalty(problem) / (_FIRST_THRESHOLD * problem.deviation)
        # The floor keeps a penalty positive where a weight given as a tensor is zero.
        from_slopes = [None if split.slope is None else (split.slope + 1e-6) * unit for split in splits]
        known = [penalty for penalty in from_slopes if penalty is not None]
        for_constraints = add(known) if known else torch.full_like(unit, self.penalty)
        first_penalties = tuple([for_constraints if penalty is None else penalty for penalty in from_slopes])
        factor = self._scheduled(problem, 0)
        zeros, ones = torch.zeros_like(unit), torch.ones_like(unit)
        images = [split.operator(start) for split in splits]
        states = [
            SplitState(z, first if factor is None else first * factor, first, zeros)
            for z, first in zip(images, first_penalties, strict=True)
        ]
        return State((*images, start) if _needs_last_x(problem) else tuple(images), tuple(states), start, ones)

    def disposable(self, state: State) -> State:
        return state._replace(point=list(state.point), splits=list(state.splits))

    def parameters_at(self, state: State, problem: Problem, k: int) -> Parameters:
        splits, fidelity = _separated(self.summands_at(state, problem, k), problem)
        if state.split_weights is not None:
            splits[: state.split_weights.shape[1]] = map(Summand.times, splits, state.split_weights.unbind(1))
        # 1 or 0, by arithmetic. A compiled step multiplies by it, where a branch would need a second graph.
        due = max(0, min(1, k, _BALANCE_UNTIL + 1 - k) - k % _BALANCE_EVERY)
        balance = due if self.balance and not surely(due == 0) else None
        scheduled = self._scheduled(problem, k)
        divisors = None
        if balance is not None or scheduled is not None or ((self.loop.learn or self.growth > 1) and k != STATIONARY):
            grown: Scalar = 1.0 if self.growth == 1 else 2 ** min(k * math.log2(self.growth), 2 * _WIDEST_RANGE)
            grown = grown if scheduled is None else grown * scheduled
            factors = self.step_factors(k, state.stable)
            divisors = [factors[split.term] / grown for split in splits]
        return Parameters(splits, fidelity, divisors, balance, k == STATIONARY)

    def step(self, state: State, problem: Problem, parameters: Parameters) -> State:
        operators = [summand.operator for summand in parameters.splits]
        old_penalties = [split.penalty for split in state.splits]
        splits = overwritten(state.splits, (self._next_split(state, parameters, i) for i in range(len(operators))))
        point = state.point if parameters.penalty_divisors is None else _rescaled(state.point, splits, old_penalties)
        targets = (torch.lerp(v, split.z, 2.0) for v, split in zip(point, splits, strict=False))
        x = _least_squares(targets, [split.penalty for split in splits], state, problem, parameters)
        sums = (
            torch.add(v, operator(x), alpha=self.relaxation).sub_(split.z, alpha=self.relaxation)
            for v, operator, split in zip(point, operators, splits, strict=False)
        )
        point = overwritten(point, chain(sums, [x] if _needs_last_x(problem) else []))
        return State(point, splits, x, self.still_stable(state.stable, state.x, x, problem), state.split_weights)

    def _advance(self, state: State, problem: Problem, k: int) -> State:
        state = super()._advance(state, problem, k)
        if not torch.compiler.is_compiling():
            return state
        # The next step only measures the z_i. One that gained a gradient later than the others would cost a graph.
        return state._replace(splits=tuple([split._replace(z=split.z.detach()) for split in state.splits]))

    def _next_split(self, state: State, parameters: Parameters, i: int) -> SplitState:
        """z_i = prox_{g_i/ρ_i}(v_i), and the ρ_i for the rest of this iteration."""
        summand, old, divisors = parameters.splits[i], state.splits[i], parameters.penalty_divisors
        z = summand.prox(state.point[i], 1 / old.penalty)
        scale = old.log2_penalty_scale
        if parameters.balance is not None:
            move = self._imbalance(summand, state.x, old.z, z) * parameters.balance
            scale = (scale + move).clamp(-_WIDEST_RANGE, _WIDEST_RANGE)
        penalty = old.penalty if divisors is None else old.first_penalty * 2**scale / divisors[i]
        return SplitState(z, penalty, old.first_penalty, scale)

    def _imbalance(self, split: Summand, x: Tensor, old: Tensor, new: Tensor) -> Tensor:
        """log₂ of the change in a multiplier over that in its split, from ``old`` to ``new``.

        It is a whole number, and so piecewise constant, which keeps gradients exact.
        """
        with torch.no_grad():
            split_change = energy([new - old])
            change = (split.operator(x) - old).mul_(self.relaxation).add_(old).sub_(new)
            # Changes at the level of rounding say nothing.
            floor = (10 * torch.finfo(new.dtype).eps) ** 2 * inner(new, new) + tiny(new)
            squared = (inner(change, change) + floor) / (split_change + floor)
            return (squared.log2() / 2).trunc().clamp(-_LONGEST_MOVE, _LONGEST_MOVE)

    def _scheduled(self, problem: Problem, k: int) -> Scalar | None:
        return None if self.schedule is None or k == STATIONARY else self.schedule(problem.data, k)

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """The larger of the gaps K x − z against the data's spread, and of ρ times them against the multipliers."""
        primal, dual, multipliers = [], [], []
        rounding = (_ROUNDING * torch.finfo(new.x.dtype).eps) ** 2 * energy([new.x])
        for summand, v, (z, rho, *_) in zip(problem.stages[0], new.point, new.splits, strict=False):
            # Rounding leaves a gap that no iteration closes, and a large penalty would magnify it beyond a tolerance.
            squared = (energy([summand.operator(new.x) - z]) - rounding * summand.operator.norm_bound() ** 2).relu()
            primal.append(rho * squared)
            dual.append(rho * rho * squared)
            multipliers.append(rho * rho * energy([v - z]))
        variation = problem.deviation**2 * new.x[0].numel()
        total_penalty = add(split.penalty for split in new.splits)
        # Where the multipliers vanish, as when a constant fits within the noise, only the first measure is left.
        floor = 1e-4 * variation * total_penalty**2
        residual = relative(add(primal), variation * total_penalty)
        return residual if self.growth > 1 else residual.maximum(relative(add(dual), add(multipliers) + floor))

    def estimate(self, state: State, problem: Problem) -> Tensor:
        x = summed(_projected(state, problem), problem)
        floor = getattr(problem.terms[-1], "_floor", None) if problem.operator is None else None
        return x if floor is None else x.clamp_min(floor)

    def parts_of(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return dict(zip(problem.parts, _projected(state, problem).unbind(1), strict=True)) if problem.parts else {}


def _projected(state: State, problem: Problem) -> Tensor:
    """x, within the fidelity if that is a constraint with a projection."""
    x = state.point[-1] if _needs_last_x(problem) else state.x
    projected = isinstance(problem.terms[-1], Constraint) and has_data_step(problem)
    return problem.stages[0][-1].prox(x, 1.0) if projected else x


def _separated(summands: list[Summand], problem: Problem) -> tuple[list[Summand], Summand | None]:
    """The summands that are split off, and the fidelity if the step for x takes it."""
    return (summands[:-1], summands[-1]) if problem.precomputed.by_prox else (summands, None)


def _needs_last_x(problem: Problem) -> bool:
    """Whether an iteration depends on the last x: as the start of conjugate gradients, or through the weights."""
    return problem.precomputed.bases is None or problem.weight_function is not None


def _rescaled(point: Sequence[Tensor], splits: Sequence[SplitState], old_penalties: list[Tensor]) -> Sequence[Tensor]:
    """The v_i for the new penalties."""
    sums = (
        torch.lerp(split.z, v, broadcastable(old / split.penalty, v))
        for v, split, old in zip(point, splits, old_penalties, strict=False)
    )
    return overwritten(point, chain(sums, point[len(splits) :]))


def _least_squares(
    targets: Iterable[Tensor], penalties: Sequence[Tensor], state: State, problem: Problem, parameters: Parameters
) -> Tensor:
    """argmin Σ ρ_i ‖K_i x − target_i‖² / 2, plus f if that is no split."""
    operators = [summand.operator for summand in parameters.splits]
    b = torch.zeros_like(state.x)
    for operator, penalty, target in zip(operators, penalties, targets, strict=True):
        b = torch.addcmul(b, broadcastable(penalty, b), operator.adjoint(target))
    if parameters.fidelity is not None and problem.parts:
        return fitted_parts(b, parameters.splits, penalties, parameters.fidelity)
    if parameters.fidelity is not None:
        return parameters.fidelity.prox(b / broadcastable(add(penalties), b), 1 / add(penalties))
    if problem.precomputed.bases is not None:
        return solve_exactly(operators, penalties, b, problem.precomputed.bases)
    return solve_roughly(operators, penalties, b, state.point[-1], linear=parameters.stationary)
