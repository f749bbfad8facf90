"""Each operator against its explicit matrix, SciPy and NumPy; and the tests of a user's operator."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchtc as tc
from tests.samples import covering
from torchtc.operators import Blur, CodedSum, Coils, Downsample, FourierSampling, Linear, LinearOperator
from torchtc.regularizers import SquaredError, TotalVariation

SHAPE = (3, 5, 4)
COMPLEX = torch.complex128


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


OPERATORS = {
    "coils": lambda: Coils(random(1, 2, 5, 4, dtype=COMPLEX)),
    "coded sum": lambda: CodedSum(random(1, *SHAPE) > 0),
    "complex code": lambda: CodedSum(random(1, *SHAPE, dtype=COMPLEX), mode=-1),
    "centred": lambda: FourierSampling(covering((5, 4)), centred=True),
    "weighted": lambda: FourierSampling(random(5, 4, dtype=COMPLEX)),
    "means": lambda: Downsample(2, (2,)),
    "scanner": lambda: FourierSampling(centred=True) @ Coils(random(1, 2, *SHAPE, dtype=COMPLEX)),
    "function": lambda: Linear(lambda x: x.cumsum(2)[:, 1:] * 1j, like=random(1, *SHAPE, dtype=COMPLEX)),
    **{kind: lambda kind=kind: Blur(random(3, 2), boundary=kind) for kind in ("reflect", "valid", "circular")},
}


def matrix_of(apply, shape, dtype=COMPLEX):
    return torch.cat([apply(unit.view(1, *shape)).flatten(1) for unit in torch.eye(np.prod(shape), dtype=dtype)]).T


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_the_norm_and_the_rows_are_those_of_the_matrix(name):
    operator = OPERATORS[name]()
    y, matrix = operator(random(1, *SHAPE, dtype=COMPLEX)), matrix_of(operator, SHAPE)
    torch.testing.assert_close(matrix_of(operator.adjoint, y.shape[1:]), matrix.mH)
    slack = 2 if isinstance(operator, Blur) else 1.12  # a kernel of mixed signs has no tight bound in closed form
    assert 1 - 1e-7 <= float(operator.norm_bound()) / torch.linalg.matrix_norm(matrix, 2) <= slack
    if (norms := operator.squared_row_norms(y)) is not None:
        torch.testing.assert_close(matrix @ matrix.mH, (torch.ones_like(y) * norms).flatten().diag())


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 3))
def test_a_blur_is_scipys_convolution_and_keeps_its_bound(rows, columns, more):
    kernel, x = random(rows, columns).abs(), random(rows + more, columns + 1)
    for boundary, mode in (("reflect", "reflect"), ("circular", "wrap")):
        blurred = Blur(kernel, boundary=boundary)(x[None])[0]
        np.testing.assert_allclose(blurred, scipy.ndimage.convolve(x, kernel, mode=mode), atol=1e-12)
    valid = scipy.signal.convolve2d(x, kernel, "valid")
    np.testing.assert_allclose(Blur(kernel, boundary="valid")(x[None])[0], valid, atol=1e-12)
    matrix = matrix_of(Blur(kernel), x.shape, x.dtype)
    assert float(Blur(kernel).norm_bound()) == pytest.approx(float(matrix.sum(0).max() * matrix.sum(1).max()) ** 0.5)


def test_centred_sampling_is_a_scanners_transform():
    x = random(1, 5, 6, dtype=COMPLEX)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x[0]), norm="ortho"))
    np.testing.assert_allclose(FourierSampling(centred=True)(x)[0], expected, atol=1e-12)


SOLVERS = {
    "ADMM": lambda **options: tc.solvers.ADMM([TotalVariation(0.1)], SquaredError(), **options),
    "PrimalDual": lambda **options: tc.solvers.PrimalDual([TotalVariation(0.1)], SquaredError(), **options),
    "HalfQuadratic": lambda **options: tc.solvers.HalfQuadratic([TotalVariation(0.1)], SquaredError(), **options),
    "ProximalGradient": lambda **options: tc.solvers.ProximalGradient([TotalVariation(0.1)], **options),
    "DoubleProximalGradient": lambda **options: tc.solvers.DoubleProximalGradient(TotalVariation(0.1), **options),
}
PATTERNS = {
    "coils": (lambda maps: FourierSampling() @ Coils(maps), random(2, 2, 5, 4, dtype=COMPLEX)),
    "snapshot": (CodedSum, random(2, *SHAPE)),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", PATTERNS)
def test_each_sample_has_its_own_patterns_and_they_get_a_gradient(kind, solver):
    build, patterns = PATTERNS[kind]
    patterns = patterns * torch.tensor([1.0, 3.0]).view(2, 1, 1, 1)
    y, layer = build(patterns)(random(2, *SHAPE)), SOLVERS[solver](max_iter=3, tol=0)
    assert torch.autograd.gradcheck(
        lambda p: layer(y, operator=build(p)), patterns.clone().requires_grad_(), fast_mode=True
    )
    whole = SOLVERS[solver](tol=1e-2)
    alone = [whole(y[i : i + 1], operator=build(patterns[i : i + 1])) for i in range(2)]
    torch.testing.assert_close(whole(y, operator=build(patterns)), torch.cat(alone))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_a_function_passes_gradients_to_what_it_holds(gradient):
    layer, y = SOLVERS["ProximalGradient"](max_iter=4, tol=0, gradient=gradient), random(2, 7)

    def solved(matrix, y):
        return layer(y, operator=Linear(lambda x: x.flatten(1) @ matrix, like=random(1, 3, 4)))

    assert torch.autograd.gradcheck(solved, (random(12, 7).requires_grad_(), y.requires_grad_()), fast_mode=True)


def test_a_function_runs_in_inference_mode_and_on_real_unknowns_with_complex_data():
    operator, x = Linear(torch.fft.fft, like=random(1, 6)), random(2, 6)
    with torch.inference_mode():
        result = tc.solvers.ProximalGradient([], max_iter=30, tol=0)(operator(x), operator=operator)
    torch.testing.assert_close(result, x)


def test_the_norm_of_a_module_follows_its_training():
    module = nn.Linear(6, 4, bias=False)
    operator = Linear(module, like=torch.zeros(1, 6))
    with torch.no_grad():
        module.weight.mul_(10)
    assert 1 <= operator.norm_bound() / torch.linalg.matrix_norm(module.weight, 2) <= 1.12


class Shift(LinearOperator):
    def __init__(self, back=-1, factor=1.0, bound=1.0):
        self.back, self.factor, self.bound = back, factor, bound

    def forward(self, x):
        return (x + x.roll(1, -1)) / 2

    def adjoint(self, y):
        return self.factor * (y + y.roll(self.back, -1)) / 2

    def norm_bound(self):
        return self.bound


@pytest.mark.parametrize("solver", [*SOLVERS.values(), lambda **options: tc.get_model("tv", **options)])
@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (Shift(back=1), "adjoint of Shift is wrong"),
        (Shift(factor=1.1), "adjoint of Shift is wrong"),
        (Shift(factor=torch.nan), "adjoint of Shift is wrong"),
        (Downsample(2) @ Shift(back=1), "adjoint of Composition is wrong"),
        (Shift(bound=0.5), "norm_bound of Shift is too low"),
    ],
)
def test_a_wrong_operator_is_an_error(solver, operator, message):
    x = torch.rand(2, 8, 8)
    assert solver(max_iter=2, tol=0)(x, operator=Shift()).shape == x.shape
    with pytest.raises(ValueError, match=message):
        solver(max_iter=2, tol=0)(x, operator=operator)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Linear(lambda x: x + 1, like=x), "not linear"),
        (lambda x: Linear(torch.relu, like=x), "not linear"),
        (lambda x: Linear(lambda x: x.detach(), like=x), "Autograd cannot follow"),
        (lambda x: Linear(torch.neg, like=x)(x[:, :2]), "takes samples of shape"),
        (lambda x: Linear(torch.neg, like=x).adjoint(x[:, :2]), "the data is"),
        (lambda x: Coils(torch.ones(3, 2, 5, 4))(x), "do not fit"),
        (lambda x: Coils(torch.ones(1, 2, 4, 5))(x), "do not fit"),
        (lambda x: Coils(torch.ones(1, 2, 5, 4)).adjoint(x), "must have 2 coils"),
        (lambda x: CodedSum(torch.ones(SHAPE))(x), "do not fit"),
        (lambda x: CodedSum(torch.ones(1, 1, 5, 4))(x), "do not fit"),
        (lambda x: CodedSum(torch.ones(1, *SHAPE)).adjoint(x), "do not fit"),
        (lambda x: Blur(torch.ones(3), boundary="zero"), "boundary must be"),
        (lambda x: FourierSampling() @ x, "joins two operators"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.rand(2, *SHAPE))
