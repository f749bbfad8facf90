"""What was released keeps working. ``tests/documents.py`` also runs the programs in the released docs."""

import csv
import shutil
from pathlib import Path

import pytest
import torch

import torchtc as tc
from tests.release.surface import surface
from torchtc.cli import main
from torchtc.experiments.schema import Experiment
from torchtc.io.config import load_config
from torchtc.training.schema import Training

STORED = Path(__file__).parent.parent / "stored"
STATES = torch.load(STORED / "state-dicts-v1.pt", weights_only=True)
CHOSEN = torch.load(STORED / "chosen-v1" / "results.pt", weights_only=True)
RECORDED = sorted(path for path in STORED.glob("models-*/*.pt") if path.stem != "results")


def test_nothing_has_left_the_public_surface():
    assert sorted(set((STORED / "surface.txt").read_text().splitlines()) - set(surface())) == []


@pytest.mark.parametrize("case", STATES["cases"], ids=lambda case: case["method"])
def test_a_version_1_state_dict_gives_its_result(case):
    model = tc.get_model(case["method"], **case["options"])
    model.load_state_dict(case["state_dict"])
    torch.testing.assert_close(model(STATES["x"].double(), STATES["mask"]).float(), case["result"])


@pytest.mark.parametrize("path", sorted(STORED.glob("configs-v1/*.yaml")), ids=lambda path: path.stem)
def test_a_version_1_config_loads(path):
    assert load_config(path, Training if path.stem.startswith("train") else Experiment).version == 1


def test_a_version_1_experiment_gives_its_scores(tmp_path):
    assert main(["run", str(STORED / "experiment-v1.yaml"), "-o", str(tmp_path), "--device", "cpu"]) == 0
    tables = (STORED / "experiment-v1.csv", tmp_path / "results.csv")
    for then, now in zip(*(csv.DictReader(path.read_text().splitlines()) for path in tables), strict=True):
        assert float(now["psnr"]) == pytest.approx(float(then["psnr"]), abs=0.01)


def test_a_version_1_training_run_resumes_to_its_result(tmp_path):
    path = shutil.copy(STORED / "training-v1-half.pt", tmp_path)
    assert main(["train", str(STORED / "training-v1.yaml"), "-o", str(path), "--device", "cpu"]) == 0
    expected = tc.load(STORED / "training-v1-whole.pt").state_dict()
    torch.testing.assert_close(tc.load(path).state_dict(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["chosen", "unrolled"])
def test_a_saved_model_gives_its_result(name):
    expected = torch.load(STORED / "saved-v1-results.pt", weights_only=True)[name]
    result = tc.load(STORED / f"saved-v1-{name}.pt")(STATES["x"].double(), STATES["mask"])
    torch.testing.assert_close(result, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", CHOSEN)
def test_a_version_1_solution_model_gives_its_result_and_takes_its_state_dict(name):
    case, model = CHOSEN[name], tc.load(STORED / "chosen-v1" / f"{name}.pt")
    model.load_state_dict(case["state_dict"])
    result = model(case["x"][None].double(), case["mask"])[0].float()
    assert ((result - case["result"]) / case["x"].std(0)).abs().max() < 1e-3


@pytest.mark.parametrize("path", RECORDED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_recorded_model_gives_its_result(path):
    case = torch.load(path.with_name("results.pt"), weights_only=True)[path.stem]
    result = tc.load(path)(case["x"][None], case["mask"][None])[0]
    assert (result - case["result"]).abs().max() < 5e-3 * case["x"].std()
