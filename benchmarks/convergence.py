"""Races in which the ground truth or the optimum stops both sides. The baseline gets its best setting for each goal."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchtc as tc
from benchmarks import textbook
from benchmarks.harness import EQUAL, Bench, Row, crops, psnr
from torchtc.checks import optional

#: From a setting, a number of iterations and a function that sees each iterate, to a run.
Baseline = Callable[[float, int, Callable[[Tensor], Any]], Any]

_DISTANCES = (1e-2, 1e-3)
_MOST_OURS, _MOST_THEIRS = 60, 300
# The multiples of a good penalty that the textbook forms try.
_PENALTIES = {"tnn": (1, 0.7, 1.4, 0.5, 2), "tsvd_tv": (0.5, 0.35, 0.7, 0.25, 1)}


class _Enough(Exception):
    """Further iterations cannot beat another setting."""


def _best_settings(
    baseline: Baseline, settings: Sequence[float], reached: Callable[[Tensor], list[bool]]
) -> list[tuple[float, float]]:
    """For each goal, the fewest iterations and the setting with which they suffice."""
    best = [(math.inf, settings[0])] * (1 + len(_DISTANCES))

    def look(setting: float, counter: Iterator[int], x: Tensor) -> None:
        count = next(counter)
        best[:] = [min(old, (count, setting)) if done else old for old, done in zip(best, reached(x), strict=True)]
        if count >= max(best)[0]:
            raise _Enough

    for setting in settings:
        with suppress(_Enough):
            baseline(setting, _MOST_THEIRS, partial(look, setting, iter(range(1, _MOST_THEIRS + 1))))
    return best


def _race(
    bench: Bench, method: str, x: Tensor, mask: Tensor, layout: str, baseline: Baseline, settings: Sequence[float]
) -> list[str]:
    """The cells of the three goals."""
    warnings.simplefilter("ignore", tc.ConvergenceWarning)
    model = partial(tc.get_model, method, layout=layout)
    optimum = model(tol=5e-5, max_iter=400)(x, mask)
    wanted = psnr(optimum, x, axis=0) - EQUAL

    def reached(result: Tensor) -> list[bool]:
        distance = float(tc.metrics.rse(result, optimum, axis=0).mean())
        return [psnr(result, x, axis=0) >= wanted, *(distance <= goal for goal in _DISTANCES)]

    # With a tolerance, the model pays for its stopping test. This is the lowest at which it computes as by default.
    model = partial(model, tol=tc.solvers.ADMM.tight_below)
    iterates = model(max_iter=_MOST_OURS).solve(x, mask, iterates=True).iterates
    ours = [goal.index(True) + 1 for goal in zip(*map(reached, iterates.unbind(1)), strict=True)]
    cells = []
    for count, (their_count, setting) in zip(ours, _best_settings(baseline, settings, reached), strict=True):
        most = int(min(their_count, _MOST_THEIRS))
        run = partial(model(max_iter=count), x, mask)
        here, there = bench.alternate(run, partial(baseline, setting, most, lambda _: None))
        cells.append(f"{'over ' * (most < their_count)}**{there / here:.1f}×** ({count} / {most})")
    return cells


def _textbook(method: str, x: Tensor, mask: Tensor, setting: float, count: int, look: Callable[[Tensor], Any]) -> None:
    for result in islice(getattr(textbook, method)(x * mask, mask, setting), count):
        look(result)


def _against_textbook(bench: Bench, method: str, video: tuple[str, Tensor, float]) -> Iterator[Row]:
    pictures = [
        ("barbara at 50%", bench.image("barbara")[None], 0.5),
        ("house at 20%", bench.image("house")[None], 0.2),
    ]
    for label, x, observed in (*pictures, video, ("256 of 3×32×32 at 50%", crops(bench, 256), 0.5)):
        mask, layout = bench.mask(x, observed), "CHW" if x.shape[1] == 3 else "THW"
        penalties = [factor * textbook.good_penalty(x, mask) for factor in _PENALTIES[method]]
        cells = _race(bench, method, x, mask, layout, partial(_textbook, method, x, mask), penalties)
        yield f"`{method}`, {label}", "textbook", *cells


def _suzie(bench: Bench) -> Tensor:
    return bench.load("video/suzie.mat").permute(2, 0, 1)[None].contiguous()


def tsvd_tv(bench: Bench) -> Iterator[Row]:
    """The textbook form needs square frames."""
    clip = _suzie(bench)[:, :32, :, 16:160].contiguous()
    yield from _against_textbook(bench, "tsvd_tv", ("32 frames of suzie at 30%", clip, 0.3))


def tnn(bench: Bench) -> Iterator[Row]:
    """Two pictures, a video and a batch."""
    yield from _against_textbook(bench, "tnn", ("suzie at 10%", _suzie(bench), 0.1))


def pyproximal(bench: Bench) -> Iterator[Row]:
    """The same nuclear norm with TV, on a grey image. Its setting is the primal step."""
    proximal, linear = optional("pyproximal", "benchmarks"), optional("pylops", "benchmarks")
    x = bench.image("barbara").mean(0)[None, None]
    mask, shape = bench.mask(x, 0.5), tuple(x.shape[2:])
    values, known = (t.cpu().numpy().ravel() for t in (x * mask, mask))
    operator = linear.VStack(
        [linear.Gradient(shape, kind="forward", dtype="float32"), linear.Identity(x.numel(), dtype="float32")]
    )

    def primal_dual(step: float, count: int, look: Callable[[Tensor], Any]) -> None:
        terms = proximal.VStack(
            [proximal.L21(2, 0.5**1.5), proximal.Nuclear(shape, 0.5)], nn=[2 * x.numel(), x.numel()]
        )
        agreement = proximal.Box(np.where(known, values, -np.inf), np.where(known, values, np.inf))
        start = np.where(known, values, values[known].mean())
        proximal.optimization.primaldual.PrimalDual(
            *(agreement, terms, operator, start, step, 0.11 / step),
            niter=count,
            callback=lambda result: look(torch.from_numpy(result).to(x).view_as(x)),
        )

    cells = _race(bench, "lrtv", x, mask, "CHW", primal_dual, (0.07, 0.1, 0.05, 0.14, 0.035))
    yield "`lrtv`, grey barbara at 50%", "PyProximal `PrimalDual`", *cells
