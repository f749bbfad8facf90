"""Writing by file name. A file is read back and checked before it is moved into place."""

import errno
import itertools
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchtc.io.atomic import SCRATCH, PathLike, check_writable, replacing
from torchtc.io.blocks import Derived, OnDisk, RawArray, copy_blocks
from torchtc.io.document import Document, Format
from torchtc.io.files import FORMATS, format_of, known_format, known_suffixes
from torchtc.io.losses import warn_of_losses
from torchtc.io.palette import in_palette
from torchtc.io.records import Content, Csv, Frames
from torchtc.io.tables.table import texts_of
from torchtc.io.verification import Findings, verify
from torchtc.io.video.frames import frames_of

_MOST_NAMED = 10
# After these, a copy of the result could not be written either.
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.EIO)


def write(path: PathLike, content: Any, *, overwrite: bool = False) -> None:
    """Write a :class:`Document` or an array, atomically. A path without a suffix becomes a folder of frames.

    The file is read back first. If its entries are not the document's, a ``ValueError`` names the ``.npy`` file that
    keeps them instead. Whatever else it has lost of the document's source is named in a warning.
    """
    if isinstance(content, Tensor):
        content = content.detach().cpu().numpy()
    if not isinstance(content, Document):
        content = Document(content if np.ma.isMaskedArray(content) else np.asarray(content))
    write_checked(Path(path), content, overwrite=overwrite)


def write_checked(path: Path, document: Document, *, overwrite: bool) -> bool:
    """As :func:`write`. It returns whether the format is lossy for this document."""
    check_output(path, document, overwrite=overwrite)
    if path.suffix:
        warn_of_losses(path, document, format_of(path))
    with replacing(path, overwrite=overwrite) as draft:
        try:
            findings = [_written(file, own) for file, own in _files(draft, document)]
        except ImportError:
            raise
        except ValueError as error:
            kept = _keep(path, document.values)
            raise ValueError(f"{path} was not written, since {error}. The result is kept in {kept}.") from error
    if lost := list(dict.fromkeys(name for own in findings for name in own.lost)):
        more = f", and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
        warnings.warn(
            f"{path.name} has lost or changed the input's {', '.join(lost[:_MOST_NAMED])}{more}.", stacklevel=4
        )
    for stale in _derived_from(path):
        stale.unlink(missing_ok=True)
    for ending in format_of(path).sidecars if path.suffix else ():
        if (stale := path.with_name(path.name + ending)).exists():
            warnings.warn(
                f"{stale.name} describes an earlier {path.name}, and would be read with it. Delete it.", stacklevel=4
            )
    return any(own.lossy for own in findings)


def check_output(path: Path, document: Document, *, overwrite: bool) -> None:
    """Refuse a path that is taken or out of reach, and a format that cannot hold this shape and dtype."""
    for own in (path, *_derived_from(path)):
        check_writable(own, overwrite=overwrite)
    if path.exists() and path.is_dir() == bool(path.suffix):
        raise ValueError(f"{path} is a {'folder' if path.is_dir() else 'file with no suffix'}. Choose another name.")
    if path.suffix:
        format_of(path).check(document, path.suffix.lower())
        _refuse_garbling(document, format_of(path))
    elif document.format != "frames" and "T" not in (document.layout or ""):
        raise ValueError(f"{path} has no suffix to say its format. Use one of: {known_suffixes()}.")
    else:
        name, frame = _frames(document)[0]
        format_of(Path(name)).check(frame, Path(name).suffix.lower())


def _derived_from(path: Path) -> list[Path]:
    known = known_format(path)
    return [path.with_name(path.name + ending) for ending in (known.derived if known else ())]


def _refuse_garbling(document: Document, target: Format) -> None:
    """Text in an unknown code page can be copied byte by byte, but it cannot go into another format."""
    if not isinstance(document.meta, Csv) or document.meta.code_page_is_known or target.name == document.format:
        return
    cells = texts_of(document) if Content.LABELS in target.holds else ()
    notes = document.notes.values() if Content.NOTES in target.holds else ()
    for text in itertools.chain(cells, *map(str.splitlines, notes)):
        if not text.isascii():
            raise ValueError(
                "The input is not Unicode, and does not say which code page it is in. Name that with --encoding. "
                f"In cp1252, that of western Windows, it has {text[:40]!r}; some others are cp1250, cp1251 and gbk."
            )


def try_writing(path: Path, document: Document) -> None:
    """Write a copy beside ``path`` and discard it, to meet now whatever would stop a result from being written."""
    with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=path.resolve().parent) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for file, own in _files(Path(scratch) / path.name, document):
                _write(file, own)
        except ImportError:
            raise
        except ValueError as error:
            raise ValueError(
                f"{path} could not be written, since {error}. Choose another format, such as .npy."
            ) from error


def _files(draft: Path, document: Document) -> list[tuple[Path, Document]]:
    """The one file, or the frames in a new folder, each with its document as its writer takes it."""
    if not draft.suffix:
        draft.mkdir()
    files = [(draft, document)] if draft.suffix else [(draft / name, own) for name, own in _frames(document)]
    return [(file, _taken_by(format_of(file), own)) for file, own in files]


def _frames(document: Document) -> list[tuple[str, Document]]:
    values = frames_of(replace(document, values=_loaded(document.values)))
    blank = Document(None, notes=document.notes)
    numbered = [(f"frame{i:05}.png", blank) for i in range(len(values))]
    pictures = document.meta.pictures if isinstance(document.meta, Frames) else numbered
    return [
        (name, replace(own, values=frame, partial_pixels=document.partial_pixels))
        for (name, own), frame in zip(pictures, values, strict=True)
    ]


def _taken_by(target: Format, document: Document) -> Document:
    document = in_palette(document, held=Content.PALETTE in target.holds)
    values = document.values if target.lazy else _loaded(document.values)
    return replace(document, values=values if target.masks and target.name == document.format else _unmasked(values))


def _loaded(values: Any) -> Any:
    return values.loaded() if isinstance(values, OnDisk) else values


def _unmasked(values: Any) -> Any:
    """The values with NaN for the masked entries. Whole numbers keep their code."""
    if isinstance(values, OnDisk):
        return Derived(values.shape, values.dtype, lambda index: _unmasked(values[index]))
    if not np.ma.isMaskedArray(values):
        return values
    return values.filled(np.nan) if values.dtype.kind in "fc" else values.data


def _write(file: Path, document: Document) -> None:
    target = format_of(file)
    with _blaming(f"the {target.name} writer failed"):
        target.write(file, document)


def _written(file: Path, document: Document) -> Findings:
    _write(file, document)
    target, values = format_of(file), document.values
    if values.dtype.kind not in "biufc" or 0 in values.shape or not values.shape:
        return Findings()  # no reader gives text, dates, nothing or a lone number
    origin = next((own for own in FORMATS if own.name == document.format), None)
    with _blaming(f"the {target.name} file is faulty when it is read back"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        findings = verify(file, document, target, origin)
    if findings.faults:
        faults = "; ".join(f"{fault}: {count} ({example})" for fault, (count, example) in findings.faults.items())
        raise ValueError(f"the {target.name} file, read back, has {faults}")
    return findings


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a library raises into a ``ValueError``, unless the fault lies with the system."""
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
            raise
        raise ValueError(f"{culprit} ({' '.join(str(error).split()).rstrip('.') or type(error).__name__})") from error


def _keep(path: Path, values: Any) -> Path:
    """Save the bare values beside ``path``, under a name that is free."""
    names = (path.with_name(f"{path.name}.kept{number or ''}.npy") for number in itertools.count())
    kept = next(name for name in names if not name.exists())
    with replacing(kept, overwrite=False) as draft, draft.open("w+b") as file:
        copy_blocks(_unmasked(values), RawArray.create(file, values.shape, values.dtype))
    return kept
