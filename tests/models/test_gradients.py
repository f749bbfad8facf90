import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchtc as tc
from tests.samples import MODELS, covering, differentiable, smooth
from torchtc.models import registry
from torchtc.regularizers import SumNuclearNorm, TotalVariation

SHAPE = (2, 6, 5)
MASK = covering(SHAPE)


def sample():
    return (smooth(*SHAPE, dtype=torch.float64) + 0.1 * torch.randn(SHAPE, dtype=torch.float64))[None]


class Ridge(nn.Module):
    """A user's term, with nothing but forward and prox."""

    def forward(self, x):
        return x.square().flatten(1).sum(1) / 20

    def prox(self, x, step=1.0, data=None):
        return x / (1 + step / 10)


def by_hand(solver):
    def build(sigma=0.05, **options):
        terms = [TotalVariation(0.3, (1, 2)), SumNuclearNorm(0.5), Ridge(), tc.constraints.Box(0, 1)]
        return solver(terms, tc.constraints.GaussianBall(sigma), **options)

    return build


def named(name, **own):
    noise = {"noise": "gaussian", "sigma": 0.05} if "sigma" in MODELS[name].options() else {}
    return lambda **options: tc.get_model(name, **{**noise, **own, **options})


CONVEX = {
    "lrtv": named("lrtv"),
    "lrtv pds": named("lrtv", solver="pds"),
    "tv laplace": named("tv", noise="laplace"),
    "tv": named("tv"),
    "tsvd_tv": named("tsvd_tv"),
    "tdpg": named("tdpg"),
    "by hand admm": by_hand(tc.solvers.ADMM),
    "by hand pds": by_hand(tc.solvers.PrimalDual),
}
LEARNABLE = CONVEX | {"tdpg rre": named("tdpg", acceleration="rre"), "lratm": named("lratm", ranks=2)}


@pytest.mark.parametrize("name", LEARNABLE)
def test_gradcheck_in_values_steps_weights_and_sigma(name):
    names, start = zip(*LEARNABLE[name](max_iter=7, tol=0, learn="all").named_parameters(), strict=True)

    def run(x, sigma, *parameters):
        model = LEARNABLE[name](max_iter=7, tol=0, learn="all", **({} if name == "lratm" else {"sigma": sigma}))
        return functional_call(model, dict(zip(names, parameters, strict=True)), (x, MASK))

    inputs = [sample(), torch.tensor(0.05).double(), *(0.1 * torch.randn_like(p).double() for p in start)]
    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in inputs], fast_mode=True)
    gradients = torch.autograd.grad(run(*inputs).square().sum(), inputs, materialize_grads=True)
    assert [bool(g.any()) for g in gradients] == [True, name != "lratm", True, True]


@pytest.mark.parametrize("name", LEARNABLE)
def test_learning_starts_at_the_untrained_model_and_checkpointing_changes_nothing(name):
    x, outcomes = sample().requires_grad_(), []
    for gradient in ("unrolled", "checkpoint"):
        model = LEARNABLE[name](max_iter=11, tol=0, learn="all", gradient=gradient)
        result = model(x, MASK)
        outcomes.append((result, *torch.autograd.grad(result.square().sum(), [x, *model.parameters()])))
    torch.testing.assert_close(*outcomes, atol=1e-12, rtol=1e-12)
    torch.testing.assert_close(outcomes[0][0], LEARNABLE[name](max_iter=11, tol=0)(x, MASK))


def test_what_each_kind_of_learning_holds():
    def shapes(**options):
        return {name: tuple(p.shape) for name, p in tc.get_model("lrtv", max_iter=5, **options).named_parameters()}

    # These names and shapes are version 1 of the state_dict.
    assert shapes() == {}
    assert shapes(learn="steps") == {"solver.steps.log": (5, 3)}
    assert shapes(learn="all", tied=True) == {"solver.steps.log": (1, 3), "solver.weights.log": (1, 3)}


@pytest.mark.parametrize("name", ["lrtv pds", "tv", "tsvd_tv", "tdpg", "by hand admm"])
def test_implicit_gradient_matches_finite_differences(name):
    x, direction, target = sample(), sample() - 0.5, sample()
    sigma = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    settings = {"tol": 1e-7 if "pds" in name else 1e-9, "max_iter": 4000, "learn": "all", "gradient": "implicit"}
    model = CONVEX[name](sigma=sigma, **settings).double()
    weights = model.solver.weights.log if hasattr(model, "solver") else model.weights.log
    gradients = torch.autograd.grad((model(x.requires_grad_(), MASK) * target).sum(), [x, sigma, weights])

    def loss(h):
        # Both solvers have the same minimiser, and ADMM reaches it sooner.
        moved = CONVEX[name.removesuffix(" pds")](sigma=0.05 + 0.3 * h, **settings | {"tol": 1e-9}).double()
        (moved.solver if hasattr(moved, "solver") else moved).weights.log[0, 0] = h
        return (moved(x + h * direction, MASK) * target).sum()

    h = 1e-5
    with torch.no_grad():
        expected = (loss(h) - loss(-h)) / (2 * h)
    found = (gradients[0] * direction).sum() + 0.3 * gradients[1] + gradients[2][0, 0]
    assert float(found) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [("lrtv", {"noise": "gaussian", "sigma": 0.03}), *((name, {}) for name in ("lrtv", "tnn", "tdpg", "tv"))],
)
def test_implicit_gradient_of_a_photograph_at_the_default_tolerance(name, options):
    clean = tc.data.astronaut()[:, 40:52, 100:112]
    noisy, mask = tc.data.add_noise(clean, 0.03), tc.data.entry_mask(clean.shape, 0.6, seed=1)

    def gradient(x, **own):
        result = tc.complete(x.requires_grad_(), mask, method=name, **options, **own)
        return torch.autograd.grad((result - clean).square().sum(), x)[0]

    # A ConvergenceWarning would be an error here.
    assert (
        tc.metrics.rse(gradient(noisy.clone(), gradient="implicit"), gradient(noisy.double(), tol=0, max_iter=400))
        < 0.03
    )


def test_an_implicit_gradient_is_refused_where_the_minimiser_is_not_unique():
    x = torch.tensor([[0.0, 0.1, 0.2, 0.7, 1.0]], requires_grad=True)  # any monotone fill has the least variation
    result = tc.solvers.ADMM([TotalVariation()], gradient="implicit", max_iter=100)(
        x, torch.tensor([1, 1, 0, 0, 1]) > 0
    )
    with pytest.raises(ValueError, match="no unique minimiser"):
        result[0, 2].backward()


@pytest.mark.parametrize("name", sorted(set(registry.MODELS) - {"auto", "_nonlocal_rounds"}))
@pytest.mark.filterwarnings("ignore::torchtc.UnfilledWarning")
def test_a_gradient_is_that_of_finite_differences_or_an_error(name):
    """For every model and every member of the default, on series with a cycle and a gap long enough to be matched."""
    hours = torch.arange(64.0)[:, None]
    x = (0.2 * torch.randn(64, 3).cumsum(0) + 3 * (hours * torch.pi / 4 + torch.arange(3)).sin()).double()[None]
    mask = covering(x.shape, 0.85) & ((hours < 30) | (hours > 35))
    probe, direction = torch.randn_like(x) * ~mask, torch.randn_like(x) * mask
    options = {"max_iter": 4, "tol": 0, **({"places": (0, 1)} if name == "_nearby" else {})}
    options["layout"] = "TS" if name == "_subspace" else "TV"
    build = registry.MODELS[name]

    def gradient(model):
        return torch.autograd.grad((model(x.requires_grad_(), mask) * probe).sum(), x)[0]

    if build.fits_statistics:
        with pytest.raises(ValueError, match='gradient="fixed_fit"'):
            gradient(build(**options))
        assert gradient(build(gradient="fixed_fit", **options)).any()
    else:
        model = build(**options).double()
        with torch.no_grad():
            slope = ((model(x + 1e-7 * direction, mask) - model(x - 1e-7 * direction, mask)) * probe).sum() / 2e-7
        assert float((gradient(model) * direction).sum()) == pytest.approx(float(slope), rel=5e-3)


def test_the_default_follows_its_members(tmp_path):
    x = (torch.arange(150.0)[:, None] / 2 + torch.arange(3)).sin() * torch.tensor([1, 1e3, 1e-3])
    x, mask = x.requires_grad_(), covering(x.shape, 0.7)
    refusing, accepting = (tc.solve(x, mask, effort="fast", **own) for own in ({}, {"gradient": "fixed_fit"}))
    assert "autoregressive" in refusing.chosen[0]
    with pytest.raises(ValueError, match="autoregressive, which the default chose"):
        refusing.value.sum().backward()
    tc.save(accepting.model, tmp_path / "chosen.pt")
    refusing.model.fixed_fit = True
    results = accepting.value, refusing.model(x[None], mask), tc.load(tmp_path / "chosen.pt")(x[None], mask)
    first, *others = (torch.autograd.grad(result.sum(), x)[0] for result in results)
    torch.testing.assert_close(others, [first] * 2)


def saved_bytes(gradient, max_iter):
    storages = {}

    def pack(tensor):
        storage = tensor.untyped_storage()
        storages[storage.data_ptr()] = storage  # kept, or another could get its address
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        result = tc.get_model("lrtv", gradient=gradient, max_iter=max_iter, tol=0)(sample().requires_grad_(), MASK)
    assert result.requires_grad
    return sum(storage.nbytes() for storage in storages.values())


def test_implicit_memory_is_flat_and_an_unconverged_solve_is_reported():
    with pytest.warns(tc.ConvergenceWarning, match="implicit gradient is inexact"):
        short = saved_bytes("implicit", 3)
    assert saved_bytes("implicit", 150) < 1.1 * short < saved_bytes("unrolled", 50) / 10


@pytest.mark.filterwarnings("ignore::torchtc.UnfilledWarning", "ignore::torchtc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in tc.list_models()]
    + [("lrtv", {"noise": noise, "sigma": sigma}) for noise in ("gaussian", "laplace") for sigma in (0, 0.1, None)]
    + [("lrtv", {"step_rule": rule}) for rule in ("yokota", "goldstein")]
    + [("tdpg", {"acceleration": "mpe"}), ("tv", {"gradient": "implicit"})],
)
def test_gradients_are_finite_on_degenerate_images(name, options):
    ramp = torch.linspace(0.1, 1, 8)
    x = torch.stack([ramp * 0, ramp * 0 + 0.5, ramp, ramp, ramp > 0.5])[:, None, None] * torch.ones(3, 8, 1)
    mask = covering((3, 8, 8)).repeat(5, 1, 1, 1)
    mask[3, :, 4:], mask[4] = False, True
    learn = {"learn": "all"} if "learn" in MODELS[name].options() else {}
    model = tc.get_model(name, max_iter=7, tol=0, **learn, **differentiable(name), **options)
    result = model(x.requires_grad_(), mask)
    gradients = torch.autograd.grad(result.square().sum(), [x, *model.parameters()], materialize_grads=True)
    assert all(t.isfinite().all() for t in (result, *gradients))


def test_second_derivatives_are_right_or_refused():
    x = sample().requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda x: tc.complete(x[0], MASK, method="tv", max_iter=3, tol=0), x, fast_mode=True
    )
    for options in ({"method": "lrtv"}, {"method": "tnn", "gradient": "implicit"}):
        (gradient,) = torch.autograd.grad(tc.complete(x[0], MASK, **options).square().sum(), x, create_graph=True)
        with pytest.raises(RuntimeError, match="Second derivatives"):
            gradient.sum().backward()


def test_a_denoiser_stands_in_for_a_term_between_two_convolutions():
    solver = tc.solvers.ADMM([nn.Conv2d(2, 2, 3, padding=1), TotalVariation(0.1)], max_iter=3, tol=0, learn="steps")
    network = nn.ModuleList([nn.Conv2d(2, 2, 1), solver, nn.Conv2d(2, 2, 1)])
    optimiser, x, losses = torch.optim.Adam(network.parameters(), 0.03), sample().float(), []
    for _ in range(25):
        loss = (network[2](solver(network[0](x * MASK), MASK)) - x).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert all(p.grad.any() for p in network.parameters())
    assert losses[-1] < losses[0] / 4
