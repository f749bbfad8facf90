"""The base of terms whose prox is a projection."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtc.functional.batch import norm
from torchtc.observation import Observation
from torchtc.terms import Term, indicator


class Constraint(Term):
    """The indicator of a closed convex set. Subclasses define ``prox``, the projection, which ignores its step."""

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        """Zero for a sample that its projection moves by no more than rounding, and inf otherwise."""
        slack = 100 * torch.finfo(x.dtype).eps
        return indicator(norm(self.prox(x, 1.0, data) - x) <= slack * norm(x), x)
