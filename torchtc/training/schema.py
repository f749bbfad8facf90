"""The keys of a training config."""

from typing import Any, Literal

from pydantic import Field

from torchtc.io.config import Config, Section


class Damage(Section):
    """The arguments of the ``Damage`` transform."""

    mask: Literal["entries", "pixels", "blocks", "slices", "text", "scratches"] = "entries"
    observed: float = Field(default=0.3, gt=0, le=1)
    noise: Literal["gaussian", "laplace"] | None = None
    sigma: float = Field(default=0.0, ge=0)


class Training(Config):
    """A config for ``torchtc train``."""

    method: str
    options: dict[str, Any] = Field(default_factory=dict)
    #: A folder of images, relative to the working directory; by default the bundled picture.
    data: str | None = None
    crop: int = Field(default=32, ge=4)
    damage: Damage = Damage()
    loss: Literal["supervised", "self-supervised"] = "supervised"
    #: The share of the observed entries that the self-supervised loss hides and scores.
    held_out: float = Field(default=0.1, gt=0, lt=1)
    steps: int = Field(default=100, ge=1)
    #: Over all processes together.
    batch_size: int = Field(default=16, ge=1)
    learning_rate: float = Field(default=0.05, gt=0)
    #: Validate and write the checkpoint after this many steps.
    save_every: int = Field(default=20, ge=1)
    seed: int = Field(default=0, ge=0)
