"""A seeded study of the default on made-up series, tables and fields, with gaps of every length.

``python -m benchmarks.gaps`` prints a line a case, with ! for a warning, and a summary. The simple tools here are
written with NumPy and SciPy, apart from the library's own, and are told the true period.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.signal

import torchtc as tc

Random = np.random.Generator
ROWS, DAY = 2400, 24


def memory(rng: Random, factor: float, columns: int = 1) -> Any:
    """A first-order autoregression of variance 1."""
    noise = rng.normal(size=(ROWS + 500, columns)) * (1 - factor**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -factor], noise, axis=0)[500:].squeeze()


def cycle(rng: Random, period: float = DAY) -> Any:
    phase = 2 * np.pi * np.arange(ROWS) / period
    return np.sin(phase + 6 * rng.random()) + 0.4 * np.sin(2 * phase + 6 * rng.random())


def terrain(rng: Random, power: float, side: int = 96) -> Any:
    """A field whose power falls as the frequency to this ``power``."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * side)] * 2)) + 1 / side
    return np.fft.ifft2(np.fft.fft2(rng.normal(size=frequency.shape)) * frequency ** (-power / 2)).real[:side, :side]


def features(rng: Random, rank: int, noise: float) -> Any:
    table = rng.normal(size=(400, rank)) @ rng.normal(size=(rank, 10)) + noise * rng.normal(size=(400, 10))
    return (table + 5) * 10.0 ** rng.integers(-3, 4, 10)


def tones(rng: Random) -> Any:
    """Three notes of three partials each."""
    frequencies = np.outer(rng.uniform(0.1, 0.3, 3), [1, 2, 3]).ravel()
    waves = np.sin(np.outer(np.arange(ROWS), frequencies) + rng.uniform(0, 7, 9))
    return waves @ rng.uniform(0.2, 1, 9) + 0.02 * rng.normal(size=ROWS)


def beats(rng: Random) -> Any:
    """A sharp pulse and a broad one, at uneven intervals."""
    since = np.arange(ROWS)[:, None] - rng.normal(70, 5, ROWS // 60).cumsum()
    shape = np.exp(-((since / 3) ** 2)) + 0.3 * np.exp(-(((since - 20) / 7) ** 2))
    return shape.sum(1) + 0.01 * rng.normal(size=ROWS)


SERIES: dict[str, Callable[[Random], Any]] = {
    "white noise": lambda rng: rng.normal(size=ROWS),
    "short memory": lambda rng: memory(rng, 0.9),
    "random walk": lambda rng: rng.normal(size=ROWS).cumsum(),
    "meter": lambda rng: 5e4 + (rng.gamma(4, 0.25, ROWS) * (1.5 + cycle(rng))).cumsum(),
    "smooth": lambda rng: scipy.ndimage.gaussian_filter1d(rng.normal(size=ROWS), 12) + 1e-3 * rng.normal(size=ROWS),
    "daily cycle": lambda rng: 15 + 6 * cycle(rng) + 0.5 * rng.normal(size=ROWS),
    "weather": lambda rng: 10 + 3 * cycle(rng) + 4 * memory(rng, 0.98) + np.linspace(0, 8, ROWS),
    "tide": lambda rng: cycle(rng, 12.42) + 0.2 * memory(rng, 0.8),
    "counts": lambda rng: rng.poisson(20 * cycle(rng).clip(0) * (np.arange(ROWS) // DAY % 7 < 5) + 0.5).astype(float),
    "steps": lambda rng: (rng.normal(size=ROWS) * (rng.random(ROWS) < 0.02)).cumsum() + 0.02 * rng.normal(size=ROWS),
    "stations": lambda rng: np.exp(0.5 * memory(rng, 0.97)[:, None] + 0.15 * memory(rng, 0.9, 8)) * 50,
    "logger": lambda rng: np.stack(
        [1e5 + 500 * memory(rng, 0.995), 0.01 * cycle(rng) + 0.002 * memory(rng, 0.5), rng.random(ROWS).cumsum()], 1
    ),
}
TABLES: dict[str, Callable[[Random], Any]] = {
    "related features": lambda rng: features(rng, 3, 0.3),
    "unrelated features": lambda rng: features(rng, 1, 30),
    "skewed features": lambda rng: np.exp(
        0.25 * (rng.normal(size=(400, 3)) @ rng.normal(size=(3, 8)) + rng.normal(size=(400, 8)))
    ),
}
FIELDS: dict[str, Callable[[Random], Any]] = {
    "rough field": lambda rng: terrain(rng, 2.2),
    "terrain": lambda rng: terrain(rng, 3.6),
    "noisy swell": lambda rng: (z := terrain(rng, 6)) / z.std() + 0.1 * rng.normal(size=z.shape),
}
SIGNALS: dict[str, Callable[[Random], Any]] = {
    "tones": tones,
    "beats": beats,
    "counter": lambda rng: 800 + (rng.gamma(2, 1, ROWS) * (rng.random(ROWS) < 0.2 * (1 + cycle(rng)))).cumsum(),
    "levels": lambda rng: rng.choice(rng.normal(size=4), ROWS)[(rng.random(ROWS) < 0.03).cumsum()],
}
#: The data whose highest 5% is hidden too.
WITH_PEAKS = ("short memory", "smooth", "weather", "tide", "tones", "beats", "terrain", "noisy swell")


def runs(rng: Random, shape: tuple[int, ...], lengths: list[int], share: float = 0.15) -> Any:
    """Runs of each of ``lengths`` along the rows of each column, together about ``share`` of them."""
    gaps = np.zeros(shape, bool).reshape(shape[0], -1)
    for column in gaps.T:
        for length in lengths:
            for start in rng.integers(1, shape[0] - length, max(1, round(share * shape[0] / length / len(lengths)))):
                column[start : start + length] = True
    return gaps.reshape(shape)


def discs(rng: Random, shape: tuple[int, ...], radius: float) -> Any:
    rows, columns = np.indices(shape)
    centres = rng.uniform(0, shape[0], (round(0.2 * rows.size / (np.pi * radius**2)), 2))
    return np.any([np.hypot(rows - i, columns - j) <= radius for i, j in centres], 0)


def simple_tools(y: Any, kind: str) -> Iterator[Any]:
    """Column means; means of rows and columns; straight lines; the mean at the same hour."""
    table = y.reshape(len(y), -1)
    means = np.nan_to_num(np.nanmean(table, 0), nan=np.nanmean(y))
    yield np.broadcast_to(means, table.shape).reshape(y.shape)
    yield (means + np.nan_to_num(np.nanmean(table - means, 1, keepdims=True))).reshape(y.shape)
    if kind == "field":
        known, everywhere = np.argwhere(~np.isnan(y)), tuple(np.indices(y.shape))
        linear, nearest = (
            scipy.interpolate.griddata(known, y[~np.isnan(y)], everywhere, m) for m in ("linear", "nearest")
        )
        yield np.where(np.isnan(linear), nearest, linear)
    if kind == "series":
        index = np.arange(len(y))
        yield np.stack([np.interp(index, index[c == c], c[c == c]) for c in table.T], 1).reshape(y.shape)
        yield np.nanmean(table.reshape(-1, DAY, table.shape[1]), 0)[index % DAY].reshape(y.shape)


def cases(seed: int) -> Iterator[tuple[str, str, Any, Any]]:
    """The name, the kind of data, the truth and the gaps."""
    for number, (name, make) in enumerate((SERIES | TABLES | FIELDS | SIGNALS).items()):
        rng = np.random.default_rng([seed, number])
        x = make(rng)
        patterns = {"scattered": rng.random(x.shape) < 0.25}
        kind = "table" if name in TABLES else "field" if name in FIELDS else "series"
        if kind == "series":
            patterns |= {f"runs of {n}": runs(rng, x.shape, [n]) for n in (6, 24, 100)}
            patterns["mixed runs"] = runs(rng, x.shape, [1, 4, 16, 64, 200], 0.3)
        if name in FIELDS:
            patterns |= {f"discs of {2 * radius}": discs(rng, x.shape, radius) for radius in (3, 10)}
        if name in WITH_PEAKS:
            patterns["peaks"] = x > np.quantile(x, 0.95)
        yield from ((f"{name}, {pattern}", kind, x, gaps) for pattern, gaps in patterns.items())


class Outcome(NamedTuple):
    """The error over that of the best simple tool, ``rmse`` over the true error, and the 90% interval's coverage."""

    name: str
    over_simple: float
    estimated_over_true: float
    coverage: float
    chosen: str
    warned: bool


def outcome(name: str, kind: str, x: Any, gaps: Any) -> Outcome:
    y = np.where(gaps, np.nan, x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, rivals = tc.solve(y, uncertainty=True), list(simple_tools(y, kind))
    # Columns count alike, whatever their units.
    unit = 1 if kind == "field" else x.std(0)
    ours, *theirs = (np.sqrt(np.nanmean(((value - x) / unit)[gaps] ** 2)) for value in (result.value, *rivals))
    low, high = result.interval(0.9)
    estimated = float(result.rmse) / np.sqrt(np.mean((result.value - x)[gaps] ** 2))
    coverage, warned = ((low <= x) & (x <= high))[gaps].mean(), any(w.category is tc.UncertaintyWarning for w in caught)
    return Outcome(name, ours / min(theirs), estimated, coverage, (result.chosen or [""])[0], warned)


def summary(outcomes: list[Outcome]) -> Iterator[tuple[str, str, str]]:
    """What is measured, its value, and the worst cases."""
    trusted = [own for own in outcomes if not own.warned]
    over = np.array([own.over_simple for own in outcomes])
    off = abs(np.log([own.estimated_over_true for own in trusted]))
    yield (
        "Error over the best simple tool's",
        f"Median {np.median(over):.2f}; above 1.15 in {sum(over > 1.15)} of {len(over)} cases",
        "; ".join(f"{outcomes[i].name}: {over[i]:.2f}" for i in over.argsort()[::-1][:2]),
    )
    yield "An `UncertaintyWarning`", f"{len(outcomes) - len(trusted)} cases", ""
    yield (
        "Of the others, `rmse` within a factor of 1.5 of the true error",
        f"{np.mean(off <= np.log(1.5)):.0%}",
        "; ".join(f"{trusted[i].name}: {trusted[i].estimated_over_true:.2f}" for i in off.argsort()[::-1][:2]),
    )
    yield "True values in their 90% interval", f"{np.mean([own.coverage for own in trusted]):.1%}", ""


def made_up(bench: Any) -> Iterator[tuple[str, ...]]:
    """The study on seeds that had no say in the defaults."""
    yield from summary([outcome(name, *case) for seed in (31, 32) for name, *case in cases(seed)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="the cases whose name holds this")
    arguments, outcomes = parser.parse_args(), []
    for seed in arguments.seeds:
        for name, *case in cases(seed):
            if arguments.only in name:
                start = time.perf_counter()
                outcomes.append(last := outcome(f"{name}, seed {seed}", *case))
                figures = " ".join(f"{figure:5.2f}" for figure in last[1:4])
                print(
                    f"{last.name:40}{figures} {time.perf_counter() - start:4.1f} s {' !'[last.warned]} {last.chosen}",
                    flush=True,
                )
    for row in summary(outcomes):
        print(*row, sep=" | ")


if __name__ == "__main__":
    main()
