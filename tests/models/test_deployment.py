"""Export to ONNX, one compiled iteration, and autocast."""

import copy
import pickle

import onnxruntime
import pytest
import torch
from torch._inductor import config

import torchtc as tc
from tests.models.test_pytorch import MASK, X, build
from tests.samples import covering

EXPORTS = [
    ("lrtv", {"rank_weights": [0, 1, 0], "svt": "products"}, (3, 5, 4)),
    ("halrtc", {"rank_weights": [0, 0, 1], "solver": "pds", "step_rule": "fixed", "max_iter": 2}, (3, 5, 4)),
    ("tnn", {"layout": "THW"}, (18, 5, 4)),
    ("tsvd_tv", {"svt": "products"}, (2, 5, 4)),
    ("unrolled", {"width": 4}, (3, 4, 3)),
]


class SideBySide(torch.nn.ModuleList):
    """Layers in one export, since PyTorch takes seconds to prepare each."""

    def forward(self, inputs):
        return [layer(x, mask) for layer, (x, mask) in zip(self, inputs, strict=True)]


def test_onnx_runtime_agrees_for_any_batch_size():
    layers = SideBySide(build(name, **{"max_iter": 1, **options}) for name, options, _ in EXPORTS).eval()
    examples = [(x := torch.rand(2, *shape), x < 0.5) for *_, shape in EXPORTS]
    batch = [({0: torch.export.Dim.DYNAMIC},) * 2] * len(layers)
    program = torch.onnx.export(layers, (examples,), dynamic_shapes=(batch,), optimize=False, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for count in (1, 3):
        inputs = []
        for *_, shape in EXPORTS:
            x, mask = 5 + 3 * torch.rand(count, *shape), torch.stack([covering(shape, seed=i) for i in range(count)])
            x[-1] = x[-1] if count == 1 else 7
            inputs.append((x.masked_fill(~mask, torch.nan), mask))
        arrays = [t.numpy() for pair in inputs for t in pair]
        results = session.run(None, {given.name: t for given, t in zip(session.get_inputs(), arrays, strict=True)})
        torch.testing.assert_close(list(map(torch.from_numpy, results)), layers(inputs), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [("lrtv", {"tol": 1e-3}, "with tol=0"), ("falrtc", {}, "decomposes a matrix"), ("nonlocal", {}, "looking at the")],
)
def test_what_cannot_be_exported_says_what_to_change(name, options, remedy):
    with pytest.raises(torch.onnx.OnnxExporterError, match=remedy):
        torch.onnx.export(build(name, max_iter=1, **options).eval(), (X, MASK), verbose=False)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lrtv", {"rank_weights": [0, 1, 0]}),
        ("tv", {"step_rule": "fixed", "gradient": "checkpoint"}),
        ("tdpg", {"inner_steps": 1, "acceleration": None}),
    ],
)
def test_two_graphs_serve_all_iterations_and_give_the_eager_gradient(name, options):
    eager, graphs, outcomes = build(name, max_iter=12, **options), [], []
    compiled = copy.deepcopy(eager)
    compiled.compile(fullgraph=True, backend=lambda graph, example: graphs.append(graph) or graph)
    for layer in (eager, compiled, compiled):
        result = layer(X, MASK)
        outcomes.append((result, *torch.autograd.grad(result.square().sum(), [*layer.parameters()])))
    torch.testing.assert_close(outcomes[2], outcomes[0], atol=1e-4, rtol=1e-3)
    assert len(graphs) == 2
    assert list(compiled.state_dict()) == list(eager.state_dict())


@pytest.mark.parametrize(("name", "mode"), [("tv", "default"), ("lrmc", "reduce-overhead")])
@config.patch({"cpp.vec_isa_ok": False})  # probing the processor would take most of the time
def test_inductor_fuses_a_layer_and_keeps_its_result_and_gradients(name, mode):
    eager = build(name, max_iter=3, **({"svt": "products"} if name == "lrmc" else {}))
    compiled, results, operations = copy.deepcopy(eager), [], []
    compiled.compile(mode=mode)
    for layer in (eager, compiled):
        # Two calls come before the backward pass, so the first one's results must survive the second.
        x = X.clone().requires_grad_()
        first, second = layer(x, MASK), layer(x.flip(2), MASK)
        results.append(
            (
                first,
                second,
                torch.autograd.grad((first * second).sum(), [x, *layer.parameters()], materialize_grads=True),
            )
        )
        with torch.profiler.profile() as profile:
            layer(x, MASK)
        operations.append(
            sum(event.name in ("aten::lerp", "aten::addcmul", "aten::sub_") for event in profile.events())
        )
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)
    assert operations[1] < operations[0] / 3


@pytest.mark.parametrize("name", ["lrtv", "tdpg", "tsvd_tv"])
def test_for_cuda_graphs_the_whole_run_is_one_graph_with_nothing_that_waits(name):
    eager, graphs = build(name, max_iter=2, svt="products_twice"), []
    compiled = copy.deepcopy(eager)
    compiled.compile(mode="reduce-overhead", backend=lambda graph, example, mode: graphs.append(graph) or graph)
    for x in (X, X.flip(2)):
        torch.testing.assert_close(compiled(x, MASK), eager(x, MASK))
    (graph,) = graphs
    targets = {str(node.target) for part in graph.modules() for node in part.graph.nodes}
    assert {target for target in targets if "torchtc" in target} == {"torchtc.threshold", "torchtc.threshold_backward"}


def test_a_step_that_cannot_be_compiled_whole_still_runs_and_spoils_no_other():
    graphs = []
    for name in ("nonlocal", "halrtc"):
        eager = build(name, max_iter=1 if name == "nonlocal" else 4)
        compiled = copy.deepcopy(eager)
        graphs.clear()
        compiled.compile(backend=lambda graph, example: graphs.append(graph) or graph)
        torch.testing.assert_close(compiled(X, MASK), eager(X, MASK))
    assert len(graphs) == 2


def test_a_compiled_layer_can_be_copied_and_still_stops_by_its_tolerance():
    eager = tc.get_model("halrtc", layout="CHW")
    compiled = copy.deepcopy(eager)
    compiled.compile(backend="eager")
    ours, expected = (layer.solve(X, MASK) for layer in (pickle.loads(pickle.dumps(compiled)), eager))
    torch.testing.assert_close((ours.value, ours.iterations), (expected.value, expected.iterations))


class OwnTerm(torch.nn.Conv2d):
    def prox(self, x, step=1.0, data=None):
        return self(x)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", ["stages", "own prior", "denoiser", "own term"])
def test_networks_follow_autocast_and_the_solver_does_not(kind, gradient, device):
    own = {"max_iter": 3, "tol": 0, "gradient": gradient}
    layer = {
        "stages": lambda: build("unrolled", width=4, low_rank=0.1, **own),
        "own prior": lambda: build("unrolled", prior=torch.nn.Conv2d(3, 3, 1), **own),
        "denoiser": lambda: tc.solvers.ADMM([torch.nn.Conv2d(3, 3, 1), tc.regularizers.Smoothness()], **own),
        "own term": lambda: tc.solvers.PrimalDual([OwnTerm(3, 3, 1)], operator=tc.operators.Identity(), **own),
    }[kind]().to(device)
    x, mask, dtypes = X.to(device), MASK.to(device), set()
    expected = layer(x, mask)
    for module in layer.modules():
        if isinstance(module, torch.nn.Conv2d):
            module.register_forward_hook(lambda module, inputs, output: dtypes.add(output.dtype))
    with torch.autocast(device.type, torch.bfloat16):
        result = layer(x, mask)
    result.sum().backward()
    assert (dtypes, result.dtype) == ({torch.bfloat16}, torch.float32)
    torch.testing.assert_close(result, expected, atol=0.03, rtol=0)
    assert any(parameter.grad is not None and parameter.grad.any() for parameter in layer.parameters())
