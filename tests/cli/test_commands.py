import json
import os
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tqdm
from PIL import Image

import torchtc as tc
from tests.processes import run_ranks
from tests.samples import covering, crop, smooth
from torchtc.cli import main

RGB = (255 * crop(24)).byte().permute(1, 2, 0).numpy().clip(1, 254)
MASK = tc.data.scratch_mask((24, 24)).numpy()
STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(RGB * MASK[..., None]).save("black.png")
    Image.fromarray(MASK).save("mask.png")

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_every_way_to_mark_the_gaps_gives_the_librarys_result(run):
    Image.fromarray(~MASK).convert("RGB").save("holes.png")
    Image.fromarray(np.dstack([RGB, 255 * MASK.astype(np.uint8)])).save("clear.png")
    Image.fromarray(np.where(MASK[..., None], RGB, np.uint8([255, 0, 255]))).save("pink.png")
    expected = tc.complete(RGB, MASK, method="tv")
    for marks in (
        "black.png --mask mask.png",
        "black.png --holes holes.png",
        "black.png --missing-value 0",
        "pink.png --missing-value 255,0,255",
        "pink.png --missing-value #f0f",
        "clear.png",
    ):
        assert f"{100 * (~MASK).mean():.3g}% missing" in run(f"complete {marks} -o out.png --method tv --overwrite")
        np.testing.assert_array_equal(tc.io.read("out.png").values, expected)
    assert tc.io.read("out.png").transparent is None


def test_damage_complete_score(run):
    Image.fromarray(RGB).save("clean.png")
    run("damage clean.png -o hurt.png --observed 0.6")
    summary = json.loads(run("complete hurt.png --mask hurt-mask.png -o out.png --effort fast --json --preview p.png"))
    assert (summary["missing"], summary["chosen"]) == (pytest.approx(0.4, abs=0.03), "smooth")
    scores = json.loads(run("score out.png clean.png --json"))
    assert scores["psnr"] == pytest.approx(float(tc.metrics.psnr(tc.io.read("out.png").values, RGB)), abs=1e-3)
    assert summary["rmse"] == pytest.approx(scores["rmse"] / 0.4**0.5, rel=0.6)
    assert tc.io.read("p.png").values.shape[1] > 2 * 24
    assert list(json.loads(run("models --json"))) == tc.list_models()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("black.png -o out.png", "Nothing is missing"),
        ("black.png --mask mask.png -o black.png", "--overwrite"),
        ("black.png --mask mask.png -o nowhere/out.png", "does not exist"),
        ("black.png --mask mask.png -o out.xyz", "no known format"),
        ("black.png --mask mask.png -o out.csv", "holds a matrix"),
        ("black.png --mask mask.png -o out.png --method tv --effort fast", "no option 'effort'"),
        ("black.png --mask mask.png -o out.png --device abacus", "not available"),
        ("black.png --missing-value 1,2 -o out.png", "channels"),
        ("absent.png -o out.png", "does not exist"),
        ("*.jpg -o out", "No file"),
    ],
)
def test_mistakes_get_one_line_before_any_work(run, monkeypatch, arguments, message):
    monkeypatch.setattr(tc.models.Model, "solve", lambda *_, **__: pytest.fail("the work began"))
    (line,) = run(f"complete {arguments}", status=1).splitlines()
    assert message in line
    assert sorted(path.name for path in Path().iterdir()) == ["black.png", "mask.png"]


def test_voxel_sizes_set_the_smoothness_weights(run):
    x = np.where(covering((8, 9, 7)), smooth(8, 9, 7), np.nan)
    nibabel.Nifti1Image(x, np.diag([1, 1, 8, 1])).to_filename("x.nii")
    run("complete x.nii -o out.nii --method lrtv --preview p.png")
    expected = tc.complete(x, method="lrtv", tv_weights=[8 / 17, 8 / 17, 1 / 17])
    np.testing.assert_allclose(tc.io.read("out.nii").values, expected, atol=1e-5)


def test_columns_in_different_units_are_each_filled_well(run):
    wave = np.sin(np.arange(60) / 5)
    clean = np.stack([1e5 + 900 * wave, 0.01 * wave, 20 - 3 * wave], 1)
    tc.io.write("t.csv", np.where(covering(clean.shape, 0.8), clean, np.nan))
    run("complete t.csv -o out.csv --method smooth")
    assert (np.abs(tc.io.read("out.csv").values - clean).mean(0) < 0.02 * clean.std(0)).all()


def test_a_checkpoint_completes_an_8_bit_picture(run):
    run(f"complete black.png --mask mask.png -o out.png --checkpoint {STORED / 'checkpoint-v1.pt'}")
    expected = tc.complete(RGB.transpose(2, 0, 1), MASK, method=tc.load(STORED / "checkpoint-v1.pt"))
    assert np.abs(tc.io.read("out.png").values.astype(int) - expected.transpose(1, 2, 0)).max() <= 1


def make_files():
    Path("in").mkdir()
    arrays = {
        f"{i}.npy": np.where(covering(s), smooth(*s, seed=i), np.nan) for i, s in enumerate([(8, 9), (7, 7), (8, 9)])
    }
    for name, values in arrays.items():
        np.save(f"in/{name}", values)
    return arrays


def test_many_files_survive_bad_ones_and_a_rerun_skips_what_is_done(run):
    arrays = make_files()
    Path("in/torn.npy").write_bytes(b"\x93NUMPY")
    np.save("in/infinite.npy", np.where(np.eye(8, 9), np.inf, arrays["0.npy"]))
    errors = run("complete in -o out --method tv --quiet", status=1).splitlines()
    assert sorted("torn" in line for line in errors) == [False, True]
    for name, values in arrays.items():
        np.testing.assert_allclose(np.load(f"out/{name}"), tc.complete(values, method="tv"), atol=1e-5)
    Path("out/1.npy").unlink()
    summary = json.loads(run("complete in/?.npy -o out --method tv --json"))
    assert [file["status"] for file in summary["files"]] == ["skipped", "completed", "skipped"]


def test_two_ranks_share_files_and_tiles_and_give_the_result_of_one(run):
    make_files()
    run("complete in -o one --method tv")
    assert "3 completed" in run_ranks(2, "complete", "in", "-o", "two", "--method", "tv")[0]
    for path in Path("one").iterdir():
        np.testing.assert_allclose(np.load(Path("two") / path.name), np.load(path), atol=1e-5)
    x = np.where(covering((70, 60)), smooth(70, 60), np.nan)
    with h5py.File("x.h5", "w") as file:
        file["x"] = x
    options = ["--method", "smooth", "--memory", "1MB"]
    assert "tiles" in run(f"complete x.h5 -o one.npy {' '.join(options)} --preview p.png")
    run_ranks(2, "complete", "x.h5", "-o", "two.h5", *options)
    np.testing.assert_array_equal(tc.io.read("two.h5").values, np.load("one.npy"))
    np.testing.assert_array_equal(np.load("one.npy"), tc.complete(x, method="smooth", memory="1MB"))


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize(
    "job", ["black.png -o out.png", "many.npy -o out.npy --memory 1MB --layout BHW", "bl*.png -o out"]
)
def test_a_job_has_one_bar_and_only_on_a_terminal(run, monkeypatch, job, terminal):
    shown, begin = [], tqdm.std.tqdm.__init__

    def counted(bar, *arguments, **options):
        begin(bar, *arguments, **options)
        shown.extend([] if bar.disable else [bar])

    monkeypatch.setattr(tqdm.std.tqdm, "__init__", counted)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: terminal)
    np.save("many.npy", RGB.transpose(2, 0, 1))
    run(f"complete {job} --mask mask.png --max-iter 3 --tol 0")
    assert len(shown) == terminal


def test_what_is_known_has_flags_that_give_the_librarys_result(run):
    hours = np.flatnonzero(np.arange(130) % 6 != 4)
    x = np.stack([np.sin(hours / 7).clip(-0.8), 1e3 * np.cos(hours / 7)], 1).round(4)
    x[5::9, 0] = x[40:50, 1] = np.nan
    lines = [f"{np.datetime64('2024-03-01T00:00') + 60 * h},{a},{b}" for h, (a, b) in zip(hours, x, strict=True)]
    Path("t.csv").write_text("\n".join(["when,a,b", *lines]).replace("nan", ""))
    flags = "--coords when --bounds -0.8,-inf none --max-gap 4 --effort fast --std std.csv --preview p.png"
    assert "Left missing: 10 entries" in run(f"complete t.csv -o out.csv {flags}")
    known = {"coords": {0: hours}, "bounds": ([-0.8, None], None), "max_gap": 4}
    expected = tc.solve(x, effort="fast", uncertainty=True, **known)
    np.testing.assert_allclose(tc.io.read("out.csv").values, expected.value, rtol=1e-6)
    np.testing.assert_allclose(tc.io.read("std.csv").values, expected.std, rtol=1e-6)
    assert Path("std.csv").read_text().startswith("when,a,b\n2024-03-01T00:00,")


def test_a_region_keeps_its_marker_and_classes_and_angles_have_flags(run):
    x = np.where(np.arange(24) < 12, 350, 10) * np.ones((24, 1), np.int16)
    x[:4] = x[10:14, 11] = -9999
    np.save("x.npy", x)
    np.save("inside.npy", np.arange(24)[:, None] >= np.full(24, 4))
    command = "complete x.npy -o out.npy --missing-value -9999 --region inside.npy --method smooth --overwrite"
    run(f"{command} --categorical")
    assert np.load("out.npy")[:, 11].tolist() == [-9999] * 4 + [350] * 20
    run(f"{command} --period 360 --option spacing=[1,1]")
    assert 350 < np.load("out.npy")[12, 11] < 360


def test_a_picture_gets_a_map_of_its_errors(run):
    run("complete black.png --mask mask.png -o out.png --effort fast --std std.npy --preview p.png")
    np.testing.assert_array_equal(np.load("std.npy").all(2), ~MASK)
    assert tc.io.read("p.png").values.shape[1] > 3 * 384
    assert "Write .npy" in run("complete black.png --mask mask.png -o o.png --std std.png", status=1)


@pytest.mark.parametrize("changed", ["in/a.npy", "masks/a.npy"])
def test_a_rerun_does_not_pass_over_an_input_that_has_changed(folder, capsys, changed):
    for name in "ab":
        for kind, values in (("in", np.sin(np.arange(30) / 4)), ("masks", np.arange(30) != 9)):
            (folder / kind).mkdir(exist_ok=True)
            np.save(f"{kind}/{name}.npy", values)
    command = ["complete", "in", "--mask", "masks", "-o", "out", "--method", "smooth"]
    assert main(command) == main(command) == 0
    np.save(changed, np.load(changed)[::-1])
    os.utime(changed, (0, 0))  # as when it is unpacked from an archive
    capsys.readouterr()
    assert main(command) == 1
    said = capsys.readouterr()
    assert f"{changed} has changed" in said.err and "--overwrite" in said.err and "1 skipped, 1 failed" in said.out
    os.remove("out/a.npy")
    assert main(command) == 0
