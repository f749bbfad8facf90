import zipfile
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import scipy.io
import xarray as xr
from openpyxl.chart import LineChart, Reference

import torchtc as tc
from tests.io.running import run
from tests.samples import weather

pytestmark = pytest.mark.usefixtures("folder")
ROWS, COLUMNS = np.mgrid[:20, :24]
HEIGHT = 400 + 3.0 * ROWS - 2 * COLUMNS
HOLE, OUTSIDE = np.hypot(ROWS - 10, COLUMNS - 12) < 3, ROWS + COLUMNS < 5
MAP = {
    "driver": "GTiff",
    "height": 20,
    "width": 24,
    "crs": "EPSG:32632",
    "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6),
}


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "code", "attributes"),
    [
        ("i2", -32767, {"scale_factor": 0.01, "add_offset": 400.0}),
        ("f4", -1, {"missing_value": np.float32(-1)}),
        ("f4", 5000, {"valid_range": np.float32([0, 1000])}),
        ("i2", 30000, {"scale_factor": 0.1, "valid_max": 1000.0}),
        ("i1", -1, {"_Unsigned": "true", "missing_value": np.int8(-1), "scale_factor": 0.5, "add_offset": 340.0}),
    ],
)
def test_netcdf_is_filled_where_it_declares_and_keeps_all_else(form, dtype, code, attributes):
    packed = (HEIGHT - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1)
    stored = np.where(HOLE | OUTSIDE, code, packed.round()).astype(int).astype(dtype)
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.title = "a slope"
        for name, size in (("lat", 20), ("lon", 24)):
            file.createDimension(name, size)
            file.createVariable(name, "f4", name)[:] = np.arange(size) / 10
        file.createVariable("sea", "i1", ("lon", "lat"))[:] = ~OUTSIDE.T
        file.createVariable("z", dtype, ("lat", "lon"))[:] = stored
        file["z"].setncatts(attributes)
    summary = run("in.nc -o out.nc --region sea --flags flags.nc")
    assert (summary["filled"], summary["left"]["region"]) == (HOLE.sum(), OUTSIDE.sum())
    with xr.open_dataset("in.nc", decode_cf=False) as before, xr.open_dataset("out.nc", decode_cf=False) as after:
        assert before.where(xr.DataArray(~HOLE, dims=("lat", "lon"))).identical(
            after.where(xr.DataArray(~HOLE, dims=("lat", "lon")))
        )
        assert after.z.dtype == dtype
    with xr.open_dataset("out.nc") as after, xr.open_dataset("flags.nc") as flags:
        np.testing.assert_allclose(after.z.values[HOLE], HEIGHT[HOLE], atol=0.6)
        assert flags.lat.equals(after.lat) and (flags.z == HOLE).all()


def test_netcdf_gives_a_layout_and_positions_and_lists_rival_variables(tmp_path):
    times = np.datetime64("2024-01-01") + np.array([0, 1, 2, 5])
    gappy = (("time", "station"), np.where(np.eye(4, 3), np.nan, 1))
    xr.Dataset({"a": gappy, "b": gappy}, {"time": times, "station": list("xyz")}).to_netcdf(tmp_path / "x.nc")
    with pytest.raises(ValueError, match=r"--key.*a \(4, 3\), b"):
        tc.io.read(tmp_path / "x.nc")
    document = tc.io.read(tmp_path / "x.nc", key="b")
    assert (document.layout, document.coords[0].tolist()) == ("TX", [0, 1, 2, 5])


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("marking", ["nodata", "mask", "float"])
def test_geotiff_keeps_its_place_and_the_outside(interleave, marking):
    code, dtype = {
        "nodata": (-32768, "int16"),
        "mask": (None, "int16"),
        "float": (float(np.finfo("f4").min), "float32"),
    }[marking]
    truth, gaps = np.stack([HEIGHT, 2 * HEIGHT]), np.stack([HOLE | OUTSIDE, OUTSIDE | HOLE * (code is None)])
    with rasterio.open(
        "in.tif", "w", count=2, dtype=dtype, nodata=code, compress="lzw", predictor=2, interleave=interleave, **MAP
    ) as file:
        file.write(np.where(gaps, code or 0, truth).astype(dtype))
        file.update_tags(survey="2020")
        file.update_tags(2, kind="double")
        file.descriptions, file.units, file.scales = ("a", "b"), ("m", "ft"), (1, 0.5)
        if code is None:
            file.write_mask(~gaps[0])
    assert run("in.tif -o out.tif --region interior --flags flags.tif")["unfilled"] == 2 * OUTSIDE.sum()
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after, rasterio.open("flags.tif") as flags:
        said = [
            (f.profile, f.tags(), f.tags(2), f.tags(ns="IMAGE_STRUCTURE"), f.descriptions, f.units, f.scales)
            for f in (before, after)
        ]
        assert said[0] == said[1] and flags.transform == before.transform
        assert (after.read(masked=True).mask == OUTSIDE).all() and (flags.read() == gaps & ~OUTSIDE).all()
        np.testing.assert_allclose(after.read()[:, ~OUTSIDE], truth[:, ~OUTSIDE], atol=1)
    assert "cannot hold the input's place on the map" in run("in.tif -o out.npy")["said"]


def test_a_map_with_a_palette_is_classes():
    with rasterio.open("in.tif", "w", count=1, dtype="uint8", nodata=0, **MAP) as file:
        file.write(np.where(HOLE, 0, np.where(COLUMNS < 12, 10, 50)).astype("u1"), 1)
        file.write_colormap(1, {10: (0, 90, 0, 255), 50: (0, 0, 200, 255)})
    run("in.tif -o out.tif")
    with rasterio.open("out.tif") as file:
        assert (np.unique(file.read()).tolist(), file.colormap(1)[50]) == ([10, 50], (0, 0, 200, 255))


@pytest.mark.parametrize("options", ["", "--memory 300KB"])
def test_hdf5_declares_gaps_too(options):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("z", data=np.where(np.tile(HOLE, (2, 2)), -9999, 7).astype("i2")).attrs[
            "_FillValue"
        ] = -9999
    assert run(f"in.h5 -o out.h5 {options}")["filled"] == 4 * HOLE.sum()
    assert (tc.io.read("out.h5").values == 7).all()


def test_codes_may_repeat_and_an_undeclared_one_or_an_infinity_is_named():
    x = np.where(HOLE, np.nan, HEIGHT).astype("f4")
    x[3, 3], x[4, 4], x[5, 5] = -999, np.finfo("f4").min, np.inf
    np.save("x.npy", x)
    said = run("x.npy -o a.npy")["said"]
    assert all(f"--missing-value {code}" in said for code in ("-999.", "-3.4e+38", "inf"))
    assert np.load("a.npy")[5, 5] == np.inf
    assert run("x.npy -o b.npy --missing-value -999 --missing-value -3.4e38 --missing-value inf")["said"] == ""
    np.testing.assert_allclose(np.load("b.npy"), HEIGHT, atol=0.6)


def test_a_table_gives_one_result_in_every_format_and_as_a_frame():
    frame = weather()[1].drop(weather()[1].index[20:25]).sample(frac=1, random_state=0)
    expected = tc.complete(frame, method="smooth")
    frame.to_csv("in.csv"), frame.to_excel("in.xlsx"), frame.to_parquet("in.parquet")
    readers = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}
    for source, target in [
        *zip(readers, readers, strict=True),
        ("csv", "xlsx"),
        ("xlsx", "parquet"),
        ("parquet", "csv"),
    ]:
        run(f"in.{source} -o out.{target} --flags flags.{target} --overwrite")
        np.testing.assert_allclose(readers[target](f"out.{target}")[frame.columns], expected, rtol=1e-7)
        np.testing.assert_array_equal(readers[target](f"flags.{target}")[frame.columns], frame.isna())


def test_a_workbook_changes_only_in_the_filled_cells():
    book = openpyxl.Workbook()
    book.active["A1"] = "about"
    sheet = book.create_sheet("data")
    for k, row in enumerate(
        [["day", "level", "twice"], *([day, None if day in (4, 7) else day / 8] for day in range(1, 12))], 1
    ):
        sheet.append(row if k == 1 else [*row, f"=2*B{k}"])
        if row[1] is not None:
            sheet.cell(k, 2).number_format = "0.0%"
    sheet["B8"] = '=IF(A8>0,"",1)'
    chart = LineChart()
    chart.add_data(Reference(sheet, 2, 1, 2, 12))
    sheet.add_chart(chart)
    book.save("in.xlsx")
    assert run("in.xlsx -o out.xlsx")["filled"] == 1
    after = openpyxl.load_workbook("out.xlsx")["data"]
    assert (after["B5"].value, after["B5"].number_format) == (pytest.approx(0.5, abs=0.01), "0.0%")
    assert (after["B8"].value, after["C5"].value) == (sheet["B8"].value, "=2*B5")
    with zipfile.ZipFile("in.xlsx") as old, zipfile.ZipFile("out.xlsx") as new:
        assert [name for name in old.namelist() if old.read(name) != new.read(name)] == ["xl/worksheets/sheet2.xml"]


def test_text_that_is_new_to_a_workbook_is_no_formula(tmp_path):
    (tmp_path / "t.csv").write_text("name,a\n=1+1,2\nb,3\n")
    tc.io.write(tmp_path / "t.xlsx", tc.io.read(tmp_path / "t.csv"))
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_parquet_keeps_its_schema_and_compression():
    counts = [None if k == 5 else 2 * k for k in range(12)]
    table = pa.table(
        {"tags": [["a"]] * 12, "n": pa.array(counts, pa.int16()), "big": [2**60 + k**2 for k in range(12)]},
        metadata={"by": "a logger"},
    )
    pq.write_table(table, "in.parquet", compression="zstd")
    run("in.parquet -o out.parquet")
    after = pq.read_table("out.parquet")
    assert after.schema.equals(pq.read_schema("in.parquet"), check_metadata=True) and after["big"].equals(table["big"])
    assert (after["n"][5].as_py(), pq.read_metadata("out.parquet").row_group(0).column(0).compression) == (10, "ZSTD")


def test_a_field_of_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"s": {"name": "run", "inner": {"z": HEIGHT}, "rate": 5.0}, "k": 3})
    document = tc.io.read(tmp_path / "x.mat")
    tc.io.write(tmp_path / "out.mat", replace(document, values=document.values + 1))
    after = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert (after["s"]["name"], after["s"]["rate"], after["k"]) == ("run", 5, 3)
    np.testing.assert_array_equal(tc.io.read(tmp_path / "out.mat", key="s.inner.z").values, HEIGHT + 1)


@pytest.mark.parametrize("name", ["x.nc", "x.tif", "x.parquet", "x.xlsx", "x.mat"])
def test_a_small_file_that_unpacks_to_too_much_is_refused(tmp_path, name):
    path, zeros = tmp_path / name, np.zeros((300, 100), "f4")
    if name == "x.tif":
        with rasterio.open(
            path, "w", **MAP | {"height": 300, "width": 100}, count=1, dtype="float32", compress="lzw"
        ) as file:
            file.write(zeros, 1)
    elif name == "x.mat":
        scipy.io.savemat(path, {"s": {"z": zeros}}, do_compression=True)
    else:
        tc.io.write(path, zeros[: 50 if name == "x.xlsx" else None])
    assert path.stat().st_size < 100_000
    with pytest.raises(ValueError, match="--max-size"):
        tc.io.read(path, max_bytes=100_000)


@pytest.mark.parametrize("rows", [20, 2000])
def test_a_classic_netcdf_file_that_is_cut_off_is_refused(tmp_path, rows):
    xr.Dataset({"z": (("y", "x"), np.ones((rows, 24)))}).to_netcdf(tmp_path / "x.nc", format="NETCDF3_64BIT")
    assert tc.io.read(tmp_path / "x.nc").values.sum() == 24 * rows
    (tmp_path / "x.nc").write_bytes((tmp_path / "x.nc").read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        tc.io.read(tmp_path / "x.nc")
