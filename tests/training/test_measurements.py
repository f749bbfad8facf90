"""``torchtc train`` on simulated measurements, and the patterns that it draws."""

import numpy as np
import pytest
import torch
import yaml

import torchtc as tc
from tests.samples import crop
from torchtc.cli import main
from torchtc.training import checkpoint

CONFIG = {"version": 1, "method": "unrolled", "layout": "THW", "crop": 10, "frames": 3, "batch_size": 4, "steps": 12}
SMALL = {"width": 4, "max_iter": 2}


def trained(**keys):
    np.save("frames.npy", torch.stack([crop(20, 30, 90 + t)[1] for t in range(16)]))
    with open("config.yaml", "w") as file:
        yaml.safe_dump(CONFIG | {"options": SMALL, "learning_rate": 0.01} | keys, file)
    return main(["train", "config.yaml", "--data", "frames.npy", "-o", "model.pt", "--device", "cpu"])


@pytest.mark.parametrize(
    "keys",
    [
        {"measurement": {"kind": "mri", "coils": 2, "centre": 2}},
        {"measurement": {"kind": "mri", "centre": 2}, "options": SMALL | {"architecture": "low_rank_plus_sparse"}},
        {"measurement": {"kind": "snapshot"}, "damage": {"noise": "gaussian", "sigma": 0.02}},
        {"measurement": {"kind": "snapshot"}, "loss": "self-supervised"},
        {"measurement": {"kind": "blur"}, "method": "tv", "options": {"max_iter": 2}},
    ],
    ids=str,
)
def test_training_lowers_the_error_and_the_checkpoint_opens(keys, folder):
    assert trained(**keys) == 0
    (_, untrained), (_, final) = checkpoint.read("model.pt")["training"]["scores"]
    assert final > untrained
    assert any(parameter.any() for parameter in tc.load("model.pt").parameters())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measurement": {"kind": "radar"}}, "measurement"),
        ({"measurement": {"kind": "mri"}, "damage": {"observed": 0.5}}, "its own sampling"),
        ({"measurement": {"kind": "mri"}, "layout": "HWT", "crop": 8}, "rows and columns last"),
        ({"measurement": {"kind": "snapshot"}, "layout": "DHW", "frames": None, "crop": 4}, "sums over T or S"),
        ({"frames": 5}, "frames: 5 is more than"),
        ({"layout": "DHW"}, "has no time"),
    ],
)
def test_a_config_that_cannot_work_says_why(keys, message, folder, capsys):
    assert trained(**keys) != 0
    assert message in capsys.readouterr().err


def test_lines_and_coils():
    mask = tc.data.line_mask((40, 32, 5), 0.25, centre=3)
    assert (mask.sum(1) == 8).all() and mask[:, 15:18].all()
    assert mask[:, 10:14].sum() > 3 * mask[:, :4].sum()
    torch.testing.assert_close(tc.data.coil_maps((6, 7), 3).abs().square().sum(0), torch.ones(6, 7))


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_complex_noise_is_in_both_parts(noise):
    drawn = tc.data.add_noise(torch.zeros(40000, dtype=torch.complex64), 2, noise)
    expected = tc.data.add_noise(torch.zeros(40000), 2, noise).var() / 2
    torch.testing.assert_close(torch.view_as_real(drawn).var(0), expected.expand(2), rtol=0.05, atol=0)
