"""PNG, JPEG, BMP and WebP, through Pillow; PNG with 16-bit colour, which Pillow truncates, through imagecodecs."""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchtc import checks
from torchtc.io import chunks, jpeg, notes, thumbnails
from torchtc.io.document import Document, Format, Reading, arranged, notes_for, require
from torchtc.io.entries import Entries, Precision, fingerprint
from torchtc.io.records import Content, Jpeg, Palette, Picture, Png

ORIENTATION = 0x0112
_NAMES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".webp": "WebP"}
# A PNG with more entries is compressed less hard, which takes 40% of the time and makes a file 9% larger.
_LARGE = 2**23


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Image.Image]:
    """Open a picture under our size limit instead of Pillow's."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as image:
            reading.admit((getattr(image, "n_frames", 1), image.height, image.width), 4)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def turned(pixels: Any, orientation: int, *, back: bool = False) -> Any:
    """Stored pixels as a viewer shows them under an EXIF orientation, or with ``back`` the reverse."""
    if back:
        orientation = {6: 8, 8: 6}.get(orientation, orientation)
    pixels = pixels.swapaxes(0, 1) if 5 <= orientation <= 8 else pixels
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def picture(pixels: Any, has_alpha: bool, meta: Picture) -> Document:
    """An upright document of the colours, with the alpha channel set aside."""
    pixels, transparent = turned(pixels, meta.orientation), None
    if has_alpha:
        meta = replace(meta, alpha=pixels[..., -1])
        pixels = pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :-1]
        transparent = meta.alpha == 0 if (meta.alpha == 0).any() else None
    return Document(np.ascontiguousarray(pixels), "HWC"[: pixels.ndim], transparent, meta=meta)


def picture_of(document: Document) -> Picture:
    """Its record, or a blank one if it was not read from a picture."""
    return document.meta if isinstance(document.meta, Picture) else Picture()


def stored(document: Document, *, alpha: bool = True, orient: bool = True) -> Any:
    """The pixels to write: the reverse of :func:`picture`."""
    pixels, meta = arranged(document, "HWC"), picture_of(document)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if alpha and meta.alpha is not None and meta.alpha.shape == pixels.shape[:2]:
        pixels = np.dstack([pixels, meta.alpha.astype(pixels.dtype)])
    return np.ascontiguousarray(turned(pixels, meta.orientation if orient else 1, back=True))


def _read(path: Path, reading: Reading) -> Document:
    with opened(path, reading) as image:
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise ValueError("it is an animation. Save it as a GIF, a video or a folder of frames")
        meta = _record(image, content := path.read_bytes())
        if image.format == "PNG" and content[24] == 16 and (content[25] != 0 or "transparency" in image.info):
            pixels = checks.optional("imagecodecs", "images").png_decode(content)
            return picture(pixels, pixels.shape[2:] in ((2,), (4,)), meta)
        grey = image.mode in ("1", "L", "LA")
        mode = ("LA" if grey else "RGBA") if image.has_transparency_data else {"1": "L", "P": "RGB"}.get(image.mode)
        pixels = np.array(image if mode is None else image.convert(mode))
        if image.mode == "P":
            meta = replace(meta, palette=Palette(_colours(image), turned(np.array(image), meta.orientation)))
        return picture(pixels.astype(np.uint16) if image.mode.startswith("I") else pixels, mode in ("LA", "RGBA"), meta)


def _record(image: Image.Image, content: bytes) -> Picture:
    orientation = 1
    with suppress(SyntaxError):  # from EXIF data that is broken
        orientation = image.getexif().get(ORIENTATION, 1)  # this also finds what follows the pixels
    shared: dict[str, Any] = _described(image) | {"orientation": orientation, "cmyk": image.mode == "CMYK"}
    if image.format == "PNG":
        found = list(chunks.without_thumbnails(chunks.png_chunks(content)))
        return Png(chunks=found, gamma=image.info.get("gamma"), **shared)
    if image.format in ("JPEG", "MPO"):
        return Jpeg(segments=jpeg.segments(image), comments=jpeg.comments(image), **shared)
    return Picture(**shared)


def _described(image: Image.Image) -> dict[str, Any]:
    found = {name: image.info[name] for name in ("icc_profile", "exif", "xmp", "dpi") if image.info.get(name)}
    clean = {"exif": thumbnails.from_exif, "xmp": thumbnails.from_xmp}
    return found | {name: without(found[name]) for name, without in clean.items() if name in found}


def _colours(image: Image.Image) -> Any:
    """The palette with its alpha. An index beyond it is black."""
    count = max(len(image.getpalette() or ()) // 3, int(np.asarray(image).max()) + 1)
    strip = image.resize((count, 1))
    strip.frombytes(bytes(range(count)))
    return np.array(strip.convert("RGBA"))[0]


def _notes(path: Path) -> notes.Notes:
    with opened(path, Reading.back()) as image:
        stored_exif, texts = image.info.get("exif", b""), []
        if image.format == "PNG":  # Pillow would decode the pixels to reach the chunks that follow them
            found = list(chunks.without_thumbnails(chunks.png_chunks(path.read_bytes())))
            stored_exif = next((chunk[4:] for chunk in found if chunk.startswith(b"eXIf")), b"")
            texts = list(chunks.png_texts(found))
        elif image.format in ("JPEG", "MPO"):
            texts = [("Comment", text) for text in jpeg.comments(image)]
    exif = Image.Exif()
    with suppress(SyntaxError):
        exif.load(stored_exif)
    # Pillow has read the bytes of a tag as Latin-1.
    texts += [(name, exif[tag].encode("latin-1")) for name, tag in notes.TAGS.items() if isinstance(exif.get(tag), str)]
    return notes.merged(*(notes.of(**{name: text}) for name, text in texts))


def _check(document: Document, suffix: str) -> None:
    values = arranged(document, "HWC")
    depths = ("uint8", "uint16") if suffix == ".png" else ("uint8",)
    fits = values.ndim in (2, 3) and values.shape[2:] in ((), (1,), (3,), (4,)) and values.dtype.name in depths
    require(document, suffix, fits, f"one picture, H × W or H × W × 3, of {' or '.join(depths)}")
    is_jpeg, cmyk = suffix in (".jpg", ".jpeg"), picture_of(document).cmyk
    require(document, suffix, is_jpeg or not cmyk, "no CMYK")
    require(document, suffix, not is_jpeg or values.shape[2:] != (4,) or cmyk, "no alpha")
    side = {".webp": 16383, ".jpg": 65500, ".jpeg": 65500}.get(suffix, 2**31)
    require(document, suffix, max(values.shape) <= side, f"at most {side} pixels a side")
    if values.dtype.itemsize == 2 and stored(document).ndim == 3:
        checks.optional("imagecodecs", "images")


def _write(path: Path, document: Document) -> None:
    suffix, meta = path.suffix.lower(), picture_of(document)
    pixels = stored(document, alpha=suffix in (".png", ".webp"), orient=suffix != ".bmp")
    pixels, texts = pixels.astype(pixels.dtype.newbyteorder("="), copy=False), notes_for(document, _NAMES[suffix])
    # WebP has no place for notes but its EXIF data.
    found = {"icc_profile": meta.icc_profile, "dpi": meta.dpi, "exif": _exif(meta, texts if suffix == ".webp" else {})}
    options: dict[str, Any] = {name: value for name, value in found.items() if value}
    if suffix == ".png":
        path.write_bytes(_png(pixels, meta, texts, options))
        return
    if suffix == ".webp":
        options |= {"lossless": True, "exact": True, "xmp": meta.xmp or b""}
    elif suffix != ".bmp":
        own = meta if isinstance(meta, Jpeg) else Jpeg(comments=jpeg.in_parts(notes.joined(texts).encode()))
        options |= {"quality": 95, "subsampling": 0, "extra": jpeg.extra(own.segments, own.comments)}
        options |= {"xmp": meta.xmp} if meta.xmp and len(meta.xmp) <= jpeg.LONGEST_XMP else {}
    _image(pixels, meta, suffix).save(path, Image.registered_extensions()[suffix], **options)


def _exif(meta: Picture, texts: notes.Notes) -> bytes | None:
    if meta.exif:  # WebP stores it without the name that JPEG needs
        return b"Exif\0\0" + meta.exif.removeprefix(b"Exif\0\0")
    exif = Image.Exif()
    exif.update({tag: text.encode() for tag, text in notes.fitted(texts, notes.TAGS).items()})
    exif.update({ORIENTATION: meta.orientation} if meta.orientation != 1 else {})
    return exif.tobytes() if exif else None


def _png(pixels: Any, meta: Picture, texts: notes.Notes, options: dict[str, Any]) -> bytes:
    old = meta.chunks if isinstance(meta, Png) else ()
    new = [chunks.text_chunk(name, text) for name, text in texts.items()]
    if pixels.dtype == np.uint16 and pixels.ndim == 3:
        content = bytes(checks.optional("imagecodecs", "images").png_encode(pixels))
        new += [b"iCCPICC Profile\0\0" + zlib.compress(meta.icc_profile)] if meta.icc_profile else []
        new += [b"eXIf" + options["exif"].removeprefix(b"Exif\0\0")] if "exif" in options else []
    else:
        options = options | ({"dpi": None} if any(chunk.startswith(b"pHYs") for chunk in old) else {})
        options |= {"compress_level": 3} if pixels.size > _LARGE else {}
        _image(pixels, meta, ".png").save(file := io.BytesIO(), "PNG", **options)
        content = file.getvalue()
    return chunks.with_chunks(content, chunks.describing(old, content) + new, meta.xmp)


def _image(pixels: Any, meta: Picture, suffix: str) -> Image.Image:
    if meta.cmyk:
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    if meta.palette is None or len(meta.palette.colours) > 256:
        return Image.fromarray(pixels)
    colours, indices = meta.palette
    indices = indices if suffix == ".bmp" else turned(indices, meta.orientation, back=True)
    image = Image.fromarray(np.ascontiguousarray(indices, np.uint8))
    image.putpalette(colours[:, :3].tobytes())
    if colours[:, 3].min() < 255:
        image.info["transparency"] = colours[:, 3].tobytes().rstrip(b"\xff")
    return image


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    """The upright pixels with their alpha, as one frame."""
    suffix, written = path.suffix.lower(), _read(path, Reading.back())
    wanted, found = (stored(own, alpha=suffix in (".png", ".webp"), orient=False) for own in (document, written))
    if wanted.shape != found.shape:  # WebP has no grey and omits an opaque alpha, and Pillow reads none from BMP
        wanted, found = (_in_colour(own)[..., : 3 if suffix == ".bmp" else 4] for own in (wanted, found))
    lossy = suffix in (".jpg", ".jpeg")
    precision, chunk = Precision(visual=lossy), (1, *found.shape) if lossy else ()
    yield Entries.of(wanted[None], found[None], precision=precision, chunk=chunk, lossy=lossy)


def _in_colour(pixels: Any) -> Any:
    pixels = np.atleast_3d(pixels)
    colours = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., [0, 0, 0]]
    return np.dstack([colours, pixels[..., -1] if pixels.shape[2] % 2 == 0 else np.full_like(pixels[..., 0], 255)])


def _parts(path: Path, document: Document) -> dict[str, Any]:
    content = path.read_bytes()
    with opened(path, Reading.back()) as image:
        parts: dict[str, Any] = {"colour profile": image.info.get("icc_profile"), "palette": image.mode == "P"}
        described = _described(image)
        parts["further pictures"] = getattr(image, "n_frames", 1) > 1
        if image.format == "PNG":
            for chunk in chunks.png_chunks(content):
                if not chunk.startswith((b"IHDR", b"PLTE", b"tRNS", b"iCCP")):
                    for own in list(chunks.without_thumbnails([chunk])) or [chunk]:
                        parts.setdefault(f"{own[:4].decode('latin-1')} chunk", []).append(own)
        else:
            parts["EXIF data"] = described.get("exif", b"").removeprefix(b"Exif\0\0")
            parts |= {"XMP data": described.get("xmp"), "resolution": [round(n) for n in image.info.get("dpi", ())]}
            if image.format in ("JPEG", "MPO"):
                segments = [*(b"%c%b" % own for own in jpeg.segments(image)), *jpeg.applications(image)]
                parts |= {"application data": segments, "comment": jpeg.comments(image)}
    return {name: fingerprint(value) for name, value in parts.items() if value}


_FUNCTIONS = _read, _write, _check, _entries, _parts
_HELD = (Content.PROFILE, Content.EXIF, Content.XMP, Content.NOTES)
FORMATS = [
    Format("PNG", (".png",), rb"\x89PNG", *_FUNCTIONS, holds=(Content.ALPHA, Content.PALETTE, *_HELD), notes=_notes),
    Format("JPEG", (".jpg", ".jpeg"), rb"\xff\xd8\xff", *_FUNCTIONS, holds=_HELD, notes=_notes),
    Format("BMP", (".bmp",), rb"BM....\0\0\0\0", *_FUNCTIONS, holds=(Content.PALETTE,)),
    Format("WebP", (".webp",), rb"RIFF....WEBP", *_FUNCTIONS, holds=(Content.ALPHA, *_HELD), notes=_notes),
]
