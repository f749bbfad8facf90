"""Masks (True = observed) and noise, for making test cases.

``seed`` is a whole number, or a CPU ``torch.Generator`` to draw from. ``axes`` names the two axes of the
picture; by default they are the last two that are longer than 4, which suits both CHW and HWC.
"""

import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor, like
from torchtc.dtypes import working_dtype

Seed = int | torch.Generator
Axes = Sequence[int] | None


def entry_mask(shape: Sequence[int], observed: float = 0.5, *, seed: Seed = 0) -> Tensor:
    """Keep each entry independently, with probability ``observed``."""
    checks.number("observed", observed, 0, 1)
    sizes = [checks.integer("shape", int(size), 0) for size in shape]
    return torch.rand(sizes, generator=generator(seed), device="cpu") < observed


def pixel_mask(shape: Sequence[int], observed: float = 0.5, *, axes: Axes = None, seed: Seed = 0) -> Tensor:
    """Keep each pixel, with all its channels, with probability ``observed``."""
    return _on_plane(shape, axes, lambda size: entry_mask(size, observed, seed=seed))


def slice_mask(shape: Sequence[int], observed: float = 0.5, *, axis: int | None = None, seed: Seed = 0) -> Tensor:
    """Keep a share ``observed`` of the slices along ``axis``, by default the picture's rows."""
    checks.number("observed", observed, 0, 1)
    if axis is None:
        axis = _plane(shape, None)[0] if len(shape) > 1 else 0
    axis = checks.axis(axis, shape)
    rank = torch.randperm(shape[axis], generator=generator(seed), device="cpu")
    kept = rank < round(observed * shape[axis])
    return kept.reshape(-1, *[1] * (len(shape) - 1 - axis)).expand(*shape).clone()


def block_mask(
    shape: Sequence[int], observed: float = 0.8, *, size: int | None = None, axes: Axes = None, seed: Seed = 0
) -> Tensor:
    """Cut out squares, of side ``size`` or a tenth of the picture, until at most ``observed`` is left."""

    def block(pen: ImageDraw.ImageDraw, width: int, height: int, uniform: Callable[[], float]) -> None:
        side = max(1, min(width, height) // 10) if size is None else checks.integer("size", size)
        x, y = (int(uniform() * (length + side - 1)) - side + 1 for length in (width, height))
        pen.rectangle((x, y, x + side - 1, y + side - 1), fill=0)

    return _painted(shape, observed, axes, seed, block)


def text_mask(shape: Sequence[int], observed: float = 0.85, *, axes: Axes = None, seed: Seed = 0) -> Tensor:
    """Write random words across the picture until at most ``observed`` is left."""

    def word(pen: ImageDraw.ImageDraw, width: int, height: int, uniform: Callable[[], float]) -> None:
        size = max(10, min(width, height) // 12)
        letters = "".join(string.ascii_letters[int(uniform() * 52)] for _ in range(5))
        place = (uniform() * width, uniform() * height)
        pen.text(place, letters, fill=0, font=ImageFont.load_default(size), anchor="mm")

    return _painted(shape, observed, axes, seed, word)


def scratch_mask(shape: Sequence[int], observed: float = 0.9, *, axes: Axes = None, seed: Seed = 0) -> Tensor:
    """Draw thin curved lines across the picture until at most ``observed`` is left."""

    def scratch(pen: ImageDraw.ImageDraw, width: int, height: int, uniform: Callable[[], float]) -> None:
        a, b, c = (np.array([uniform() * width, uniform() * height]) for _ in range(3))
        t = np.linspace(0, 1, 24)[:, None]
        curve = (1 - t) ** 2 * a + 2 * t * (1 - t) * b + t**2 * c
        pen.line(curve.ravel().tolist(), fill=0, width=1 + int(uniform() * min(width, height) / 80), joint="curve")

    return _painted(shape, observed, axes, seed, scratch)


MASKS: dict[str, Callable[..., Tensor]] = {
    "entries": entry_mask,
    "pixels": pixel_mask,
    "blocks": block_mask,
    "slices": slice_mask,
    "text": text_mask,
    "scratches": scratch_mask,
}


def mask_for(kind: str, shape: Sequence[int], layout: str | None, observed: float | None, seed: Seed) -> Tensor:
    """A mask of one of the kinds in ``MASKS``, on the picture's axes if the layout names them."""
    options: dict[str, Any] = {} if observed is None else {"observed": observed}
    if layout is not None and "H" in layout and "W" in layout and kind != "entries":
        options |= {"axis": layout.index("H")} if kind == "slices" else {"axes": (layout.index("H"), layout.index("W"))}
    return MASKS[checks.choice("mask", kind, MASKS)](shape, seed=seed, **options)


def add_noise(x: Any, sigma: float, noise: str = "gaussian", *, seed: Seed = 1) -> Any:
    """``x`` plus white noise, unclipped; ``sigma`` is the standard deviation, or the Laplace scale.

    Integers become floats. In complex data, the two parts share the variance. The default seed is not the masks', so
    that the two draws are independent.
    """
    checks.number("sigma", sigma)
    values, source = as_tensor(x), generator(seed)
    shape = (*values.shape, 2) if values.is_complex() else values.shape
    if checks.choice("noise", noise, ("gaussian", "laplace")) == "gaussian":
        draw = torch.randn(shape, generator=source, device="cpu")
    else:
        draw = torch.empty(2, *shape, device="cpu").exponential_(generator=source).diff(dim=0)[0]
    draw = torch.view_as_complex(draw) / 2**0.5 if values.is_complex() else draw
    noisy = values.to(working_dtype(values.dtype)) + sigma * draw.to(values.device)
    if values.is_floating_point():
        return like(noisy.to(values.dtype), x)
    return noisy if isinstance(x, Tensor) else noisy.numpy()


def generator(seed: Seed) -> torch.Generator:
    """A generator as it is, or a fresh one with this seed."""
    return seed if isinstance(seed, torch.Generator) else torch.Generator().manual_seed(checks.integer("seed", seed, 0))


def _plane(shape: Sequence[int], axes: Axes) -> list[int]:
    if axes is None:
        long = [axis for axis, size in enumerate(shape) if size > 4]
        axes = long[-2:] if len(long) > 1 else range(len(shape))[-2:]
    plane = sorted({checks.axis(axis, shape) for axis in axes})
    if len(plane) != 2:
        raise checks.OptionError(f"This mask needs two picture axes, but got {tuple(axes)} of shape {tuple(shape)}.")
    return plane


def _on_plane(shape: Sequence[int], axes: Axes, make: Callable[[list[int]], Tensor]) -> Tensor:
    plane = _plane(shape, axes)
    mask = make([shape[axis] for axis in plane])
    return mask.reshape([size if axis in plane else 1 for axis, size in enumerate(shape)]).expand(*shape).clone()


def _painted(shape: Sequence[int], observed: float, axes: Axes, seed: Seed, stroke: Callable[..., None]) -> Tensor:
    checks.number("observed", observed, 0.01, 1)
    source = generator(seed)

    def paint(size: list[int]) -> Tensor:
        canvas = Image.new("1", (size[1], size[0]), 1)
        pen = ImageDraw.Draw(canvas)
        while np.asarray(canvas).mean() > observed:
            stroke(pen, *canvas.size, lambda: float(torch.rand((), generator=source, device="cpu")))
        return torch.from_numpy(np.array(canvas.convert("L")) > 0)

    return _on_plane(shape, axes, paint)
