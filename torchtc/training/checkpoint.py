"""Checkpoints: a model or a solver, with its options and parameters, and the trainer's state, as plain data."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchtc import checks, migrations
from torchtc.catalogue import get_model
from torchtc.frontend.auto.chosen import Chosen
from torchtc.io.atomic import PathLike, check_writable, replacing
from torchtc.models import Model
from torchtc.signatures import typed
from torchtc.solvers.completer import Completer
from torchtc.training.modules import described, rebuilt

FORMAT = "torchtc checkpoint"


@typed
def save(model: Completer, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a checkpoint, which :func:`load` opens.

    It takes a model from :func:`get_model` or ``Solution.model``, or a solver built from the library's terms.
    """
    if isinstance(model, Model):
        if model.built_with is None:
            raise ValueError(
                "A checkpoint holds a model from get_model or Solution.model. "
                "Save the state_dict of this one, and build it again yourself."
            )
        content = {"method": model.name, "options": described(model.built_with)}
    else:
        content = {"solver": described(model)}
    check_writable(path, overwrite=overwrite)
    _write(path, content | {"state_dict": model.state_dict(), "training": {}})


def write(path: PathLike, model: Model, options: dict[str, Any], training: dict[str, Any]) -> None:
    """Write the checkpoint of a training run. ``options`` are those that ``model`` was built with."""
    _write(path, {"method": model.name, "options": options, "state_dict": model.state_dict(), "training": training})


def _write(path: PathLike, content: dict[str, Any]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        torch.save({"format": FORMAT, "version": migrations.CHECKPOINT} | content, file)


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
    if content["version"] > migrations.CHECKPOINT:
        raise ValueError(
            f"{path} has format version {content['version']}, which is newer than this torchtc reads "
            f"({migrations.CHECKPOINT}). Upgrade torchtc."
        )
    return content


@typed
def load(path: PathLike) -> Any:
    """The model or solver in a checkpoint of :func:`save` or ``torchtc train``, on the CPU. It runs no code."""
    content = read(path)
    try:
        model = _solver(content) if "solver" in content else _model(content)
        model.load_state_dict(content["state_dict"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: its model cannot be rebuilt ({error}).") from error
    return model.eval()


def _model(content: dict[str, Any]) -> Completer:
    build = Chosen.restored if content["method"] == Chosen.name else partial(get_model, content["method"])
    model: Model = build(**rebuilt(content["options"]))
    return model


def _solver(content: dict[str, Any]) -> Completer:
    solver: Completer = rebuilt(content["solver"])
    # Its learned steps keep their dtype, and their number even if max_iter was changed after it was built.
    for name, parameter in solver.named_parameters():
        parameter.data = content["state_dict"][name]
    return solver
