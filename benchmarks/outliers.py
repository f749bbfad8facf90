"""Wrong readings: ``outliers=True`` against a median filter and two robust low-rank methods, and on clean data."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchtc as tc
from benchmarks.harness import SEVEN, Bench, Row, psnr
from torchtc.checks import optional

_OBSERVED, _WRONG = 0.7, 0.1
_JUNK: dict[str, Callable[[Tensor], Tensor]] = {"black or white": torch.round, "any value": torch.clone}


def _damaged(bench: Bench, name: str, junk: str) -> tuple[Tensor, Tensor, Tensor]:
    x, generator = bench.image(name), torch.Generator().manual_seed(7)
    places, values = (torch.rand(x.shape, generator=generator).to(bench.device) for _ in range(2))
    return x, torch.where(places < _WRONG, _JUNK[junk](values), x), bench.mask(x, _OBSERVED)


def _median_filter(y: Tensor, mask: Tensor) -> Tensor:
    """The median of the readings in each 3 × 3 window, or of the channel where that has none."""
    known = y.where(mask, torch.nan)
    windows = torch.nn.functional.pad(known, (1,) * 4, value=torch.nan).unfold(1, 3, 1).unfold(2, 3, 1)
    middle = windows.flatten(3).nanquantile(0.5, 3)
    return middle.where(middle == middle, known.flatten(1).nanmedian(1).values[:, None, None])


def _robust_pca(y: Tensor, mask: Tensor, price: float) -> Any:
    values, known = (t.double().cpu().numpy() for t in (y * mask, mask))
    robust_pca = optional("tensorly.decomposition", "benchmarks").robust_pca
    return robust_pca(values, known, reg_E=price, n_iter_max=130, verbose=0)[0]


def _rtc(y: Tensor, mask: Tensor, price: float) -> Any:
    return tc.complete(y, mask, method="rtc", noise="laplace", outlier_weight=price)


def _tuned(method: Callable[..., Any], prices: tuple[float, ...], x: Tensor, y: Tensor, mask: Tensor) -> Any:
    """The method with the price on outliers that does best against the truth."""
    return partial(method, price=max(prices, key=lambda price: psnr(method(y, mask, price), x)))


def impulses(bench: Bench) -> Iterator[Row]:
    """The seven images with 30% missing and a tenth of the rest wrong. The peers are tuned on the first."""
    tc.complete(*_damaged(bench, SEVEN[0], "any value")[1:], outliers=True)  # which loads the kernels
    for junk in _JUNK:
        first = _damaged(bench, SEVEN[0], junk)
        methods: dict[str, Callable[[Tensor, Tensor], Any]] = {
            "`outliers=True`": partial(tc.complete, outliers=True),
            "3×3 median filter": _median_filter,
            "`rtc`": _tuned(_rtc, (0.03, 0.045, 0.06, 0.09), *first),
            "TensorLy `robust_pca`": _tuned(_robust_pca, (0.08, 0.11, 0.14, 0.2), *first),
        }
        scores, seconds, plain = np.zeros((len(methods), len(SEVEN))), np.zeros((len(methods), len(SEVEN))), []
        for j, name in enumerate(SEVEN):
            (x, y, mask), results = _damaged(bench, name, junk), []
            plain.append(bench.clock(partial(tc.complete, x, mask)))
            for i, method in enumerate(methods.values()):
                seconds[i, j] = bench.clock(lambda: results.append(method(y, mask)))  # noqa: B023
                scores[i, j] = psnr(results[-1], x)
        for label, own, times in zip(methods, scores, seconds, strict=True):
            text = f"{own.mean():.1f} dB, {times.mean():.2g} s"
            if label == next(iter(methods)):
                gains, ratios = own - scores[1], times / plain
                text += f"; {gains.min():.1f} to {gains.max():.1f} dB above the median filter"
                text += f", in {ratios.min():.1f} to {ratios.max():.1f} times the default's time on the clean image"
            yield f"{junk.capitalize()}: {label}", text


def clean(bench: Bench) -> Iterator[Row]:
    """What ``outliers=True`` costs where no reading is wrong."""
    pictures = [(x := bench.image(name), bench.mask(x, _OBSERVED)) for name in SEVEN]
    costs = [psnr(tc.complete(x, mask), x) - psnr(tc.complete(x, mask, outliers=True), x) for x, mask in pictures]
    yield "The seven images, clean", f"it costs at most {max(costs):.2f} dB"
    for file, label in (("ETTh1", "ETTh1's seven columns"), ("pm25_ground", "The first seven stations of AQI-36")):
        table = np.genfromtxt(bench.folder / f"series/{file}.csv", delimiter=",", skip_header=1)[:, 1:8]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tc.UncertaintyWarning)
            shares = [tc.solve(own, outliers=True).outliers.sum() / (own == own).sum() for own in table.T]
        yield f"{label}, each by itself", f"it sets aside at most {max(shares):.3%} of the readings"
