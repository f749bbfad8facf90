"""Ours against the textbook forms, each taken to the accuracy at which ours stops by default."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

import torchtc as tc
from benchmarks import textbook
from benchmarks.harness import REFERENCE, SEVEN, Bench, Race, crops, psnr, steps_until, training_step


def _run(start: Callable[[], Iterator[Tensor]], steps: int) -> Callable[[], object]:
    return lambda: deque(islice(start(), steps), 0)


def svt(bench: Bench) -> Iterator[Race]:
    """A photograph unfolded to 256 × 768."""
    a = bench.image("peppers").movedim(1, 0).flatten(1)
    largest = float(torch.linalg.matrix_norm(a, 2))
    for share, backward in ((0.02, False), (1e-4, False), (0.02, True)):

        def call(function: Callable[..., Tensor], share: float = share, backward: bool = backward) -> None:
            result = function(a.detach().requires_grad_(backward), share * largest)
            if backward:
                result.sum().backward()

        seconds = bench.alternate(partial(call, tc.functional.svt), partial(call, textbook.svt), more=15)
        yield Race(
            f"`svt`, 256×768, threshold {share:.2%}{', with backward' * backward}", "`torch.linalg.svd`", seconds
        )


def lrtv(bench: Bench) -> Iterator[Race]:
    """The reference problem."""
    x, noisy, mask = bench.reference()
    ours = partial(tc.complete, noisy, mask, **REFERENCE)
    optimum, result = ours(tol=0, max_iter=200), ours()
    distance = float(tc.metrics.rse(result, optimum))
    start = partial(textbook.lrtv, noisy, mask, REFERENCE["sigma"])
    steps, theirs = steps_until(start(), lambda x: bool(tc.metrics.rse(x, optimum) <= distance))
    name = f"textbook LRTV, {steps} iterations"
    seconds = bench.alternate(ours, _run(start, steps))
    yield Race(
        f"`lrtv`, reference problem, {distance:.1e} from the optimum", name, seconds, (psnr(result, x), psnr(theirs, x))
    )


def batches(bench: Bench) -> Iterator[Race]:
    """A batch of small images against a loop, and a training step against autograd through the SVD."""
    x = crops(bench, 256)
    mask, model = bench.mask(x, 0.3), tc.get_model("lrtv", layout="CHW", max_iter=10, tol=0)
    seconds = bench.alternate(
        lambda: model(x, mask), lambda: [model(a[None], m[None]) for a, m in zip(x, mask, strict=True)]
    )
    yield Race("`lrtv`, a batch of 256 of 3×32×32", "a loop over them", seconds)

    layer = tc.get_model("lrtv", layout="CHW", step_rule="fixed", max_iter=10, tol=0, learn="steps").to(bench.device)
    log_steps = torch.zeros(10, 2, device=bench.device, requires_grad=True)
    for label, batch in (
        ("16 of 3×32×32", x[::16]),
        ("64 of 3×32×32", x[::4]),
        ("4 of 3×256×256", torch.stack([bench.image(n) for n in SEVEN[:4]])),
    ):
        step = partial(training_step, x=batch, mask=bench.mask(batch, 0.3))
        theirs = partial(textbook.unrolled_lrtv, log_steps=log_steps)
        seconds = bench.alternate(step(layer), step(theirs), more=5 if len(batch) > 4 else 1)
        yield Race(f"a training step, 10 iterations, {label}", "autograd through `torch.linalg.svd`", seconds)


def mixed_batch(bench: Bench) -> Iterator[Race]:
    """Samples that need very different numbers of iterations, against the same solver with the batch kept whole."""
    x = crops(bench, 128)
    mask = torch.stack([bench.mask(x, float(share))[i] for i, share in enumerate(torch.linspace(0.1, 0.9, len(x)))])
    for method in ("lrtv", "halrtc", "tdpg"):
        ours, whole = (tc.get_model(method, layout="CHW") for _ in range(2))
        vars(whole.solver)["narrowing"] = lambda problem: None
        calls = [partial(model, x, mask) for model in (ours, whole)]
        scores = psnr(calls[0](), x), psnr(calls[1](), x)
        label = f"`{method}`, 128 of 3×32×32 at 10 to 90%"
        yield Race(label, "itself, with finished samples left in", bench.alternate(*calls), scores)
