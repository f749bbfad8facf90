"""Taking copies of a picture out of its metadata. They would still show whatever has been removed from it."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress

_JPEG = rb"\xff\xd8\xff[\xc0-\xfe]"
# The first bytes of JPEG and PNG, as they are and in Base64; and the raw picture of a thermal camera.
_PICTURE = re.compile(_JPEG + rb"|\x89PNG\r\n|/9j/[24]|iVBORw0KGgo|FLIR\0")
_IN_XMP = re.compile(
    rb"<(\w+:Thumbnails|xmp:PageInfo|G(?:Image|Depth):Data)\b.*?</\1>"
    rb"|\s(?:\w+GImg:image|G(?:Image|Depth):Data)=(\"[^\"]*\"|'[^']*')",
    re.DOTALL,
)
# The tags for where a thumbnail lies and how long it is, as a JPEG and in strips.
_DATA_TAGS = ((513, 514), (273, 279))
_SHORT = 3
# Photoshop's resources: two kinds of thumbnail, and its copies of the EXIF and the XMP data.
_PREVIEWS, _EXIF, _XMP = (0x0409, 0x040C), (0x0422, 0x0423), 0x0424


def holds_picture(content: bytes) -> bool:
    """Whether data of an unknown kind has a picture in it."""
    return _PICTURE.search(content) is not None


def blanked(content: bytes) -> bytes:
    """The data with zeros for every JPEG in it. Nothing moves, since a camera's own notes point to places in it."""
    return re.sub(_JPEG + rb".*\xff\xd9", lambda found: bytes(len(found[0])), content, flags=re.DOTALL)


def from_exif(exif: bytes) -> bytes:
    """EXIF data without its second directory, which is the thumbnail, and without a camera's own previews."""
    prefix = b"Exif\0\0" * exif.startswith(b"Exif\0\0")
    data = bytearray(exif[len(prefix) :])
    with suppress(struct.error):  # from data that is broken
        for start, length in list(_thumbnail_spans(bytes(data))):
            data[start : start + length] = bytes(len(data[start : start + length]))
    return prefix + blanked(bytes(data))


def _thumbnail_spans(tiff: bytes) -> Iterator[tuple[int, int]]:
    def numbers(form: str, place: int) -> tuple[int, ...]:
        return struct.unpack_from(("<" if tiff[:2] == b"II" else ">") + form, tiff, place)

    if not tiff.startswith((b"II", b"MM")):
        return
    (first,) = numbers("I", 4)
    link = first + 2 + 12 * numbers("H", first)[0]
    (second,) = numbers("I", link)
    if not second:
        return
    tags = {}
    for place in range(second + 2, second + 2 + 12 * numbers("H", second)[0], 12):
        tag, kind, count, value = numbers("HHII", place)
        if any(tag in pair for pair in _DATA_TAGS):
            form = f"{count}{'H' if kind == _SHORT else 'I'}"
            tags[tag] = numbers(form, place + 8 if struct.calcsize("<" + form) <= 4 else value)
    yield link, 4
    for starts, lengths in _DATA_TAGS:
        yield from zip(tags.get(starts, ()), tags.get(lengths, ()), strict=False)


def from_xmp(xmp: bytes) -> bytes:
    """XMP data without its thumbnails, and without the untouched picture that some phones add."""
    return _IN_XMP.sub(b"", xmp)


def from_photoshop(resources: bytes) -> bytes:
    """Photoshop's resources without its thumbnails. Each has a number, a name and data, both of even length."""
    kept, place = [], 0
    with suppress(struct.error):
        while resources.startswith(b"8BIM", place):
            number, letters = struct.unpack_from(">HB", resources, place + 4)
            head = place + 6 + (letters + 2) // 2 * 2
            (length,) = struct.unpack_from(">I", resources, head)
            data = resources[head + 4 : head + 4 + length]
            data = from_exif(data) if number in _EXIF else from_xmp(data) if number == _XMP else data
            if number not in _PREVIEWS:
                kept.append(resources[place:head] + struct.pack(">I", len(data)) + data + bytes(len(data) % 2))
            place = head + 4 + length + length % 2
    return b"".join(kept) + blanked(resources[place:])
