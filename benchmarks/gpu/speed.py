"""The time of a training step, of the default and of each route of the SVT; and peak memory."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import torchtc as tc
from benchmarks import textbook
from benchmarks.gpu.agreement import tf32
from benchmarks.gpu.cases import Case, Input, Setting, pictures, table
from benchmarks.gpu.replay import captured
from benchmarks.harness import clock, peak_memory, training_step

_ROUTES = ("gram", "products", "products_twice", "svd")
# A call is repeated so often, or until this many seconds are spent.
_REPEATS, _PATIENCE = 7, 0.5


def _seconds(work: Callable[[], Any], device: torch.device) -> float:
    """The median time of a call. The first call only warms up, unless it is so long that warming up is negligible."""
    if (first := clock(work, device)) > 10 * _PATIENCE:
        return first
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _PATIENCE:
        times.append(clock(work, device))
    return median(times)


def _training_step(data: Input, device: torch.device, iterations: int) -> str:
    x, mask, _ = data.to(device)
    log_steps = torch.zeros(iterations, 2, device=device, requires_grad=True)
    theirs = _seconds(training_step(partial(textbook.unrolled_lrtv, log_steps=log_steps), x, mask), device)
    parts = []
    options: dict[str, Any] = {"layout": "CHW", "step_rule": "fixed", "bounds": (0, 1), "learn": "steps", "tol": 0}
    for label, route, context in (
        ("auto", "auto", nullcontext),
        ("gram", "gram", nullcontext),
        ("with TF32 allowed", "auto", tf32),
    ):
        layer = tc.get_model("lrtv", max_iter=iterations, svt=route, **options).to(device)
        with context():
            parts.append(f"{label} **{theirs / _seconds(training_step(layer, x, mask), device):.1f}×**")
    if device.type == "cuda":
        layer = tc.get_model("lrtv", max_iter=iterations, **options).to(device)
        replay, _ = captured(training_step(layer, x, mask))
        parts.append(f"in a CUDA graph **{theirs / _seconds(replay, device):.1f}×**")
    return f"{', '.join(parts)} as fast as autograd through `torch.linalg.svd`, which takes {theirs:.3g} s"


def training(setting: Setting) -> Iterator[Case]:
    """Forward and back through ``lrtv`` by primal-dual splitting, with learned steps."""
    iterations = 2 if setting.quick else 10
    for data in [pictures(2, 8)] if setting.quick else [pictures(256, 64), pictures(64, 32), pictures(16, 64)]:
        yield f"{iterations} iterations, {data.name}", partial(_training_step, data, setting.device, iterations)


def _default_against_cpu(data: Input, device: torch.device, **options: Any) -> str:
    seconds = []
    for place in (device, torch.device("cpu")):
        x, mask, layout = data.to(place)
        seconds.append(_seconds(partial(tc.complete, x * mask, mask, layout="B" + layout, **options), place))
    there, here = seconds
    return f"**{here / there:.1f}×** as fast as {torch.get_num_threads()} CPU threads: {there:.3g} against {here:.3g} s"


def default_speed(setting: Setting) -> Iterator[Case]:
    """The default on a batch. The small inputs show from what size the command line should take a GPU."""
    batch = pictures(2, 8) if setting.quick else pictures(64, 64)
    yield batch.name, partial(_default_against_cpu, batch, setting.device)
    yield f'{batch.name}, `effort="fast"`', partial(_default_against_cpu, batch, setting.device, effort="fast")
    for data in [] if setting.quick else [pictures(1, 256), pictures(1, 64), table(400, 6)]:
        yield data.name, partial(_default_against_cpu, data, setting.device)


def _routes(data: Input, device: torch.device) -> str:
    a = data.x.transpose(1, 2).flatten(2)
    threshold = 0.02 * torch.linalg.matrix_norm(a, 2)
    exact, parts = textbook.svt(a.double(), threshold.double()[:, None]), []
    for route in _ROUTES:
        call = partial(tc.functional.svt, a.to(device), threshold.to(device), method=route)
        error = float((call().cpu() - exact).norm() / (a - exact).norm())
        if not error < 1e-2:
            raise AssertionError(f"{route} is off by {error:.0e} of what it takes off")
        parts.append(f"{route} {1000 * _seconds(call, device):.1f} ms, within {error:.0e}")
    return "; ".join(parts)


def svt(setting: Setting) -> Iterator[Case]:
    """Unfolded pictures, with a threshold of 2% of the largest singular value. Errors are against what it takes off."""
    sizes = [(256, 64), (256, 32), (1, 256), (16, 256), (64, 128), (16, 64), (1, 64), (2048, 16)]
    for count, side in [(2, 8)] if setting.quick else sizes:
        yield f"{count} of {side}×{3 * side}", partial(_routes, pictures(count, side), setting.device)


def _growth(name: str, small: Input, large: Input, device: torch.device) -> str:
    layer = tc.get_model(name, layout="CHW", max_iter=5, tol=0)
    few, many = (_seconds(partial(layer, *data.to(device)[:2]), device) for data in (small, large))
    return f"{many / few:.1f}× the time of {small.name}, which take {1000 * few / 5:.3g} ms an iteration"


def scaling(setting: Setting) -> Iterator[Case]:
    """Ten times the samples."""
    small, large = (
        pictures(count, 8 if setting.quick else 64) for count in ((1, 10) if setting.quick else (100, 1000))
    )
    for name in ("lrtv", "tsvd_tv", "tdpg"):
        yield f"`{name}`, {large.name}", partial(_growth, name, small, large, setting.device)


def _memory(work: Callable[[Tensor, Tensor], Any], data: Input, device: torch.device) -> str:
    x, mask, _ = data.to(device)
    work(x[:1], mask[:1])  # which loads the libraries
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        Path("/proc/self/clear_refs").write_text("5")
    before = peak_memory(device)
    work(x, mask)
    grown = max(0, peak_memory(device) - before)
    return f"{grown / 1e6:.0f} MB, {grown / x.nbytes:.0f} × the input"


def memory(setting: Setting) -> Iterator[Case]:
    """The growth of the peak. Very many small matrices show the workspace of ``eigh``."""
    large, medium, many = (
        [pictures(2, 8)] * 3 if setting.quick else [pictures(256, 64), pictures(64, 32), pictures(8192, 8)]
    )
    measure = partial(_memory, device=setting.device)
    layer = partial(tc.get_model, "lrtv", layout="CHW", tol=0)
    for data in (large, many):
        for route in ("auto", "gram"):
            yield f"`lrtv` by `{route}`, no gradient, {data.name}", partial(measure, layer(max_iter=2, svt=route), data)
    for mode in ("unrolled", "checkpoint"):
        model = layer(max_iter=4 if setting.quick else 25, gradient=mode)
        step = partial(lambda model, x, mask: training_step(model, x.detach().requires_grad_(), mask)(), model)
        yield f'`lrtv`, {model.max_iter} iterations and back, `"{mode}"`, {medium.name}', partial(measure, step, medium)
    yield f"the default, {medium.name}", partial(measure, partial(tc.complete, layout="BCHW"), medium)
