"""The paths that exist only for a GPU: the SVT's kernel, the single wait of a call, and CUDA graphs."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import nn

import torchtc as tc
from benchmarks.gpu.agreement import distance, fixed_layer, forward_and_back, require, sample_batch
from benchmarks.gpu.cases import Case, Input, Setting, pictures
from torchtc.functional.kernels import on_gpu

_CONVEX = ("lrtv", "tsvd_tv", "tdpg", "tnn", "halrtc")
# For each share of the largest singular value, the error against what the SVT takes off, and that of the gradient.
_ACCURACY = {0.02: 1e-3, 2e-3: 3e-3, 2e-4: 1e-2}


def _compare_svt(rows: int, dtype: torch.dtype, device: torch.device) -> str:
    x = pictures(4, max(rows, 8)).x.transpose(1, 2).flatten(2)[:, :rows]
    a = torch.complex(x, x.flip(2)) if dtype.is_complex else x
    largest, errors = torch.linalg.matrix_norm(a, 2), []
    for share, allowed in _ACCURACY.items():
        results = []
        for matrices, method in (
            (a.to(device), "products_twice"),
            (a.to(torch.promote_types(dtype, torch.float64)), "svd"),
        ):
            given = matrices.clone().requires_grad_()
            result = tc.functional.svt(given, (share * largest).to(given.device), method=method)
            results.append((matrices - result.detach(), *torch.autograd.grad(result, given, matrices.flip(1))))
        errors.append(max(map(distance, *results)))
        require(errors[-1] <= allowed, f"off by {errors[-1]:.0e} at a threshold of {share:.2%}")
    kernel = on_gpu("inverse_root", a.to(device))
    by_kernel = kernel is not None and kernel.takes(a.new_empty(1, rows, rows, device=device))
    require(
        by_kernel or rows > 64 or device.type != "cuda", "The kernel is not used. Is Triton or a C compiler missing?"
    )
    return f"value and gradient within {max(errors):.0e}, by {'the kernel' if by_kernel else 'the plain form'}"


def _compare_rank_one(rows: int, device: torch.device) -> str:
    """Rounding comes nearest to making the iteration diverge on these."""
    generator = torch.Generator().manual_seed(0)
    a = torch.rand(500, rows, 1, generator=generator) * torch.rand(500, 1, 2 * rows, generator=generator)
    error = float((tc.functional.svt(a.to(device), 1e-6, method="products").cpu() - a).abs().max())
    return require(error < 1e-4, f"within {error:.0e}")


def _compare_tight(name: str, data: Input, device: torch.device, tol: float) -> str:
    expected = tc.get_model(name, layout="CHW", tol=tol, svt="gram").solve(data.x, data.mask)
    found = tc.get_model(name, layout="CHW", tol=tol, svt="products_twice").solve(*data.to(device)[:2])
    apart, counts = distance(found.value, expected.value), [int(run.iterations.max()) for run in (found, expected)]
    measured = "{} iterations against {}".format(*counts) + f", within {apart:.0e}"
    return require(bool(found.converged.all()) and apart < 10 * tol, measured)


def products(setting: Setting) -> Iterator[Case]:
    """The SVT by products against a float64 SVD, at every size of the kernel's tiles and beyond."""
    for rows in (3,) if setting.quick else (64, 32, 3, 40, 128):
        for dtype in (torch.float32, torch.complex64):
            yield f"{rows} rows, {dtype}", partial(_compare_svt, rows, dtype, setting.device)
        yield f"{rows} rows, rank one, a tiny threshold", partial(_compare_rank_one, rows, setting.device)
    tol = 1e-2 if setting.quick else 1e-5
    for name in ("tnn", "halrtc"):
        yield f"`{name}` to `tol={tol:g}`", partial(_compare_tight, name, sample_batch(setting), setting.device, tol)


def captured(work: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
    """The function that replays some work as a CUDA graph, and the results that it overwrites."""
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        work()
        work()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        results = work()
    return graph.replay, results


def _compare(found: tuple[Any, ...], layer: nn.Module, data: Input) -> str:
    result, gradient = map(distance, found, forward_and_back(layer, data))
    return require(result <= 1e-3 and gradient <= 2e-2, f"result within {result:.0e}, gradient within {gradient:.0e}")


def _other(data: Input) -> Input:
    return data._replace(x=data.x.flip(2) / 2, mask=data.mask.flip(3))


def compare_captured(name: str, data: Input, device: torch.device) -> str:
    """A training step that is captured on one batch and replayed on another, against the CPU."""
    layer, static = fixed_layer(name), _other(data).to(device)
    replay, found = captured(partial(forward_and_back, copy.deepcopy(layer).to(device), static))
    static.x.copy_(data.x)
    static.mask.copy_(data.mask)
    replay()
    return _compare(found, layer, data)


def _count_waits(name: str, data: Input, device: torch.device) -> str:
    step = partial(forward_and_back, fixed_layer(name).to(device), data.to(device))
    step()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    waits = [warning for warning in caught if "called a synchronizing" in str(warning.message)]
    return require(len(waits) == 1, f"waits at {', '.join(f'{w.filename}:{w.lineno}' for w in waits) or 'no place'}")


def _compare_reduced(data: Input, setting: Setting) -> str:
    layer = fixed_layer("halrtc", 1 if setting.quick else 3, svt="products_twice")
    moved = copy.deepcopy(layer).to(setting.device)
    # Inductor takes a minute on a CPU, however small the input.
    moved.compile(mode="reduce-overhead", **({"backend": lambda graph, example, mode: graph} if setting.quick else {}))
    for _ in range(3):  # it warms up, records, and then replays
        forward_and_back(moved, _other(data).to(setting.device))
    found = forward_and_back(moved, data.to(setting.device))
    forward_and_back(moved, _other(data).to(setting.device))  # which must not overwrite those results
    if setting.device.type == "cuda":
        with torch.profiler.profile() as profile:
            forward_and_back(moved, data.to(setting.device))
        require(any("GraphLaunch" in event.name for event in profile.events()), "No CUDA graph was launched.")
    return _compare(found, layer, data)


def graphs(setting: Setting) -> Iterator[Case]:
    """A training step waits once, and gives the CPU's results when it is replayed."""
    data = sample_batch(setting)
    for name in _CONVEX if setting.device.type == "cuda" else ():
        yield f"`{name}` waits once", partial(_count_waits, name, data, setting.device)
        yield f"`{name}` in `torch.cuda.graph`", partial(compare_captured, name, data, setting.device)
    yield '`halrtc` with `mode="reduce-overhead"`', partial(_compare_reduced, data, setting)
