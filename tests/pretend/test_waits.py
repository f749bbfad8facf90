"""How often the host waits for the device, and layers inside a graph that is replayed."""

import pytest
import torch

import torchtc as tc
from tests.pretend.device import OPERATIONS, WAITS, Graph
from tests.samples import covering, crop, smooth
from torchtc.operators import Blur

pytestmark = pytest.mark.parametrize("device", ["like_cuda"], indirect=True)
X, MASK = smooth(2, 3, 9, 8), covering((3, 9, 8))
CONVEX = ["lrtv", "tdpg", "tsvd_tv", "halrtc", "tnn"]


def counted(call):
    """The result and the waits of a second call."""
    call()
    WAITS.clear()
    OPERATIONS.clear()
    return call(), WAITS.total()


@pytest.mark.parametrize("name", [*CONVEX, "tv", "tctv", "unrolled"])
def test_a_training_step_waits_once(name, device):
    layer, x, mask = tc.get_model(name, max_iter=2, tol=0, learn="all").to(device), X.to(device), MASK.to(device)
    assert counted(lambda: layer(x, mask.float()).square().sum().backward())[1] == 1


@pytest.mark.parametrize("inputs", ["sigma", "weights", "confidence", "init", "operator"])
def test_the_checks_of_all_inputs_share_that_wait(inputs, device):
    layer = tc.get_model("lrtv", layout="CHW", noise="gaussian", sigma=0.01, bounds=(0, 1), max_iter=2, tol=0)
    x, mask = X.to(device), MASK.to(device)
    given = {"sigma": x[:, 0, 0, 0] / 50, "weights": [x, None], "operator": Blur(torch.ones(3) / 3).to(device)}
    assert counted(lambda: layer(x, mask, **{inputs: given.get(inputs, x)}))[1] == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, mask: {"x": x / 0}, "has inf"),
        (lambda x, mask: {"mask": mask & False}, "no observed entries"),
        (lambda x, mask: {"x": x.masked_fill(mask, torch.nan)}, "inverted"),
        (lambda x, mask: {"mask": mask / 2}, "no fractional values"),
        (lambda x, mask: {"sigma": -x[:, 0, 0, 0]}, "sigma must be"),
        (lambda x, mask: {"sigma": 99 * x[:, 0, 0, 0]}, "above the whole range"),
        (lambda x, mask: {"confidence": -x}, "negative or non-finite confidence"),
        (lambda x, mask: {"init": x / 0}, "init holds NaN"),
        (lambda x, mask: {"weights": [-x, None]}, "weight for TotalVariation"),
        (lambda x, mask: {"x": x / 0, "weights": [1.0]}, "has inf"),
    ],
)
def test_a_gathered_check_still_raises_before_the_first_iteration(spoil, message, device):
    x, mask = X.to(device), MASK.to(device)
    with pytest.raises(ValueError, match=message):
        tc.get_model("lrtv", layout="CHW", noise="gaussian", max_iter=2, tol=0)(
            **{"x": x, "mask": mask} | spoil(x, mask)
        )
    assert not OPERATIONS["baddbmm"]


def test_a_gathered_check_still_warns(device):
    layer, mask = tc.get_model("halrtc", max_iter=1, tol=0), MASK.clone()
    mask[:, 4] = False
    with pytest.warns(tc.UnfilledWarning, match="Slice 4 along axis 1"):
        layer(X.to(device), mask.to(device))
    with pytest.warns(UserWarning, match="different units"):
        layer((torch.randn(1, 40, 4) * torch.tensor([1, 1e3, 1, 1e5])).to(device), covering((40, 4)).to(device))
    with pytest.warns(tc.ConvergenceWarning):
        tc.get_model("halrtc", max_iter=1)(X.to(device), MASK.to(device))


@pytest.mark.parametrize("name", CONVEX)
def test_a_solve_waits_only_for_every_fifth_stopping_test_and_stops_where_the_cpu_does(name, device):
    model, x, mask = tc.get_model(name, layout="CHW", tol=0.02), X.to(device), MASK.to(device)
    there, waits = counted(lambda: model.solve(x, mask))
    here = model.solve(X, MASK)
    assert waits <= here.iterations.max() / 5 + 5
    assert there.iterations.tolist() == here.iterations.tolist()
    torch.testing.assert_close(there.value.cpu(), here.value, atol=2e-4, rtol=0)


def test_lratm_decomposes_its_factors_together(device):
    layer, x, mask = tc.get_model("lratm", ranks=(2, 4, 3), max_iter=9, tol=0), X.to(device), MASK.to(device)
    there, waits = counted(lambda: layer(x, mask))
    assert waits == 1 + 9
    torch.testing.assert_close(there.cpu(), layer(X, MASK), atol=2e-4, rtol=0)


@pytest.mark.parametrize("ranks", [None, 5])
def test_growing_ranks_are_read_less_often_and_lose_no_iteration(ranks, device, monkeypatch):
    layer, x, mask = tc.get_model("tmac", ranks=ranks), X[:1].to(device), MASK.to(device)
    here = layer.solve(X[:1], MASK)
    steps, step = [], layer.solver.step
    monkeypatch.setattr(layer.solver, "step", lambda state, data, k: (steps.append(k), step(state, data, k))[1])
    there, waits = counted(lambda: layer.solve(x, mask))
    assert max(steps) + 1 == int(there.iterations) == int(here.iterations)
    assert waits - 2 < int(there.iterations) // 10


def test_the_defaults_waits_do_not_grow_with_the_batch(device):
    x, mask = crop(20)[None].to(device), covering((3, 20, 20)).to(device)
    waits = [counted(lambda n=n: tc.complete(x.repeat(n, 1, 1, 1), mask, layout="BCHW"))[1] for n in (2, 6)]
    assert waits[0] == waits[1] < 150


@pytest.mark.parametrize(
    ("name", "options"), [(name, {}) for name in [*CONVEX, "unrolled"]] + [("lrtv", {"solver": "pds"})]
)
def test_a_training_step_is_captured_and_replayed_on_other_data(name, options, device):
    layer = tc.get_model(name, layout="CHW", max_iter=2, tol=0, learn="all", **options).to(device)
    x, mask = X.clone().to(device).requires_grad_(), MASK.clone().to(device)

    def step():
        result = layer(x, mask)
        return result.detach(), *torch.autograd.grad(
            result.square().sum(), [x, *layer.parameters()], materialize_grads=True
        )

    step()
    with Graph() as graph:
        replayed = step()
    with torch.no_grad():
        x.copy_(3 * X.flip(2) + 1)
        mask.copy_(MASK.flip(1))
        next(layer.parameters()).add_(0.1)
    graph.replay()
    torch.testing.assert_close(*([t.cpu() for t in results] for results in (replayed, step())), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lrtv", {}, "stops by a tolerance"),
        ("lrtv", {"tol": 0, "svt": "gram"}, "decomposes a matrix"),
        ("tsvd_tv", {"tol": 0}, "has not run at this size yet"),
        ("lratm", {"tol": 0}, "copies numbers from the host"),
    ],
)
def test_what_a_graph_cannot_hold_is_refused(name, options, message, device):
    x = torch.rand(1, 5, 13, 11).to(device)
    with Graph(), pytest.raises(ValueError, match=message):
        tc.get_model(name, max_iter=2, **options)(x)
