"""Tables whose columns are of several kinds, as frames, arrays and files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests.io.running import run
from tests.samples import weather
from torchtc.frontend.labels.kinds import AMOUNT, CODES, WHOLE, kind_of

QUICK = {"method": "mixture", "components": (3, 6)}
NAMED = {"categorical": ["kind", "ripe", "zip"], "period": {"heading": 360}}
FLAGS = "--method mixture --option components=[3,6] --categorical kind ripe zip --period heading=360"


def fruit(rows=120):
    """A true table, and a copy with gaps."""
    rng = np.random.default_rng(0)
    kind = rng.integers(0, 3, rows)
    truth = pd.DataFrame(
        {
            "kind": np.array(["pear", "plum", "fig"])[kind],
            "weight": rng.normal(np.array([20, 60, 35])[kind], 2).round(1),
            "seeds": rng.poisson(np.array([25, 4, 60])[kind]),
            "ripe": kind == 1,
            "heading": rng.normal(np.array([0, 90, 200])[kind], 8).round(1) % 360,
            "zip": np.array([10115, 90210, 21390])[kind],
            "dose": np.array([0.5, 2, 10])[kind],
        }
    )
    return truth, truth.mask(rng.random(truth.shape) < 0.12)


def assert_is_the_fruit(result):
    truth = fruit()[0]
    for name in ("kind", "ripe", "zip", "dose"):
        assert result[name].tolist() == truth[name].tolist()
    assert not (result.seeds.astype(float) % 1).any()
    assert (result.weight - truth.weight).abs().max(skipna=False) < 7
    assert ((result.heading.astype(float) - truth.heading + 180) % 360 - 180).abs().max(skipna=False) < 30


@pytest.mark.parametrize(
    "typed",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"kind": "category", "zip": "category"}),
    ],
)
def test_each_named_column_gets_a_value_of_its_kind_and_keeps_its_dtype(typed):
    frame = typed(fruit()[1])
    result = tc.complete(frame, **NAMED, **QUICK)
    assert result.dtypes.equals(frame.dtypes)
    assert_is_the_fruit(result)


@pytest.mark.parametrize(
    "options",
    [
        {"effort": "fast"},
        {"bounds": ({"weight": 10}, {"seeds": 99}), **QUICK},
        {"method": tc.get_model("mixture", components=(3, 6), layout="XV")},
        {"memory": "200kB", **QUICK},
    ],
)
def test_that_holds_for_the_default_with_bounds_with_a_module_and_in_tiles(options):
    assert_is_the_fruit(tc.complete(fruit()[1], **NAMED, **options))


def test_labels_inform_and_are_left_with_a_word_on_how_to_ask():
    truth, frame = fruit()
    with pytest.warns(UserWarning, match=r"'kind' holds labels, so its \d+ gaps are left.*categorical=\['kind'\]"):
        result = tc.complete(frame[["kind", "weight"]], effort="fast")
    assert result.kind.equals(frame.kind)
    assert (result.weight - truth.weight)[frame.kind.notna()].abs().max() < 7


def test_a_label_with_many_levels_informs_too():
    rng = np.random.default_rng(0)
    town, gaps = rng.integers(0, 60, 420), np.arange(420) % 6 == 0
    tax = rng.normal(size=60)[town]
    frame = pd.DataFrame({"town": [f"t{k}" for k in town], "tax": tax, "age": rng.random(420)})
    result = tc.complete(frame.assign(tax=frame.tax.mask(gaps)), effort="fast")
    assert (result.tax - tax)[gaps].abs().median() < 0.1


def test_a_label_joins_a_series_only_if_it_goes_with_its_steps():
    (truth, frame), rng = weather(192), np.random.default_rng(1)
    plain = tc.complete(frame, effort="fast")
    assert tc.complete(frame.assign(who=rng.choice(list("abcdef"), 192)), effort="fast")[frame.columns].equals(plain)
    heated = rng.random(192) < 0.4
    result = tc.complete(frame.assign(temp=frame.temp + 30 * heated, oven=np.where(heated, "on", "off")), effort="fast")
    assert (result.temp - truth.temp - 30 * heated).abs().max() < 3


@pytest.mark.filterwarnings("ignore:.*holds labels")
@pytest.mark.parametrize("named", [{}, NAMED])
def test_labels_under_the_mask_do_not_matter(named):
    truth, frame = fruit()
    wrong = frame.fillna(truth.iloc[::-1].reset_index(drop=True)).astype({"ripe": bool})
    results = [tc.complete(own, frame.notna(), **named, **QUICK) for own in (truth, wrong)]
    np.testing.assert_allclose(results[0].weight, results[1].weight, atol=1e-6)
    assert not named or results[1].kind.equals(truth.kind)


@pytest.mark.parametrize("name", ["zip", "PostalCode", "home_zip", "customer_id"])
def test_identifiers_are_not_taken_for_amounts(name):
    frame = fruit()[1][["zip", "weight"]].rename(columns={"zip": name})
    with pytest.warns(UserWarning, match=f"categorical=\\['{name}'\\]"):
        assert tc.complete(frame, **QUICK)[name].equals(frame[name])


@pytest.mark.parametrize("turned", [False, True])
def test_an_array_names_its_columns_by_index(turned):
    truth, frame = (own[["zip", "weight", "heading"]].to_numpy(float) for own in fruit())
    layout, turn = ("VX", np.transpose) if turned else (None, np.asarray)
    result = turn(tc.complete(turn(frame), layout=layout, categorical=[0], period={-1: 360}, **QUICK))
    telling = (frame == frame).any(1)
    np.testing.assert_array_equal(result[telling, 0], truth[telling, 0])
    assert abs((result - truth + 180) % 360 - 180)[telling, 2].max() < 30


def test_a_dataset_names_its_variables():
    dataset = xr.Dataset({"wind": ("time", [340, 350, np.nan, 10, 20]), "cover": ("time", [7, 7, np.nan, 7, 30])})
    result = tc.complete(dataset, categorical=["cover"], period={"wind": 360}, method="smooth")
    assert (result.cover[2], np.cos(np.radians(result.wind[2]))) == (7, pytest.approx(1, abs=1e-3))


def test_classes_have_no_error_and_rounded_fills_lie_in_their_intervals():
    frame = fruit()[1]
    result = tc.solve(frame, uncertainty=True, effort="fast", **NAMED)
    low, high = result.interval(0.5)
    assert result.std.kind.isna().equals(frame.kind.isna()) and (result.std.seeds > 0).equals(frame.seeds.isna())
    assert ((low.seeds <= result.value.seeds) & (result.value.seeds <= high.seeds)).all()
    assert 2 < result.rmse < 12


@pytest.mark.parametrize("indexed", [False, True])
def test_near_stations_count(indexed):
    rng = np.random.default_rng(0)
    (lon, lat), gaps = rng.uniform([6, 49], [9, 52], (150, 2)).T, np.arange(150) % 5 == 0
    ozone = 40 + 12 * np.sin(2.2 * lon) * np.cos(2 * lat)
    frame = pd.DataFrame({"Longitude": lon, "ozone": np.where(gaps, np.nan, ozone), "lat": lat})
    result = tc.solve(frame.set_index(["Longitude", "lat"]) if indexed else frame, effort="fast")
    assert np.std((result.value.ozone.to_numpy() - ozone)[gaps]) < 0.4
    assert "nearby" in result.chosen[0]


@pytest.mark.parametrize(
    ("readings", "name"),
    [
        ([0, 1, 1], CODES),
        ([-2.5, 7] * 4, CODES),
        ([3, 99, 10, 10, 99, 3] * 4, CODES),
        ([4, 8, 15, 16, 23, 42], WHOLE),
        ([4, 8, 15], AMOUNT),
        ([0, 0.5, 0.9, 1, 0.9, 0.5, 0, -0.5, -0.9, -1, -0.9, -0.5] * 5, AMOUNT),
    ],
)
def test_the_kind_that_readings_show(readings, name):
    assert kind_of(np.array(readings, float), keeps_whole=True).name == name


@given(
    st.integers(0, 999), st.lists(st.floats(-1e6, 1e6).map(lambda v: round(v, 2)), min_size=2, max_size=3, unique=True)
)
def test_a_column_of_a_few_codes_gets_one_of_them(seed, codes):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.permutation(np.resize(codes, 36)), "b": rng.normal(size=36)})
    assert tc.complete(frame.mask(np.eye(36, 2, dtype=bool)), method="mixture", components=1).a[0] in codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": ["knd"]}, "'knd', which is not a column. The columns are: 'kind'"),
        ({"categorical": 3}, "True, False or a list"),
        ({"period": {"kind": 4}}, "holds no numbers"),
        ({"period": {"heading": 0}}, "period must be"),
        ({"period": {"seeds": 4}, "categorical": ["seeds"]}, "not both"),
        ({"period": {"heading": 360}, "noise": "gaussian"}, "noise has no meaning"),
    ],
)
def test_a_bad_option_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(fruit()[0], **options)


READERS = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}


def saved(suffix):
    frame = fruit()[1].convert_dtypes()
    getattr(frame, f"to_{'excel' if suffix == 'xlsx' else suffix}")(f"in.{suffix}", index=False)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("source", "target"), [*zip(READERS, READERS, strict=True), ("parquet", "csv"), ("xlsx", "csv")]
)
def test_files_are_filled_like_frames(source, target):
    saved(source)
    assert run(f"in.{source} -o out.{target} {FLAGS} --flags flags.{target}")["filled"] == fruit()[1].isna().sum().sum()
    assert_is_the_fruit(READERS[target](f"out.{target}"))
    assert READERS[target](f"flags.{target}").astype(bool).equals(fruit()[1].isna())
    assert target != "csv" or pd.read_csv("out.csv", dtype=str).seeds.str.isdigit().all()


@pytest.mark.usefixtures("folder")
def test_the_summary_says_which_labels_were_left_and_how_to_ask():
    saved("csv")
    counts = fruit()[1].isna().sum()
    assert run("in.csv -o out.csv")["labels_left"] == counts[NAMED["categorical"]].to_dict()
    assert pd.read_csv("out.csv").isna().sum().sum() == counts[NAMED["categorical"]].sum()
    assert "add --categorical kind ripe zip" in run("out.csv -o again.csv")["said"]
    assert run("--categorical kind out.csv -o again.csv")["filled"] == counts.kind
    assert "csv: categorical names 'knd', which is not a column" in run("in.csv -o bad.csv --categorical knd")["said"]


@pytest.mark.usefixtures("folder")
def test_a_filled_label_is_no_formula():
    Path("in.csv").write_text("kind,size\n" + "=1+1,1.5\nb,9.5\n" * 6 + ",1.5\n")
    run("in.csv -o out.csv --categorical kind")
    assert Path("out.csv").read_text().endswith("\n'=1+1,1.5\n")
