"""Record a release in ``tests/stored``, as in ``python -m tests.release.record v3``.

That adds to the public surface, and stores some models with their results. The programs in its docs replace those of
the release before.
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import torch

import torchtc as tc
from tests.release.surface import surface
from tests.samples import covering, crop, smooth

ROOT = Path(__file__).parent.parent.parent
STORED = ROOT / "tests/stored"
SIZE = (3, 10, 9)


def record_programs(folder):
    shutil.rmtree(folder)
    folder.mkdir()
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        blocks = re.finditer(r"(?ms)^```(\w+).*?^```\n", page.read_text("utf-8"))
        if programs := [block[0] for block in blocks if block[1] not in ("sh", "mermaid")]:
            (folder / page.name.lower()).write_text("\n".join(programs), "utf-8")


def samples():
    """Data that brings different members, views and rules into the plan of ``auto``, with its mask and options."""
    rng, steps = np.random.default_rng(0), np.arange(480)
    runs = torch.from_numpy(steps % 120 < 105)
    parts = np.tanh(2 * rng.normal(size=(150, 2))) + 2
    tones = np.sin(np.outer(steps, [0.31, 0.47, 0.83, 1.13, 1.61])).sum(1)
    return {
        "picture": (crop(32), covering((3, 32, 32)), {}),
        "noisy": (tc.data.add_noise(crop(16), 0.05), covering((3, 16, 16)), {"noise": "gaussian"}),
        "tones": (torch.from_numpy(tones + rng.normal(0, 0.02, 480)), runs, {}),
        "meter": (torch.from_numpy(rng.exponential(1, 480).cumsum()), runs, {"loss": "absolute"}),
        "table": (torch.from_numpy(np.c_[parts, parts.sum(1), parts[:, 0] ** 4]), covering((150, 4), 0.85), {}),
        "ring": (smooth(16, 20), covering((16, 20)), {"periodic": [1]}),
    }


def models():
    """Each with its input: the choices of ``auto``, and the models that can learn, with random factors."""
    for name, (x, mask, options) in samples().items():
        yield f"chosen-{name}", tc.solve(x.float(), mask, **options).model, x.float(), mask
    for name in (name for name in tc.list_models() if "learn" in tc.get_model(name).options()):
        narrow = {"width": 4} if name == "unrolled" else {}
        layer = tc.get_model(name, layout="CHW", max_iter=3, tol=0, learn="all", **narrow)
        for parameter in layer.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
        yield name, layer, smooth(*SIZE), covering(SIZE)


def record_models(folder):
    folder.mkdir(exist_ok=True)
    torch.manual_seed(0)
    cases = {}
    for name, model, x, mask in models():
        tc.save(model, folder / f"{name}.pt", overwrite=True)
        cases[name] = {"x": x, "mask": mask, "result": model(x[None], mask[None])[0].detach()}
    torch.save(cases, folder / "results.pt")


if __name__ == "__main__":
    (release,) = sys.argv[1:]
    known = set((STORED / "surface.txt").read_text().splitlines())
    (STORED / "surface.txt").write_text("\n".join(sorted(known | set(surface()))) + "\n")
    record_programs(STORED / "programs")
    record_models(STORED / f"models-{release}")
