"""What training and operators gain. Each group yields table rows."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchtc as tc
from benchmarks.harness import CONFIGS, SEVEN, Bench, Row, cut, psnr
from torchtc.cli import main


def trained(bench: Bench, config: str, data: torch.Tensor | None = None) -> Any:
    """The model that ``torchtc train`` makes from one of the configs."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["train", str(CONFIGS / config), "-o", f"{folder}/model.pt", "--device", str(bench.device)]
        if data is not None:
            np.save(f"{folder}/data.npy", data.cpu().numpy())
            command += ["--data", f"{folder}/data.npy"]
        assert main(command) == 0
        return tc.load(f"{folder}/model.pt").to(bench.device)


def network(bench: Bench) -> Iterator[Row]:
    """The shipped weights on the seven images, under the damage that each knows."""
    x = torch.stack([bench.image(name) for name in SEVEN])
    masks = [*(bench.mask(x[0], share) for share in (0.5, 0.25, 0.1)), bench.text()]
    for weights, known in (("photos", 4), ("scattered", 2)):
        model = tc.get_model("unrolled", layout="CHW", weights=weights).to(bench.device).requires_grad_(False)
        scores = [f"{psnr(model(x, mask[None]), x, axis=0):.2f}" for mask in masks[:known]]
        yield f'`"{weights}"`', *scores, *[""] * (len(masks) - known)


def learning(bench: Bench) -> Iterator[Row]:
    """Ten iterations trained on the bundled picture, scored on 32 × 32 crops of the seven images at 30%."""
    x = torch.cat([cut(bench.image(name), 64) for name in SEVEN])
    mask, models = bench.mask(x, 0.3), {"10 iterations, trained": trained(bench, "train_lrtv.yaml")}
    for count in (10, 100):
        models[f"{count} iterations, untrained"] = tc.get_model(
            "lrtv", layout="CHW", solver="pds", max_iter=count, tol=0
        )
    with torch.no_grad():
        for label, model in models.items():
            yield f"`lrtv` on crops of the seven images at 30%: {label}", f"{psnr(model(x, mask), x, axis=0):.2f} dB"


def transform(bench: Bench) -> Iterator[Row]:
    """Six iterations of ``tnn``, trained on 32 × 32 crops of the top half of a cube, and scored on the bottom half."""
    cube = bench.load("spectral/cave_cloth.mat").permute(2, 0, 1)
    train, test = (cut(half, step) for half, step in zip(cube.chunk(2, 1), (16, 32), strict=True))
    for label, tubes in (("the DCT", "dct"), ("a `LearnedTransform`", tc.operators.LearnedTransform(len(cube)))):
        model = tc.get_model("tnn", layout="SHW", transform=tubes, max_iter=6, tol=0, learn="steps").to(bench.device)
        groups = [
            {"params": [p], "lr": 0.05 if name.endswith("log") else 0.003} for name, p in model.named_parameters()
        ]
        optimiser, lots, steps = torch.optim.Adam(groups), torch.Generator().manual_seed(0), 300
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
        for _ in range(steps):
            x = train[torch.randint(len(train), (4,), generator=lots)]
            optimiser.zero_grad()
            (model(x, tc.data.entry_mask(x.shape, 0.2, seed=lots).to(x.device)) - x).square().mean(
                (1, 2, 3)
            ).log().mean().backward()
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            score = psnr(model(test, bench.mask(test, 0.2)), test, axis=0)
        yield f"`tnn` on crops of cave_cloth at 20%, with learned steps and {label}", f"{score:.2f} dB"


def video(bench: Bench) -> Iterator[Row]:
    """``unrolled`` learns from the gappy first half of a video, and completes the second."""
    first, second = bench.load("video/suzie.mat").chunk(2, 2)
    model = trained(bench, "train_video.yaml", first.masked_fill(~bench.mask(first, 0.1), torch.nan))
    mask = tc.data.entry_mask(second.shape, 0.1, seed=1).to(bench.device)
    methods = {"`unrolled`, trained with no clean data": model}
    for label, method in (methods | {f"`{name}`": name for name in ("lratm", "lrtv", "tsvd_tv", "tdpg")}).items():
        with torch.no_grad():
            result = tc.complete(second, mask, method=method, layout="HWT")
        yield f"the second half of suzie at 10%: {label}", f"{psnr(result, second, axis=-1):.2f} dB"


def fourier(bench: Bench) -> Iterator[Row]:
    """ADMM on a quarter of the Fourier coefficients of each slice of a brain slab."""
    slab = bench.load("mri/brainweb.mat")[None]
    operator = tc.operators.FourierSampling(modes=(0, 1))
    rows, columns = (torch.linspace(-1, 1, size, device=slab.device) for size in slab.shape[1:3])
    chance = (0.11 / torch.hypot(rows[:, None], columns) ** 1.5).clamp_max(1)[..., None]  # denser at low frequencies
    measured = torch.rand(slab.shape, generator=torch.Generator().manual_seed(0)).to(slab.device) < chance
    terms = [tc.regularizers.TotalVariation(0.5, mode_weights=[1 / 3] * 3), tc.regularizers.SumNuclearNorm(0.5)]
    data = operator(slab) * measured
    results = {"zero-filled": operator.adjoint(data)}
    for label, own, count in (
        ("the terms of `lrtv`", terms, 30),
        ("`PatchLowRank()`", [tc.regularizers.PatchLowRank()], 10),
    ):
        solver = tc.solvers.ADMM(own, operator=operator, max_iter=count, tol=0)
        results[f"{label}, {count} iterations"] = solver(data, measured)
    for label, result in results.items():
        score = psnr(result[0].abs(), slab[0], axis=-1)
        yield f"brainweb from {measured.float().mean():.0%} of its Fourier coefficients: {label}", f"{score:.2f} dB"
