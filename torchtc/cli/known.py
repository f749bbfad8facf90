"""The flags that say what is known about the data."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchtc import checks, io
from torchtc.completion.description import Description
from torchtc.io.tables import label_column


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


def description_of(document: io.Document, letters: str, bounds: Any, arguments: Namespace) -> Description:
    """What the flags say about one document."""
    limit = checks.byte_count("--max-size", arguments.max_size)
    coords = {}
    for given in arguments.coords:
        axis, equals, name = given.partition("=")
        axis, name = (axis, name) if equals and axis.lstrip("-").isdigit() else ("0", given)
        positions = label_column(document, name)
        if positions is None and not Path(name).is_file():
            raise ValueError(f"--coords: {name!r} is neither a file nor a column of a wide table.")
        coords[int(axis)] = io.read(name, max_bytes=limit).values.ravel() if positions is None else positions
    return Description.of(
        letters,
        document.values.shape,
        coords=coords or None,
        region=arguments.region and io.read_mask(arguments.region, max_bytes=limit),
        bounds=bounds,
        max_gap=arguments.max_gap,
        categorical=arguments.categorical,
        period=arguments.period,
    )
