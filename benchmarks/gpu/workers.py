"""Running a group of cases in another process, which may crash or hang."""

import multiprocessing
import traceback
import warnings
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from time import monotonic

import torch

from benchmarks.gpu.cases import Case, Setting
from benchmarks.gpu.report import Result

Group = Callable[[Setting], Iterable[Case]]

# Processes are forked from one that has imported everything and has never touched a GPU.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["benchmarks.gpu.races", "benchmarks.gpu.speed"])


def run_group(group: Group, setting: Setting, deadline: float, report: Callable[[Result], None]) -> None:
    """Report on every case. After a crash, a new process takes the rest. ``deadline`` is by ``time.monotonic``."""
    waiting = [name for name, _ in group(setting)]
    while waiting and monotonic() < deadline:
        results, sender = _PROCESSES.Pipe(duplex=False)
        process = _PROCESSES.Process(target=_work, args=(group, setting, waiting, sender))
        process.start()
        sender.close()
        try:
            usable = True
            while waiting and usable and results.poll(max(0, deadline - monotonic())):
                passed, measured, usable = results.recv()
                report(Result(group.__name__, waiting.pop(0), passed, measured))
        except EOFError:
            report(Result(group.__name__, waiting.pop(0), False, "The process crashed."))
        finally:
            process.join(0 if waiting else 5)  # one that has finished gets the time to clean up
            process.kill()
            process.join()
    for name in waiting:
        report(Result(group.__name__, name, False, "The time ran out."))


def _work(group: Group, setting: Setting, wanted: list[str], sender: Connection) -> None:
    warnings.simplefilter("ignore")  # the races cut runs short on purpose
    for name, case in group(setting):
        if name in wanted:
            wanted.remove(name)
            try:
                sender.send((True, case(), True))
            except Exception as error:
                traceback.print_exc(limit=-6)
                sender.send(
                    (False, " ".join(f"{type(error).__name__}: {error}".split())[:300], _usable(setting.device))
                )


def _usable(device: torch.device) -> bool:
    """After some errors, CUDA refuses all further work in the process."""
    try:
        return torch.ones(1, device=device).item() == 1
    except RuntimeError:
        return False
