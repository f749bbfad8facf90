"""Wrong readings: kept out of the fit when they are wild, and replaced on request."""

import json
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from PIL import Image

import torchtc as tc
from tests.samples import crop, smooth
from torchtc.cli import main
from torchtc.core.layout import Layout
from torchtc.frontend.auto.outliers.wild import wild_readings

QUICK = {"method": "smooth", "outliers": True}


def spiky(size=500, seed=0):
    """The truth, the readings and the places of the spikes."""
    rng, t = np.random.default_rng(seed), np.arange(size)
    x, gaps, wrong = np.sin(t / 9) + 0.5 * np.sin(t / 31), rng.random(size) < 0.2, t % 47 == 20
    y = x + rng.normal(0, 0.03, size) + wrong * rng.choice([-1, 1], size) * rng.uniform(2, 12, size)
    return x, np.where(gaps & ~wrong, np.nan, y), wrong


def error(value, truth, where):
    return np.sqrt(np.mean((np.asarray(value) - truth)[where] ** 2))


def wild(x, letters=None):
    found = wild_readings(tc.Observation.of(torch.as_tensor(x)[None], None, Layout.of(letters, x.shape)))
    return np.zeros(x.shape, bool) if found is None else found[0].numpy()


def test_unasked_the_readings_come_back_and_the_fills_ignore_the_wild_ones():
    x, y, wrong = spiky()
    with pytest.warns(UserWarning, match=f"^{wrong.sum()} of the readings lie .* outliers=True"):
        result = tc.solve(y, uncertainty=True)
    np.testing.assert_array_equal(result.value[y == y], y[y == y])
    assert result.outliers is None and not result.std[y == y].any()
    assert error(result.value, x, y != y) < 0.04
    with pytest.warns(UserWarning, match="outliers=True"):
        np.testing.assert_allclose(result.model(torch.from_numpy(y)[None])[0], result.value, atol=1e-5)


def test_wild_readings_are_found_side_by_side_in_tables_and_in_large_pictures():
    rng = np.random.default_rng(0)
    series, table, field = spiky()[1], rng.normal(size=(200, 4)) * [1, 10, 1e3, 1e-3], smooth(120, 110).numpy()
    series[[100, 101, 103]], table[[5, 90], [1, 3]], field[[0, 70], [7, 30]] = 40, [900, 1], -1e3
    np.testing.assert_array_equal(wild(series), spiky()[2] | (series == 40))
    assert np.argwhere(wild(table, "XV")).tolist() == [[5, 1], [90, 3]]
    np.testing.assert_array_equal(wild(field), field < -1)


def test_a_few_bursts_are_wild_and_many_are_replaced_only_on_request():
    x, t = spiky()[0] + np.random.default_rng(0).normal(0, 0.03, 500), np.arange(500)
    few, many = (t % period // 5 == 14 for period in (250, 100))
    np.testing.assert_array_equal(wild(x + 9 * few), few)
    assert not wild(x + 9 * many).any()
    np.testing.assert_array_equal(tc.solve(x + 9 * many, **QUICK).outliers, many)


@pytest.mark.parametrize("kind", ["rain", "steps", "beats", "incomes", "photograph"])
def test_real_peaks_and_steps_are_not_wild(kind):
    rng = np.random.default_rng(0)
    x = {
        "rain": rng.exponential(5, 3000) * (rng.random(3000) < 0.1),
        "steps": (rng.normal(size=3000) * (rng.random(3000) < 0.01)).cumsum() + rng.normal(0, 0.02, 3000),
        "beats": np.exp(-(((np.arange(3000) % 97 - 40) / 2.5) ** 2)) + rng.normal(0, 0.01, 3000),
        "incomes": np.exp(1.2 * rng.normal(size=(1000, 1)) + 0.5 * rng.normal(size=(1000, 5))),
        "photograph": crop(90).numpy(),
    }[kind]
    assert not wild(np.where(rng.random(x.shape) < 0.3, np.nan, x), "XV" if kind == "incomes" else None).any()


def test_asked_they_are_marked_and_filled_like_gaps():
    x, y, wrong = spiky()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tc.solve(y, outliers=True, effort="fast")
    np.testing.assert_array_equal(result.outliers, wrong)
    np.testing.assert_array_equal(result.value, tc.complete(np.where(wrong, np.nan, y), effort="fast"))
    assert error(result.value, x, wrong) < 0.05
    assert not tc.solve(np.where(wrong, np.nan, y), **QUICK).outliers.any()


def test_a_picture_without_gaps_loses_its_impulses_and_a_clean_one_nothing():
    x, rng = (255 * crop(48)).byte().numpy(), np.random.default_rng(0)
    wrong = rng.random(x.shape) < 0.1
    y = np.where(wrong, 255 * rng.integers(0, 2, x.shape), x).astype(np.uint8)
    result = tc.solve(np.stack([y, x]), layout="BCHW", method="unrolled", weights="photos", outliers=True)
    np.testing.assert_array_equal(result.value[1], x)
    known = tc.complete(x, ~wrong, method="unrolled", weights="photos")
    assert error(result.value[0], 1.0 * x, ...) < 2 * error(known, 1.0 * x, ...)


def test_a_wire_across_a_picture_is_not_wrong_where_gaps_leave_a_reading_alone():
    x, mask = smooth(40, 60), tc.data.entry_mask((40, 60), 0.7)
    x[12], mask[12, 27:34] = 0.01 * torch.rand(60), torch.arange(7) == 3
    assert not tc.solve(x, mask, **QUICK).outliers.any()


def test_a_cell_that_its_row_contradicts_is_replaced_and_labels_are_left_alone():
    rng = np.random.default_rng(0)
    size = rng.uniform(1, 3, 120)
    truth = pd.DataFrame(
        {
            name: factor * size + rng.normal(0, 0.02 * factor, 120)
            for name, factor in zip("abc", (1, 50, 7), strict=True)
        }
    )
    frame = truth.assign(kind=np.where(size > 2, "large", "small"))
    row = size.argmin()
    frame.loc[row, "b"], frame.loc[3, "kind"] = frame.b.median(), None
    result = tc.solve(frame, outliers=True, categorical=["kind"], effort="fast")
    assert np.argwhere(result.outliers.to_numpy()).tolist() == [[row, 1]]
    assert result.value.b[row] == pytest.approx(truth.b[row], abs=4)


def test_readings_outside_the_bounds_or_infinite_are_wrong_and_those_outside_the_region_are_not_judged():
    x = smooth(40).double()
    y, region = x.clone(), torch.arange(40) < 35
    y[[5, 20, 37]] = torch.tensor([torch.inf, 1.01, 50], dtype=y.dtype)
    result = tc.solve(y, bounds=(0, 1), region=region, **QUICK)
    assert result.outliers.nonzero()[:, 0].tolist() == [5, 20]
    assert result.value[37] == 50 and (result.value - x)[:35].abs().max() < 0.01


@pytest.mark.parametrize("pieces", ["tiles", "chunks"])
def test_in_pieces_a_reading_is_either_kept_or_marked(pieces):
    x, y, wrong = spiky(600)
    if pieces == "tiles":
        result = tc.solve(y, memory=400_000, **QUICK)
        assert result.details["tiles"] == 2
    else:
        result = tc.solve(xr.DataArray(dask.array.from_array(y, 300), dims="time"), **QUICK)
    value, outliers = map(np.asarray, dask.compute(result.value, result.outliers, scheduler="synchronous"))
    np.testing.assert_array_equal(outliers, wrong)
    np.testing.assert_array_equal((value != y) & (y == y), wrong)
    assert error(value, x, wrong) < 0.05


def test_the_command_tells_replaced_readings_from_filled_gaps(folder, capsys):
    x, y, wrong = spiky(200)
    pd.DataFrame({"time": np.arange(200), "level": y.round(3)}).to_csv("in.csv", index=False)
    command = "complete in.csv -o out.csv --method smooth --outliers --flags flags.csv --preview look.png --json"
    assert main(command.split()) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["filled"], summary["replaced"]) == ((y != y).sum(), wrong.sum())
    np.testing.assert_array_equal(pd.read_csv("flags.csv").level, (y != y) + 2 * wrong)
    assert error(pd.read_csv("out.csv").level, x, wrong) < 0.06
    assert (np.array(Image.open("look.png")) == (0, 190, 70)).all(2).any()


def test_the_command_repairs_pictures_that_have_no_gap(folder, capsys):
    x = (255 * smooth(30, 28)).byte().numpy()
    (folder / "in").mkdir()
    for name, place in (("a", 9), ("b", 17)):
        Image.fromarray(np.where(np.eye(30, 28) * np.arange(28) == place, 0, x).astype(np.uint8)).save(f"in/{name}.png")
    assert main(["complete", "in", "-o", "out", "--method", "smooth", "--outliers", "--quiet"]) == 0
    assert capsys.readouterr().out.count("Replaced: 1 wrong reading.") == 2
    assert abs(np.array(Image.open("out/b.png")) - 1.0 * x).max() <= 1
    assert (
        main(["complete", "in/a.png", "-o", "a.png", "--method", "smooth", "--outliers", "--flags", "flags.png"]) == 0
    )
    assert np.array(Image.open("flags.png"))[9, 9] == 128


def test_what_cannot_be_judged_says_so():
    with pytest.raises(ValueError, match="real values"):
        tc.solve(torch.ones(40, dtype=torch.complex64), method="tv", outliers=True)
    with pytest.raises(ValueError, match="outliers must be True or False"):
        tc.solve(np.ones(40), outliers="yes")
    with pytest.warns(UserWarning, match="not searched for outliers"):
        assert not tc.solve(np.arange(40.0), period=360, **QUICK).outliers.any()
