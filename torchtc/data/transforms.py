"""Damage as a torchvision v2 transform."""

from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchtc import checks
from torchtc.data.damage import MASKS, add_noise


class Damage(v2.Transform):
    """Turn a float image ``(..., C, H, W)`` into ``(damaged, mask, clean)``. Put it last in a pipeline.

    Like torchvision's own transforms it draws from the global generator, so data loader workers differ.

    Args:
        mask: ``"entries"``, ``"pixels"``, ``"blocks"``, ``"slices"``, ``"text"`` or ``"scratches"``.
        observed: The share of entries to keep.
        noise, sigma: Noise to add to them, if any.

    Example:
        >>> damaged, mask, clean = Damage("pixels", 0.3)(torch.rand(3, 8, 8))
        >>> torch.equal(damaged, clean * mask)
        True
    """

    def __init__(self, mask: str = "entries", observed: float = 0.5, noise: str | None = None, sigma: float = 0.0):
        super().__init__()
        self.mask = checks.choice("mask", mask, MASKS)
        self.observed = checks.number("observed", observed, 0, 1)
        self.noise = checks.choice("noise", noise, (None, "gaussian", "laplace"))
        self.sigma = checks.number("sigma", sigma)
        if self.sigma and noise is None:
            raise checks.OptionError('sigma is unusable without noise. Add noise="gaussian" or noise="laplace".')

    def forward(self, image: Any, *others: Any) -> tuple[Any, ...]:
        """Damage the image; any further inputs, such as a label, follow the three results unchanged."""
        if not isinstance(image, Tensor) or not image.is_floating_point():
            raise checks.OptionError(
                "Damage takes a float image. Put v2.ToImage() and v2.ToDtype(torch.float32, scale=True) first."
            )
        clean = image.as_subclass(Tensor)
        seed = int(torch.randint(2**62, ()))
        mask = MASKS[self.mask](clean.shape, self.observed, seed=seed).to(clean.device)
        noisy = clean if self.noise is None else add_noise(clean, self.sigma, self.noise, seed=seed + 1)
        damaged = noisy * mask
        return (
            tv_tensors.wrap(damaged, like=image) if isinstance(image, tv_tensors.TVTensor) else damaged,
            mask,
            image,
            *others,
        )
