"""The command line in other processes."""

import contextlib
import io
import multiprocessing
import os
import socket
import sys

from torchtc.cli import main


def _as_rank(variables, arguments):
    os.environ.update(variables)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        return main(arguments), printed.getvalue()


def run_ranks(count, *arguments):
    """Run as torchrun would, with ``count`` gloo processes on loopback, and return what each printed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count)}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [(shared | {"RANK": str(rank)}, [*map(str, arguments), "--device", "cpu"]) for rank in range(count)]
    # A forked process need not import PyTorch again.
    with multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn").Pool(count) as pool:
        statuses, printed = zip(*pool.starmap_async(_as_rank, ranks, 1).get(timeout=120), strict=True)
    assert statuses == (0,) * count
    return printed
