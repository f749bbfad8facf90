"""The bases of weighted terms."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.core.terms import Split, Term, as_split, layout_of, store_option
from torchtc.core.weights import aligned_with, checked_weight, is_map, is_zero, mean_weight
from torchtc.functional.batch import Scalar, per_sample, tracked
from torchtc.functional.precision import full_precision
from torchtc.functional.unfolding import dimension
from torchtc.signatures import in_working_dtype, typed
from torchtc.solvers.admm import ADMM
from torchtc.solvers.request import Request

# The graph of up to so many iterations is small enough to keep whole.
_FEW_ITERATIONS = 30
_MOST_ITERATIONS = 3000

# One weight a mode, or a rule that gives them for a layout.
ModeWeights = Sequence[float] | Tensor | Callable[[Layout], Sequence[float]] | None


class Regularizer(Term):
    """``weight`` times a penalty. The weight is a number, or a tensor with one value or one a sample.

    ``TotalVariation``, ``L1`` and ``L21`` also take a map, which has as many axes as the batch.
    """

    weight: Scalar

    @typed
    def __init__(self, weight: Scalar = 1.0):
        super().__init__()
        store_option(self, "weight", weight)

    def weight_for(self, x: Tensor) -> Scalar:
        """The weight, checked against the batch ``x``: a number, of shape ``(B,)`` or ``(1,)``, or a map."""
        return checked_weight(self.weight, x, f"The weight of {type(self).__name__}", self.map_shape(x))

    def threshold(self, step: Scalar, x: Tensor) -> Scalar:
        """``step * weight``, as a number or with shape ``(B,)``. If the term takes maps, it broadcasts against x."""
        map_shape = self.map_shape(x)
        step, weight = checked_weight(step, x, f"The step for {type(self).__name__}", map_shape), self.weight_for(x)
        return step * weight if map_shape is None else aligned_with(step, x) * aligned_with(weight, x)

    def splits(self, data: Observation) -> list[Split]:
        return [] if is_zero(self.weight) else [as_split(self, data, self._slope(data))]

    def _slope(self, data: Observation) -> Scalar | None:
        return mean_weight(self.weight_for(data.values))

    def extra_repr(self) -> str:
        if isinstance(self.weight, Tensor) and is_map(self.weight):
            return f"weight=a map of shape {tuple(self.weight.shape)}"
        return f"weight={self.weight}"


class Composite(Regularizer):
    """A sum over modes, Σ g_i(K_i x), with no closed-form prox. Subclasses define ``forward`` and ``splits``.

    ``prox`` is the true one, by ADMM. The solvers never call it: they work on the summands.
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, modes: Sequence[int] | None = None, mode_weights: ModeWeights = None):
        super().__init__(weight)
        self.modes = None if modes is None else tuple(map(int, modes))
        self.mode_weights: ModeWeights
        store_mode_weights(self, mode_weights)

    @in_working_dtype
    def prox(
        self,
        x: Tensor,
        step: Scalar = 1.0,
        data: Observation | None = None,
        *,
        max_iter: int = _MOST_ITERATIONS,
        tol: float | None = None,
    ) -> Tensor:
        """The prox, to a relative residual of ``tol``; by default 1e-5 in float32 and 1e-9 in float64.

        With ``tol=0`` it takes exactly ``max_iter`` iterations.
        """
        checks.integer("max_iter", max_iter)
        if x.shape[0] == 0 or not self.splits(_all_of(x, data)):
            return x.clone()
        step = checked_weight(step, x, f"The step for {type(self).__name__}", self.map_shape(x))
        result: Tensor = self._solved(x, data, _Distance(), step, max_iter, tol).value
        return result.to(x.dtype)

    def _solved(
        self,
        x: Tensor,
        data: Observation | None,
        fidelity: Term | None,
        step: Scalar,
        max_iter: int = _MOST_ITERATIONS,
        tol: float | None = None,
    ) -> Solution:
        """The minimiser of ``step`` times this term, with a ``fidelity`` to all of ``x``."""
        if tol is None:
            tol = 1e-9 if x.real.dtype == torch.float64 else 1e-5
        gradient = "checkpoint" if max_iter > _FEW_ITERATIONS else "unrolled"
        solver = ADMM([self], fidelity, max_iter=max_iter, tol=tol, gradient=gradient)
        options = [self.weight, *self.parameters(), *self.buffers()]
        with full_precision(x), torch.set_grad_enabled(tracked(x, step, *options)):
            return solver.solve_observation(_all_of(x, data), Request(weights=[step]))

    def _weighted_modes(self, layout: Layout, default: Sequence[int], share: bool = False) -> list[tuple[int, Scalar]]:
        """The modes that count, each with its weight; ``share`` makes the default weights sum to 1."""
        order = len(layout.shape)
        weights = self.mode_weights(layout) if callable(self.mode_weights) else self.mode_weights
        if self.modes is not None:
            modes = [dimension(mode, order + 1) - 1 for mode in self.modes]
        else:
            modes = list(default if weights is None else range(order))
        if weights is None:
            weights = [1 / len(modes) if share else 1.0 for _ in modes]
        if len(weights) != len(modes):
            raise checks.OptionError(
                f"{type(self).__name__} got {len(weights)} mode weights for {len(modes)} modes "
                f"(samples have shape {layout.shape}). Give one weight a mode."
            )
        pairs = zip(modes, list(weights), strict=True)
        return [] if is_zero(self.weight) else [(mode, w) for mode, w in pairs if not is_zero(w)]


def _all_of(x: Tensor, data: Observation | None) -> Observation:
    """``x`` as data that has no gaps."""
    return Observation(x, torch.ones_like(x, dtype=torch.bool), torch.ones_like(x.real), layout_of(x, data))


def store_mode_weights(term: Any, weights: ModeWeights) -> None:
    """Check the option ``mode_weights``, and keep it on a term."""
    if isinstance(weights, Tensor):
        store_option(term, "mode_weights", weights if weights.ndim else weights[None])
    else:
        term.mode_weights = weights_option("mode_weights", weights)


def weights_option(name: str, weights: ModeWeights, default: ModeWeights = None) -> ModeWeights:
    """Check an option that gives one non-negative weight a mode."""
    if weights is None:
        return default
    if isinstance(weights, Tensor) or callable(weights):
        return weights
    return tuple(checks.number(name, weight) for weight in weights)


class _Distance(Term):
    """½‖x − values‖²."""

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        assert data is not None
        return x + (data.values - x) * per_sample(step / (1 + step), x)
