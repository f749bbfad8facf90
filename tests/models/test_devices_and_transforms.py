"""Other devices' quirks, imitated on the CPU, and PyTorch's function transforms."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.models.test_precision import reset
from tests.models.test_pytorch import build
from tests.samples import MODELS, covering, differentiable, smooth
from torchtc.functional import decomposition

X, MASK = smooth(2, 3, 8, 7) + 0.02 * torch.arange(7).cos(), covering((3, 8, 7))
TRACEABLE = ["lrtv", "tdpg", "tsvd_tv", "lratm", "tnn", "halrtc", "unrolled"]
ATEN = torch.ops.aten


class Quirks(TorchDispatchMode):
    """Rounds the inputs of products while TF32 is on, and refuses what some devices lack, inside our operators too."""

    def __init__(self, tf32=True):
        super().__init__()
        self.tf32, self.refused, self.on_cpu = tf32, 0, False

    def decompose(self, *args):
        self.on_cpu = True  # it leaves MPS, the one device that ignores lazy conjugates
        try:
            return decomposition._kernel(*args)
        finally:
            self.on_cpu = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket is torch.ops.torchtc.decompose:
            with self:  # a mode is off while it handles an operator
                return self.decompose(*args)
        assert func.overloadpacket not in (ATEN.nanmedian, ATEN.kthvalue)
        if func.overloadpacket in (ATEN.linalg_eigh, ATEN._linalg_eigh):
            self.refused += 1
            raise torch.linalg.LinAlgError("eigh fails on this device")
        if func.overloadpacket in (ATEN.mm, ATEN.bmm):
            assert self.on_cpu or not any(t.is_conj() for t in args)
            if self.tf32 and torch.get_float32_matmul_precision() != "highest" and args[0].dtype == torch.float32:
                args = [(t.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for t in args]
        return func(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    reset()


@pytest.mark.parametrize("name", tc.list_models())
def test_tf32_lazy_conjugates_and_missing_operations_change_nothing(name, tf32):
    model = build(name, **({"noise": "gaussian"} if "noise" in MODELS[name].options() else {}))
    with torch.no_grad():
        usual = model(X, MASK)
        with Quirks(tf32=False):
            expected = model(X, MASK)
        torch.testing.assert_close(expected, usual, atol=1e-4, rtol=0)  # the SVD rounds differently from eigh
        with Quirks() as quirks:
            torch.testing.assert_close(model(X, MASK), expected, atol=1e-5, rtol=0)
    assert quirks.refused or name not in ("lrtv", "halrtc", "tnn")
    assert torch.get_float32_matmul_precision() == "high"


def test_a_checkpoint_is_recomputed_without_tf32(tf32):
    seen = []

    class Witness(torch.nn.Module):
        def forward(self, x):
            seen.append(torch.get_float32_matmul_precision())
            return x.tanh()

    result = tc.solvers.ADMM([Witness()], max_iter=4, tol=0, gradient="checkpoint")(X.clone().requires_grad_(), MASK)
    result.sum().backward()
    assert seen == ["highest"] * 8


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.filterwarnings("ignore::torchtc.UnfilledWarning")
def test_vmap_jacrev_and_export_give_the_eager_result(name):
    # lratm's graph grows with the number of modes.
    layout, x, mask = ("T", X[:, 0, 0].double(), MASK[0, 0]) if name == "lratm" else ("CHW", X.double(), MASK)
    model = build(name, max_iter=1, layout=layout, **{"tdpg": {"inner_steps": 1}}.get(name, {})).double()
    torch.testing.assert_close(torch.vmap(lambda one: model(one[None], mask)[0])(x), model(x, mask))

    def few(x):
        return model(x, mask).flatten()[:7]

    torch.testing.assert_close(torch.func.jacrev(few)(x), torch.autograd.functional.jacobian(few, x))
    torch.testing.assert_close(torch.export.export(model, (x, mask)).module()(x, mask), model(x, mask))


@pytest.mark.parametrize("name", ["auto", "autoregressive", "kriging", "tv"])
def test_func_grad_works_where_a_model_looks_at_the_data(name):
    model = tc.get_model(name, max_iter=2, tol=0, **differentiable(name))
    x, mask = torch.rand(1, 24, 6).double().cumsum(1), covering((24, 6))
    expected = torch.autograd.grad(model(x.requires_grad_(), mask).square().sum(), x)[0]
    torch.testing.assert_close(torch.func.grad(lambda t: model(t, mask).square().sum())(x.detach()), expected)


@pytest.mark.parametrize("name", ["lrtv", "unrolled"])
def test_an_empty_batch_stays_attached_to_the_parameters(name):
    model = build(name)
    model(X[:0], MASK).sum().backward()
    assert all(not parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize("name", ["tnn", "unrolled"])
def test_one_graph(name):
    model = build(name, max_iter=1)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="eager")(X, MASK), model(X, MASK))
    torch.compiler.reset()
