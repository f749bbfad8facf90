"""MP4, AVI and Y4M, through PyAV. AVI is written losslessly, with FFV1; MP4 with H.264."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading, arranged, require

DEFAULT_RATE = Fraction(25)
# Naming the container keeps FFmpeg from taking a misnamed file for a playlist of other files.
_CONTAINERS = {".mp4": "mp4", ".avi": "avi", ".y4m": "yuv4mpegpipe"}


def frames_of(document: Document) -> Any:
    """The values as T × H × W (× C); a stack or a cube plays along its third axis."""
    letters = document.layout or ""
    return arranged(document, next((letter for letter in "TDS" if letter in letters), "T") + "HWC")


def check_frames(document: Document, suffix: str) -> None:
    """Refuse anything but a sequence of 8-bit pictures."""
    frames = frames_of(document)
    fits = frames.ndim in (3, 4) and frames.shape[3:] in ((), (3,)) and frames.dtype == np.uint8
    require(document, suffix, fits and document.layout != "HWC", "uint8 frames, T × H × W or T × H × W × 3")


def _read(path: Path, reading: Reading) -> Document:
    with checks.optional("av", "video").open(str(path), format=_CONTAINERS[path.suffix.lower()]) as container:
        if not container.streams.video:
            raise ValueError("it has no video stream")
        stream = container.streams.video[0]
        frames: list[Any] = []
        mode = "gray" if stream.format is not None and stream.format.name.startswith("gray") else "rgb24"
        shape = (stream.height, stream.width, 1 if mode == "gray" else 3)
        reading.admit((max(stream.frames, 1), *shape), 1)
        packets = 0
        for packet in container.demux(stream):
            packets += packet.size > 0
            for frame in packet.decode():
                reading.admit((len(frames) + 1, *shape), 1)
                frames.append(frame.to_ndarray(format=mode))
        if (
            not frames
            or packets < stream.frames
            or (path.suffix.lower() == ".y4m" and _ends_early(path, stream, packets))
        ):
            raise ValueError(f"it is truncated: it breaks off after {len(frames)} frames")
        meta = {
            "rate": stream.average_rate or stream.guessed_rate or DEFAULT_RATE,
            "sound": bool(container.streams.audio),
        }
    values = np.stack(frames)
    return Document(values, "THWC"[: values.ndim], meta=meta)


def _ends_early(path: Path, stream: Any, frames: int) -> bool:
    with path.open("rb") as file:
        return (path.stat().st_size - len(file.readline())) % frames != 0


def _write(path: Path, document: Document) -> None:
    av, frames, suffix = checks.optional("av", "video"), frames_of(document), path.suffix.lower()
    grey, even = frames.ndim == 3, frames.shape[1] % 2 == frames.shape[2] % 2 == 0
    codec, pixels = {
        ".mp4": ("libx264", "yuv420p" if even else "yuv444p"),
        ".avi": ("ffv1", "gray" if grey else "bgr0"),
        ".y4m": ("rawvideo", "gray" if grey else "yuv444p"),
    }[suffix]
    mode = "gray" if grey else "rgb24"
    pictures = (av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=mode) for frame in frames)
    if suffix == ".y4m" and document.format == "Y4M" and document.source is not None and not grey:
        with av.open(str(document.source), format=_CONTAINERS[suffix]) as source:
            if source.streams.video[0].format.name in ("yuv420p", "yuv422p", "yuv444p"):
                pixels = source.streams.video[0].format.name
                pictures = (picture for picture in list(map(_patched, source.decode(video=0), pictures)))
    with av.open(str(path), "w", format=_CONTAINERS[suffix]) as container:
        rate = Fraction(document.meta.get("rate", DEFAULT_RATE)).limit_denominator(1001)
        stream = container.add_stream(codec, rate=rate, options={"crf": "12"} if suffix == ".mp4" else {})
        stream.height, stream.width, stream.pix_fmt = frames.shape[1], frames.shape[2], pixels
        for index, picture in enumerate(pictures):
            picture.pts, picture.time_base = index, 1 / rate
            stream.codec_context.color_range = stream.codec_context.color_range or picture.color_range * (
                suffix == ".y4m" and picture.format.name == pixels
            )
            container.mux(stream.encode(picture))
        container.mux(stream.encode())


def _patched(old: Any, new: Any) -> Any:
    """``new`` in YUV, with the samples of ``old`` wherever the colour is unchanged: conversion does not round-trip."""
    same = (old.to_ndarray(format="rgb24") == new.to_ndarray()).all(2)
    result = new.reformat(format=old.format.name, dst_color_range=old.color_range)
    result.color_range = old.color_range
    for source, target in zip(old.planes, result.planes, strict=True):
        before, after = (np.frombuffer(p, np.uint8).reshape(p.height, -1)[:, : p.width] for p in (source, target))
        kept = same
        for axis, size in enumerate(after.shape):
            kept = np.logical_or.reduceat(kept, np.arange(size) * (1 if size == same.shape[axis] else 2), axis)
        after[kept] = before[kept]
    return result


def _check(document: Document, suffix: str) -> None:
    checks.optional("av", "video")
    check_frames(document, suffix)


FORMATS = [
    Format("MP4", (".mp4",), rb"....(ftyp|moov|mdat|free)", _read, _write, _check, lossy=True),
    Format("AVI", (".avi",), rb"RIFF....AVI ", _read, _write, _check),
    Format("Y4M", (".y4m",), rb"YUV4MPEG2", _read, _write, _check),
]
