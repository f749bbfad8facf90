"""A picture with a palette keeps it, and a fill has the colour of a class that lies beside it."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

import torchtc as tc
from tests.io.running import COLUMNS, HOLE, ROWS, quietly
from tests.samples import crop
from torchtc.cli import main

pytestmark = pytest.mark.usefixtures("folder")
# Purple lies halfway between red and blue, but nowhere near the hole.
COLOURS = np.array([[255, 0, 0], [0, 0, 255], [128, 0, 128], [0, 0, 0]], "u1")
CLASSES = np.where(ROWS < 2, 2, COLUMNS > 10).astype("u1")


def indexed(indices=CLASSES):
    picture = Image.fromarray(indices)
    picture.putpalette(COLOURS.tobytes())
    return picture


def assert_classes(picture):
    assert picture.mode == "P" and picture.getpalette()[:12] == COLOURS.ravel().tolist()
    found = np.array(picture)
    assert (found == CLASSES)[~HOLE].all() and (found != CLASSES).sum() <= 5 and found[HOLE].max() == 1


@pytest.mark.parametrize("source", ["in.png", "in.bmp", "in.tif"])
@pytest.mark.parametrize("target", ["out.png", "out.bmp", "out.tif"])
def test_a_map_of_classes_keeps_its_palette(source, target):
    indexed(np.where(HOLE, 3, CLASSES).astype("u1")).save(source)
    quietly(f"{source} --missing-value 0,0,0 -o {target}")
    assert_classes(Image.open(target))


def test_a_transparent_index_is_filled_in_a_picture_that_lies_on_its_side():
    exif = Image.Exif()
    exif[0x112] = 6
    indexed(np.where(HOLE, 3, CLASSES).astype("u1")).save("in.png", transparency=3, exif=exif)
    quietly("in.png -o out.png")
    assert_classes(Image.open("out.png"))


def test_a_tiff_keeps_its_tags_pages_and_levels():
    colormap = np.pad(COLOURS.T.astype("u2") * 257, ((0, 0), (0, 252)))
    with tifffile.TiffWriter("in.tif") as file:
        hurt = np.where(HOLE, 3, CLASSES).astype("u1")
        file.write(hurt, colormap=colormap, software="a scope", metadata=None, compression="lzw")
        file.write(hurt[::2, ::2], colormap=colormap, subfiletype=1, metadata=None)
        file.write(np.eye(3), metadata=None)
    quietly("in.tif --missing-value 0,0,0 -o out.tif")
    assert_classes(Image.open("out.tif"))
    with tifffile.TiffFile("out.tif") as file:
        whole, level, other = (page.asarray() for page in file.pages)
        assert file.pages[0].software == "a scope" and (other == np.eye(3)).all() and (level == whole[::2, ::2]).all()


def test_a_gif_gets_no_new_colours():
    frames = [indexed(np.where(HOLE & (k == 1), 3, CLASSES).astype("u1")) for k in range(3)]
    frames[0].save("in.gif", save_all=True, append_images=frames[1:])
    quietly("in.gif --missing-value 0,0,0 -o out.gif")
    found = np.stack([frame.convert("RGB") for frame in ImageSequence.Iterator(Image.open("out.gif"))])
    assert {tuple(colour) for colour in found[1][HOLE]} == {(255, 0, 0), (0, 0, 255)}


def test_a_photograph_gets_the_nearest_colours():
    Image.fromarray((255 * crop(24)[:, :18, :20]).byte().permute(1, 2, 0).numpy()).quantize(200).save("in.png")
    document = tc.io.read("in.png")
    values = tc.complete(document.values, ~HOLE, layout="HWC", method="smooth")
    tc.io.write("out.png", replace(document, values=values))
    kept = (values == document.values).all(2)
    least = np.linalg.norm(values[:, :, None] - document.values[kept].astype(float), axis=-1).min(-1)
    np.testing.assert_allclose(np.linalg.norm(tc.io.read("out.png").values - values.astype(float), axis=-1), least)
    assert Image.open("out.png").getpalette() == Image.open("in.png").getpalette()


def test_single_channels_and_damage_are_not_forced_into_the_palette():
    indexed().save("in.png")
    assert main(["damage", "in.png", "-o", "hurt.png", "--mask-output", "mask.npy"]) == 0
    mask = np.load("mask.npy")
    np.testing.assert_array_equal(Image.open("hurt.png"), COLOURS[CLASSES] * mask)
    assert main(["complete", "in.png", "--mask", "mask.npy", "-o", "out.png", "--method", "smooth"]) == 0
    assert (np.array(Image.open("out.png").convert("RGB")) == COLOURS[CLASSES])[mask].all()
