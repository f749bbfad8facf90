"""Models as members of PyTorch's ecosystem."""

import copy
import io
import pickle

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.samples import MODELS, covering, differentiable, smooth
from torchtc.solvers.loop import Loop

X, MASK = smooth(2, 3, 8, 7), covering((3, 8, 7))
NOISY = {"noise": "gaussian", "sigma": 0.05, "bounds": (0, 1)}


def build(name, **options):
    learn = {"learn": "all"} if "learn" in MODELS[name].options() else {}
    model = tc.get_model(name, **{"layout": "CHW", "max_iter": 3, "tol": 0, **learn, **differentiable(name), **options})
    for parameter in model.parameters():
        parameter.data.normal_(0, 0.1 if parameter.ndim < 3 else 0.03)
    return model


@pytest.mark.parametrize("name", tc.list_models())
def test_copies_dtypes_modes_and_changing_shapes(name, device):
    model, x, mask = build(name).to(device), X.to(device), MASK.to(device)
    with torch.inference_mode():
        expected = model(x, mask)
    file, twin = io.BytesIO(), build(name).to(device)
    torch.save(model.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (twin, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other(x, mask), expected)
    for shape in ((1, 3, 6, 9), (4, 3, 8, 7)):
        fresh = smooth(*shape).to(device).requires_grad_()
        with torch.autocast(device.type, torch.bfloat16):
            result = model(fresh, covering(shape[1:]).to(device))
        result.sum().backward()
        assert result.dtype == torch.float32
        assert fresh.grad.isfinite().all()
    with torch.autocast(device.type, torch.bfloat16):
        # Only a network takes the lower precision.
        torch.testing.assert_close(model(x, mask), expected, **({"atol": 0.1, "rtol": 0} if name == "unrolled" else {}))
    assert model.to(torch.bfloat16)(x.bfloat16(), mask).dtype == torch.bfloat16
    torch.testing.assert_close(twin.cpu().double()(X.double(), MASK).float(), expected.cpu(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "options", "backend"),
    [("lrtv", NOISY | {"rank_weights": [0, 1, 0]}, "aot_eager"), ("tv", {"solver": "pds"}, "aot_eager")],
)
def test_full_graph_compilation_gives_the_eager_result_and_gradient(name, options, backend):
    model, outcomes = build(name, **{"max_iter": 1 + (name == "tv"), **options}), []
    for run in (model, torch.compile(model, fullgraph=True, backend=backend)):
        x = X.clone().requires_grad_()
        result = run(x, MASK)
        outcomes.append((result, *torch.autograd.grad(result.square().sum(), [x, *model.parameters()])))
    torch.testing.assert_close(*outcomes, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("solver", ["admm", "pds"])
@pytest.mark.parametrize("name", ["lrtv", "tv"])
def test_meta_and_fake_tensors(name, solver):
    x = X.to("meta").requires_grad_()
    build(name, solver=solver, max_iter=6, **NOISY).to("meta")(x, MASK.to("meta")).sum().backward()
    assert (x.grad.shape, x.grad.device.type) == (X.shape, "meta")
    with FakeTensorMode():
        x = torch.empty(X.shape, requires_grad=True)
        tc.get_model(name, solver=solver, max_iter=2, tol=0)(x, x > 0).sum().backward()
        assert x.grad.shape == X.shape


class Watcher(TorchDispatchMode):
    """Notes tensors made on the default device, which the test sets to meta, and reads inside an iteration."""

    READS = ("_local_scalar_dense", "nonzero", "masked_select", "_linalg_check_errors", "equal", "unique", "lift_fresh")

    def __init__(self):
        super().__init__()
        self.inside, self.steps, self.faults = 0, 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        by_mask = func is torch.ops.aten.index.Tensor and any(i is not None and i.dtype == torch.bool for i in args[1])
        if (isinstance(result, torch.Tensor) and result.is_meta) or (
            self.inside and (by_mask or any(name in str(func) for name in self.READS))
        ):
            self.faults.add(str(func))
        return result


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in tc.list_models()]
    + [("lrtv", {"solver": "pds", "noise": "laplace", "sigma": 0.1}), ("tdpg", {"acceleration": "rre", "radius": 5})],
)
def test_no_default_device_and_no_read_inside_an_iteration(name, options, monkeypatch):
    model, watcher, advance = build(name, max_iter=11, **options), Watcher(), Loop._advance

    def watched(*arguments):
        watcher.inside += 1
        watcher.steps += 1
        result = advance(*arguments)
        watcher.inside -= 1
        return result

    monkeypatch.setattr(Loop, "_advance", watched)
    for read in ("tolist", "numpy"):
        original = getattr(torch.Tensor, read)
        monkeypatch.setattr(torch.Tensor, read, lambda t, f=original: pytest.fail("read") if watcher.inside else f(t))
    with torch.device("meta"), watcher, torch.no_grad():
        model(X, MASK)
    assert watcher.steps >= 11
    assert watcher.faults == set()
