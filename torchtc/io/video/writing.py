"""Writing a video with the timing, the tags and the other streams of its source."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io import notes
from torchtc.io.document import Document
from torchtc.io.records import Video
from torchtc.io.video.encoding import Encoding, encoding_of
from torchtc.io.video.frames import BT601, FULL_RANGE, colour_matrix, frames_of, mode_of, opened, rate_of, samples_of
from torchtc.io.video.reading import NOTE_TAGS


def write(path: Path, document: Document) -> None:
    """Write the document's frames."""
    suffix, frames = path.suffix.lower(), frames_of(document)
    meta = document.meta if isinstance(document.meta, Video) else None
    encoding = codec, pixels, tags, turned, *_ = encoding_of(suffix, document)
    frames = np.rot90(frames, -meta.rotation, (1, 2)) if meta and turned else frames
    with ExitStack() as stack:
        source = stack.enter_context(opened(document.source)) if meta and document.source else None
        container = stack.enter_context(opened(path, "w", options={"strict": "-1"} if suffix == ".y4m" else {}))
        rate = rate_of(document).limit_denominator(1001)
        options = {} if codec != "libx264" else {"crf": "12"} if encoding.lossy else {"qp": "0"}
        stream = container.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width, stream.pix_fmt = frames.shape[1], frames.shape[2], pixels
        base, times = 1 / rate, [(index, 1) for index in range(len(frames))]
        if (
            meta
            and len(meta.times) == len(frames)
            and suffix != ".y4m"
            and (suffix != ".avi" or document.format == "AVI")
        ):
            base, times = meta.time_base, list(meta.times)
        stream.codec_context.time_base = stream.time_base = base
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if meta and meta.aspect:
            stream.codec_context.sample_aspect_ratio = (
                1 / meta.aspect if meta.rotation % 2 and not turned else meta.aspect
            )
            if meta.aspect != 1 and codec in ("ffv1", "rawvideo"):
                warnings.warn(f"{path.name} does not record that its pixels are not square. MP4 does.", stacklevel=2)
        if meta and turned:
            stream.set_display_matrix(meta.matrix)
        if source is None:
            container.metadata.update(notes.fitted(document.notes, NOTE_TAGS))
        copies = {} if source is None else _other_streams(source, container, stream, path)
        olds, durations = _originals(source, container, copies, decode=encoding.copies), dict(times)

        def mux(picture: Any) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.get(packet.pts) or packet.duration
                container.mux(packet)

        for frame, (time, _) in zip(frames, times, strict=True):
            picture = _picture(frame, encoding, next(olds, None))
            picture.pts, picture.time_base = time, base
            mux(picture)
        mux(None)
        list(olds)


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


def _picture(frame: Any, encoding: Encoding, old: Any) -> Any:
    """A frame to encode, with the samples of ``old`` where the colour is unchanged: conversion does not round-trip."""
    av, mode, tags = checks.optional("av", "video"), mode_of(frame.ndim == 2, frame.itemsize > 1), encoding.tags
    colours = {"dst_colorspace": colour_matrix(tags.get("colorspace", BT601)), "src_color_range": FULL_RANGE}
    colours["dst_color_range"] = tags.get("color_range") or 1
    picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=mode)
    picture = picture.reformat(format=encoding.pixels, **colours if encoding.pixels.startswith("yuv") else {})
    for name, value in tags.items():
        setattr(picture, name, value)
    if old is None:
        return picture
    same = np.atleast_3d(old.to_ndarray(format=mode) == frame).all(2)
    # Neighbours may share a sample. One unchanged pixel keeps it, unless readings are not promised anyway.
    shared = np.logical_and if encoding.lossy else np.logical_or
    for source, target in zip(old.planes, picture.planes, strict=True):
        before, after, kept = samples_of(source, frame.dtype), samples_of(target, frame.dtype), same
        for axis, size in enumerate(after.shape):
            kept = shared.reduceat(kept, np.arange(size) * -(-same.shape[axis] // size), axis)
        after[kept] = before[kept]
    return picture
