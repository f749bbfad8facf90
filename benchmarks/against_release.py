"""Ours against a checkout of the first release. Each side runs in a process of its own, and they take turns."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median

import torch
from torch import Tensor

from benchmarks.harness import SEVEN, Bench, Race, psnr

_PROGRAM = """
import json, sys, time, torch, torchtc as tc
cases, options = torch.load(sys.argv[1]), json.loads(sys.argv[2])
tc.complete(*(t[:40, :40, :40].contiguous() for t in cases[0]), **options)
torch.set_grad_enabled(False)
start = time.perf_counter()
results = [tc.complete(x * mask, mask, **options).cpu() for x, mask in cases]
torch.save((results, (time.perf_counter() - start) / len(cases)), sys.argv[3])
"""


def _race(
    bench: Bench,
    label: str,
    cases: list[tuple[Tensor, Tensor]],
    axis: int | None = None,
    ours: dict[str, str] | None = None,
    **options: str,
) -> Race:
    if bench.release is None:
        raise SystemExit("This group needs --release, a checkout of commit 89dce18.")
    seconds: list[list[float]] = [[], []]
    scores = [0.0, 0.0]
    with tempfile.TemporaryDirectory() as folder:
        torch.save(cases, f"{folder}/in.pt")
        while len(seconds[0]) < bench.repeats and len(cases) * sum(map(sum, seconds)) < bench.patience:
            for side, root in enumerate((Path(__file__).parent.parent, bench.release)):
                command = [
                    sys.executable,
                    "-c",
                    _PROGRAM,
                    "in.pt",
                    json.dumps(options if side or ours is None else ours),
                    "out.pt",
                ]
                subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(root.resolve())}, check=True)
                results, taken = torch.load(f"{folder}/out.pt")
                seconds[side].append(taken)
                scores[side] = fmean(psnr(result, x, axis) for result, (x, _) in zip(results, cases, strict=True))
    return Race(label, "the first release", (median(seconds[0]), median(seconds[1])), (scores[0], scores[1]))


def pictures(bench: Bench) -> Iterator[Race]:
    """The seven images."""
    images = [bench.image(name) for name in SEVEN]
    half, text = [(x, bench.mask(x, 0.5)) for x in images], [(x, bench.text()) for x in images]
    yield _race(bench, "the default, the seven images at 50%", half)
    yield _race(bench, '`effort="fast"`, the seven images at 50%', half, effort="fast")
    yield _race(bench, '`effort="fast"`, the seven images with text', text, effort="fast")
    batch = torch.stack(images)
    network = {"method": "unrolled", "weights": "photos", "layout": "BCHW"}
    race = _race(
        bench,
        "the shipped network, a batch of the seven at 50%",
        [(batch, bench.mask(batch, 0.5))],
        0,
        network,
        effort="fast",
        layout="BCHW",
    )
    yield race._replace(against='the first release\'s `effort="fast"`')


def suzie(bench: Bench) -> Iterator[Race]:
    """A video."""
    x = bench.load("video/suzie.mat")
    yield _race(bench, "the default, suzie at 10%", [(x, bench.mask(x, 0.1))], -1)
