"""``nonlocal`` as a layer that learns its schedule."""

from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.samples import covering, crop
from torchtc.frontend.auto import paces
from torchtc.io.config import load_config
from torchtc.training.schema import Training

X, MASK = crop(16)[None], covering((3, 16, 16), 0.5)
SHORT = {"layout": "CHW", "rounds": 3, "max_iter": 3, "tol": 0}
NOISY = {"noise": "gaussian", "sigma": 0.05}


def test_untrained_it_is_the_plain_model_and_learned_factors_are_a_pace():
    plain, layer = tc.get_model("nonlocal", **SHORT), tc.get_model("nonlocal", learn="all", **SHORT)
    assert not plain.state_dict()
    torch.testing.assert_close(layer(X.double(), MASK), plain(X.double(), MASK))
    layer.double().solver.steps.log.data = torch.tensor([[2.0, 1], [1, 1], [0.5, 1.5]]).double().log()
    paced = tc.get_model("nonlocal", pace={"ridges": [0.9, (0.45 * 0.12) ** 0.5, 0.06], "momenta": [0.75]}, **SHORT)
    torch.testing.assert_close(layer(X.double(), MASK), paced(X.double(), MASK))


@pytest.mark.parametrize("options", [{}, {"start": "network"}, NOISY], ids=["smooth", "network", "noisy"])
def test_the_gradient_of_what_it_learns(options):
    layer = tc.get_model("nonlocal", learn="all", **SHORT, **options).double()
    learned = {name: value for name, value in layer.named_parameters() if value.requires_grad}
    assert list(learned) == ["solver.steps.log", "solver.weights.log"][: 1 + ("noise" in options)]

    def run(*values):
        return torch.func.functional_call(layer, dict(zip(learned, values, strict=True)), (X.double(), MASK))

    assert torch.autograd.gradcheck(run, tuple(learned.values()), fast_mode=True)
    assert all(
        gradient[-1].all() for gradient in torch.autograd.grad(layer(X, MASK).square().sum(), [*learned.values()])
    )


def test_from_the_network_a_few_rounds_go_further():
    x, mask = crop(40)[None], covering((3, 40, 40), 0.5)
    smooth, network = (tc.get_model("nonlocal", start=start, **SHORT)(x, mask) for start in ("smooth", "network"))
    assert (network - x).norm() < (smooth - x).norm()


@pytest.mark.parametrize(
    ("pace", "message"),
    [({"ridge": [1]}, "ridges"), ({"ridges": 0.3}, "list"), ({"ridges": [0]}, "above 0"), ([0.3], "dictionary")],
)
def test_a_bad_pace_is_refused(pace, message):
    with pytest.raises(ValueError, match=message):
        tc.get_model("nonlocal", pace=pace)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[2].glob("configs/paces/*")), ids=lambda path: path.stem)
def test_a_config_trains_the_rounds_that_auto_runs(path):
    trained = tc.get_model("nonlocal", **load_config(path, Training).options).solver.pace
    assert trained[2:] == getattr(paces, path.stem.upper())[2:]


class Names(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        whole = func.overloadpacket.__name__ == "cumsum" and not args[0].is_floating_point()
        self.seen |= set() if whole else {func.overloadpacket.__name__.strip("_")}
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", [{}, {"start": "network"}, NOISY], ids=["smooth", "network", "noisy"])
def test_it_calls_nothing_that_cuda_cannot_do_deterministically(options):
    """The list is that of ``torch.use_deterministic_algorithms``, in PyTorch 2.5 and 2.14 together."""
    refused = "pool bincount cumsum grid_sampler histc kthvalue loss median put reflection_pad scatter_reduce upsample"
    layer, x = tc.get_model("nonlocal", learn="all", **SHORT, **options), X.clone().requires_grad_()
    torch.use_deterministic_algorithms(True)
    try:
        with Names() as names:
            layer(x, MASK).sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert x.grad.isfinite().all()
    assert "index_add" in names.seen
    assert [name for name in names.seen - {"index_put"} if any(part in name for part in refused.split())] == []
