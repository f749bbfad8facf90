"""The routes of SVT, compiled training steps, and ONNX Runtime."""

import copy
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import torch

import torchtc as tc
from benchmarks import textbook
from benchmarks.harness import SEVEN, Bench, Row, crops, psnr, training_step
from torchtc.checks import optional

_FIRST_STEP = """
import sys, time, torch, torchtc as tc
layer = tc.get_model("lrtv", layout="CHW", max_iter=int(sys.argv[1]), tol=0, learn="all").to(sys.argv[2])
layer.compile()
x, start = torch.rand(16, 3, 32, 32, device=sys.argv[2]), time.perf_counter()
layer(x, x < 0.3).sum().backward()
print(time.perf_counter() - start)
"""


def routes(bench: Bench) -> Iterator[Row]:
    """SVT by products against the default route, on the device that is given."""
    for label, a in (("256×768", bench.image("peppers")[None]), ("64 of 32×96", crops(bench, 64))):
        a = a.transpose(1, 2).flatten(2)
        threshold = 0.02 * torch.linalg.matrix_norm(a, 2)
        products, gram = bench.alternate(
            *[partial(tc.functional.svt, a, threshold, method=method) for method in ("products", "gram")], more=5
        )
        yield f"`svt`, {label}, by products", f"{products / gram:.1f}× the time of the default route"
    x = torch.stack([bench.image(name) for name in SEVEN])
    mask = bench.mask(x, 0.3)
    for name in ("lrtv", "halrtc", "tnn"):
        seconds, scores = [], []
        for route in ("products", "gram"):
            model, results = tc.get_model(name, layout="CHW", svt=route).to(bench.device), []
            seconds.append(bench.clock(lambda: results.append(model(x, mask))))  # noqa: B023
            scores.append(tc.metrics.psnr(results[0], x, axis=0))
        apart = (scores[0] - scores[1]).abs().max()
        yield (
            f"`{name}`, the seven images at 30%, by products",
            f"{seconds[0] / seconds[1]:.1f}× the time; PSNR within {apart:.0e} dB on each",
        )


def compiled(bench: Bench) -> Iterator[Row]:
    """A training step of ten iterations, and the time to compile with an empty cache."""
    x = crops(bench, 16)
    mask, log_steps = bench.mask(x, 0.3), torch.zeros(10, 2, device=bench.device, requires_grad=True)
    step = partial(training_step, x=x, mask=mask)
    for label, options in (("primal-dual splitting", {"step_rule": "fixed"}), ("ADMM", {})):
        eager = tc.get_model("lrtv", layout="CHW", max_iter=10, tol=0, learn="steps", **options).to(bench.device)
        layer = copy.deepcopy(eager)
        layer.compile()
        step(layer)()
        baselines = {"the eager one": eager}
        if options:  # the same algorithm
            baselines["autograd through `torch.linalg.svd`"] = partial(textbook.unrolled_lrtv, log_steps=log_steps)
        races = {name: bench.alternate(step(layer), step(other), more=20) for name, other in baselines.items()}
        gains = "; ".join(f"{theirs / ours:.2f}× as fast as {name}" for name, (ours, theirs) in races.items())
        yield f"a compiled training step of `lrtv` by {label}, 16 of 3×32×32", gains
    seconds = []
    for count in (3, 20):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _FIRST_STEP, str(count), str(bench.device)]
            variables = os.environ | {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}
            seconds.append(float(subprocess.check_output(command, env=variables, stderr=subprocess.DEVNULL)))
    yield "compiling that by ADMM", "{:.0f} s for 3 iterations, {:.0f} s for 20".format(*seconds)


def onnx(bench: Bench) -> Iterator[Row]:
    """Five iterations with random learned factors, exported for two crops and run on the CPU on seven others."""
    x = torch.stack([bench.image(name)[:, 64:192, 64:192] for name in SEVEN]).cpu()
    mask, example = bench.mask(x, 0.3).cpu(), (torch.rand_like(x[:2]), torch.rand_like(x[:2]) < 0.5)
    for name in ("lrtv", "halrtc", "tnn", "tsvd_tv", "unrolled"):
        own = {"weights": "photos"} if name == "unrolled" else {"max_iter": 5, "learn": "all"}
        layer = tc.get_model(name, layout="CHW", tol=0, **own).eval()
        for factors in [p for key, p in layer.named_parameters() if key.endswith("log")]:
            factors.data.normal_(0, 0.2, generator=torch.Generator().manual_seed(0))
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            options = {"dynamic_shapes": [{0: torch.export.Dim.DYNAMIC}] * 2, "verbose": False}
            torch.onnx.export(layer, example, f"{folder}/layer.onnx", **options)
            session = optional("onnxruntime", "onnx").InferenceSession(f"{folder}/layer.onnx")
            (result,) = session.run(None, {"x": x.numpy(), "mask": mask.numpy()})
            apart = (torch.from_numpy(result) - layer(x, mask)).abs().max()
        yield (f"`{name}` in ONNX Runtime", f"within {apart:.0e} of PyTorch, at {psnr(result, x, axis=0):.1f} dB")
