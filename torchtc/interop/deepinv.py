"""torchtc's terms as deepinv priors, and its models as deepinv reconstructors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Denoiser, as_term, sample_values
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
    """A model or solver as a ``deepinv.models.Reconstructor``, for ``deepinv.physics.Inpainting``."""

    def __init__(self, model: nn.Module):
        super().__init__()
        self.model = model

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        if not isinstance(physics, deepinv.physics.Inpainting):
            raise TypeError(f"Completion needs Inpainting physics, not {type(physics).__name__}. Use a Prior instead.")
        result: Tensor = self.model(y, torch.as_tensor(physics.mask).expand_as(y))
        return result
