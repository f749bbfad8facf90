"""The arguments of every subcommand."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from torchtc import __version__


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    main = argparse.ArgumentParser(prog="torchtc", description="Fill in and denoise data with missing entries.")
    main.add_argument("--version", action="version", version=f"torchtc {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add in (
        ("complete", "fill in the gaps of a file, or of many", _complete),
        ("demo", "damage the bundled picture and restore it", _demo),
        ("damage", "make a test case from a complete file", _damage),
        ("score", "compare a result with a reference", _score),
        ("models", "list the methods, or describe one", _models),
        ("run", "run an experiment: data x damage x methods", _run),
        ("train", "train an unrolled model", _train),
    ):
        # An abbreviation that works today would break when a flag is added.
        add(commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False))
    return main


def parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments of a command line. Files that follow ``--categorical`` are inputs, if it has no others."""
    arguments = (main := parser()).parse_args(argv)
    if arguments.command == "complete":
        columns = arguments.categorical
        if not arguments.input and columns:
            first = next((k for k, name in enumerate(columns) if Path(name).exists()), 0)
            arguments.input, columns = columns[first:], columns[:first]
        if not arguments.input:
            main.error("complete needs a file to read")
        arguments.categorical = columns is not None and (columns or True)
    return arguments


def _complete(command: argparse.ArgumentParser) -> None:
    inputs = command.add_argument(
        "input", nargs="+", metavar="IN", help="a file, or a folder, pattern or list of files"
    )
    inputs.required = False  # --categorical may have taken them
    _output(command, "the file to write, or a folder for many; its suffix gives the format")
    command.add_argument("--preview", type=Path, metavar="PNG", help="also write a before-and-after picture")
    command.add_argument("--std", type=Path, metavar="FILE", help="also write each entry's expected error")
    command.add_argument(
        "--flags", type=Path, metavar="FILE", help="also write what was filled: 1, or white; and replaced: 2, or grey"
    )
    _json(command)

    always = "NaN, empty cells and what the file declares missing always are; without these flags, transparency."
    gaps = command.add_argument_group("what is missing", always)
    marks = gaps.add_mutually_exclusive_group()
    marks.add_argument("--mask", type=Path, metavar="FILE", help="white is observed; or a folder of masks, by name")
    marks.add_argument("--holes", type=Path, metavar="FILE", help="white is missing, as in OpenCV")
    gaps.add_argument(
        "--missing-value",
        action="append",
        default=[],
        metavar="V",
        help="a number such as -9999, a word in a table, or a colour: 255,0,255 or '#f0f'; may repeat",
    )

    known = command.add_argument_group("what is known about the data")
    known.add_argument(
        "--bounds",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep the result inside; one number, or one a column: 0,0,-inf",
    )
    known.add_argument(
        "--coords",
        action="append",
        default=[],
        metavar="[AXIS=]FILE",
        help="uneven positions along an axis, 0 by default: a file of numbers, or the name of a table's column",
    )
    known.add_argument(
        "--region",
        metavar="WHERE",
        help="what belongs to the data: white in a file, non-zero in a variable of the input, "
        "or 'interior' to leave alone the gaps that touch the border",
    )
    known.add_argument("--max-gap", type=int, metavar="N", help="leave longer runs along time missing")
    known.add_argument(
        "--categorical",
        nargs="*",
        action="extend",
        metavar="COLUMN",
        help="the values are names, such as codes of land cover; or fill these columns of a table with their labels",
    )
    known.add_argument(
        "--period",
        action="append",
        default=[],
        metavar="[COLUMN=]TURN",
        help="the values, or those of a column, are angles: 360 for degrees",
    )
    known.add_argument(
        "--periodic",
        action="append",
        metavar="AXIS",
        help="an axis whose two ends are neighbours, by number or name; may repeat; 'none' for not even longitude",
    )
    # argparse takes only plain negative numbers for values, and would read -inf or -5,0 as a flag.
    command._negative_number_matcher = re.compile(r"-(\d|\.\d|inf)")

    method = command.add_argument_group("method")
    which = method.add_mutually_exclusive_group()
    which.add_argument("--method", metavar="NAME", help="default: auto; see torchtc models")
    which.add_argument("--checkpoint", type=Path, metavar="FILE", help="use a model from torchtc train")
    method.add_argument("--effort", choices=["fast", "balanced", "best"], help="for auto; default: balanced")
    method.add_argument("--loss", choices=["squared", "absolute"], help="the error to aim at; default: squared")
    method.add_argument("--outliers", action="store_true", help="find wrong readings, and fill them like gaps")
    method.add_argument(
        "--rules",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether fills keep what every reading obeys, such as that none is negative",
    )
    _noise(
        method,
        "denoise too; poisson is for counts",
        "its level in the data's units, or a,b,c for each band or column; default: estimated",
        "poisson",
    )
    method.add_argument("--max-iter", type=int, metavar="N")
    method.add_argument("--tol", type=float)
    method.add_argument("--option", action="append", default=[], metavar="NAME=VALUE", help="any other option")
    _device(method, "a GPU if there is one and the data is not tiny")
    method.add_argument(
        "--memory",
        metavar="SIZE",
        help="work in tiles within this, such as 2GB; default: half the RAM, or half of what a GPU has free",
    )
    method.add_argument("--quiet", action="store_true", help="show no progress bar")
    _reading(command)


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("-o", "--output", type=Path, default=Path("torchtc-demo.png"), help="the picture to write")
    command.add_argument("--overwrite", action="store_true", help="replace an existing file")


def _damage(command: argparse.ArgumentParser) -> None:
    command.add_argument("input", type=Path, metavar="IN")
    _output(command, "the damaged file: gaps are NaN, or 0 in whole numbers")
    command.add_argument("--mask-output", type=Path, metavar="FILE", help="default: OUT-mask.png or OUT-mask.npy")
    command.add_argument(
        "--kind", choices=["entries", "pixels", "blocks", "slices", "text", "scratches"], default="entries"
    )
    command.add_argument("--observed", type=float, metavar="SHARE", help="the share to keep, between 0 and 1")
    _noise(command, "add noise too", "its level in the data's units")
    command.add_argument("--seed", type=int, default=0)
    _reading(command)


def _score(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", type=Path, metavar="RESULT")
    command.add_argument("reference", type=Path, metavar="REFERENCE")
    command.add_argument(
        "--peak", type=float, help="default: 255 for 8 bits, else the maximum, or 1 or 255 if it is just under"
    )
    command.add_argument("--slices", type=int, metavar="AXIS", help="average PSNR over the slices of this axis")
    _json(command)
    _reading(command)


def _models(command: argparse.ArgumentParser) -> None:
    command.add_argument("name", nargs="?", metavar="NAME")
    _json(command)


def _run(command: argparse.ArgumentParser) -> None:
    command.add_argument("config", type=Path, help="a YAML file")
    command.add_argument("--data", type=Path, default=Path(), metavar="DIR", help="the folder that its files are in")
    command.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: results/NAME; a rerun resumes")
    command.add_argument("--overwrite", action="store_true", help="replace files that no experiment wrote")
    command.add_argument("--study", action="append", default=[], metavar="NAME", help="run only this one; may repeat")
    _device(command)


def _train(command: argparse.ArgumentParser) -> None:
    command.add_argument("config", type=Path, help="a YAML file")
    command.add_argument("--data", type=Path, metavar="PATH", help="a file or a folder; default: the bundled picture")
    command.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: runs/NAME.pt; a rerun resumes")
    _device(command)


def _output(command: argparse.ArgumentParser, meaning: str) -> None:
    command.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=meaning)
    command.add_argument("--overwrite", action="store_true", help="replace existing files")


def _noise(group: argparse._ActionsContainer, meaning: str, level: str, *more: str) -> None:
    group.add_argument("--noise", choices=["gaussian", "laplace", *more], help=meaning)
    group.add_argument("--sigma", type=_levels if more else float, help=level)


def _levels(text: str) -> float | list[float]:
    """A number, or several with commas between them."""
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, nor several with commas between them") from None
    return levels[0] if len(levels) == 1 else levels


def _json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print a summary for scripts")


def _device(group: argparse._ActionsContainer, default: str = "a GPU if there is one") -> None:
    group.add_argument("--device", help=f"default: {default}")


def _reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading")
    group.add_argument("--key", metavar="NAME", help="the variable or sheet, in a file that holds several")
    group.add_argument(
        "--layout",
        help="one letter an axis: B batch, C colour, H W D space, T time, S spectrum, X unordered, V variables",
    )
    group.add_argument("--frames", action="store_true", help="read a folder as the frames of one video")
    group.add_argument("--table", choices=["wide", "long"], help="where a table could be either")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="where a table's numbers could have either"
    )
    group.add_argument("--dates", choices=["dmy", "mdy", "ymd"], help="where a table's dates could have several orders")
    group.add_argument("--encoding", metavar="NAME", help="that of a CSV file that is not Unicode, such as cp1252")
    group.add_argument(
        "--max-size", default="16GiB", metavar="SIZE", help="refuse a file that claims more; default: 16GiB"
    )
