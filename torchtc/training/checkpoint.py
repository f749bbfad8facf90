"""Checkpoints: a model's name, options and parameters, with the trainer's state. They hold only plain data."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchtc import checks
from torchtc.auto.chosen import Chosen
from torchtc.completion.front import get_model
from torchtc.io.atomic import PathLike, check_writable, replacing
from torchtc.models import Model
from torchtc.signatures import typed

FORMAT = "torchtc checkpoint"
VERSION = 1


@typed
def save(model: Model, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model from :func:`get_model` or ``Solution.model`` to a checkpoint, which :func:`load` opens."""
    options = getattr(model, "built_with", None)
    if options is None or not _is_plain(options):
        raise ValueError(
            "A checkpoint holds a model from get_model or Solution.model whose options are plain data. "
            "Save the state_dict of this one, and build it again yourself."
        )
    check_writable(path, overwrite=overwrite)
    write(path, model, options, {})


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def write(path: PathLike, model: Model, options: dict[str, Any], training: dict[str, Any]) -> None:
    """Write a checkpoint atomically. ``options`` are those that ``model`` was built with."""
    content = {"format": FORMAT, "version": VERSION, "method": model.name, "options": options}
    with replacing(path) as draft, draft.open("wb") as file:
        torch.save(content | {"state_dict": model.state_dict(), "training": training}, file)


def read(path: PathLike) -> dict[str, Any]:
    """A checkpoint's content. No code in the file is run."""
    if not Path(path).is_file():
        raise checks.MissingPathError(f"The checkpoint {path} does not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch.load does not look at the checksums
        content = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except Exception:  # a damaged archive fails in many ways
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} is damaged, or is not a torchtc checkpoint. Use a file written by torchtc train.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, which is newer than this torchtc reads "
            f"({VERSION}). Upgrade torchtc."
        )
    return content


@typed
def load(path: PathLike) -> Model:
    """The model in a checkpoint of :func:`save` or ``torchtc train``, on the CPU. No code in the file is run."""
    content = read(path)
    try:
        build = Chosen.restored if content["method"] == Chosen.name else partial(get_model, content["method"])
        model = build(**content["options"])
        model.load_state_dict(content["state_dict"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: its model cannot be rebuilt ({error}).") from error
    return model.eval()
