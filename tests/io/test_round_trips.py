"""A file is written with random options of its library, completed, and compared through that library."""

import csv
import datetime
import decimal
import itertools
from pathlib import Path

import av
import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import rasterio.shutil
import scipy.io
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence, PngImagePlugin

from tests.io.running import HOLE, WAVE, empty_folder, quietly

#: It fits every type, and no rounding leaves it as it is.
FIELD = 60 + 40 * WAVE + np.random.default_rng(0).normal(0, 0.05, WAVE.shape)
SERIES, GAPS = FIELD[:, 5], np.isin(np.arange(len(FIELD)), (6, 11))
TYPES = ["f4", "f8", "i1", "u1", "i2", "u2", "i4", "i8"]
seeds = given(st.integers(0, 2**32))


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, *choices):
        return choices[self.rng.integers(len(choices))]


def assert_only_gaps_changed(summary, before, after, gaps, truth=FIELD, error=2.5):
    gaps = np.broadcast_to(gaps, before.shape)
    assert (after.dtype, after.shape, summary["filled"]) == (before.dtype, before.shape, gaps.sum())
    assert after[~gaps].tobytes() == before[~gaps].tobytes()
    np.testing.assert_allclose(after[gaps], np.broadcast_to(truth, before.shape)[gaps], atol=error)


def with_mask(suffix, gaps=HOLE):
    np.save("mask.npy", ~gaps)
    return f"in{suffix} -o out{suffix} --mask mask.npy"


@seeds
@empty_folder()
def test_numpy_and_pytorch(seed):
    pick = Dice(seed)
    suffix, dtype = pick(".npy", ".npz", ".pt"), pick(*TYPES, "f2")
    x, other = np.asarray(FIELD, pick("<", ">") + dtype, order=pick("C", "F")), np.array([1 + 2j, np.nan])
    if suffix == ".pt":
        tensor = torch.tensor(FIELD.astype(dtype)).to(pick(torch.bfloat16, None, None))
        torch.save(
            {"x": tensor, "more": [torch.tensor(other.view(float)), "a note", 3]},
            "in.pt",
            _use_new_zipfile_serialization=pick(dtype == "u2", True),
        )
    else:
        np.save("in.npy", x) if suffix == ".npy" else pick(np.savez, np.savez_compressed)("in.npz", x=x, other=other)
    summary = quietly(with_mask(suffix))
    if suffix == ".pt":
        content = torch.load("out.pt")
        assert (content["x"].dtype, content["more"][1:]) == (tensor.dtype, ["a note", 3])
        x, after, kept = tensor.double().numpy(), content["x"].double().numpy(), content["more"][0].numpy()
    else:
        after, kept = (np.load("out.npy"), other) if suffix == ".npy" else np.load("out.npz").values()
    assert_only_gaps_changed(summary, x, after, HOLE)
    assert kept.tobytes() == other.tobytes()


@seeds
@empty_folder()
def test_hdf5(seed):
    pick = Dice(seed)
    dtype, options = pick("<", ">") + pick(*TYPES), {"compression": pick(None, "gzip", "lzf"), "shuffle": pick(0, 1)}
    options |= pick({}, {"chunks": (5, 7), "fletcher32": True}, {"scaleoffset": 2 if "f" in dtype else 0})
    name, code = pick("_FillValue", "missing_value", "_Fillvalue", "NoData", None), pick(1, 127)
    if "scaleoffset" in options:  # which spares only the dataset's own fill value
        name, dtype = None, dtype[1:]
    with h5py.File("in.h5", "w", libver=pick(None, "latest"), track_order=pick(False, True)) as file:
        stored = np.where(HOLE, code, FIELD).astype(dtype)
        node = file.create_dataset("g/x", data=stored, fillvalue=None if name else code, **options)
        node.attrs.update({"units": "m", "list": ["a", "b"]} | ({name: code} if name else {}))
        file["words"], file["g"].attrs["link"] = ["one", "two"], file["g"].ref
        file.create_dataset("rows", data=np.array([(1, 2.5)] * 9, "i1,f8"), compression="gzip", chunks=(2,))
    summary = quietly("in.h5 -o out.h5")
    with h5py.File("in.h5") as before, h5py.File("out.h5") as after:
        assert_only_gaps_changed(summary, before["g/x"][()], after["g/x"][()], HOLE)
        assert str(sorted(before["g/x"].attrs.items())) == str(sorted(after["g/x"].attrs.items()))
        assert all((before[own][()] == after[own][()]).all() for own in ("words", "rows"))


@seeds
@empty_folder()
def test_netcdf(seed):
    pick = Dice(seed)
    form = pick(
        "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
    )
    dtype, options = pick(*TYPES) if form == "NETCDF4" else pick("f4", "f8", "i1", "i2", "i4"), {}
    if form.startswith("NETCDF4"):
        options = pick({}, {"zlib": True, "chunksizes": (4, 7)}, {"endian": "big"}, {"fletcher32": True})
        if "f" in dtype:
            options |= pick({}, {"significant_digits": 3, "quantize_mode": pick("BitGroom", "GranularBitRound")})
    attributes = pick({}, {"scale_factor": np.float32(0.9), "add_offset": np.float32(-3.3)}, {"scale_factor": 1.1})
    attributes |= pick({}, {"least_significant_digit": np.int16(pick(-1, 0, 1))})
    code = np.dtype(dtype).type(pick(1, 127))
    marking = pick({}, {"missing_value": code}, {"valid_range": np.array([5, 120], dtype)})
    marking = {} if "significant_digits" in options else marking  # which spares only the _FillValue
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.title, group = "a wave", file.createGroup("g") if form == "NETCDF4" and pick(0, 1) else file
        file.createDimension("y", pick(None, 18)), file.createDimension("x", 20)
        order = ">" if "endian" in options else ""
        variable = group.createVariable("v", order + dtype, ("y", "x"), fill_value=None if marking else code, **options)
        variable[:18] = np.where(HOLE, code, FIELD).astype(dtype)
        variable.setncatts(attributes | marking)
        file.createVariable("y", "f8", "y")[:], file.createVariable("label", "S1", "y")[:] = np.arange(18), "a"
        key = f"{group.path}/v".strip("/")
    summary = quietly("in.nc -o out.nc")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc") as after:
        assert not np.ma.is_masked(after[key][:])
        before.set_auto_maskandscale(False), after.set_auto_maskandscale(False)
        assert_only_gaps_changed(summary, before[key][:], after[key][:], HOLE)
        np.testing.assert_equal(after[key].__dict__, before[key].__dict__)
        assert (after.title, after.data_model, after["label"][:].tobytes()) == ("a wave", form, b"a" * 18)


@seeds
@empty_folder()
def test_geotiff(seed):
    pick = Dice(seed)
    dtype, count, marking = (
        pick("uint8", "int16", "uint16", "float32", "float64"),
        pick(1, 2, 3, 4, 6),
        pick("nodata", "mask"),
    )
    options = {
        "compress": pick(None, "lzw", "deflate", "zstd", "packbits", "lerc"),
        "interleave": pick("pixel", "band"),
    }
    options |= pick({}, {"tiled": True, "blockxsize": 16, "blockysize": 16}, {"blockysize": 4})
    options |= pick({}, {"bigtiff": "yes"}, {"endianness": "big"} if options["compress"] != "lerc" else {})
    options |= {"predictor": pick(1, 2)} if options["compress"] in ("lzw", "deflate") else {}
    options |= (
        {"nbits": 12}
        if dtype == "uint16" and "predictor" not in options and options["compress"] != "lerc" and pick(0, 1)
        else {}
    )
    options |= (
        {"photometric": "minisblack"} if marking == "mask" else {"nodata": pick(0, 255, np.nan if "f" in dtype else 1)}
    )
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
    gaps = np.stack([np.roll(HOLE, band * (marking == "nodata"), 0) for band in range(count)])
    with rasterio.open("in.tif", "w", "GTiff", 20, 18, count, dtype=dtype, **place, **options) as file:
        file.write(np.where(gaps, options.get("nodata", 0), FIELD).astype(dtype))
        file.update_tags(survey="2020"), file.update_tags(1, ns="more", kind="é"), file.set_band_description(1, "a")
        if marking == "mask":
            file.write_mask(~HOLE)
        if pick(0, 1):
            file.build_overviews([2])
    if "nbits" not in options and count != 4 and pick(0, 0, 1):
        rasterio.shutil.copy(Path("in.tif").rename("plain.tif"), "in.tif", driver="COG", overview_count=1)
    summary = quietly("in.tif -o out.tif --tol 1e-6")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert after.read_masks().all() and after.read_masks(out_shape=(count, 9, 10)).all()
        assert_only_gaps_changed(summary, before.read(), after.read(), gaps)
        said = [
            (
                str({**f.profile, "compress": 0}),
                f.tags(),
                f.tags(1, ns="more"),
                f.descriptions,
                f.overviews(1),
                f.colorinterp,
            )
            for f in (before, after)
        ]
        assert said[0] == said[1] and after.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == before.tags(
            ns="IMAGE_STRUCTURE"
        ).get("LAYOUT")


@seeds
@empty_folder()
def test_tiff(seed):
    pick = Dice(seed)
    x = np.broadcast_to(FIELD, pick((18, 20), (3, 18, 20), (5, 18, 20))).astype(pick(*TYPES))
    options = {"compression": pick(None, "lzw", "zlib", "zstd"), "photometric": "minisblack", "description": "a note"}
    options |= pick({}, {"tile": (16, 16)}, {"rowsperstrip": 4})
    with tifffile.TiffWriter("in.tif", byteorder=pick("<", ">"), bigtiff=pick(False, True)) as file:
        file.write(x, extratags=[(65000, "d", 2, (1.5, 2.5), True)], metadata=None, **options)
        file.write(np.eye(4, dtype="u1"), compression=pick(None, "zlib"))
    summary = quietly(with_mask(".tif"))
    with tifffile.TiffFile("out.tif") as file:
        assert_only_gaps_changed(summary, x, file.asarray(), HOLE)
        assert (file.pages[0].description, file.pages[0].tags[65000].value) == ("a note", (1.5, 2.5))
        np.testing.assert_array_equal(file.pages[-1].asarray(), np.eye(4))


@seeds
@empty_folder()
def test_pictures(seed):
    pick = Dice(seed)
    suffix, text, exif = pick(".png", ".png", ".webp", ".bmp", ".jpg"), PngImagePlugin.PngInfo(), Image.Exif()
    mode = pick(*{".png": ("L", "LA", "RGB", "RGBA", "I;16"), ".webp": ("RGB", "RGBA")}.get(suffix, ("L", "RGB")))
    text.add_text("Title", "a wave", zip=pick(0, 1)), text.add(pick(b"prVt", b"tIME"), b"\7\xe8\1\1\0\0\0")
    exif[0x010F] = "a camera"
    picture = Image.fromarray(FIELD.astype("u2" if mode == "I;16" else "u1")).convert(mode)
    if "A" in mode:
        picture.putalpha(200)
    options = pick({}, {"exif": exif}, {"dpi": (300, 300)}) | {"lossless": pick(False, True), "progressive": pick(0, 1)}
    picture.save(f"in{suffix}", pnginfo=text, quality=pick(80, 95), **options)
    summary = quietly(with_mask(suffix))
    with Image.open(f"in{suffix}") as before, Image.open(f"out{suffix}") as after:
        old, new = (np.atleast_3d(own)[..., : 3 if "RGB" in mode else 1] for own in (before, after))
        if suffix == ".jpg":
            assert np.abs(new.astype(int) - old).max() <= 6
        else:
            assert_only_gaps_changed(summary, old, new, HOLE[..., None], FIELD[..., None], 6)
        assert (after.mode, after.getexif(), summary["lossy"]) == (mode, before.getexif(), suffix == ".jpg")
        assert all(after.info.get(name) == before.info.get(name) for name in ("Title", "dpi"))


@seeds
@empty_folder()
def test_gif(seed):
    pick = Dice(seed)
    frames = [Image.fromarray((FIELD + k).astype("u1")) for k in range(3)]
    options = pick({}, {"loop": 3}, {"comment": b"a wave"}) | {"optimize": pick(False, True), "disposal": pick(0, 1, 2)}
    frames[0].save("in.gif", save_all=True, append_images=frames[1:], duration=pick(40, [20, 70, 30]), **options)
    summary, read = quietly(with_mask(".gif")), []
    for name in ("in.gif", "out.gif"):
        with Image.open(name) as image:
            facts = image.info.get("loop"), image.info.get("comment")
            pairs = [(np.array(own.convert("RGB")), own.info["duration"]) for own in ImageSequence.Iterator(image)]
        read.append((np.stack([frame for frame, _ in pairs]), [duration for _, duration in pairs], facts))
    assert_only_gaps_changed(summary, read[0][0], read[1][0], HOLE[..., None], FIELD[..., None], 4)
    assert read[0][1:] == read[1][1:]


@seeds
@empty_folder()
def test_video(seed):
    pick = Dice(seed)
    suffix, codec, pixels = pick(
        *itertools.product((".mkv", ".avi"), ("ffv1",), ("yuv420p", "yuv444p", "gray", "bgr0", "yuv422p10le")),
        *itertools.product((".mkv", ".avi", ".mov"), ("mjpeg",), ("yuvj420p", "yuvj444p")),
        *itertools.product((".mkv", ".avi", ".mp4"), ("libx264",), ("yuv420p",)),
        *itertools.product((".y4m",), ("rawvideo",), ("yuv420p", "yuv444p", "gray")),
    )
    with av.open(f"in{suffix}", "w") as file:
        stream = file.add_stream(codec, rate=pick(12, 25), width=20, height=18, pix_fmt=pixels)
        stream.codec_context.colorspace = pick(2, 1) if codec == "libx264" else 2
        for k in range(3):
            picture = (FIELD[..., None] * [2, 1, 1.5] + k).astype("u1")
            file.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        file.mux(stream.encode(None))
    summary, read = quietly(with_mask(suffix)), []
    for name in ("in", "out"):
        with av.open(name + suffix) as file:
            frames = list(file.decode(video=0))
            colours = np.stack([frame.to_ndarray(format="rgb24") for frame in frames]).astype(int)
            read.append((colours, file.streams.video[0].guessed_rate))
    (before, rate), (after, new_rate) = read
    assert (summary["lossy"], new_rate) == (suffix in (".mp4", ".mov"), rate)
    assert np.abs(after - before).mean() < 2.5
    # In ten bits, the converter blends the colours of neighbours.
    far = ~HOLE if "10" not in pixels else np.broadcast_to(~HOLE.any(1, keepdims=True), HOLE.shape)
    assert summary["lossy"] or (after == before)[:, far].all()


@seeds
@empty_folder()
def test_nifti(seed):
    pick = Dice(seed)
    suffix, stored = pick(".nii", ".nii.gz"), np.dstack([FIELD] * 5).astype(pick(*TYPES))
    kind = pick(nibabel.Nifti1Image, nibabel.Nifti2Image)
    image = kind(stored, np.diag([1.0, 2, 3, 1]), kind.header_class(endianness=pick("<", ">")), dtype=stored.dtype)
    image.header.set_slope_inter(*pick((None, None), (0.37, -7.1), (-3.3, 1000.7)))
    image.header["descrip"] = b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    image.to_filename(f"in{suffix}")
    summary = quietly(with_mask(suffix, np.dstack([HOLE] * 5)))
    before, after = (nibabel.load(name + suffix) for name in ("in", "out"))
    old, new = (np.asarray(own.dataobj.get_unscaled()) for own in (before, after))
    assert_only_gaps_changed(summary, old, new, HOLE[..., None], FIELD[..., None])
    assert (after.header.binaryblock, after.header.extensions) == (before.header.binaryblock, before.header.extensions)
    assert (after.dataobj.slope, after.dataobj.inter) == (before.dataobj.slope, before.dataobj.inter)


@seeds
@empty_folder()
def test_matlab(seed):
    pick = Dice(seed)
    x, key = FIELD.astype(pick(*TYPES)), pick("v", "s.v", "s.inner.v")
    others = {"z": np.array([1 + 2j, 3j], pick("c8", "c16")), "flags": np.array([True, False]), "name": "é", "none": []}
    others["cell"] = np.array([1j, "a"], object)
    content = {"v": x} if key == "v" else {"s": others | ({"v": x} if key == "s.v" else {"inner": {"v": x, "z": 2j}})}
    scipy.io.savemat("in.mat", content | others, do_compression=pick(False, True), long_field_names=pick(False, True))
    summary = quietly(with_mask(".mat") + f" --key {key}")
    before, after = (scipy.io.loadmat(name, simplify_cells=True) for name in ("in.mat", "out.mat"))
    holders = [before, after]
    for name in key.split(".")[:-1]:
        holders = [holder[name] for holder in holders]
    assert_only_gaps_changed(summary, *(holder.pop("v") for holder in holders), HOLE)
    assert repr(before) == repr(after)


@seeds
@empty_folder()
def test_parquet(seed):
    pick, count = Dice(seed), len(SERIES)
    kind = pick(
        pa.float64(), pa.float32(), pa.int16(), pa.uint32(), pa.int64(), pa.decimal128(6, 3), pa.decimal128(30, 3)
    )
    numbers = (
        [decimal.Decimal(f"{v:.3f}") for v in SERIES]
        if pa.types.is_decimal(kind)
        else SERIES.astype(kind.to_pandas_dtype())
    )
    table = pa.table(
        {
            "nested": [{"a": [k], "b": {"c": "x"}} for k in range(count)],
            "v": pa.array(list(numbers), kind, mask=GAPS),
            "until": pa.array([datetime.datetime(pick(2020, 9999), 12, 31)] * count, pa.timestamp("us")),
            "map": pa.array([[("k", 1)]] * count, pa.map_(pa.string(), pa.int8())),
            "id": [2**60 + k for k in range(count)],
        },
        metadata={"by": "a logger"},
    )
    options = {"compression": pick("none", "snappy", "zstd", "lz4", {"v": "gzip"}), "row_group_size": pick(None, 1, 7)}
    options |= {"data_page_version": pick("1.0", "2.0"), "version": pick("1.0", "2.6")}
    for name in ("use_dictionary", "store_schema", "use_deprecated_int96_timestamps", "write_page_index"):
        options[name] = pick(False, True)
    pq.write_table(table, "in.parquet", **options, **pick({}, {"store_decimal_as_integer": True}))
    summary = quietly("in.parquet -o out.parquet")
    files = [pq.ParquetFile(name, coerce_int96_timestamp_unit="us") for name in ("in.parquet", "out.parquet")]
    before, after = (file.read() for file in files)
    assert after.schema.equals(before.schema, check_metadata=True) and after.drop(["v"]).equals(before.drop(["v"]))
    assert_only_gaps_changed(summary, *(own["v"].cast("float64").to_numpy() for own in (before, after)), GAPS, SERIES)
    groups = [[file.metadata.row_group(i) for i in range(file.num_row_groups)] for file in files]
    facts = [
        [(own.num_rows, own.column(2).compression, own.column(2).has_offset_index) for own in side] for side in groups
    ]
    assert facts[0] == facts[1] and files[0].schema.column(3).equals(files[1].schema.column(3))


@seeds
@empty_folder()
def test_excel(seed):
    pick, book = Dice(seed), openpyxl.Workbook()
    timed, form, gap = pick(False, True), pick("General", "0.0", "0%"), pick(None, "n/a", "#DIV/0!")
    sheet, top = book.active, pick(1, 3)
    if top > 1:
        sheet["A1"] = "A title"
        sheet.merge_cells("A1:C1")
    for i, row in enumerate([("day", "v", "twice"), *zip(range(1, 19), SERIES.tolist(), itertools.repeat(None))], top):
        sheet.cell(i, 1, row[0]), sheet.cell(i, 3, row[2] or f"=2*B{i}")
        if i > top and GAPS[i - top - 1]:
            sheet.cell(i, 2, gap).number_format = pick("General", "0.00", "yyyy-mm-dd")
        else:
            cell = sheet.cell(i, 2, datetime.timedelta(hours=row[1]) if timed and i > top else row[1])
            cell.number_format = cell.number_format if timed else form
    book.create_sheet("notes")["A1"] = "about"
    book.save("in.xlsx")
    summary, read = quietly("in.xlsx -o out.xlsx"), []
    for name in ("in.xlsx", "out.xlsx"):
        sheet, notes = openpyxl.load_workbook(name).worksheets
        values = [
            cell.value / datetime.timedelta(hours=1) if isinstance(cell.value, datetime.timedelta) else cell.value
            for cell in sheet["B"][top:]
        ]
        rest = [cell.value for cell in (*sheet["A"], *sheet["C"], notes["A1"])], str(sheet.merged_cells)
        read.append((np.array([value if isinstance(value, float) else np.nan for value in values]), rest))
    assert_only_gaps_changed(summary, read[0][0], read[1][0], GAPS, SERIES)
    assert read[0][1] == read[1][1]


@seeds
@empty_folder()
def test_csv(seed):
    pick = Dice(seed)
    dialect = {"delimiter": pick(",", ";", "\t", "|"), "lineterminator": pick("\n", "\r\n")}
    dialect["quoting"] = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    encoding, gap = pick("utf-8", "utf-8-sig", "utf-16", "cp1252"), pick("", "NA", "#DIV/0!", "#WERT!")
    form = pick("{!r}", "{:.2f}", "{:.4e}", "{:.1f}%")
    rows = [
        [k + 1, gap if GAPS[k] else form.format(v), pick("é", 'a "b"', "c,\nd")] for k, v in enumerate(SERIES.tolist())
    ]
    with open("in.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows([["day", "v", "note"], *rows])
    summary = quietly("in.csv -o out.csv")
    with open("out.csv", encoding=encoding, newline="") as file:
        after = list(csv.reader(file, **dialect))[1:]
    assert summary["filled"] == GAPS.sum()
    for k in np.flatnonzero(GAPS):
        assert float(after[k][1].rstrip("%")) == pytest.approx(SERIES[k], abs=1)
        after[k][1] = gap
    assert after == [list(map(str, row)) for row in rows]
