"""Singular value thresholding from matrix products alone."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.functional.test_thresholding import slow
from tests.samples import MODELS, covering, crop, smooth
from torchtc import regularizers as r
from torchtc.functional import svt

WITH_SVT = [name for name in tc.list_models() if "svt" in MODELS[name].options()]
# For each share of the largest singular value, the error against what the SVT takes off.
ACCURACY = {
    "products": {2: 1e-5, 0.02: 1e-4, 2e-3: 1e-3},
    "products_twice": {2: 1e-5, 0.02: 1e-4, 2e-3: 1e-4, 2e-4: 1e-3, 2e-5: 1e-2},
}


def products(a, threshold):
    return svt(a, threshold, method="products")


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0, 4), st.booleans())
def test_matches_the_definition(m, n, threshold, is_complex):
    a = torch.randn(2, 3, m, n, dtype=torch.complex128 if is_complex else torch.float64)
    torch.testing.assert_close(products(a, threshold), slow(a, threshold), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ACCURACY)
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e15])
@pytest.mark.parametrize("kind", ["photograph", "noise", "rank three", "complex"])
def test_it_is_as_accurate_as_the_manual_says(kind, scale, method, device):
    a = (
        scale
        * {
            "photograph": crop(96).permute(1, 2, 0).flatten(1),
            "noise": torch.randn(64, 100),
            "rank three": torch.randn(64, 3) @ torch.randn(3, 90),
            "complex": torch.randn(40, 30, dtype=torch.complex64),
        }[kind]
    )
    largest = float(torch.linalg.matrix_norm(a / scale, 2)) * scale
    for share, allowed in ACCURACY[method].items():
        exact = slow(a, share * largest)
        error = svt(a.to(device), share * largest, method=method).cpu() - exact
        assert error.norm() <= allowed * (a - exact).norm()
    for share in (1e-4, 1e-5, 1e-6, 0):
        error = svt(a.to(device), share * largest, method=method).cpu() - slow(a, share * largest)
        assert torch.linalg.matrix_norm(error, 2) <= (share + 2e-7) * largest


@pytest.mark.parametrize("method", ACCURACY)
@given(st.integers(2, 9), st.floats(-9, 1), st.integers(0, 99))
def test_rounding_never_makes_it_diverge(method, rows, exponent, seed):
    torch.manual_seed(seed)
    a = torch.rand(200, rows, 1) * torch.rand(200, 1, 2 * rows)
    error = svt(a, 10**exponent, method=method) - slow(a, 10**exponent)
    assert error.abs().max() < 1e-4


def test_the_backward_pass_keeps_only_the_inputs():
    a, kept = torch.randn(3, 8, 20, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        svt(a, 1.0, method="products_twice")
    assert kept == [a.numel(), 3]


@pytest.mark.parametrize("arguments", [[], ["80", "90"]], ids=["interpreted", "sm_80 and sm_90"])
def test_the_triton_kernel(arguments):
    pytest.importorskip("triton")
    variables = os.environ | {"TRITON_INTERPRET": "0" if arguments else "1"}
    command = [sys.executable, "-m", "tests.functional.triton_checks", *arguments]
    done = subprocess.run(command, env=variables, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_operators_of_a_compiled_graph():
    a, tau = torch.randn(2, 5, 3).mT, torch.rand(2, 1)
    torch.library.opcheck(torch.ops.torchtc.threshold.default, (a, tau, True))
    torch.library.opcheck(torch.ops.torchtc.threshold_backward.default, (a, tau, torch.randn_like(a), True))


@pytest.mark.parametrize("name", ["lrtv", "tnn", "tdpg"])
def test_a_tight_tolerance_is_reached_on_data_of_low_rank(name):
    x, mask = (torch.rand(1, 3, 20, 2) @ torch.rand(2, 20)), covering((3, 20, 20))
    results = [
        tc.get_model(name, layout="CHW", tol=2e-5, max_iter=3000, svt=route)(x, mask) for route in ("products", "svd")
    ]
    torch.testing.assert_close(*results, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", ACCURACY)
@pytest.mark.parametrize("kind", ["zero", "identity", "rank one", "tall", "complex"])
def test_first_and_second_derivatives(kind, method):
    products = partial(svt, method=method)
    a = {
        "zero": torch.zeros(2, 3).double(),
        "identity": torch.eye(2).double(),
        "rank one": (torch.randn(2, 1) * torch.randn(3)).double(),
        "tall": torch.randn(3, 2).double(),
        "complex": torch.randn(2, 2, dtype=torch.complex128),
    }[kind]
    inputs, direction = (a.requires_grad_(), torch.tensor(0.4).double().requires_grad_()), torch.randn_like(a)
    ours, exact = (torch.autograd.grad(f(*inputs), inputs, direction) for f in (products, svt))
    torch.testing.assert_close(ours, exact, atol=1e-5, rtol=0)
    assert torch.autograd.gradcheck(products, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(products, inputs, fast_mode=True, atol=1e-4)


def test_derivatives_in_float32_are_near_the_exact_ones():
    a, direction = crop(48).permute(1, 2, 0).flatten(1).requires_grad_(), torch.randn(48, 144)
    (first,) = torch.autograd.grad(products(a, 0.2), a, direction, create_graph=True)
    (second,) = torch.autograd.grad(first, a, direction)

    def exact(shift):
        moved = (a.detach().double() + shift * direction).requires_grad_()
        return torch.autograd.grad(svt(moved, 0.2), moved, direction.double())[0]

    assert (first - exact(0)).norm() < 1e-3 * first.norm()
    assert (second - (exact(2**-20) - exact(-(2**-20))) * 2**19).norm() < 1e-2 * second.norm()


def test_every_model_with_a_plain_norm_has_the_option():
    plain = "falrtc halrtc lnrtc lrmc lrtc_tv1 lrtc_tv2 lrtv rpca rtc tctv tdpg tnn tsvd_tv unrolled"
    assert sorted(WITH_SVT) == plain.split()
    with pytest.raises(ValueError, match="no option 'svt'"):
        tc.get_model("tv", svt="products")
    with pytest.raises(ValueError, match="products"):
        tc.get_model("lrtv", svt="product")
    with pytest.raises(ValueError, match="unusable with radius"):
        tc.get_model("tdpg", radius=1.0, svt="products")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.decompositions, self.dtypes = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.decompositions += "decompose" in str(func) or "linalg" in str(func)
        if "bmm" in str(func):
            self.dtypes.add(result.real.dtype)
        return result


@pytest.mark.parametrize("name", WITH_SVT)
def test_a_model_gives_the_same_result_with_no_decomposition(name):
    x, mask, own = smooth(2, 3, 8, 8), covering((3, 8, 8)), {"low_rank": 0.1} if name == "unrolled" else {}
    results, seen = [], []
    for route in ("gram", "products"):
        model = tc.get_model(name, layout="CHW", max_iter=3, tol=0, svt=route, **own)
        with Operations() as operations, torch.no_grad():
            results.append(model(x, mask))
        seen.append(operations)
    torch.testing.assert_close(*results, atol=5e-4, rtol=0)
    if name in ("falrtc", "rtc", "lrtc_tv2"):  # which also need singular values outside their SVT
        assert seen[1].decompositions < seen[0].decompositions
    else:
        assert (seen[1].decompositions, seen[1].dtypes) == (0, {torch.float32})


@pytest.mark.parametrize("term", [r.NuclearNorm, r.TubalNuclearNorm])
@pytest.mark.parametrize(
    "tubes", [(4,), (2, 3), (4, 4), (17,), (65,), (66,), (9, 8), (22, 3), (33, 2), (70, 1), (4, 5, 4)]
)
def test_a_term_gives_the_same_prox_for_any_tubes(term, tubes):
    x = torch.randn(2, 4, 5, *tubes).double()
    slices = torch.fft.fftn(x, dim=list(range(3, x.ndim))).movedim((1, 2), (-2, -1))
    tubal = torch.fft.ifftn(slow(slices, 2.0).movedim((-2, -1), (1, 2)), dim=list(range(3, x.ndim))).real
    expected = tubal if term is r.TubalNuclearNorm else slow(x.flatten(2), 2.0).view_as(x)
    torch.testing.assert_close(term(svt="products").prox(x, 2.0), expected, atol=1e-4, rtol=0)


def test_a_layer_has_second_derivatives():
    layer = tc.get_model("halrtc", max_iter=1, tol=0, svt="products")
    x, mask = torch.rand(1, 3, 4).double().requires_grad_(), covering((3, 4))
    assert torch.autograd.gradgradcheck(lambda v: layer(v, mask), x, fast_mode=True, atol=1e-4)
