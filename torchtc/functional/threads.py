"""Sharing independent tasks among the CPU's threads: the calls of a kernel, or the matrices of a batch.

PyTorch's own threads split each operation evenly and then wait for one another, spinning. On a small tensor that gains
little, and if another program takes one of the cores, every operation waits for its turn there.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtc import torch_internals
from torchtc.functional.batch import traced

# In units of side³. Below the first, handing over costs more than it saves; above the second, LAPACK's own threads pay.
_LEAST_BATCH, _LARGEST_MATRIX = 2**22, 512**3

# From this many entries, an operation lasts long enough for PyTorch's threads to pay.
_LARGE = 2**19
# The number of threads that the user has set, while this thread keeps PyTorch to another.
_user = threading.local()

Task = TypeVar("Task")
Result = TypeVar("Result")
Results = tuple[Tensor, ...]


def shared_out(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """``function`` of each task, on as many threads as PyTorch is set to use.

    Each thread takes the next task when it is free, so one that the system holds up delays little. The caller is one
    of them, so calls from many threads at once cannot block one another.
    """
    threads, results, waiting = _count(), {}, iter(range(len(tasks)))

    def work() -> None:
        with _limited(1):
            for number in waiting:
                results[number] = function(tasks[number])

    if min(threads, len(tasks)) < 2:
        return [function(task) for task in tasks]
    helpers = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        work()
    finally:
        list(waiting)  # after an error or Ctrl-C, no further task begins
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(tasks))]


def in_parts(function: Callable[[Tensor], Results], matrices: Tensor, most: int) -> list[Results]:
    """``function`` of consecutive parts of square ``matrices``, none over ``most``, on a thread each if it pays.

    PyTorch runs LAPACK's routines one matrix after another.
    """
    count, threads, work = len(matrices), _count(), matrices.shape[-1] ** 3
    if count * work >= _LEAST_BATCH and work <= _LARGEST_MATRIX and matrices.is_cpu and _limits() is not None:
        return shared_out(function, matrices.split(min(most, -(-count // threads))))
    return [function(matrices)] if count <= most else [function(part) for part in matrices.split(most)]


def threads_for(x: Tensor, cost: float = 1) -> AbstractContextManager[None]:
    """A context in which PyTorch has the user's threads if operations on ``x`` are long, and else one.

    ``cost`` is that of an entry, where a sum costs 1. :func:`shared_out` has all threads either way.
    """
    if not x.is_cpu or traced():
        return nullcontext()
    return _limited(_count() if cost * x.numel() >= _LARGE else 1, keeping=_count())


def _count() -> int:
    return getattr(_user, "threads", None) or torch.get_num_threads()


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keep one thread pool for each process id, since a forked process inherits no threads."""
    return ThreadPoolExecutor(workers, "torchtc")


@cache
def _limits() -> tuple[Any, Any] | None:
    """The calls that set the number of threads of OpenMP and of MKL for one caller; ``None`` in a build without."""
    # torch.set_num_threads would also change MKL for the whole process, after which its batched LU can hang.
    try:
        library = ctypes.CDLL(torch_internals.native_library())
        return library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):
        return None


@contextmanager
def _limited(threads: int, keeping: int | None = None) -> Iterator[None]:
    """Meanwhile, PyTorch's operations in this thread use so many threads, and :func:`shared_out` uses ``keeping``."""
    before, kept = torch.get_num_threads(), getattr(_user, "threads", None)  # asking also sets up a new thread
    with ExitStack() as stack:
        stack.callback(setattr, _user, "threads", kept)
        _user.threads = keeping or threads
        if threads != before and (limits := _limits()) is not None:
            limits[0](threads)
            stack.callback(limits[0], before)
            stack.callback(limits[1], limits[1](threads))
        yield
