"""``torchtc complete``."""

from __future__ import annotations

from argparse import Namespace

from torchtc import io
from torchtc.atomic import check_writable
from torchtc.completion import complete


def run(arguments: Namespace) -> None:
    """Complete one file."""
    check_writable(arguments.output, overwrite=arguments.overwrite)
    mask = None if arguments.mask is None else io.read(arguments.mask)
    options = {name: getattr(arguments, name) for name in ("method", "layout", "noise", "sigma")}
    result = complete(io.read(arguments.input), mask, progress=True, **options)
    io.write(arguments.output, result, overwrite=arguments.overwrite)
