"""Peak memory, large inputs, and the distance to the machine's limit. Each yields table rows."""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image

import torchtc as tc
from benchmarks.harness import REFERENCE, Bench, Row, crops, mosaic, peak_memory, psnr
from torchtc.checks import byte_count
from torchtc.frontend.pieces.tiling import plan

_PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm")
_DECOMPOSITIONS = ("torchtc::decompose", "eigh", "_linalg_svd", "cholesky", "solve_triangular", "_fft_")


class Peak(NamedTuple):
    """Bytes: the growth in peak memory, the peak itself and the input."""

    grown: int
    whole: int
    size: int


def machine(bench: Bench) -> Iterator[Row]:
    """What the figures were measured on. Linux only."""
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    device = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else "none"
    cores = f"{len(os.sched_getaffinity(0))} cores of {processor[0]}, with {torch.backends.cpu.get_cpu_capability()}"
    yield cores, device, torch.__version__.split("+")[0], platform.python_version()


def _measure(bench: Bench, file: str, observed: float, backward: bool, options: dict[str, Any]) -> Peak:
    warnings.simplefilter("ignore")
    x = bench.load(file)
    mask = bench.mask(x, observed)
    for values, known in ((x[:24, :24, :12], mask[:24, :24, :12] | True), (x, mask)):  # the first loads the libraries
        if values is x:
            Path("/proc/self/clear_refs").write_text("5")
        before = peak_memory(x.device)
        result = tc.complete(values.detach().requires_grad_(backward), known, **options)
        if backward:
            result.sum().backward()
    whole = peak_memory(x.device)
    return Peak(whole - (0 if x.is_cuda else before), whole, x.nbytes)


def _peak(bench: Bench, file: str, observed: float, backward: bool = False, **options: Any) -> Peak:
    """Measure in a fresh process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (bench, file, observed, backward, options))


def memory(bench: Bench) -> Iterator[Row]:
    """Growth of the peak, with freed blocks handed back to the system so that it counts live tensors."""
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    for count in (20, 200):
        grown, _, size = _peak(bench, "images/peppers.bmp", 0.7, **REFERENCE, max_iter=count, tol=0)
        yield f"`lrtv`, {count} iterations, no gradient", f"{grown / size:.0f} × the input"
    grown, _, size = _peak(bench, "video/suzie.mat", 0.1, method="lratm")
    yield "`lratm`, suzie at 10%", f"{grown / size:.0f} × the input"
    modes = ("unrolled", "checkpoint", "implicit")
    peaks = [
        _peak(bench, "images/peppers.bmp", 0.7, True, **REFERENCE, max_iter=100, tol=0, gradient=g).grown for g in modes
    ]
    for mode, grown in zip(modes, peaks, strict=True):
        yield (
            f'`lrtv`, 100 iterations and backward, `"{mode}"`',
            f"{grown / 1e6:.0f} MB, 1/{peaks[0] / grown:.1f} of unrolled",
        )
    del os.environ["MALLOC_MMAP_THRESHOLD_"]


def process_memory(bench: Bench) -> Iterator[Row]:
    """The peak of the whole process, libraries included."""
    peak = _peak(bench, "video/suzie.mat", 0.1)
    yield "the default, suzie at 10%, whole process", f"{peak.whole / 1e9:.2f} GB"
    names = ("fbcp", "spc_qv", "lrtc_tv2")
    peaks = {name: _peak(bench, "images/barbara.bmp", 0.5, method=name).whole for name in names}
    worst = max(peaks, key=peaks.__getitem__)
    yield (
        "the most of `fbcp`, `spc_qv` and `lrtc_tv2`, an image, whole process",
        f"{peaks[worst] / 1e9:.2f} GB (`{worst}`)",
    )


def _default_run(bench: Bench, name: str, count: int) -> Callable[[], Any]:
    """A run of a model on so many small pictures, with the libraries loaded."""
    x = crops(bench, 64).repeat(count // 64, 1, 1, 1)
    mask = bench.mask(x, 0.5)
    tc.get_model(name, layout="CHW", max_iter=1, tol=0)(x, mask)
    return partial(tc.get_model(name, layout="CHW"), x, mask)


def _batch_seconds(bench: Bench, name: str, count: int) -> float:
    run = _default_run(bench, name, count)
    return median(bench.clock(run) for _ in range(3))


def _batch_bytes(bench: Bench, name: str, count: int) -> float:
    run = _default_run(bench, name, count)
    Path("/proc/self/clear_refs").write_text("5")
    before = 0 if bench.device.type == "cuda" else peak_memory(bench.device)
    run()
    return peak_memory(bench.device) - before


def _growth(cost: Callable[[Bench, str, int], float], bench: Bench, name: str) -> float:
    """The cost of 1,280 samples over that of 128, each in a fresh process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        few, many = (pool.apply(cost, (bench, name, count)) for count in (128, 1280))
    return many / few


def large_batch(bench: Bench) -> Iterator[Row]:
    """For the memory, freed blocks go back to the system, as in :func:`memory`."""
    for name in ("lrtv", "tsvd_tv", "tdpg", "tnn"):
        in_time = _growth(_batch_seconds, bench, name)
        with patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):
            in_memory = _growth(_batch_bytes, bench, name)
        yield f"`{name}`, 1,280 of 3×32×32 against 128", f"{in_time:.1f} × the time, {in_memory:.1f} × the memory"


def _command(bench: Bench, *arguments: Any) -> tuple[float, float]:
    """Seconds and peak gigabytes of ``torchtc complete`` with ``--effort fast --memory 2GB``."""
    script = "import sys, torchtc.cli; assert not torchtc.cli.main(sys.argv[1:]); "
    script += "print(open('/proc/self/status').read())"
    command = [sys.executable, "-c", script, "complete", *map(str, arguments), "--effort", "fast", "--memory", "2GB"]
    printed = []
    seconds = bench.clock(
        lambda: printed.append(subprocess.check_output([*command, "--quiet", "--device", str(bench.device)], text=True))
    )
    return seconds, 1024e-9 * int(printed[0].split("VmHWM:")[1].split()[0])


def large(bench: Bench) -> Iterator[Row]:
    """A 12-megapixel photograph and a 1 GB array, from the command line."""
    with tempfile.TemporaryDirectory() as name:
        folder, picture = Path(name), mosaic(bench, 12, 16)
        mask = tc.data.pixel_mask(picture.shape[:2]).numpy()
        Image.fromarray(picture * mask[..., None]).save(folder / "in.png", compress_level=1)
        Image.fromarray(mask).save(folder / "mask.png")
        seconds, peak = _command(bench, folder / "in.png", "--mask", folder / "mask.png", "-o", folder / "out.png")
        score = tc.metrics.psnr(tc.io.read(folder / "out.png").values, picture)
        yield "4096×3072 photograph, half its pixels missing", f"{peak:.2f} GB, {seconds:.0f} s, {score:.1f} dB"

        band = np.tile(picture.mean(2) / 255, (1, 3))
        array = np.lib.format.open_memmap(folder / "in.npy", "w+", np.float64, (10240, band.shape[1]))
        for row in range(0, len(array), 1024):
            part = band[row % len(band) :][:1024]
            array[row : row + 1024] = np.where(tc.data.entry_mask(part.shape, seed=row).numpy(), part, np.nan)
        array.flush()
        seconds, peak = _command(bench, folder / "in.npy", "-o", folder / "out.npy")
        yield f"{array.nbytes / 1e9:.2f} GB float64 `.npy`, half missing", f"{peak:.2f} GB, {seconds:.0f} s"


def tiling(bench: Bench) -> Iterator[Row]:
    """What tiles cost in quality, and how time grows with size."""
    x = bench.image("barbara")
    mask = bench.mask(x, 0.5)
    for method, budget in (("smooth", "20MB"), ("nonlocal", "80MB")):
        tiled, whole = (tc.complete(x, mask, method=method, memory=memory) for memory in (budget, None))
        # A seam would show as a loss where tiles overlap.
        tiles, cover = plan(x, "CHW", byte_count("memory", budget), tc.get_model(method).footprint), torch.zeros_like(x)
        for tile in tiles:
            cover[tuple(slice(span.start, span.stop) for span in tile)] += 1
        gains = [psnr(tiled[part], x[part]) - psnr(whole[part], x[part]) for part in (cover > 0, cover > 1)]
        yield (
            f"`{method}`, barbara at 50%, in {len(tiles)} tiles",
            "{:+.2f} dB against the whole; {:+.2f} dB where tiles overlap".format(*gains),
        )
    small, big = (torch.from_numpy(mosaic(bench, *shape)).to(bench.device) for shape in ((2, 3), (6, 10)))
    masks = [bench.mask(t, 0.5) for t in (small, big)]
    seconds = bench.alternate(
        lambda: tc.complete(small, masks[0], effort="fast", memory="100MB"),
        lambda: tc.complete(big, masks[1], effort="fast", memory="100MB"),
    )
    yield "ten times the entries, in tiles", f"{seconds[1] / seconds[0]:.1f} × the time"


def limit(bench: Bench) -> Iterator[Row]:
    """The share of the time in products and decompositions, and the products' rate against a large ``matmul``."""
    square = torch.rand(2048, 2048, device=bench.device)
    best = 2 * 2048**3 / min(bench.clock(lambda: square @ square) for _ in range(5))
    yield "plain float32 `matmul`", f"{best / 1e9:.0f} GFLOP/s"
    _, noisy, mask = bench.reference()
    video = bench.load("video/suzie.mat")
    for label, work in (
        ("`lrtv`, reference problem", lambda: tc.complete(noisy, mask, **REFERENCE)),
        ("`tnn`, suzie at 10%", lambda: tc.complete(video, bench.mask(video, 0.1), method="tnn")),
    ):
        with torch.profiler.profile(with_flops=True) as profile:
            seconds = bench.clock(work)
        events = profile.key_averages()

        def spent(event: Any) -> float:
            return 1e-6 * (event.self_device_time_total if bench.device.type == "cuda" else event.self_cpu_time_total)

        products = sum(spent(e) for e in events if e.key in _PRODUCTS)
        decompositions = sum(spent(e) for e in events if any(name in e.key for name in _DECOMPOSITIONS))
        rate = sum(e.flops for e in events if e.key in _PRODUCTS) / products / best
        yield (
            label,
            f"products {products / seconds:.0%} of the time, at {rate:.0%} of that rate; "
            f"decompositions and FFTs {decompositions / seconds:.0%}",
        )
