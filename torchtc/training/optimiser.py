"""Adam, or Muon for the filters of a network, and the schedule of the learning rate."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchtc.training.schema import Training

# The quintic of Jordan et al. (2024). Five steps of it bring every singular value near 1.
_QUINTIC, _STEPS = (3.4445, -4.7750, 2.0315), 5
_MOMENTUM = 0.95
# A decaying rate first rises over this share of the steps.
_WARM_UP = 0.01


class Muon(torch.optim.Adam):
    """Filters follow their momentum, orthogonalised and scaled to the size of Adam's step. The rest follows Adam.

    PyTorch's own Muon takes only matrices, and is newer than the oldest release that we support.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], rate: float):
        super().__init__(list(parameters), rate, betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.ndim > 2 and parameter.grad is not None:
                momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
                self.state[parameter].setdefault("step", torch.zeros(()))  # which Adam expects when it loads a state
                ahead = parameter.grad.lerp(momentum.lerp_(parameter.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
                size = 0.2 * max(ahead.shape) ** 0.5 * group["lr"]
                parameter.sub_(_orthogonalised(ahead).view_as(parameter), alpha=size)
                parameter.grad = None
        super().step()


def _orthogonalised(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.mT).mT.contiguous()
    x, (a, b, c) = matrix / (matrix.norm() + 1e-12), _QUINTIC
    for _ in range(_STEPS):
        gram = x @ x.mT
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


def optimiser_for(config: Training, model: nn.Module) -> torch.optim.Optimizer:
    """The optimiser that a config names."""
    return (Muon if config.optimiser == "muon" else torch.optim.Adam)(model.parameters(), config.learning_rate)


def rate_at(config: Training, step: int) -> float:
    """The learning rate of a step, counted from 0."""
    if config.schedule == "constant":
        return config.learning_rate
    return config.learning_rate * min((step + 1) / (_WARM_UP * config.steps + 1), 1 - step / config.steps)
