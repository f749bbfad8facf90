"""``LocallyLowRank``, against its definition written as loops."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests.samples import covering
from torchtc.regularizers import LocallyLowRank
from torchtc.solvers import ADMM, HalfQuadratic, ProximalGradient


def by_loops(x, block, threshold, shifts=(0, 0)):
    """The value and the prox for one sample ``(frames, rows, columns)``."""
    value, result = 0, torch.empty_like(x)
    for top, left in itertools.product(*(range(-s, n, block) for s, n in zip(shifts, x.shape[1:], strict=True))):
        index = (slice(None), slice(max(top, 0), top + block), slice(max(left, 0), left + block))
        u, s, vh = torch.linalg.svd(x[index].flatten(1), full_matrices=False)
        value, result[index] = value + s.sum(), ((u * (s - threshold).relu()) @ vh).view_as(x[index])
    return value, result


@given(st.integers(1, 6), st.integers(1, 7), st.integers(0, 2), st.sampled_from([torch.float64, torch.complex128]))
def test_the_value_and_the_prox(block, rows, mode, dtype):
    x = torch.randn(2, 3, rows, 5, dtype=dtype, generator=torch.Generator().manual_seed(block))
    term, moved = LocallyLowRank(torch.tensor([0.5, 2.0]), block, mode), x.movedim(1, mode + 1)
    for i, weight in enumerate((0.5, 2.0)):
        value, result = by_loops(x[i], block, 0.4 * weight)
        torch.testing.assert_close(term(moved)[i], weight * value)
        torch.testing.assert_close(term.prox(moved, 0.4).movedim(mode + 1, 1)[i], result)


def test_a_solver_takes_another_grid_at_each_iteration():
    x, grids = torch.randn(1, 3, 9, 10, dtype=torch.float64), []
    solver = HalfQuadratic([LocallyLowRank(0.1, 4)], tc.regularizers.SquaredError(0), max_iter=8, tol=0)
    iterates = [x[0], *solver.solve(x, iterates=True).iterates[0]]
    for before, after in itertools.pairwise(iterates):
        (grid,) = (s for s in itertools.product(range(4), repeat=2) if by_loops(before, 4, 0.1, s)[1].allclose(after))
        grids.append(grid)
    assert grids[0] == (0, 0)
    assert len(set(grids)) >= 6


def test_a_fixed_grid_converges_and_a_shifting_one_has_no_implicit_gradient():
    x, mask = torch.randn(1, 3, 6, 5, dtype=torch.float64), covering((3, 6, 5))
    fixed = [LocallyLowRank(0.3, 4, shift=False)]
    expected = ADMM(fixed, tc.regularizers.SquaredError(), tol=1e-7, max_iter=3000)(x, mask)
    result = ProximalGradient(fixed, acceleration="nesterov", tol=1e-8, max_iter=3000)(x, mask)
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="no fixed point"):
        ProximalGradient([LocallyLowRank(0.3, 4)], gradient="implicit", max_iter=3, tol=0)(x.requires_grad_(), mask)
