"""A sample picture, and damage to apply to it: masks (True = observed) and noise."""

from torchtc.data.damage import add_noise, block_mask, entry_mask, pixel_mask, scratch_mask, slice_mask, text_mask
from torchtc.data.picture import astronaut

__all__ = [
    "add_noise",
    "astronaut",
    "block_mask",
    "entry_mask",
    "pixel_mask",
    "scratch_mask",
    "slice_mask",
    "text_mask",
]
