"""Operators, complex data and confidences, against CVXPY, adjoint tests and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtc as tc
from tests import oracle
from tests.samples import MODELS, covering, crop, smooth
from torchtc.core.layout import Layout
from torchtc.functional.batch import inner
from torchtc.operators import Blur, Downsample, FourierSampling
from torchtc.regularizers import AbsoluteError, NuclearNorm, SquaredError, TotalVariation

SHAPE = (3, 6, 4)
MASK = covering(SHAPE)
COMPLEX, WEIGHING = (
    [name for name, model in MODELS.items() if kind in model.takes] for kind in ("complex", "confidence")
)


def wave():
    return (smooth(*SHAPE).double() * (3j * smooth(*SHAPE, seed=1).double()).exp())[None] + 0.05 * torch.randn(SHAPE)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["downsample", "fourier", "blur"])
def test_adjoints_and_norm_bounds(kind, dtype):
    sampling = FourierSampling(covering((6, 4)), real=not dtype.is_complex)
    operator = {"downsample": Downsample(2), "fourier": sampling, "blur": Blur(torch.rand(3, 3), boundary="circular")}[
        kind
    ]
    x = torch.randn(2, *SHAPE, dtype=dtype)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close(inner(operator(x), y), inner(x, operator.adjoint(y)))
    for _ in range(50):
        x = operator.adjoint(operator(x / x.norm()))
    assert float(x.norm().sqrt()) == pytest.approx(float(operator.norm_bound()), rel=1e-2)


@pytest.mark.parametrize("solver", [tc.solvers.ADMM, tc.solvers.PrimalDual])
def test_a_problem_through_an_operator_reaches_cvxpys_optimum(solver):
    operator, mask = Downsample(2), covering((4, 3), 0.8)
    y, matrix = torch.rand(1, 4, 3).double(), operator(torch.eye(48).double().view(48, 8, 6)).flatten(1).T.numpy()
    x, seen = cp.Variable(48), mask.flatten().numpy()
    cost = sum(cp.norm1(oracle.forward((8, 6), mode) @ x) for mode in (0, 1))
    cost = cost + 15 * cp.sum_squares((matrix @ x - y.flatten().numpy())[seen])
    least = cp.Problem(cp.Minimize(cost)).solve()
    built = solver([TotalVariation(isotropic=False)], SquaredError(30), operator=operator, max_iter=3000, tol=1e-5)
    x.value = built(y, mask).flatten().numpy()
    assert cost.value == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("real", [True, False])
def test_undersampled_fourier_data_beats_zero_filling(real):
    x = torch.zeros(1, 24, 24)
    x[0, 4:15, 6:20], x[0, 10:21, 3:10] = 1, 0.5
    x, mask = x if real else x * (0.6 + 0.8j), covering((24, 24), 0.4)
    mask[10:15, 10:15] = True
    operator = FourierSampling(real=real)
    result = tc.solvers.ADMM([TotalVariation()], operator=operator, tol=1e-3)(operator(x), mask)
    assert result.dtype == x.dtype
    assert (result - x).norm() < 0.02 * (operator.adjoint(operator(x) * mask) - x).norm()


def test_complex_completion_reaches_cvxpys_optimum():
    y, mask, x = wave()[:, 0], MASK[0], cp.Variable((6, 4), complex=True)
    cost = cp.normNuc(x) + 0.3 * sum(cp.norm1(oracle.forward((6, 4), m) @ cp.vec(x, "C")) for m in (0, 1))
    least = cp.Problem(cp.Minimize(cost), [cp.multiply(mask.numpy(), x - y[0].numpy()) == 0]).solve()
    terms = [NuclearNorm(), TotalVariation(0.3, isotropic=False)]
    result = tc.solvers.ADMM(terms, tol=1e-6, max_iter=3000)(y, mask)
    assert float(sum(term(result) for term in terms)) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("name", COMPLEX)
def test_a_phase_passes_through_and_the_complex_gradient_is_right(name):
    model, x = tc.get_model(name, layout="CHW", max_iter=3, tol=0), smooth(*SHAPE).double()[None]
    if not model.shift:
        torch.testing.assert_close(model(x * (0.6 + 0.8j), MASK), model(x, MASK) * (0.6 + 0.8j))
    assert torch.autograd.gradcheck(lambda x: model(x, MASK), wave().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("kind", ["squared", "absolute", "gaussian", "laplace"])
def test_a_weighted_misfits_prox_agrees_with_cvxpy(kind):
    y, point, weights = torch.rand(3, 1, 12).double()
    weights[0, 3], mask, x = 0, torch.arange(12) % 5 > 0, cp.Variable(12)
    data = tc.Observation.trusting(y, mask, Layout.plain([12]), 3 * weights)
    misfit, c = x - y[0].numpy(), data.confidence[0].numpy()
    squared, absolute = c @ cp.square(misfit), c @ cp.abs(misfit)
    term, cost, limits = {
        "squared": (SquaredError(2), squared, []),
        "absolute": (AbsoluteError(0.1), 0.1 * absolute, []),
        "gaussian": (tc.constraints.GaussianBall(0.05), 0, [squared <= 8 * 0.05**2]),
        "laplace": (tc.constraints.LaplaceBall(0.05), 0, [absolute <= 8 * 0.05]),
    }[kind]
    cp.Problem(cp.Minimize(cost + cp.sum_squares(x - point[0].numpy()) / 2), limits).solve()
    np.testing.assert_allclose(term.prox(point, 1.0, data)[0], x.value, atol=1e-4)


@pytest.mark.parametrize("name", WEIGHING)
def test_full_confidence_changes_nothing_and_confidence_has_a_gradient(name):
    x, confidence = wave().real, (0.2 + 0.6 * torch.rand(SHAPE).double()).requires_grad_()
    for noise in ({}, {"noise": "gaussian", "sigma": 0.05})[: 1 + ("sigma" in MODELS[name].options())]:
        model = tc.get_model(name, layout="CHW", max_iter=3, tol=0, **noise).double()
        torch.testing.assert_close(model(x, MASK, confidence=torch.ones(6, 4)), model(x, MASK))
        assert torch.autograd.gradcheck(lambda c, model=model: model(x, MASK, confidence=c), confidence, fast_mode=True)


def test_an_entry_of_no_confidence_is_overruled():
    x, confidence = crop(16)[None], torch.ones(16, 16)
    spoilt, confidence[8, 8] = x.clone(), 0
    spoilt[..., 8, 8] = x.max()
    assert (tc.get_model("tv")(spoilt, confidence=confidence) - x).abs().max() < 0.2 * (spoilt - x).abs().max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: tc.get_model("tv")(x, confidence=-torch.ones(6, 4)), "negative or non-finite confidence"),
        (lambda x: tc.get_model("tv")(x, confidence=torch.ones(5)), "A confidence of shape .* does not fit"),
        (lambda x: tc.get_model("smooth")(x, confidence=torch.ones(6, 4)), "smooth takes no confidence"),
        (lambda x: tc.get_model("smooth")(x + 0j), "Complex data is not for smooth"),
        (lambda x: tc.solvers.ADMM([], operator=torch.nn.Identity()), "must be a tc.operators.LinearOperator"),
        (lambda x: Downsample(4)(x), "blocks of 4"),
        (lambda x: FourierSampling(torch.ones(5, 5))(x), "does not broadcast"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(wave().real)
