"""autoregressive and kriging against dense conditional Gaussians, and smooth across long gaps."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchtc as tc
from torchtc.core.layout import Layout
from torchtc.models.statistical.autoregressive import Autoregression
from torchtc.models.statistical.covariance import Covariance, nonnegative_least_squares, spectra
from torchtc.models.statistical.kriging import Field, fourier_grid, torus


def conditional_mean(covariance, x, known):
    return covariance[:, known] @ np.linalg.solve(covariance[known][:, known], x[known])


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def observation(x, mask, letters):
    return tc.Observation.of(torch.tensor(x)[None], torch.tensor(mask)[None], Layout(letters, x.shape))


def coupled_series(rng, length):
    a, mixing = np.array([[0.8, 0.15], [-0.2, 0.7]]), np.array([[1, 0], [0.8, 0.6]])
    x = np.zeros((length + 50, 2))
    for t in range(1, len(x)):
        x[t] = a @ x[t - 1] + mixing @ rng.normal(size=2)
    return x[50:], a, mixing


def test_autoregressive_gives_the_conditional_mean_of_its_fitted_model():
    rng = np.random.default_rng(0)
    x, mask = coupled_series(rng, 70)[0].T.copy(), rng.random((2, 70)) < 0.75
    mask[:, 30:45] = mask[0, :4] = False
    solver, data = Autoregression((1, 3), max_iter=300, tol=0), observation(x, mask, "VT")
    state = solver.init(data, data.values)
    for k in range(300):
        state = solver.step(state, data, k)
    u, w, variances = (
        t[0, 0].numpy() for t in (state.dynamics.basis, state.dynamics.whitener, state.dynamics.variances)
    )
    # The precision matrix, a row of whitened innovations at a time.
    precision = np.kron(np.diag([1] * 3 + [1 / 70] * 70), u @ (u.T / variances))
    for t, trust in enumerate(state.trust.flatten().tolist(), 3):
        row = np.zeros((2, 73, 2))
        row[:, t] = w @ u.T
        for lag, a in zip((1, 3), state.dynamics.coefficients, strict=True):
            row[:, t - lag] = -w @ a[0, 0].numpy() @ u.T
        precision += trust * row.reshape(2, -1).T @ row.reshape(2, -1)
    mean = state.mean[0, 0].numpy()
    centred, known = (np.pad(t, ((0, 0), (3, 0))).T.ravel() for t in (x - mean, mask))
    expected = conditional_mean(np.linalg.inv(precision), centred, known).reshape(73, 2)[3:].T + mean
    np.testing.assert_allclose(solver.estimate(state, data)[0], expected, atol=1e-7)


def test_autoregressive_comes_close_to_the_true_models_conditional_mean():
    rng = np.random.default_rng(1)
    (x, a, mixing), length = coupled_series(rng, 700), 700
    whitened = np.kron(np.eye(length), np.linalg.inv(mixing)) @ (np.eye(2 * length) - np.kron(np.eye(length, k=-1), a))
    mask = (rng.random(x.shape) < 0.8) & (np.arange(length) % 100 < 92)[:, None]
    expected = conditional_mean(np.linalg.inv(whitened.T @ whitened), x.ravel(), mask.ravel()).reshape(x.shape)
    result = tc.complete(x, mask, method="autoregressive", layout="TV")
    assert rms((result - expected)[~mask]) < 0.25 * rms((x - expected)[~mask])


def test_with_no_ordered_axis_it_is_the_gaussian_model_of_a_table():
    rng = np.random.default_rng(2)
    loadings = rng.normal(size=(6, 2))
    covariance = loadings @ loadings.T + 0.1 * np.eye(6)
    x, mask = rng.multivariate_normal(np.zeros(6), covariance, 600), rng.random((600, 6)) < 0.8
    mask[:, 0] = True
    expected = np.array([conditional_mean(covariance, row, known) for row, known in zip(x, mask, strict=True)])
    units = 10.0 ** np.arange(-3, 3)
    result = tc.solve(x * units, mask, method="autoregressive", layout="XV")
    assert result.details["lags"].shape == (1, 0)
    assert rms((result.value / units - expected)[~mask]) < 0.25 * rms((x - expected)[~mask])


def test_the_lags_come_from_the_period():
    x = np.sin(2 * np.pi * np.arange(600) / 17) ** 3 + 0.1 * np.random.default_rng(0).normal(size=600)
    lags = tc.solve(x, np.arange(600) % 11 > 0, method="autoregressive", max_iter=1, tol=0).details["lags"]
    assert {1, 16, 17, 18} <= set(lags[0].tolist())


def test_autoregressive_copes_with_more_variables_than_rows():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(40, 2)).cumsum(0) @ rng.normal(size=(2, 60)) + 0.3 * rng.normal(size=(40, 60))
    mask = rng.random(x.shape) < 0.85
    lines = np.stack([np.interp(range(40), np.flatnonzero(m), c[m]) for c, m in zip(x.T, mask.T, strict=True)], 1)
    assert rms((tc.complete(x, mask, method="autoregressive", layout="TV") - x)[~mask]) < 0.6 * rms((lines - x)[~mask])


@pytest.mark.parametrize("shape", [(60,), (14, 12), (7, 6, 5)])
def test_kriging_gives_the_conditional_mean_of_its_fitted_covariance(shape):
    rng = np.random.default_rng(0)
    x, mask = (
        scipy.ndimage.gaussian_filter(rng.normal(size=shape), 1) + 0.02 * rng.normal(size=shape),
        rng.random(shape) < 0.8,
    )
    mask[tuple(slice(2, 2 + size // 2) for size in shape)] = False
    data = observation(x[None], mask[None], "?" * (1 + len(shape)))
    trend, (fitted,) = Field(0.25).fit(data)
    sizes = torus(shape)
    # A real operator averages the precision at the highest frequency with that at its mirror image.
    precision = torch.fft.rfftn(torch.fft.irfftn(1 / spectra([fitted], fourier_grid(sizes, data.values))[0], sizes))
    by_lag = torch.fft.irfftn(1 / precision, sizes).numpy()
    places = np.indices(shape).reshape(len(shape), -1)
    covariance = by_lag[tuple(places[:, :, None] - places[:, None])]
    expected = conditional_mean(covariance, (x - trend[0, 0].numpy()).ravel(), mask.ravel()) + trend.numpy().ravel()
    np.testing.assert_allclose(tc.complete(x, mask, method="kriging", tol=1e-9).ravel(), expected, atol=1e-6)


def test_the_spectrum_is_that_of_the_matern_covariance():
    transform = torch.tensor([[[3.0, 1.0], [0.0, 2.0]]], dtype=torch.float64)
    power = spectra([Covariance(0.1, np.array([2.0]), transform.numpy())], fourier_grid([96, 96], transform))[0]
    for lag in ((0, 0), (1, 0), (3, 2), (-4, 5)):
        r = float((transform[0].inverse() @ transform.new_tensor(lag)).norm())
        assert float(torch.fft.irfftn(power)[lag]) == pytest.approx(2 * (1 + r) * np.exp(-r) + 0.1 * (r == 0), abs=2e-3)


def test_nonnegative_least_squares_agrees_with_scipy():
    design, target = torch.rand(30, 12, dtype=torch.float64), torch.rand(30, dtype=torch.float64)
    np.testing.assert_allclose(
        nonnegative_least_squares(design.numpy(), target.numpy()), scipy.optimize.nnls(design, target)[0], atol=1e-3
    )


def test_the_gradient_is_that_of_the_linear_fill_under_the_fitted_model():
    """The fill is linear in the data, and follows a constant that is added to it."""
    x = torch.tensor(coupled_series(np.random.default_rng(0), 60)[0]).requires_grad_()
    mask = tc.data.entry_mask(x.shape, 0.8)
    for method in ("autoregressive", "kriging"):
        result = tc.complete(x, mask, method=method, layout="TX", tol=1e-8, gradient="fixed_fit")
        (gradient,) = torch.autograd.grad(result[~mask].sum(), x)
        assert float(gradient.sum()) == pytest.approx(int((~mask).sum()), rel=1e-4)
        assert float((gradient * x).sum().detach()) == pytest.approx(float(result[~mask].sum().detach()), rel=1e-4)


@pytest.mark.parametrize("length", [300, 3000, 30000])
def test_smooth_crosses_a_gap_of_any_length_in_about_as_many_steps(length):
    x, mask = np.arange(length, dtype=float), np.abs(np.arange(length) / length - 0.3) > 0.2
    result = tc.solve(x, mask, method="smooth")
    assert result.iterations <= 40
    assert np.abs(result.value - x).max() < 1e-3 * length


def test_smooth_reaches_the_direct_solution_in_a_void():
    rows, columns = np.mgrid[:64, :64]
    x, mask = np.sin(rows / 9) * columns, np.maximum(abs(rows - 25), abs(columns - 36)) > 20
    line = scipy.sparse.diags([-1.0, 1.0], [0, 1], (63, 64))
    laplacian = scipy.sparse.kronsum(line.T @ line, line.T @ line)
    q, known = (laplacian @ laplacian + laplacian / 2).tocsr(), mask.ravel()
    expected = scipy.sparse.linalg.spsolve(q[~known][:, ~known], -q[~known][:, known] @ x[mask])
    assert rms(tc.complete(x, mask, method="smooth", spacing=(1, 1))[~mask] - expected) < 2e-3 * x.std()


@pytest.mark.parametrize("name", ["tv", "tctv"])
def test_converged_means_near_the_optimum_in_a_deep_gap(name):
    rows, columns = np.mgrid[:48, :48]
    x, mask = 2 * rows + 10 * np.sin(columns / 6), np.maximum(abs(rows - 20), abs(columns - 26)) > 16
    default, tight = (tc.complete(x, mask, method=name, **options) for options in ({}, {"tol": 2e-5, "max_iter": 5000}))
    assert rms((default - tight)[~mask]) < 0.01 * x.std()
