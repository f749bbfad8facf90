"""The parts of PNG and JPEG files that describe the picture, and that Pillow does not write back."""

import struct
import zlib
from collections.abc import Iterable, Iterator

PNG_HEADER = 33
_XMP_IN_JPEG, _XMP_IN_PNG = b"http://ns.adobe.com/xap/1.0/\0", b"iTXtXML:com.adobe.xmp\0\0\0\0\0"
# Gamma, primaries, colour spaces, the size of a pixel, offsets, and text.
_DESCRIBING = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs", b"oFFs", b"tEXt", b"zTXt", b"iTXt")
_APP1, _APP13, _COMMENT, _SCAN = 0xE1, 0xED, 0xFE, 0xDA


def png_chunks(png: bytes) -> Iterator[bytes]:
    """The describing chunks, each as its type and its data. A file with no end is refused."""
    place = 8
    while png[place + 4 : place + 8] != b"IEND" or place + 12 > len(png):
        if place + 12 > len(png):
            raise ValueError("it is truncated: its last chunk is missing")
        (length,) = struct.unpack_from(">I", png, place)
        if png[place + 4 : place + 8] in _DESCRIBING:
            yield png[place + 4 : place + 8 + length]
        place += 12 + length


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
    """The segments with XMP, IPTC and comments."""
    return [own for _, own in _segments(jpeg) if own[1] in (_APP1, _APP13, _COMMENT) and own[4:8] != b"Exif"]


def with_segments(jpeg: bytes, segments: list[bytes], xmp: bytes | None) -> bytes:
    """The file with these segments after its own first ones, and with ``xmp`` if they lack it."""
    if xmp and len(xmp) < 65_000 and not any(own[4:].startswith(_XMP_IN_JPEG) for own in segments):
        segments = [*segments, struct.pack(">BBH", 0xFF, _APP1, 2 + len(_XMP_IN_JPEG + xmp)) + _XMP_IN_JPEG + xmp]
    place = next(place for place, own in _segments(jpeg) if not 0xE0 <= own[1] <= _APP1)
    return jpeg[:place] + b"".join(segments) + jpeg[place:]
