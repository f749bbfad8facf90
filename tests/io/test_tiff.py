"""GeoTIFF and plain TIFF keep their bands, images and tags."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import torchtc as tc
from tests.io.files import CONE, bands_in, geotiff
from tests.io.running import COLUMNS, HOLE, WAVE, quietly, run

pytestmark = pytest.mark.usefixtures("folder")


def test_a_fourth_band_of_measurements_is_filled_though_gdal_calls_it_alpha():
    bands = np.stack([level + 15 * WAVE for level in (60, 90, 130, 170)]).round().astype("u1")
    geotiff(bands * ~HOLE, nodata=0)
    with rasterio.open("in.tif") as file:
        assert file.colorinterp[3].name == "alpha"
    assert quietly("in.tif -o out.tif")["filled"] == 4 * HOLE.sum()
    np.testing.assert_allclose(tifffile.imread("out.tif").transpose(2, 0, 1).astype(int), bands, atol=2)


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
