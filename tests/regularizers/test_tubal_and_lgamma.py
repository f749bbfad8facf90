import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests import oracle
from torchtc.regularizers import LGamma, TubalNuclearNorm, TubeVariation


@pytest.mark.parametrize("shape", [(3, 2, 3), (2, 3, 4)])
@pytest.mark.parametrize("name", ["norm", "ball", "variation"])
def test_prox_agrees_with_cvxpy(name, shape):
    point = torch.randn(1, *shape, dtype=torch.float64)
    x = cp.Variable(point.numel())
    distance = cp.sum_squares(x - point.numpy().ravel()) / 2
    if name == "ball":
        term = tc.constraints.TubalNuclearBall(2.0)
        oracle.minimum(distance, [oracle.tubal(x, shape) <= 2])
    else:
        term, written = (TubalNuclearNorm, oracle.tubal) if name == "norm" else (TubeVariation, oracle.tube_variation)
        term = term(0.7)
        oracle.minimum(distance + 0.7 * written(x, shape))
    np.testing.assert_allclose(term.prox(point).flatten(), x.value, atol=3e-4)
    if name != "ball":
        assert float(term(point)) == pytest.approx(0.7 * oracle.value_at(written(x, shape), x, point))


@pytest.mark.parametrize("term", [tc.constraints.TubalNuclearBall(2.0), LGamma(0.3, gamma=0.8)])
def test_gradients_flow_through_thresholds_that_depend_on_the_input(term):
    assert torch.autograd.gradcheck(term.prox, (torch.randn(2, 3, 2, 3, dtype=torch.float64, requires_grad=True),))


@given(st.floats(0.01, 5), st.floats(0.05, 3))
def test_lgamma_prox_is_the_global_minimum(weight, gamma):
    x, term = torch.randn(1, 4, 5, dtype=torch.float64), LGamma(weight, gamma=gamma)
    result = term.prox(x)
    grid, s = torch.linspace(0, 8, 8001).double()[:, None], torch.linalg.svdvals(x[0])
    best = (weight * (1 - (-grid / gamma).exp()) + (grid - s) ** 2 / 2).amin(0).sum()
    assert float(term(result) + (result - x).square().sum() / 2) == pytest.approx(float(best), abs=1e-4)
