"""A sample picture, and damage to apply to it: masks (True = observed) and noise."""

from typing import Any

from torchtc.data.damage import add_noise, block_mask, entry_mask, pixel_mask, scratch_mask, slice_mask, text_mask
from torchtc.data.instruments import coil_maps, line_mask
from torchtc.data.picture import astronaut
from torchtc.signatures import export_functions

__all__ = [
    "Damage",
    "add_noise",
    "astronaut",
    "block_mask",
    "coil_maps",
    "entry_mask",
    "line_mask",
    "pixel_mask",
    "scratch_mask",
    "slice_mask",
    "text_mask",
]
export_functions(globals())


def __getattr__(name: str) -> Any:
    # torchvision takes seconds to import, so the transform loads on first use.
    if name == "Damage":
        from torchtc.data.transforms import Damage

        return Damage
    raise AttributeError(f"module 'torchtc.data' has no attribute {name!r}")
