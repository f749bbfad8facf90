"""Damaged crops of the training data. Crop number i is always the same, so a run can resume or be shared."""

from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.data.damage import add_noise, mask_for
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.gaps.kinds import kinds_of_gap
from torchtc.training.measurements import measured
from torchtc.training.pictures import PICTURE
from torchtc.training.schema import Measurement, Training
from torchtc.training.sources import Source, paths_of, read_source

# Drawing text is slow, so crops of so many masks serve for all.
_CANVASES = 40

T = TypeVar("T")


class Crops(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """Random crops along the ordered axes, flipped in space, as ``(damaged, mask, clean, held-out entries)``.

    With a measurement, the first two are those of the instrument, and its patterns come last.

    Validation takes every fifth file. With fewer than five, it takes the last quarter of the rows or the time of each.
    What a file lacks is missing from the start, and no loss or score counts it.
    """

    def __init__(self, config: Training, *, validation: bool):
        self.config, self.validation = config, validation
        paths = paths_of(config)
        self.by_rows = len(paths) < 5
        self.paths = [path for i, path in enumerate(paths) if self.by_rows or (i % 5 == 4) == validation]
        values, letters = self._read(paths[0])
        # A table with no order is cropped by its rows all the same.
        self.axes = [axis for axis, letter in enumerate(letters) if letter in "HWDT?"] or [0]
        sides = {axis: config.frames if letters[axis] == "T" and config.frames else config.crop for axis in self.axes}
        self.layout = Layout(letters, tuple(sides.get(axis, n) for axis, n in enumerate(values.shape)))
        if config.frames and "T" not in letters:
            raise ValueError(f"frames: the layout {letters!r} has no time. Set layout, or leave frames out.")
        if config.measurement and any(damage.model_fields_set - {"noise", "sigma"} for damage in config.damages):
            raise ValueError("damage: a measurement has its own sampling, so give only noise and sigma.")
        # Data that has gaps of its own needs no more of them to learn from itself.
        own_gaps = config.loss != "supervised" and letters != PICTURE and bool(values.isnan().any())
        self.damages = [] if own_gaps and "damage" not in config.model_fields_set else config.damages

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        # The draws come from the global generator, so borrow it and give it back.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed((self.config.seed * 1_000_003 + index) * 2 + self.validation)
            for _ in range(100):
                clean = self._cropped(self._part(self.paths[int(torch.randint(len(self.paths), ()))]))
                if self.config.measurement is not None:
                    return self._measured(self.config.measurement, clean)
                damaged, mask, clean = self._damaged(clean)
                mask = mask & ~clean.isnan()
                held = self._held_out(mask, own_gaps=bool(clean.isnan().any()))
                if (mask & ~held).any():
                    return torch.where(mask, damaged, 0), mask, clean, held
        raise ValueError("damage: the crops have no observed entries. Raise damage.observed or crop.")

    def batch(self, indices: range, device: torch.device) -> list[Tensor]:
        """Some crops, stacked."""
        return [t.to(device) for t in torch.utils.data.default_collate([self[i] for i in indices])]

    def _read(self, path: Path | None) -> Source:
        return read_source(path, self.config.key, self.config.layout, self.config.missing_value)

    def _part(self, path: Path | None) -> Tensor:
        """The part of a file that this set draws from."""
        (values, letters), name = self._read(path), path or "the bundled picture"
        wanted = (
            n for axis, n in enumerate(zip(values.shape, self.layout.shape, strict=False)) if axis not in self.axes
        )
        if letters != self.layout.letters or any(own != first for own, first in wanted):
            raise ValueError(
                f"data: {name} is {letters} of shape {tuple(values.shape)}, unlike the first file. Set layout."
            )
        if (factor := _one_of(self.config.shrink)) > 1 and letters == PICTURE:
            values = _shrunk(values, factor)
        if self.by_rows:
            axis = letters.index("T") if "T" in letters else self.axes[0]
            values = values.tensor_split([values.shape[axis] * 3 // 4], axis)[self.validation]
        sides = tuple(values.shape[axis] for axis in self.axes)
        for axis in self.axes:
            if values.shape[axis] < self.layout.shape[axis]:
                key = "frames" if letters[axis] == "T" and self.config.frames else "crop"
                raise ValueError(
                    f"{key}: {self.layout.shape[axis]} is more than the {sides} entries that {name} offers. "
                    "Lower it, or use more or larger files."
                )
        return values

    def _cropped(self, x: Tensor) -> Tensor:
        for axis in self.axes:
            room = x.shape[axis] - self.layout.shape[axis]
            x = x.narrow(axis, int(torch.randint(room + 1, ())) if room else 0, self.layout.shape[axis])
        for axis in reversed([axis for axis in self.axes if self.layout.letters[axis] in "HWD"]):
            x = x.flip(axis) if torch.rand(1) < 0.5 else x
        return x

    def _measured(self, measurement: Measurement, clean: Tensor) -> tuple[Tensor, ...]:
        seed, damage = int(torch.randint(2**62, ())), self.config.damages[0]
        y, mask, clean, patterns = measured(measurement, self.layout.letters, clean, seed)
        y = y if damage.noise is None else add_noise(y, damage.sigma, damage.noise, seed=seed + 2)
        # All coils lose the same entries, or the others would give them away.
        held = mask & (torch.rand(y.shape[-clean.ndim :]) < self.config.held_out)
        return y * mask, mask, clean, held, patterns

    def _damaged(self, clean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        config, letters = self.config, self.layout.letters
        if not self.damages:
            return clean, ~clean.isnan(), clean
        damage = _one_of(self.damages)
        if letters == PICTURE and config.swapped and torch.rand(()) < config.swapped:
            clean = clean[torch.randperm(3)].mT
        if letters == PICTURE and (config.tint or config.grain):
            clean = _like_another_camera(clean, config.tint, config.grain)
        grey = letters == PICTURE and bool(config.grey) and bool(torch.rand(()) < config.grey)
        clean = clean.mean(0).expand_as(clean) if grey else clean
        # A grey picture's channels are copies, and an entry hidden in one could be read off the others.
        grey |= letters == PICTURE and config.loss != "supervised" and torch.equal(*clean[:2].nan_to_num())
        observed = damage.observed
        observed += 0 if damage.up_to is None else float(torch.rand(())) * (damage.up_to - observed)
        if damage.canvas is not None:
            shape = tuple(max(damage.canvas, n) if a in self.axes else n for a, n in enumerate(clean.shape))
            mask = self._cropped(
                _canvas(damage.mask, shape, letters, round(observed, 1), int(torch.randint(_CANVASES, ())))
            )
        seed = int(torch.randint(2**62, ()))
        if damage.canvas is None:
            mask = mask_for(
                "pixels" if grey and damage.mask == "entries" else damage.mask, clean.shape, letters, observed, seed
            )
        return (
            clean if damage.noise is None else add_noise(clean, damage.sigma, damage.noise, seed=seed + 1),
            mask,
            clean,
        )

    def _held_out(self, mask: Tensor, *, own_gaps: bool) -> Tensor:
        """Observed entries to hide, in the pattern of the crop's gaps."""
        scattered = mask & (torch.rand(mask.shape) < self.config.held_out)
        patterned = (
            own_gaps
            or (self.layout.letters == PICTURE and torch.equal(*mask[:2]))
            or any(damage.mask != "entries" for damage in self.damages)
        )
        if self.config.loss == "supervised" or not patterned or not mask.any():
            return scattered
        data = Observation.of(mask[None].float(), mask[None], self.layout)
        kinds = kinds_of_gap(data)
        return mask & ~Holdout.of(data, kinds, self.config.held_out, [int(torch.randint(2**20, ()))]).train.mask[0]


def _like_another_camera(picture: Tensor, tint: float, grain: float) -> Tensor:
    """Film and older sensors have stronger colours than today's photographs, and noise of their own in each."""
    colour = picture - picture.mean(0)
    mixing = tint * torch.rand(()) * (torch.randn(3, 3) + 2 * torch.eye(3))
    gains = 1 + tint * torch.rand(()) * torch.randn(3, 1, 1) / 2
    mixed = picture + torch.einsum("ij,jhw->ihw", mixing, colour)
    mixed = torch.lerp(mixed.nanmean((1, 2), keepdim=True), mixed, gains)
    return (mixed + grain * torch.rand(()) ** 2 * torch.rand(3, 1, 1) * torch.randn(picture.shape)).clamp(0, 1)


def _one_of(choices: list[T]) -> T:
    return choices[int(torch.randint(len(choices), ())) if len(choices) > 1 else 0]


@lru_cache(maxsize=1024)
def _canvas(kind: str, shape: tuple[int, ...], letters: str, observed: float, seed: int) -> Tensor:
    return mask_for(kind, shape, letters, min(0.95, max(0.05, observed)), seed)


@lru_cache(maxsize=256)
def _shrunk(picture: Tensor, factor: int) -> Tensor:
    size = [side // factor for side in picture.shape[1:]]
    return interpolate(picture[None], size, mode="bicubic", antialias=True)[0].clamp(0, 1)
