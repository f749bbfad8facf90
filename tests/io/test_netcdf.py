"""NetCDF files whose attributes the library would misread."""

import netCDF4
import numpy as np
import pytest
import scipy.io

import torchtc as tc
from tests.io.files import netcdf3
from tests.io.running import COLUMNS, HOLE, ROWS, WAVE, quietly, run

pytestmark = pytest.mark.usefixtures("folder")


def stored_in(name):
    with scipy.io.netcdf_file(name, mmap=False) as file:
        return file.variables["v"].data, file.variables["v"]._attributes


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("fill", [np.float64("nan"), np.float64(-9999), np.float32(1e20)])
def test_netcdf_with_a_fill_value_of_another_type(fill):
    netcdf3(np.where(HOLE, -9999, 1000 * WAVE).astype("i2"), _FillValue=fill, missing_value=np.int16(-9999))
    quietly("in.nc -o out.nc")
    np.testing.assert_allclose(stored_in("out.nc")[0], 1000 * WAVE, atol=10)
    assert repr(stored_in("out.nc")[1]) == repr(stored_in("in.nc")[1])


def test_netcdf_names_are_case_sensitive():
    x = np.where(HOLE, np.nan, np.where(ROWS + COLUMNS, WAVE, -2))
    netcdf3(x, VALID_RANGE=np.array([0.0, 9]), Missing_Value=-2.0, SCALE_FACTOR=3.0)
    summary = run("in.nc -o out.nc")
    assert summary["filled"] == HOLE.sum() and "-2.0 is taken as a reading" in summary["said"]
    np.testing.assert_array_equal(stored_in("out.nc")[0][~HOLE], x[~HOLE])


def test_a_reading_that_is_netcdfs_default_code_stays_one():
    tc.io.write("x.nc", np.uint16([[65535, 0], [1, 3]]))
    with netCDF4.Dataset("x.nc") as file:
        assert file["data"][:].tolist() == [[65535, 0], [1, 3]]


def test_netcdf_records_with_several_fill_values_of_another_type():
    with scipy.io.netcdf_file("in.nc", "w") as file:
        file.createDimension("y", None), file.createDimension("x", 20)
        for name in "uv":
            variable = file.createVariable(name, "f", ("y", "x"))
            variable[:], variable._FillValue = np.where(HOLE, -9999.9, WAVE), np.float64(-9999.9)
    assert quietly("in.nc -o out.nc --key v")["filled"] == HOLE.sum()
    np.testing.assert_allclose(stored_in("out.nc")[0], WAVE, atol=0.02)
