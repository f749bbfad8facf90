"""The base of models that minimise a sum of terms under the observations."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from torchtc import checks
from torchtc.constraints import Box, Exact, GaussianBall, LaplaceBall
from torchtc.core.observation import Observation
from torchtc.core.terms import splits_of, term_at
from torchtc.functional.batch import Scalar
from torchtc.functional.thresholding import for_low_thresholds, svt_option
from torchtc.models.base import Model
from torchtc.models.warm_start import WarmADMM
from torchtc.operators import Gradient
from torchtc.signatures import typed
from torchtc.solvers import ADMM, PrimalDual
from torchtc.solvers.options import default_stopping
from torchtc.solvers.primal_dual import PICTURE_STEP
from torchtc.solvers.splitting import SplittingSolver

CHOICE_OF_SOLVER = ("solver", "step_rule", "primal_step")

# In up to so many iterations, ADMM's thresholds stay near the data's spread. Later, balancing may lower them.
_FEW_ITERATIONS = 30

Weights = Sequence[float] | Tensor | None


class Variational(Model):
    """Minimise some terms, within the bounds and in agreement with the data. Subclasses call :meth:`minimise`.

    Args:
        delta_ratio: δ/δ₀, the size of the noise ball against the expected misfit.
        solver: ``"admm"``, the default, or ``"pds"``, primal-dual splitting.
        step_rule: ``"yokota"``, the default, ``"goldstein"`` or ``"fixed"``. It implies ``"pds"``.
        primal_step: γ₁ at the start. It implies ``"pds"``.
        svt: The ``method`` of :func:`torchtc.functional.svt`, in a model with a plain nuclear or tubal norm.
        **options: Those of :class:`Model`.
    """

    stopping = (1000, 7e-3)
    takes: ClassVar[tuple[str, ...]] = SplittingSolver.takes
    #: Given, the model is solved by primal-dual splitting with these options unless told otherwise.
    default_steps: ClassVar[dict[str, Any]] = {}
    #: Given, it is solved by :class:`WarmADMM` with these limits, unless it is a layer.
    first_penalties: ClassVar[tuple[float, float] | None] = None
    solver: SplittingSolver

    @typed
    def __init__(
        self,
        *,
        delta_ratio: float = 0.8,
        solver: str | None = None,
        step_rule: str | None = None,
        primal_step: Scalar | None = None,
        svt: str | None = None,
        **options: Any,
    ):
        steps = {"step_rule": step_rule, "primal_step": primal_step}
        given = {name: value for name, value in steps.items() if value is not None}
        given = given if solver == "admm" else self.default_steps | given
        checks.known(
            self.name, [*given, *["solver"] * (solver is not None), *["svt"] * (svt is not None)], self.options()
        )
        kind = checks.choice("solver", ("pds" if given else "admm") if solver is None else solver, ("admm", "pds"))
        if kind == "admm" and given:
            raise checks.OptionError(f'{" and ".join(given)} cannot be used with solver="admm"; pass solver="pds".')
        if kind == "pds" and options.get("tol") is None:
            # At equal residual it is further from the optimum than ADMM, which an implicit gradient feels most.
            gradient = options.get("gradient")
            options["tol"] = default_stopping(self.stopping, gradient)[1] / (25 if gradient == "implicit" else 5)
        super().__init__(**options)
        self.delta_ratio = checks.number("delta_ratio", delta_ratio)
        self.svt = svt_option("auto" if svt is None else svt)
        if kind == "pds" or self.tol > 0 or self.max_iter > _FEW_ITERATIONS:
            self.svt = for_low_thresholds(self.svt)
        self._solver_class: type[SplittingSolver] = ADMM if kind == "admm" else PrimalDual
        # A layer keeps the plain start, to which its learned steps refer.
        self.starts_warm = bool(self.first_penalties) and kind == "admm" and self.tol > 0 and not self.loop.learn
        # The data will be scaled, so the step for a picture suits it.
        self._step_options: dict[str, Any] = given if kind == "admm" else {"primal_step": PICTURE_STEP} | given

    def minimise(self, *terms: nn.Module, fidelity: nn.Module | None = None) -> None:
        """Set the solver. The fidelity is the constraint that ``noise`` asks for, unless one is given."""
        self.solver = self.solver_for(*terms, fidelity=fidelity)

    def solver_for(self, *terms: nn.Module, fidelity: nn.Module | None = None, **options: Any) -> SplittingSolver:
        """The solver that :meth:`minimise` would set."""
        if fidelity is None:
            ball = LaplaceBall if self.noise == "laplace" else GaussianBall
            fidelity = Exact() if self.noise is None else ball(delta_ratio=self.delta_ratio)
        elif self.noise is None:
            raise checks.OptionError("A weight on the misfit lets the observed entries change, so set noise too.")
        box = [] if self.bounds is None else [Box(*self.bounds)]
        options |= self._step_options | dict(self.loop)
        if self.starts_warm and self.first_penalties:
            return WarmADMM([*terms, *box], fidelity, limits=self.first_penalties, **options)
        return self._solver_class([*terms, *box], fidelity, **options)

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        operators = [split.operator for term in self.solver.terms for split in splits_of(term_at(term, 0), data)]
        return [mode for operator in operators if isinstance(operator, Gradient) for mode in operator.modes]
