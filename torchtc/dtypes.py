"""The dtype in which the library computes."""

import torch


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision and integers are computed in float32; wider types in themselves."""
    return torch.promote_types(dtype, torch.float32) if dtype.is_floating_point or dtype.is_complex else torch.float32
