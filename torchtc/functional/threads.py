"""Sharing independent tasks among the CPU's threads: the calls of a kernel, or the matrices of a batch."""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

# In units of side³. Below the first, handing over costs more than it saves; above the second, LAPACK's own threads pay.
_LEAST_BATCH, _LARGEST_MATRIX = 2**22, 512**3

Task, Result = TypeVar("Task"), TypeVar("Result")
Results = tuple[Tensor, ...]


def shared_out(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """``function`` of each task, on as many threads as PyTorch is set to use.

    Each thread takes the next task when it is free, so one that the system holds up delays little. The caller is one
    of them, so calls from many threads at once cannot block one another.
    """
    threads, results, waiting = torch.get_num_threads(), {}, iter(range(len(tasks)))

    def work() -> None:
        with _on_one_thread():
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
    count, threads, work = len(matrices), torch.get_num_threads(), matrices.shape[-1] ** 3
    if count * work >= _LEAST_BATCH and work <= _LARGEST_MATRIX and matrices.is_cpu and _limits() is not None:
        return shared_out(function, matrices.split(min(most, -(-count // threads))))
    return [function(matrices)] if count <= most else [function(part) for part in matrices.split(most)]


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """A forked process needs its own."""
    return ThreadPoolExecutor(workers, "torchtc")


@cache
def _limits() -> tuple[Any, Any] | None:
    """The calls that set the number of threads of OpenMP and of MKL for one caller; ``None`` in a build without."""
    # torch.set_num_threads would also change MKL for the whole process, after which its batched LU can hang.
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):
        return None


@contextmanager
def _on_one_thread() -> Iterator[None]:
    """PyTorch's operations in this thread use no others meanwhile."""
    before = torch.get_num_threads()  # this also sets up a new thread, which would otherwise undo the limits
    if (limits := _limits()) is None:
        yield
        return
    limits[0](1)
    before_in_mkl = limits[1](1)
    try:
        yield
    finally:
        limits[0](before)
        limits[1](before_in_mkl)
