"""What users know about their data, on the whole and in tiles."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.frontend.description import Description, Source

ROWS, COLUMNS = np.mgrid[:48, :60]
tiled = pytest.mark.parametrize("tiles", [{}, {"memory": "900KB"}], ids=["whole", "tiles"])


@pytest.mark.parametrize(("method", "most"), [("auto", 0.01), ("kriging", 0.03), ("smooth", 0.1)])
def test_uneven_positions_in_any_order(method, most):
    rng = np.random.default_rng(0)
    times, mask = rng.permutation(rng.choice([0.1, 0.2, 0.7], 200).cumsum()), rng.random(200) < 0.8
    mask[[times.argmin(), times.argmax()]] = True
    options = {"effort": "fast"} if method == "auto" else {}
    result = tc.complete(np.sin(times / 2), mask, method=method, coords={0: times}, **options)
    assert np.abs(result - np.sin(times / 2)).max() < most


@pytest.mark.parametrize("tiles", [{}, {"memory": "200KB"}])
def test_dates_with_absent_rows_are_as_rows_of_gaps(tiles):
    hours = np.flatnonzero(np.random.default_rng(0).random(600) < 0.7)
    dates, mask = np.datetime64("2024-03-01") + hours.astype("m8[h]"), hours % 5 != 2
    result = tc.complete(
        2.0 * hours[None], mask[None], layout="BT", coords={1: dates}, method="smooth", tol=1e-6, **tiles
    )
    np.testing.assert_allclose(result[0, 20:-20], 2.0 * hours[20:-20], atol=0.05)


@tiled
@pytest.mark.parametrize("method", ["auto", "tv"])
def test_what_is_outside_the_region_is_neither_used_nor_filled(method, tiles):
    x, sea, clouds = np.sin(ROWS / 9) + COLUMNS / 20, COLUMNS > 38, np.hypot(ROWS - 20, COLUMNS - 48) < 4
    options = {"method": method, "region": sea, **tiles, **({"effort": "fast"} if method == "auto" else {})}
    empty, junk = (tc.solve(np.where(clouds, np.nan, np.where(sea, x, land)), **options) for land in (np.nan, np.inf))
    assert np.isnan(empty.value[~sea]).all()
    assert np.isinf(junk.value[~sea]).all()
    np.testing.assert_array_equal(empty.unfilled, ~sea)
    np.testing.assert_array_equal(empty.value[sea], junk.value[sea])
    np.testing.assert_allclose(empty.value[sea], x[sea], atol=0.1)


@pytest.mark.parametrize("tiles", [{}, {"memory": "200KB"}])
@pytest.mark.parametrize("method", ["smooth", "tv"])
def test_bounds_by_column(method, tiles):
    wave = np.sin(np.arange(200) / 8)
    x, mask = np.stack([100 * wave, wave, -wave], 1).astype("f4"), (np.abs(wave) < 0.85)[:, None] | [False, False, True]
    low, high = [-np.inf, -0.85, None], np.array([85.1, 0.9, np.inf])
    result = tc.complete(x, mask, method=method, layout="TV", bounds=(low, high), **tiles).astype(float)
    assert (result[:, :2] <= high[:2]).all()
    assert result[:, 1].min() >= -0.85
    if method == "smooth":
        assert result[:, 0].min() < -86 < 85 < result[:, 0].max()


@given(st.lists(st.booleans(), min_size=2, max_size=40), st.integers(0, 5), st.data())
def test_max_gap_marks_the_long_runs_in_any_block(observed, longest, choose):
    runs = "".join("x" if seen else "." for seen in observed).split("x")
    expected = [short for run in runs for short in [len(run) <= longest] * len(run) + [True]][:-1]
    start = choose.draw(st.integers(0, len(observed) - 1))
    block = slice(start, choose.draw(st.integers(start + 1, len(observed))))
    source = Source(np.zeros(len(observed)), np.array(observed), "T")
    region = Description("T", max_gap=longest).checked(source.x, source.mask).of_block((block,), source).region
    assert region.tolist() == expected[block]


def test_max_gap_leaves_long_runs_missing_and_counts_absent_rows():
    x, mask = torch.arange(20.0), torch.ones(20, dtype=torch.bool)
    mask[[3, 4, 8, 9, 10, 15]] = False
    assert tc.complete(x, mask, method="smooth", max_gap=2).isnan().nonzero().flatten().tolist() == [8, 9, 10]
    whole = tc.solve(x.long() - 99 * ~mask, mask, method="smooth", max_gap=2, coords={0: x + 5 * (x > 15)})
    assert whole.value[whole.unfilled].tolist() == [-91, -90, -89, -84]


@tiled
def test_classes_get_one_of_their_codes(tiles):
    x = np.array([11, 90, 42], np.uint16)[(ROWS > 20).astype(int) + ((ROWS > 20) & (COLUMNS > 25))]
    mask = tc.data.block_mask(x.shape, 0.8, size=4).numpy()
    result = tc.complete(x * mask, mask, categorical=True, **tiles, method="smooth" if tiles else "auto")
    assert (result.dtype, set(result.flat)) == (np.uint16, {11, 42, 90})
    assert (result != x)[~mask].mean() < 0.05


@pytest.mark.parametrize("tiles", [{}, {"memory": "200KB"}])
@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-np.pi, 2 * np.pi)])
def test_angles_pass_through_their_seam(start, turn, tiles):
    x = (turn / 12 * np.sin(np.arange(400) / 12)) % turn + start
    result = tc.complete(x, np.arange(400) % 4 != 1, period=turn, method="smooth", **tiles)
    assert start <= result.min() <= result.max() < start + turn
    assert np.abs((result - x + turn / 2) % turn - turn / 2).max() < turn / 300


def test_uncertainty_in_tiles():
    x, mask = np.random.default_rng(0).normal(size=(1200, 1)) * 3, tc.data.entry_mask((1200, 1), 0.7).numpy()
    result = tc.solve(x, mask, effort="fast", uncertainty=True, memory="700KB")
    low, high = result.interval(0.8)
    assert result.details["tiles"] > 1
    assert np.median(result.std[~mask]) == pytest.approx(3, rel=0.15)
    assert ((low < x) & (x < high))[~mask].mean() == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": {0: range(12)}, "method": "lrtv"}, "lrtv has no option 'coords'"),
        ({"coords": {0: range(5)}}, "5 positions for axis 0"),
        ({"coords": [1, 2]}, "coords must be a dictionary"),
        ({"coords": {0: ["a"] * 12}}, "finite numbers or dates"),
        ({"coords": {1: range(6)}, "layout": "TV"}, "calls unordered"),
        ({"region": np.ones(7, bool)}, "region: .*does not fit"),
        ({"bounds": ([0, 0], None)}, "do not broadcast"),
        ({"bounds": ([2] * 6, 1)}, "low <= high"),
        ({"bounds": (None, [9, 9, 9, 9, 9, 0.1])}, "outside bounds"),
        ({"max_gap": 1.5}, "max_gap must be"),
        ({"max_gap": 2, "layout": "XV"}, "axis of time"),
        ({"categorical": True, "period": 360}, "not both"),
        ({"categorical": True, "uncertainty": True}, "no meaning"),
        ({"period": 0}, "period must be"),
        ({"layout": "TV", "noise": "gaussian", "sigma": 1}, "different units"),
        ({"layout": "XV", "method": "kriging"}, "needs an ordered axis"),
        ({"method": "autoregressive", "lags": [12]}, "only 12 rows"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(np.random.default_rng(0).random((12, 6)), np.eye(12, 6) == 0, **options)


def test_positions_along_the_variables_add_no_variables():
    x, mask = np.random.default_rng(0).normal(size=(40, 6)).cumsum(0), np.eye(40, 6) == 0
    options = {"method": "autoregressive", "layout": "TW", "max_iter": 12, "tol": 0}
    uneven = tc.complete(x, mask, coords={1: np.geomspace(1, 999, 6)}, **options)
    np.testing.assert_array_equal(uneven, tc.complete(x, mask, **options))
