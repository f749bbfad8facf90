"""The summary's counts are those of the file as written."""

import numpy as np
import pandas as pd
import pytest

import torchtc as tc
from tests.io.running import COLUMNS, HOLE, ROWS, WAVE, quietly

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_the_count_of_fills_is_that_of_the_file(suffix):
    frame = pd.DataFrame(
        [(site, f"2024-01-{day + 10}", day / 2) for site in "ab" for day in range(12)], columns=["site", "date", "v"]
    )
    frame.loc[3, "v"] = np.nan
    frame.drop([15, 17]).to_csv("in.csv", index=False)
    summary = quietly(f"in.csv -o out{suffix}")
    after = {".csv": pd.read_csv, ".xlsx": pd.read_excel, ".parquet": pd.read_parquet}[suffix](f"out{suffix}")
    assert summary["filled"] == after.v.count() - 21 == 3
    np.testing.assert_allclose(after.sort_values(["site", "date"]).v, np.tile(np.arange(12) / 2, 2), atol=0.1)


def test_two_rows_with_one_time_count_as_two_cells():
    rows = [(site, f"2024-01-{day + 10}", day / 2, day % 3) for site in "ab" for day in (*range(15), 7)]
    frame = pd.DataFrame(rows + [("c", *row[1:]) for row in rows[:15]], columns=["site", "date", "v", "w"])
    frame.loc[[7, 15, 31], "v"] = np.nan
    frame.to_csv("in.csv", index=False)
    assert quietly("in.csv -o out.csv")["filled"] == pd.read_csv("out.csv").v.count() - frame.v.count() == 3


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.nc", "x.xlsx", "x.parquet"])
def test_a_result_that_replaces_its_input_has_the_right_count_and_flags(name):
    tc.io.write(name, np.where(HOLE | (ROWS + COLUMNS < 2), np.nan, WAVE))
    summary = quietly(f"{name} -o {name} --overwrite --region interior --layout HW --flags flags{name[1:]}")
    assert (summary["filled"], summary["unfilled"]) == (HOLE.sum(), np.isnan(tc.io.read(name).values).sum())
    np.testing.assert_array_equal(tc.io.read(f"flags{name[1:]}").values, HOLE)
