"""What each format remembers of a file, besides its array, so that it can be written back.

A writer looks at the records of other formats too, as when a JPEG's colour profile goes into a PNG.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from torchtc.frontend.labels.declared import Declared

if TYPE_CHECKING:
    from torchtc.io.document import Document
    from torchtc.io.tables.table import Table


class Content(Enum):
    """What a file may have and another format may lack, in the words of the warning."""

    LABELS = "labels"
    FORMULAS = "formulas and formatting"
    CELL_COMMENTS = "comments on cells"
    OTHERS = "other variables or sheets"
    ATTRIBUTES = "attributes"
    PLACE = "place on the map"
    HEADER = "header and affine"
    PAGES = "other pages"
    OME = "OME metadata"
    IMAGEJ = "ImageJ metadata"
    ALPHA = "transparency"
    PALETTE = "palette"
    APPLICATIONS = "application data"
    PROFILE = "colour profile"
    EXIF = "EXIF data"
    XMP = "XMP data"
    GAMMA = "gamma"
    SOUND = "sound"
    TIMING = "uneven timing"
    COLOUR_TAGS = "colour tags"
    NOTES = "notes"


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """That of a bare array."""

    #: Whether it gives its entries labels or a place, which other values for the same entries should have too.
    locates: ClassVar[bool] = False

    def contents(self) -> dict[Content, object]:
        """Each has a true value if this file has it."""
        return {}


class Palette(NamedTuple):
    """A table of colours, N × 4 with alpha, and the index of each upright pixel."""

    colours: Any
    indices: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Picture(Record):
    """That of BMP and WebP, and what all formats of pictures share. ``alpha`` is upright."""

    orientation: int = 1
    alpha: Any = None
    palette: Palette | None = None
    cmyk: bool = False
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None

    def contents(self) -> dict[Content, object]:
        alpha = self.alpha
        return {
            Content.ALPHA: alpha is not None and alpha.min() < opaque(alpha),
            Content.PALETTE: self.palette,
            Content.PROFILE: self.icc_profile,
            Content.EXIF: self.exif,
            Content.XMP: self.xmp,
        }


def opaque(alpha: Any) -> int:
    """The value that hides all behind it."""
    return 1 if alpha.dtype.kind == "f" else int(np.iinfo(alpha.dtype).max)


@dataclass(frozen=True, eq=False, kw_only=True)
class Png(Picture):
    """``chunks`` are all but those of the pixels, each as its type and its data."""

    chunks: Sequence[bytes] = ()
    gamma: float | None = None

    def contents(self) -> dict[Content, object]:
        return super().contents() | {Content.GAMMA: self.gamma}


@dataclass(frozen=True, eq=False, kw_only=True)
class Jpeg(Picture):
    """``segments`` are those of applications that Pillow does not write itself, each as its marker and its data."""

    segments: Sequence[tuple[int, bytes]] = ()
    comments: Sequence[bytes] = ()

    def contents(self) -> dict[Content, object]:
        return super().contents() | {Content.APPLICATIONS: self.segments}


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiff(Picture):
    """``axes`` are tifffile's letters. A ``stack`` is anything but one picture, and is not turned upright."""

    axes: str = ""
    stack: bool = False
    photometric: int | None = None
    index_type: Any = np.uint8
    resolution: tuple[float, float] | None = None
    resolution_unit: int | None = None
    declared: Declared = field(default_factory=Declared)
    imagej: dict[str, Any] | None = None
    is_ome: bool = False
    has_other_pages: bool = False
    has_geographic_tags: bool = False

    def contents(self) -> dict[Content, object]:
        return super().contents() | {
            Content.ATTRIBUTES: self.has_geographic_tags,
            Content.PAGES: self.has_other_pages,
            Content.OME: self.is_ome,
            Content.IMAGEJ: self.imagej,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Gif(Picture):
    """``frames`` is a copy of the values, which tells what has been changed, even in place."""

    frames: Any
    #: In milliseconds.
    durations: list[int]
    loop: int | None
    comment: bytes | None

    @property
    def rate(self) -> Fraction:
        """The mean number of frames in a second."""
        return Fraction(1000 * len(self.durations), sum(self.durations))

    def contents(self) -> dict[Content, object]:
        return super().contents() | {Content.TIMING: len(set(self.durations)) > 1}


@dataclass(frozen=True, eq=False, kw_only=True)
class Video(Record):
    """That of a video stream. ``pixels`` and ``tags`` are FFmpeg's pixel format and colour tags."""

    shape: tuple[int, ...]
    codec: str
    pixels: str
    tags: dict[str, int]
    #: The width of a pixel over its height.
    aspect: Fraction | None
    #: Quarter turns, and the display matrix that says so.
    rotation: int
    matrix: tuple[int, ...] | None
    rate: Fraction
    time_base: Fraction
    #: The start and the duration of each frame, in the time base, if all are known.
    times: Sequence[tuple[int, int]]
    is_uneven: bool
    has_sound: bool
    has_colour_tags: bool

    def contents(self) -> dict[Content, object]:
        return {
            Content.SOUND: self.has_sound,
            Content.TIMING: self.is_uneven,
            Content.COLOUR_TAGS: self.has_colour_tags,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Frames(Record):
    """That of a folder: the name of each picture, and its document without the values."""

    pictures: Sequence[tuple[str, Document]]


@dataclass(frozen=True, eq=False, kw_only=True)
class GeoTiff(Record):
    """``bands`` are the numbers of those that hold the values."""

    locates = True
    bands: list[int]
    bands_last: bool

    def contents(self) -> dict[Content, object]:
        return {Content.PLACE: True}


@dataclass(frozen=True, eq=False, kw_only=True)
class Nifti(Record):
    """``image`` is nibabel's. ``stored`` has the numbers before their ``scaling``, if there is any."""

    locates = True
    image: Any
    scaling: Declared
    stored: Any

    def contents(self) -> dict[Content, object]:
        return {Content.HEADER: True}


@dataclass(frozen=True, eq=False, kw_only=True)
class Variables(Record):
    """That of a file of named arrays, such as ``.npz``."""

    has_others: bool
    has_attributes: bool = False

    def contents(self) -> dict[Content, object]:
        return {Content.OTHERS: self.has_others, Content.ATTRIBUTES: self.has_attributes}


@dataclass(frozen=True, eq=False, kw_only=True)
class Hdf5(Variables):
    """That of HDF5, which MATLAB's version 7.3 is too."""

    declares_gaps: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class NetCdf(Variables):
    """``dimensions`` are the names of the variable's axes."""

    locates = True
    dimensions: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tabular(Record):
    """That of Parquet, and what all formats of tables share."""

    locates = True
    table: Table

    def contents(self) -> dict[Content, object]:
        columns = self.table.columns
        return {Content.LABELS: any(column.name for column in columns) or len(columns) > len(self.table.plan.values)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Csv(Tabular):
    """Text in an unknown code page can be copied, but not converted."""

    code_page_is_known: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Workbook(Tabular):
    """That of Excel."""

    has_other_sheets: bool
    has_cell_comments: bool

    def contents(self) -> dict[Content, object]:
        own = {Content.OTHERS: self.has_other_sheets, Content.CELL_COMMENTS: self.has_cell_comments}
        return super().contents() | {Content.FORMULAS: True} | own
