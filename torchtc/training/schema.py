"""The keys of a training config."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from torchtc.config import Config, Section


class Damage(Section):
    """The arguments of the ``Damage`` transform."""

    mask: Literal["entries", "pixels", "blocks", "slices", "text", "scratches"] = "entries"
    observed: float = Field(0.3, gt=0, le=1)
    noise: Literal["gaussian", "laplace"] | None = None
    sigma: float = Field(0.0, ge=0)


class Training(Config):
    """A config for ``torchtc train``."""

    method: str
    options: dict[str, Any] = Field(default_factory=dict)
    #: A folder of images, relative to the working directory; by default the bundled picture.
    data: str | None = None
    crop: int = Field(32, ge=4)
    damage: Damage = Damage()
    loss: Literal["supervised", "self-supervised"] = "supervised"
    #: The share of the observed entries that the self-supervised loss hides and scores.
    held_out: float = Field(0.1, gt=0, lt=1)
    steps: int = Field(100, ge=1)
    #: Over all processes together.
    batch_size: int = Field(16, ge=1)
    learning_rate: float = Field(0.05, gt=0)
    #: Validate and write the checkpoint after this many steps.
    save_every: int = Field(20, ge=1)
    seed: int = Field(0, ge=0)
