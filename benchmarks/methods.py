"""Every model with its defaults: its accuracy, its time beside the peers', and what its tolerance costs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import torchtc as tc
from benchmarks import against_peers as peers
from benchmarks.harness import CONFIGS, Bench, Row, means, psnr
from torchtc.experiments.schema import Experiment
from torchtc.io.config import load_config

#: The iterative peers get the counts at which they level off in the races.
PEERS: dict[str, Callable[..., Any]] = {
    "OpenCV": peers.by_opencv,
    "scikit-image": peers.by_scikit_image,
    "TensorLy": partial(peers.by_tensorly, count=95),
    "deepinv": partial(peers.by_deepinv, count=360),
}
# A call is repeated until it has taken so many seconds in all.
_ENOUGH = 3


def seven(bench: Bench) -> Iterator[tuple[str, float]]:
    """The mean PSNR on the seven images at 50%."""
    yield from means(bench.study("methods", "half")).items()


def peppers(bench: Bench) -> Iterator[tuple[str, float, float]]:
    """The seconds and the PSNR of each model and each peer, on one picture at 50%."""
    mask = bench.mask(x := bench.image("peppers"), 0.5)
    (study,) = load_config(CONFIGS / "methods.yaml", Experiment).studies
    options: dict[str, dict[str, Any]] = {own.method: {"method": own.method} for own in study.methods}
    options |= {f"auto, {effort}": {"effort": effort} for effort in ("fast", "best")}
    options["unrolled"] = {"method": "unrolled", "weights": "photos"}
    ours = {name: partial(tc.complete, layout="CHW", **own) for name, own in options.items()}
    for name, method in (ours | PEERS).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            method(x[:, :128, :128], mask[:, :128, :128])  # large enough to import and compile all that it needs
        results, seconds = [], []
        while len(seconds) < bench.repeats and sum(seconds) < _ENOUGH:
            seconds.append(bench.clock(lambda: results.append(method(x * mask, mask))))  # noqa: B023
        yield name, median(seconds), psnr(results[0], x)


def tolerances(bench: Bench) -> Iterator[Row]:
    """What a tenth of the default tolerance gains on barbara, in dB."""
    x = bench.image("barbara")
    for label, mask in (("50% observed", bench.mask(x, 0.5)), ("Text", bench.text())):
        gains = []
        for name in ("lrtv", "tv", "halrtc", "lrmc", "lrtc_tv1", "tnn", "tsvd_tv", "tctv"):
            run = partial(tc.complete, x, mask, method=name, layout="CHW")
            gains.append(psnr(run(tol=tc.get_model(name).tol / 10), x) - psnr(run(), x))
        yield label, *(f"{gain:+.2f}" for gain in gains)
