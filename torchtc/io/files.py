"""Reading by file name: the choice of format, its errors, and folders of frames."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io import arrays, gif, hdf5, images, matlab, netcdf, nifti, notes, tables, tiff, video
from torchtc.io.atomic import PathLike
from torchtc.io.document import MAX_BYTES, Document, Format, Reading
from torchtc.io.records import Frames

PICTURES = [*images.FORMATS, *tiff.FORMATS]
FORMATS = [
    *PICTURES,
    *(own for kind in (arrays, matlab, hdf5, netcdf, nifti, video, gif, tables) for own in kind.FORMATS),
]


def read(
    path: PathLike,
    *,
    key: str | None = None,
    table: str | None = None,
    decimal: str | None = None,
    max_bytes: float = MAX_BYTES,
    lazy: bool = False,
    dates: str | None = None,
    gaps: str | Sequence[Any] = (),
    categorical: bool | str | Sequence[Any] = False,
    encoding: str | None = None,
) -> Document:
    """Read a file, or a folder of frames in natural order. A bad file raises a one-line ``ValueError``.

    Args:
        path: Its suffix gives the format.
        key: The variable or sheet to read from a file that holds several.
        table: ``"wide"`` or ``"long"``, where a table could be either.
        decimal: ``"."`` or ``","``, where a table's numbers could have either.
        max_bytes: Refuse a file whose header claims more than this.
        lazy: Leave ``.npy`` and HDF5 data on disk, as an object that can be sliced.
        dates: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where a table's dates could be read in several orders.
        gaps: Further words that mark a gap in a table.
        categorical: Columns of a table, by name or index, whose labels are read as values too: one number for each
            label. True takes all columns of text that have gaps.
        encoding: That of a CSV file, such as ``"cp1251"``. Unicode is recognised without it.
    """
    checks.choice("table", table, (None, "wide", "long"))
    checks.choice("decimal", decimal, (None, ".", ","))
    checks.choice("dates", dates, (None, "dmy", "mdy", "ymd"))
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise checks.OptionError(f"{encoding!r} is no known encoding. Some are utf-8, cp1252 and shift_jis.") from None
    words = [gaps] if isinstance(gaps, str) else gaps
    path, reading = Path(path), Reading(key, max_bytes, lazy, table, decimal, dates, words, [], categorical, encoding)
    if not path.exists():
        raise checks.MissingPathError(f"{path} does not exist.")
    document = _read_frames(path, reading) if path.is_dir() else _read_file(path, reading)
    for note in dict.fromkeys(reading.notes):
        warnings.warn(f"{path.name}: {note}", stacklevel=3)
    return document


def format_of(path: Path) -> Format:
    """The format that a file's name asks for."""
    found = known_format(path)
    if found is None:
        raise ValueError(f"{path} is of no known format. The known suffixes: {known_suffixes()}.")
    return found


def known_format(path: Path, among: list[Format] = FORMATS) -> Format | None:
    """As :func:`format_of`, but ``None`` for an unknown suffix or a hidden file."""
    return next((f for f in among if path.name.lower().endswith(f.suffixes)), None)


def natural_order(paths: Any) -> list[Path]:
    """The visible files, with frame2 before frame10."""
    visible = [path for path in map(Path, paths) if path.is_file() and not path.name.startswith(".")]
    return sorted(visible, key=lambda p: [int(s) if s.isdigit() else s.lower() for s in re.split(r"(\d+)", str(p))])


def known_suffixes() -> str:
    """Those of all formats, for a message."""
    return " ".join(suffix for f in FORMATS for suffix in f.suffixes)


def _read_file(path: Path, reading: Reading) -> Document:
    named = format_of(path)
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise ValueError(f"Cannot read {path}: it is empty.")
    # MATLAB's oldest signature is too weak to accuse another file by.
    actual = [f for f in FORMATS if f.signature and re.match(f.signature, head, re.DOTALL)]
    others = [
        f
        for f in actual
        if (f.name != "MATLAB" or head.startswith(b"MATLAB")) and (f.name, named.name) != ("NetCDF", "HDF5")
    ]
    if named not in actual and (named.signature or others):
        looks = f"it looks like {others[0].name}, so rename it" if others else "it is damaged or misnamed"
        raise ValueError(f"Cannot read {path}: it is not a {named.name} file; {looks}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            document = named.read(path, reading)
            document = replace(document, notes=notes.merged(document.notes, named.notes(path)))
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a bad file
        reason = " ".join(str(error).split()).rstrip(".")
        if type(error) not in (ValueError, checks.OptionError):
            reason = f"it is damaged or truncated ({reason or type(error).__name__})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
    if document.values.dtype.kind not in "biufc" or 0 in document.values.shape:
        raise ValueError(f"Cannot read {path}: it holds no numbers ({document.values.dtype}, {document.values.shape}).")
    return replace(document, source=path.resolve(), format=named.name)


def _read_frames(folder: Path, reading: Reading) -> Document:
    paths = [path for path in natural_order(folder.iterdir()) if known_format(path, PICTURES)]
    if not paths:
        raise ValueError(f"Cannot read {folder}: it holds no pictures.")
    frames = [_read_file(paths[0], reading)]
    first = frames[0].values
    reading.admit((len(paths), *first.shape), first.dtype.itemsize)
    for path in paths[1:]:
        frames.append(_read_file(path, reading))
        if (frames[-1].values.shape, frames[-1].values.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"Cannot read {folder} as a video: {path.name} differs from {paths[0].name} in size or depth."
            )
    transparent = np.stack(
        [np.zeros(first.shape[:2], bool) if f.transparent is None else f.transparent for f in frames]
    )
    return Document(
        (np.ma.stack if any(np.ma.is_masked(frame.values) for frame in frames) else np.stack)(
            [frame.values for frame in frames]
        ),
        "T" + frames[0].layout if frames[0].layout else None,
        transparent if transparent.any() else None,
        source=folder.resolve(),
        format="frames",
        meta=Frames(pictures=[(path.name, replace(own, values=None)) for path, own in zip(paths, frames, strict=True)]),
        notes=notes.merged(*(frame.notes for frame in frames)),
    )
