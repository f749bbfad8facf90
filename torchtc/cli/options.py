"""Turning command-line arguments into the library's."""

import json
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchtc import checks, io
from torchtc.core.layout import Layout, parse
from torchtc.io.tables.table import table_of


def read_input(path: Path, arguments: Namespace, *, lazy: bool = False) -> io.Document:
    """Read a file under the reading options."""
    limit = checks.byte_count("--max-size", arguments.max_size)
    words = [text for text in getattr(arguments, "missing_value", ()) if not is_numeric(text)]
    read = partial(
        io.read,
        path,
        key=arguments.key,
        decimal=arguments.decimal,
        dates=arguments.dates,
        encoding=arguments.encoding,
        gaps=words,
        categorical=getattr(arguments, "categorical", False),
        max_bytes=limit,
        lazy=lazy,
    )
    document = read(table=arguments.table)
    # Flags that speak of rows and columns ask for the table as it stands.
    by_rows = len(arguments.layout or "") == 2 or any(
        getattr(arguments, name, None) for name in ("mask", "holes", "coords")
    )
    if (
        by_rows
        and arguments.table is None
        and (table := table_of(document))
        and table.plan.keys
        and not table.plan.grows
    ):
        document = read(table="wide")
    if arguments.layout is None:
        return document
    return replace(document, layout=Layout.of(parse(arguments.layout, batch=True), document.values.shape).letters)


def is_numeric(text: str) -> bool:
    """Whether a flag's value is one or more numbers."""
    try:
        return bool([float(part) for part in text.split(",")])
    except ValueError:
        return False


def print_json(content: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2))
