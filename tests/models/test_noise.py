"""A noise level for each entry, and Poisson noise."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchtc as tc
from tests import oracle
from tests.samples import MODELS, covering, smooth
from torchtc.cli import main
from torchtc.regularizers import PoissonError, TotalVariation

X = smooth(20, 18, 6)
LEVELS = torch.tensor([0.01, 0.2, 0.01, 0.01, 0.15, 0.01])
Y = X + LEVELS * torch.randn(X.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "sigma" in model.options()])
def test_every_model_gains_from_a_level_for_each_band(name):
    options = {"method": name, "layout": "HWS", "noise": "gaussian"}
    each, one = (tc.solve(Y, sigma=sigma, **options) for sigma in (LEVELS, LEVELS.square().mean().sqrt()))
    gain = 0.98 if name == "tdpg" else 0.9  # which smooths even data with no noise
    assert (each.value - X)[..., LEVELS < 0.1].norm() < gain * (one.value - X)[..., LEVELS < 0.1].norm()
    torch.testing.assert_close(each.details["sigma"], LEVELS.view(1, 1, 1, 6), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("ball", "power"), [(tc.constraints.GaussianBall, 2), (tc.constraints.LaplaceBall, 1)])
def test_a_ball_weighs_each_entry_by_its_level(ball, power):
    y, sigma, x = Y[:5, :4, 1].double(), 0.03 + 0.1 * torch.rand(5, 4).double(), cp.Variable(20)
    mask, cost = covering((5, 4), 0.8), oracle.tv(x, (5, 4), (1, 1))
    seen = mask.flatten().numpy()
    misfit = cp.multiply(x - y.flatten().numpy(), 1 / sigma.flatten().numpy())[seen]
    least = oracle.minimum(cost, [cp.sum(cp.abs(misfit) ** power) <= 0.5 * seen.sum()])
    solver = tc.solvers.ADMM([TotalVariation()], ball(delta_ratio=0.5), tol=1e-6, max_iter=3000)
    assert oracle.value_at(cost, x, solver(y[None], mask, sigma=sigma[None])) == pytest.approx(least, rel=3e-3)


@pytest.mark.parametrize("name", ["tv", "smooth", "tdpg"])
def test_the_levels_get_a_gradient(name):
    model, y = tc.get_model(name, layout="HWS", noise="gaussian", max_iter=3, tol=0), Y[None, :6, :5].double()
    assert torch.autograd.gradcheck(
        lambda sigma: model(y, sigma=sigma), LEVELS.double().requires_grad_(), fast_mode=True
    )


def test_variables_get_their_levels_in_their_own_units():
    rng, levels = np.random.default_rng(0), pd.Series({"a": 0.02, "b": 300.0, "c": 0.002})
    wave = np.sin(np.arange(600) / 30)[:, None]
    frame = pd.DataFrame(wave * [1, 1000, 0.01] + levels.to_numpy() * rng.normal(size=(600, 3)), columns=levels.index)
    options = {"method": "smooth", "layout": "TV", "noise": "gaussian"}
    np.testing.assert_allclose(tc.solve(frame, **options).details["sigma"].flatten(), levels, rtol=0.15)
    np.testing.assert_allclose(
        tc.solve(frame, sigma=levels[::-1], **options).details["sigma"].flatten(), levels, rtol=1e-3
    )


def test_levels_follow_the_batch_axis_and_the_tiles():
    y, levels = smooth(70, 2, 60).numpy(), np.linspace(0.01, 0.05, 60) * np.array([[1.0], [2.0]])
    options = {"method": "tv", "layout": "HBW", "noise": "gaussian", "sigma": levels[None]}
    for memory in (None, "1MB"):
        solution = tc.solve(y, memory=memory, **options)
        np.testing.assert_allclose(solution.details["sigma"][:, 0], levels, rtol=1e-3)
    assert solution.details["tiles"].min() > 1


@pytest.mark.parametrize("solver", [tc.solvers.ADMM, tc.solvers.PrimalDual, tc.solvers.HalfQuadratic])
def test_the_poisson_misfit_reaches_cvxpys_optimum(solver):
    counts, mask, x = torch.poisson(3 * X[:6, :5, 0].double() ** 3), covering((6, 5), 0.8), cp.Variable(30, nonneg=True)
    seen = mask.flatten().numpy()
    misfit = cp.sum(cp.kl_div(counts.flatten().numpy()[seen], x[seen]))
    least = oracle.minimum(2 * misfit + 0.5 * oracle.tv(x, (6, 5), (1, 1)))
    terms, data = [TotalVariation(0.5), PoissonError(2)], tc.Observation.of(counts[None], mask)
    result = solver(terms[:1], terms[1], tol=1e-5, max_iter=3000)(counts[None], mask)
    assert float(sum(term(result, data) for term in terms)) == pytest.approx(least, rel=1e-3)


def test_its_prox_is_stationary_and_differentiable():
    counts, point = torch.tensor([[0.0, 0, 1, 5, 1e4]]).double(), torch.tensor([[-1.0, 3, -1e6, 2, 7]]).double()
    data = tc.Observation.of(counts)
    u = PoissonError(0.5).prox(point, 3.0, data)
    assert u[0, 0] == 0
    torch.testing.assert_close(u[0, 1:] + 1.5 * (1 - counts / u)[0, 1:], point[0, 1:])
    assert torch.autograd.gradcheck(lambda x: PoissonError(0.5).prox(x, 3.0, data), point.requires_grad_())


@pytest.mark.parametrize("peak", [0.2, 2, 50])
@pytest.mark.parametrize("method", ["auto", "smooth"])
def test_rates_are_not_biased_at_any_count(method, peak):
    rate = peak * smooth(64, 64).numpy() ** 2
    counts, mask = np.random.default_rng(0).poisson(rate), covering(rate.shape, 0.9).numpy()
    result = tc.complete(counts, mask, layout="HW", noise="poisson", method=method)
    assert result.dtype == np.float64 and result.min() >= 0
    assert result[mask].mean() == pytest.approx(counts[mask].mean(), rel=0.02)
    assert np.std(result - rate) < 0.35 * np.std(counts - rate)


@pytest.mark.parametrize(("rate", "hot"), [(0.03, 500), (0.3, 500), (3, 500)])
def test_a_hot_pixel_is_a_fault_and_a_lone_count_is_not(rate, hot):
    counts = np.random.default_rng(0).poisson(rate, (64, 64))
    counts[20, 30] = hot
    solution = tc.solve(counts, layout="HW", noise="poisson", outliers=True, method="smooth")
    assert np.argwhere(solution.outliers).tolist() == [[20, 30]]
    assert solution.value.mean() == pytest.approx(rate, rel=0.2)


def test_the_chance_of_low_counts_makes_no_stripes():
    counts = np.random.default_rng(0).poisson(1, (40, 40, 24))
    assert not tc.solve(counts, layout="HWS", noise="poisson", outliers=True, method="smooth").outliers.any()


@pytest.mark.parametrize(("rate", "found"), [(0.03, False), (20, True)])
def test_a_column_without_counts_is_dead_unless_the_picture_is_dark(rate, found):
    counts = np.random.default_rng(0).poisson(rate, (64, 64))
    counts[:, 30] = 0
    solution = tc.solve(counts, layout="HW", noise="poisson", outliers=True, method="smooth")
    np.testing.assert_array_equal(solution.outliers, np.broadcast_to(found & (np.arange(64) == 30), (64, 64)))


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".nc", ".csv"])
def test_the_command_line_writes_low_rates_in_floats(suffix, folder):
    counts = np.random.default_rng(0).poisson(0.2, (40, 30)).astype(np.int16)
    if suffix == ".nc":
        xr.Dataset({"photons": (("y", "x"), counts)}).to_netcdf("in.nc")
    else:
        tc.io.write(f"in{suffix}", counts)
    assert main(["complete", f"in{suffix}", "-o", f"out{suffix}", "--noise", "poisson", "--method", "tv"]) == 0
    assert tc.io.read(f"out{suffix}").values.mean() == pytest.approx(counts.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.complete(X - 0.5, noise="poisson"), "negative readings"),
        (lambda: tc.solvers.ADMM([TotalVariation()], PoissonError())(X[None] - 0.5), "negative readings"),
        (lambda: tc.complete(X, noise="poisson", sigma=1), "has no sigma"),
        (lambda: tc.complete(X, noise="poisson", bounds=(0, 1)), "takes no bounds"),
        (lambda: tc.get_model("tv", noise="poisson")(X[None], operator=tc.operators.Identity()), "PoissonError"),
        (lambda: tc.complete(Y, noise="gaussian", sigma=np.ones(7)), "A sigma of shape .* does not fit"),
        (lambda: tc.complete(Y, noise="gaussian", sigma=-LEVELS), "sigma must be"),
        (
            lambda: tc.get_model("tv", layout="HWS", noise="gaussian")(Y.expand(6, -1, -1, -1), sigma=LEVELS),
            "all the axes",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
