"""Video, GIFs and folders of frames keep their colours and their transparency."""

from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

import torchtc as tc
from tests.io.running import COLUMNS, HOLE, ROWS, WAVE, quietly

pytestmark = pytest.mark.usefixtures("folder")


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
