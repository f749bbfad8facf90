"""The keys of a training config."""

from typing import Annotated, Any, Literal

from pydantic import Field

from torchtc.io.config import Config, Section


class Damage(Section):
    """The arguments of the ``Damage`` transform."""

    mask: Literal["entries", "pixels", "blocks", "slices", "text", "scratches"] = "entries"
    observed: float = Field(default=0.3, gt=0, le=1)
    #: Given, each crop's share is drawn between ``observed`` and this.
    up_to: float | None = Field(default=None, gt=0, le=1)
    #: Draw the mask for a picture with this side, and crop it. Strokes and blocks grow with the picture.
    canvas: int | None = Field(default=None, ge=4)
    noise: Literal["gaussian", "laplace"] | None = None
    sigma: float = Field(default=0.0, ge=0)


class MRIMeasurement(Section):
    """Some lines of the k-space of each frame, as each of so many coils sees it."""

    kind: Literal["mri"]
    coils: int = Field(default=1, ge=1)
    observed: float = Field(default=0.25, gt=0, le=1)
    #: The lines in the middle that every frame has.
    centre: int = Field(default=4, ge=0)


class SnapshotMeasurement(Section):
    """The sum of the frames or bands, each behind a random mask of which this share is ``open``."""

    kind: Literal["snapshot"]
    open: float = Field(default=0.5, gt=0, le=1)


class BlurMeasurement(Section):
    """A Gaussian blur of this standard deviation, in pixels."""

    kind: Literal["blur"]
    width: float = Field(default=1.0, gt=0)


Measurement = MRIMeasurement | SnapshotMeasurement | BlurMeasurement


class Training(Config):
    """A config for ``torchtc train``."""

    method: str
    options: dict[str, Any] = Field(default_factory=dict)
    #: A file or a folder, relative to the working directory; by default the bundled picture.
    data: str | None = None
    #: As the flags of ``torchtc complete``.
    key: str | None = None
    layout: str | None = None
    missing_value: float | None = None
    crop: int = Field(default=32, ge=4)
    #: The length of a crop along time, if it is not ``crop``.
    frames: int | None = Field(default=None, ge=2)
    #: The instrument through which the model sees each crop. Of ``damage``, only the noise then applies.
    measurement: Annotated[Measurement, Field(discriminator="kind")] | None = None
    #: One kind, or a list from which each crop draws.
    damage: Damage | Annotated[list[Damage], Field(min_length=1)] = Damage()
    #: Each crop is from its picture made smaller by one of these factors.
    shrink: list[Annotated[int, Field(ge=1)]] = Field(default=[1], min_length=1)
    #: The share of the crops that are made grey, and of those whose colours are swapped.
    grey: float = Field(default=0.0, ge=0, le=1)
    swapped: float = Field(default=0.0, ge=0, le=1)
    #: The most by which a picture's colours are mixed at random, and the most grain that each of them gets.
    tint: float = Field(default=0.0, ge=0, le=1)
    grain: float = Field(default=0.0, ge=0, le=1)
    loss: Literal["supervised", "self-supervised"] = "supervised"
    #: The share of the observed entries that the self-supervised loss hides and scores.
    held_out: float = Field(default=0.1, gt=0, lt=1)
    steps: int = Field(default=100, ge=1)
    #: Over all processes together.
    batch_size: int = Field(default=16, ge=1)
    learning_rate: float = Field(default=0.05, gt=0)
    optimiser: Literal["adam", "muon"] = "adam"
    #: ``"decay"`` warms the rate up, and then lowers it in a straight line to 0 at the last step.
    schedule: Literal["constant", "decay"] = "constant"
    #: The longest that the gradient may be.
    clip: float = Field(default=1.0, gt=0)
    #: Compile one iteration with ``torch.compile``, which takes about a minute and needs a C++ compiler.
    compile: bool = False
    #: Validate and write the checkpoint after this many steps.
    save_every: int = Field(default=20, ge=1)
    seed: int = Field(default=0, ge=0)

    @property
    def damages(self) -> list[Damage]:
        """The kinds of damage, as a list."""
        return self.damage if isinstance(self.damage, list) else [self.damage]
