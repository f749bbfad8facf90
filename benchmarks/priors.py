"""``PatchLowRank`` and ``Smoothness`` as terms, and the trained schedules of ``nonlocal``."""

from collections.abc import Iterator
from functools import partial

import torch

import torchtc as tc
from benchmarks.harness import CONFIGS, SEVEN, Bench, Race, Row, psnr
from torchtc.checks import optional
from torchtc.frontend.auto import paces
from torchtc.io.config import load_config
from torchtc.training.schema import Training

_UNSEEN = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")


def denoising(bench: Bench) -> Iterator[Race]:
    """The grey seven images at σ = 25/255, against the package of BM3D's authors."""
    bm3d, sigma, term = optional("bm3d", "benchmarks"), 25 / 255, tc.regularizers.PatchLowRank()
    luma = torch.tensor([0.299, 0.587, 0.114], device=bench.device)
    x = torch.stack([torch.tensordot(luma, bench.image(name), 1) for name in SEVEN])
    noisy, profile = tc.data.add_noise(x, sigma), bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()

    def theirs() -> torch.Tensor:
        return torch.stack([torch.from_numpy(bm3d.bm3d(one.cpu().numpy(), sigma, profile)) for one in noisy])

    ours = partial(term.prox, noisy, sigma**2)
    scores = psnr(ours(), x, axis=0), psnr(theirs(), x, axis=0)
    yield Race(
        "`PatchLowRank`'s prox, the grey seven images at σ = 25/255", "BM3D", bench.alternate(ours, theirs), scores
    )


def deblurring(bench: Bench) -> Iterator[Row]:
    """ADMM with one term, on the seven images under a 3 × 3 box and with half the entries missing."""
    x = torch.stack([bench.image(name) for name in SEVEN])
    blur, mask = tc.operators.Blur(torch.ones(3, 3, device=bench.device) / 9, modes=(1, 2)), bench.mask(x, 0.5)
    terms = tc.regularizers
    for label, term, count in (
        ("TotalVariation()", terms.TotalVariation(), 200),
        ("TotalVariation(modes=(1, 2))", terms.TotalVariation(modes=(1, 2)), 200),
        ("Smoothness()", terms.Smoothness(), 200),
        ("PatchLowRank()", terms.PatchLowRank(), 20),
    ):
        score = psnr(tc.solvers.ADMM([term], operator=blur, max_iter=count, tol=0)(blur(x), mask), x, axis=0)
        yield f"the seven images, blurred and at 50%: `{label}`, {count} iterations", f"{score:.2f} dB"


def schedules(bench: Bench) -> Iterator[Row]:
    """Each trained schedule against the one that its config starts from, on photographs that neither has seen."""
    pictures = [torch.from_numpy(getattr(optional("skimage.data", "benchmarks"), name)()) / 255 for name in _UNSEEN]
    for path in sorted(CONFIGS.glob("paces/*.yaml")):
        config, shipped = load_config(path, Training), getattr(paces, path.stem.upper())
        side, first = 4 * config.crop, config.damages[0]
        whole = [torch.nn.functional.interpolate(t.permute(2, 0, 1)[None], (side, side), mode="area") for t in pictures]
        x = torch.cat(whole).to(bench.device)
        x = x if config.crop > 32 else torch.nn.functional.avg_pool2d(x, 4)
        torch.manual_seed(0)
        mask = torch.stack(
            [tc.data.Damage(first.mask, (first.observed + first.up_to) / 2)(t)[1].expand_as(t) for t in x]
        )
        layers = [
            tc.get_model("nonlocal", layout="CHW", tol=0, **config.options | {"pace": pace}).to(bench.device)
            for pace in (config.options["pace"], shipped._asdict())
        ]
        before, after = (psnr(layer(x, mask), x, axis=0) for layer in layers)
        if layers[0].solver.pace != shipped:  # or else the trained one was no better
            yield (f"`nonlocal` with the schedule `{path.stem}`", f"{before:.2f} dB untrained, {after:.2f} dB trained")
