"""Small test data."""

import numpy as np
import torch

import torchtc as tc
from torchtc.catalogue import list_models, model_class
from torchtc.frontend.auto.model import Auto

MODELS = {name: model_class(name) for name in list_models()}


def smooth(*shape, seed=0, dtype=torch.float32):
    """A sum of two separable waves in (0, 1): smooth along every axis, and of low rank."""
    generator = torch.Generator().manual_seed(seed)
    result = torch.full(shape, 0.5, dtype=torch.float64)
    for amplitude in (0.3, 0.15):
        wave = torch.tensor(amplitude, dtype=torch.float64)
        for size in shape:
            phase, speed = torch.rand(2, generator=generator, dtype=torch.float64)
            wave = wave[..., None] * torch.cos(phase + (1 + 3 * speed) * torch.arange(size) / max(size, 12))
        result = result + wave
    return result.to(dtype)


def covering(shape, observed=0.6, seed=0):
    """A random mask with an observed entry in every slice."""
    mask = tc.data.entry_mask(shape, observed, seed=seed)
    mask[tuple(torch.arange(max(shape)) % size for size in shape)] = True
    return mask


def tucker(shape, rank, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn([rank] * len(shape), generator=generator)
    for size in shape:
        x = torch.tensordot(x, torch.randn(rank, size, generator=generator), ([0], [0]))
    return x


def crop(size=48, top=30, left=90):
    return tc.data.astronaut()[:, top : top + size, left : left + size].contiguous()


def weather(rows=96):
    """An hourly frame in mixed units, and a copy with gaps."""
    import pandas as pd

    wave, rng = np.sin(np.arange(rows) * np.pi / 12), np.random.default_rng(0)
    columns = {"temp": 12 + 5 * wave, "pressure": 101300 - 200 * wave, "humidity": 70 - 15 * wave}
    truth = pd.DataFrame(columns, pd.date_range("2024-01-01", periods=rows, freq="h", name="time")).round(2)
    return truth, truth.mask(rng.random(truth.shape) < 0.1)


def differentiable(name):
    """The options with which a model has a gradient. The default may choose a member that needs them."""
    return {"gradient": "fixed_fit"} if name == Auto.name or MODELS[name].fits_statistics else {}
