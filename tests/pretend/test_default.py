"""The default chooses as on the CPU, and gives its result, on each kind of data."""

import math
from functools import cache

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.pretend.compare import assert_same_with_gradients
from tests.pretend.device import OPERATIONS, Pretend
from tests.samples import crop, smooth, tucker
from torchtc.cli import main


def scattered(x, observed=0.6, **options):
    return x, tc.data.entry_mask(x.shape, observed), options


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1))


def with_hole(x, index, **options):
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[index] = False
    return x, mask, options


def series(length=240):
    return (torch.arange(length) * math.pi / 12).sin() + 0.1 * noise(length)


def table():
    hidden = noise(80, 2)
    x = torch.stack([hidden[:, 0], 1000 * hidden.sum(1), (3 * hidden[:, 1]).exp(), hidden[:, 0].square()], 1)
    return x * (1 + 0.05 * noise(80, 4))


def mixed_table():
    return torch.cat([table(), (table()[:, :1] > 0).float(), (40 * table()[:, :1]) % 360], 1)


def spiked():
    x = series()
    x[[30, 100]] = 30
    return x


def ruined():
    x = smooth(20, 18, 48) + torch.linspace(0.01, 0.05, 48) * noise(20, 18, 48)
    x[:, 4, 7], x[:, 9, 20] = 0, x[:, 9, 20] + 0.3
    return x


KINDS = {
    "a batch of pictures": lambda: scattered(torch.stack([crop(24), crop(24, 150, 40)]), layout="BCHW"),
    "a picture with a hole": lambda: with_hole(crop(40), np.s_[:, 10:16, 12:30], uncertainty=True),
    "a picture in bytes": lambda: scattered((255 * crop(20)).byte(), effort="fast"),
    "a noisy picture": lambda: scattered(crop(20) + 0.05 * noise(3, 20, 20), noise="gaussian"),
    "whole numbers in tiles": lambda: scattered((999 * crop(40)).int(), effort="fast", memory="1MB"),
    "a video": lambda: scattered(torch.stack([crop(14, 30 + k)[0] for k in range(8)]), layout="THW"),
    "a cube": lambda: scattered(smooth(12, 11, 8) + 0.01 * noise(12, 11, 8), layout="HWS"),
    "a ruined cube": lambda: scattered(ruined(), 0.95, layout="HWS", noise="gaussian", outliers=True),
    "photons": lambda: scattered((9 * smooth(20, 18) + noise(20, 18)).relu().round(), 0.9, noise="poisson"),
    "a tensor of low rank": lambda: scattered(tucker((9, 8, 10), 2) + 0.3 * noise(9, 8, 10), layout="XXX"),
    "a field in a region": lambda: scattered(smooth(20, 18) + 0.02 * noise(20, 18), region=noise(20, 18) < 2),
    "a ring": lambda: scattered(smooth(12, 20) + 0.02 * noise(12, 20), periodic=1, effort="fast"),
    "a series": lambda: with_hole(series(), np.s_[100:112], uncertainty=True),
    "uneven times": lambda: scattered(series(60), coords={0: np.arange(60) * 3 // 2}, bounds=(-2, 2)),
    "wrong readings": lambda: scattered(spiked(), 0.9, outliers=True),
    "a meter": lambda: scattered(series(120).abs().cumsum(0), 0.8),
    "counts": lambda: scattered((20 + 10 * series(120)).long(), 0.8, loss="absolute"),
    "sensors": lambda: scattered(series(100)[:, None] * torch.tensor([1, 50, 0.1]) + 0.02 * noise(100, 3), layout="TV"),
    "a table": lambda: scattered(table(), 0.8, layout="XV", uncertainty=True),
    "a mixed table": lambda: scattered(mixed_table(), 0.9, layout="XV", categorical=[4], period={5: 360}),
    "classes": lambda: scattered((3 * smooth(16, 16)).round().to(torch.uint16), categorical=True),
    "angles": lambda: scattered((200 * series(100)) % 360, 0.8, period=360),
}


@cache
def on_the_cpu(kind):
    x, mask, options = KINDS[kind]()
    return tc.solve(x, mask, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::torchtc.UncertaintyWarning")
def test_the_choice_and_the_result(kind, device):
    x, mask, options = KINDS[kind]()
    here, there = on_the_cpu(kind), tc.solve(x.to(device), mask.to(device), **options)
    assert there.value.device == device
    assert there.chosen == here.chosen
    spread = x.double().std(0) if "V" in options.get("layout", "") else x.double().std()
    results = [[own.value, *(() if own.std is None else own.interval())] for own in (here, there)]
    for expected, found in zip(*results, strict=True):
        torch.testing.assert_close(found.cpu() / spread, expected / spread, atol=0.01, rtol=0.01, equal_nan=True)
    if here.rmse is not None:
        torch.testing.assert_close(there.rmse.cpu().double(), here.rmse.double(), rtol=0.01, atol=0, equal_nan=True)


def test_the_chosen_model_moves_to_the_device_with_its_gradient(device):
    x, mask, _ = scattered(crop(20))
    chosen = tc.solve(x, mask).model
    assert_same_with_gradients(lambda: chosen, lambda model, t: model(t, mask.to(t.device)), x[None], device, 1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_command_line(dtype, device, folder):
    x, mask, _ = scattered(crop(20).to(dtype) + (1e9 if dtype == torch.float64 else 0))
    np.save("in.npy", x.masked_fill(~mask, math.nan).numpy())
    for name in ("cpu", "pretend"):
        assert main(["complete", "in.npy", "-o", f"{name}.npy", "--effort", "fast", "--device", name]) == 0
    assert (OPERATIONS.total() > 100) == (dtype == torch.float32 or not Pretend.is_mps)
    np.testing.assert_allclose(np.load("pretend.npy"), np.load("cpu.npy"), atol=1e-3, rtol=0)
