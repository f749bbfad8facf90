"""Writers that are made to misbehave."""

import os
import tracemalloc
from dataclasses import replace

import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import scipy.io
import tifffile
import torch
from PIL import Image, PngImagePlugin

import torchtc as tc
from tests.io.running import HOLE, WAVE, quietly, run
from torchtc.io import files, writing
from torchtc.io.blocks import Derived

pytestmark = pytest.mark.usefixtures("folder")
FIELD = 100 + 50 * WAVE
PICTURE = np.dstack([FIELD, FIELD / 2, 255 - FIELD]).astype("u1")
FLOATS = [".npy", ".npz", ".pt", ".mat", ".h5", ".nc", ".nii", ".tif", ".csv", ".xlsx", ".parquet"]
PICTURES, VIDEOS = [".png", ".bmp", ".webp"], [".gif", ".mkv", ".avi", ".y4m"]


@pytest.fixture
def misbehave(monkeypatch):
    """Give every writer a changed document, or change its file afterwards."""

    def misbehave(before=lambda values: values, after=lambda path: None):
        def wrapped(own):
            def write(path, document):
                own.write(path, replace(document, values=before(np.asanyarray(document.values).copy())))
                after(path)

            return own._replace(write=write)

        formats = list(map(wrapped, files.FORMATS))
        monkeypatch.setattr(writing, "FORMATS", formats)
        monkeypatch.setattr(writing, "format_of", lambda path: files.known_format(path, formats))

    return misbehave


def damaged(suffix):
    """A file with a hole, and the flags that complete it."""
    values = np.where(HOLE, np.nan, FIELD) if suffix in FLOATS else PICTURE
    tc.io.write(f"in{suffix}", np.stack([values // 32 * 32] * 2) if suffix in (*VIDEOS, ".mp4") else values)
    np.save("mask.npy", ~HOLE)
    return f"in{suffix} -o out{suffix} --preview preview.png" + " --mask mask.npy" * (suffix not in FLOATS)


def changed(index, value):
    def change(values):
        values[index] = value
        return values

    return change


@pytest.mark.parametrize("suffix", FLOATS + PICTURES + VIDEOS)
def test_a_changed_reading_is_an_error_that_leaves_only_the_result(misbehave, suffix):
    command = damaged(suffix)
    misbehave(changed((0, 0, 0) if suffix in VIDEOS else (0, 0), 7))
    said = run(command)["said"]
    assert "readings that have changed: " in said and f"kept in out{suffix}.kept.npy" in said
    assert set(os.listdir()) == {f"in{suffix}", "mask.npy", f"out{suffix}.kept.npy"}
    kept, before = np.load(f"out{suffix}.kept.npy"), tc.io.read(f"in{suffix}").values
    assert np.isfinite(kept).all() and kept.flat[0] == before.flat[0]


@pytest.mark.parametrize("suffix", FLOATS)
@pytest.mark.parametrize(
    ("place", "value", "fault"),
    [((9, 11), np.nan, "values that are missing"), ((9, 11), 7, "values that have changed"), ((8, 11), 7, "no longer")],
)
def test_so_is_a_fill_that_is_lost_or_wrong_and_a_gap_that_is_closed(misbehave, suffix, place, value, fault):
    damaged(suffix)
    document = tc.io.read(f"in{suffix}")
    misbehave(changed(place, value))
    with pytest.raises(ValueError, match=f"{fault}.*: 1 "):
        tc.io.write(f"out{suffix}", replace(document, values=changed((9, 11), 123.0)(document.values)))


@pytest.mark.parametrize("suffix", [".jpg", ".mp4"])
def test_a_lossy_file_must_look_the_same(misbehave, suffix):
    command = damaged(suffix)
    assert quietly(command)["lossy"]
    misbehave(lambda values: values + 10)
    assert "pictures that look different" in run(f"{command} --overwrite")["said"]
    assert tc.io.read(f"out{suffix}").values.shape == np.load(f"out{suffix}.kept.npy").shape


def test_what_is_stored_is_compared_where_reading_loses_digits(misbehave):
    def rounded(path):
        table = pq.read_table(path)
        pq.write_table(table.set_column(0, "v", table["v"].cast("float64", safe=False).cast("int64")), path)

    pq.write_table(pa.table({"v": [None, *(2**60 + 1 + 2**30 * k**2 for k in range(9))]}), "in.parquet")
    quietly("in.parquet -o good.parquet")
    misbehave(after=rounded)
    assert "readings that have changed: 9" in run("in.parquet -o out.parquet")["said"]


def test_a_file_that_is_cut_short_or_has_too_few_frames_is_an_error(misbehave):
    video, array = damaged(".mkv"), damaged(".npy")
    misbehave(lambda values: values[:1])
    assert "does not have the result's 2 frames" in run(video)["said"]
    misbehave(after=lambda path: os.truncate(path, 200))
    assert "truncated" in run(array)["said"] and "out.npy.kept1.npy" in run(array)["said"]


def test_a_changed_column_of_a_parquet_file_is_an_error(misbehave):
    _table(1).to_parquet("in.parquet")
    document = tc.io.read("in.parquet")
    misbehave(after=_table(0).to_parquet)
    with pytest.raises(ValueError, match="the column 'note' has changed"):
        tc.io.write("out.parquet", document)
    assert not os.path.exists("out.parquet")


def _with_bloom_filter(path, full):
    pq.write_table(pa.table(_table(1)), path, bloom_filter_options={"note": {"ndv": 9}} if full else None)


def _netcdf(path, full):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 5)
        file.createVariable("v", "f8", "x")[:], file.createVariable("w", "i2", "x")[:] = np.arange(5), full
        file["v"].setncatts({"units": "m"} if full else {})


def _hdf5(path, full):
    with h5py.File(path, "w") as file:
        file["v"], file.attrs["by"] = np.arange(5.0), "a lab" * full
        file.create_dataset("w", data=[full], compression="gzip")


def _map(path, full):
    place = {"crs": f"EPSG:3263{full + 1}", "transform": rasterio.Affine(3, 0, 5, 0, -3, 5)}
    with rasterio.open(path, "w", "GTiff", 5, 5, 1, dtype="uint8", **place) as file:
        file.update_tags(**{"survey": "2020"} if full else {})


def _pages(path, full):
    tifffile.imwrite(path, np.eye(5), software="a scope" * full, metadata=None)
    tifffile.imwrite(path, np.eye(2) * full, append=True, metadata=None)


def _png(path, full):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "a wave" * full)
    Image.fromarray(PICTURE).save(path, pnginfo=text)


def _nifti(path, full):
    image = nibabel.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))
    image.header["descrip"] = b"a scan" * full
    image.to_filename(path)


def _table(full):
    return pd.DataFrame({"v": [1.5, 2, 4], "note": ["a", "b", "c" if full else "d"]})


def _workbook(path, full):
    book = openpyxl.Workbook()
    for row in (["v", "w"], [1.5, "=A2" * full or "=A3"], [2, "=A3"]):
        book.active.append(row)
    book.create_sheet("notes")["A1"] = "about" * full
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save", "named"),
    [
        ("x.nc", _netcdf, "attribute 'units' of 'v', variable 'w'"),
        ("x.h5", _hdf5, "attribute 'by' of '/', variable 'w'"),
        ("x.tif", _map, "coordinate system, tag 'survey'"),
        ("x.tif", _pages, "page 2, tag Software"),
        ("x.png", _png, "tEXt chunk"),
        ("x.nii", _nifti, "header field 'descrip'"),
        ("x.npz", lambda path, full: np.savez(path, v=FIELD, w=full), "variable 'w'"),
        ("x.pt", lambda path, full: torch.save({"v": torch.eye(3), "w": [full]}, path), "entry 'w/0'"),
        ("x.mat", lambda path, full: scipy.io.savemat(path, {"s": {"v": FIELD, "z": 1 + 2j * full}}), "field 's/z'"),
        ("x.csv", lambda path, full: _table(full).to_csv(path, index=False), "column 'note'"),
        ("x.parquet", _with_bloom_filter, "Bloom filter of 'note'"),
        ("x.xlsx", _workbook, "sheet2.xml, .*formulas"),
    ],
)
def test_whatever_else_is_lost_is_named_in_a_warning(misbehave, name, save, named):
    save(name, 1)
    document = tc.io.read(name, key="v" if name in ("x.nc", "x.h5") else None)
    misbehave(after=lambda path: save(path, 0))
    with pytest.warns(UserWarning, match=f"out-{name} has lost or changed the input's .*{named}"):
        tc.io.write(f"out-{name}", document)
    assert os.path.exists(f"out-{name}")


def test_a_writer_that_fails_is_a_message_before_the_work(misbehave, monkeypatch):
    command = damaged(".nc")
    misbehave(after=lambda path: {}["a key"])
    monkeypatch.setattr(tc.models.Model, "solve", lambda *_, **__: pytest.fail("the work began"))
    assert "out.nc could not be written, since the NetCDF writer failed ('a key')" in run(command)["said"]
    assert set(os.listdir()) == {"in.nc", "mask.npy"}


@pytest.mark.parametrize("name", ["x.npy", "x.h5"])
def test_a_large_array_is_checked_piece_by_piece(name):
    line = np.arange(2**25, dtype="i2").reshape(2**12, -1)
    document = tc.io.Document(Derived(line.shape, line.dtype, line.__getitem__))
    tracemalloc.start()
    tc.io.write(name, document)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < line.nbytes / 8 and (tc.io.read(name, lazy=True).values[-1:, :] == line[-1]).all()
