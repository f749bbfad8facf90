"""The bundled picture."""

from importlib import resources

import numpy as np
import torch
from PIL import Image
from torch import Tensor


def astronaut() -> Tensor:
    """Eileen Collins, 3 × 256 × 256 in [0, 1].

    NASA's photograph is in the public domain; this is scikit-image's copy at half its size.
    """
    with (resources.files("torchtc.data") / "astronaut.png").open("rb") as file:
        return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1).contiguous() / 255
