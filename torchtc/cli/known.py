"""The flags that say what is known about the data."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchtc import checks, io
from torchtc.frontend.description import INTERIOR
from torchtc.frontend.labels.axes import in_order_of
from torchtc.io.document import dimensions_of
from torchtc.io.masks import mask_in
from torchtc.io.tables.table import column_named


def bounds_of(arguments: Namespace) -> Any:
    """``--bounds`` as the library takes it. The word none leaves an end open."""
    if arguments.bounds is None:
        return None
    try:
        ends = [
            [None if part.strip().lower() in ("", "none") else float(part) for part in end.split(",")]
            for end in arguments.bounds
        ]
    except ValueError:
        raise ValueError(
            f"--bounds takes numbers, or lists such as 0,0,-inf, not {' '.join(arguments.bounds)}."
        ) from None
    return tuple(end if len(end) > 1 else end[0] for end in ends)


def period_of(arguments: Namespace) -> Any:
    """``--period`` as the library takes it: a number, or one for each of some columns."""
    try:
        turns = {name: float(turn) for name, _, turn in (given.rpartition("=") for given in arguments.period)}
    except ValueError:
        raise ValueError(f"--period takes a number or COLUMN=NUMBER, not {' '.join(arguments.period)}.") from None
    if "" in turns and len(turns) > 1:
        raise ValueError("--period takes one number for all the values, or one for each column that it names.")
    return turns.get("", turns or None)


def rings_of(document: io.Document, arguments: Namespace) -> list[int] | None:
    """The axes that ``--periodic`` names."""
    if arguments.periodic is None:
        return None
    names, given = list(dimensions_of(document)), [axis for axis in arguments.periodic if axis != "none"]
    for axis in (axis for axis in given if axis not in names and not axis.removeprefix("-").isdigit()):
        raise ValueError(f"--periodic takes the number of an axis{''.join(f' or {n}' for n in names)}, not {axis!r}.")
    return [names.index(axis) if axis in names else int(axis) for axis in given]


def coords_of(document: io.Document, arguments: Namespace) -> dict[int, Any]:
    """The positions that ``--coords`` gives."""
    limit, coords = checks.byte_count("--max-size", arguments.max_size), {}
    for given in arguments.coords:
        axis, equals, name = given.partition("=")
        axis, name = (axis, name) if equals and axis.lstrip("-").isdigit() else ("0", given)
        positions = column_named(document, name)
        if positions is None and not Path(name).is_file():
            raise ValueError(f"--coords: {name!r} is neither a file nor a column of a wide table.")
        coords[int(axis)] = io.read(name, max_bytes=limit).values.ravel() if positions is None else positions
    return coords


def region_of(document: io.Document, arguments: Namespace) -> Any:
    """What ``--region`` names: a file, a variable of the input, or the interior."""
    name, limit = arguments.region, checks.byte_count("--max-size", arguments.max_size)
    if name is None or (name == INTERIOR and not Path(name).exists()):
        return name
    if Path(name).exists():
        found = io.read(name, max_bytes=limit)
    elif document.key is None or document.source is None:
        raise ValueError(f"--region: the file {name} does not exist. Give a mask file, or the word {INTERIOR}.")
    else:
        try:
            found = io.read(document.source, key=name, max_bytes=limit)
        except ValueError as error:
            raise ValueError(f"--region: {name!r} is neither a file nor a variable. {error}") from None
    names, wanted = (dimensions_of(own) for own in (found, document))
    return in_order_of(mask_in(found), names, wanted) if names and set(names) <= set(wanted) else mask_in(found)
