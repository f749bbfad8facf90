"""What has been removed from a picture is nowhere in the result."""

import base64
import io
import struct
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, PngImagePlugin

from tests.io.files import geotiff
from tests.io.running import quietly, run

pytestmark = pytest.mark.usefixtures("holes")
ROWS, COLUMNS = np.mgrid[:64, :64]
CLEAN = np.dstack([60 + 2 * COLUMNS, 60 + 2 * ROWS, 120 + 0 * ROWS]).astype("u1")
SECRET = CLEAN.copy()
SECRET[24:40, 24:40] = 255, 0, 0
Image.fromarray(SECRET).resize((32, 32)).save(_small := io.BytesIO(), "JPEG")
SMALL = _small.getvalue()
XMP = b"<xmp:Thumbnails><xmpGImg:image>%b</xmpGImg:image></xmp:Thumbnails>" % base64.b64encode(SMALL)
XMP = b"<x:xmpmeta><dc:rights>mine</dc:rights>%b</x:xmpmeta>" % XMP


@pytest.fixture
def holes(folder):
    np.save("holes.npy", (abs(ROWS - 31.5) < 12) & (abs(COLUMNS - 31.5) < 12))


def exif(thumbnail=SMALL, tags=(513, 514)):
    """An artist and a preview in the first directory, and a thumbnail in the second."""

    def directory(following, *entries):
        return struct.pack("<H", len(entries)) + b"".join(struct.pack("<HHII", *own) for own in entries) + following

    first = directory(struct.pack("<I", 38), (315, 2, 3, 0x656D), (50740, 1, len(SMALL), 68 + len(thumbnail)))
    second = directory(bytes(4), (tags[0], 4, 1, 68), (tags[1], 4, 1, len(thumbnail)))
    return b"Exif\0\0II*\0\x08\0\0\0" + first + second + thumbnail + SMALL


def resource(number, data):
    return b"8BIM" + struct.pack(">HHI", number, 0, len(data)) + data + bytes(len(data) % 2)


def segment(marker, data):
    return struct.pack(">BBH", 255, marker, len(data) + 2) + data


def assert_gone(name, *secrets):
    content = Path(name).read_bytes()
    assert not any(own in content for own in (SMALL[-200:], base64.b64encode(SMALL)[-200:], *secrets))


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.webp"])
@pytest.mark.parametrize("target", ["out.jpg", "out.png", "out.webp"])
def test_exif_and_xmp_lose_their_thumbnails_and_nothing_else(source, target):
    raw = SECRET[::4, ::4].tobytes()
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode(), zip=True)
    Image.fromarray(SECRET).save(source, exif=exif(raw, (273, 279)), xmp=XMP, pnginfo=text)
    quietly(f"{source} --holes holes.npy -o {target}")
    assert_gone(target, raw)
    with Image.open(target) as result:
        assert result.getexif()[315] == "me"
        assert result.info["xmp"] == b"<x:xmpmeta><dc:rights>mine</dc:rights></x:xmpmeta>"


def test_a_jpeg_keeps_photoshop_s_caption_and_names_other_data_that_it_drops():
    caption, unknown = resource(0x404, b"\x1c\x02\x78\0\3cat"), segment(0xEB, b"JP..manifest" + SMALL)
    Image.fromarray(SECRET).save("in.jpg", extra=segment(0xED, b"Photoshop 3.0\0" + resource(0x40C, SMALL) + caption))
    quietly("in.jpg --holes holes.npy -o out.jpg")
    assert_gone("out.jpg")
    assert caption in Path("out.jpg").read_bytes()
    Image.fromarray(SECRET).save("in.jpg", extra=unknown + segment(0xEC, b"Ducky"))
    assert "application data" in run("in.jpg --holes holes.npy -o out.jpg --overwrite")["said"]
    assert_gone("out.jpg")
    assert b"Ducky" in Path("out.jpg").read_bytes()


def test_a_png_loses_the_copies_in_its_chunks():
    text, layers = PngImagePlugin.PngInfo(), zlib.compress(SECRET.tobytes())
    text.add_text("Raw profile type exif", f"\nexif\n{len(exif()):8}\n{exif().hex()}\n", zip=True)
    text.add(b"mkBT", layers)
    Image.fromarray(SECRET).save("in.png", pnginfo=text)
    assert "mkBT chunk" in run("in.png --holes holes.npy -o out.png")["said"]
    assert_gone("out.png", layers)
    with Image.open("out.png") as result:
        assert result.getexif()[315] == "me" and SMALL[-200:].hex() not in "".join(str(result.text).split("\\n"))


@pytest.mark.parametrize("compression", [None, "zlib", "jpeg"])
@pytest.mark.parametrize("subifds", [0, 2])
def test_the_levels_of_a_tiff_are_made_anew(compression, subifds):
    options = {"tile": (16, 16), "metadata": None, "compression": compression}
    with tifffile.TiffWriter("in.tif") as file:
        file.write(SECRET, subifds=subifds, **options)
        for step in (2, 4):
            file.write(SECRET[::step, ::step], subfiletype=1, **options)
    quietly("in.tif --holes holes.npy -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        whole, *levels = (level.asarray() for level in file.series[0].levels)
    assert len(levels) == 2
    for level in levels:
        np.testing.assert_allclose(level, Image.fromarray(whole).reduce(64 // len(level)), atol=4)


def test_each_plane_of_a_stack_renews_its_own_level():
    stack = np.stack([SECRET[..., 0], SECRET[..., 1], CLEAN[..., 1].T]).astype("u2") * 200
    with tifffile.TiffWriter("in.tif", ome=True, byteorder=">") as file:
        file.write(stack, subifds=1, metadata={"axes": "ZYX"}, photometric="minisblack")
        file.write(stack[:, ::2, ::2], subfiletype=1, photometric="minisblack")
    np.save("holes.npy", np.load("holes.npy")[None].repeat(3, 0))
    quietly("in.tif --holes holes.npy -o out.tif")
    whole, level = (tifffile.imread("out.tif", level=k) for k in (0, 1))
    np.testing.assert_allclose(level, whole.reshape(3, 32, 2, 32, 2).mean((2, 4)), atol=450)


def test_a_thumbnail_and_an_unmarked_level_are_renewed_and_other_pictures_are_kept():
    grey, other = SECRET[..., 1].astype("u2") * 200, np.random.default_rng(0).integers(0, 255, (40, 40), "u2")
    tags = [(700, "B", len(XMP), XMP, True), (34377, "B", 0, resource(0x40C, SMALL), True), (37724, 7, 0, SMALL, True)]
    with tifffile.TiffWriter("in.tif") as file:
        file.write(grey, metadata=None, extratags=[(*tag[:2], len(tag[3]), *tag[3:]) for tag in tags])
        file.write(grey[::2, ::2], metadata=None)
        file.write(other, metadata=None)
        file.write(other[::2, ::2], metadata=None, subfiletype=1)
        file.write(grey[::4, ::4, None].repeat(3, 2).__floordiv__(200).astype("u1"), metadata=None, subfiletype=1)
    said = run("in.tif --holes holes.npy -o out.tif")["said"]
    assert "input's page 2, tag ImageSourceData." in said
    assert_gone("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        _, level, *kept, thumbnail = (page.asarray() for page in file.pages)
    assert level.min() >= 60 * 200 and thumbnail[6:10, 6:10].min() > 60
    assert (kept[0] == other).all() and (kept[1] == other[::2, ::2]).all()


@pytest.mark.parametrize("options", [{"compress": "deflate"}, {"compress": "deflate", "nbits": 12}])
def test_a_map_keeps_no_old_tile_and_no_old_overviews(options):
    band = np.full((1, 64, 64), 7, "u2")
    band[0, :, ::2], band[0, :, 20:44] = ROWS[:, ::2] * 9, 7
    band[0, 20:44, 20:44] = 99
    geotiff(band, tiled=True, blockxsize=32, blockysize=32, **options)
    with rasterio.open("in.tif", "r+") as file:
        file.build_overviews([2])
    with tifffile.TiffFile("in.tif") as file:
        spans = (file.filehandle.read_segments(page.dataoffsets, page.databytecounts) for page in file.pages)
        old = [tile for own in spans for tile, _ in own]
    Path("out.tif.ovr").write_bytes(b"old")
    assert "out.tif.ovr exists" in run("in.tif --holes holes.npy -o out.tif")["said"]
    quietly("in.tif --holes holes.npy -o out.tif --overwrite")
    assert_gone("out.tif", *old)
    assert not Path("out.tif.ovr").exists() and not (tifffile.imread("out.tif", key=1)[12:20, 12:20] == 99).all()


@pytest.mark.parametrize("suffix", ["h5", "nc"])
def test_an_old_chunk_is_not_left_in_the_file(suffix):
    values = np.where(np.load("holes.npy"), 99, np.sin(ROWS // 8 + COLUMNS // 8))
    with netCDF4.Dataset(f"in.{suffix}", "w") as file:
        file.createDimension("y", 64), file.createDimension("x", 64)
        file.createVariable("v", "f8", ("y", "x"), zlib=True, chunksizes=(32, 32))[:] = values
        file.createVariable("w", "f8", ("x",))[:] = np.arange(64)
    with h5py.File(f"in.{suffix}") as file:
        old = [file["v"].id.read_direct_chunk((i, j))[1] for i in (0, 32) for j in (0, 32)]
    quietly(f"in.{suffix} --key v --holes holes.npy -o out.{suffix}")
    assert_gone(f"out.{suffix}", *old)
