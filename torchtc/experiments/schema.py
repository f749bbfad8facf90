"""The keys of an experiment's config, and the data and damage that they describe."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, field_validator
from torch import Tensor

from torchtc import io
from torchtc.core.arrays import as_tensor
from torchtc.core.layout import Layout
from torchtc.core.masks import fitted
from torchtc.data import add_noise, astronaut
from torchtc.data.damage import mask_for
from torchtc.io.config import Config, Section
from torchtc.io.masks import Observed
from torchtc.metrics import usual_peak


class Data(Section):
    """A file under the data folder, divided by its ``peak``; or the bundled picture."""

    name: str
    file: str | None = None
    key: str | None = None
    layout: str | None = None
    #: Transpose, then reshape in column-major order: for cubes stored as bands × pixels.
    cube: list[int] | None = None
    #: ``[start, stop]`` for each leading axis.
    crop: list[tuple[int, int]] = Field(default_factory=list)
    #: Average this colour axis away.
    grey: int | None = None
    #: Average PSNR over the slices of this axis, instead of taking it over the whole array.
    slices: int | None = None
    #: Entries with this value are unknown, as NaN is: never observed, and scored as if they were right.
    missing_value: float | None = None
    #: ``"none"`` keeps the file's units. ``"columns"`` standardises each column, by its first ``scaled_rows``.
    scale: Literal["peak", "none", "columns"] = "peak"
    #: The value of white. By default 255 for 8 bits, and otherwise as :func:`torchtc.metrics.usual_peak` says.
    peak: float | None = Field(default=None, gt=0)
    scaled_rows: int | None = Field(default=None, ge=2)
    #: ``[start, stop]`` of the rows on which the scores of the gaps are taken; by default all.
    scored: list[tuple[int, int]] = Field(default_factory=list)
    #: Gaps whose true value is this do not count in those scores.
    unscored_value: float | None = None

    def load(self, folder: Path) -> Tensor:
        """The clean tensor, with NaN where it is unknown."""
        if self.file is None:
            values = astronaut().permute(1, 2, 0).numpy()
        else:
            values = io.read(folder / self.file, key=self.key).values
        eight_bit = values.dtype == np.uint8
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        if self.missing_value is not None:
            values = np.where(values == self.missing_value, np.nan, values)
        peak = self.peak or (255 if eight_bit else usual_peak(float(np.abs(values[values == values]).max())))
        values = values if self.cube is None else values.T.reshape(self.cube, order="F")
        values = values[tuple(slice(*ends) for ends in self.crop)] / (peak if self.scale == "peak" else 1)
        if self.scale == "columns":
            values = (values - np.nanmean(values[: self.scaled_rows], 0)) / np.nanstd(values[: self.scaled_rows], 0)
        return as_tensor(values if self.grey is None else values.mean(self.grey)).float()

    def peak_of(self, clean: Tensor) -> float:
        """The peak for the scores of what :meth:`load` gave."""
        given = {"peak": 1, "none": self.peak}.get(self.scale)
        return given or usual_peak(float(clean.nan_to_num().abs().max()))


class Damage(Section):
    """A generated mask or a mask file, and noise, whose ``sigma`` refers to data in [0, 1]."""

    name: str
    mask: Literal["entries", "pixels", "blocks", "slices", "text", "scratches"] = "entries"
    observed: float = Field(default=0.5, gt=0, le=1)
    #: White is observed. A larger picture is cut to its top-left corner.
    file: str | None = None
    #: Instead, the pixels of ``file`` that have this value in every channel are missing.
    missing_value: float | None = None
    #: Instead, what is missing in this data file, or in its variable ``key``, is missing.
    like: str | None = None
    key: str | None = None
    #: Draw single entries as ``numpy.random.RandomState(seed).rand() > 1 - observed``, as published protocols do.
    numpy_seed: int | None = Field(default=None, ge=0)
    #: Axes along which a generated mask repeats, so that whole fibres are missing.
    along: list[int] = Field(default_factory=list)
    noise: Literal["gaussian", "laplace"] | None = None
    sigma: float = Field(default=0.0, ge=0)

    def apply(self, clean: Tensor, layout: str | None, folder: Path, seed: int) -> tuple[Tensor, Tensor]:
        """The damaged tensor, zero where missing, and its mask."""
        if self.like is not None:
            mask = as_tensor(Observed(io.read(folder / self.like, key=self.key)))
            if mask.shape != clean.shape:
                raise ValueError(f"like: its shape is {tuple(mask.shape)}, but the data's is {tuple(clean.shape)}.")
        elif self.file is None:
            if not all(0 <= axis < clean.ndim for axis in self.along):
                raise ValueError(f"along: the axes of shape {tuple(clean.shape)} are 0 to {clean.ndim - 1}.")
            shape = [1 if axis in self.along else size for axis, size in enumerate(clean.shape)]
            mask = mask_for(self.mask, shape, layout, self.observed, seed)
            if self.numpy_seed is not None:
                mask = as_tensor(np.random.RandomState(self.numpy_seed).rand(*shape) > 1 - self.observed)
        else:
            drawn = self._drawn(folder / self.file)[: clean.shape[0], : clean.shape[1]]
            mask = fitted(drawn, clean, Layout.of(layout, clean.shape).letters)
        mask = mask & ~clean.isnan()
        noisy = clean if self.noise is None else add_noise(clean, self.sigma, self.noise, seed=seed + 1)
        return torch.where(mask, noisy, 0), mask

    def _drawn(self, path: Path) -> Any:
        if self.missing_value is None:
            return io.read_mask(path)
        return np.atleast_3d(Observed(io.read(path), markers=[[self.missing_value]])).any(2)


class Method(Section):
    """A registered model or a simple tool, and its options. It is told the damage's noise, if it takes noise."""

    method: str
    name: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def label(self) -> str:
        """What the table calls it."""
        return self.name or self.method


class Study(Section):
    """One table: data × damage × methods."""

    name: str
    data: list[Data] = Field(min_length=1)
    damage: list[Damage] = Field(min_length=1)
    methods: list[Method] = Field(min_length=1)
    metrics: list[Literal["psnr", "rse", "sdr", "ssim", "fsim", "ergas", "sam", "gap_mae", "gap_mse", "gap_rmse"]] = (
        Field(default=["psnr"], min_length=1)
    )
    #: Plot the residual against the iteration.
    convergence: bool = False

    @field_validator("methods", mode="before")
    @classmethod
    def _bare_names(cls, methods: Any) -> Any:
        return [{"method": m} if isinstance(m, str) else m for m in methods] if isinstance(methods, list) else methods

    @field_validator("data", "damage", "methods")
    @classmethod
    def _distinct(cls, items: list[Any]) -> list[Any]:
        return _distinct(items)


class Experiment(Config):
    """A config for ``torchtc run``."""

    studies: list[Study] = Field(min_length=1)
    seed: int = Field(default=0, ge=0)

    @field_validator("studies")
    @classmethod
    def _distinct(cls, items: list[Any]) -> list[Any]:
        return _distinct(items)


def _distinct(items: list[Any]) -> list[Any]:
    labels = [getattr(item, "label", item.name) for item in items]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two entries are called {label!r}; give each its own name")
    return items
