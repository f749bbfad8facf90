"""What the names and coordinates of an array's dimensions say: its layout, and positions where they are uneven."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.meaning import Stations
from torchtc.models.preparation.lattice import nodes_of, parse_coords

#: Takes a remark for the user.
Note = Callable[[str], None]

_LETTERS = {
    "T": "t|.*time.*|date.*|days?|years?|months?|weeks?|hours?|steps?|frames?",
    "H": "y|.?lat|latitude.*|lat_?.{0,4}|rows?|south_north.*|northing|[nj]?y_?.?|j|eta_.*",
    "W": "x|.?lon|longitude.*|lon_?.{0,4}|col(umn)?s?|west_east.*|easting|[ni]?x_?.?|i|xi_.*",
    "D": "n?z|zlev|.*depth.*|.*level.*|.?lev|height|alt(itude)?|pressure|bottom_top.*|slices?",
    "S": "bands?|wavelengths?|wavenumbers?|freq(uency)?|spectr.*",
    "C": "rgba?|colou?rs?|channels?",
    "V": "var(iable)?s?|features?|parameters?|quantit(y|ies)",
    "X": "stations?|sites?|sensors?|locations?|members?|ensemble|realization|subjects?|ids?|models?|scenarios?",
    "B": "batch",
}
_STANDARD = {"time": "T", "latitude": "H", "longitude": "W", "depth": "D", "T": "T", "Y": "H", "X": "W", "Z": "D"}
_LONGITUDE = r"(?<![a-z]).?lon(gitudes?)?(?![a-z])|degrees?_?e(ast)?\b"
# A grid with several ordered axes takes uneven positions if it then has at most this many nodes, or times as many.
_AFFORDABLE, _GROWTH = 300_000, 4


class Dimension(NamedTuple):
    """A named axis, with its coordinates and their attributes if it has any."""

    name: str
    size: int
    values: Any = None
    attributes: Mapping[str, Any] = {}


def uneven(positions: Any) -> Any:
    """The positions, or ``None`` if they say no more than the order of the entries does."""
    if len(positions) < 3 or not np.isfinite(positions).all():
        return None
    nodes, exact = nodes_of(positions, 16)
    steps = np.diff(nodes)
    return None if exact and abs(steps[0]) == 1 and (steps == steps[0]).all() else positions


def described(
    dimensions: Sequence[Dimension], note: Note, stations: Stations | None = None
) -> tuple[str, dict[int, Any]]:
    """A letter for each dimension, and the positions along those that are uneven. The axis of ``stations`` is time."""
    letters, coords, dimensions = "", {}, list(dimensions)
    if stations is not None:
        dimensions[stations.axis] = Dimension("time", len(stations.numbers))
    for axis, dimension in enumerate(dimensions):
        letter = _letter(dimension)
        letters += letter if letter not in letters or letter in "CX" else "X" if letter in "VB" else "?"
        if letters[-1] in "THWDS?" and (positions := _positions(dimension, letters[-1])) is not None:
            coords[axis] = positions
    entries = math.prod(dimension.size for dimension in dimensions)
    if sum(letter in "THWDS?" and own.size > 1 for letter, own in zip(letters, dimensions, strict=True)) > 1:
        for axis, positions in list(coords.items()):
            growth = (nodes_of(positions, 16)[0].max() + 1) / len(positions)
            if (
                growth > _GROWTH
                and growth * entries > _AFFORDABLE
                and (np.diff(positions) * np.sign(positions[1] - positions[0]) > 0).all()
            ):
                name = dimensions[axis].name
                note(
                    f"The steps along {name!r} count as even, since the true ones need a far finer grid. "
                    "To use them, pass them as coords."
                )
                del coords[axis]
    return letters, coords


def rings_of(dimensions: Sequence[Dimension]) -> tuple[int, ...]:
    """The axes of longitudes that go round the globe."""

    def is_ring(dimension: Dimension) -> bool:
        said = " ".join(
            [dimension.name, *(str(dimension.attributes.get(key, "")) for key in ("standard_name", "units"))]
        )
        values = np.asarray(dimension.values)
        if values.dtype.kind not in "iuf" or values.size < 3 or not re.search(_LONGITUDE, said.lower()):
            return False
        positions = _positions(dimension, "W")
        steps = np.diff(np.unwrap(values.astype(float), period=360) if positions is None else positions)
        return bool((steps * steps[0] > 0).all()) and closes(abs(steps.sum()), abs(steps).max())

    return tuple(axis for axis, dimension in enumerate(dimensions) if _letter(dimension) == "W" and is_ring(dimension))


def closes(span: float, step: float) -> bool:
    """Whether longitudes with this span leave no more than a step of the full turn. The last may repeat the first."""
    return bool(-0.5 * step < 360 - span < 1.5 * step)


def _letter(dimension: Dimension) -> str:
    kind = "" if dimension.values is None else np.asarray(dimension.values).dtype.kind
    attributes = {name: str(dimension.attributes.get(name, "")) for name in ("axis", "standard_name", "units")}
    if kind == "M" or " since " in attributes["units"]:
        return "T"
    named = (letter for letter, names in _LETTERS.items() if re.fullmatch(names, dimension.name.lower()))
    letter = _STANDARD.get(attributes["axis"]) or _STANDARD.get(attributes["standard_name"]) or next(named, "?")
    if letter in "SC":
        return "C" if dimension.size <= 4 else "S"
    return "X" if letter == "?" and kind and isinstance(np.asarray(dimension.values).flat[0], str | bytes) else letter


def _positions(dimension: Dimension, letter: str) -> Any:
    if dimension.values is None:
        return None
    try:
        positions = np.array((parse_coords({0: dimension.values}) or {})[0])
    except ValueError:
        return None
    # Longitudes may pass through 0 or 180 degrees.
    wraps = letter == "W" and np.abs(positions).max() <= 360 and (np.abs(np.diff(positions)) > 300).sum() == 1
    return uneven(
        np.unwrap(positions, period=360) if wraps and np.median(np.abs(np.diff(positions))) < 30 else positions
    )


def in_order_of(values: Any, names: Sequence[str], wanted: Sequence[str]) -> Any:
    """An array whose axes have ``names``, turned so that it broadcasts to one with the ``wanted`` ones."""
    if extra := [name for name, size in zip(names, values.shape, strict=True) if name not in wanted and size > 1]:
        raise ValueError(f"it has the dimension {extra[0]!r}, which the data, with {', '.join(wanted)}, lacks")
    order = sorted(range(len(names)), key=lambda axis: wanted.index(names[axis]) if names[axis] in wanted else -1)
    return values.transpose(order).reshape([values.shape[names.index(n)] if n in names else 1 for n in wanted])
