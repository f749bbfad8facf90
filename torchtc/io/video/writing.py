"""Writing a video: without loss in MKV, AVI and Y4M, and with H.264 in MP4 and MOV."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document
from torchtc.io.video.frames import DEFAULT_RATE, frames_of, mode_of, opened

# A MOV file in one of these codecs for editing stays in it.
_EDITING = {"prores": "prores_ks", "png": "png", "qtrle": "qtrle"}


def write(path: Path, document: Document) -> None:
    """Write the frames with the source's timing, tags and other streams."""
    meta, suffix, frames = document.meta, path.suffix.lower(), frames_of(document)
    # Where no rotation can be recorded, the frames stay upright.
    able = suffix not in (".avi", ".y4m") and hasattr(checks.optional("av", "video").VideoStream, "set_display_matrix")
    turned = able and meta.get("matrix") is not None
    frames = np.rot90(frames, -meta["rotation"], (1, 2)) if turned else frames
    codec, pixels = _encoding(suffix, frames, meta)
    with ExitStack() as stack:
        source = stack.enter_context(opened(document.source)) if "codec" in meta and document.source else None
        container = stack.enter_context(opened(path, "w", options={"strict": "-1"} if suffix == ".y4m" else {}))
        rate = Fraction(meta.get("rate", DEFAULT_RATE)).limit_denominator(1001)
        options = {} if codec != "libx264" else {"qp": "0"} if suffix == ".mkv" else {"crf": "12"}
        stream = container.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width, stream.pix_fmt = frames.shape[1], frames.shape[2], pixels
        timed = (
            len(meta.get("times", ())) == len(frames)
            and (suffix not in (".avi", ".y4m") or document.format == "AVI")
            and suffix != ".y4m"
        )
        stream.codec_context.time_base = stream.time_base = base = meta["time_base"] if timed else 1 / rate
        times = meta["times"] if timed else [(index, 1) for index in range(len(frames))]
        tags = _tags(meta, pixels)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if meta.get("aspect"):
            stream.codec_context.sample_aspect_ratio = (
                1 / meta["aspect"] if meta["rotation"] % 2 and not turned else meta["aspect"]
            )
            if meta["aspect"] != 1 and codec in ("ffv1", "rawvideo"):
                warnings.warn(f"{path.name} does not record that its pixels are not square. MP4 does.", stacklevel=2)
        if turned:
            stream.set_display_matrix(meta["matrix"])
        copies = {} if source is None else _other_streams(source, container, stream, path)
        exact = source is not None and pixels == meta["pixels"] and (turned or not meta["rotation"])
        olds, durations = _originals(source, container, copies, decode=exact), dict(times)

        def mux(picture: Any) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.get(packet.pts) or packet.duration
                container.mux(packet)

        for frame, (time, _) in zip(frames, times, strict=True):
            picture = _picture(frame, pixels, tags, next(olds, None))
            picture.pts, picture.time_base = time, base
            mux(picture)
        mux(None)
        list(olds)


def _encoding(suffix: str, frames: Any, meta: dict[str, Any]) -> tuple[str, str]:
    """The codec, and its pixel format: that of the source, if it has it."""
    grey, deep, even = frames.ndim == 3, frames.itemsize > 1, frames.shape[1] % 2 == frames.shape[2] % 2 == 0
    if suffix == ".y4m":
        codec, fallback = "rawvideo", mode_of(True, deep) if grey else "yuv444p" + "16le" * deep
    elif suffix in (".mkv", ".avi"):
        codec, fallback = "ffv1", mode_of(True, deep) if grey else "gbrp16le" if deep else "bgr0"
    else:
        codec, fallback = "libx264", ("yuv420p" if even else "yuv444p") + "10le" * deep
    av, own = checks.optional("av", "video"), meta.get("pixels", "").replace("yuvj", "yuv")
    preferred = _EDITING.get(meta.get("codec", "")) if suffix == ".mov" else None
    # Only H.264, which can be lossless too, carries the shape of a pixel inside its own stream.
    preferred = "libx264" if suffix == ".mkv" and (meta.get("aspect") or 1) != 1 else preferred
    if not own or (av.VideoFormat(own).components[0].bits > 8) != deep or own.startswith("gray") != grey:
        return codec, fallback
    for name in filter(None, (preferred, codec)):
        known = [kind.name for kind in av.Codec(name, "w").video_formats or ()]
        if (own in known and (even or "444" in own or name != "libx264")) or (
            not known and own.startswith(("yuv4", "gray"))
        ):
            return name, own
    return codec, fallback


def _tags(meta: dict[str, Any], pixels: str) -> dict[str, int]:
    tags = dict(meta.get("tags", {}))
    if pixels[:3] != meta.get("pixels", "")[:3]:  # the matrix and the range belong to one way of storing colours
        tags = {name: value for name, value in tags.items() if name in ("color_primaries", "color_trc")}
    return tags


def _other_streams(source: Any, container: Any, video: Any, path: Path) -> dict[int, Any]:
    """A copy of each stream that the container can hold, by the index of its source."""
    container.metadata.update(source.metadata)
    video.metadata.update(source.streams.video[0].metadata)
    copies = {}
    for stream in source.streams:
        if stream is source.streams.video[0] or (stream.type == "audio" and path.suffix.lower() == ".y4m"):
            continue
        if (
            stream.type in ("audio", "subtitle")
            and stream.codec_context is not None
            and stream.codec_context.name in container.supported_codecs
        ):
            copies[stream.index] = container.add_stream_from_template(stream)
            copies[stream.index].metadata.update(stream.metadata)
        else:
            kind = "sound" if stream.type == "audio" else stream.type
            warnings.warn(
                f"{path.name} cannot hold the {kind} stream number {stream.index}, so it is left out.", stacklevel=2
            )
    return copies


def _originals(source: Any, container: Any, copies: dict[int, Any], *, decode: bool) -> Iterator[Any]:
    """The source's frames if ``decode``, and otherwise ``None`` for each. The other streams are copied on the way."""
    for packet in source.demux() if source else ():
        if packet.stream is source.streams.video[0]:
            yield from packet.decode() if decode else [None]
        elif packet.stream.index in copies and packet.size:
            packet.stream = copies[packet.stream.index]
            container.mux(packet)


def _picture(frame: Any, pixels: str, tags: dict[str, int], old: Any) -> Any:
    """A frame to encode, with the samples of ``old`` where the colour is unchanged: conversion does not round-trip."""
    av, mode = checks.optional("av", "video"), mode_of(frame.ndim == 2, frame.itemsize > 1)
    # The converter knows BT.601 by only one of its two numbers.
    space = {1: 1, 4: 4, 7: 7, 9: 9, 10: 9}.get(tags.get("colorspace", 5), 5)
    picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=mode)
    if pixels.startswith("yuv"):
        picture = picture.reformat(
            format=pixels, dst_colorspace=space, src_color_range=2, dst_color_range=tags.get("color_range") or 1
        )
    else:
        picture = picture.reformat(format=pixels)
    for name, value in tags.items():
        if hasattr(picture, name):  # older releases of PyAV tag only the stream
            setattr(picture, name, value)
    if old is None or not pixels.startswith(("yuv", "gray1", "gbrp")) or (old.height, old.width) != frame.shape[:2]:
        return picture
    same = np.atleast_3d(old.to_ndarray(format=mode) == frame).all(2)
    for source, target in zip(old.planes, picture.planes, strict=True):
        before, after = (np.frombuffer(p, frame.dtype).reshape(p.height, -1)[:, : p.width] for p in (source, target))
        kept = same
        for axis, size in enumerate(after.shape):
            kept = np.logical_or.reduceat(kept, np.arange(size) * -(-same.shape[axis] // size), axis)
        after[kept] = before[kept]
    return picture
