"""The papers' models and ``tnn`` against their textbook forms on the same device.

Both sides are stopped by the ground truth, at the same PSNR: that of ours with its default tolerance, or the best of
the textbook form if that is lower. ``torch.linalg.svd`` takes a batch one matrix at a time, so a whole run on a large
one would take minutes. There the iterations are counted on a few samples, and a side that would take too long is
timed for fewer iterations and scaled up. Its row says so.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torchtc as tc
from benchmarks import textbook
from benchmarks.gpu.cases import Case, Input, Setting, pictures, video
from benchmarks.harness import EQUAL, clock, psnr

_COUNTED_SAMPLES = 4
# About the most seconds for one timing.
_ALLOWED = 4.0
# A textbook form has levelled off when so many iterations have not raised its best PSNR by 0.01 dB.
_PATIENCE, _MOST_ITERATIONS = 15, 300


def _sides(name: str, data: Input) -> tuple[dict[str, Any], Callable[[Tensor, Tensor], Iterator[Tensor]]]:
    """Our options, and the textbook form of the same problem."""
    ranks = [size if size <= 3 else max(2, size // 4) for size in data.x.shape[1:]]
    penalty = textbook.good_penalty(data.x, data.mask)
    sides: dict[str, Any] = {
        "lrtv": (
            {"tv_weights": (0, 0.5, 0.5), "rank_weights": (0.2, 0.4, 0.4), "bounds": (0, 1)},
            partial(textbook.lrtv, sigma=0),
        ),
        "tsvd_tv": ({}, partial(textbook.tsvd_tv, penalty=0.4 * penalty)),
        "tdpg": ({}, partial(textbook.tdpg, dims=(-2, -1) if data.layout == "CHW" else (-3, -2, -1))),
        "lratm": ({"ranks": ranks}, partial(textbook.lratm, ranks=ranks)),
        "tnn": ({}, partial(textbook.tnn, last_penalty=penalty)),
    }
    options, iterates = sides[name]
    return options, iterates


def _scores(iterates: Iterator[Tensor], score: Callable[[Tensor], float], target: float) -> list[float]:
    """The score after each iteration, until it reaches the ``target`` or levels off."""
    scores: list[float] = []
    for x in iterates:
        scores.append(score(x))
        level = len(scores) > _PATIENCE and max(scores[-_PATIENCE:]) < max(scores[:-_PATIENCE]) + 0.01
        if scores[-1] >= target or level:
            break
    return scores


def _seconds(run: Callable[[int], Any], iterations: int, device: torch.device) -> tuple[float, str]:
    """The time of a run, and its description. The cost of starting is counted once, also where it is scaled."""
    first = clock(partial(run, 1), device)
    if first * iterations > _ALLOWED and (fewer := max(3, int(_ALLOWED / first))) < iterations:
        first, partly = clock(partial(run, 1), device), clock(partial(run, fewer), device)  # the first was a warm-up
        seconds = first + (partly - first) * (iterations - 1) / (fewer - 1)
        return seconds, f"{iterations} iterations, scaled from {fewer}"
    return clock(partial(run, iterations), device), f"{iterations} iterations"


def _race(name: str, data: Input, setting: Setting) -> str:
    data, device = data.to(setting.device), setting.device
    few, (options, iterates) = data.first(_COUNTED_SAMPLES), _sides(name, data)
    score = partial(psnr, clean=few.x, axis=0)

    def ours(given: Input, iterations: int | None) -> tc.Solution:
        model = tc.get_model(name, layout=given.layout, max_iter=iterations, **options)
        return model.solve(given.x * given.mask, given.mask)

    def theirs(iterations: int) -> None:
        deque(islice(iterates(data.x * data.mask, data.mask), iterations), 0)

    by_default = ours(few, 4 if setting.quick else None)
    target = score(by_default.value) - EQUAL
    limit = 4 if setting.quick else _MOST_ITERATIONS
    scores = _scores(islice(iterates(few.x * few.mask, few.mask), limit), score, target)
    target = target if max(scores) >= target else max(scores) - EQUAL
    their_count = 1 + next(k for k, reached in enumerate(scores) if reached >= target)
    our_count, most = 4, int(by_default.iterations.max())
    while our_count < most and score(ours(few, our_count).value) < target:
        our_count = math.ceil(1.3 * our_count)
    our_seconds, our_run = _seconds(partial(ours, data), min(our_count, most), device)
    their_seconds, their_run = _seconds(theirs, their_count, device)
    return (
        f"**{their_seconds / our_seconds:.1f}×** to {target:.2f} dB: {our_seconds:.3g} s ({our_run}) "
        f"against {their_seconds:.3g} s ({their_run})"
    )


def _races(data: Input, setting: Setting) -> Iterator[Case]:
    for name in ("lrtv", "tsvd_tv", "tdpg", "lratm", "tnn"):
        yield f"`{name}`, {data.name}", partial(_race, name, data, setting)


def _race_against_gesvda(name: str, data: Input, setting: Setting) -> str:
    """CUDA has an approximate SVD that takes a whole batch at once."""
    with mock.patch.object(torch.linalg, "svd", partial(torch.linalg.svd, driver="gesvda")):
        return _race(name, data, setting)


def batch_race(setting: Setting) -> Iterator[Case]:
    """Small colour pictures with half of their entries."""
    data = pictures(5, 8) if setting.quick else pictures(256, 64)
    yield from _races(data, setting)
    for name in ("lrtv", "tsvd_tv", "tdpg") if setting.device.type == "cuda" else ():
        yield f'`{name}`, the same against `driver="gesvda"`', partial(_race_against_gesvda, name, data, setting)


def picture_race(setting: Setting) -> Iterator[Case]:
    """One colour picture with half of its entries."""
    return _races(pictures(1, 10 if setting.quick else 256), setting)


def video_race(setting: Setting) -> Iterator[Case]:
    """A grey video with 30% of its entries."""
    return _races(video(5, 8) if setting.quick else video(24, 128), setting)
