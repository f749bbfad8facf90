"""Every model by name. The default method is part of the front end, which is loaded only when it is asked for."""

import importlib
from typing import Any

from torchtc import checks
from torchtc.models import Model
from torchtc.models.registry import MODELS

DEFAULT_METHOD = "auto"


def list_models() -> list[str]:
    """The names of all models, in alphabetical order."""
    return sorted({DEFAULT_METHOD, *(name for name in MODELS if not name.startswith("_"))})


def model_class(name: str) -> type[Model]:
    """The class of a listed model."""
    if checks.choice("method", name, list_models()) == DEFAULT_METHOD:
        importlib.import_module("torchtc.frontend.auto.model")
    return MODELS[name]


def get_model(name: str, **options: Any) -> Model:
    """Build a model, a module that maps ``(batch, mask)`` to a completed batch.

    Example:
        >>> layer = get_model("tv", layout="CHW", max_iter=10, tol=0)
        >>> layer(torch.rand(2, 3, 8, 8), torch.rand(2, 3, 8, 8) < 0.5).shape
        torch.Size([2, 3, 8, 8])
    """
    model = model_class(name)(**options)
    model.built_with = options
    return model
