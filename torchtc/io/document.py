"""What a file holds, and what each file format must provide."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.meaning import Meaning
from torchtc.io.entries import Entries
from torchtc.io.records import Content, NetCdf, Record

# Above a 50-megapixel float photograph, an fMRI run or a minute of HD video; far below what a forged header claims.
MAX_BYTES = 16 * 2**30


@dataclass(frozen=True, eq=False)
class Document:
    """An array, and what is needed to write it back as it came. Use ``dataclasses.replace`` to change it.

    Attributes:
        values: The array. Images are H × W (× C), upright; videos T × H × W (× C); empty cells are NaN.
            It is a masked array if the file declares some entries missing.
        layout: What the axes mean, where the format says so.
        transparent: True for the pixels of an image that are fully transparent, if any are.
        spacing: The voxel size along each axis of a volume.
        key: The name of the variable, in a file that holds several.
        source: The file that it was read from. Writing in the same format copies its other contents.
        format: The name of that file's format.
        meta: Whatever else that format keeps, as a record of its own.
        coords: The positions along the axes that are unevenly spaced, as :func:`torchtc.solve` takes them.
        region: True for the entries that the file has a place for, if it lacks some.
        notes: Copyright notices and comments, by name.
        meaning: What the file's metadata says of the values, such as that they are classes.
        is_companion: The values describe those of the source, as their errors do, and do not replace them.
        partial_pixels: Some pixels have changed in only some of their colours.
    """

    values: Any
    layout: str | None = None
    transparent: Any = None
    spacing: tuple[float | None, ...] | None = None
    key: str | None = None
    source: Path | None = None
    format: str | None = None
    meta: Record = field(default_factory=Record)
    coords: dict[int, Any] | None = None
    region: Any = None
    notes: dict[str, str] = field(default_factory=dict)
    meaning: Meaning = field(default_factory=Meaning)
    is_companion: bool = False
    partial_pixels: bool = False


class Reading(NamedTuple):
    """The options of :func:`torchtc.io.read`, and a list for remarks, which become warnings."""

    key: str | None
    max_bytes: float
    lazy: bool
    table: str | None
    decimal: str | None
    dates: str | None
    gaps: Sequence[str]
    notes: list[str]
    categorical: Any = False
    encoding: str | None = None

    @staticmethod
    def back(key: str | None = None) -> "Reading":
        """The options for reading a file back."""
        return Reading(key, sys.maxsize, True, None, None, None, (), [])

    def admit(self, shape: Sequence[int], itemsize: int) -> None:
        """Refuse an array that is too large, before anything is allocated for it."""
        size = math.prod(map(int, shape)) * itemsize
        if size > self.max_bytes:
            raise ValueError(
                f"its header claims {size / 2**30:.3g} GiB (shape {tuple(shape)}), above the limit of "
                f"{self.max_bytes / 2**30:.3g} GiB. If the file is sound, raise the limit with --max-size"
            )

    def pick(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The variable to read, among the numeric ones: the one named, or the only one that is not small."""
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items()) or "none"
        if self.key is not None:
            if self.key.lstrip("/") not in shapes:
                raise ValueError(f"it has no numeric variable {self.key!r}. Its variables: {listed}")
            return self.key.lstrip("/")
        for least in (2, 1):
            names = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= least]
            if len(names) == 1:
                return names[0]
            if names:
                raise ValueError(f"it holds several variables; pick one with --key. They are: {listed}")
        raise ValueError(f"it holds no numeric array. Its numeric variables: {listed}")


class Format(NamedTuple):
    """A file format. Its writer changes a copy of the source where it can, since libraries lose some of what they read.

    Attributes:
        signature: A regular expression for the first bytes of its files, if they have one.
        check: Raises if a document of this shape and dtype cannot be written.
        entries: Reads the document's variable back from a file, which is its source or has just been written.
        parts: A fingerprint of everything else in such a file, by a name that a warning can use.
        holds: What it keeps of a document in another format.
        masks: Whether its writer takes a masked array from its own reader.
        sidecars: What is added to a file's name for files that other programs read together with it.
        derived: Likewise for those that were made from its pixels, and so are deleted when it is replaced.
        lazy: Whether its writer takes an array that is on disk.
        notes: Reads the notices and comments that a file has outside its data.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    read: Callable[[Path, Reading], Document]
    write: Callable[[Path, Document], None]
    check: Callable[[Document, str], object]
    entries: Callable[[Path, Document], AbstractContextManager[Entries]]
    parts: Callable[[Path, Document], dict[str, Any]] = lambda path, document: {}
    holds: tuple[Content, ...] = ()
    masks: bool = False
    sidecars: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    lazy: bool = False
    notes: Callable[[Path], dict[str, str]] = lambda path: {}


def source_in(document: Document, name: str) -> Path | None:
    """The file that the document was read from, if its format has this name."""
    return document.source if document.format == name else None


def notes_for(document: Document, name: str) -> dict[str, str]:
    """The notes to put into a file of this format. A copy of the document's own file has them already."""
    return {} if document.format == name else document.notes


def dimensions_of(document: Document) -> tuple[str, ...]:
    """The names of its axes, if its file has any."""
    return document.meta.dimensions if isinstance(document.meta, NetCdf) else ()


def companion(document: Document, values: Any) -> Document:
    """Other values for the same entries, such as their errors, with the labels and the place that the document has."""
    if not document.meta.locates:
        return Document(values, document.layout, spacing=document.spacing, key=document.key)
    return replace(document, values=values, is_companion=True)


def arranged(document: Document, wanted: str) -> Any:
    """The values with their axes in the order ``wanted``, if the layout names them; otherwise as they are."""
    layout = document.layout
    if layout is None or not set(layout) <= set(wanted):
        return document.values
    return np.transpose(document.values, [layout.index(letter) for letter in wanted if letter in layout])


def require(document: Document, suffix: str, fits: bool, holds: str) -> None:
    """Refuse a document that a format cannot hold."""
    if not fits:
        values = document.values
        raise ValueError(
            f"A {suffix} file holds {holds}, but the result is {values.dtype} of shape {tuple(values.shape)}. "
            f"Write .npy{'' if suffix.startswith('.tif') else ' or .tif'} instead."
        )
