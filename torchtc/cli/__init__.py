"""The ``torchtc`` command. Each subcommand imports its own module, so that ``--help`` needs no torch."""

import importlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchtc.cli.arguments import parsed

# What bad input raises, as opposed to a fault in the program.
USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parsed(argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a kill cleans up as Ctrl-C does
    if argv is None and os.path.isdir("/sys/kernel/mm/transparent_hugepage"):
        # PyTorch then asks Linux for large tensors in huge pages, which are several times as quick to get.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    with warnings.catch_warnings(), _notices(shown=not getattr(arguments, "quiet", False)):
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


@contextmanager
def _notices(*, shown: bool) -> Iterator[None]:
    """Show what the library logs, such as that it is compiling."""
    logger, handler = logging.getLogger("torchtc"), logging.StreamHandler()
    level = logger.level
    logger.setLevel(logging.INFO if shown else level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def say(message: str) -> None:
    """Tell the user something, on standard error."""
    print(message, file=sys.stderr)


def on_terminal() -> bool:
    """Whether a progress bar would be seen by a person, and not end up in a log."""
    return sys.stderr.isatty()


def one_line(error: BaseException) -> str:
    """An error's message, without line breaks."""
    return " ".join(str(error).split()) or type(error).__name__
