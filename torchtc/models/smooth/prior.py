"""The weights of the smoothness prior, fitted to the data."""

import math

import torch

from torchtc.core.observation import Observation
from torchtc.functional.batch import geometric_mean
from torchtc.models.preparation.noise import squared_steps
from torchtc.regularizers.smoothness import Prior, roles


def fitted_prior(data: Observation, noise: str | None) -> Prior:
    """Weights that go inversely as the mean squared step along each mode, with a geometric mean of 1."""
    steps = squared_steps(data, roles(data.layout)[0], noise)
    if not steps:
        return Prior({}, torch.ones_like(data.observed), {})
    sizes = {mode: size for mode, size in enumerate(data.layout.spacing or ()) if size and mode in steps}
    if sizes:
        unit = geometric_mean([steps[mode] / size for mode, size in sizes.items()])
        steps |= {mode: unit * size for mode, size in sizes.items()}
    typical = geometric_mean(steps.values())
    weights = {mode: (typical / step).clamp(1 / 30, 30) for mode, step in steps.items()}
    energies = [weight * (math.pi / data.layout.shape[mode]) ** 2 / 2 for mode, weight in weights.items()]
    return Prior(weights, torch.stack(energies).amin(0), {})
