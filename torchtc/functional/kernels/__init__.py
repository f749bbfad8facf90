"""Numba's loops for the CPU, and a Triton kernel for GPUs. Each serves one function, beside its PyTorch form.

Numba is imported only when a job is large enough to gain from it. Its kernels release the interpreter's lock and run on
one thread; :mod:`torchtc.functional.threads` shares out the work. Numba's own threads would abort a forked process.

The two forms of matching patches may order equally near ones differently. Such ties are common in drawings, so the
form depends on a sample's size and never on its batch.
"""

import importlib
import importlib.util
import os
import shutil
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtc.functional.batch import plain_memory

# With no more multiplications than this in a call, a job would gain less than the half second that loading takes.
LEAST_WORK = 8e7
VECTOR_BYTES = 64


def compiled(module: str, work: float, *tensors: Tensor) -> Any:
    """A module of kernels, for about so many multiplications on ``tensors``; ``None`` if PyTorch is to do them."""
    usable = plain_memory(*tensors) and tensors[0].dtype in (torch.float32, torch.float64)
    return _loaded(module) if usable and work > LEAST_WORK else None


def lanes_of(x: Tensor) -> int:
    """How many of its entries make a vector."""
    return VECTOR_BYTES // x.dtype.itemsize


def array(x: Tensor) -> Any:
    """The entries as a flat array, with no copy if they are contiguous."""
    return x.detach().contiguous().view(-1).numpy()


@cache
def _loaded(module: str) -> Any:
    try:
        numba = importlib.import_module("numba")
    except ImportError:  # also if it does not support this NumPy
        return None
    return None if numba.config.DISABLE_JIT else importlib.import_module(f"{__name__}.{module}")


def on_gpu(module: str, x: Tensor) -> Any:
    """A module with a Triton kernel, if ``x`` is on an NVIDIA GPU and Triton is installed; otherwise ``None``."""
    usable = type(x) is Tensor and x.is_cuda and torch.version.cuda is not None
    return importlib.import_module(f"{__name__}.{module}") if usable and _has_triton() else None


@cache
def _has_triton() -> bool:
    """Triton builds its launcher with the machine's C compiler, which a slim container may lack."""
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    headers = Path(sysconfig.get_path("include"), "Python.h")
    return importlib.util.find_spec("triton") is not None and bool(compiler) and headers.exists()
