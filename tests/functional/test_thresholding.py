import os
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.functional import svt, weighted_svt

METHODS = ["gram", "gram_double", "svd"]


def slow(a, threshold):
    u, s, vh = torch.linalg.svd(a.to(torch.complex128 if a.is_complex() else torch.float64), full_matrices=False)
    return (u * (s - threshold).clamp_min(0)[..., None, :]) @ vh


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0, 4), st.booleans(), st.sampled_from(METHODS))
def test_matches_the_definition(m, n, threshold, is_complex, method):
    a = torch.randn(2, 3, m, n, dtype=torch.complex128 if is_complex else torch.float64)
    torch.testing.assert_close(svt(a, threshold, method=method), slow(a, threshold))


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
@pytest.mark.parametrize("method", METHODS)
def test_float32_accuracy_at_every_threshold(scale, method, device):
    a = tc.data.astronaut()[:, :128, :128].permute(1, 2, 0).reshape(128, -1) * scale
    largest = float(torch.linalg.matrix_norm(a.double(), 2))
    for share in [0, 1e-7, 1e-5, 3e-4, 1e-3, 3e-3, 0.0125, 0.02, 0.1, 0.9, 2]:
        error = svt(a.to(device), share * largest, method=method).cpu() - slow(a, share * largest)
        assert error.norm() <= 1e-4 * largest


def test_a_threshold_belongs_to_the_leading_axis():
    a, threshold = torch.randn(3, 3, 4, 5).double(), torch.tensor([0.1, 1.0, 2.0]).double()
    torch.testing.assert_close(svt(a, threshold), slow(a, threshold[:, None, None]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["zero", "identity", "rank one", "missing rows", "tall", "complex"])
def test_gradient_at_repeated_and_zero_singular_values(kind, method):
    a = {
        "zero": torch.zeros(3, 4),
        "identity": torch.eye(3),
        "rank one": torch.randn(3, 1) * torch.randn(4),
        "missing rows": torch.randn(4, 5) * torch.tensor([1, 0, 0, 1])[:, None],
        "tall": torch.randn(2, 5, 3),
        "complex": torch.randn(3, 4, dtype=torch.complex128),
    }[kind]
    a = a if a.is_complex() else a.double()
    threshold = torch.full(a.shape[:-2], 0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, t: svt(x, t, method=method), (a.requires_grad_(), threshold))


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_gradient_does_not_depend_on_the_scale(scale):
    a, direction = torch.randn(6, 9), torch.randn(6, 9)
    plain, scaled = (torch.func.grad(lambda x, c=c: (svt(x, 2 * c) * direction).sum())(a * c) for c in (1.0, scale))
    torch.testing.assert_close(scaled, plain, atol=1e-4, rtol=1e-4)


def test_zero_threshold_is_the_identity_with_its_gradient():
    a = torch.zeros(3, 4, requires_grad=True)
    svt(a, 0.0).sum().backward()
    torch.testing.assert_close(a.grad, torch.ones(3, 4))


def test_an_infinite_threshold_leaves_nothing():
    a = torch.randn(3, 4, requires_grad=True)
    result = svt(a, torch.tensor(torch.inf))
    assert not result.any()
    assert not torch.autograd.grad(result.sum(), a)[0].any()


def test_weighted_thresholds_and_their_gradient():
    a = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)
    expected = slow(a, (-torch.linalg.svdvals(a)).exp())
    torch.testing.assert_close(weighted_svt(a, lambda s: (-s).exp()), expected)
    assert torch.autograd.gradcheck(lambda x: weighted_svt(x, lambda s: (-s).exp()), (a,))


def test_falls_back_to_the_svd_when_eigh_fails(monkeypatch):
    def fail(*_):
        raise torch.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    a = torch.randn(4, 6).double()
    torch.testing.assert_close(svt(a, 1.0), slow(a, 1.0))


def test_second_derivative_is_an_error_even_for_a_linear_loss():
    a = torch.randn(3, 4, requires_grad=True)
    (gradient,) = torch.autograd.grad(svt(a, 0.5).sum() + a.pow(3).sum(), a, create_graph=True)
    with pytest.raises(RuntimeError, match="Second derivatives"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    ("matrix", "threshold", "message"),
    [
        (torch.eye(2), -1.0, "threshold"),
        (torch.eye(2), torch.tensor(-1.0), "negative"),
        (torch.ones(3, 2, 2), torch.ones(2), "batch shape"),
        (torch.ones(3), 1.0, "matrices"),
        (torch.full((2, 2), torch.nan), 1.0, "NaN"),
    ],
)
def test_bad_input(matrix, threshold, message):
    with pytest.raises(ValueError, match=message):
        svt(matrix, threshold)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_batch_of_mixed_precisions_spread_over_threads(dtype, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    a = torch.randn(20, 64, 80, dtype=dtype) + 3
    largest = torch.linalg.matrix_norm(a, 2)
    threshold = largest * torch.tensor([0.003, 0.03]).repeat(10)
    errors = torch.linalg.matrix_norm(svt(a, threshold) - slow(a, threshold[:, None]))
    assert (errors <= 1e-4 * largest).all()


def test_worker_threads_leave_the_callers_settings_alone():
    script = """if True:
        import torch, torchtc
        before = torch.__config__.parallel_info()
        torchtc.functional.svt(torch.randn(20, 64, 64), 1.0)
        assert torch.__config__.parallel_info() == before
        torch.linalg.inv(torch.randn(2, 200, 200))
    """
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True, timeout=120)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_double_precision_beyond_the_range_of_its_squares(scale):
    a = torch.randn(2, 4, 6).double()
    torch.testing.assert_close(svt(a * scale, scale) / scale, slow(a, 1.0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("share", [0.3, 0.03, 0.003])
def test_large_matrices_with_and_without_a_dominant_singular_value(share, dtype):
    noise = torch.randn(130, 140, dtype=dtype)
    two = noise / 20 + torch.outer(noise[:, 0], noise[0]) + torch.outer(noise[:, 1], noise[1])
    a = torch.stack([noise, noise + 1, noise / 9 + 1, two, torch.ones_like(noise)])
    for matrices in (a, a.mT):
        threshold = share * torch.linalg.matrix_norm(matrices, 2)
        exact = torch.stack([slow(matrix, level) for matrix, level in zip(matrices, threshold, strict=True)])
        assert ((svt(matrices, threshold) - exact).norm(dim=(1, 2)) < 3e-5 * matrices.norm(dim=(1, 2))).all()
