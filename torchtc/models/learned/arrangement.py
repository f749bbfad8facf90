"""How samples of any layout become the input of a convolutional network."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import UNLABELLED, Layout

#: The letters of the modes that convolutions may span, the preferred ones first.
ORDERED = "HWDT" + UNLABELLED


class Arrangement(NamedTuple):
    """How samples become the network's ``(N, channels, *sides)``.

    The longest ordered modes are the sides. Colour, spectrum and variables are the channels if their number fits;
    otherwise each is completed by itself, repeated in all channels. Any other mode joins the batch. The real and
    imaginary parts of complex data are one more mode, which is among the channels if there are enough.
    """

    order: list[int]
    shape: list[int]
    sides: list[int]
    given: int
    channels: int
    is_complex: bool

    @staticmethod
    def of(layout: Layout, axes: int, channels: int, *, is_complex: bool = False) -> "Arrangement":
        size = (*layout.shape, 2) if is_complex else layout.shape
        ranked = [m for letter in ORDERED for m in sorted(layout.modes(letter), key=lambda m: -size[m])]
        sides, colours = sorted(ranked[:axes]), list(layout.modes("CSVX"))
        choices = [[*colours, len(size) - 1], colours] if is_complex else [colours]
        fitting = [modes for modes in choices if math.prod([size[m] for m in modes]) == channels]
        across = fitting[0] if fitting else []
        order = [m for m in range(len(size)) if m not in sides + across] + across + sides
        lengths = [1] * (axes - len(sides)) + [size[m] for m in sides]
        return Arrangement(order, [size[m] for m in order], lengths, channels if across else 1, channels, is_complex)

    def forward(self, x: Tensor) -> Tensor:
        """A batch for the network. With complex data, real weights serve both of its parts."""
        if self.is_complex:
            x = torch.stack([x.real, x.imag if x.is_complex() else x], -1)
        x = x.permute(0, *[mode + 1 for mode in self.order]).reshape(-1, self.given, *self.sides)
        return x.expand(-1, self.channels, *self.sides)

    def inverse(self, x: Tensor) -> Tensor:
        """The network's batch in the shape of the data."""
        x = (x if self.given > 1 else x.mean(1)).reshape(-1, *self.shape)
        x = x.permute(0, *[self.order.index(mode) + 1 for mode in range(len(self.order))])
        return torch.complex(*x.unbind(-1)) if self.is_complex else x
