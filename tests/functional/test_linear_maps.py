import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtc.functional import dct, fold, idct, unfold
from torchtc.functional.subspace import ridge_inverse
from torchtc.operators import Blur, Gradient

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)


@given(shapes, st.data())
def test_unfold_lists_the_fibres_and_fold_undoes_it(shape, data):
    x, mode = torch.randn(2, *shape), data.draw(st.integers(0, len(shape) - 1))
    assert torch.equal(unfold(x, mode)[1, -1], x[1].select(mode, -1).flatten())
    assert torch.equal(fold(unfold(x, mode), mode, x.shape), x)


@pytest.mark.parametrize("shape", [(1, 3), (7, 2), (8, 20), (1001, 2)])
def test_dct_matches_scipy(shape):
    x = torch.randn(2, *shape, dtype=torch.float64)
    np.testing.assert_allclose(dct(x, 0), scipy.fft.dct(x.numpy(), axis=1, norm="ortho"), atol=1e-10)
    torch.testing.assert_close(idct(dct(x, 0), 0), x)


@given(shapes, st.sampled_from(["forward", "central", "blur"]))
def test_adjoints_and_norm_bounds(shape, kind):
    if kind == "blur":
        operator = Blur(torch.randn(min(shape[0], 3)).double(), [0])
    else:
        operator = Gradient(range(len(shape)), torch.rand(len(shape)).tolist(), central=kind == "central")
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)
    images = operator(basis)
    y = torch.randn_like(images[:1])
    torch.testing.assert_close(operator.adjoint(y).flatten(), images.flatten(1) @ y.flatten())
    assert torch.linalg.matrix_norm(images.flatten(1), 2) <= operator.norm_bound() + 1e-9


@pytest.mark.parametrize("size", [5, 200])
def test_ridge_inverse_of_a_batch(size):
    a = torch.randn(3, size, size, dtype=torch.float64)
    gram, eye = a @ a.mT, torch.eye(size, dtype=torch.float64)
    torch.testing.assert_close(ridge_inverse(gram, 0.5) @ (gram + 0.5 * eye), eye.expand_as(gram))


def test_central_differences_and_blur_match_numpy_and_scipy():
    x, kernel = torch.randn(1, 6, 7).double(), torch.rand(3, 5).double()
    np.testing.assert_allclose(Gradient([1], central=True)(x)[0, 0], np.gradient(x[0].numpy(), axis=1))
    np.testing.assert_allclose(Blur(kernel)(x)[0], scipy.ndimage.convolve(x[0], kernel, mode="reflect"))
