import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests import oracle
from tests.samples import covering
from torchtc import constraints as c
from torchtc import regularizers as r

SHAPES = [(4, 5), (3, 4, 2), (2, 3, 2, 2)]
WEIGHTS = [0.5, 1.0, 0.3, 0.2]


def misfit(x, t, mask):
    return cp.multiply(mask.numpy().ravel(), x - t.numpy().ravel())


# Each entry: the term for order n, and its objective or constraints for CVXPY.
TERMS = {
    "nuclear": (lambda n: r.NuclearNorm(0.7, 1), lambda x, s, t, m: oracle.nuclear(x, s, [0, 0.7])),
    "sum of nuclear": (
        lambda n: r.SumNuclearNorm(0.7, mode_weights=WEIGHTS[:n]),
        lambda x, s, t, m: 0.7 * oracle.nuclear(x, s, WEIGHTS[: len(s)]),
    ),
    "isotropic": (
        lambda n: r.TotalVariation(0.7, mode_weights=WEIGHTS[:n]),
        lambda x, s, t, m: 0.7 * oracle.tv(x, s, WEIGHTS[: len(s)]),
    ),
    "anisotropic": (
        lambda n: r.TotalVariation(0.7, (0, 1), (0.5, 1.0), isotropic=False),
        lambda x, s, t, m: 0.7 * oracle.tv(x, s, [0.5, 1], isotropic=False),
    ),
    "l1": (lambda n: r.L1(0.7), lambda x, s, t, m: 0.7 * cp.norm1(x)),
    "l21": (lambda n: r.L21(0.7, 1), lambda x, s, t, m: 0.7 * cp.sum(cp.norm(oracle.unfolding(x, s, 1), axis=0))),
    "squared": (lambda n: r.SquaredError(0.7), lambda x, s, t, m: 0.35 * cp.sum_squares(misfit(x, t, m))),
    "absolute": (lambda n: r.AbsoluteError(0.7), lambda x, s, t, m: 0.7 * cp.norm1(misfit(x, t, m))),
    "box": (lambda n: c.Box(-0.2, 0.5), lambda x, s, t, m: [x >= -0.2, x <= 0.5]),
    "exact": (lambda n: c.Exact(), lambda x, s, t, m: oracle.agreement(x, t, m)),
    "gaussian": (
        lambda n: c.GaussianBall(0.3, 0.8),
        lambda x, s, t, m: oracle.agreement(x, t, m, "gaussian", 0.3, 0.8),
    ),
    "laplace": (lambda n: c.LaplaceBall(0.3, 0.8), lambda x, s, t, m: oracle.agreement(x, t, m, "laplace", 0.3, 0.8)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", TERMS)
def test_prox_and_value_agree_with_cvxpy(name, shape):
    build, written = TERMS[name]
    point, values = torch.randn(2, 1, *shape, dtype=torch.float64)
    mask = covering(shape)[None]
    term, data, x = build(len(shape)), tc.Observation.of(values, mask), cp.Variable(point.numel())
    part, distance = written(x, shape, values, mask), cp.sum_squares(x - point.numpy().ravel()) / 2
    result = term.prox(point, 0.6, data)
    if isinstance(part, list):
        oracle.minimum(distance, part)
        assert (term(result, data), term(point, data)) == (0, torch.inf)
    else:
        oracle.minimum(0.6 * part + distance)
    np.testing.assert_allclose(result.flatten(), x.value, atol=3e-4)
    if not isinstance(part, list):
        assert float(term(point, data)) == pytest.approx(oracle.value_at(part, x, point))


@pytest.mark.parametrize("name", TERMS)
def test_steps_are_per_sample_and_gradients_at_zero_are_finite(name, device):
    term, x = TERMS[name][0](2), torch.randn(2, 4, 5, device=device)
    x[1] = 0
    mask, steps = covering((4, 5)).to(device), torch.tensor([0.2, 0.9], device=device)
    together = term.prox(x.requires_grad_(), steps, tc.Observation.of(x.detach() / 2, mask))
    alone = term.prox(x[:1], 0.2, tc.Observation.of(x[:1].detach() / 2, mask))
    torch.testing.assert_close(together[:1], alone, atol=1e-4, rtol=0)
    assert torch.autograd.grad(together.sum(), x)[0].isfinite().all()


@given(st.floats(0, 3), st.integers(1, 30))
def test_laplace_ball_spends_exactly_its_radius(sigma, size):
    x = torch.randn(1, size, dtype=torch.float64).round(decimals=1)  # with ties
    result = c.LaplaceBall(sigma).prox(x, data=tc.Observation.of(torch.zeros_like(x)))
    assert float(result.abs().sum()) == pytest.approx(min(sigma * size, float(x.abs().sum())), abs=1e-9)


def test_low_rank_terms_ignore_autocast():
    x = torch.randn(2, 5, 6, 3)
    for term in (r.NuclearNorm(), r.TubalNuclearNorm(), r.TubalNuclearNorm(transform="dct")):
        with torch.autocast("cpu", torch.bfloat16):
            inside = term.prox(x)
        torch.testing.assert_close(inside, term.prox(x))


def test_errors_name_the_remedy():
    with pytest.raises(ValueError, match="pass data="):
        c.Exact().prox(torch.zeros(1, 3))
    with pytest.raises(ValueError, match="mode 2 does not exist"):
        r.NuclearNorm(mode=2).prox(torch.zeros(1, 3, 3))
    with pytest.raises(ValueError, match="weight must be"):
        r.L1(-1)


@pytest.mark.parametrize("term", [tc.regularizers.TotalVariation(), tc.regularizers.SumNuclearNorm()], ids=str)
@pytest.mark.parametrize(("side", "step"), [(16, 0.1), (16, 1.0), (48, 0.1), (96, 0.1)])
def test_the_prox_of_a_sum_stops_in_float32(term, side, step, monkeypatch):
    x, steps, original = tc.data.astronaut()[None, :, :side, 90 : 90 + side], [], tc.solvers.ADMM.step
    monkeypatch.setattr(tc.solvers.ADMM, "step", lambda *arguments: steps.append(1) or original(*arguments))
    result = term.prox(x, step)
    assert len(steps) <= 300
    exact = tc.solvers.ADMM([term], tc.regularizers.SquaredError(1 / step), max_iter=200, tol=0)(x.double())
    assert (result - exact).square().mean().sqrt() < 3e-4
