import zipfile
from functools import partial
from pathlib import Path

import pytest
import torch
from torchvision.transforms import v2

import torchtc as tc
from tests.processes import run_ranks
from tests.samples import covering, crop, smooth
from torchtc.cli import main
from torchtc.training import checkpoint, trainer
from torchtc.training.crops import Crops
from torchtc.training.schema import Training

CONFIG = """
method: lrtv
options: {solver: pds, step_rule: fixed, max_iter: 3}
crop: 12
steps: 6
batch_size: 4
save_every: 2
"""
STORED = Path(__file__).parent.parent / "stored"


def train(folder, name, config=CONFIG, *extra):
    (folder / "c.yaml").write_text(config)
    return main(["train", str(folder / "c.yaml"), "-o", str(folder / name), "--device", "cpu", *extra])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    assert train(folder, "whole.pt") == 0
    return folder / "whole.pt"


@pytest.mark.parametrize("loss", ["supervised", "self-supervised"])
def test_training_on_a_folder_raises_the_validation_psnr(tmp_path, loss):
    for i in range(5):
        tc.io.write(tmp_path / f"{i}.png", (255 * crop(24, 30 * i)).byte().permute(1, 2, 0))
    assert train(tmp_path, "m.pt", f"{CONFIG}loss: {loss}", "--data", str(tmp_path)) == 0
    scores = checkpoint.read(tmp_path / "m.pt")["training"]["scores"]
    assert scores[-1][1] > scores[0][1] + 0.1


@pytest.mark.parametrize("name", ["table.csv", "video.npy", "float.tif"])
def test_any_file_trains_on_its_own_gaps_and_its_checkpoint_completes_it(tmp_path, name):
    shape = {"table.csv": (200, 3), "video.npy": (52, 12, 12), "float.tif": (64, 20)}[name]
    x = (
        smooth(*shape)
        + 0.1 * (torch.arange(shape[-1]) + torch.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))).sin()
    ) * 300
    tc.io.write(tmp_path / name, x.masked_fill(~covering(shape, 0.7), torch.nan))
    config = "method: unrolled\noptions: {width: 8, max_iter: 2}\ncrop: 12\n"
    config += "loss: self-supervised\nsteps: 25\nbatch_size: 4\n"
    assert (
        train(
            tmp_path,
            "m.pt",
            f"{config}optimiser: muon\nschedule: decay\nlearning_rate: 0.02",
            "--data",
            str(tmp_path / name),
        )
        == 0
    )
    scores = checkpoint.read(tmp_path / "m.pt")["training"]["scores"]
    assert scores[-1][1] > scores[0][1] + 0.3
    assert (
        main(["complete", str(tmp_path / name), "-o", str(tmp_path / "o.npy"), "--checkpoint", str(tmp_path / "m.pt")])
        == 0
    )
    letters = tc.load(tmp_path / "m.pt").layout
    untrained = tc.complete(
        x, covering(shape, 0.7), method=tc.get_model("unrolled", layout=letters[-x.ndim :])
    ).detach()
    assert tc.metrics.rse(tc.io.read(tmp_path / "o.npy").values, x) < tc.metrics.rse(untrained, x)


def test_self_supervision_hides_whole_pixels_where_those_are_missing():
    config = Training(method="tv", loss="self-supervised", damage={"mask": "pixels", "observed": 0.6})
    _, mask, _, held = Crops(config, validation=False)[0]
    assert torch.equal(held.any(0), held.all(0))
    assert float(held.sum() / mask.sum()) == pytest.approx(0.1, abs=0.04)


def test_muon_resumes_to_the_same_result(tmp_path):
    config = "method: unrolled\noptions: {width: 4, max_iter: 2}\ncrop: 8\nbatch_size: 2\noptimiser: muon\nsteps: "
    assert [train(tmp_path, name, config + steps) for name, steps in (("a.pt", "4"), ("b.pt", "2"), ("b.pt", "4"))] == [
        0
    ] * 3
    torch.testing.assert_close(*(tc.load(tmp_path / name).state_dict() for name in ("a.pt", "b.pt")), atol=0, rtol=0)


def test_the_self_supervised_loss_ignores_the_clean_crop():
    config, model = Training(method="tv", loss="self-supervised"), tc.get_model("tv", max_iter=2, tol=0)
    damaged, mask, clean, held = Crops(config, validation=False).batch(range(2), "cpu")
    errors = [
        trainer._errors(config, "CHW", model, [damaged, mask, target, held]) for target in (clean, clean * torch.nan)
    ]
    assert torch.equal(*errors)
    assert errors[0].min() > 0


def test_a_run_that_dies_while_saving_resumes_to_the_same_result(trained, tmp_path, monkeypatch):
    save, calls = torch.save, []

    def dying(content, file):
        calls.append(None)
        if len(calls) == 2:
            file.write(b"half a checkpoint")
            raise KeyboardInterrupt
        save(content, file)

    monkeypatch.setattr(torch, "save", dying)
    assert (train(tmp_path, "m.pt"), train(tmp_path, "m.pt"), len(calls)) == (130, 0, 4)
    torch.testing.assert_close(tc.load(tmp_path / "m.pt").state_dict(), tc.load(trained).state_dict(), atol=0, rtol=0)
    assert train(tmp_path, "m.pt", CONFIG.replace("crop: 12", "crop: 16")) == 1


def test_a_compiled_run_gives_the_same_result(trained, tmp_path, monkeypatch):
    graphs = []
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda graph, _: graphs.append(graph) or graph)
    )
    assert train(tmp_path, "m.pt", CONFIG + "compile: true") == 0
    torch.testing.assert_close(
        tc.load(tmp_path / "m.pt").state_dict(), tc.load(trained).state_dict(), atol=1e-4, rtol=0
    )
    assert len(graphs) == 2


def test_two_processes_give_the_result_of_one(trained, tmp_path):
    run_ranks(2, "train", trained.parent / "c.yaml", "-o", tmp_path / "two.pt")
    x, mask = crop(16)[None], covering((3, 16, 16))
    torch.testing.assert_close(tc.load(tmp_path / "two.pt")(x, mask), tc.load(trained)(x, mask), atol=1e-4, rtol=0)


def test_a_version_1_checkpoint_still_gives_its_result():
    expected = torch.load(STORED / "checkpoint-v1-result.pt", weights_only=True)
    result = tc.load(STORED / "checkpoint-v1.pt")(expected["x"], expected["mask"])
    torch.testing.assert_close(result, expected["result"], atol=1e-4, rtol=0)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_checkpoints_get_clear_errors_and_run_no_code(trained, tmp_path):
    content, path = checkpoint.read(trained), tmp_path / "bad.pt"
    for changed, message in [
        (content | {"version": 3}, "newer"),
        (content | {"state_dict": {}}, "cannot be rebuilt"),
        (content | {"options": Trap(tmp_path / "sprung")}, "not a torchtc checkpoint"),
    ]:
        torch.save(changed, path)
        with pytest.raises(ValueError, match=message):
            tc.load(path)
    assert not (tmp_path / "sprung").exists()
    with zipfile.ZipFile(trained) as archive:
        weights = archive.read(next(name for name in archive.namelist() if name.endswith("data/0")))
    for damaged in (trained.read_bytes()[:-200], trained.read_bytes().replace(weights, weights[::-1]), b""):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            tc.load(path)


def test_the_transform_composes_with_torchvision():
    damage = tc.data.Damage("pixels", 0.4, "gaussian", 0.1)
    pipeline = v2.Compose([v2.ToImage(), v2.RandomCrop(40), v2.ToDtype(torch.float32, scale=True), damage])
    damaged, mask, clean = pipeline(v2.functional.to_pil_image(crop()))
    assert float(mask.float().mean()) == pytest.approx(0.4, abs=0.05)
    assert float((damaged - clean)[mask].std()) == pytest.approx(0.1, rel=0.1)
    assert not damaged[~mask].any()
