"""Under default settings a result is right, whatever the noise level, the units and the origin; or it is an error."""

import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

import torchtc as tc
from tests.samples import MODELS, covering, crop, smooth
from torchtc import regularizers as r
from torchtc.functional import decomposition

FIELD = smooth(2, 14, 12, dtype=torch.float64) + 0.02 * torch.randn(
    2, 14, 12, generator=torch.Generator().manual_seed(0)
)
SEEN = covering(FIELD.shape)
X, MASK = crop(16)[None], covering((3, 16, 16), 0.5)


def rms(t):
    return float(t.detach().abs().double().square().mean().sqrt())


def takes_sigma(name):
    return "sigma" in MODELS[name].options()


# The tolerance of these ends a schedule, or a fit that would overfit if it went on. They have no optimum to be near.
WITHOUT_AN_OPTIMUM = ("auto", "fbcp", "mixture", "nonlocal", "spc_qv", "spc_tv", "spectral", "unrolled")


@pytest.mark.parametrize("name", tc.list_models())
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
@settings(max_examples=2)
@example(noise=-3.0, scale=0.0, offset=0.0)
@given(noise=st.floats(-5, -1.3), scale=st.floats(-6, 6), offset=st.sampled_from([273.15, -1e5, 1e7]))
def test_converged_means_near_the_result_of_a_tight_tolerance(name, noise, scale, offset):
    options = {"noise": "gaussian", "sigma": 10 ** (noise + scale)} if takes_sigma(name) else {}
    options |= {"effort": "fast"} if name == "auto" else {}
    x = 10**scale * (FIELD + offset)
    usual = tc.solve(x, SEEN, method=name, layout="CHW", **options)
    assert usual.converged.all()
    if name in WITHOUT_AN_OPTIMUM:  # so they are held to what they give for the plain data
        expected = 10**scale * (tc.complete(FIELD, SEEN, method=name, layout="CHW") + offset)
        assert rms(usual.value - x) < 1.5 * rms(expected - x) + options.get("sigma", 0)
    else:
        tol = tc.get_model(name).tol / 30
        tight = tc.complete(x, SEEN, method=name, layout="CHW", tol=tol, max_iter=300, **options)
        assert rms(usual.value - tight) < 0.05 * float(x.std())


@pytest.mark.parametrize("options", [{"method": "smooth"}, {"method": "nonlocal"}, {"effort": "fast"}], ids=str)
@pytest.mark.parametrize("sigma", [1e-5, 1e-3, None])
def test_faint_noise_costs_no_accuracy(options, sigma):
    x, mask = smooth(40, 36), covering((40, 36), 0.3)
    y = x + 1e-4 * torch.randn_like(x)
    told, untold = tc.complete(y, mask, noise="gaussian", sigma=sigma, **options), tc.complete(y, mask, **options)
    assert rms(told - x) < 1.1 * rms(untold - x) + 1e-3


@pytest.mark.parametrize(("sigma", "tried"), [(1e-3, True), (0.05, False)])
def test_the_network_is_used_under_faint_noise_alone(sigma, tried):
    x, mask = crop(64), covering((3, 64, 64), 0.3)
    solution = tc.solve(tc.data.add_noise(x, sigma), mask, noise="gaussian", sigma=sigma, effort="fast")
    assert ("unrolled" in solution.chosen[0]) == tried


@pytest.mark.parametrize("name", ["lrtv", "tdpg", "halrtc", "tnn", "tmac"])
def test_kelvin_pascals_and_depths_give_one_result(name):
    fills = [tc.complete(20 * FIELD + offset, SEEN, method=name) - offset for offset in (273.15, 1e7)]
    torch.testing.assert_close(*fills, atol=1e-5, rtol=0)
    torch.testing.assert_close(-tc.complete(-20 * FIELD - 1e7, SEEN, method=name) - 1e7, fills[0], atol=0.1, rtol=0)


def test_a_picture_of_low_contrast_is_not_shifted():
    x, terms = 0.6 + 0.3 * X, [r.TubalNuclearNorm(plane=(1, 2))]
    layer, bare = tc.get_model("tnn", layout="CHW", max_iter=5, tol=0), tc.solvers.ADMM(terms, max_iter=5, tol=0)
    start = torch.full_like(x, 0.7)
    torch.testing.assert_close(layer(x, MASK, init=start), bare(x, MASK, init=start), atol=1e-4, rtol=0)


def test_a_given_rank_and_a_radius_refer_to_the_users_data():
    x = torch.outer(*(1 + 0.03 * torch.rand(2, 12, dtype=torch.float64)))
    mask = covering(x.shape)
    assert rms(tc.complete(x, mask, method="tmac", ranks=1) - x) < 1e-4
    radius = 0.99 * float(torch.linalg.matrix_norm(x, "nuc"))
    result = tc.complete(x, mask, method="tdpg", radius=radius, noise="gaussian", sigma=1e-3, tol=0, max_iter=50)
    assert float(torch.linalg.matrix_norm(result, "nuc")) == pytest.approx(radius, rel=1e-6)


@pytest.mark.parametrize("solver", [tc.solvers.ADMM, tc.solvers.PrimalDual])
@pytest.mark.parametrize(("unit", "weight", "offset"), [(65535, 1, 0), (1e-6, 1, 0), (1, 1e-3, 0), (1, 1, 1e7)])
def test_a_bare_solver_takes_its_steps_from_the_data(solver, unit, weight, offset):
    plain = solver([r.TotalVariation(modes=(1, 2))], tol=1e-2).solve(X.double(), MASK)
    other = solver([r.TotalVariation(weight, (1, 2))], tol=1e-2).solve(unit * X.double() + offset, MASK)
    assert rms((other.value - offset) / unit - plain.value) < 0.01 * float(X.std())
    assert other.iterations <= 1.2 * plain.iterations


@pytest.mark.parametrize(
    "solver",
    [
        tc.solvers.PrimalDual([r.SumNuclearNorm()], primal_step=0.05, step_rule="fixed", max_iter=20),
        tc.solvers.DoubleProximalGradient(r.TotalVariation(0.01), max_iter=20),
    ],
)
def test_a_step_that_is_too_short_for_the_data_does_not_pass_for_convergence(solver):
    with pytest.warns(tc.ConvergenceWarning):
        assert not solver.solve(65535 * X, MASK).converged


def test_a_version_1_state_dict_keeps_the_steps_that_it_was_trained_with():
    def build(**options):
        return tc.solvers.PrimalDual([r.TotalVariation()], max_iter=4, tol=0, learn="all", **options)

    then, now, later = build(primal_step=0.05), build(), build()
    assert not torch.allclose(now(X, MASK), then(X, MASK))
    now.load_state_dict(then.state_dict())
    later.load_state_dict(now.state_dict())
    assert torch.equal(later(X, MASK), then(X, MASK))


@pytest.mark.parametrize("name", filter(takes_sigma, tc.list_models()))
@pytest.mark.parametrize("offset", [0, 273])
def test_a_sigma_above_the_range_is_refused(name, offset):
    with pytest.raises(ValueError, match="sigma=12 is above the whole range of sample 0"):
        tc.complete(X[0] + offset, MASK, method=name, noise="gaussian", sigma=12.0)


def test_each_sample_is_held_to_its_sigma_but_a_clipped_one_passes():
    white = torch.ones_like(X).index_fill(3, torch.tensor(0), 0.99)
    batch, layer = torch.cat([X, white]), tc.get_model("tv", noise="gaussian", sigma=0.05, max_iter=5, tol=0)
    assert layer(batch, MASK)[1].min() > 0.98
    with pytest.raises(ValueError, match="sample 1"):
        tc.solvers.ADMM([r.L1()], tc.constraints.GaussianBall(torch.tensor([0.05, 12])))(batch, MASK)


@pytest.mark.parametrize("method", ["gram", "svd"])
def test_a_singular_value_of_minus_zero_is_zero(method, monkeypatch):
    monkeypatch.setattr(decomposition, f"_by_{method}", lambda *_: (torch.eye(2)[None], torch.tensor([[-0.0, 3.0]])))
    result = tc.functional.svt(torch.tensor([[1e-20, 0], [0, 3.0]]), 1.0, method=method)
    torch.testing.assert_close(result, torch.tensor([[0, 0], [0, 2.0]]))


class Growing(nn.Module):
    def prox(self, x, step=1.0, data=None):
        return -3 * x


@pytest.mark.parametrize("max_iter", [20, 200])
def test_a_run_that_diverges_is_an_error(max_iter):
    model = tc.get_model("tv", bounds=(0, 1), max_iter=max_iter, tol=0)
    model.solver = bare = tc.solvers.ADMM([Growing()], max_iter=max_iter, tol=0)
    for layer in (bare, model):
        with pytest.raises(ValueError, match="diverged on sample 0"):
            layer(X, MASK)


def test_an_untrained_network_on_faint_data_has_not_diverged():
    result = tc.solvers.ADMM([nn.Conv2d(3, 3, 1)], max_iter=2, tol=0)(1e-6 * X, MASK)
    assert result.abs().max() > 1e-2


def test_the_network_by_name_is_the_trained_one_or_an_error():
    assert torch.equal(*(tc.complete(X[0], MASK, method="unrolled", **own) for own in ({}, {"weights": "photos"})))
    for x, options in ((X[0, 0, 0], {}), (X[0], {"width": 8})):
        with pytest.raises(ValueError, match="Train one with torchtc train"):
            tc.complete(x, method="unrolled", **options)


def test_a_result_needs_a_gradient_only_if_an_argument_does():
    prior, brief = nn.Conv2d(3, 3, 1), {"max_iter": 2, "tol": 0}
    assert not tc.complete(X[0], MASK, method="unrolled").requires_grad
    assert not tc.complete(X[0], MASK, method="lrtv", learn="all", **brief).requires_grad
    assert tc.complete(X[0].clone().requires_grad_(), MASK, method="unrolled").requires_grad
    assert tc.complete(X[0], MASK, method="unrolled", prior=[prior]).requires_grad
    assert tc.complete(X[0], MASK, method=tc.get_model("lrtv", learn="all", **brief)).requires_grad
    assert prior.weight.requires_grad


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "confidence" in model.takes])
@pytest.mark.parametrize("noise", [None, "gaussian", "laplace"])
def test_an_entry_of_no_confidence_reaches_neither_result_nor_gradient(name, noise):
    options = {"noise": noise} if takes_sigma(name) else {}
    layer, outcomes = tc.get_model(name, layout="CHW", max_iter=3, tol=0, **options), []
    for hidden in (X, 1e4, math.inf):
        x = torch.where(MASK, X, hidden).requires_grad_()
        result = layer(x, confidence=MASK.float())
        outcomes.append((result, torch.autograd.grad(result.square().sum(), x)[0]))
    torch.testing.assert_close(outcomes[1:], outcomes[:1] * 2, atol=1e-5, rtol=0)
    torch.testing.assert_close(outcomes[0][0], layer(X, MASK), atol=1e-4, rtol=0)


def test_a_faint_confidence_shows_little_and_one_of_zero_has_a_gradient():
    x, layer = X.double(), tc.get_model("tv", layout="CHW", max_iter=4, tol=0)
    x, hidden = x.clone(), (0, 0, *(~MASK[0]).nonzero()[20].tolist())
    x[hidden] = x.max()
    assert rms(layer(x, confidence=MASK + 1e-4 * ~MASK) - layer(x, MASK)) < 0.1 * rms(layer(x, MASK) - x)
    confidence = MASK.double()[None].requires_grad_()
    (gradient,) = torch.autograd.grad(layer(x, confidence=confidence)[hidden], confidence)
    assert gradient[hidden] > 0.1 * (x[hidden] - layer(x, MASK)[hidden]) > 0


def test_a_denoiser_gets_complex_data_whole():
    class Gains(nn.Module):
        def __init__(self):
            super().__init__()
            self.gains = nn.Parameter(torch.tensor([2.0, 3.0]))

        def forward(self, x, sigma):
            return torch.view_as_complex(torch.view_as_real(x) * self.gains * sigma)

    x = torch.complex(X, X.flip(2)).cdouble()
    result = r.Denoiser(Gains(), takes_sigma=True).prox(x, 4.0)
    torch.testing.assert_close(result, torch.complex(4 * x.real, 6 * x.imag), atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="view_as_real"):
        r.Denoiser(nn.Conv2d(3, 3, 1)).prox(x)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("tdpg", {"acceleration": kind}) for kind in (None, "nesterov")),
        *(("lrtv", {"step_rule": rule, "bounds": (0, 1)}) for rule in ("fixed", "yokota", "goldstein")),
        ("lrtv", {}),
        ("nonlocal", {}),
    ],
)
@pytest.mark.parametrize("log", [1.5, 4.0])
def test_no_learned_step_makes_a_layer_diverge(name, options, log):
    count = 14 if name == "nonlocal" else 150
    layer = tc.get_model(name, layout="CHW", max_iter=count, tol=0, learn="steps", tied=True, **options)
    layer.solver.steps.log.data.fill_(log)
    with torch.no_grad():
        assert rms(layer(X[..., :10, :10], MASK[..., :10, :10]) - X[..., :10, :10]) < 1.5 * float(X.std())


def test_a_stable_step_of_tdpg_is_kept_and_an_unstable_one_is_led_back():
    layer = tc.get_model("tdpg", max_iter=5, tol=0, learn="steps", tied=True)
    layer.solver.steps.log.data.fill_(math.log(0.95 / 0.25))
    torch.testing.assert_close(layer(X, MASK), tc.get_model("tdpg", max_iter=5, tol=0, step_size=0.95)(X, MASK))
    layer.solver.steps.log.data.fill_(3)
    assert torch.autograd.grad(layer(X, MASK).square().sum(), layer.solver.steps.log)[0] != 0


@pytest.mark.parametrize("error", [MemoryError, torch.OutOfMemoryError, lambda: torch.empty(2**60)])
def test_running_out_of_memory_names_the_budget(error, monkeypatch):
    def fail(*arguments):
        raise error()

    monkeypatch.setattr(tc.models.Smooth, "solve_observation", fail)
    with pytest.raises(MemoryError, match='memory="2GB"'):
        tc.complete(X[0], MASK, method="smooth")
