"""torchtc's terms as deepinv priors, and its models as deepinv reconstructors."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.plausibility import refuse_divergence
from torchtc.core.terms import Denoiser, LinearOperator, as_term, sample_values
from torchtc.functional.batch import draw, per_sample
from torchtc.models import Variational
from torchtc.solvers.loop import Request

if TYPE_CHECKING:
    import deepinv
else:
    deepinv = checks.optional("deepinv", "deepinv")

__all__ = ["Prior", "Reconstructor"]

_POWER_STEPS = 20


class Prior(deepinv.optim.Prior):
    """A term as a ``deepinv.optim.Prior``. deepinv's ``gamma`` is the step, and ``g_param`` is not used.

    ``data`` is the :class:`torchtc.Observation`, for terms that need one.
    """

    def __init__(self, term: nn.Module, data: Observation | None = None):
        super().__init__()
        self.term: Any = as_term(term)
        self.data = data
        self.explicit_prior = not isinstance(self.term, Denoiser)

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        value: Tensor = self.term(x) if self.data is None else self.term(x, self.data)
        return value

    def prox(self, x: Tensor, *args: Any, gamma: Any = 1.0, **kwargs: Any) -> Tensor:
        result: Tensor = self.term.prox(x, per_sample(sample_values(gamma, x), x), self.data)
        return result


class _Physics(LinearOperator):
    """A deepinv physics as an operator, with its norm from the power method."""

    def __init__(self, physics: Any, y: Tensor):
        self.physics = physics
        with torch.no_grad():
            x = physics.A_adjoint(draw(y.shape, y, 0, normal=True))
            for _ in range(_POWER_STEPS):
                x = physics.A_adjoint(physics.A(x / x.norm()))
            self.bound = 1.05 * float(x.norm()) ** 0.5

    def __call__(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.physics.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return cast(Tensor, self.physics.A_adjoint(y))

    def norm_bound(self) -> float:
        return self.bound


class Reconstructor(deepinv.models.Reconstructor):
    """A model or solver as a ``deepinv.models.Reconstructor``.

    Any of them suits ``Inpainting``. Other linear physics needs one that takes an operator: ``ADMM``, ``PrimalDual``,
    ``DoubleProximalGradient``, or a model that runs on one of the first two, such as ``tv`` or ``lrtv``.
    """

    def __init__(self, model: nn.Module):
        super().__init__()
        self.model: Any = model

    def forward(
        self, y: Tensor, physics: Any, *, init: Tensor | None = None, confidence: Tensor | None = None, **kwargs: Any
    ) -> Tensor:
        """Other keywords, such as ``mask`` or ``filter``, replace the parameters of the physics for this call.

        ``init`` and ``confidence`` are as for the model, with ``Inpainting``.
        """
        given = {name: value for name, value in kwargs.items() if value is not None}
        checks.known(type(physics).__name__, given, [name for name, _ in physics.named_buffers(recurse=False)])
        if isinstance(physics, deepinv.physics.Inpainting):
            mask = torch.as_tensor(given.get("mask", physics.mask)).expand_as(y)
            return cast(Tensor, self.model(y, mask, init=init, confidence=confidence))
        if given:
            physics = physics.clone()
            physics.update(**given)
        if init is not None or confidence is not None:
            raise checks.OptionError(f"init and confidence need Inpainting physics, not {type(physics).__name__}.")
        model = self.model
        plain = isinstance(model, Variational) and type(model).solve_observation is Variational.solve_observation
        solver = copy.copy(model.solver if plain else model)
        if not isinstance(physics, deepinv.physics.LinearPhysics) or not hasattr(solver, "operator"):
            raise checks.OptionError(
                f"{type(model).__name__} cannot invert {type(physics).__name__}. It needs Inpainting physics, or "
                "linear physics and a solver or a model such as tv. Use a Prior instead."
            )
        solver.operator = _Physics(physics, y)
        if not plain:
            return cast(Tensor, solver(y))
        if model.noise is not None and model.sigma is None:
            raise ValueError("The noise of indirect measurements cannot be estimated. Give the model its sigma.")
        data = Observation.of(y, None, Layout.of(model.layout, y.shape[1:])).normalised(clearance=math.inf)
        if model.sigma is not None:
            data = data._replace(sigma=torch.as_tensor(sample_values(model.sigma, y) / data.scale))
        value: Tensor = solver.solve_observation(data, Request()).value
        refuse_divergence(model.name, value, max(1, 1 / solver.operator.bound), may_wait=True)
        return data.to_user(value)
