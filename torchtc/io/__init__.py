"""Reading and writing images and arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchtc.atomic import PathLike, replacing


def read(path: PathLike) -> Any:
    """An image as H × W or H × W × 3, or a ``.npy`` array."""
    if Path(path).suffix == ".npy":
        return np.load(path, allow_pickle=False)
    with Image.open(path) as image:
        return np.array(image if image.mode in ("L", "I;16", "F") else image.convert("RGB"))


def write(path: PathLike, values: Any, *, overwrite: bool = False) -> None:
    """Write an image or a ``.npy`` array, atomically."""
    with replacing(path, overwrite=overwrite) as draft:
        if draft.suffix == ".npy":
            np.save(draft, values)
        else:
            Image.fromarray(values).save(draft)
