"""A Bayer mosaic, in which each pixel has one colour: the default against OpenCV's demosaicing."""

from collections.abc import Iterator
from statistics import fmean

import torch

import torchtc as tc
from benchmarks.harness import SEVEN, Bench, Row, psnr
from torchtc.checks import optional

# OpenCV copies the pixels near the border, so they are not scored.
_INSIDE = (slice(None), slice(4, -4), slice(4, -4))


def bayer(bench: Bench) -> Iterator[Row]:
    """The PSNR of each method on each of the seven images, and ``rmse`` over the true error."""
    cv2, rows = optional("cv2", "benchmarks"), []
    for name in SEVEN:
        x = bench.image(name).cpu()
        colours = torch.tensor([[0, 1], [1, 2]]).tile(x.shape[1] // 2, x.shape[2] // 2)
        mask = colours == torch.arange(3)[:, None, None]
        solution, sensor = tc.solve(x * mask, mask), (255 * x * mask).sum(0).round().byte().numpy()
        codes = cv2.COLOR_BayerRGGB2RGB, cv2.COLOR_BayerRGGB2RGB_EA, cv2.COLOR_BayerRGGB2RGB_VNG
        theirs = [torch.from_numpy(cv2.cvtColor(sensor, code)).permute(2, 0, 1) / 255 for code in codes]
        scores = [psnr(result[_INSIDE], x[_INSIDE]) for result in (solution.value, *theirs)]
        estimate = float(solution.rmse / (solution.value - x)[~mask].square().mean().sqrt())
        rows.append([*scores, scores[0] - max(scores[1:]), estimate])
        yield name, *(f"{figure:.2f}" for figure in rows[-1])
    yield "mean", *(f"{fmean(column):.2f}" for column in zip(*rows, strict=True))
