import cvxpy as cp
import pytest
import torch

import torchtc as tc
from tests import oracle
from tests.samples import covering, crop, tucker
from torchtc.models.gaps.holdout import Holdout
from torchtc.operators import Blur, LinearOperator
from torchtc.regularizers import TotalVariation
from torchtc.solvers import DoubleProximalGradient


def test_tsvd_tv_reaches_cvxpys_optimum():
    shape = (5, 4, 3)
    values, mask, x = torch.rand(shape, dtype=torch.float64), covering(shape), cp.Variable(60)
    objective = oracle.tubal(x, shape) + 0.2 * oracle.tube_variation(x, shape)
    best = oracle.minimum(objective, oracle.agreement(x, values, mask))
    result = tc.complete(values, mask, method="tsvd_tv", layout="HWC", tv_weight=0.2, tol=1e-5)
    assert oracle.value_at(objective, x, result) == pytest.approx(best, rel=1e-4)


class EveryOtherColumn(LinearOperator):
    def __call__(self, x):
        return x[..., ::2] + x[..., 1::2]

    def adjoint(self, y):
        return y.repeat_interleave(2, -1)

    def norm_bound(self):
        return 2**0.5


@pytest.mark.parametrize(
    "operator", [tc.operators.Identity(), Blur(torch.tensor([[0.1, 0.2], [0.6, 0.3]])), EveryOtherColumn()]
)
def test_double_proximal_gradient_reaches_cvxpys_optimum(operator):
    shape, x = (5, 6), cp.Variable(30)
    values = operator(torch.rand(1, *shape, dtype=torch.float64))
    mask = covering(values.shape[1:], 0.8)
    matrix = operator(torch.eye(30).double().reshape(30, *shape)).flatten(1).T.numpy()
    misfit = cp.multiply(mask.flatten().numpy(), matrix @ x - values.flatten().numpy())
    objective = cp.sum_squares(misfit) / 2 + 0.03 * oracle.tv(x, shape, [1, 1], isotropic=False)
    best = oracle.minimum(objective)
    terms = TotalVariation(0.03, isotropic=False), tc.constraints.Box(-1, 2)
    solver = DoubleProximalGradient(*terms, operator, tol=1e-6, max_iter=3000, acceleration="mpe")
    assert oracle.value_at(objective, x, solver(values, mask)) == pytest.approx(best, rel=1e-4)


def test_each_acceleration_halves_the_steps_to_the_plain_limit():
    x = crop(32)
    mask = tc.data.block_mask(x.shape, 0.85, size=5)

    def run(acceleration, steps):
        return tc.complete(x, mask, method="tdpg", acceleration=acceleration, max_iter=steps, tol=0)

    limit = run(None, 400)
    plain = tc.metrics.rse(run(None, 120), limit)
    for acceleration in ("nesterov", "mpe", "rre"):
        assert tc.metrics.rse(run(acceleration, 60), limit) < plain


def test_tdpg_with_a_radius_ends_on_its_ball():
    x, norm = 10 * crop(16).permute(1, 2, 0), tc.regularizers.TubalNuclearNorm()
    radius = 0.7 * float(norm(x[None]))
    result = tc.complete(x, covering(x.shape), method="tdpg", radius=radius, noise="gaussian", sigma=0)
    assert float(norm(result[None])) == pytest.approx(radius, rel=1e-4)


@pytest.mark.parametrize("ranks", [None, (3, 3, 3)])
def test_lratm_recovers_a_low_rank_tensor(ranks):
    x = tucker((24, 22, 20), 3)
    result = tc.solve(x, tc.data.entry_mask(x.shape, 0.4), method="lratm", ranks=ranks)
    assert tc.metrics.rse(result.value, x) < 1e-4
    assert result.details["ranks"].tolist() == [[3, 3, 3]]


def test_held_out_entries_are_independent_of_a_mask_with_any_small_seed():
    for seed in range(3):
        data = tc.Observation.of(torch.ones(1, 200, 200), tc.data.entry_mask((200, 200), 0.1, seed=seed))
        assert float(1 - Holdout.scattered(data, torch.tensor([0.1])).train.observed / data.observed) == pytest.approx(
            0.1, abs=0.02
        )
