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
        return tc.get_model(name, layout="CHW", max_iter=2, tol=0, **options).eval()

    def agreeing(model: Any, run: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """On other data than was traced."""
        other = 3 * x.flip(2) + 1, mask.flip(3)
        if not torch.allclose(result := run(*other), model(*other), atol=2e-3):
            raise SystemExit(f"{name} gives another result when it is traced.")
        return result

    def compiled() -> Tensor:
        torch.compiler.reset()
        run = torch.compile(model := layer(), fullgraph=True, backend="aot_eager")
        run(x, mask)
        return agreeing(model, run)

    def exported() -> Tensor:
        import onnxruntime

        model = layer(**{"svt": "products"} if "svt" in layer().options() else {})
        program = torch.onnx.export(model, (x, mask), optimize=False, verbose=False)
        onnxruntime.set_default_logger_severity(3)
        session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
        return agreeing(model, lambda y, m: torch.tensor(session.run(None, {"x": y.numpy(), "mask": m.numpy()})[0]))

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
