"""The alternating direction method of multipliers, for f(x) + Σ g_i(K_i x).

With v_i = z_i + u_i, the sum of a split and its scaled multiplier, one iteration is

    z_i = prox_{g_i/ρ_i}(v_i)
    x   = argmin Σ ρ_i ‖K_i x − (2 z_i − v_i)‖²
    v_i ← v_i + relaxation · (K_i x − z_i)

If every K_iᵀK_i is the identity, f goes into the step for x. Otherwise it is one more split.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, Split, Terms, as_split, is_isometry
from torchtc.functional.batch import Scalar, add, broadcastable, energy, inner, tiny, tracked, writable
from torchtc.solvers.compilation import known_to_be_zero
from torchtc.solvers.normal_equations import Basis, diagonalise, solve_exactly, solve_roughly
from torchtc.solvers.splitting import SplittingSolver, spread_of_unknown, weighted
from torchtc.solvers.state import STATIONARY, Point, relative

# A first penalty makes the threshold of its prox this share of the data's deviation.
_FIRST_THRESHOLD = 0.4
_BALANCE_EVERY = 5
# Convergence is guaranteed once the penalties stop changing.
_BALANCE_UNTIL = 300
# How far, in powers of two, one balancing may move a penalty, and all of them together.
_LONGEST_MOVE, _WIDEST_RANGE = 1, 8
# The relative error of an iteration, in units of the dtype's precision.
_ROUNDING = 4


class State(NamedTuple):
    """``point`` holds the v_i, followed by x if the linear system is solved iteratively."""

    point: Point
    x: Tensor
    splits: Any
    first_penalties: Point
    octaves: Point
    penalties: Point
    deviation: Tensor
    bases: tuple[Basis, ...] | None
    spread: Tensor
    calm: Tensor
    #: For subclasses that adapt the weights: a multiplier for each sample and leading split.
    gains: Tensor | None = None
    #: Whether nobody reads this state after the next step, which may then write into it.
    spent: bool = False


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
        self.steps = self.factors("steps", len(self.terms) + 1)

    def _splits(self, data: Observation, k: int) -> tuple[Split | None, list[Split], list[int]]:
        """The fidelity if the step for x takes it, and otherwise the splits with the fidelity as their last."""
        fidelity, splits, owners = self.summands(data, k)
        if self.operator is not None:
            return None, splits, owners
        if splits and all(is_isometry(split.operator) for split in splits):
            return fidelity, splits, owners
        return None, [*splits, fidelity], [*owners, len(self.terms)]

    def init(self, data: Observation, start: Tensor) -> State:
        _, splits, _ = self._splits(data, 0)
        deviation = data.deviation()
        unit = self.penalty / (_FIRST_THRESHOLD * deviation)
        # The floor keeps a penalty positive where a weight given as a tensor is zero.
        own = [None if split.slope is None else (split.slope + 1e-6) * unit for split in splits]
        known = [penalty for penalty in own if penalty is not None]
        shared = add(known) if known else torch.full_like(unit, self.penalty)
        penalties = tuple([shared if penalty is None else penalty for penalty in own])
        bases = diagonalise([split.operator for split in splits], start)
        images = tuple([split.operator(start) for split in splits])
        point = images if bases is not None else (*images, start)
        octaves = tuple([torch.zeros_like(unit) for _ in splits])
        factor = self._scheduled(data, 0)
        first = penalties if factor is None else tuple([rho * factor for rho in penalties])
        return State(
            point,
            start,
            images,
            penalties,
            octaves,
            first,
            deviation.detach(),
            bases,
            spread_of_unknown(data, deviation),
            torch.ones_like(unit),
        )

    def step(self, state: State, data: Observation, k: int) -> State:
        fidelity, splits, owners = self._splits(data, k)
        if state.gains is not None:
            splits[: state.gains.shape[1]] = map(weighted, splits, state.gains.unbind(1))
        operators = [split.operator for split in splits]
        v, z = list(state.point[: len(splits)]), state.splits if state.spent else list(state.splits)
        octaves, penalties = list(state.octaves), list(state.penalties)
        # 1 or 0, by arithmetic. A compiled step multiplies by it, where a branch would need a second graph.
        due = max(0, min(1, k, _BALANCE_UNTIL + 1 - k) - k % _BALANCE_EVERY)
        balancing = self.balance and not known_to_be_zero(due)
        factors, b = self._divisors(state, data, k, balancing=balancing), torch.zeros_like(state.x)
        reuse = state.spent and k > 0  # at first the v_i are the caller's start
        for i, split in enumerate(splits):
            old, z[i] = z[i] if balancing else None, state.x  # which frees the last z_i
            z[i] = split.prox(v[i], 1 / penalties[i])
            if old is not None:
                octaves[i] = self._balanced(state, i, split, old, z[i], due)
            if factors is not None:
                penalties[i] = state.first_penalties[i] * 2 ** octaves[i] / factors[owners[i]]
            reuse = reuse and not tracked(v[i], z[i], penalties[i], b) and z[i].data_ptr() != v[i].data_ptr()
            if factors is not None:
                change = broadcastable(state.penalties[i] / penalties[i], v[i])
                v[i] = torch.lerp(z[i], v[i], change, out=v[i] if reuse else None)  # the multiplier ρu stays as it is
            pull = split.operator.adjoint(torch.lerp(v[i], z[i], 2.0))
            b = torch.addcmul(b, broadcastable(penalties[i], b), pull, out=b if reuse else None)
            del old, pull

        if fidelity is not None:
            x = fidelity.prox(b / broadcastable(add(penalties), b), 1 / add(penalties))
        elif state.bases is not None:
            x = solve_exactly(operators, penalties, b, state.bases)
        else:
            x = solve_roughly(operators, penalties, b, state.point[-1], linear=k == STATIONARY)

        del b
        for i, operator in enumerate(operators):
            moved = torch.add(v[i], operator(x), alpha=self.relaxation, out=v[i] if reuse and not tracked(x) else None)
            v[i] = moved.sub_(z[i], alpha=self.relaxation)
        point = tuple(v) if state.bases is not None else (*v, x)
        kept = z if state.spent else tuple([part.detach() for part in z])
        calm = self.still_calm(state.calm, state.x, x, state.spread)
        return state._replace(
            calm=calm, point=point, x=x, splits=kept, octaves=tuple(octaves), penalties=tuple(penalties)
        )

    def _first_state(self, data: Observation, start: Tensor) -> State:
        state = self.init(data, start)
        alone = type(self) is ADMM and self.gradient == "unrolled" and writable(start)
        return state._replace(splits=list(state.splits), spent=True) if alone else state

    def _divisors(self, state: State, data: Observation, k: int, *, balancing: bool) -> list[Scalar] | None:
        """What each term's penalty is divided by at iteration ``k``; ``None`` if no penalty changes."""
        scheduled = self._scheduled(data, k)
        if not (balancing or scheduled is not None or ((self.learn or self.growth > 1) and k != STATIONARY)):
            return None
        grown: Scalar = 1.0 if self.growth == 1 else 2 ** min(k * math.log2(self.growth), 2 * _WIDEST_RANGE)
        grown = grown if scheduled is None else grown * scheduled
        return [factor / grown for factor in self.step_factors(k, state.calm)]

    def _scheduled(self, data: Observation, k: int) -> Scalar | None:
        return None if self.schedule is None or k == STATIONARY else self.schedule(data, k)

    def _balanced(self, state: State, i: int, split: Split, old: Tensor, z: Tensor, due: int) -> Tensor:
        """The exponent of penalty ``i``. Whole numbers make it piecewise constant, so gradients stay exact."""
        with torch.no_grad():
            split_change = energy([z - old])
            change = (split.operator(state.x) - old).mul_(self.relaxation).add_(old).sub_(z)
            # Changes at the level of rounding say nothing.
            floor = (10 * torch.finfo(z.dtype).eps) ** 2 * inner(z, z) + tiny(z)
            squared = (inner(change, change) + floor) / (split_change + floor)
            move = (squared.log2() / 2).trunc().clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
            return (state.octaves[i] + move * due).clamp(-_WIDEST_RANGE, _WIDEST_RANGE)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The larger of the gaps K x − z against the data's spread, and of ρ times them against the multipliers."""
        _, splits, _ = self._splits(data, 0)
        primal, dual, multipliers = [], [], []
        rounding = (_ROUNDING * torch.finfo(new.x.dtype).eps) ** 2 * energy([new.x])
        for split, v, z, rho in zip(splits, new.point, new.splits, new.penalties, strict=False):
            # Rounding leaves a gap that no iteration closes, and a large penalty would magnify it beyond a tolerance.
            squared = (energy([split.operator(new.x) - z]) - rounding * split.operator.norm_bound() ** 2).relu()
            primal.append(rho * squared)
            dual.append(rho * rho * squared)
            multipliers.append(rho * rho * energy([v - z]))
        variation = new.deviation**2 * new.x[0].numel()
        # Where the multipliers vanish, as when a constant fits within the noise, only the first measure is left.
        floor = 1e-4 * variation * add(new.penalties) ** 2
        residual = relative(add(primal), variation * add(new.penalties))
        return residual if self.growth > 1 else residual.maximum(relative(add(dual), add(multipliers) + floor))

    def estimate(self, state: State, data: Observation) -> Tensor:
        projected = isinstance(self.fidelity, Constraint) and self.operator is None
        return as_split(self.fidelity, data).prox(state.x, 1.0) if projected else state.x
