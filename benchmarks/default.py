"""The default method: its time on ordinary jobs, what the kernels and a second core gain, and the kernels' rate."""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchtc as tc
from benchmarks.harness import SEVEN, Bench, Row, mosaic, psnr
from torchtc.checks import optional
from torchtc.functional.patch_groups import Ridge, penalty
from torchtc.functional.patches import Patches

# It runs the job once for each line that it is sent, after a first run on a part of it has loaded the kernels.
_WORKER = """
import json, sys, time
if sys.argv[2] == "False":
    sys.modules["numba"] = None
import torch, torchtc as tc
x, mask, options = torch.load(sys.argv[1])
tc.complete(torch.rand(100, 100, 3), torch.rand(100, 100, 3) < 0.5, method="nonlocal", max_iter=1, tol=0)
for _ in sys.stdin:
    start = time.perf_counter()
    result = tc.complete(x * mask, mask, **options)
    print(json.dumps([time.perf_counter() - start, float((result - x)[~mask].square().mean().sqrt())]), flush=True)
"""
_FIRST_CALL = """
import time, torch, torchtc as tc
model, x, times = tc.get_model("nonlocal", max_iter=1, tol=0), torch.rand(1, 100, 100, 3), []
for _ in range(2):
    start = time.perf_counter()
    model(x, x < 0.5)
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""

Job = tuple[Tensor, Tensor, dict[str, Any]]


def _in_turns(bench: Bench, job: Job, settings: list[tuple[int, bool]]) -> list[tuple[float, float]]:
    """The median seconds and the RMSE for each number of threads, with Numba or without, in processes of their own."""
    with ExitStack() as stack:
        torch.save(job, file := f"{stack.enter_context(tempfile.TemporaryDirectory())}/job.pt")
        workers = []
        for threads, numba in settings:
            command = [sys.executable, "-c", _WORKER, file, str(numba)]
            variables = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(stack.enter_context(subprocess.Popen(command, env=os.environ | variables, **pipes)))

        def run(worker: Any) -> Any:
            print(file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        turns: list[list[Any]] = []
        while len(turns) < 3 * bench.repeats and sum(seconds for turn in turns for seconds, _ in turn) < bench.patience:
            turns.append([run(worker) for worker in workers])
    return [(median(seconds for seconds, _ in own), own[0][1]) for own in zip(*turns, strict=True)]


def _jobs(bench: Bench) -> dict[str, Job]:
    picture, video = bench.image("barbara"), bench.load("video/suzie.mat")[..., :40].contiguous()
    photograph = torch.from_numpy(optional("skimage.data", "benchmarks").coffee() / 255).float().to(bench.device)
    scratches = tc.data.scratch_mask((400, 600), 0.975) & tc.data.block_mask((400, 600), 0.995, size=24)
    crops = torch.stack([bench.image(SEVEN[i % 7])[:, 3 * i :, 200 - 3 * i :][:, :32, :32] for i in range(64)])
    hours = np.loadtxt(bench.folder / "series/ETTh1.csv", delimiter=",", skiprows=1, usecols=range(1, 7), max_rows=1000)
    table, generator = torch.from_numpy(hours).to(bench.device), torch.Generator().manual_seed(1)
    factors, noise = (torch.randn(*shape, generator=generator).to(bench.device) for shape in ((3, 20, 3), (20, 20, 20)))
    tensor = torch.einsum("ia,ja,ka->ijk", *factors) + 0.1 * noise
    return {
        "barbara at 50%": (picture, bench.mask(picture, 0.5), {}),
        "40 frames of suzie at 10%": (video, bench.mask(video, 0.1), {}),
        "a 400×600 photograph, 3% in scratches and holes": (
            photograph,
            scratches[..., None].expand(-1, -1, 3).to(bench.device),
            {},
        ),
        "a batch of 64 of 3×32×32 at 50%": (crops, bench.mask(crops, 0.5), {"layout": "BCHW"}),
        "1,000 hours of ETTh1's first column at 80%": (table[:, 0], bench.mask(table[:, 0], 0.8), {}),
        "200 hours of six of its columns at 80%": (table[:200], bench.mask(table[:200], 0.8), {}),
        "a 20×20×20 tensor of rank 3 with noise of 0.1, at 50%": (tensor, bench.mask(tensor, 0.5), {}),
    }


def default(bench: Bench) -> Iterator[Row]:
    """Ordinary jobs on one thread, with the kernels and without."""
    for label, job in _jobs(bench).items():
        (seconds, error), (plain, plain_error) = _in_turns(bench, job, [(1, True), (1, False)])
        yield label, f"{seconds:.2g} s, RMSE {error:.3g}; without Numba {plain:.2g} s, RMSE {plain_error:.3g}"


def loading(bench: Bench) -> Iterator[Row]:
    """What the kernels cost a process, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        command, variables = [sys.executable, "-c", _FIRST_CALL], os.environ | {"NUMBA_CACHE_DIR": folder}
        first, later = (float(subprocess.check_output(command, env=variables)) for _ in range(2))
    yield "the kernels in a new process", f"{first:.2g} s to compile them the first time; {later:.2g} s to load them"


def threads(bench: Bench) -> Iterator[Row]:
    """Two threads against one, on an idle machine and while another process takes a core."""
    for label, job in list(_jobs(bench).items())[:2]:
        (one, _), (two, _) = _in_turns(bench, job, [(1, True), (2, True)])
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                (alone, _), (crowded, _) = _in_turns(bench, job, [(1, True), (2, True)])
            finally:
                other.kill()
        yield (
            f"{label}, two threads",
            f"{one / two:.2f}× as fast as one; with a core taken, {crowded / alone:.2f}× the time of one",
        )


def photograph(bench: Bench) -> Iterator[Row]:
    """Twelve megapixels with scratches, from file to file, beside a script that calls OpenCV."""
    script = "import cv2; cv2.setNumThreads(1); holes = 255 - cv2.imread('mask.png', 0); "
    script += "cv2.imwrite('out.png', cv2.inpaint(cv2.imread('in.png'), holes, 3, cv2.INPAINT_NS))"
    ours = ["-m", "torchtc", "complete", "in.png", "--mask", "mask.png", "-o", "out.png", "--quiet", "--overwrite"]
    picture, mask = mosaic(bench, 12, 16), np.tile(tc.data.scratch_mask((1024, 1024), 0.95).numpy(), (3, 4))
    with tempfile.TemporaryDirectory() as name:
        Image.fromarray(picture * mask[..., None]).save(Path(name, "in.png"), compress_level=1)
        Image.fromarray(mask).save(Path(name, "mask.png"))
        measured = []
        for label, arguments in (
            ("default", ours),
            ("`--effort fast`", [*ours, "--effort", "fast"]),
            ("OpenCV", ["-c", script]),
        ):
            seconds = bench.clock(partial(subprocess.check_output, [sys.executable, *arguments], cwd=name))
            score = psnr(np.array(Image.open(Path(name, "out.png"))) / 255, torch.from_numpy(picture / 255))
            measured.append(f"{label} {seconds:.3g} s, {score:.1f} dB")
    yield "12 megapixels, 5% scratched, from PNG to PNG", "; ".join(measured)


def kernels(bench: Bench) -> Iterator[Row]:
    """The rate of each kernel against a large ``matmul``. Only the operations that the mathematics needs count."""
    square, rounds = torch.rand(1024, 1024), 3 * bench.repeats
    for label, x, size, step, reach, members, updated in (
        ("a picture", bench.image("barbara").permute(1, 2, 0), (5, 5, 3), 9, (12, 12, 0), 120, 40),
        ("a video", bench.load("video/suzie.mat")[..., :40], (5, 5, 4), 7, (5, 5, 5), 160, 55),
    ):
        x = x[None].cpu().contiguous()
        patches, entries, known = Patches.of(x, size), math.prod(size), bench.mask(x, 0.5).cpu()
        groups = patches.match(x, [step] * 3, reach, members, 0.5)
        given = x, patches, groups, updated, torch.tensor([0.03]), Ridge(0.04), known
        found, product = penalty(*given), 2 * updated * entries**2
        rates = []
        # A symmetric covariance, its inverse by Cholesky's method, and one product.
        for work, operations in (
            (lambda: penalty(*given), members * entries**2 + entries**3 + product),  # noqa: B023
            (lambda: found.apply(found.gradient), product),  # noqa: B023
        ):
            ours, best = bench.alternate(work, lambda: square @ square, rounds)
            rates.append(len(groups) * operations / ours / (2 * 1024**3 / best))
        yield (
            f"the kernels on {label}",
            "covariances and inverses at {:.0%} of that rate; products at {:.0%}".format(*rates),
        )
