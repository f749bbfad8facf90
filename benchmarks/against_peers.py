"""Ours against other libraries. An iterative peer gets the fewest iterations at which it matches us, or levels off."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchtc as tc
from benchmarks.harness import SEVEN, Bench, Race, least_effort, mosaic, psnr
from torchtc.checks import optional


def _race(
    bench: Bench,
    names: tuple[str, str],
    x: Tensor,
    ours: Callable[[], Any],
    theirs: Callable[[int], Any],
    ladder: Sequence[int],
) -> Race:
    score = psnr(ours(), x)
    count, reached = least_effort(ladder, lambda n: psnr(theirs(n), x), score)
    return Race(
        names[0], f"{names[1]}, {count} iterations", bench.alternate(ours, partial(theirs, count)), (score, reached)
    )


def _arrays(x: Tensor, mask: Tensor) -> tuple[Any, Any]:
    return (x * mask).cpu().numpy(), mask.cpu().numpy()


def by_deepinv(x: Tensor, mask: Tensor, count: int) -> Tensor:
    """With the settings of its own example of TV inpainting."""
    library = optional("deepinv", "benchmarks")
    physics = library.physics.Inpainting(x.shape, mask=mask.float(), device=x.device)
    model = library.optim.optim_builder(
        "PGD",
        prior=library.optim.TVPrior(n_it_max=20),
        data_fidelity=library.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 0.01},
        max_iter=count,
    )
    with torch.no_grad():
        return torch.where(mask, x, model(physics(x[None]), physics)[0])


def by_tensorly(x: Tensor, mask: Tensor, count: int) -> Any:
    """Robust PCA, with so high a price on outliers that it is plain completion."""
    (values, known), robust_pca = _arrays(x, mask), optional("tensorly.decomposition", "benchmarks").robust_pca
    return robust_pca(values, known.astype(values.dtype), reg_E=100.0, n_iter_max=count, verbose=0)[0]


def by_scikit_image(x: Tensor, mask: Tensor) -> Any:
    """Biharmonic inpainting of each colour."""
    inpaint = optional("skimage.restoration", "benchmarks").inpaint_biharmonic
    return np.stack([inpaint(channel, ~seen) for channel, seen in zip(*_arrays(x, mask), strict=True)])


def by_opencv(x: Tensor, mask: Tensor) -> Any:
    """Navier-Stokes inpainting: of all colours at once where whole pixels are missing, and else of each."""
    cv2, (values, known) = optional("cv2", "benchmarks"), _arrays(x, mask)
    pixels, holes = (255 * values).round().astype(np.uint8), (~known).astype(np.uint8)
    if (holes == holes[0]).all():
        return cv2.inpaint(pixels.transpose(1, 2, 0).copy(), holes[0], 3, cv2.INPAINT_NS).transpose(2, 0, 1) / 255
    return np.stack([cv2.inpaint(*plane, 3, cv2.INPAINT_NS) for plane in zip(pixels, holes, strict=True)]) / 255


def tensorly(bench: Bench) -> Iterator[Race]:
    """Robust PCA with a mask, on the one of the seven images on which we gain least."""
    races = []
    by_tensorly(x := bench.image(SEVEN[0]), x > 0, 1)  # which imports it
    for name in SEVEN:
        x = bench.image(name)
        mask = bench.mask(x, 0.5)
        ours = partial(tc.complete, x, mask, method="halrtc")
        score, results = psnr(ours(), x), []
        for count in range(85, 130, 10):
            seconds = bench.clock(lambda: results.append(by_tensorly(x, mask, count)))  # noqa: B023
            if psnr(results[-1], x) >= score - 0.5:
                break
        times = median(bench.clock(ours) for _ in range(3)), seconds
        names = f"`halrtc`, the worst of the seven images at 50% ({name})", f"TensorLy `robust_pca`, {count} iterations"
        races.append(Race(*names, times, (score, psnr(results[-1], x))))
    yield min(races, key=lambda race: race.seconds[1] / race.seconds[0])


def parafac(bench: Bench) -> Iterator[Race]:
    """TensorLy's masked PARAFAC, on half of a volume."""
    library, decomposition = optional("tensorly", "benchmarks"), optional("tensorly.decomposition", "benchmarks")
    volume = bench.load("mri/brainweb.mat")[..., :20].contiguous()
    sampled = bench.mask(volume, 0.1)
    voxels, seen = _arrays(volume, sampled)

    def fit(count: int) -> Any:
        filled = np.where(seen, voxels, voxels[seen].mean())
        options = {
            "mask": seen.astype(voxels.dtype),
            "n_iter_max": count,
            "init": "random",
            "random_state": 0,
            "tol": 0,
        }
        return np.where(seen, voxels, library.cp_to_tensor(decomposition.parafac(filled, 30, **options)))

    names = '`effort="fast"`, 20 slices of brainweb at 10%', "TensorLy masked `parafac`, rank 30"
    yield _race(bench, names, volume, partial(tc.complete, volume, sampled, effort="fast"), fit, [50])


def deepinv(bench: Bench) -> Iterator[Race]:
    """Proximal gradient descent with a TV prior."""
    mask = bench.mask(x := bench.image("barbara"), 0.5)
    names, ours = ("`tv`, barbara at 50%", "deepinv PGD with `TVPrior`"), partial(tc.complete, x, mask, method="tv")
    yield _race(bench, names, x, ours, partial(by_deepinv, x, mask), [110, 160, 240, 360])


def _seven(bench: Bench, names: tuple[str, str], mask: Tensor, theirs: Callable[[Any, Any], Any]) -> Race:
    images, results = [bench.image(name) for name in SEVEN], {}
    seconds = bench.alternate(
        lambda: results.update(ours=[tc.complete(x, mask, effort="fast") for x in images]),
        lambda: results.update(theirs=[theirs(x, mask) for x in images]),
    )
    ours, peer = (fmean(map(psnr, results[side], images)) for side in ("ours", "theirs"))
    return Race(*names, (seconds[0] / len(images), seconds[1] / len(images)), (ours, peer))


def inpainting(bench: Bench) -> Iterator[Race]:
    """scikit-image's biharmonic inpainting, and OpenCV's Navier-Stokes inpainting."""
    half = bench.mask(bench.image("house"), 0.5)
    yield _seven(bench, ('`effort="fast"`, the seven images at 50%', "scikit-image biharmonic"), half, by_scikit_image)
    yield _seven(bench, ('`effort="fast"`, the seven images with text', "OpenCV `inpaint`"), bench.text(), by_opencv)


def scratches(bench: Bench) -> Iterator[Race]:
    """A mosaic of the seven images, of 12 megapixels."""
    cv2, x, results = optional("cv2", "benchmarks"), mosaic(bench, 12, 16), {}
    mask = np.tile(tc.data.scratch_mask((1024, 1024), 0.95).numpy(), (3, 4))
    damaged = x * mask[..., None]
    seconds = bench.alternate(
        lambda: results.update(ours=tc.complete(damaged, mask, effort="fast")),
        lambda: results.update(theirs=cv2.inpaint(damaged, (~mask).astype(np.uint8), 3, cv2.INPAINT_NS)),
    )
    ours, theirs = (float(tc.metrics.psnr(results[side], x)) for side in ("ours", "theirs"))
    yield Race('`effort="fast"`, 12 megapixels, 5% scratched', "OpenCV `inpaint`", seconds, (ours, theirs))
