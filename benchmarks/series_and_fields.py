"""The statistical models against other libraries, and tables against pandas. Each group yields table rows."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import torchtc as tc
from benchmarks.harness import Bench, Row
from torchtc.checks import optional


def _rows(
    bench: Bench, case: str, observed: Any, truth: Any, methods: dict[str, Callable[[Any], Any]]
) -> Iterator[Row]:
    scored = np.isnan(observed) & np.isfinite(truth)
    for name, method in methods.items():
        results: list[Any] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = bench.clock(lambda method=method, results=results: results.append(method(observed.copy())))  # type: ignore[misc]
        errors = (np.asarray(results[0]) - truth)[scored]
        yield (
            f"{case}: {name}",
            f"MAE {np.abs(errors).mean():.3g}, RMSE {np.sqrt((errors**2).mean()):.3g}, {seconds:.2g} s",
        )


def series(bench: Bench) -> Iterator[Row]:
    """Air quality. The dynamic factor model is too slow for the whole year."""
    optional("sklearn.experimental.enable_iterative_imputer", "benchmarks")
    impute, statespace = optional("sklearn.impute", "benchmarks"), optional("statsmodels.tsa.api", "benchmarks")
    observed, truth = (
        tc.io.read(bench.folder / f"series/pm25_{name}.csv").values[:1500] for name in ("missing", "ground")
    )

    def factors(x: Any) -> Any:
        # Its EM fails on these gaps. So it is fitted to interpolated data, and then smooths the data with the gaps.
        lines = optional("pandas", "benchmarks").DataFrame(x).interpolate(limit_direction="both").to_numpy()
        fitted = statespace.DynamicFactorMQ(lines, factors=1, factor_multiplicities=3).fit(maxiter=10, disp=False)
        return np.where(np.isnan(x), fitted.apply(x).predict(information_set="smoothed"), x)

    methods = {
        "`autoregressive`": lambda x: tc.complete(x, method="autoregressive", layout="TV"),
        "scikit-learn `IterativeImputer`": impute.IterativeImputer(random_state=0).fit_transform,
        "statsmodels `DynamicFactorMQ`, 3 factors, fitted to interpolated data": factors,
    }
    yield from _rows(bench, "the first 1,500 hours of AQI-36", observed, truth, methods)


def fields(bench: Bench) -> Iterator[Row]:
    """Land temperatures. PyKrige holds the distances of all pairs, so it runs on a part only."""
    fill, krige = optional("rasterio.fill", "benchmarks"), optional("pykrige.ok", "benchmarks")
    observed, truth = (
        tc.io.read(bench.folder / "fields/heaton_satellite.npz", key=key).values.astype(float)
        for key in ("observed", "truth")
    )

    def ordinary(x: Any) -> Any:
        known, gaps = (np.argwhere(where).T.astype(float) for where in (np.isfinite(x), np.isnan(x)))
        model = krige.OrdinaryKriging(*known, x[np.isfinite(x)], "exponential", nlags=40, weight=True)
        x[np.isnan(x)] = model.execute("points", *gaps, backend="C", n_closest_points=64)[0]
        return x

    methods = {
        "`kriging`": lambda x: tc.complete(x, method="kriging", layout="HW"),
        "GDAL's fill, through rasterio": lambda x: fill.fillnodata(x, np.isfinite(x), max_search_distance=1000),
    }
    yield from _rows(bench, "Heaton's temperatures", observed, truth, methods)
    part = np.s_[:100, 200:300]
    yield from _rows(
        bench, "100×100 of them", observed[part], truth[part], methods | {"PyKrige, 64 neighbours": ordinary}
    )


def tables(bench: Bench) -> Iterator[Row]:
    """A million rows of a time and five readings, with a tenth missing."""
    pandas, rng = optional("pandas", "benchmarks"), np.random.default_rng(0)
    values = rng.normal(size=(10**6, 5)).round(3)
    index = pandas.date_range("2020", periods=len(values), freq="min", name="time")
    with tempfile.TemporaryDirectory() as folder:
        source, target, read = f"{folder}/in.csv", f"{folder}/out.csv", {}
        pandas.DataFrame(np.where(rng.random(values.shape) < 0.1, np.nan, values), index, list("abcde")).to_csv(source)
        reading = bench.alternate(
            lambda: read.update(ours=tc.io.read(source)), lambda: read.update(theirs=pandas.read_csv(source))
        )
        writing = bench.alternate(
            lambda: tc.io.write(target, replace(read["ours"], values=values), overwrite=True),
            lambda: read["theirs"].to_csv(target, index=False),
        )
    times = "reading {:.2g} / {:.2g} s, writing {:.2g} / {:.2g} s".format(*reading, *writing)
    yield (
        "a CSV file of a million rows, ours / pandas",
        f"{times}: {(reading[0] + writing[0]) / (reading[1] + writing[1]):.1f} × its time",
    )
