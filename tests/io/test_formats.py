import errno
import struct
import zlib
from dataclasses import replace
from fractions import Fraction

import av
import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from tests.samples import crop
from torchtc import io

RGB = (255 * crop(24)[:, :18]).byte().permute(1, 2, 0).numpy()
DEEP = RGB.astype(np.uint16) * 250 + 7
CLIP = np.stack([RGB, RGB, RGB[::-1]]) // 64 * 64
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def rewritten(source, change=lambda values: values, **options):
    document, target = io.read(source, **options), source.with_name(f"out-{source.name}")
    io.write(target, replace(document, values=change(document.values)))
    return target


@pytest.mark.parametrize(
    ("suffix", "values"),
    [(s, RGB) for s in (".png", ".bmp", ".webp", ".tif", ".npy", ".npz", ".pt", ".mat", ".h5", ".nii.gz")]
    + [(s, v) for s in (".png", ".tif") for v in (RGB[..., 0], DEEP, DEEP[..., 0])]
    + [(".tif", (CLIP[..., 0] / 7).astype(np.float32)), (".csv", RGB[..., 0] / 7), (".tsv", RGB[..., 0] / 7)]
    + [(".avi", CLIP), (".avi", CLIP[..., 0]), (".gif", CLIP), (".y4m", CLIP[..., 0])],
)
def test_lossless_formats_keep_every_bit_and_refuse_a_truncated_file(tmp_path, suffix, values):
    path = tmp_path / f"x{suffix}"
    io.write(path, values)
    result = io.read(rewritten(path)).values
    assert result.dtype == values.dtype
    np.testing.assert_array_equal(result, values)
    for content in (b"", path.read_bytes()[: path.stat().st_size * 3 // 4 + 3], b"\x89PNG and then nothing\0"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"\ACannot read [^\n]*\Z"):
            io.read(path)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_pictures_are_read_upright_and_keep_orientation_and_profile(tmp_path, orientation, suffix):
    exif, path = Image.Exif(), tmp_path / f"x{suffix}"
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(path, exif=exif, icc_profile=PROFILE)
    with Image.open(path) as before, Image.open(rewritten(path)) as after:
        np.testing.assert_array_equal(io.read(path).values, ImageOps.exif_transpose(before))
        assert (after.getexif()[0x0112], after.info["icc_profile"]) == (orientation, PROFILE)
        assert np.abs(np.asarray(after, int) - before).mean() <= (0 if suffix == ".png" else 2)


def test_alpha_palette_and_deep_colour(tmp_path):
    rgba = np.dstack([DEEP, np.arange(18 * 24, dtype=np.uint16).reshape(18, 24)])
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(rgba.copy()))
    document = io.read(tmp_path / "deep.png")
    assert np.argwhere(document.transparent).tolist() == [[0, 0]]
    io.write(tmp_path / "out.png", replace(document, meta=replace(document.meta, icc_profile=PROFILE)))
    np.testing.assert_array_equal(imagecodecs.png_decode((tmp_path / "out.png").read_bytes()), rgba)
    assert io.read(tmp_path / "out.png").meta.icc_profile == PROFILE
    palette = Image.fromarray(RGB).quantize(16)
    for name in ("palette.png", "palette.tif"):
        palette.save(tmp_path / name)
        np.testing.assert_array_equal(io.read(rewritten(tmp_path / name)).values, palette.convert("RGB"))


def test_tiff_stacks_keep_their_axes(tmp_path):
    stack = np.arange(5 * 2 * 6 * 7, dtype=np.uint16).reshape(5, 2, 6, 7)
    tifffile.imwrite(tmp_path / "x.tif", stack, imagej=True, metadata={"axes": "ZCYX", "spacing": 2.5})
    assert io.read(tmp_path / "x.tif").layout == "DCHW"
    with tifffile.TiffFile(rewritten(tmp_path / "x.tif")) as file:
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("ZCYX", 2.5)
        np.testing.assert_array_equal(file.asarray(), stack)


def save_hdf5(path, variables, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, values in variables.items():
            file[name] = values.T if matlab else values
            file[name].attrs["MATLAB_class"] = np.bytes_("int16")
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.npz", lambda path, variables: np.savez_compressed(path, **variables)),
        ("x.pt", lambda path, variables: torch.save({k: torch.tensor(v) for k, v in variables.items()}, path)),
        ("x.mat", scipy.io.savemat),
        ("x.mat", lambda path, variables: save_hdf5(path, variables, matlab=True)),
        ("x.h5", save_hdf5),
    ],
)
def test_containers_keep_their_other_variables(tmp_path, name, save):
    cube, other = np.arange(24, dtype=np.int16).reshape(2, 3, 4), np.eye(3, dtype=np.int16)
    save(tmp_path / name, {"cube": cube, "other": other})
    with pytest.raises(ValueError, match=r"--key.*cube \(2, 3, 4\), other"):
        io.read(tmp_path / name)
    target = rewritten(tmp_path / name, lambda values: values + 1, key="cube")
    np.testing.assert_array_equal(io.read(target, key="cube").values, cube + 1, strict=True)
    np.testing.assert_array_equal(io.read(target, key="other").values, other, strict=True)


def test_nifti_keeps_affine_header_and_scaling(tmp_path):
    raw, affine = np.arange(120, dtype=np.int16).reshape(2, 3, 4, 5), np.diag([1.0, 2, 4, 1])
    image = nibabel.Nifti1Image(raw, affine)
    image.header.set_slope_inter(0.3, -7)
    image.header["descrip"] = b"a scan"
    image.to_filename(tmp_path / "x.nii")
    document, out = io.read(tmp_path / "x.nii"), nibabel.load(rewritten(tmp_path / "x.nii"))
    assert (document.layout, document.spacing) == ("HWDT", (1, 2, 4, None))
    np.testing.assert_allclose(document.values, 0.3 * raw - 7, atol=1e-5)
    np.testing.assert_array_equal(out.dataobj.get_unscaled(), raw, strict=True)
    assert (out.header["descrip"], out.dataobj.inter, (out.affine == affine).all()) == (b"a scan", -7, True)


@pytest.mark.parametrize(
    ("suffix", "rate"), [(".mp4", Fraction(30000, 1001)), (".avi", 12), (".y4m", 12), (".gif", 20)]
)
def test_video_keeps_rate_and_count(tmp_path, suffix, rate):
    io.write(tmp_path / "plain.mkv", CLIP)
    plain = io.read(tmp_path / "plain.mkv")
    io.write(tmp_path / f"x{suffix}", replace(plain, meta=replace(plain.meta, rate=rate, times=())))
    document = io.read(rewritten(tmp_path / f"x{suffix}"))
    assert (document.meta.rate, document.values.shape) == (rate, CLIP.shape)
    assert np.abs(document.values.astype(int) - CLIP).mean() < 16


def test_subsampled_y4m_keeps_the_samples_that_did_not_change(tmp_path):
    planes = np.random.default_rng(0).integers(16, 235, (2, 12, 8), dtype=np.uint8)
    path = tmp_path / "x.y4m"
    path.write_bytes(b"YUV4MPEG2 W8 H8 F25:1 Ip C420jpeg\n" + b"".join(b"FRAME\n" + p.tobytes() for p in planes))

    def blot(values):
        values[0, 3, 3] = 255 - values[0, 3, 3]
        return values

    with av.open(str(rewritten(path, blot))) as container:
        changed = np.stack([frame.to_ndarray() for frame in container.decode(video=0)]) != planes
    assert np.argwhere(changed).tolist() == [[0, 3, 3]]


def test_a_folder_of_frames_is_in_natural_order(tmp_path):
    (tmp_path / "in").mkdir()
    for number in (10, 9, 1):
        io.write(tmp_path / f"in/f{number}.png", RGB * 0 + number)
    assert io.read(rewritten(tmp_path / "in")).values[:, 0, 0, 0].tolist() == [1, 9, 10]
    assert {path.name for path in (tmp_path / "out-in").iterdir()} == {"f1.png", "f9.png", "f10.png"}


def test_masks_as_people_draw_them(tmp_path):
    white = np.ones((32, 32), bool)
    white[8:16, 8:24] = False
    grey = (255 * white).astype(np.uint8)
    for name, pixels in {
        "grey.jpg": grey,
        "soft.png": np.dstack([np.where(white, 200, 60).astype(np.uint8)] * 3),
        "ones.png": white.astype(np.uint8),
        "black-on-clear.png": np.dstack([grey * 0] * 3 + [255 - grey]),
        "red-on-white.png": np.dstack([grey * 0 + 255, grey, grey]),
    }.items():
        Image.fromarray(pixels).save(tmp_path / name)
        np.testing.assert_array_equal(io.read_mask(tmp_path / name), white, name)


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_no_pickle_is_run(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "x.npy", np.array([trap]))
    np.savez(tmp_path / "x.npz", x=np.array([trap, trap]))
    torch.save({"x": trap}, tmp_path / "x.pt")
    for name in ("x.npy", "x.npz", "x.pt"):
        with pytest.raises(ValueError, match=r"pickled|no numeric"):
            io.read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_huge_claim_is_refused_and_the_limit_can_be_moved(tmp_path):
    io.write(tmp_path / "x.png", RGB)
    with pytest.raises(ValueError, match="--max-size"):
        io.read(tmp_path / "x.png", max_bytes=100)
    png = (tmp_path / "x.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + png[24:29]
    (tmp_path / "x.png").write_bytes(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:])
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f4", chunks=(8, 8))
    torch.save(torch.zeros(1).expand(10**6, 10**6), tmp_path / "x.pt")
    for name in ("x.png", "x.h5", "x.pt"):
        with pytest.raises(ValueError, match="header claims"):
            io.read(tmp_path / name)


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fill(file, *_, **__):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    io.write(tmp_path / "x.npy", RGB)
    with pytest.raises(FileExistsError):
        io.write(tmp_path / "x.npy", DEEP)
    monkeypatch.setattr(np, "save", fill)
    with pytest.raises(OSError, match="No space"):
        io.write(tmp_path / "x.npy", DEEP, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), RGB)
