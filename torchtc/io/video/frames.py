"""A document as a sequence of pictures, and what the containers are called."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, arranged, require
from torchtc.io.records import Gif, Video

DEFAULT_RATE = Fraction(25)
BT601, FULL_RANGE = 5, 2
TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi", ".y4m": "yuv4mpegpipe"}


def opened(path: Path, mode: str = "r", **options: Any) -> Any:
    """Naming the container keeps FFmpeg from taking a misnamed file for a playlist of other files."""
    return checks.optional("av", "video").open(
        str(path.absolute()), mode, format=_CONTAINERS[path.suffix.lower()], **options
    )


def mode_of(grey: bool, deep: bool) -> str:
    """FFmpeg's name for the arrays of frames."""
    return ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")


def frames_of(document: Document) -> Any:
    """The values as T × H × W (× C); a stack or a cube plays along its third axis."""
    letters = document.layout or ""
    return arranged(document, next((letter for letter in "TDS" if letter in letters), "T") + "HWC")


def check_frames(document: Document, suffix: str, *, deep: bool = False) -> None:
    """Refuse anything but a sequence of 8-bit pictures, or with ``deep`` of 16-bit ones."""
    frames, depths = frames_of(document), ["uint8", *["uint16"] * deep]
    fits = frames.ndim in (3, 4) and frames.shape[3:] in ((), (3,)) and frames.dtype.name in depths
    require(
        document, suffix, fits and document.layout != "HWC", f"{' or '.join(depths)} frames, T × H × W or T × H × W × 3"
    )


def colour_matrix(number: int) -> int:
    """The converter's number for a tagged colour space. It knows BT.601, the default, by only one of its two."""
    return {1: 1, 4: 4, 7: 7, 9: 9, 10: 9}.get(number, BT601)


def has_planes(pixels: str) -> bool:
    """Whether a pixel format is stored in planes that do not come back from a conversion to our arrays."""
    return pixels.startswith(("yuv", "gray1", "gbrp")) and pixels not in ("gray16le", "gbrp16le")


def samples_of(plane: Any, dtype: Any) -> Any:
    """A plane of a frame as an array that shares its memory."""
    return np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]


def rate_of(document: Document) -> Fraction:
    """The frames in a second."""
    return Fraction(document.meta.rate if isinstance(document.meta, Gif | Video) else DEFAULT_RATE)
