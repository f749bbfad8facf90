"""Animated GIF, through Pillow."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from PIL import GifImagePlugin, Image, ImageSequence

from torchtc.io.document import Document, Format, Reading
from torchtc.io.images import opened
from torchtc.io.video import DEFAULT_RATE, check_frames, frames_of

_PALETTE = 256


def _read(path: Path, reading: Reading) -> Document:
    with opened(path, reading) as image:
        loop = image.info.get("loop")
        pairs = [(np.array(f.convert("RGBA")), f.info.get("duration") or 100) for f in ImageSequence.Iterator(image)]
    pixels, durations = np.stack([frame for frame, _ in pairs]), [duration for _, duration in pairs]
    values, transparent = np.ascontiguousarray(pixels[..., :3]), pixels[..., 3] == 0
    meta = {"rate": Fraction(1000 * len(pairs), sum(durations)), "durations": durations, "loop": loop, "frames": values}
    return Document(values, "THWC", transparent if transparent.any() else None, meta=meta)


def _write(path: Path, document: Document) -> None:
    frames, meta = frames_of(document), document.meta
    frames = frames if frames.ndim == 4 else np.repeat(frames[..., None], 3, 3)
    same = "frames" in meta and meta["frames"].shape == frames.shape
    durations = meta["durations"] if same else [10 * round(100 / meta.get("rate", DEFAULT_RATE))] * len(frames)
    # Frame by frame, because Pillow's own writer merges equal frames and so changes their count.
    with path.open("wb") as file:
        for index, frame in enumerate(frames):
            image = _indexed(frame, (frame == meta["frames"][index]).all(2) if same else None)
            if index == 0:
                info = {"duration": durations[0]} | (
                    {} if meta.get("loop", 0) is None else {"loop": meta.get("loop", 0)}
                )
                file.writelines(GifImagePlugin.getheader(image.copy(), info=info)[0])
            file.writelines(GifImagePlugin.getdata(image, duration=durations[index], include_color_table=True))
        file.write(b";")


def _indexed(frame: Any, unchanged: Any) -> Image.Image:
    """A palette picture in which the colours of ``unchanged`` pixels are exact."""
    colours, inverse = np.unique(frame.reshape(-1, 3), axis=0, return_inverse=True)
    palette = colours
    if len(colours) > _PALETTE:
        kept = colours[:0] if unchanged is None else np.unique(frame[unchanged], axis=0)
        kept = kept if len(kept) <= _PALETTE else kept[:0]
        extra = Image.fromarray(frame).quantize(max(_PALETTE - len(kept), 1)).getpalette()
        palette = np.concatenate([kept, np.array(extra, np.uint8).reshape(-1, 3)])[:_PALETTE]
    centres = palette.astype(np.float32)
    nearest = ((centres**2).sum(1) - 2 * colours.astype(np.float32) @ centres.T).argmin(1)
    image = Image.fromarray(nearest.astype(np.uint8)[inverse].reshape(frame.shape[:2]))
    image.putpalette(palette.tobytes().ljust(3 * _PALETTE, b"\0"))
    return image


FORMATS = [Format("GIF", (".gif",), rb"GIF8[79]a", _read, _write, check_frames)]
