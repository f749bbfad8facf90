"""The parts of PNG and JPEG files that describe the picture, and that Pillow does not write back."""

import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator

from torchtc.io import thumbnails

PNG_HEADER = 33
_XMP_IN_JPEG, _XMP_IN_PNG = b"http://ns.adobe.com/xap/1.0/\0", b"iTXtXML:com.adobe.xmp\0\0\0\0\0"
# Pillow writes these from the pixels and from what it is told.
_WRITTEN = (b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"eXIf", b"acTL", b"fcTL", b"fdAT")
_BY_PIXEL_TYPE = (b"bKGD", b"sBIT", b"hIST")
_APP0, _APP1, _APP14, _APP15, _COMMENT, _SCAN = 0xE0, 0xE1, 0xEE, 0xEF, 0xFE, 0xDA
_APP13, _PHOTOSHOP = 0xED, b"Photoshop 3.0\0"
_READ = (b"Exif", b"ICC_PROFILE", b"MPF", _XMP_IN_JPEG)
_LONGEST_SEGMENT, _LONGEST_TEXT = 65_000, 2**26
# A chunk whose last letter is a capital rests on the pixels, and may be copied only by a program that knows it.
_KNOWN = re.compile(rb"...[a-z]|[A-Z]...|cHRM|gAMA|iCCP|s(BIT|RGB|PLT|CAL|TER)|cICP|mDCV|cLLI|bKGD|hIST|tRNS|tIME|pCAL")
_AFTER_PALETTE = (b"bKGD", b"hIST")
# ImageMagick keeps the metadata of a JPEG as text, in hexadecimal.
_RAW_PROFILE = re.compile(rb"\n?(\w+)\n\s*\d+\n((?:\s*[\da-f]{2})*\s*)")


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


def without_thumbnails(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The chunks of a PNG file, with every copy of the picture taken out."""
    for chunk in chunks:
        name, text = _text(chunk) if chunk[:4] in (b"tEXt", b"zTXt", b"iTXt") else (b"", b"")
        if chunk.startswith(b"eXIf"):
            yield chunk[:4] + thumbnails.from_exif(chunk[4:])
        elif name == _XMP_IN_PNG[4:21]:
            yield chunk if thumbnails.from_xmp(text) == text else _XMP_IN_PNG + thumbnails.from_xmp(text)
        elif name.startswith(b"Raw profile type") and (profile := _RAW_PROFILE.fullmatch(text)):
            old = bytes.fromhex(profile[2].decode())
            new = thumbnails.from_xmp(thumbnails.from_photoshop(thumbnails.from_exif(old)))
            text = b"\n%b\n%8d\n%b\n" % (profile[1], len(new), new.hex("\n", -36).encode())
            yield chunk if new == old else b"zTXt" + name + b"\0\0" + zlib.compress(text)
        elif _KNOWN.fullmatch(chunk[:4]) and (chunk.startswith(_WRITTEN) or not thumbnails.holds_picture(chunk + text)):
            yield chunk


def _text(chunk: bytes) -> tuple[bytes, bytes]:
    """The name and the text of a chunk of text."""
    name, _, text = chunk[4:].partition(b"\0")
    packed = chunk.startswith(b"zTXt") or (chunk.startswith(b"iTXt") and text[:1] == b"\1")
    text = text[2:].split(b"\0", 2)[-1] if chunk.startswith(b"iTXt") else text[packed:]
    try:
        return name, zlib.decompressobj().decompress(text, _LONGEST_TEXT) if packed else text
    except zlib.error:
        return name, b""


def png_texts(chunks: Iterable[bytes]) -> Iterator[tuple[str, bytes]]:
    """The texts that are meant for people, by name."""
    for name, text in (_text(chunk) for chunk in chunks if chunk[:4] in (b"tEXt", b"zTXt", b"iTXt")):
        if b":" not in name and not name.startswith((b"Raw profile", b"Software")):
            yield name.decode("latin-1"), text


def text_chunk(name: str, text: str) -> bytes:
    """A chunk of text in UTF-8."""
    return b"iTXt" + name.encode("latin-1", "replace")[:79] + bytes(5) + text.encode()


def describing(chunks: list[bytes], png: bytes) -> list[bytes]:
    """Those of another file's chunks that are true of this one, and that Pillow has not written."""
    # The first chunk is the header, in which the depth and the type of the pixels follow the size.
    left_out = _WRITTEN if chunks and chunks[0][12:14] == png[24:26] else _WRITTEN + _BY_PIXEL_TYPE
    return [chunk for chunk in chunks if not chunk.startswith(left_out)]


def with_chunks(png: bytes, chunks: Iterable[bytes], xmp: bytes | None) -> bytes:
    """The file with these chunks too, and with ``xmp`` if they lack it."""
    chunks = list(chunks)
    chunks += [_XMP_IN_PNG + xmp] if xmp and not any(chunk.startswith(_XMP_IN_PNG[:21]) for chunk in chunks) else []
    early, late = (
        b"".join(
            struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
            for chunk in chunks
            if chunk.startswith(_AFTER_PALETTE) == after
        )
        for after in (False, True)
    )
    pixels = 8 + sum(8 + len(chunk) for chunk in png_chunks(png))  # Pillow writes none after the pixels
    return png[:PNG_HEADER] + early + png[PNG_HEADER:pixels] + late + png[pixels:]


def _segments(jpeg: bytes) -> Iterator[tuple[int, bytes]]:
    place = 2
    while place + 4 <= len(jpeg) and jpeg[place] == 0xFF and jpeg[place + 1] != _SCAN:
        end = place + 2 + struct.unpack_from(">H", jpeg, place + 2)[0]
        yield place, jpeg[place:end]
        place = end


def jpeg_comments(jpeg: bytes) -> list[bytes]:
    """The segments that hold comments."""
    return [own for _, own in _segments(jpeg) if own[1] == _COMMENT]


def jpeg_segments(jpeg: bytes) -> list[bytes]:
    """The segments of applications, such as IPTC, with no copy of the picture, but for those that Pillow reads."""
    kept = []
    for segments in _by_application(jpeg):
        if segments[0][4:].startswith(_PHOTOSHOP):
            resources = b"".join(own[4 + len(_PHOTOSHOP) :] for own in segments)
            kept += _split(_APP13, _PHOTOSHOP, thumbnails.from_photoshop(resources))
        elif not any(map(thumbnails.holds_picture, segments)):  # a picture may go on over several
            kept += segments
    return kept


def applications(jpeg: bytes) -> list[bytes]:
    """How the segments of each application begin, but for Photoshop's, which may hold nothing but a thumbnail."""
    return [first[4:8] for first, *_ in _by_application(jpeg) if not first[4:].startswith(_PHOTOSHOP)]


def _by_application(jpeg: bytes) -> list[list[bytes]]:
    kinds: dict[tuple[int, bytes], list[bytes]] = defaultdict(list)
    for _, own in _segments(jpeg):
        if (_APP0 < own[1] < _APP14 or own[1] == _APP15) and not own[4:].startswith(_READ):
            kinds[own[1], own[4:8]].append(own)
    return list(kinds.values())


def comment_segments(text: str) -> list[bytes]:
    """Segments for a comment."""
    return _split(_COMMENT, b"", text.encode())


def _split(marker: int, head: bytes, content: bytes) -> list[bytes]:
    parts = (head + content[start : start + _LONGEST_SEGMENT] for start in range(0, len(content), _LONGEST_SEGMENT))
    return [struct.pack(">BBH", 0xFF, marker, 2 + len(part)) + part for part in parts]


def with_segments(jpeg: bytes, segments: list[bytes], xmp: bytes | None) -> bytes:
    """The file with these segments after its own first ones, and with ``xmp`` if one can hold it."""
    if xmp and len(_XMP_IN_JPEG + xmp) < 2**16 - 2:
        segments = [struct.pack(">BBH", 0xFF, _APP1, 2 + len(_XMP_IN_JPEG + xmp)) + _XMP_IN_JPEG + xmp, *segments]
    place = next(place for place, own in _segments(jpeg) if not _APP0 <= own[1] <= _APP1)
    return jpeg[:place] + b"".join(segments) + jpeg[place:]
