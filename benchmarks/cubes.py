"""Spectral cubes under the noise of real instruments."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import torchtc as tc
from benchmarks.harness import Bench, Row, peak_memory, psnr

_OPTIONS: dict[str, Any] = {"layout": "HWS", "noise": "gaussian", "outliers": True}


def _jasper(bench: Bench) -> Any:
    """With each band in [0, 1]."""
    cube = tc.io.read(bench.folder / "spectral/jasper_ridge.mat", key="Y").values.T
    cube = cube.reshape(100, 100, 198, order="F").astype(np.float32)
    return (cube - cube.min((0, 1))) / np.ptp(cube, (0, 1))


def _indian(bench: Bench) -> Any:
    return tc.io.read(bench.folder / "spectral/simu_indian.mat", key="simu_indian").values.astype(np.float32)


def _speckled(x: Any, rng: Any, sigma: Any = 0.075, share: Any = 0.15) -> Any:
    speckles = rng.random(x.shape) < share
    return np.where(speckles, rng.random(x.shape) < 0.5, x + sigma * rng.normal(size=x.shape)).astype(np.float32)


def _ruined(x: Any, rng: Any) -> Any:
    _, width, bands = x.shape
    y = _speckled(x, rng, 0.2 * rng.random(bands), 0.2 * rng.random(bands))
    for band in range(int(0.4 * bands), int(0.58 * bands)):
        for column in rng.integers(width - 3, size=6):
            y[:, column : column + rng.integers(1, 4), band] = 0
    for band in range(int(0.72 * bands), int(0.85 * bands)):
        y[:, rng.permutation(width)[: width // 5], band] += rng.uniform(-0.25, 0.25, width // 5)
    return y


def _timed(bench: Bench, work: Callable[[], Any]) -> tuple[Any, float]:
    results: list[Any] = []
    seconds = bench.clock(lambda: results.append(work()))
    return results[0], seconds


def mixed_noise(bench: Bench) -> Iterator[Row]:
    """The default with ``noise="gaussian"`` and ``outliers=True``."""
    tc.complete(_speckled(_jasper(bench)[:40, :40], np.random.default_rng(0)), **_OPTIONS)  # which loads the kernels
    for name, x in (("jasper_ridge", _jasper(bench)), ("simu_indian", _indian(bench))):
        for label, damage in (("speckled", _speckled), ("ruined", _ruined)):
            y = torch.from_numpy(damage(x, np.random.default_rng(0))).to(bench.device)
            result, seconds = _timed(bench, lambda y=y: tc.complete(y, **_OPTIONS))
            yield f"{name}, {label}", f"{psnr(result, torch.from_numpy(x), axis=-1):.2f} dB, {seconds:.2g} s"


def clean_cubes(bench: Bench) -> Iterator[Row]:
    """What ``outliers=True`` costs where no reading was made wrong."""
    cubes = {"jasper_ridge": torch.from_numpy(_jasper(bench)), "cave_cloth": bench.load("spectral/cave_cloth.mat")}
    for name, x in cubes.items():
        x, mask = x.to(bench.device), bench.mask(x, 0.7)
        plain, judged = (psnr(tc.complete(x, mask, layout="HWS", outliers=on), x, axis=-1) for on in (False, True))
        yield f"{name}, clean and at 70%", f"`outliers=True` costs {plain - judged:.2f} dB"


def _cost(bench: Bench, copies: int) -> tuple[float, int]:
    warnings.simplefilter("ignore")
    x = _jasper(bench)[..., ::2]
    tc.complete(_speckled(x[:40, :40], np.random.default_rng(0)), **_OPTIONS)
    y = torch.from_numpy(_ruined(np.tile(x, (min(copies, 2), -(-copies // 2), 1)), np.random.default_rng(0)))
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_memory(bench.device)
    seconds = bench.clock(lambda: tc.complete(y.to(bench.device), **_OPTIONS))
    return seconds, peak_memory(bench.device) - before


def more_pixels(bench: Bench) -> Iterator[Row]:
    """Each size runs in a fresh process. For the memory, freed blocks go back to the system."""
    ratios = []
    for index, variables in enumerate(({}, {"MALLOC_MMAP_THRESHOLD_": "65536"})):
        with (
            patch.dict(os.environ, variables),
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            few, many = (pool.apply(_cost, (bench, copies))[index] for copies in (1, 10))
        ratios.append(many / few)
    yield "ruined, 200×500×99 against 100×100×99", "{:.1f} × the time, {:.1f} × the memory".format(*ratios)
