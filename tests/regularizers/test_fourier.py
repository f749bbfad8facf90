import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtc.constraints import Monotone
from torchtc.functional.projections import half_thresholded
from torchtc.operators.windows import Windows
from torchtc.regularizers import FourierSparsity


@pytest.mark.parametrize(
    ("shape", "options"), [((9,), {}), ((5, 6), {}), ((3, 6), {"modes": [1]}), ((11,), {"window": 4})]
)
def test_the_fourier_prox_is_cvxpys(shape, options):
    x, term, size = torch.randn(1, *shape, dtype=torch.float64), FourierSparsity(0.7, **options), np.prod(shape)
    basis, modes = np.eye(size).reshape(size, *shape), options.get("modes", range(len(shape)))
    if "window" in options:
        places = (np.arange(0, 12, 2)[:, None] + np.arange(4)) % 12
        basis, modes = np.pad(basis, ((0, 0), (0, 1)))[:, places] * np.sin(np.pi * (np.arange(4) + 0.5) / 4), [1]
    matrix, u = np.fft.fftn(basis, axes=[m + 1 for m in modes], norm="ortho").reshape(size, -1).T, cp.Variable(size)
    value = 0.7 * cp.sum(cp.norm(cp.vstack([matrix.real @ u, matrix.imag @ u]), axis=0))
    cp.Problem(cp.Minimize(0.6 * value + cp.sum_squares(u - x.numpy().ravel()) / 2)).solve()
    np.testing.assert_allclose(term.prox(x, 0.6).flatten(), u.value, atol=2e-4)
    assert term(torch.from_numpy(u.value).view(x.shape)).item() == pytest.approx(value.value)


@given(st.floats(-4, 4), st.floats(0, 2))
def test_half_thresholding_is_the_least_on_a_fine_grid(x, step):
    def cost(u):
        return step * u.abs().sqrt() + (u - x) ** 2 / 2

    found = half_thresholded(torch.tensor([x], dtype=torch.float64), step)
    assert cost(found) <= cost(torch.arange(-4000, 4001, dtype=torch.float64) / 1000).min() + 1e-9


@given(st.integers(2, 9), st.integers(2, 9), st.integers(1, 4))
def test_windows_keep_the_norm_and_their_adjoint_undoes_them(rows, columns, half):
    x = torch.randn(2, rows, 3, columns, dtype=torch.float64)
    windows = Windows(x.shape, {1: half, 3: 2})
    y = torch.randn_like(windows(x))
    torch.testing.assert_close(windows.adjoint(windows(x)), x)
    torch.testing.assert_close((windows(x) * y).sum(), (x * windows.adjoint(y)).sum())


@pytest.mark.parametrize("term", [FourierSparsity(), FourierSparsity(exponent=0.5), Monotone(0)], ids=repr)
def test_gradients_are_finite_differences(term):
    x, step = torch.randn(2, 7, dtype=torch.float64), torch.tensor([0.2, 0.5], dtype=torch.float64)
    assert torch.autograd.gradcheck(term.prox, (x.requires_grad_(), step.requires_grad_()))
    (gradient,) = torch.autograd.grad(term.prox(zeros := (0 * x).detach().requires_grad_(), step).sum(), zeros)
    assert gradient.isfinite().all()


def test_complex_data_takes_the_full_spectrum():
    x = torch.randn(1, 8, dtype=torch.complex128)
    before, after = (torch.fft.fft(t, norm="ortho") for t in (x, FourierSparsity().prox(x, 0.5)))
    torch.testing.assert_close(after, before.sgn() * (before.abs() - 0.5).relu())
