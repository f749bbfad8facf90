"""Models by name."""

from collections.abc import Callable
from typing import Any, TypeVar

from torchtc import checks
from torchtc.models.base import Model

M = TypeVar("M", bound=type[Model])

MODELS: dict[str, type[Model]] = {}


def register(name: str) -> Callable[[M], M]:
    """A class decorator that makes a model available to :func:`get_model`, ``complete`` and the command line."""

    def decorate(cls: M) -> M:
        if name in MODELS:
            raise ValueError(f"A model named {name!r} is registered already. Choose another name.")
        cls.name = name
        MODELS[name] = cls
        return cls

    return decorate


def list_models() -> list[str]:
    """The names of all models, in alphabetical order."""
    return sorted(MODELS)


def get_model(name: str, **options: Any) -> Model:
    """Build a model, a module that maps ``(batch, mask)`` to a completed batch.

    Example:
        >>> layer = get_model("tv", layout="CHW", max_iter=10, tol=0)
        >>> layer(torch.rand(2, 3, 8, 8), torch.rand(2, 3, 8, 8) < 0.5).shape
        torch.Size([2, 3, 8, 8])
    """
    model = MODELS[checks.choice("method", name, list_models())](**options)
    model.built_with = options
    return model
