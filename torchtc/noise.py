"""The level of white noise in partly observed data."""

from __future__ import annotations

from torch import Tensor

from torchtc.observation import Observation


def estimate_noise(data: Observation, noise: str) -> Tensor:
    raise ValueError("Pass sigma, the level of the noise.")
