import functools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtc as tc
from tests import oracle
from tests.samples import covering, crop, smooth
from torchtc.core.terms import Split
from torchtc.operators import Blur

SHAPES = [(6, 7), (5, 4, 3), (3, 3, 2, 2)]


@functools.cache
def lrtv_problem(shape, noise):
    values = tc.data.add_noise(smooth(*shape, dtype=torch.float64), 0.1).clamp(0.25, 0.8)
    mask, x = covering(shape), cp.Variable(math.prod(shape))
    w, lam = [0.5, 0.3, 0.2, 0.1][: len(shape)], [0.4, 0.3, 0.2, 0.1][: len(shape)]
    objective = 0.4 * oracle.tv(x, shape, w) + 0.6 * oracle.nuclear(x, shape, lam)
    constraints = [x >= 0.25, x <= 0.8, *oracle.agreement(x, values, mask, noise, 0.05, 0.8)]
    options = {"alpha": 0.4, "tv_weights": w, "rank_weights": lam, "bounds": (0.25, 0.8)}
    options |= {"noise": noise, "sigma": 0.05} if noise else {}
    return values, mask, options, x, objective, constraints, oracle.minimum(objective, constraints)


def assert_optimal(shape, noise, **solver):
    values, mask, options, x, objective, constraints, best = lrtv_problem(shape, noise)
    result = tc.complete(values, mask, method="lrtv", tol=5e-5, max_iter=5000, **options, **solver)
    assert oracle.value_at(objective, x, result) == pytest.approx(best, rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-4 for constraint in constraints)


@pytest.mark.parametrize("solver", ["admm", "pds"])
@pytest.mark.parametrize("noise", [None, "gaussian", "laplace"])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_solvers_reach_cvxpys_optimum(shape, noise, solver):
    assert_optimal(shape, noise, solver=solver)


@pytest.mark.parametrize("rule", ["fixed", "goldstein"])
def test_the_other_step_rules_do_too(rule):
    assert_optimal(SHAPES[1], "gaussian", step_rule=rule)


@pytest.mark.parametrize("primal_step", [1e-4, 1e-3, 1e-2, 1e-1, 1])
def test_yokotas_rule_converges_from_any_first_step(primal_step):
    x = tc.data.add_noise(crop(24), 0.08)
    options = {"method": "lrtv", "noise": "gaussian", "sigma": 0.08, "bounds": (0, 1)}
    mask = covering(x.shape, 0.7)
    result = tc.complete(x, mask, primal_step=primal_step, max_iter=400, **options)
    assert tc.metrics.rse(result, tc.complete(x, mask, tol=1e-3, **options)) < 3e-3


class BlurredL1(tc.regularizers.Regularizer):
    """A term whose operator the DCT does not diagonalise."""

    blur = Blur(torch.tensor([1.0, -2.0, 0.5]), [1])

    def splits(self, data):
        return [Split(self.blur, tc.regularizers.L1(0.1).prox, 0.1)]


@pytest.mark.parametrize(
    ("solver", "options"),
    [(tc.solvers.ADMM, {}), (tc.solvers.PrimalDual, {}), (tc.solvers.PrimalDual, {"theta": 0.5})]
    + [(tc.solvers.ADMM, {"acceleration": name}) for name in ("nesterov", "mpe", "rre")]
    + [(tc.solvers.PrimalDual, {"acceleration": name, "step_rule": "fixed"}) for name in ("nesterov", "mpe", "rre")],
)
def test_lagrange_form_with_another_operator(solver, options):
    shape = (3, 4)
    values, mask, x = torch.rand(1, *shape, dtype=torch.float64), covering(shape), cp.Variable(12)
    matrix = BlurredL1.blur(torch.eye(12).double().reshape(12, *shape)).flatten(1).T.numpy()
    misfit = cp.multiply(mask.flatten().numpy(), x - values.flatten().numpy())
    objective = 0.1 * cp.norm1(matrix @ x) + 0.05 * oracle.tv(x, shape, [1, 1]) + cp.sum_squares(misfit)
    best = oracle.minimum(objective)
    terms, fidelity = [BlurredL1(), tc.regularizers.TotalVariation(0.05)], tc.regularizers.SquaredError(2.0)
    result = solver(terms, fidelity, tol=5e-5, max_iter=5000, **options)(values, mask)
    assert oracle.value_at(objective, x, result) == pytest.approx(best, rel=1e-4)
