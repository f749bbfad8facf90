import itertools

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtc.functional import t_identity, t_inverse, t_product, t_svd, t_transpose, tubal_rank
from torchtc.regularizers import TubalNuclearNorm

tube_shapes = st.lists(st.integers(1, 4), min_size=1, max_size=3) | st.sampled_from([[17], [18]])
transforms = st.sampled_from(["fft", "dct"])


def circulant(a):
    """The block-circulant matrix of one sample, nested for orders above 3."""
    places = list(itertools.product(*map(range, a.shape[2:])))
    return torch.cat([torch.cat([a[(..., *np.subtract(i, j))] for j in places], 1) for i in places])


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@given(tube_shapes)
def test_the_algebra_is_that_of_block_circulant_matrices(tubes):
    a, b, square = random(1, 2, 3, *tubes), random(1, 3, 4, *tubes), random(1, 3, 3, *tubes)
    close = torch.testing.assert_close
    close(circulant(t_product(a, b)[0]), circulant(a[0]) @ circulant(b[0]))
    close(circulant(t_transpose(a)[0]), circulant(a[0]).T)
    close(circulant(t_inverse(square)[0]), circulant(square[0]).inverse())
    close(circulant(t_identity(2, tubes, dtype=torch.float64)[0]), torch.eye(2 * np.prod(tubes)).double())
    close(TubalNuclearNorm()(a)[0], torch.linalg.matrix_norm(circulant(a[0]), "nuc") / np.prod(tubes))
    u, s, vh = torch.linalg.svd(circulant(a[0]), full_matrices=False)
    close(circulant(TubalNuclearNorm().prox(a, 1.5)[0]), u * (s - 1.5).clamp_min(0) @ vh)


@given(tube_shapes, transforms)
def test_t_svd_of_a_tensor_of_tubal_rank_two(tubes, transform):
    def product(a, b):
        return t_product(a, b, transform=transform)

    a = product(random(2, 4, 2, *tubes), random(2, 2, 3, *tubes))
    u, s, v = t_svd(a, transform=transform)
    torch.testing.assert_close(product(product(u, s), t_transpose(v, transform=transform)), a)
    identity = t_identity(3, tubes, transform=transform, dtype=torch.float64)
    for factor in (u, v):
        torch.testing.assert_close(product(t_transpose(factor, transform=transform), factor)[:1], identity)
    assert s[:, 0, 1:].abs().max() < 1e-12
    assert tubal_rank(a, transform=transform, rtol=1e-10).tolist() == [2, 2]


def test_the_dct_product_multiplies_the_transformed_slices():
    a, b = random(1, 2, 3, 5), random(1, 3, 2, 5)
    hat = [5**0.5 * scipy.fft.dct(t[0].numpy(), norm="ortho") for t in (a, b, t_product(a, b, transform="dct"))]
    np.testing.assert_allclose(np.einsum("ijk,jlk->ilk", hat[0], hat[1]), hat[2])


def test_an_unbatched_tensor_is_refused():
    with pytest.raises(ValueError, match=r"x\[None\]"):
        t_svd(random(3, 3, 3))


@pytest.mark.parametrize("tubes", [(66,), (22, 3), (3, 22), (4, 5, 4)])
def test_long_tubes_take_one_decomposition_for_each_slice_and_its_mirror_image(tubes, monkeypatch):
    x, step, kinds = random(2, 2, 3, *tubes), torch.tensor([0.5, 9.0]).double(), []
    term = TubalNuclearNorm()
    assert torch.autograd.gradcheck(term.prox, (x.requires_grad_(), step.requires_grad_()), fast_mode=True)
    torch.testing.assert_close(term.prox(x, step)[1:], term.prox(x[1:], 9.0))
    assert term.prox(x[:0], 1.0).shape == x[:0].shape
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: kinds.extend([gram.is_complex()] * len(gram)) or eigh(gram))
    term.prox(x[:1], 1.0)
    assert kinds.count(False) + 2 * kinds.count(True) == np.prod(tubes)
