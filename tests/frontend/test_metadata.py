"""What attributes mean, in xarray and in files alike."""

import warnings

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import xarray as xr

import torchtc as tc
from tests.io.running import COLUMNS, HOLE, ROWS, WAVE, quietly

pytestmark = pytest.mark.usefixtures("folder")
CLASSES = np.where(COLUMNS < 11, 1, np.where(ROWS < 9, 8, 2))
PEAK = 290 + 10 * np.exp(-((ROWS - 9) ** 2 + (COLUMNS - 11) ** 2) / 60)


@pytest.fixture(params=["xarray", "dask", "file"])
def complete(request):
    """Gives the variable ``v`` of a dataset."""

    def complete(dataset, **options):
        if request.param != "file":
            return tc.complete(
                dataset.chunk() if request.param == "dask" else dataset, method="smooth", **options
            ).v.values
        dataset.to_netcdf("in.nc")
        quietly("in.nc -o out.nc --overwrite " + " ".join(f"--{k.replace('_', '-')} {v}" for k, v in options.items()))
        return xr.load_dataset("out.nc").v.values

    return complete


def grid(values, **attributes):
    return xr.DataArray(np.where(HOLE, np.nan, values), dims=("lat", "lon"), attrs=attributes, name="v")


@pytest.mark.parametrize("chunks", [None, 10])
def test_a_stale_range_overwrites_nothing_and_is_named(chunks):
    anomaly = grid(30 * WAVE, valid_range=np.array([0.0, 100]))
    with pytest.warns(UserWarning, match="values of v lie outside the valid range"):
        result = tc.complete(anomaly.chunk(chunks) if chunks else anomaly, method="smooth").values
    assert (result == anomaly.values)[~HOLE].all() and np.abs(result - 30 * WAVE).max() < 0.5


def test_a_declared_code_is_a_gap_and_no_fill_becomes_one():
    counts = np.where(HOLE, 0, np.maximum(1, 10 * (np.hypot(ROWS - 9, COLUMNS - 11) - 2.4))).astype("u2")
    result = tc.complete(xr.DataArray(counts, dims=("lat", "lon"), attrs={"_FillValue": 0}), method="smooth")
    assert result.dtype == "u2" and result.min() == 1 and (result.values == counts)[~HOLE].all()


@pytest.mark.parametrize("chunks", [None, 10])
@pytest.mark.parametrize(
    ("dtype", "code", "sign"), [("i2", -32767, 1), ("i2", -32767, -1), ("u1", 255, 1), ("i4", -(2**31), 1)]
)
def test_fills_survive_the_arrays_packing(chunks, dtype, code, sign):
    x, limits = sign * PEAK, np.iinfo(dtype)
    scale = np.ptp(x[~HOLE]) / (limits.max - limits.min - 4)
    offset = x[~HOLE].min() - (limits.min + 2) * scale
    grid(x).to_netcdf(
        "in.nc", encoding={"v": {"dtype": dtype, "_FillValue": code, "scale_factor": scale, "add_offset": offset}}
    )
    with xr.open_dataset("in.nc", chunks=chunks) as dataset:
        tc.complete(dataset, method="smooth").to_netcdf("out.nc")
    with netCDF4.Dataset("out.nc") as file:
        np.testing.assert_allclose(file["v"][:].filled(np.nan), x.clip(x[~HOLE].min(), x[~HOLE].max()), atol=0.1)


def test_a_packing_that_the_readings_have_left_binds_no_fill():
    array = grid(PEAK)
    array.encoding = {"dtype": "i1", "scale_factor": 0.1, "_FillValue": -128}
    np.testing.assert_allclose(tc.complete(array, method="smooth"), tc.complete(grid(PEAK), method="smooth"))


@pytest.mark.parametrize("name", ["flag_values", "flag_masks"])
def test_declared_classes_get_no_new_one(complete, name):
    result = complete(grid(CLASSES, **{name: np.array([1, 2, 4, 8])}).to_dataset())
    assert set(result.ravel()) == {1, 2, 8} and (result == CLASSES).mean() > 0.98


def test_amounts_with_a_few_flag_values_stay_amounts():
    np.testing.assert_allclose(
        tc.complete(grid(50 * WAVE, flag_values=[251, 252]), method="smooth"), 50 * WAVE, atol=0.5
    )


def test_classes_in_plain_hdf5():
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("v", data=grid(CLASSES)).attrs["flag_values"] = [1, 2, 8]
    quietly("in.h5 -o out.h5")
    assert set(tc.io.read("out.h5").values.ravel()) == {1, 2, 8}


def test_a_nifti_of_labels():
    image = nibabel.Nifti1Image(np.dstack([grid(CLASSES)] * 3), np.eye(4))
    image.header.set_intent("label")
    image.to_filename("in.nii")
    quietly("in.nii -o out.nii")
    assert set(nibabel.load("out.nii").get_fdata().ravel()) == {1, 2, 8}


@pytest.mark.parametrize(("units", "turn"), [("degree", 360), ("degrees_true", 360), ("rad", 2 * np.pi)])
def test_a_direction_goes_round_and_its_neighbour_does_not(complete, units, turn):
    truth = (355 + 10 * np.sin(np.arange(40) / 4)) % 360 * turn / 360
    wind = (
        "time",
        np.where(np.isin(np.arange(40), [1, 2, 3]), np.nan, truth),
        {"standard_name": "wind_from_direction", "units": units},
    )
    result = complete(xr.Dataset({"v": wind, "speed": ("time", np.arange(40.0))}))
    assert np.abs((result - truth + turn / 2) % turn - turn / 2).max() < turn / 200


def test_a_meaning_gives_way_to_an_option_that_excludes_it_and_says_so():
    with pytest.warns(UserWarning, match="values are classes, for which bounds has no meaning"):
        tc.complete(grid(CLASSES, flag_values=[1, 2, 8]), method="smooth", bounds=(1, 8))


def test_classes_and_amounts_in_one_dataset():
    result = tc.solve(xr.Dataset({"height": grid(WAVE), "cover": grid(CLASSES, flag_values=[1, 2, 8])}), effort="fast")
    assert set(result.value.cover.values.ravel()) == {1, 2, 8} and result.rmse.isnan().tolist() == [False, True]


def ragged(form, timed):
    """Three stations of different lengths and levels. The first ends in a gap, and the second begins with one."""
    counts = [20, 14, 17]
    station, step = np.repeat(range(3), counts), np.concatenate(list(map(np.arange, counts)))
    time = step + (step > 8) * 3.0
    truth, gaps = 20 * station + 0.1 * time, np.isin(np.arange(51), [9, 18, 19, 20, 21, 40, 41, 42])
    order = np.argsort(step, kind="stable") if form == "indexed" else np.arange(51)
    dataset = xr.Dataset({"v": ("obs", np.where(gaps, np.nan, truth)[order])})
    if form == "indexed":
        dataset["index"] = ("obs", station[order], {"instance_dimension": "station"})
    else:
        dataset["row_size"] = ("station", counts, {"sample_dimension": "obs"})
    dates = np.datetime64("2024-01-01") + time[order].astype("m8[h]")
    return dataset.assign_coords(time=("obs", dates)) if timed else dataset, truth[order], order


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("form", ["contiguous", "indexed"])
def test_the_stations_of_a_ragged_array_are_apart(complete, form, timed):
    dataset, truth, _ = ragged(form, timed)
    assert np.abs(complete(dataset) - truth).max() < (0.15 if timed else 0.3)


@pytest.mark.parametrize("form", ["contiguous", "indexed"])
def test_each_station_has_its_own_ends_and_runs(form):
    dataset, truth, order = ragged(form, False)
    for options, left in (({"max_gap": 2}, [40, 41, 42]), ({"region": "interior"}, [18, 19, 20, 21])):
        assert sorted(order[np.isnan(tc.complete(dataset, method="smooth", **options).v.values)]) == left
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = tc.solve(dataset, effort="fast", uncertainty=True, bounds=(0, np.full(51, 99)))
    low, high = result.interval(0.9)
    assert (
        (low.v <= result.value.v).all()
        and (result.value.v <= high.v).all()
        and np.abs(result.value.v - truth).max() < 1
    )


def test_a_station_with_no_reading_stays_missing():
    dataset = ragged("contiguous", True)[0]
    dataset.v[20:34] = np.nan
    with pytest.warns(tc.UnfilledWarning, match="1 stations have no reading"):
        assert np.flatnonzero(tc.complete(dataset, method="smooth").v.isnull()).tolist() == list(range(20, 34))
