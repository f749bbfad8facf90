"""What each model can do, found by trying it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchtc as tc
from benchmarks.harness import Bench, Row


def _works(attempt: Callable[[], Any]) -> str:
    try:
        return "yes" if attempt().isfinite().all() else "no"
    except Exception:  # a compiler or an exporter wraps the library's refusal in an error of its own
        return "no"


def _abilities(name: str, x: Tensor, mask: Tensor) -> Row:
    def layer(**options: Any) -> Any:
        return tc.get_model(name, layout="CHW", max_iter=1, tol=0, **options).eval()

    def compiled() -> Tensor:
        torch.compiler.reset()
        return torch.compile(layer(), fullgraph=True, backend="aot_eager")(x, mask)

    def exported() -> Tensor:
        import onnxruntime

        one_pass = {"svt": "products"} if "svt" in layer().options() else {}
        program = torch.onnx.export(layer(**one_pass), (x, mask), optimize=False, verbose=False)
        session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
        return torch.from_numpy(session.run(None, {"x": x.numpy(), "mask": mask.numpy()})[0])

    blur, leaf = tc.operators.Blur(torch.ones(3, 3) / 9, modes=(1, 2)), x.clone().requires_grad_()
    exact = _works(lambda: torch.autograd.grad(layer()(leaf, mask).square().sum(), leaf)[0]) == "yes"
    return (
        _works(lambda: layer(learn="all")(x, mask)),
        _works(lambda: layer()(blur(x), mask, operator=blur)),
        _works(lambda: layer()(x * (1 + 1j), mask)),
        _works(compiled),
        _works(exported),
        "choice fixed" if name == "auto" else "exact" if exact else "fit fixed",
    )


def abilities(bench: Bench) -> Iterator[Row]:
    """Models that can do the same share a row. The tests hold an exact gradient to finite differences."""
    warnings.simplefilter("ignore")
    x = torch.cat([tc.data.astronaut()[None, :, top : top + 12, 100:110] for top in (40, 60)])
    rows: dict[Row, list[str]] = {}
    for name in tc.list_models():
        rows.setdefault(_abilities(name, x, tc.data.entry_mask(x.shape, 0.7)), []).append(f"`{name}`")
    for found, names in sorted(rows.items(), key=lambda row: -row[0].count("yes")):
        yield ", ".join(names), *found
