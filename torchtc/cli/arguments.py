"""The arguments of every subcommand."""

from __future__ import annotations

import argparse
from pathlib import Path

from torchtc import __version__


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    main = argparse.ArgumentParser(prog="torchtc", description="Fill in and denoise data with missing entries.")
    main.add_argument("--version", action="version", version=f"torchtc {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="damage the bundled picture and restore it")
    demo.add_argument("-o", "--output", type=Path, default=Path("torchtc-demo.png"), help="the picture to write")

    complete = commands.add_parser("complete", help="fill in the gaps of a file")
    complete.add_argument("input", type=Path)
    complete.add_argument("-o", "--output", type=Path, required=True)
    complete.add_argument("--mask", type=Path, help="an image or array; white is observed")
    complete.add_argument("--method", default="lrtv")
    complete.add_argument("--layout")
    complete.add_argument("--noise", choices=["gaussian", "laplace"])
    complete.add_argument("--sigma", type=float)
    complete.add_argument("--overwrite", action="store_true")
    return main
