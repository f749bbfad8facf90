"""Which of a JPEG's segments go into a copy. Pillow lists them, and writes those that it is given."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torchtc.io import thumbnails

Segment = tuple[int, bytes]
_APP0, _APP13, _APP14, _COMMENT = 0xE0, 0xED, 0xEE, 0xFE
_PHOTOSHOP = b"Photoshop 3.0\0"
# Pillow reads these, and writes them from its options.
_READ = (b"Exif", b"ICC_PROFILE", b"MPF", b"http://ns.adobe.com/xap/1.0/\0")
_LONGEST = 65_000
#: More XMP data does not fit a segment.
LONGEST_XMP = 65_504


def comments(image: Any) -> list[bytes]:
    """All of them. Pillow's ``info`` has only the last."""
    return [data for name, data in image.applist if name == "COM"]


def segments(image: Any) -> list[Segment]:
    """Those of applications, such as IPTC, with no copy of the picture."""
    kept = []
    for own in _by_application(image):
        if own[0][1].startswith(_PHOTOSHOP):
            resources = b"".join(data.removeprefix(_PHOTOSHOP) for _, data in own)
            kept += [(_APP13, _PHOTOSHOP + part) for part in in_parts(thumbnails.from_photoshop(resources))]
        elif not any(thumbnails.holds_picture(data) for _, data in own):  # a picture may go on over several
            kept += own
    return kept


def applications(image: Any) -> list[bytes]:
    """How the segments of each application begin, but for Photoshop's, which may hold nothing but a thumbnail."""
    return [data[:4] for (_, data), *_ in _by_application(image) if not data.startswith(_PHOTOSHOP)]


def _by_application(image: Any) -> list[list[Segment]]:
    """The first and the fifteenth describe the encoding, so they are not true of a copy."""
    kinds = defaultdict(list)
    for name, data in image.applist:
        marker = _COMMENT if name == "COM" else _APP0 + int(name.removeprefix("APP"))
        if marker not in (_APP0, _APP14, _COMMENT) and not data.startswith(_READ):
            kinds[marker, data[:4]].append((marker, data))
    return list(kinds.values())


def in_parts(content: bytes) -> list[bytes]:
    """Each fits a segment."""
    return [content[start : start + _LONGEST] for start in range(0, len(content), _LONGEST)]


def extra(segments: Iterable[Segment], comments: Iterable[bytes]) -> bytes:
    """The option of that name for Pillow's writer."""
    marked = [*segments, *((_COMMENT, text) for text in comments)]
    return b"".join(struct.pack(">BBH", 0xFF, marker, 2 + len(data)) + data for marker, data in marked)
