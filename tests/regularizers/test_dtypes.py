"""Terms and operators give for integers and half precision what they give for float32."""

import math

import pytest
import torch

import torchtc as tc
from tests.samples import covering
from torchtc import constraints as c
from torchtc import operators as o
from torchtc import regularizers as r

# Whole numbers, which every dtype holds exactly. With rough data and a long step, an iterative prox stops early.
BYTES = torch.randint(256, (1, 6, 6, 3), generator=torch.Generator().manual_seed(0)).float()
DATA = tc.Observation.of(BYTES.flip(1), covering(BYTES.shape))
DTYPES = (torch.uint8, torch.int64, torch.float16, torch.bfloat16)
OPERATORS = [
    *(o.Blur(torch.ones(3, 3) / 9, (0, 1)), o.Downsample(2, (0, 1)), o.FourierSampling(modes=(0, 1))),
    *(o.Gradient((0, 1)), o.Gradient((0, 1), central=True)),
    *(o.CodedSum(BYTES > 100), o.Coils(torch.rand(1, 2, 6, 3))),
]
WITHOUT_A_VALUE = ("Split", "Regularizer", "Denoiser", "LearnedNuclearNorm")
CONSTRAINTS = [c.Box(100.5, 120.5), c.Monotone(0), c.TubalNuclearBall(500.0), c.Exact(), c.LaplaceBall(0.5)]
TERMS = [getattr(r, name)() for name in r.__all__ if name not in (*WITHOUT_A_VALUE, "Parts")]
TERMS += [r.Parts(a=r.L1(1.0), b=r.L1(3.0)), *CONSTRAINTS]


def name_of(part):
    return type(part).__name__


def assert_as_for_float32(function, x):
    expected = function(x)
    for dtype in DTYPES:
        rounded = expected.to(dtype) if dtype.is_floating_point and not expected.is_complex() else expected
        torch.testing.assert_close(function(x.to(dtype)), rounded)


@pytest.mark.parametrize("operator", OPERATORS, ids=name_of)
def test_an_operator_and_its_adjoint(operator):
    assert_as_for_float32(operator, BYTES)
    assert_as_for_float32(lambda y: operator.adjoint(y=y), operator(BYTES).abs().round().clamp(0, 255))


@pytest.mark.parametrize("term", TERMS, ids=name_of)
def test_a_term_and_its_prox(term):
    assert_as_for_float32(lambda x: term.prox(x, 25.5, DATA), BYTES)
    torch.testing.assert_close(term(BYTES.byte(), DATA), term(BYTES, DATA))


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=name_of)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_constraint_tells_inside_from_outside_in_half_precision(constraint, dtype):
    x = BYTES.to(dtype)
    assert constraint(x, DATA) == math.inf
    assert constraint(constraint.prox(x, data=DATA), DATA) == 0


def test_the_t_product_of_half_precision():
    torch.testing.assert_close(
        tc.functional.t_product(BYTES.half(), BYTES.half()), tc.functional.t_product(BYTES, BYTES)
    )


@pytest.mark.parametrize("name", [name for name in r.__all__ if name not in WITHOUT_A_VALUE])
def test_a_value_does_not_overflow_in_half_precision(name):
    x, term = 200 * BYTES, next(term for term in TERMS if type(term).__name__ == name)
    assert float(term(x.half(), DATA)) == pytest.approx(float(term(x.half().float(), DATA)))
