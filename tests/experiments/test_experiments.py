import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchtc as tc
from tests.samples import smooth
from torchtc.cli import main
from torchtc.experiments import runner
from torchtc.experiments.report import Case, residual_curves
from torchtc.experiments.schema import Damage, Data, Experiment
from torchtc.io.config import load_config

CONFIG = """
version: 1
studies:
  - name: small
    convergence: true
    metrics: [psnr, ssim, sam]
    data:
      - {name: cube, file: cube.npy, peak: 1, layout: HWS, slices: 2}
      - {name: picture, layout: HWC, crop: [[0, 16], [0, 16]]}
    damage: [{name: half, observed: 0.5}]
    methods: [tv, {method: lrtv, name: loose, options: {tol: 1e-1}}]
"""
ONE = """
version: 1
studies:
- {name: one, metrics: [psnr, ssim], data: [{name: x, file: x.npy}], damage: [{name: half}], methods: [smooth]}
"""


@pytest.fixture
def run(tmp_path):
    np.save(tmp_path / "cube.npy", smooth(12, 13, 6))

    def run(config=CONFIG, *flags):
        (tmp_path / "c.yaml").write_text(config)
        return main(["run", str(tmp_path / "c.yaml"), "--data", str(tmp_path), "-o", str(tmp_path / "out"), *flags])

    return run


@pytest.mark.parametrize(
    ("values", "options", "scaled"),
    [
        (np.array([51.0, 249.0]), {}, [0.2, 249 / 255]),
        (np.array([51, 102], np.uint8), {}, [0.2, 0.4]),
        (np.array([51.0, 102.0]), {"peak": 255}, [0.2, 0.4]),
        (np.array([0.2, 0.95]), {}, [0.2, 0.95]),
        (np.array([3.0, -6.0]), {}, [0.5, -1]),
        (np.array([0.003, 0.006]), {}, [0.5, 1]),
    ],
)
def test_data_is_divided_by_its_peak(tmp_path, values, options, scaled):
    np.save(tmp_path / "x.npy", values)
    assert Data(name="x", file="x.npy", **options).load(tmp_path).tolist() == pytest.approx(scaled)


@pytest.mark.parametrize("scale", ["peak", "none"])
def test_scores_do_not_depend_on_the_units(run, tmp_path, scale):
    scores = []
    for unit in (1, 1e-3, 1e3):
        np.save(tmp_path / "x.npy", (9 * smooth(12, 13, 6)).round() * unit)
        assert run(ONE.replace("x.npy", f"x.npy, scale: {scale}")) == 0
        (row,) = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
        scores.append([float(row["psnr"]), float(row["ssim"])])
    np.testing.assert_allclose(scores[1:], [scores[0]] * 2, atol=0.01)


@pytest.mark.parametrize("name", ["results.csv", "results.md", "one.png"])
def test_a_stranger_s_file_is_kept_and_an_earlier_report_is_replaced(run, tmp_path, capsys, name):
    config = ONE.replace("x.npy", "cube.npy")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("precious")
    assert run(config) == 1 and "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["precious"]
    assert run(config, "--overwrite") == run(config.replace("name: one", "name: two")) == run(config) == 0
    assert (tmp_path / "out" / name).read_bytes() != b"precious"


def test_names_stay_text_and_each_study_has_its_figure(run, tmp_path):
    name = r"_a|b <i>*$\bad{$ [x](y)"
    config = ONE.replace("x.npy", "cube.npy").replace("name: one", "name: 'a b', convergence: true")
    config = config.replace("[smooth]", f"[{{method: tv, name: '{name}'}}]").replace("name: half", f"name: '{name}'")
    assert run(config + config.splitlines()[-1].replace("'a b'", "'A/b'")) == 0
    report = (tmp_path / "out/results.md").read_text()
    assert r"| \_a\|b &lt;i&gt;\*\$\\bad{\$ \[x\](y) |" in report
    assert len({path.name.lower() for path in (tmp_path / "out").glob("*.png")}) == 4
    case = Case("s", name, name, name, {}, [1, 0.1], None)
    assert [text.get_text() for text in residual_curves([case]).axes[0].get_legend().get_texts()] == [name]


def test_unknown_entries_whole_fibres_and_a_painted_mask(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(60).reshape(5, 4, 3) - 1)
    clean = Data(name="x", file="x.npy", missing_value=-1, peak=255).load(tmp_path)
    assert clean.flatten()[[0, 52]].tolist() == pytest.approx([np.nan, 0.2], nan_ok=True)
    damaged, mask = Damage(name="fibres", along=[2]).apply(clean, None, tmp_path, 0)
    assert damaged.isfinite().all()
    assert not mask[0, 0, 0]
    assert set(mask[1:].sum(2).flatten().tolist()) == {0, 3}
    painted = np.full((5, 4, 3), 9, np.uint8)
    painted[1, 2], painted[3, 3, 0] = 0, 0
    Image.fromarray(painted).save(tmp_path / "m.png")
    _, mask = Damage(name="painted", file="m.png", missing_value=0).apply(clean, "HWC", tmp_path, 0)
    assert (~mask).nonzero().tolist() == [[0, 0, 0], [1, 2, 0], [1, 2, 1], [1, 2, 2]]


def test_an_interrupted_run_resumes_and_reports_the_right_score(run, tmp_path, monkeypatch):
    calls, solve = [], runner._solve

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(runner, "_solve", interrupted)
    assert (run(), run(), len(calls)) == (130, 0, 5)
    first, *others = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    x = smooth(12, 13, 6)
    expected = tc.metrics.psnr(tc.complete(x, tc.data.entry_mask(x.shape), method="tv"), x, axis=2).mean()
    assert (float(first["psnr"]), len(others)) == (pytest.approx(float(expected), abs=1e-3), 3)
    assert f"| cube | half | {expected:.2f} |" in (tmp_path / "out/results.md").read_text()
    assert (tmp_path / "out/small-convergence.png").exists()
    assert (run(CONFIG.replace("1e-1", "2e-1")), len(calls)) == (0, 7)  # only the changed method runs again


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("observed:", "observd:", "studies[0].damage[0].observd"),
        ("0.5", "50", "studies[0].damage[0].observed"),
        ("observed:", "along: [3], observed:", "studies[0].damage[0]: along"),
        ("[tv,", "[tw,", "studies[0].methods[0].method"),
        ("tol:", "toll:", "studies[0].methods[1].options: lrtv has no option 'toll'"),
        ("cube.npy", "none.npy", "studies[0].data[0]"),
        ("HWS", "HW", "studies[0].data[0]: layout"),
        ("name: loose", "name: tv", "studies[0].methods"),
        ("version: 1", "version: 2", "version"),
        ("version: 1", "seed: 1\nseed: 2", "'seed' is given twice"),
    ],
)
def test_a_mistake_is_reported_with_its_key_before_any_work(run, tmp_path, capsys, old, new, key):
    assert run(CONFIG.replace(old, new)) == 1
    assert key in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["yokota", "song", "benchettou", "zeng", "default", "methods", "gaps"])
def test_the_shipped_configs_name_real_models_and_options(name):
    for study in load_config(Path(__file__).parent.parent.parent / f"configs/{name}.yaml", Experiment).studies:
        for method in study.methods:
            assert runner._model(method, study.data[0], study.damage[0]).name == method.method
