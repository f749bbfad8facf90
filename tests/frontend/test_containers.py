import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr
from astropy import units
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from distributed import Client, LocalCluster

import torchtc as tc
from tests.samples import covering, smooth, weather

FIELD, SEEN = np.asarray(smooth(12, 14), float), np.asarray(covering((12, 14)))
SMOOTH = {"method": "smooth"}


@pytest.mark.parametrize("dtype", ["float32", "Float64", "Int64", "double[pyarrow]", "int32[pyarrow]", object])
def test_a_frame_keeps_its_labels_dtypes_and_text(dtype):
    truth, frame = (own.round() for own in weather())
    frame = frame.astype(dtype).assign(site="north", notes=None, tags=[[1]] * len(frame))
    frame.attrs["source"], before = "a mast", frame.copy()
    result = tc.complete(frame, **SMOOTH)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(result.mask(frame.isna()).iloc[:, 3:], frame.mask(frame.isna()).iloc[:, 3:])
    assert result.dtypes.equals(frame.dtypes) and result.attrs == frame.attrs
    assert ((result[truth.columns].astype(float) - truth).abs() / truth.std()).max(axis=None, skipna=False) < 0.3


def test_a_frame_and_its_array_give_the_same_values():
    frame = weather()[1]
    np.testing.assert_array_equal(tc.complete(frame, effort="fast"), tc.complete(frame.to_numpy(), effort="fast"))


@pytest.mark.parametrize(
    "index",
    [
        lambda s: pd.to_datetime(s, unit="D", utc=True).tz_convert("Europe/Zurich"),
        lambda s: pd.to_timedelta(s, unit="s"),
        lambda s: pd.to_datetime(s, unit="D").to_period("D"),
        lambda s: pd.to_datetime(s, unit="D").strftime("%d %b %Y"),
        lambda s: pd.Index(s / 8, name="time"),
    ],
)
def test_a_series_takes_its_positions_from_its_index(index):
    steps = np.random.default_rng(0).permutation(np.cumsum(np.tile([1, 1, 6], 14)))
    gaps = (steps % 8 == 2) & (steps > 2)
    series = pd.Series(np.where(gaps, np.nan, 2.0 * steps), index(steps), name="level")
    pd.testing.assert_series_equal(tc.complete(series, **SMOOTH), series.fillna(0) * 0 + 2.0 * steps, atol=0.3)
    with pytest.warns(UserWarning, match="evenly spaced"):
        tc.complete(series, method="tv")


def test_a_long_pause_does_not_blur_the_positions():
    steps = np.append(np.arange(30), 10**7 + np.arange(30))
    x = np.where(np.arange(60) % 10 == 4, np.nan, np.arange(60.0) % 30)
    np.testing.assert_allclose(tc.complete(x, coords={0: steps}, **SMOOTH), np.arange(60) % 30, atol=0.3)


def test_a_multiindex_gives_a_tensor_whose_sites_do_not_leak():
    truth = pd.concat({"coast": weather()[0], "hill": weather()[0] + 3000}, names=["site"])
    frame = truth.copy()
    frame.iloc[93:99] = np.nan
    result = tc.solve(frame.drop(frame.index[-3:]), effort="fast", uncertainty=True)
    assert (result.value - truth).abs().max(axis=None) < 30
    low, high = result.interval(0.9)
    assert (high > low).equals(frame.isna().iloc[:-3]) and (result.std > 0).equals(high > low)


def test_a_frames_mask_and_bounds_go_by_name():
    truth, frame = weather()
    mask = frame.notna().iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(tc.complete(frame.fillna(0), mask, **SMOOTH), tc.complete(frame, **SMOOTH))
    capped = tc.complete(frame.mask(truth > [15, 1e6, 100]), bounds=(None, {"temp": 15}), **SMOOTH)
    assert capped.temp.max() == 15 and capped.humidity.max() > 80
    with pytest.raises(ValueError, match="lacks some of the data's labels"):
        tc.complete(frame, mask.iloc[1:])


def test_text_among_numbers_and_an_undeclared_code_are_named():
    frame = weather()[1].assign(lead=["<0.5", None, *map(str, range(94))])
    frame.iloc[7, 0] = -999
    with pytest.warns(UserWarning, match="value -999 lies far"), pytest.warns(UserWarning, match="'lead' is not"):
        assert tc.complete(frame, **SMOOTH).lead.isna().sum() == 1


def test_a_data_array_lines_its_mask_up_by_name_and_label():
    coords = {"lat": np.delete(np.arange(13.0), 5), "lon": np.arange(14.0)}
    array = xr.DataArray(np.where(SEEN, FIELD, 0).astype("f4"), coords, name="z", attrs={"units": "m"})
    mask = xr.DataArray(SEEN, coords).T.sortby("lat", ascending=False)
    expected = tc.complete(array.values, SEEN, layout="HW", coords={0: coords["lat"]}, **SMOOTH)
    xr.testing.assert_identical(tc.complete(array, mask, **SMOOTH), array.copy(data=expected))
    with pytest.raises(ValueError, match="'row', which the data"):
        tc.complete(array, mask.rename(lat="row"))


def test_a_dataset_has_each_variable_filled_inside_a_named_region():
    frame, sea = weather()[1], np.arange(14) > 1
    coded = (("y", "x"), np.where(SEEN & sea, 100 * FIELD, -99).astype("i2"), {"_FillValue": -99})
    data = frame.to_xarray().assign(z=coded, label="a test")
    result = tc.complete(data, **SMOOTH)
    pd.testing.assert_frame_equal(result[list(frame)].to_pandas(), tc.complete(frame, **SMOOTH), check_freq=False)
    assert (result.z.dtype, result.z.attrs, result.label) == ("i2", data.z.attrs, "a test") and (result.z != -99).all()
    inside = tc.solve(data[["z"]].assign(sea=("x", sea)), region="sea", **SMOOTH)
    assert ((inside.value.z != -99) == sea).all() and (inside.unfilled.z == ~sea).all()


def test_a_chunked_array_stays_lazy_and_runs_on_a_cluster():
    rows, columns = np.mgrid[:60, :64]
    rows = rows + (rows > 40)
    truth, gaps = np.sin(rows / 9) + np.cos(columns / 11), np.hypot(rows - 30, columns - 32) < 5
    array = xr.DataArray(np.where(gaps | (columns < 2), np.nan, truth), {"y": rows[:, 0], "x": columns[0]})
    told = {"region": array.x >= 2, **SMOOTH}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        lazy = tc.complete(array.chunk(y=30, x=32), **told)
    assert lazy.chunks == ((30, 30), (32, 32))
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        xr.testing.assert_allclose(lazy.compute(), tc.complete(array, **told), atol=0.02)


def test_arrays_that_carry_a_mask_are_read_with_it():
    hidden, expected = np.where(SEEN, FIELD, 1e6), tc.complete(FIELD, SEEN, **SMOOTH)
    quantity = tc.complete(Masked(hidden * units.m, ~SEEN), **SMOOTH)
    image = tc.complete(CCDData(hidden, mask=~SEEN, unit="adu", meta={"exposure": 3}), **SMOOTH)
    tensor = tc.complete(torch.masked.masked_tensor(torch.tensor(hidden), torch.tensor(SEEN)), **SMOOTH)
    assert (quantity.unit, image.unit, image.meta, quantity.mask.any(), image.mask.any()) == (
        "m",
        "adu",
        {"exposure": 3},
        0,
        0,
    )
    for values in (quantity.unmasked.value, image.data, tensor.get_data()):
        np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, torch.sparse_coo, torch.sparse_csr])
def test_the_stored_entries_of_a_sparse_matrix_are_observed_even_if_zero(kind):
    field = FIELD - FIELD[SEEN][0]
    if isinstance(kind, torch.layout):
        x = torch.sparse_coo_tensor(np.array(SEEN.nonzero()), field[SEEN], SEEN.shape).to_sparse(layout=kind)
    else:
        x = kind((field[SEEN], SEEN.nonzero()), SEEN.shape)
    result = tc.complete(x, **SMOOTH)
    assert type(result) is type(x) and getattr(result, "layout", None) == getattr(x, "layout", None)
    dense = result.to_dense() if torch.is_tensor(x) else result.toarray()
    np.testing.assert_array_equal(dense, tc.complete(field, SEEN, **SMOOTH))


def test_an_empty_chunk_stays_missing_and_each_chunk_gets_its_part_of_the_description():
    times = np.arange(1200.0) + (np.arange(1200) > 1000)
    x, high = np.where((times < 900) | (times % 7 == 0), np.nan, times), np.where(times == 1099, 1098.5, np.inf)
    lazy = tc.complete(dask.array.from_array(x, 300), method="smooth", coords={0: times}, bounds=(None, high), tol=1e-6)
    with pytest.warns(tc.UnfilledWarning, match="A chunk has no observed entries, so it stays missing"):
        result = lazy.compute(scheduler="synchronous")
    assert np.isnan(result[:600]).all()
    np.testing.assert_allclose(result[920:1190], np.minimum(times, high)[920:1190], atol=0.01)
