"""Models by name. A name that begins with an underscore is not listed: only the default builds such a model."""

from collections.abc import Callable
from typing import TypeVar

from torchtc.models.base import Model

M = TypeVar("M", bound=type[Model])

MODELS: dict[str, type[Model]] = {}


def register(name: str) -> Callable[[M], M]:
    """A class decorator that makes a model available to ``get_model``, ``complete`` and the command line."""

    def decorate(cls: M) -> M:
        if name in MODELS:
            raise ValueError(f"A model named {name!r} is registered already. Choose another name.")
        if not (name.startswith("_") and "name" in vars(cls)):
            cls.name = name.removeprefix("_")
        MODELS[name] = cls
        return cls

    return decorate


def unlisted_or_listed(name: str) -> type[Model]:
    """The model that a stored plan calls by this name. A user's model of the same name does not take its place."""
    return MODELS.get(f"_{name}") or MODELS[name]
