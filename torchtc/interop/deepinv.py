"""torchtc's terms as deepinv priors, and its models as deepinv reconstructors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Denoiser, as_term
from torchtc.core.weights import sample_values
from torchtc.functional.batch import per_sample

if TYPE_CHECKING:
    import deepinv
else:
    deepinv = checks.optional("deepinv", "deepinv")

__all__ = ["Prior", "Reconstructor"]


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


class Reconstructor(deepinv.models.Reconstructor):
    """A model or solver as a ``deepinv.models.Reconstructor``.

    Any of them suits ``Inpainting``. Other linear physics needs one that takes an operator: a solver, or a model such
    as ``tv``, ``lrtv``, ``nonlocal`` or ``unrolled``.
    """

    def __init__(self, model: nn.Module):
        super().__init__()
        self.model: Any = model

    def forward(
        self, y: Tensor, physics: Any, *, init: Tensor | None = None, confidence: Tensor | None = None, **kwargs: Any
    ) -> Tensor:
        """Other keywords, such as ``mask`` or ``filter``, replace the parameters of the physics for this call.

        ``init`` and ``confidence`` are as for the model.
        """
        given = {name: value for name, value in kwargs.items() if value is not None}
        checks.known(type(physics).__name__, given, [name for name, _ in physics.named_buffers(recurse=False)])
        if isinstance(physics, deepinv.physics.Inpainting):
            mask = torch.as_tensor(given.get("mask", physics.mask)).expand_as(y)
            return cast(Tensor, self.model(y, mask, init=init, confidence=confidence))
        if given:
            physics = physics.clone()
            physics.update(**given)
        if not isinstance(physics, deepinv.physics.LinearPhysics) or "operator" not in getattr(self.model, "takes", ()):
            raise checks.OptionError(
                f"{type(self.model).__name__} cannot invert {type(physics).__name__}. It needs Inpainting physics, or "
                "linear physics and a solver or a model such as tv. Use a Prior instead."
            )
        return cast(Tensor, self.model(y, init=init, confidence=confidence, operator=physics))
