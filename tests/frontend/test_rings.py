"""Axes whose two ends are neighbours."""

import dask.array
import numpy as np
import pytest
import rasterio
import torch
import xarray as xr
from scipy import ndimage

import torchtc as tc
from torchtc.cli import main

FIELD = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 72)), 3, mode=("reflect", "wrap"))
GAPS = np.zeros(FIELD.shape, bool)
GAPS[4:16, :3] = GAPS[4:16, -2:] = True
GIVEN, SMOOTH = np.where(GAPS, np.nan, FIELD), {"method": "smooth", "tol": 1e-5}
#: The result with the gap in the middle, where no ring is needed.
MIDDLE = np.roll(tc.complete(np.roll(GIVEN, 36, 1), **SMOOTH), 36, 1)
CLOSE = {"atol": 0.01 * FIELD.std()}


def globe(values=GIVEN, longitudes=None):
    longitudes = np.arange(0, 360, 5.0) if longitudes is None else longitudes
    return xr.DataArray(values, {"lat": np.linspace(-76, 76, 20), "lon": longitudes}, name="t")


@pytest.mark.parametrize("method", ["auto", "tv", "kriging"])
def test_a_gap_across_the_ends_is_filled_as_one_in_the_middle(method):
    options = {"method": method, **({"effort": "fast"} if method == "auto" else {})}
    result = tc.solve(GIVEN, periodic=[-1], **options)
    np.testing.assert_allclose(result.value, np.roll(tc.complete(np.roll(GIVEN, 36, 1), **options), 36, 1), atol=1e-5)
    if method == "auto":
        np.testing.assert_allclose(result.model(torch.from_numpy(GIVEN)[None])[0], result.value, atol=1e-5)


def test_with_gaps_all_round_each_sample_has_its_own_cut_and_its_bounds_go_along():
    angles = torch.arange(40, dtype=torch.float64) * (torch.pi / 20)
    x, mask = torch.stack([angles.sin(), (angles + 1).sin()]), torch.arange(40) % 5 > 1
    mask = torch.stack([mask, mask.roll(-1)])
    together = tc.complete(x, mask, layout="BT", periodic=[1], **SMOOTH)
    assert (together - x).abs().max() < 0.012 < 0.1 < (tc.complete(x, mask, layout="BT", **SMOOTH) - x).abs().max()
    torch.testing.assert_close(together[1], tc.complete(x[1], mask[1], periodic=[0], **SMOOTH))
    tight = tc.get_model("tv", periodic=[0], bounds=(x - 0.01, x + 0.01))(x, mask)
    assert (tight - x).abs().max() <= 0.0101


def test_uneven_positions_close_with_a_typical_step():
    kept = np.arange(72) != 20
    result = tc.complete(GIVEN[:, kept], coords={1: np.flatnonzero(kept)}, periodic=[1], **SMOOTH)
    np.testing.assert_allclose(result, MIDDLE[:, kept], **CLOSE)


def test_only_longitudes_that_go_round_make_a_ring():
    flat = tc.complete(GIVEN, **SMOOTH)
    assert abs(flat - MIDDLE).max() > 10 * CLOSE["atol"]
    for longitudes in (np.arange(-177.5, 180, 5), np.arange(180, 540, 5) % 360, np.arange(355, -5, -5)):
        np.testing.assert_allclose(tc.complete(globe(longitudes=longitudes), **SMOOTH), MIDDLE, **CLOSE)
    regional = globe(longitudes=np.arange(0, 288, 4.0))
    np.testing.assert_allclose(tc.complete(regional, **SMOOTH), flat, **CLOSE)
    np.testing.assert_allclose(tc.complete(globe(), periodic=[], **SMOOTH), flat, **CLOSE)
    np.testing.assert_allclose(tc.complete(regional.to_dataset(), periodic=["lon"], **SMOOTH).t, MIDDLE, **CLOSE)


def test_pieces_reach_across_the_ends():
    tiled = tc.solve(GIVEN, periodic=[1], memory=900_000, **SMOOTH)
    assert tiled.details["tiles"] > 1
    chunked = tc.complete(globe(dask.array.from_array(GIVEN, (20, 36))), **SMOOTH).to_numpy()
    # Each piece weighs the axes by itself, so none gives exactly the result of the whole.
    flat = tc.complete(GIVEN, **SMOOTH)
    for value in (tiled.value, chunked):
        assert abs(value - MIDDLE).mean() < abs(flat - MIDDLE).mean() / 4


def test_files_declare_a_ring_and_a_flag_names_one(folder):
    globe().to_netcdf("in.nc")
    np.save("in.npy", GIVEN)
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(5, 0, -180, 0, -8, 80)}
    with rasterio.open("in.tif", "w", "GTiff", 72, 20, 1, dtype="float64", **place) as file:
        file.write(GIVEN, 1)
    for suffix, flags in (("nc", ""), ("tif", ""), ("npy", "--periodic 1")):
        assert main(f"complete in.{suffix} -o out.{suffix} --method smooth --tol 1e-5 {flags}".split()) == 0
        np.testing.assert_allclose(tc.io.read(f"out.{suffix}").values, MIDDLE, **CLOSE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": [2]}, "the shape is"),
        ({"periodic": True}, "numbers of axes"),
        ({"periodic": [1], "layout": "TV"}, "has no order"),
        ({"periodic": [1], "method": tc.get_model("tv")}, "Build it with"),
    ],
)
def test_a_ring_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(GIVEN, **options)
