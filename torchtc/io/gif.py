"""Animated GIF. It is written frame by frame, since Pillow's writer merges equal frames and so changes their count."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import GifImagePlugin, Image, ImageSequence

from torchtc.io import notes
from torchtc.io.document import Document, Format, Reading, notes_for
from torchtc.io.entries import Entries, Precision
from torchtc.io.images import opened
from torchtc.io.records import Content, Gif
from torchtc.io.video.frames import check_frames, frames_of, rate_of

_PALETTE = 256


def _read(path: Path, reading: Reading) -> Document:
    if not _reaches_its_end(path.read_bytes()):
        raise ValueError("it is truncated: its end mark is missing")
    with opened(path, reading) as image:
        loop, comment = image.info.get("loop"), image.info.get("comment")
        pairs = [(np.array(f.convert("RGBA")), f.info.get("duration") or 100) for f in ImageSequence.Iterator(image)]
    pixels, durations = np.stack([frame for frame, _ in pairs]), [duration for _, duration in pairs]
    values, transparent = np.ascontiguousarray(pixels[..., :3]), pixels[..., 3] == 0
    alpha = pixels[..., 3] if transparent.any() else None
    meta = Gif(frames=values.copy(), durations=durations, loop=loop, comment=comment, alpha=alpha)
    return Document(values, "THWC", transparent if transparent.any() else None, meta=meta)


def _reaches_its_end(gif: bytes) -> bool:
    """Whether its blocks lead to the end mark. Pillow would hand over the frames before a cut."""

    def palette(flags: int) -> int:
        return 6 << (flags & 7) if flags & 0x80 else 0

    try:
        place = 13 + palette(gif[10])
        while gif[place] != ord(";"):
            if gif[place] in b"!,":
                place += 2 if gif[place] == ord("!") else 11 + palette(gif[place + 9])
                while gif[place]:
                    place += gif[place] + 1
            place += 1
    except IndexError:
        return False
    return True


def _frames(document: Document) -> tuple[Any, Any, Any]:
    """The frames in colour; those that were read from a GIF, if they still fit; and any transparent pixels."""
    frames, meta = frames_of(document), document.meta
    frames = frames if frames.ndim == 4 else np.repeat(frames[..., None], 3, 3)
    if not isinstance(meta, Gif) or meta.frames.shape != frames.shape:
        return frames, None, None
    return frames, meta.frames, None if meta.alpha is None or meta.alpha.all() else meta.alpha == 0


def _write(path: Path, document: Document) -> None:
    frames, before, clear = _frames(document)
    durations, loop = [10 * round(100 / rate_of(document))] * len(frames), {"loop": 0}
    comment = notes.joined(notes_for(document, "GIF")).encode()
    if isinstance(meta := document.meta, Gif):
        durations = durations if before is None else meta.durations
        comment, loop = meta.comment or b"", {} if meta.loop is None else {"loop": meta.loop}
    # Each frame is then drawn on a cleared canvas, and the last colour of its palette is the transparent one.
    options: dict[str, Any] = {} if clear is None else {"transparency": _PALETTE - 1, "disposal": 2}
    with path.open("wb") as file:
        for index, frame in enumerate(frames):
            image = _indexed(
                frame,
                None if before is None else (frame == before[index]).all(2),
                None if clear is None else clear[index],
            )
            if index == 0:
                info = {"duration": durations[0], "comment": comment, **options, **loop}
                file.writelines(GifImagePlugin.getheader(image.copy(), info=info)[0])
            file.writelines(
                GifImagePlugin.getdata(image, duration=durations[index], include_color_table=True, **options)
            )
        file.write(b";")


def _indexed(frame: Any, unchanged: Any, clear: Any) -> Image.Image:
    """A palette picture in which the colours of ``unchanged`` pixels are exact."""
    room = _PALETTE - (clear is not None)
    if clear is not None and not clear.all():
        frame = np.where(clear[..., None], frame[~clear][0], frame)  # so that hidden colours take no room
    colours, inverse = np.unique(frame.reshape(-1, 3), axis=0, return_inverse=True)
    palette = colours
    if len(colours) > room:
        kept = colours[:0] if unchanged is None else np.unique(frame[unchanged], axis=0)
        kept = kept if len(kept) <= room else kept[:0]
        extra = Image.fromarray(frame).quantize(max(room - len(kept), 1)).getpalette()
        palette = np.concatenate([kept, np.array(extra, np.uint8).reshape(-1, 3)])[:room]
    centres = palette.astype(np.float32)
    nearest = ((centres**2).sum(1) - 2 * colours.astype(np.float32) @ centres.T).argmin(1)
    indices = nearest.astype(np.uint8)[inverse].reshape(frame.shape[:2])
    image = Image.fromarray(indices if clear is None else np.where(clear, np.uint8(room), indices))
    image.putpalette(palette.tobytes().ljust(3 * _PALETTE, b"\0"))
    return image


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    """A GIF promises the readings of each frame, or all its pixels if it is new, as long as they fit a palette."""
    (frames, before, clear), written = _frames(document), _read(path, Reading.back())

    def entries(values: Any, transparent: Any) -> Entries:
        wanted, found = (
            own if hidden is None else np.ma.MaskedArray(own, np.repeat(hidden[..., None], 3, 3))
            for own, hidden in ((frames, clear), (values, transparent))
        )
        return Entries.of(
            wanted, found, _packed(values), precision=Precision(visual=True), chunk=(1, *frames.shape[1:])
        )

    before = frames if before is None else before
    promised = (frames == before).all(3) & (True if clear is None else ~clear)
    colours = max(len(np.unique(frame[kept])) for frame, kept in zip(_packed(frames), promised, strict=True))
    names = ("durations", "loop", "comment") if before is not frames else ()
    lost = [name for name in names if getattr(written.meta, name) != getattr(document.meta, name)]
    yield entries(written.values, written.transparent)._replace(
        lossy=colours > _PALETTE - (clear is not None), source=entries(before, clear), lost=lost
    )


def _packed(pixels: Any) -> Any:
    return pixels @ np.array([2**16, 2**8, 1], np.int32)


def _notes(path: Path) -> notes.Notes:
    with opened(path, Reading.back()) as image:
        return notes.of(Comment=image.info.get("comment"))


_FUNCTIONS = _read, _write, check_frames, _entries
FORMATS = [Format("GIF", (".gif",), rb"GIF8[79]a", *_FUNCTIONS, holds=(Content.PALETTE, Content.NOTES), notes=_notes)]
