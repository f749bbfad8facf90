"""Damaged crops of a folder of images. Crop number i is always the same, so a run can resume or be shared."""

from functools import lru_cache
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from torchtc.data import astronaut
from torchtc.data.transforms import Damage
from torchtc.training.schema import Training

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".tif", ".tiff")


class Crops(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """Random crops and flips, as ``(damaged, mask, clean, held-out entries)``.

    Validation takes every fifth image. With fewer than five, it takes the last quarter of the rows of each.
    Transparent pixels are missing from the start, and no loss or score counts them.
    """

    def __init__(self, config: Training, *, validation: bool):
        self.config, self.validation = config, validation
        paths: list[Path | None] = [None]
        if config.data is not None:
            found = Path(config.data).rglob("*")
            paths = [*sorted(p for p in found if p.suffix.lower() in _SUFFIXES and not p.name.startswith("."))]
            if not paths:
                raise ValueError(f"data: there are no images in {config.data}.")
        self.by_rows = len(paths) < 5
        self.paths = [path for i, path in enumerate(paths) if self.by_rows or (i % 5 == 4) == validation]
        self.augment = v2.Compose(
            [
                v2.RandomCrop(config.crop),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.ToDtype(torch.float32, scale=True),
            ]
        )
        self.damage = Damage(**config.damage.model_dump())

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        # torchvision draws from the global generator, so borrow it and give it back.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed((self.config.seed * 1_000_003 + index) * 2 + self.validation)
            for _ in range(100):
                crop = self.augment(self._image(self.paths[int(torch.randint(len(self.paths), ()))]))
                known = (crop[3:] > 0).expand(3, -1, -1)
                damaged, mask, clean = self.damage(crop[:3])
                mask = mask & known
                held = mask & (torch.rand(mask.shape) < self.config.held_out)
                if (mask & ~held).any():
                    return damaged, mask, torch.where(known, clean, torch.nan), held
        raise ValueError("damage: the crops have no observed entries. Raise damage.observed or crop.")

    def batch(self, indices: range, device: torch.device) -> list[Tensor]:
        """Some crops, stacked."""
        return [t.to(device) for t in torch.utils.data.default_collate([self[i] for i in indices])]

    def _image(self, path: Path | None) -> Tensor:
        image = _rgba(path)
        if self.by_rows:
            border = image.shape[1] * 3 // 4
            image = image[:, border:] if self.validation else image[:, :border]
        if min(image.shape[1:]) < self.config.crop:
            raise ValueError(
                f"crop: {self.config.crop} is more than the {tuple(image.shape[1:])} pixels that "
                f"{path or 'the bundled picture'} offers. Lower it, or use more or larger images."
            )
        return image


@lru_cache(maxsize=64)
def _rgba(path: Path | None) -> Tensor:
    if path is None:
        return torch.cat([astronaut(), torch.ones(1, 256, 256)])
    with Image.open(path) as image:
        # Pillow would clip 16-bit grey.
        shallow = image.convert("I").point(lambda level: level / 257) if image.mode.startswith("I") else image
        return torch.as_tensor(v2.functional.pil_to_tensor(shallow.convert("RGBA")))
