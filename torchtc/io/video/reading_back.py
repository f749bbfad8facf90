"""Reading a video back, a few frames at a time."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtc.io.document import Document
from torchtc.io.entries import Block, Entries, Precision, checksum
from torchtc.io.records import Video
from torchtc.io.video.encoding import encoding_of
from torchtc.io.video.frames import FULL_RANGE, colour_matrix, frames_of, has_planes, mode_of, opened, samples_of


@contextmanager
def entries(path: Path, document: Document) -> Iterator[Entries]:
    """The upright frames, and the samples of each pixel if they are stored in planes."""
    wanted, encoding = frames_of(document), encoding_of(path.suffix.lower(), document)
    mode, is_source = mode_of(wanted.ndim == 3, wanted.itemsize > 1), path == document.source
    with opened(path) as container:
        frames = enumerate(container.decode(container.streams.video[0]))

        def block(index: tuple[slice, ...]) -> Block:
            numbers = range(len(wanted))[index[0]]
            rest = (frame for number, frame in frames if number >= numbers.start)
            read = list(itertools.islice(rest, len(numbers)))
            if len(read) < len(numbers) or (numbers.stop == len(wanted) and next(rest, None) is not None):
                raise ValueError(f"it does not have the result's {len(wanted)} frames")

            def upright(pictures: list[Any]) -> Any:
                return np.rot90(np.stack(pictures), round(read[0].rotation / 90), (1, 2))

            values = upright([frame.to_ndarray(format=mode) for frame in read])
            planar = has_planes(read[0].format.name) and (encoding.copies or is_source)
            return Block(values, upright([_samples(frame, wanted.dtype) for frame in read]) if planar else None)

        precision = Precision(visual=encoding.lossy or encoding.copies)
        shape = document.meta.shape if is_source and isinstance(document.meta, Video) else wanted.shape
        yield Entries(wanted, shape, block, precision, (1, *wanted.shape[1:]), encoding.lossy)


def _samples(frame: Any, dtype: Any) -> Any:
    """One number for each pixel: its samples, and the tags that say which colour they stand for."""
    coloured = frame.format.name.startswith("yuv")
    tags = coloured and 2 * colour_matrix(int(frame.colorspace)) + (frame.color_range == FULL_RANGE)
    packed = np.full((frame.height, frame.width), tags, np.uint64 if dtype.itemsize > 1 else np.uint32)
    for plane in frame.planes[:3]:
        samples = samples_of(plane, dtype)
        for axis, size in enumerate(packed.shape):
            samples = samples.repeat(-(-size // samples.shape[axis]), axis)
        packed <<= 8 * dtype.itemsize
        packed |= samples[: frame.height, : frame.width]
    return packed


def parts(path: Path, document: Document) -> dict[str, Any]:
    """The metadata, the timing, and the packets of sound and subtitles. The writer names streams that it leaves out."""
    with opened(path) as container:
        video, streams = container.streams.video[0], [*container.streams.audio, *container.streams.subtitles]
        found: dict[str, Any] = {f"tag {name!r}": text for name, text in container.metadata.items() if _describes(name)}
        found["chapters"] = len(container.chapters())
        sums, times = {stream.index: 0 for stream in streams}, []
        for packet in container.demux():
            if packet.stream is video and packet.size and packet.pts is not None:
                times.append(packet.pts * video.time_base)
            elif packet.stream.index in sums and packet.size:
                sums[packet.stream.index] = checksum([b"%d" % sums[packet.stream.index], packet])
        for kind, own in (("sound track", container.streams.audio), ("subtitle track", container.streams.subtitles)):
            found |= {f"{kind} {number}": sums[stream.index] for number, stream in enumerate(own, 1)}
    # Containers round the times of evenly spaced frames, so only their rate counts.
    rate = round(float((len(times) - 1) / (max(times) - min(times))), 1) if len(set(times)) > 1 else None
    uneven = isinstance(document.meta, Video) and document.meta.is_uneven
    return found | {"timing": np.diff(sorted(times)).tolist() if uneven else rate}


def _describes(tag: str) -> bool:
    """Whether a tag is about the video, and not about the program or the container."""
    return tag.lower() not in ("encoder", "software", "major_brand", "minor_version", "compatible_brands")
