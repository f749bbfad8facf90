"""The parts of PNG and JPEG files that describe the picture, and that Pillow does not write back."""

import struct
import zlib
from collections.abc import Iterable, Iterator

PNG_HEADER = 33
_XMP_IN_JPEG, _XMP_IN_PNG = b"http://ns.adobe.com/xap/1.0/\0", b"iTXtXML:com.adobe.xmp\0\0\0\0\0"
# Pillow writes these from the pixels and from what it is told.
_WRITTEN = (b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"eXIf", b"acTL", b"fcTL", b"fdAT")
_BY_PIXEL_TYPE = (b"bKGD", b"sBIT", b"hIST")
_APP0, _APP1, _APP14, _APP15, _COMMENT, _SCAN = 0xE0, 0xE1, 0xEE, 0xEF, 0xFE, 0xDA


def png_chunks(png: bytes) -> Iterator[bytes]:
    """The chunks other than the pixels, each as its type and its data. A file with no end is refused."""
    place = 8
    while png[place + 4 : place + 8] != b"IEND" or place + 12 > len(png):
        if place + 12 > len(png):
            raise ValueError("it is truncated: its last chunk is missing")
        (length,) = struct.unpack_from(">I", png, place)
        if png[place + 4 : place + 8] != b"IDAT":
            yield png[place + 4 : place + 8 + length]
        place += 12 + length


def describing(chunks: list[bytes], png: bytes) -> list[bytes]:
    """Those of another file's chunks that are true of this one, and that Pillow has not written."""
    # The first chunk is the header, in which the depth and the type of the pixels follow the size.
    left_out = _WRITTEN if chunks and chunks[0][12:14] == png[24:26] else _WRITTEN + _BY_PIXEL_TYPE
    return [chunk for chunk in chunks if not chunk.startswith(left_out)]


def with_chunks(png: bytes, chunks: Iterable[bytes], xmp: bytes | None) -> bytes:
    """The file with these chunks too, and with ``xmp`` if they lack it."""
    chunks = list(chunks)
    chunks += [_XMP_IN_PNG + xmp] if xmp and not any(chunk.startswith(_XMP_IN_PNG[:21]) for chunk in chunks) else []
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return png[:PNG_HEADER] + b"".join(framed) + png[PNG_HEADER:]


def _segments(jpeg: bytes) -> Iterator[tuple[int, bytes]]:
    place = 2
    while place + 4 <= len(jpeg) and jpeg[place] == 0xFF and jpeg[place + 1] != _SCAN:
        end = place + 2 + struct.unpack_from(">H", jpeg, place + 2)[0]
        yield place, jpeg[place:end]
        place = end


def jpeg_segments(jpeg: bytes) -> list[bytes]:
    """Comments and the segments of applications, such as XMP and IPTC, but for those that Pillow writes."""
    kept = [own for _, own in _segments(jpeg) if _APP0 < own[1] < _APP14 or own[1] in (_APP15, _COMMENT)]
    return [own for own in kept if not own[4:].startswith((b"Exif", b"ICC_PROFILE", b"MPF"))]


def with_segments(jpeg: bytes, segments: list[bytes], xmp: bytes | None) -> bytes:
    """The file with these segments after its own first ones, and with ``xmp`` if they lack it."""
    if xmp and len(xmp) < 65_000 and not any(own[4:].startswith(_XMP_IN_JPEG) for own in segments):
        segments = [*segments, struct.pack(">BBH", 0xFF, _APP1, 2 + len(_XMP_IN_JPEG + xmp)) + _XMP_IN_JPEG + xmp]
    place = next(place for place, own in _segments(jpeg) if not _APP0 <= own[1] <= _APP1)
    return jpeg[:place] + b"".join(segments) + jpeg[place:]
