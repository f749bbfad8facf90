"""What an iteration would ask of a GPU: its operations, and its reads back to the host."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from benchmarks.harness import Bench, Row

_READS = {"item", "tolist", "nonzero", "__bool__", "__float__", "__int__"}


def _counted(model: Any, x: torch.Tensor, mask: torch.Tensor) -> Counter[str]:
    counts: Counter[str] = Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            large = any(isinstance(t, torch.Tensor) and t.numel() >= x.numel() / 4 for t in (result, *args))
            counts.update(
                {
                    "operations": not func.is_view,
                    "large": large and not func.is_view,
                    "eigh": "decompose" in func.name(),
                }
            )
            return result

    class Reads(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            counts["reads"] += getattr(func, "__name__", "") in _READS
            return func(*args, **(kwargs or {}))

    with Reads(), Operations(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model(x, mask)
    return counts


def operations(bench: Bench) -> Iterator[Row]:
    """The mean of iterations 21 to 30, under a tolerance that is never met. Views are not counted."""
    x = bench.image("barbara")[None, :, :48, :48]
    for name in ("lrtv", "halrtc", "tnn", "tsvd_tv", "tdpg", "lratm", "smooth"):
        short, long = (
            _counted(tc.get_model(name, layout="CHW", max_iter=n, tol=1e-30), x, bench.mask(x, 0.5)) for n in (20, 30)
        )
        each = {key: (long[key] - short[key]) / 10 for key in ("operations", "large", "eigh", "reads")}
        yield (
            f"`{name}`",
            "{operations:.0f} operations, {large:.0f} of them on whole tensors; "
            "{eigh:g} decompositions; {reads:g} reads".format(**each),
        )
