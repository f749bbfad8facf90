"""Each private interface of PyTorch or Numba still does what the library needs. A failure here names the one."""

import ctypes
import re
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import BaseTorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

import torchtc
from torchtc import torch_internals
from torchtc.functional.kernels import vectors


def counting(graphs):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    return backend


def test_no_other_module_uses_a_private_interface():
    private = re.compile(r"torch(\.\w+)*\._[a-zA-Z]|torch\S* import .*\b_[a-z]|torch\.fx|numba\.core(?! import event)")
    files = Path(torchtc.__file__).parent.rglob("*.py")
    code = {path.name: re.sub(r"from torchtc.*", "", path.read_text(encoding="utf-8")) for path in files}
    assert {name for name in code if private.search(code[name])} == {"torch_internals.py", "numba_internals.py"}


def test_the_attributes_of_a_module():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2))
    assert list(vars(module)[torch_internals.CHILDREN]) == ["0"]
    assert list(vars(module[0])[torch_internals.PARAMETERS]) == ["weight", "bias"]
    assert "running_mean" in vars(module[0])[torch_internals.BUFFERS]


def test_fake_tensors():
    assert torch_internals.is_fake(FakeTensorMode().from_tensor(torch.ones(1)))
    assert not torch_internals.is_fake(torch.ones(1))


def test_transforms():
    seen = []

    def function(x):
        seen.append(torch_internals.active_transforms())
        with torch_internals.outside_transforms():
            torch.rand(1)  # which vmap would refuse
        return x.sum()

    torch.vmap(torch.func.grad(function))(torch.ones(2, 2))
    assert (seen, torch_internals.active_transforms()) == ([["Vmap", "Grad"]], [])


@pytest.mark.parametrize(
    ("is_on", "context"),
    [
        (torch_internals.forward_mode_is_on, torch.autograd.forward_ad.dual_level),
        (torch_internals.dispatch_mode_is_on, lambda: FlopCounterMode(display=False)),
        (lambda: torch_internals.function_mode_is_on(BaseTorchFunctionMode), BaseTorchFunctionMode),
    ],
    ids=["forward", "dispatch", "function"],
)
def test_modes(is_on, context):
    assert not is_on()
    with context():
        assert is_on()


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="this build has no MKL")
def test_the_native_library_has_the_calls_that_limit_threads():
    library = ctypes.CDLL(torch_internals.native_library())
    assert all(hasattr(library, name) for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local"))


def test_a_constant_function_is_called_and_not_traced():
    @torch_internals.constant_when_compiled
    def untraceable():
        return len(Path(__file__).read_bytes()[:2])

    assert torch.compile(lambda x: x * untraceable(), backend="eager", fullgraph=True)(torch.ones(())) == 2


def test_one_graph_serves_any_length_that_is_a_symbol():
    graphs = []
    function = torch.compile(
        lambda x: x + torch_internals.surely(x.shape[0] == 3), backend=counting(graphs), dynamic=False
    )
    for length in (3, 4, 5):
        torch_internals.mark_length_as_symbol(x := torch.zeros(length))
        assert not function(x).any()
    assert len(graphs) == 1


def test_the_limit_on_graphs():
    graphs = []
    function = torch.compile(lambda x: x + 1, backend=counting(graphs), dynamic=False)
    with torch_internals.graph_limit(12):
        for length in range(2, 14):
            function(torch.zeros(length))
    assert len(graphs) == 12


def test_the_error_of_a_branch_on_the_data():
    class Branching(torch.nn.Module):
        def forward(self, x):
            return x if x.sum() > 0 else -x

    with pytest.raises(RuntimeError) as caught:
        torch.export.export(Branching(), (torch.ones(2),), strict=False)
    assert torch_internals.is_branch_on_data(caught.value)
    assert not torch_internals.is_branch_on_data(RuntimeError())


def sum_of_roots(x):
    return vectors.summed(vectors.square_root(vectors.load(x, 1)))


def test_numbas_pointers_and_declarations():
    x = np.arange(9.0)
    assert numba.njit(sum_of_roots)(x) == pytest.approx(np.sqrt(x[1:]).sum())
