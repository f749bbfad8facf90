"""How a video is to be stored: without loss in MKV, AVI and Y4M, and with H.264 in MP4 and MOV."""

from typing import NamedTuple

from torchtc import checks
from torchtc.io.document import Document
from torchtc.io.records import Video
from torchtc.io.video.frames import BT601, FULL_RANGE, colour_matrix, frames_of, has_planes, mode_of

# A MOV file in one of these codecs for editing stays in it.
_EDITING = {"prores": "prores_ks", "png": "png", "qtrle": "qtrle"}


class Encoding(NamedTuple):
    """A codec, its pixel format and its colour tags.

    Attributes:
        turned: The frames are stored as the source has them, with its rotation; otherwise upright.
        copies: Pixels that are unchanged get the samples of the source.
        lossy: The readings may change.
    """

    codec: str
    pixels: str
    tags: dict[str, int]
    turned: bool
    copies: bool
    lossy: bool


def encoding_of(suffix: str, document: Document) -> Encoding:
    """The source's own way of storing pixels, as far as the container and the result allow."""
    av, frames = checks.optional("av", "video"), frames_of(document)
    meta = document.meta if isinstance(document.meta, Video) else None
    grey, deep, even = frames.ndim == 3, frames.itemsize > 1, frames.shape[1] % 2 == frames.shape[2] % 2 == 0
    compressed = suffix not in (".mkv", ".avi", ".y4m")
    if suffix == ".y4m":
        codec, fallback = "rawvideo", mode_of(True, deep) if grey else "yuv444p" + "16le" * deep
    elif compressed:
        codec, fallback = "libx264", ("yuv420p" if even else "yuv444p") + "10le" * deep
    else:
        codec, fallback = "ffv1", mode_of(True, deep) if grey else "gbrp16le" if deep else "bgr0"
    if meta is None:
        return Encoding(codec, fallback, {}, False, False, compressed or has_planes(fallback))
    able = suffix not in (".avi", ".y4m") and hasattr(av.VideoStream, "set_display_matrix")
    turned, tags, own = able and meta.matrix is not None, meta.tags, meta.pixels.replace("yuvj", "yuv")
    alike = (av.VideoFormat(own).components[0].bits > 8) == deep and own.startswith("gray") == grey
    copies = (
        alike
        and meta.shape == frames.shape
        and (turned or not meta.rotation)
        and document.source is not None
        and document.source.is_file()
        # A pixel's colours share its samples, so one cannot change while the others stay.
        and not (document.partial_pixels and own.startswith("yuv"))
    )
    for name in _codecs(suffix, codec, meta) if copies or (alike and compressed) else ():
        known = [kind.name for kind in av.Codec(name, "w").video_formats or ()]
        if (own in known and (even or "444" in own or name != "libx264")) or (
            not known and own.startswith(("yuv4", "gray"))
        ):
            tags = tags | {"color_range": FULL_RANGE} if grey and name == "libx264" else tags  # as grey is read
            return Encoding(name, own, tags, turned, copies and has_planes(own), compressed)
    # The matrix and the range belong to one way of storing colours.
    shared = compressed and fallback[:3] == own[:3]
    tags = {name: value for name, value in tags.items() if shared or name in ("color_primaries", "color_trc")}
    return Encoding(codec, fallback, tags, turned, False, compressed or has_planes(fallback))


def _codecs(suffix: str, usual: str, meta: Video) -> list[str]:
    """Those that keep the meaning of the source's samples, the best first."""
    if suffix == ".mov" and meta.codec in _EDITING:
        return [_EDITING[meta.codec], usual]
    # Only H.264, which can be lossless too, carries the tags and the shape of a pixel inside its own stream.
    if suffix == ".mkv" and (meta.aspect or 1) != 1:
        return ["libx264", usual]
    coloured, matrix = meta.pixels.startswith("yuv"), colour_matrix(meta.tags["colorspace"])
    if coloured and suffix == ".avi" and (matrix != BT601 or meta.tags["color_range"] == FULL_RANGE):
        return ["libx264"]
    return [] if coloured and suffix == ".y4m" and matrix != BT601 else [usual]
