"""What a case is, and the data that the cases use. All of it is made up, or cut from the bundled picture."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torchtc as tc

#: A name, and the work that gives the text of its row. It raises an error if something is wrong.
Case = tuple[str, Callable[[], str]]


class Setting(NamedTuple):
    """The device under test. ``quick`` makes every input small, to try the check itself."""

    device: torch.device
    quick: bool


class Input(NamedTuple):
    """A clean batch on the CPU, with its mask and the layout of a sample."""

    x: Tensor
    mask: Tensor
    layout: str

    @property
    def name(self) -> str:
        """Its size, such as "256 of 3×64×64"."""
        return f"{len(self.x)} of " * (len(self.x) > 1) + "×".join(map(str, self.x.shape[1:]))

    def to(self, device: torch.device) -> "Input":
        """The same on a device."""
        return self._replace(x=self.x.to(device), mask=self.mask.to(device))

    def first(self, count: int) -> "Input":
        """Its first samples."""
        return self._replace(x=self.x[:count], mask=self.mask[:count])


def _masked(x: Tensor, layout: str, observed: float = 0.5) -> Input:
    return Input(x.contiguous(), tc.data.entry_mask(x.shape, observed), layout)


def _noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(1))


def pictures(count: int, side: int) -> Input:
    """Crops from all over the picture. Faint noise keeps equal values, where a gradient has a kink, out of them."""
    picture, generator = tc.data.astronaut(), torch.Generator().manual_seed(0)
    corners = torch.randint(picture.shape[1] - side + 1, (count, 2), generator=generator).tolist()
    x = torch.stack([picture[:, top : top + side, left : left + side] for top, left in corners])
    return _masked((x + 0.004 * _noise(*x.shape)).abs().clamp_max(1), "CHW")


def video(frames: int, side: int) -> Input:
    """A grey camera that pans across the picture, one pixel a frame."""
    grey = tc.data.astronaut().mean(0)
    x = torch.stack([grey[20 + k // 3 :, 60 + k :][:side, :side] for k in range(frames)])
    return _masked(x[None], "THW", 0.3)


def series(hours: int) -> Input:
    """A daily cycle on a drift, with noise."""
    time = torch.arange(hours)
    x = (time * math.pi / 12).sin() + time / hours + 0.1 * _noise(hours)
    return _masked(x[None], "T", 0.8)


def table(rows: int, columns: int) -> Input:
    """Columns in different units, which are noisy curves of two hidden ones."""
    hidden = _noise(rows + columns, 2)
    x = (hidden[:rows] @ hidden[rows:].mT).tanh() + 0.1 * _noise(rows, columns).flip(0)
    return _masked((x * torch.logspace(0, 2, columns))[None], "XV", 0.8)
