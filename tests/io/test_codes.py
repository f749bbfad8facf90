"""No fill becomes a code for a gap, and a gap that is left keeps its code."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

import torchtc as tc
from tests.io.files import CONE, bands_in, geotiff, netcdf3
from tests.io.running import COLUMNS, HOLE, ROWS, quietly

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("kind", ["map", "float map", "stack", "hdf5", "tiled hdf5", "netcdf"])
def test_a_fill_never_rounds_to_the_code(kind):
    x, suffix = (
        CONE.astype("f4" if "float" in kind else "i2"),
        ".h5" if "hdf5" in kind else ".nc" if kind == "netcdf" else ".tif",
    )
    if "map" in kind:
        geotiff(x[None], nodata=0)
    elif kind == "stack":
        tifffile.imwrite("in.tif", x := np.stack([x] * 5), extratags=[(42113, "s", 0, "0", False)])
    elif kind == "netcdf":
        netcdf3(x, _FillValue=np.int16(0))
    else:
        with h5py.File("in.h5", "w") as file:
            file.create_dataset("v", data=(x := np.tile(x, (2, 2)))).attrs["_FillValue"] = 0
    summary = quietly(f"in{suffix} -o out{suffix} --bounds 0 none" + " --memory 300KB" * ("tiled" in kind))
    after = bands_in()[0] if "map" in kind else tc.io.read(f"out{suffix}").values
    assert not np.ma.is_masked(after) and summary["filled"] == (x == 0).sum()
    assert 0 < after.min() <= 1 and (after == x)[x != 0].all()


def test_a_gap_that_is_left_keeps_its_code_in_tiles_and_in_a_plain_array():
    x = np.tile(np.where(ROWS + COLUMNS < 3, 0, CONE), (2, 2)).astype("i2")
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("v", data=x).attrs["_FillValue"] = 0
    np.save("region.npy", region := np.tile(ROWS + COLUMNS > 2, (2, 2)))
    assert quietly("in.h5 -o out.h5 --region region.npy --memory 300KB")["unfilled"] == (~region).sum()
    np.testing.assert_array_equal(tc.io.read("out.h5").values.mask, ~region)
    tc.io.write("plain.h5", replace(tc.io.read("in.h5"), values=x))
    np.testing.assert_array_equal(tc.io.read("plain.h5").values.mask, x == 0)


@pytest.mark.parametrize("name", ["in.npy", "in.png"])
def test_a_fill_never_equals_the_marker(name):
    tc.io.write(name, x := np.dstack([CONE] * 3).astype("u1"))
    assert quietly(f"{name} -o out.npy --missing-value 0")["filled"] == 3 * HOLE.sum()
    assert np.load("out.npy").min() == 1 and (np.load("out.npy") == x)[~HOLE].all()
