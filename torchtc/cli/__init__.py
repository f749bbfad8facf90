"""The ``torchtc`` command. Each subcommand imports its own module, so that ``--help`` needs no torch."""

import importlib
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from torchtc.cli.arguments import parser

# What bad input raises, as opposed to a fault in the program.
USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parser().parse_args(argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a kill cleans up as Ctrl-C does
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            status: int | None = importlib.import_module(f"torchtc.cli.{arguments.command}").run(arguments)
        except USER_ERRORS as error:
            say(f"error: {one_line(error)}")
            return 1
        except KeyboardInterrupt:
            say("Interrupted.")
            return 130
    return status or 0


def say(message: str) -> None:
    """Tell the user something, on standard error."""
    print(message, file=sys.stderr)


def on_terminal() -> bool:
    """Whether a progress bar would be seen by a person, and not end up in a log."""
    return sys.stderr.isatty()


def one_line(error: BaseException) -> str:
    """An error's message, without line breaks."""
    return " ".join(str(error).split()) or type(error).__name__
