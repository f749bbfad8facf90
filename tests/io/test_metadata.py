"""What a picture or a video holds besides its pixels."""

from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence, PngImagePlugin

from tests.io.test_formats import CLIP, RGB, rewritten
from torchtc import io

STACK = np.random.default_rng(0).integers(0, 9, (4, 2, 20, 18), np.uint16)
XMP = b"<x:xmpmeta>a caption</x:xmpmeta>"


def noisier(values):
    return (values + np.random.default_rng(1).integers(0, 200, values.shape)).astype(values.dtype)


def tags_of(path):
    with tifffile.TiffFile(path) as file:
        layout = (273, 279, 324, 325)
        return [
            {tag.name: str(tag.value) for tag in page.aspage().tags if tag.code not in layout} for page in file.pages
        ]


@pytest.mark.parametrize(
    "options",
    [
        {
            "ome": True,
            "metadata": {"axes": "ZCYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["a", "b"]}},
            "compression": "lzw",
            "predictor": 2,
        },
        {
            "imagej": True,
            "metadata": {"axes": "TCYX", "Info": "a note", "Labels": list("abcdefgh"), "Ranges": (0.0, 8.0)},
        },
        {
            "tile": (16, 16),
            "compression": "zlib",
            "byteorder": ">",
            "bigtiff": True,
            "software": "a scope",
            "photometric": "minisblack",
        },
        {
            "photometric": "minisblack",
            "planarconfig": "separate",
            "extrasamples": ["unassalpha"],
            "compression": "packbits",
        },
    ],
)
def test_a_tiff_keeps_every_tag_and_its_other_pages(tmp_path, options):
    with tifffile.TiffWriter(
        tmp_path / "x.tif", **{k: options.pop(k) for k in ("ome", "imagej", "byteorder", "bigtiff") if k in options}
    ) as file:
        file.write(STACK, **options)
        if "Info" not in options.get("metadata", {}):
            file.write(RGB[:6, :8])
    target = rewritten(tmp_path / "x.tif", noisier)
    assert tags_of(target) == tags_of(tmp_path / "x.tif")
    with tifffile.TiffFile(target) as file:
        np.testing.assert_array_equal(file.asarray(), noisier(STACK))
        assert file.is_imagej or (file.series[1].asarray() == RGB[:6, :8]).all()


@pytest.mark.parametrize("compression", ["jpeg", "tiff_lzw", "raw"])
def test_a_tiff_picture_is_written_without_loss(tmp_path, compression):
    Image.fromarray(RGB).save(tmp_path / "x.tif", compression=compression, description="a note")
    with Image.open(rewritten(tmp_path / "x.tif", noisier)) as after:
        np.testing.assert_array_equal(after, noisier(io.read(tmp_path / "x.tif").values))
        assert after.tag_v2[270] == "a note"


@pytest.mark.parametrize("kind", ["pages", "imagej", "ome", "shaped", ".gif", ".png", ".mkv", ".mov", ".avi", ".mat"])
def test_a_file_that_is_cut_off_anywhere_is_refused_or_whole(tmp_path, kind):
    path = tmp_path / f"x{kind if kind[0] == '.' else '.tif'}"
    if kind[0] == ".":
        io.write(path, RGB if kind == ".png" else CLIP)
    else:
        with tifffile.TiffWriter(path, imagej=kind == "imagej", ome=kind == "ome") as file:
            for part in STACK[:, 0] if kind == "pages" else [STACK]:
                file.write(part, photometric="minisblack", **({"metadata": None} if kind == "pages" else {}))
    content, whole = path.read_bytes(), io.read(path).values
    refused = 0
    for length in np.linspace(9, len(content) - 1, 40).astype(int):
        path.write_bytes(content[:length])
        try:
            values = io.read(path).values
        except ValueError as error:
            assert str(error).startswith(f"Cannot read {path}"), error
            refused += 1
        else:
            np.testing.assert_array_equal(values, whole, f"cut at {length} of {len(content)}")
    assert refused >= 30


def test_xmp_gamma_and_text_survive_or_are_named(tmp_path):
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", (55000).to_bytes(4, "big")), info.add_text("Author", "a lab")
    Image.fromarray(RGB).save(tmp_path / "x.png", pnginfo=info)
    Image.fromarray(RGB).save(tmp_path / "x.jpg", xmp=XMP, comment="a note")
    io.write(tmp_path / "from-jpg.png", io.read(tmp_path / "x.jpg"))
    with Image.open(rewritten(tmp_path / "x.png")) as png, Image.open(rewritten(tmp_path / "x.jpg")) as jpeg:
        assert (png.info["gamma"], png.info["Author"], jpeg.info["xmp"], jpeg.info["comment"]) == (
            0.55,
            "a lab",
            XMP,
            b"a note",
        )
    assert io.read(tmp_path / "from-jpg.png").meta.xmp == XMP
    with pytest.warns(UserWarning, match="x.bmp cannot hold the input's gamma"):
        io.write(tmp_path / "x.bmp", io.read(tmp_path / "x.png"))


def test_a_gif_keeps_its_transparency(tmp_path):
    alpha = np.stack([np.roll(np.eye(*CLIP.shape[1:3]) == 0, k, 0) for k in range(3)]) * np.uint8(255)
    frames = [Image.fromarray(np.dstack(pair)) for pair in zip(CLIP, alpha, strict=True)]
    frames[0].save(tmp_path / "x.gif", save_all=True, append_images=frames[1:], disposal=2)
    with Image.open(rewritten(tmp_path / "x.gif")) as image:
        after = np.stack([np.array(frame.convert("RGBA")) for frame in ImageSequence.Iterator(image)])
    np.testing.assert_array_equal(after[..., 3], alpha)
    np.testing.assert_array_equal(after[alpha > 0][:, :3], CLIP[alpha > 0])


def film(path, codec, pixels, times, sound):
    ramp = np.broadcast_to(np.linspace(0, 1, 32)[:, None] * [200, 90, 30] + 20, (16, 32, 3)).astype(np.uint8)
    with av.open(str(path), "w") as container:
        video, audio = container.add_stream(codec, rate=25), container.add_stream(sound, rate=8000, layout="mono")
        video.width, video.height, video.pix_fmt = 32, 16, pixels
        context = video.codec_context
        context.sample_aspect_ratio, context.colorspace, context.color_primaries, context.color_trc = (
            Fraction(4, 3),
            1,
            1,
            1,
        )
        video.set_display_rotation(90)
        for time in times:
            frame = av.VideoFrame.from_ndarray(ramp + np.uint8(time), format="rgb24").reformat(
                format=pixels, dst_colorspace=1
            )
            frame.pts, frame.time_base, frame.colorspace = time, Fraction(1, 25), 1
            container.mux(video.encode(frame))
        tone = av.AudioFrame.from_ndarray(np.sin(np.arange(3000, dtype="f4"))[None], format="fltp", layout="mono")
        tone.sample_rate, tone.pts = 8000, 0
        container.mux([*video.encode(), *audio.encode(tone), *audio.encode()])


def facts(path):
    with av.open(str(path)) as container:
        sound = [bytes(packet) for packet in container.demux(audio=0)]
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        frames = [
            (f.time, f.rotation, f.format.name, f.colorspace, f.color_primaries, f.color_trc)
            for f in container.decode(stream)
        ]
        return frames, stream.sample_aspect_ratio, b"".join(sound)


@pytest.mark.parametrize(
    ("suffix", "codec", "pixels", "sound"),
    [
        (".mp4", "libx264", "yuv420p", "aac"),
        (".mov", "prores_ks", "yuv422p10le", "pcm_s16le"),
        (".mkv", "libx264", "yuv420p10le", "flac"),
        (".avi", "ffv1", "yuv420p", "pcm_s16le"),
    ],
)
def test_video_keeps_rotation_timing_aspect_tags_depth_and_sound(tmp_path, suffix, codec, pixels, sound):
    film(source := tmp_path / f"x{suffix}", codec, pixels, [0, 1, 2, 5, 6, 7], sound)
    before, target = io.read(source).values, rewritten(source)
    assert before.shape[1:3] == ((16, 32) if suffix == ".avi" else (32, 16))
    assert facts(target) == facts(source)
    error = np.abs(io.read(target).values.astype(int) - before).mean() / np.iinfo(before.dtype).max
    assert error <= (0 if suffix in (".mkv", ".avi") else 0.005)


def test_new_pixels_get_the_videos_own_colour_matrix_and_a_loss_is_named(tmp_path):
    film(tmp_path / "x.mkv", "ffv1", "yuv444p", [0, 1, 2], "flac")
    document = io.read(tmp_path / "x.mkv")
    painted = replace(document, values=np.broadcast_to(np.uint8([30, 200, 60]), document.values.shape))
    for name in ("out.mkv", "out.mp4"):
        io.write(tmp_path / name, painted)
        assert np.abs(io.read(tmp_path / name).values.astype(int) - painted.values).max() <= 2
    with pytest.warns(UserWarning, match="cannot hold the input's sound, colour tags"):
        io.write(tmp_path / "out.y4m", painted)
