"""What is missing in one file, what of that is to be filled, and the account of it afterwards."""

import shlex
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks, io
from torchtc.cli.known import coords_of, period_of, region_of, rings_of
from torchtc.cli.method import Method
from torchtc.cli.options import is_numeric
from torchtc.core.arrays import blocks
from torchtc.core.layout import parse
from torchtc.core.solution import Solution
from torchtc.frontend.description import Description, Index, Source
from torchtc.frontend.inspection import usable_coords, warn_of_codes
from torchtc.frontend.kinds import with_kinds
from torchtc.frontend.labels.declared import Declared
from torchtc.frontend.labels.tables import described, labels_left
from torchtc.io.blocks import Derived, OnDisk
from torchtc.io.files import natural_order
from torchtc.io.masks import Observed, parse_marker
from torchtc.io.records import Frames, Gif, Hdf5, Picture, Tabular, Video
from torchtc.io.tables.table import table_of

#: The reasons for which a gap is left, by their names in the summary.
REASONS = {
    "region": "outside the region",
    "max_gap": "in gaps longer than --max-gap",
    "unknown": "with no reading to go by",
}


def labels_remark(left: dict[str, int]) -> str:
    """What to say of the gaps in some columns of labels."""
    counts = ", ".join(f"{count} in {name!r}" for name, count in left.items())
    return f"Labels left missing: {counts}; to fill them, add --categorical {shlex.join(left)}"


class Gaps:
    """A document's mask and its description. An entry that the file has no place for is not counted."""

    def __init__(self, path: Path, document: io.Document, method: Method, arguments: Namespace):
        self.document, self.observed = document, _observed(path, document, arguments)
        declared = document.meaning
        said, table = {"categorical": arguments.categorical, "period": period_of(arguments)}, table_of(document)
        #: The number of gaps in each column of labels that is not filled.
        self.labels_left = {} if table is None else labels_left(table.columns, table.plan)
        if table is not None:
            said = described(table.columns, table.plan, [column.name for column in table.columns], **said)
        asked = Description(
            bounds=method.bounds,
            max_gap=arguments.max_gap,
            layout=parse(method.layout or document.layout, batch=True),
            periodic=rings_of(document, arguments),
            **said,
        ).meaning(declared, method.options)
        amounts = asked.amounts
        self.letters = method.letters(document, self.observed, amounts=amounts, given=arguments.layout is not None)
        self.source = Source(document.values, self.observed, self.letters)
        coords = coords_of(document, arguments)
        own = {axis: positions for axis, positions in (document.coords or {}).items() if axis not in coords}
        coords |= usable_coords(own, self.letters, method.model if method.trained else method.model.name) or {}
        asked = replace(asked, layout=self.letters, coords=coords, region=region_of(document, arguments))
        self.asked = asked.checked(document.values, self.observed)
        self.count = self.entries = infinite = 0
        for index in blocks(self.observed.shape):
            observed, placed = self.observed[index], self._placed(index)
            self.count, self.entries = self.count + int((placed & ~observed).sum()), self.entries + int(placed.sum())
            infinite += int((observed & np.isinf(np.asarray(document.values[index]))).sum())
        regions = [own for own in (self.asked.region, document.region) if own is not None]
        if infinite:
            regions.append(~np.isinf(np.asarray(document.values)))
            warnings.warn(
                f"{path.name} has {infinite} infinite entries, which are neither used nor filled. "
                "If they mark gaps, add --missing-value inf or --missing-value -inf.",
                stacklevel=1,
            )
        #: What the method is told.
        self.known = replace(self.asked, region=np.all(list(map(np.asarray, regions)), 0) if regions else None)
        self.known = with_kinds(method.task(document.values, self.observed, self.known, None))
        if amounts:
            warn_of_codes(self.source, "add --missing-value {}")

    def settled(self, solution: Solution, *, denoised: bool) -> Solution:
        """The solution with the file's own readings, no fill that equals a marker, and a gap wherever it has NaN."""
        value, before = solution.value, self.document.values
        unfilled = None if solution.unfilled is None else np.asarray(solution.unfilled)
        markers = Declared.of({"nodata": [n for marker, _ in self.observed.markers for n in marker]}, value.dtype)
        for index in blocks(self.observed.shape):
            new, old, observed = np.asarray(value[index]), np.asarray(before[index]), self.observed[index]
            observed = observed if solution.outliers is None else observed & ~np.asarray(solution.outliers[index])
            if (absent := (new != new) & ~observed).any():
                unfilled = np.zeros(value.shape, bool) if unfilled is None else unfilled
                unfilled[index] |= absent
            filled = ~observed if unfilled is None else ~observed & ~unfilled[index]
            if (on_marker := self.observed.marked(value, index, new) & filled).any():
                new[on_marker] = markers.storable(new[on_marker], new.dtype)
                value[index] = new
            if not denoised and ((new != old) & observed).any():
                value[index] = np.where(observed, old, new)
        return replace(solution, unfilled=unfilled)

    def marked(self, solution: Solution) -> Any:
        """The result, masked at the gaps that the file declares and that are left. All other entries are values."""
        value, unfilled, before = solution.value, solution.unfilled, self.document.values
        meta = self.document.meta
        if not (np.ma.isMaskedArray(before) or (isinstance(meta, Hdf5) and meta.declares_gaps)):
            return value

        def block(index: Index) -> Any:
            left = False if unfilled is None else unfilled[index] & np.ma.getmaskarray(before[index])
            return np.ma.MaskedArray(np.asarray(value[index]), left)

        marked = Derived(value.shape, value.dtype, block)
        return marked if isinstance(value, OnDisk) else marked.loaded()

    def account(self, solution: Solution) -> dict[str, Any]:
        """How many gaps were filled, and how many were left for each reason."""
        left, unfilled, table = dict.fromkeys(REASONS, 0), solution.unfilled, table_of(self.document)
        for index in blocks(self.observed.shape) if unfilled is not None else ():
            rest = unfilled[index] & self._placed(index) & ~self.observed[index]
            for reason, known in (("region", replace(self.asked, max_gap=None)), ("max_gap", self.asked)):
                region = known.of_block(index, self.source).region
                inside = np.asarray(True if region is None else region)
                left[reason] += int((rest & ~inside).sum())
                rest &= inside
            left["unknown"] += int(rest.sum())
        filled = self.count - sum(left.values())
        if table is not None and table.plan.keys:
            filled += table.repeated(self.filled(unfilled), np.asarray(solution.value))
        replaced = 0 if solution.outliers is None else int(np.count_nonzero(solution.outliers))
        return {
            "filled": filled,
            "replaced": replaced,
            "unfilled": sum(left.values()),
            "left": left,
            "labels_left": self.labels_left,
        }

    def partial_pixels(self) -> bool:
        """Whether some pixel of a video, or of a picture with a palette, lacks only some of its colours."""
        meta = self.document.meta
        indexed = isinstance(meta, Picture) and meta.palette is not None
        if not (indexed or isinstance(meta, Video | Gif | Frames)) or len(self.observed.shape) < (3 if indexed else 4):
            return False
        parts = (self.observed[index] for index in blocks(self.observed.shape))
        return any((part != part[..., :1]).any() for part in parts)

    def filled(self, unfilled: Any) -> Any:
        """True for the entries that were filled."""
        return ~np.asarray(self.observed) & (True if unfilled is None else ~np.asarray(unfilled))

    def _placed(self, index: Index) -> Any:
        region = self.document.region
        return np.broadcast_to(True if region is None else region, self.observed.shape)[index]


def _observed(source: Path, document: io.Document, arguments: Namespace) -> Observed:
    path, limit = arguments.holes or arguments.mask, checks.byte_count("--max-size", arguments.max_size)
    # A table's reader has taken the words already.
    markers = [
        parse_marker(text)
        for text in arguments.missing_value
        if is_numeric(text) or not isinstance(document.meta, Tabular)
    ]
    return Observed(
        document, path and mask_for(source, path), markers, invert=arguments.holes is not None, max_bytes=limit
    )


def mask_for(source: Path, path: Path) -> Path:
    """The mask itself, or in a folder of masks the one named like ``source``. For frames, the whole folder."""
    if not path.is_dir() or source.is_dir():
        return path
    named = [mask for mask in natural_order(path.iterdir()) if mask.stem == source.stem]
    if not named:
        raise ValueError(f"{path} has no mask named {source.stem}.")
    return named[0]
