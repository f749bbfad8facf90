"""What it costs to check a written file."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import torchtc as tc
from benchmarks.harness import Bench, Row, mosaic
from torchtc.checks import optional
from torchtc.io.verification import Findings


def _read_and_write(source: Path) -> None:
    """Every gap, or else a band of rows, gets a new value."""
    document = tc.io.read(source)
    values = document.values.copy()
    gaps = np.ma.getmaskarray(values) | np.isnan(np.ma.getdata(values))
    values[gaps if gaps.any() else np.s_[..., 20:40, :, :]] = 64
    tc.io.write(source.with_name(f"out-{source.name}"), replace(document, values=values), overwrite=True)


def _unchecked(source: Path) -> None:
    with mock.patch("torchtc.io.writing.verify", lambda *_: Findings()):
        _read_and_write(source)


def _save_map(path: Path, field: Any) -> None:
    rasterio = optional("rasterio", "geo")
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6), "nodata": -1}
    with rasterio.open(
        path, "w", "GTiff", *field.shape[::-1], 1, dtype=field.dtype, compress="deflate", **place
    ) as file:
        file.write(np.nan_to_num(field, nan=-1), 1)


def checking(bench: Bench) -> Iterator[Row]:
    """The time to read and write a file with the check, against that without it."""
    picture = mosaic(bench, 12, 16)
    field = np.where(tc.data.entry_mask(picture.shape[:2], 0.9).numpy(), picture.mean(2, np.float32), np.nan)
    clip = np.stack([picture[k : 360 + k, :640] for k in range(40)])
    kinds = {
        "12 million floats": (field, ("npy", "npz", "pt", "mat", "h5", "nc", "nii", "tif")),
        "a map of as many": (field, ("geo.tif",)),
        "a picture of 12 megapixels": (picture, ("png", "jpg", "bmp")),
        "a table of 300,000 × 6": (field.reshape(-1, 6)[:300_000], ("csv", "parquet")),
        "a table of 10,000 × 6": (field.reshape(-1, 6)[:10_000], ("xlsx",)),
        "40 frames of 640×360": (clip, ("mkv", "y4m", "mp4")),
    }
    for label, (values, suffixes) in kinds.items():
        ratios = []
        for suffix in suffixes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"x.{suffix}"
                (_save_map if suffix == "geo.tif" else tc.io.write)(path, values)
                checked, unchecked = bench.alternate(partial(_read_and_write, path), partial(_unchecked, path))
            ratios.append(f"`{path.suffix}` {checked / unchecked:.1f}×")
        yield label, ", ".join(ratios)
