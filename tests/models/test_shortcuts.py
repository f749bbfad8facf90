"""Work that is left out must not change the result: early stopping, reused buffers, and solving on the gaps alone."""

import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import torchtc as tc
from tests.samples import covering, smooth
from torchtc.completion import scratches
from torchtc.models.smooth.holes import solve_holes
from torchtc.solvers.loop import Request

PICTURE = tc.data.astronaut()[:, :128, 48:176]


def test_natural_data_stops_early_and_loses_under_a_tenth_of_a_decibel():
    mask = tc.data.entry_mask(PICTURE.shape, 0.5)
    early, full = (tc.solve(PICTURE, mask, method="halrtc", tol=tol) for tol in (None, 5e-3))
    assert early.converged and early.iterations < 0.7 * full.iterations
    assert tc.metrics.psnr(early.value, PICTURE) > tc.metrics.psnr(full.value, PICTURE) - 0.1
    masks = torch.stack([mask, tc.data.text_mask(PICTURE.shape)])
    batch = tc.complete(PICTURE.expand(2, -1, -1, -1), masks, method="halrtc", layout="BCHW")
    torch.testing.assert_close(batch[0], early.value, atol=1e-3, rtol=0)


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
    laplacian = 0
    for axis, size in enumerate(shape):
        d = sparse.csr_array(np.diff(np.eye(size), axis=0))
        before, after = (sparse.eye(int(np.prod(own))) for own in (shape[:axis], shape[axis + 1 :]))
        laplacian = laplacian + weights[axis] * sparse.kron(sparse.kron(before, d.T @ d), after)
    q, lost = sparse.csr_array(laplacian @ laplacian + laplacian / 2), gaps.ravel()
    expected = spsolve(q[lost][:, lost].tocsc(), -q[lost][:, ~lost] @ x[~lost])
    known = torch.tensor(np.where(lost[:, None], np.nan, x))
    _, solution = solve_holes(
        torch.tensor(gaps), known.__getitem__, weights.tolist(), torch.ones(1).double(), (500, 1e-8), Request()
    )
    np.testing.assert_allclose(solution.value[0], expected.reshape(-1, 2), atol=1e-6)


def test_smooth_on_the_gaps_alone_agrees_with_smooth_on_the_whole():
    mask = tc.data.text_mask(PICTURE.shape) & tc.data.block_mask(PICTURE.shape, 0.95, size=30)
    alone, whole = (tc.solve(PICTURE.clone().requires_grad_(g), mask, method="smooth", tol=3e-4) for g in (False, True))
    assert alone.iterations != whole.iterations
    torch.testing.assert_close(alone.value, whole.value, atol=3e-3, rtol=0)


def test_a_hole_through_channels_of_different_levels_is_filled():
    rows, columns = np.mgrid[:20, :24]
    x = np.stack([400 + 3.0 * rows - 2 * columns, 800 + 6 * rows - 4 * columns])
    hole = np.hypot(rows - 10, columns - 12) < 3
    np.testing.assert_allclose(tc.complete(x, ~hole, method="smooth", layout="CHW"), x, atol=1)


@pytest.mark.parametrize("kind", ["uint8", "nan"])
def test_a_large_scratched_picture_takes_a_shortcut_to_the_same_quality(monkeypatch, kind):
    x, mask = PICTURE.permute(1, 2, 0).numpy(), tc.data.scratch_mask((128, 128)).numpy()
    x = (255 * x).astype(np.uint8) if kind == "uint8" else x
    given = (x * mask[..., None], mask) if kind == "uint8" else (np.where(mask[..., None], x, np.nan), None)
    ordinary = tc.complete(*given, method="smooth")
    for module in (scratches, tc.completion.front):
        monkeypatch.setattr(module, "LARGE", 128**2)
    monkeypatch.setattr(scratches, "_CROP", 64)
    quick = tc.solve(*given, effort="fast")
    assert quick.chosen == ("smooth",) and quick.value.dtype == x.dtype and (quick.value[mask] == x[mask]).all()
    assert tc.metrics.psnr(quick.value, x) == pytest.approx(float(tc.metrics.psnr(ordinary, x)), abs=0.1)
