"""Whether the device gives what the CPU gives. Each group yields cases, the most important first."""

import copy
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchtc as tc
from benchmarks.gpu.cases import Case, Input, Setting, pictures, series, table, video
from benchmarks.harness import ROOT
from torchtc.catalogue import model_class

# Of a result and of a gradient, against the size of the CPU's.
_RESULT, _GRADIENT = 1e-3, 2e-2
# A network may be this much further off, since a GPU's convolutions round to TF32 by default, or lower under autocast.
_OF_A_NETWORK = 10
# In float32, rounding alone moves the gradients of these models by 1% or more, so they are compared in float64.
_ILL_CONDITIONED = ("autoregressive", "fbcp")
# The default may choose otherwise where candidates tie. Its fills must then lie within this share of their error of
# the CPU's, and that error must be within this factor.
_FILLS, _ERROR = 0.3, 1.03

Context = Callable[[], AbstractContextManager[Any]]


def require(agrees: bool, measured: str) -> str:
    if not agrees:
        raise AssertionError(measured)
    return measured


def distance(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).norm() / expected.norm())


def fixed_layer(name: str, iterations: int = 6, **options: Any) -> nn.Module:
    """A model of fixed length that learns what it can. A network that starts at zero would show nothing."""
    own: dict[str, Any] = {"weights": "photos"} if name == "unrolled" else {"max_iter": iterations, "tol": 0}
    own |= {"learn": "all"} if "learn" in model_class(name).options() else {}
    own |= {"gradient": "fixed_fit"} if name == "auto" or model_class(name).fits_statistics else {}
    return tc.get_model(name, **{"layout": "CHW"} | own | options)


def forward_and_back(layer: nn.Module, data: Input, context: Context = nullcontext) -> tuple[Tensor, Tensor]:
    """The result, and the gradients of the data and of the parameters in one vector."""
    x = data.x.clone().requires_grad_()
    with context():
        result = layer(x, data.mask)
    loss = (result - data.x).abs().square().sum()
    gradients = torch.autograd.grad(loss, [x, *layer.parameters()], materialize_grads=True)
    return result.detach(), torch.cat([gradient.flatten().to(x.dtype) for gradient in gradients])


def _compare_layer(
    build: Callable[[], nn.Module],
    data: Input,
    device: torch.device,
    *,
    forward: Context = nullcontext,
    throughout: Context = nullcontext,
    compile_with: dict[str, str] | None = None,
    slack: float = 1,
) -> str:
    """A layer on the device, in some contexts and perhaps compiled, against the plain one on the CPU."""
    layer = build()
    expected, moved = forward_and_back(layer, data), copy.deepcopy(layer).to(device)
    if compile_with is not None:
        moved.compile(**compile_with)
    with throughout():
        found = forward_and_back(moved, data.to(device), forward)
    result, gradient = map(distance, found, expected)
    agrees = found[0].device.type == device.type and result <= slack * _RESULT and gradient <= slack * _GRADIENT
    return require(agrees, f"result within {result:.0e}, gradient within {gradient:.0e}")


def _compare_fills(found: Tensor, expected: Tensor, data: Input) -> str:
    unit = data.x.std(1, keepdim=True) if "V" in data.layout else 1
    pairs = (found, expected), (found, data.x), (expected, data.x)
    apart, error, error_on_cpu = (float(((a - b) / unit)[~data.mask].square().mean().sqrt()) for a, b in pairs)
    measured = f"{error / error_on_cpu:.3f} of the CPU's error; the fills differ by {apart / error_on_cpu:.1%} of it"
    return require(apart <= _FILLS * error_on_cpu and error <= _ERROR * error_on_cpu, measured)


def _compare_default(data: Input, device: torch.device, **options: Any) -> str:
    here, there = (
        tc.solve(own.x * own.mask, own.mask, layout="B" + own.layout, **options) for own in (data, data.to(device))
    )
    alike = sum(a == b for a, b in zip(here.chosen, there.chosen, strict=True))
    return f"{_compare_fills(there.value.cpu(), here.value, data)}; {alike} of {len(data.x)} choices are the same"


def default(setting: Setting) -> Iterator[Case]:
    """``tc.solve`` with no method."""
    kinds = {
        "a batch": pictures(2, 16) if setting.quick else pictures(16, 64),
        "a picture": pictures(1, 20 if setting.quick else 256),
        "a video": video(6, 12) if setting.quick else video(16, 64),
        "a series": series(100 if setting.quick else 1000),
        "a table": table(40, 3) if setting.quick else table(400, 6),
    }
    for kind, data in kinds.items():
        yield f"{kind}, {data.name}", partial(_compare_default, data, setting.device)
    yield '`effort="fast"`', partial(_compare_default, kinds["a batch"], setting.device, effort="fast")


def sample_batch(setting: Setting) -> Input:
    """Its matrices have more than 32 rows, where CUDA's decompositions change their algorithm."""
    return pictures(2, 8 if setting.quick else 40)


# For each case, whether it has coils or a snapshot, and its solver.
_MEASURED: dict[str, tuple[bool, Callable[..., nn.Module]]] = {
    "coils, FISTA with `LocallyLowRank`": (
        True,
        lambda **loop: tc.solvers.ProximalGradient(
            [tc.regularizers.LocallyLowRank(0.01, 4)], acceleration="nesterov", **loop
        ),
    ),
    "coils, L+S-Net": (True, partial(tc.get_model, "unrolled", architecture="low_rank_plus_sparse", width=4)),
    "a snapshot, `HalfQuadratic` with TV": (
        False,
        lambda **loop: tc.solvers.HalfQuadratic([tc.regularizers.TotalVariation(0.05)], **loop),
    ),
}


class _Measured(nn.Module):
    """Measures its input, and reconstructs it."""

    def __init__(self, label: str, shape: torch.Size, iterations: int):
        super().__init__()
        has_coils, build = _MEASURED[label]
        scanner = tc.operators.FourierSampling(tc.data.line_mask(shape[1:], 0.5), centred=True) @ tc.operators.Coils(
            tc.data.coil_maps(shape[2:], 4)[None]
        )
        self.operator = scanner if has_coils else tc.operators.CodedSum(tc.data.entry_mask(shape))
        self.solver = build(max_iter=iterations, tol=0, learn="steps")

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        result: Tensor = self.solver(self.operator(x), operator=self.operator)
        return result


def models(setting: Setting) -> Iterator[Case]:
    """Every model, forward and backward; and the other routes through the solvers."""
    compare, data = partial(_compare_layer, device=setting.device), sample_batch(setting)
    iterations, first = 2 if setting.quick else 6, ["lrtv", "tsvd_tv", "tdpg", "lratm", "tnn", "unrolled"]
    for name in dict.fromkeys(first + tc.list_models()):
        own = data._replace(x=data.x.double()) if name in _ILL_CONDITIONED else data
        slack = _OF_A_NETWORK if name in ("unrolled", "auto") else 1
        yield f"`{name}`", partial(compare, partial(fixed_layer, name, iterations), own, slack=slack)
    variants: list[tuple[str, dict[str, Any]]] = [
        *((name, {"svt": route}) for name in ("lrtv", "tnn") for route in ("gram", "products", "svd")),
        ("lrtv", {"noise": "gaussian", "sigma": 0.02, "bounds": (0, 1), "solver": "pds"}),
        ("lrtv", {"gradient": "checkpoint"}),
        ("tdpg", {"acceleration": "rre"}),
    ]
    for name, options in variants:
        described = ", ".join(f"{option}={value!r}" for option, value in options.items())
        yield f"`{name}`, `{described}`", partial(compare, partial(fixed_layer, name, iterations, **options), data)
    for label in _MEASURED:
        yield label, partial(compare, partial(_Measured, label, data.x.shape, iterations), data, slack=_OF_A_NETWORK)
    for kind, x in (("float64", data.x.double()), ("complex data", torch.complex(data.x, data.x.flip(2)))):
        yield f"`tnn`, {kind}", partial(compare, partial(fixed_layer, "tnn", iterations), data._replace(x=x))
    frames = pictures(24, data.x.shape[-1])  # enough for the tubes to go through the FFT
    clip = Input(frames.x[None], frames.mask[None], "TCHW")
    yield "`tnn`, a colour video", partial(compare, partial(fixed_layer, "tnn", iterations, layout=clip.layout), clip)


@contextmanager
def tf32() -> Iterator[None]:
    """Allow TF32 as a user's program does, and check that it is still allowed at the end."""
    torch.set_float32_matmul_precision("high")
    try:
        yield
        require(torch.get_float32_matmul_precision() == "high", "The library has left TF32 turned off.")
    finally:
        torch.set_float32_matmul_precision("highest")


def precision(setting: Setting) -> Iterator[Case]:
    """In a program that allows TF32, and under autocast."""
    compare, iterations = (
        partial(_compare_layer, data=sample_batch(setting), device=setting.device),
        2 if setting.quick else 6,
    )
    layers = {name: partial(fixed_layer, name, iterations) for name in ("lrtv", "tsvd_tv", "tdpg", "lratm", "smooth")}
    layers |= {
        f"{name}` by `products": partial(fixed_layer, name, iterations, svt="products") for name in ("lrtv", "tnn")
    }
    layers |= {"lrtv` by `gram": partial(fixed_layer, "lrtv", iterations, svt="gram")}
    for name, build in layers.items():
        yield f"TF32, `{name}`", partial(compare, build, throughout=tf32)
    for dtype in (torch.bfloat16, torch.float16):
        autocast = partial(torch.autocast, setting.device.type, dtype)
        for name, slack in (("lrtv", 1), ("tnn", 1), ("smooth", 1), ("unrolled", _OF_A_NETWORK)):
            build = partial(fixed_layer, name, iterations)
            yield f"autocast to {dtype}, `{name}`", partial(compare, build, forward=autocast, slack=slack)


def _compare_compiled(setting: Setting, name: str, context: Context, **options: Any) -> str:
    # Inductor takes a minute on a CPU, however small the input.
    iterations, backend = (1, "eager") if setting.quick else (6, "inductor")
    build = partial(fixed_layer, name, iterations, **options)
    return _compare_layer(
        build, sample_batch(setting), setting.device, throughout=context, compile_with={"backend": backend}
    )


def compiled(setting: Setting) -> Iterator[Case]:
    """``layer.compile()``."""
    yield "`lrtv`", partial(_compare_compiled, setting, "lrtv", nullcontext)


def compiled_with_tf32(setting: Setting) -> Iterator[Case]:
    """The same in a program that allows TF32. It is a group of its own, so that the two compile side by side."""
    yield "`tv`", partial(_compare_compiled, setting, "tv", tf32)


def _compare_command(data: Input, device: torch.device) -> str:
    damaged = data.x.masked_fill(~data.mask, math.nan)[0]
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), damaged.numpy())
        command = [sys.executable, "-m", "torchtc", "complete", source, "-o", source.with_stem("out")]
        command += ["--layout", data.layout, "--device", str(device)]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True)
        require(done.returncode == 0, done.stderr)
        found = torch.from_numpy(np.load(source.with_stem("out")))
    return _compare_fills(found[None], tc.complete(damaged, layout=data.layout)[None], data)


def command_line(setting: Setting) -> Iterator[Case]:
    """``torchtc complete``, from a file to a file."""
    data = pictures(1, 16 if setting.quick else 160)
    yield f"a picture, {data.name}", partial(_compare_command, data, setting.device)
