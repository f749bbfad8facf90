"""The limit on what is made dense."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr

import torchtc as tc
from tests.io.running import run

pytestmark = pytest.mark.usefixtures("folder")


def _scattered():
    keys = np.arange(60_000)
    return pd.DataFrame({"user": keys // 2, "item": keys % 20_001, "v": np.where(keys == 3, np.nan, np.sin(keys))})


@pytest.mark.parametrize(
    "make",
    [
        lambda: scipy.sparse.coo_array(([1.0], ([0], [0])), (10**6, 10**5)),
        lambda: torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**5), check_invariants=True),
        lambda: pd.DataFrame.sparse.from_spmatrix(scipy.sparse.coo_matrix(([1.0], ([0], [0])), (10**7, 20))),
        lambda: xr.Dataset(
            {
                "v": ("obs", np.full(60_000, np.nan)),
                "n": ("station", [30_000] + [1] * 30_000, {"sample_dimension": "obs"}),
            }
        ),
    ],
)
def test_what_would_be_too_large_when_dense_is_refused_with_its_size(make):
    with pytest.raises(
        ValueError, match=r"would be \d+ x \d+, or [\d,]+ entries and .* GiB.*limit is 100,000,000 entries\. \w"
    ):
        tc.complete(make())


def test_so_is_a_long_table_and_a_fine_grid_for_positions(monkeypatch):
    _scattered().to_csv("in.csv", index=False)
    assert "30000 x 20001" in (said := run("in.csv -o out.csv --table long")["said"]) and "--table wide" in said
    with pytest.raises(ValueError, match="would be 30000 x 20001"):
        tc.complete(_scattered().set_index(["user", "item"]), layout="XX")
    monkeypatch.setattr("torchtc.core.arrays.MOST_DENSE", 50)
    with pytest.raises(ValueError, match="even grid for these positions would be 101"):
        tc.complete(np.array([1, 2, np.nan, 4, 5]), coords={0: [0, 1, 2, 3, 100]}, method="smooth")
