"""Which columns become axes: labels that tell the rows apart and fill enough of their grid."""

import numpy as np
import pandas as pd
import pytest

import torchtc as tc

pytestmark = pytest.mark.usefixtures("folder")


def shape_of(frame, **options):
    frame.to_csv("in.csv", index=False)
    return tc.io.read("in.csv", **options).values.shape


def grid(share, readings=1, names=("shop", "item"), label=str):
    """Some of the rows of a grid of 40 by 40, among which every label occurs."""
    rng, (first, second) = np.random.default_rng(0), np.divmod(np.arange(1600), 40)
    keys = pd.DataFrame({names[0]: [label(k) for k in first], names[1]: [label(k) for k in second]})
    keys = keys[(first == second) | (first == second + 1) | (rng.random(1600) < share)]
    return keys.assign(**{f"v{k}": rng.normal(size=len(keys)) for k in range(readings)})


def named(k):
    return f"n{k}"


@pytest.mark.parametrize(
    ("frame", "keyed"),
    [
        (grid(0.06, label=named), True),
        (grid(0.6, 3, label=named), True),
        (grid(0.3, 3, label=named), False),
        (grid(0.6, names=("x", "y")), True),
        (grid(0.3, names=("cylinders", "power")), False),
    ],
)
def test_the_share_of_the_grid_decides(frame, keyed):
    assert (shape_of(frame)[:2] == (40, 40)) == keyed
    assert keyed or shape_of(frame)[0] == len(frame)


def test_a_measurement_and_a_yes_or_no_are_no_keys_although_they_tell_the_rows_apart():
    rows = np.arange(32)
    cars = pd.DataFrame({"mileage": 10 + rows % 25 / 2, "manual": rows // 25, "power": 90 + rows % 3, "weight": 1.5})
    assert shape_of(cars) == shape_of(cars.assign(name=[named(k % 25) for k in rows])) == (32, 4)


def test_a_log_of_events_stays_a_table_and_is_told_how_to_get_axes():
    rng = np.random.default_rng(0)
    sites, users, days = rng.integers(0, 150, (3, 300))
    dates, value = pd.Timestamp("2020") + pd.to_timedelta(days, "D"), pd.Series(rng.random(300)).mask(days < 9)
    log = pd.DataFrame({"site": map(named, sites), "user": map(named, users), "date": dates, "value": value})
    with pytest.warns(UserWarning, match=r"fill only [\d.]+% of their grid.*--table long"):
        assert shape_of(log) == (300, 1)
    with pytest.warns(UserWarning, match="layout='XXX?'"):
        assert tc.complete(log, effort="fast").value.between(0, 1).all()


def test_a_sparse_grid_is_taken_when_asked_for():
    rng, rows = np.random.default_rng(0), np.arange(240)
    ratings = pd.DataFrame({"user": map(named, rows // 2), "item": map(named, rows % 119), "stars": rng.random(240)})
    assert shape_of(ratings, table="long") == (120, 119)
    ratings.loc[5, "stars"] = np.nan
    assert tc.solve(ratings, layout="XX", method="halrtc", max_iter=2, tol=0).value.stars.notna().all()


def test_series_of_unlike_length_with_their_own_clocks_are_keyed():
    lengths, rng = [200, 12, 9, 15, 30], np.random.default_rng(0)
    times = pd.Timestamp("2020") + pd.to_timedelta(np.arange(sum(lengths)), "h")
    frame = pd.DataFrame({"sensor": np.repeat(list("abcde"), lengths), "time": times})
    assert shape_of(frame.assign(u=rng.random(len(frame)), v=rng.random(len(frame)))) == (5, 200, 2)
