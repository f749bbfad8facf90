"""The check of a file that has been written, against its document and against the file that this was read from."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchtc.core.arrays import blocks
from torchtc.frontend.labels.declared import is_missing
from torchtc.io import notes
from torchtc.io.document import Document, Format, notes_for
from torchtc.io.entries import Block, Entries, Precision

# Blocks of this size stay in the cache.
_BLOCK = 2**19
# A lossy picture must keep the means over squares of this side. The limits are root mean squared errors, out of 255.
_SQUARE, _BRIGHTNESS_LIMIT, _COLOUR_LIMIT = 8, 4, 20
# Neighbours share their colour in video, so both limits grow by this share of the typical step between them.
_DETAIL = 0.15
_LUMA = np.array([0.299, 0.587, 0.114])


@dataclass
class Findings:
    """How a file differs from what was to be written.

    Attributes:
        faults: For each way in which entries are wrong, their number and an example.
        lost: The parts of the source, besides the entries, that are absent or different.
        lossy: Whether the format was allowed to change readings a little.
    """

    faults: dict[str, tuple[int, str]] = field(default_factory=dict)
    lost: list[str] = field(default_factory=list)
    lossy: bool = False

    def add(self, fault: str, count: int, example: str) -> None:
        """The first example is kept."""
        earlier, example = self.faults.get(fault, (0, example))
        self.faults[fault] = earlier + count, example

    def count(self, fault: str, wrong: Any, wanted: Any, found: Any) -> None:
        """Add the ``wrong`` entries of a block."""
        if wrong.any():
            first = np.unravel_index(wrong.argmax(), wrong.shape)
            spelled = ["a gap" if is_missing(own)[first].all() else own[first].tolist() for own in (wanted, found)]
            example = "{} became {}".format(*spelled) if spelled[0] != spelled[1] else f"{spelled[0]} is stored anew"
            self.add(fault, int(wrong.sum()), example)


def verify(path: Path, document: Document, target: Format, origin: Format | None) -> Findings:
    """Read ``path`` back. ``origin`` is the format of the document's source, with which no companion is compared."""
    companion = document.is_companion
    source = document.source if not companion and document.source is not None and document.source.is_file() else None
    with ExitStack() as stack:
        written = stack.enter_context(target.entries(path, document))

        @cache
        def original() -> Entries | None:
            if companion:
                return None
            if written.source is not None or source is None or origin is None or origin.entries is not target.entries:
                return written.source
            entries = stack.enter_context(origin.entries(source, document))
            return entries if entries.shape == written.shape else None

        findings = _compared(written, original)
    if source is not None and origin is target and not findings.faults:
        before, after = target.parts(source, document), target.parts(path, document)
        findings.lost += [name for name, value in before.items() if name not in after or after[name] != value]
    if own := {} if companion else notes_for(document, target.name):
        findings.lost += notes.lacking(own, target.notes(path))
    return findings


def _compared(written: Entries, original: Callable[[], Entries | None]) -> Findings:
    findings, shape = Findings(lost=list(written.lost), lossy=written.lossy), tuple(written.wanted.shape)
    if written.shape != shape:
        raise ValueError(f"it has the shape {written.shape}, and the result has {shape}")
    for index in blocks(shape, _BLOCK, written.chunk):
        wanted, found = np.asanyarray(written.wanted[index]), written.block(index)
        if found.stored is None and not written.lossy and _identical(wanted, found.values):
            continue
        if written.precision.visual:
            _compare_looks(wanted, found.values, findings)
        if written.lossy and not (np.ma.is_masked(wanted) or np.ma.is_masked(found.values)):
            continue
        source = None if written.lossy else original()
        precision = written.precision.of_block(shape, index)
        _compare_entries(wanted, found, source and source.block(index), precision, findings)
    return findings


def _compare_entries(wanted: Any, found: Block, before: Block | None, precision: Precision, findings: Findings) -> None:
    gaps, absent, new = is_missing(wanted), is_missing(found.values), np.ma.getdata(wanted)
    fresh, filled = ~gaps, np.ma.getdata(found.values)
    findings.count("gaps that are no longer missing", gaps & ~absent, wanted, found.values)
    if before is not None:
        old, was_missing = np.ma.getdata(before.values), is_missing(before.values)
        unchanged = fresh & (new == old)
        readings = unchanged & ~was_missing
        raw = found.stored is not None and before.stored is not None and found.stored.dtype == before.stored.dtype
        same = _same_bits(found.stored, before.stored) if raw else _same_bits(filled, old)
        if same.ndim < readings.ndim:  # the file stores whole pixels
            pixels, channels = reduce(np.logical_and, np.moveaxis(readings, -1, 0)), new.shape[-1]
            readings, same = (np.stack([own] * channels, -1) for own in (pixels, same))
        findings.count("readings that have changed", readings & (absent | ~same), wanted, found.values)
        # In a plain array, a gap may have kept its code.
        fresh &= ~readings if np.ma.isMaskedArray(wanted) else ~(readings | (unchanged & was_missing))
    findings.count("values that are missing", fresh & absent, wanted, found.values)
    if not precision.visual and (inexact := fresh & ~absent & (filled != new)).any():
        step, share, low, high = (own[inexact] if np.ndim(own) else own for own in precision[:4])
        target = new[inexact] if new.dtype.kind == "c" else new[inexact].astype(float).clip(low, high)
        with np.errstate(invalid="ignore"):
            allowed = (step + share * np.abs(target)) * (1 + 1e-6)
            inexact[inexact] = ~(np.abs(filled[inexact] - target) <= allowed) | (allowed == 0)
        findings.count("values that have changed", inexact, wanted, found.values)


def _compare_looks(wanted: Any, found: Any, findings: Findings) -> None:
    for pair in zip(wanted, found, strict=True):
        before, after = (_in_bytes(frame) for frame in pair)
        error = _means(after) - _means(before)
        brightness = error @ _LUMA if error.shape[-1] == len(_LUMA) else error
        excess = max(_rms(brightness) - _BRIGHTNESS_LIMIT, _rms(error) - _COLOUR_LIMIT)
        if excess > 0 and excess > _DETAIL * max(_rms(np.diff(before.astype(np.float32), axis=a)) for a in (0, 1)):
            findings.add("pictures that look different", 1, f"they are off by {_rms(error):.0f} of 255")


def _in_bytes(frame: Any) -> Any:
    frame = np.ma.filled(frame, 0)
    return np.ascontiguousarray(frame >> 8 if frame.itemsize > 1 else frame, np.uint8)


def _means(frame: Any) -> Any:
    if frame.ndim == 2:
        return np.asarray(Image.fromarray(frame).reduce(_SQUARE), np.float32)[..., None]
    mode = "RGB" if frame.shape[2] == 3 else "CMYK"
    return np.asarray(Image.frombuffer(mode, frame.shape[1::-1], frame, "raw", mode, 0, 1).reduce(_SQUARE), np.float32)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def _same_bits(a: Any, b: Any) -> Any:
    if a.dtype == b.dtype and a.dtype.kind == "f" and a.itemsize <= 8:
        a, b = (own.view(f"u{own.itemsize}") for own in (a, b))
    return a == b


def _identical(a: Any, b: Any) -> bool:
    """Whether two blocks have the same bits and the same gaps."""
    masks = np.ma.getmask(a), np.ma.getmask(b)
    return bool(_same_bits(np.ma.getdata(a), np.ma.getdata(b)).all() and np.all(masks[0] == masks[1]))
