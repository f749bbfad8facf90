"""The files that a training run draws from, read as ``torchtc complete`` reads them."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc import io
from torchtc.core.arrays import as_tensor
from torchtc.core.layout import Layout, parse
from torchtc.core.observation import Observation
from torchtc.data import astronaut
from torchtc.frontend.auto.axes import described
from torchtc.io.files import PICTURES, known_format
from torchtc.io.masks import Observed
from torchtc.models.preparation.variables import standardised
from torchtc.training.pictures import PICTURE
from torchtc.training.schema import Training


class Source(NamedTuple):
    """Values in about [0, 1], NaN where they are unknown, and their layout. A picture is 3 × H × W."""

    values: Tensor
    letters: str


def paths_of(config: Training) -> list[Path | None]:
    """The files under ``data``; only the pictures, if there are some. ``None`` is the bundled picture."""
    if config.data is None:
        return [None]
    root = Path(config.data)
    found = [root] if root.is_file() else sorted(p for p in root.rglob("*") if known_format(p) and p.name[0] != ".")
    if not found:
        raise ValueError(f"data: there are no images or other files of a known format in {config.data}.")
    return [*([path for path in found if known_format(path, PICTURES)] or found)]


@lru_cache(maxsize=64)
def read_source(path: Path | None, key: str | None, layout: str | None, missing_value: float | None) -> Source:
    """One file. Variables are each standardised, so that they count alike in the loss."""
    if path is None:
        return Source(astronaut(), PICTURE)
    document = io.read(path, key=key)
    values, letters = as_tensor(document.values), parse(layout) or document.layout
    known = as_tensor(Observed(document, markers=[] if missing_value is None else [[missing_value]]))
    if letters in ("HW", "HWC") and values.shape[2:] in ((), (3,)) and not values.is_floating_point():
        values = (values.float() / torch.iinfo(values.dtype).max).masked_fill(~known, torch.nan)
    else:
        data = Observation.of(values[None], known[None], Layout.of(letters, values.shape))
        data = standardised(data._replace(layout=described(data, scalable=True)[0])).normalised(clearance=None)
        values, letters = data.values[0].float().masked_fill(~known, torch.nan), data.layout.letters
    if letters in ("HW", "HWC") and values.shape[2:] in ((), (3,)):
        return Source(torch.atleast_3d(values).permute(2, 0, 1).expand(3, -1, -1), PICTURE)
    assert letters is not None
    return Source(values, letters)
