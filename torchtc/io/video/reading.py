"""Reading a video upright, at its own depth, with its timing and tags."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from torchtc.io import notes
from torchtc.io.document import Document, Reading
from torchtc.io.records import Video
from torchtc.io.video.frames import DEFAULT_RATE, TAGS, mode_of, opened

_UNSPECIFIED = 2
#: The tags that every container of sound and pictures has for notes.
NOTE_TAGS = {"Comment": "comment", "Title": "title", "Copyright": "copyright"}
_MORE_TAGS = {"Author": "artist", "Description": "description"}


def read(path: Path, reading: Reading) -> Document:
    """The first video stream."""
    with opened(path) as container:
        if not container.streams.video or container.streams.video[0].format is None:
            raise ValueError("it has no video stream")
        stream = container.streams.video[0]
        grey, deep = stream.format.name.startswith("gray"), stream.format.components[0].bits > 8
        shape, times = (stream.height, stream.width, 1 if grey else 3), []
        frames: list[Any] = []
        rate = stream.average_rate or stream.guessed_rate or DEFAULT_RATE
        reading.admit((max(stream.frames or int((container.duration or 0) / 1e6 * rate), 1), *shape), 1 + deep)
        for frame in container.decode(stream):
            reading.admit((len(frames) + 1, *shape), 1 + deep)
            if not frames:
                tags, rotation = {name: int(getattr(frame, name)) for name in TAGS}, round(frame.rotation / 90) % 4
                shown = frame.side_data.get("DISPLAYMATRIX")
                matrix = None if shown is None else struct.unpack("9i", bytes(shown))
            frames.append(frame.to_ndarray(format=mode_of(grey, deep)))
            times.append((frame.pts, frame.duration))
        if not frames or _ends_early(path, len(frames)):
            raise ValueError(f"it is truncated: it breaks off after {len(frames)} frames")
        if any(component.is_alpha for component in stream.format.components):
            reading.notes.append("Its alpha channel is not read, and the result is opaque.")
        values, times = np.ascontiguousarray(np.rot90(np.stack(frames), rotation, (1, 2))), _in_order(times)
        steps = [duration for _, duration in times[:-1]]
        meta = Video(
            shape=values.shape,
            codec=stream.codec_context.name,
            pixels=stream.format.name,
            tags=tags,
            aspect=stream.sample_aspect_ratio,
            rotation=rotation,
            matrix=matrix,
            rate=rate,
            time_base=stream.time_base,
            times=times,
            is_uneven=bool(steps) and max(steps) > 1.1 * min(steps) + 1 / 2,
            has_sound=bool(container.streams.audio),
            has_colour_tags=any(tags[name] != _UNSPECIFIED for name in ("color_primaries", "color_trc")),
        )
    return Document(values, "THWC"[: values.ndim], meta=meta)


def _in_order(times: list[Any]) -> list[Any]:
    """The start of each frame and the time to the next; or nothing, if some lack a start or share one."""
    if any(start is None for start, _ in times):
        return []
    steps = np.diff(starts := sorted(start for start, _ in times))
    return list(zip(starts, [*steps.tolist(), times[-1][1]], strict=True)) if (steps > 0).all() else []


def read_notes(path: Path) -> notes.Notes:
    """The container's notices and comments."""
    with opened(path) as container:
        tags = {name.lower(): text for name, text in container.metadata.items()}
    return notes.of(**{name: tags.get(tag) for name, tag in (NOTE_TAGS | _MORE_TAGS).items()})


def _ends_early(path: Path, frames: int) -> bool:
    """Whether the file is shorter than its own structure says. Counting frames would take a dropped one for that."""
    size, suffix, place = path.stat().st_size, path.suffix.lower(), 0
    with path.open("rb") as file:
        if suffix == ".y4m":
            return (size - len(file.readline())) % frames != 0
        while place + 12 <= size:
            file.seek(place)
            head = file.read(16).ljust(16, b"\0")
            if suffix == ".mkv":  # an identifier of four bytes, and a length whose first bit gives its width
                width = 9 - head[4].bit_length()
                length = int.from_bytes(head[4 : 4 + width], "big") - 2 ** (7 * width)
                length = 0 if width > 8 or length == 2 ** (7 * width) - 1 else length + 4 + width
            elif suffix == ".avi":
                length = (struct.unpack_from("<I", head, 4)[0] + 8) * (head[:4] == b"RIFF" and head[4:8] != b"\xff" * 4)
            else:
                (length,) = struct.unpack_from(">I", head)
                length = (struct.unpack_from(">Q", head, 8)[0] if length == 1 else length) * head[4:8].isalnum()
            if length < 8:
                break
            place += length
    return place > size
