"""Files on which a library does other than one would expect, each with the right value."""

import datetime
import decimal
import struct
from dataclasses import replace
from pathlib import Path

import av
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
import tifffile
from openpyxl.worksheet.formula import ArrayFormula
from PIL import Image

import torchtc as tc
from tests.io.running import COLUMNS, HOLE, ROWS, WAVE, quietly, run

pytestmark = pytest.mark.usefixtures("folder")
SERIES = np.where(np.arange(20) == 7, np.nan, np.arange(20.0) ** 2 / 8)
#: Its fills lie at or below 0, and its readings above.
CONE = np.where(HOLE, 0, np.maximum(1, 10 * (np.hypot(ROWS - 9, COLUMNS - 11) - 2.4)))


def netcdf3(stored, **attributes):
    with scipy.io.netcdf_file("in.nc", "w") as file:
        file.createDimension("y", 18), file.createDimension("x", 20)
        variable = file.createVariable("v", stored.dtype, ("y", "x"))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


def stored_in(name):
    with scipy.io.netcdf_file(name, mmap=False) as file:
        return file.variables["v"].data, file.variables["v"]._attributes


def geotiff(bands, name="in.tif", **options):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
    with rasterio.open(
        name, "w", "GTiff", *bands.shape[:0:-1], len(bands), dtype=bands.dtype, **place, **options
    ) as file:
        file.write(bands)


def bands_in(name="out.tif"):
    with rasterio.open(name) as file:
        return file.read(masked=True)


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def column_in(j):
    return [row[j] for row in openpyxl.load_workbook("out.xlsx", read_only=True).active.iter_rows(2, values_only=True)]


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


def test_a_true_alpha_band_stays_one_and_a_doubtful_one_is_named():
    colours = np.stack([100 + 20 * WAVE] * 3).astype("u1")
    geotiff(np.concatenate([colours, 255 * np.uint8(~HOLE)[None]]), nodata=1)
    assert quietly("in.tif -o out.tif")["filled"] == 3 * HOLE.sum() and (bands_in().data[3] == 255).all()
    geotiff(np.concatenate([colours, colours[:1] * ~HOLE]))
    assert "band 4 is marked as alpha" in run("in.tif -o doubtful.tif")["said"]


def test_a_map_keeps_further_images_and_tags_and_loses_stale_statistics_and_its_path(folder):
    tags = [
        (33550, "d", 3, (30, 30, 0), True),
        (33922, "d", 6, (0, 0, 0, 5e5, 5e6, 0), True),
        (42113, "s", 0, "0", True),
    ]
    items = '<Item name="STATISTICS_MINIMUM" sample="0">1</Item><Item name="by">a lab</Item>'
    tags += [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True), (65000, "s", 0, "private", True)]
    tags += [(340, "d", 1, 1.0, True)]
    tifffile.imwrite("in.tif", CONE, extratags=tags, compression="zlib", metadata=None)
    tifffile.imwrite("in.tif", np.eye(30), append=True, metadata=None)
    quietly("in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file, rasterio.open("out.tif") as opened:
        assert (file.pages[1].asarray() == np.eye(30)).all() and file.pages[0].tags[65000].value == "private"
        assert file.pages[0].tags[340].value == opened.read().min() < 0
        assert (opened.tags(1), opened.tags()["by"]) == ({}, "a lab")
    assert folder.name.encode() not in Path("out.tif").read_bytes()


def test_a_second_image_of_the_same_size_with_no_nodata_has_no_gaps():
    geotiff(CONE[None], nodata=0), geotiff(CONE[None], APPEND_SUBDATASET="YES")
    assert quietly("in.tif -o out.tif")["filled"] == HOLE.sum()
    np.testing.assert_array_equal(tifffile.imread("out.tif", key=1), CONE)


def test_nodata_that_differs_by_band_becomes_one_code_that_no_reading_has():
    edge, x = COLUMNS < 2, np.stack([CONE + 5] * 2).astype("i2")
    x[0, HOLE | edge], x[1, HOLE | edge], x[1, 0, 5] = -1, -2, -1
    geotiff(x)
    bands = "".join(f'<PAMRasterBand band="{k}"><NoDataValue>-{k}</NoDataValue></PAMRasterBand>' for k in (1, 2))
    Path("in.tif.aux.xml").write_text(f'<PAMDataset><Metadata><MDI key="by">a lab</MDI></Metadata>{bands}</PAMDataset>')
    assert quietly("in.tif -o out.tif --region interior")["filled"] == 2 * HOLE.sum()
    assert (bands_in().mask == edge).all() and (bands_in() == x)[:, ~(HOLE | edge)].all()
    with rasterio.open("out.tif") as file:
        assert file.tags()["by"] == "a lab"


def test_gaps_that_differ_by_band_under_one_mask():
    geotiff(np.stack([CONE + 5] * 2).astype("i2"), interleave="band")
    with rasterio.open("in.tif", "r+") as file:
        file.write_mask(~HOLE)
    np.save("region.npy", np.stack([HOLE | True, ~HOLE]))
    assert quietly("in.tif -o out.tif --region region.npy")["filled"] == HOLE.sum()
    np.testing.assert_array_equal(tc.io.read("out.tif").values.mask, [HOLE & False, HOLE])


@pytest.mark.parametrize(
    "options",
    [{"compress": "jpeg", "photometric": "ycbcr"}, {"compress": "webp"}, {"compress": "lerc", "max_z_error": 3}],
)
def test_a_map_with_lossy_compression_keeps_its_readings(options):
    geotiff(np.stack([CONE, CONE + 9, CONE / 2]).astype("u1"), tiled=True, blockxsize=16, blockysize=16, **options)
    with rasterio.open("in.tif", "r+") as file:
        file.write_mask(~HOLE), file.build_overviews([2])
    assert "lost" not in run("in.tif -o out.tif")["said"]
    assert not np.ma.is_masked(bands_in()) and (bands_in() == bands_in("in.tif")).all()


def test_parquet_keeps_logical_types_nanoseconds_and_the_older_lz4():
    class Shapes(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b'{"crs": "EPSG:32632"}'

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    points = pa.array([struct.pack("<BIdd", 1, 1, k, k) for k in range(20)])
    place, stamps = Shapes(pa.binary(), "geoarrow.wkb").wrap_array(points), pa.array([7] * 20, pa.timestamp("ns"))
    table = pa.table({"v": SERIES, "place": place, "at": stamps})
    pq.write_table(table, "in.parquet", store_schema=False, compression="lz4", use_deprecated_int96_timestamps=True)
    # In the footer the codec follows the column's name: 7 is the newer LZ4, and 5 that of Hadoop.
    Path("in.parquet").write_bytes(Path("in.parquet").read_bytes().replace(b"\x01v\x15\x0e", b"\x01v\x15\x0a"))
    quietly("in.parquet -o out.parquet")
    before, after = pq.ParquetFile("in.parquet"), pq.ParquetFile("out.parquet")
    assert after.schema.equals(before.schema) and after.read()["at"].equals(table["at"])
    assert after.read()["v"][7].as_py() == pytest.approx(49 / 8, abs=0.1)


def test_merged_cells_are_no_gaps_and_a_merged_label_holds_for_all_its_rows():
    rows = [
        ["north" if k < 10 else "south", None if k % 5 else 2.5 * k, None if k == 9 else 100 * (k > 9) + k % 3 / 7]
        for k in range(20)
    ]
    book = workbook(["site", "dose", "level"], *rows)
    for cells in ("A2:A11", "A12:A21", *(f"B{k}:B{k + 4}" for k in range(2, 22, 5))):
        book.active.merge_cells(cells)
    book.save("in.xlsx")
    assert quietly("in.xlsx -o out.xlsx")["filled"] == 1
    assert column_in(1) == [row[1] for row in rows] and abs(column_in(2)[9]) < 1


def test_a_formula_that_spans_a_range_keeps_all_its_cells():
    book = workbook(["v", "w"], *([None if v != v else v, None if k < 5 else k % 7] for k, v in enumerate(SERIES)))
    book.active["B2"] = ArrayFormula("B2:B6", "=A2:A6*2")
    book.save("in.xlsx")
    assert quietly("in.xlsx -o out.xlsx")["filled"] == 1 and column_in(1)[1:5] == [None] * 4
    with pytest.warns(UserWarning, match="5 cells are merged or hold a formula"):
        document = tc.io.read("in.xlsx")
        tc.io.write("all.xlsx", replace(document, values=np.nan_to_num(document.values)))


def test_a_duration_in_the_first_row_gets_the_format_of_the_others():
    workbook(["day", "runtime"], *([k, datetime.timedelta(minutes=90) if k > 1 else None] for k in range(1, 9))).save(
        "in.xlsx"
    )
    quietly("in.xlsx -o out.xlsx")
    assert column_in(1)[0] == datetime.timedelta(minutes=90)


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


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_a_new_table_holds_every_digit(suffix):
    x = np.array([[0.1 + 0.2, np.inf], [1 / 3, -2e-308], [np.nan, np.nan]])
    tc.io.write(f"x{suffix}", x)
    np.testing.assert_array_equal(tc.io.read(f"x{suffix}").values[:2], x[:2])


def test_a_complex_field_of_a_struct_is_read_and_written_whole():
    scipy.io.savemat("x.mat", {"s": {"z": WAVE + 1j}})
    document = tc.io.read("x.mat")
    tc.io.write("out.mat", replace(document, values=2 * document.values))
    np.testing.assert_array_equal(scipy.io.loadmat("out.mat")["s"][0, 0]["z"], 2 * WAVE + 2j)


def test_a_matlab_file_of_version_4_keeps_its_other_variables():
    scipy.io.savemat("in.mat", {"v": np.where(HOLE, np.nan, WAVE), "z": np.array([1j, 2]), "name": "a"}, format="4")
    quietly("in.mat -o out.mat")
    assert scipy.io.loadmat("out.mat")["z"].tolist() == [[1j, 2]]


@pytest.mark.parametrize("suffix", [".mkv", ".avi"])
def test_one_colour_of_a_pixel_is_filled_and_the_others_stay(suffix):
    frames = np.stack([np.dstack([128 + 100 * WAVE, 90 + 2 * ROWS, 5 * COLUMNS])] * 2).astype("u1")
    with av.open(f"in{suffix}", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=20, height=18, pix_fmt="yuv420p")
        file.mux(
            [
                *(p for frame in frames for p in stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24"))),
                *stream.encode(),
            ]
        )
    np.save("mask.npy", mask := np.random.default_rng(0).random(frames.shape) < 0.7)
    assert not quietly(f"in{suffix} -o out{suffix} --mask mask.npy")["lossy"]
    before, after = (tc.io.read(name + suffix).values for name in ("in", "out"))
    assert (before == after)[mask].all() and (before != after).any()


def test_a_gif_says_when_its_colours_do_not_fit():
    frames = np.random.default_rng(0).integers(0, 256, (2, *HOLE.shape, 3), np.uint8)
    np.save("in.npy", frames), np.save("mask.npy", ~HOLE)
    assert quietly("in.npy -o out.gif --mask mask.npy --layout THWC")["lossy"]


def test_transparent_pixels_of_a_frame_that_are_left_stay_transparent():
    Path("in").mkdir()
    gaps = HOLE | (COLUMNS < 2)
    for k in range(2):
        Image.fromarray(np.dstack([100 + 20 * WAVE, 255 * ~gaps]).astype("u1")).save(f"in/{k}.png")
    assert quietly("in -o out --frames --region interior")["filled"] == 2 * HOLE.sum()
    np.testing.assert_array_equal(tc.io.read("out").transparent, [COLUMNS < 2] * 2)


@pytest.mark.parametrize("name", ["in.npy", "in.png"])
def test_a_fill_never_equals_the_marker(name):
    tc.io.write(name, x := np.dstack([CONE] * 3).astype("u1"))
    assert quietly(f"{name} -o out.npy --missing-value 0")["filled"] == 3 * HOLE.sum()
    assert np.load("out.npy").min() == 1 and (np.load("out.npy") == x)[~HOLE].all()


def test_decimals_reach_another_format_with_their_digits():
    digits = [decimal.Decimal(f"{value:.7f}") for value in 1000 * (WAVE.ravel() + 2)]
    pq.write_table(pa.table({"v": digits}), "in.parquet")
    tc.io.write("out.csv", tc.io.read("in.parquet"))
    assert Path("out.csv").read_text().split() == ["v", *map(str, digits)]


@pytest.mark.parametrize("options", [{"compression": "group4"}, {"compression": "tiff_lzw", "tiffinfo": {266: 2}}])
def test_a_tiff_of_single_bits_keeps_its_tags(options):
    Image.fromarray(WAVE > 0).save("in.tif", description="a scan", **options)
    tc.io.write("out.tif", replace(tc.io.read("in.tif"), values=HOLE))
    with Image.open("out.tif") as image:
        assert image.tag_v2[270] == "a scan" and (np.asarray(image) == HOLE).all()


def test_a_file_beside_the_output_that_is_out_of_date_is_named():
    geotiff(CONE[None], nodata=0)
    Path("out.tif.aux.xml").write_text("<PAMDataset/>")
    assert "out.tif.aux.xml describes an earlier out.tif" in run("in.tif -o out.tif")["said"]


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.nc", "x.xlsx", "x.parquet"])
def test_a_result_that_replaces_its_input_has_the_right_count_and_flags(name):
    tc.io.write(name, np.where(HOLE | (ROWS + COLUMNS < 2), np.nan, WAVE))
    summary = quietly(f"{name} -o {name} --overwrite --region interior --layout HW --flags flags{name[1:]}")
    assert (summary["filled"], summary["unfilled"]) == (HOLE.sum(), np.isnan(tc.io.read(name).values).sum())
    np.testing.assert_array_equal(tc.io.read(f"flags{name[1:]}").values, HOLE)


def test_netcdf_records_with_several_fill_values_of_another_type():
    with scipy.io.netcdf_file("in.nc", "w") as file:
        file.createDimension("y", None), file.createDimension("x", 20)
        for name in "uv":
            variable = file.createVariable(name, "f", ("y", "x"))
            variable[:], variable._FillValue = np.where(HOLE, -9999.9, WAVE), np.float64(-9999.9)
    assert quietly("in.nc -o out.nc --key v")["filled"] == HOLE.sum()
    np.testing.assert_allclose(stored_in("out.nc")[0], WAVE, atol=0.02)
