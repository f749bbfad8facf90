"""Work that is left out must not change the result: reused buffers, and solving on the gaps alone."""

import numpy as np
import scipy.sparse as sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import torchtc as tc
from tests.samples import covering, smooth
from torchtc.core.layout import Layout
from torchtc.models.smooth.holes import OnGaps
from torchtc.solvers.request import Request

PICTURE = tc.data.astronaut()[:, :128, 48:176]


def test_exactly_low_rank_data_still_comes_out_exact():
    a, b = torch.randn(2, 1, 48, 2, 20, generator=torch.Generator().manual_seed(0))
    x = tc.functional.t_product(a, tc.functional.t_transpose(b))[0]
    assert tc.metrics.rse(tc.complete(x, tc.data.entry_mask(x.shape, 0.6), method="tnn"), x) < 2e-3


def test_reused_buffers_give_the_result_of_a_run_with_gradients_and_spare_the_start():
    x, mask = smooth(2, 3, 9, 8), covering((3, 9, 8))
    model = tc.get_model("lrtv", layout="CHW", noise="gaussian", sigma=0.05, bounds=(-1, 2), max_iter=12, tol=0)
    torch.testing.assert_close(model(x, mask), model(x.clone().requires_grad_(), mask))
    start, solver = x.clone(), tc.solvers.ADMM([torch.nn.Identity(), tc.regularizers.L1(0.1)], max_iter=7, tol=0)
    torch.testing.assert_close(solver(x, mask, init=start), solver(x.clone().requires_grad_(), mask, init=start))
    assert torch.equal(start, x)


@given(st.lists(st.integers(2, 15), min_size=2, max_size=3), st.integers(0, 99))
def test_the_gaps_alone_have_the_solution_of_the_sparse_system(shape, seed):
    rng = np.random.default_rng(seed)
    gaps, x, weights = rng.random(shape) < 0.1, rng.normal(size=(np.prod(shape), 2)), rng.uniform(0.5, 2, len(shape))
    gaps[tuple(slice(rng.integers(size // 2 + 1), None) for size in shape)] = True
    gaps.flat[0] = False
    laplacian, weights = 0, (weights / np.exp(np.log(weights).mean()))
    for axis, size in enumerate(shape):
        d = sparse.csr_array(np.diff(np.eye(size), axis=0))
        before, after = (sparse.eye(int(np.prod(own))) for own in (shape[:axis], shape[axis + 1 :]))
        laplacian = laplacian + weights[axis] * sparse.kron(sparse.kron(before, d.T @ d), after)
    floor = 1e-4 * min(weights * (np.pi / np.array(shape)) ** 2 / 2) * sparse.eye(len(x))
    q, lost = sparse.csr_array(laplacian @ laplacian + laplacian / 2 + floor), gaps.ravel()
    mean = x[~lost].mean()
    expected = mean + spsolve(q[lost][:, lost].tocsc(), -q[lost][:, ~lost] @ (x[~lost] - mean))
    layout = Layout("?" * len(shape) + "X", (*shape, 2), (*1 / weights, None))
    data = tc.Observation.of(torch.tensor(x).view(1, *shape, 2), torch.tensor(~gaps)[..., None], layout)
    result = OnGaps(tol=1e-9).solve_observation(data, Request()).value
    np.testing.assert_allclose(result.view(-1, 2)[lost], expected.reshape(-1, 2), atol=1e-6)


def test_smooth_on_the_gaps_alone_agrees_with_smooth_on_the_whole_and_so_do_their_derivatives():
    x = torch.stack([PICTURE[0, :25, :30], PICTURE[0, 40:65, 50:80]]).double().requires_grad_()
    mask = torch.stack([tc.data.block_mask((25, 30), 0.8, size=12), tc.data.pixel_mask((25, 30), 0.7)])
    outcomes = []
    for options in ({"tol": 1e-11}, {"tol": 0, "max_iter": 120}):  # only a run with a tolerance lists its gaps
        result = tc.get_model("smooth", layout="HW", **options)(x, mask)
        (first,) = torch.autograd.grad(result.square().sum(), x, create_graph=True)
        outcomes.append((result, first, *torch.autograd.grad(first.square().sum(), x)))
    torch.testing.assert_close(*outcomes, atol=1e-6, rtol=1e-6)


def test_a_hole_through_channels_of_different_levels_is_filled():
    rows, columns = np.mgrid[:20, :24]
    x = np.stack([400 + 3.0 * rows - 2 * columns, 800 + 6 * rows - 4 * columns])
    hole = np.hypot(rows - 10, columns - 12) < 3
    np.testing.assert_allclose(tc.complete(x, ~hole, method="smooth", layout="CHW"), x, atol=1)
