"""The chunks of a PNG file that describe the picture. Pillow drops most of them, and has no list of them all."""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence

from torchtc.io import thumbnails

PNG_HEADER = 33
_XMP_IN_PNG = b"iTXtXML:com.adobe.xmp\0\0\0\0\0"
# Pillow writes these from the pixels and from what it is told.
_WRITTEN = (b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"eXIf", b"acTL", b"fcTL", b"fdAT")
_BY_PIXEL_TYPE = (b"bKGD", b"sBIT", b"hIST")
_LONGEST_TEXT = 2**26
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


def describing(chunks: Sequence[bytes], png: bytes) -> list[bytes]:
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
