"""Proximal gradient, half-quadratic splitting, data steps in closed form and sums of parts."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

import torchtc as tc
from tests import oracle
from tests.samples import covering, smooth
from torchtc.constraints import Box, Exact, GaussianBall, LaplaceBall
from torchtc.core.layout import Layout
from torchtc.operators import Blur, CodedSum, Downsample, LinearOperator
from torchtc.regularizers import L1, AbsoluteError, NuclearNorm, Parts, Smoothness, SquaredError, TotalVariation
from torchtc.solvers import ADMM, HalfQuadratic, PrimalDual, ProximalGradient
from torchtc.solvers.data_step import fidelity_split

SHAPE = (3, 4, 4)
SIZE = 48
NOISE = torch.randn(1, *SHAPE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
X, MASK = smooth(*SHAPE).double()[None] + 0.2 * NOISE, covering(SHAPE, 0.8)
CODES = (NOISE > -0.3) * (1 + NOISE.flip(1).abs())
OPERATORS = {"none": None, "snapshot": CodedSum(CODES), "blur": Blur(torch.tensor([[0.2, 0.5], [0.1, 0.3]]))}
SOLVERS = {
    "ISTA": lambda terms, **options: ProximalGradient(terms, **options),
    "FISTA": lambda terms, **options: ProximalGradient(terms, acceleration="nesterov", **options),
    "HalfQuadratic": lambda terms, **options: HalfQuadratic(terms, SquaredError(), **options),
    "ADMM": lambda terms, **options: ADMM(terms, SquaredError(), **options),
    "PrimalDual": lambda terms, **options: PrimalDual(terms, SquaredError(), **options),
}


def matrix_of(operator):
    return (
        np.eye(SIZE) if operator is None else operator(torch.eye(SIZE).double().view(-1, *SHAPE)).flatten(1).T.numpy()
    )


def measured(operator, x):
    """The data, its mask, and half the squared misfit of a CVXPY variable."""
    y = X if operator is None else operator(X)
    mask = covering(y.shape[1:], 0.8)
    return y, mask, cp.sum_squares((matrix_of(operator) @ x - y.flatten().numpy())[mask.flatten().numpy()]) / 2


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_optimum_is_cvxpys(solver, operator):
    x = cp.Variable(SIZE)
    y, mask, misfit = measured(OPERATORS[operator], x)
    cost = misfit + 0.05 * oracle.tv(x, SHAPE, (1, 1, 1)) + 0.1 * oracle.nuclear(x, SHAPE, (0, 1, 0))
    least = oracle.minimum(cost, [x >= 0.3, x <= 0.7])
    terms = [TotalVariation(0.05), Box(0.3, 0.7), NuclearNorm(0.1, mode=1)]
    first_step = {"primal_step": 0.3} if solver == "PrimalDual" else {}  # its default is slow with bounds on a snapshot
    result = SOLVERS[solver](terms, operator=OPERATORS[operator], max_iter=2000, tol=1e-4, **first_step)(y, mask)
    assert oracle.value_at(cost, x, result.clamp(0.3, 0.7)) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(("operator", "more"), [("none", False), ("snapshot", False), ("blur", True)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_parts_are_cvxpys_cheapest_sum(solver, operator, more):
    low, other = cp.Variable(SIZE), cp.Variable(SIZE)
    y, mask, misfit = measured(OPERATORS[operator], low + other)
    cost = misfit + 0.3 * oracle.nuclear(low, SHAPE, (1, 0, 0))
    cost += 0.04 * oracle.tv(other, SHAPE, (1, 1, 1)) + 0.02 * cp.norm1(low + other) if more else 0.1 * cp.norm1(other)
    least = oracle.minimum(cost)
    terms = [Parts(low=NuclearNorm(0.3), other=TotalVariation(0.04) if more else L1(0.1)), *[L1(0.02)] * more]
    solution = SOLVERS[solver](terms, operator=OPERATORS[operator], max_iter=3000, tol=2e-4).solve(y, mask)
    low.value = solution.parts["low"].flatten().numpy()
    assert oracle.value_at(cost, other, solution.parts["other"]) == pytest.approx(least, rel=2e-3)
    torch.testing.assert_close(sum(solution.parts.values()), solution.value)


def test_the_value_and_the_prox_of_parts_are_cvxpys():
    low, sparse, target = cp.Variable(SIZE), cp.Variable(SIZE), X.flatten().numpy()
    cost, term = oracle.nuclear(low, SHAPE, (1, 0, 0)) + 0.3 * cp.norm1(sparse), Parts(a=NuclearNorm(), b=L1(0.3))
    assert float(term(X)) == pytest.approx(oracle.minimum(cost, [low + sparse == target]), rel=1e-5)
    oracle.minimum(0.5 * cost + cp.sum_squares(low + sparse - target) / 2)
    np.testing.assert_allclose(term.prox(X, 0.5).flatten(), (low + sparse).value, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("operator", [CodedSum(CODES), Downsample(2)])
@pytest.mark.parametrize("kind", ["exact", "squared", "absolute", "gaussian", "laplace"])
def test_a_data_step_in_closed_form_is_cvxpys(kind, operator, weighted):
    x, y = cp.Variable(SIZE), operator(X)
    mask, confidence = covering(y.shape[1:], 0.8), 1 + weighted * y.abs()
    layout = Layout.plain(y.shape[1:])
    data = tc.Observation.trusting(y, mask, layout, confidence) if weighted else tc.Observation.of(y, mask)
    seen = mask.flatten().numpy() & matrix_of(operator).any(1)
    misfit, c = (matrix_of(operator) @ x - y.flatten().numpy())[seen], confidence.flatten().numpy()[seen]
    term, cost, limits = {
        "exact": (Exact(), 0, [misfit == 0]),
        "squared": (SquaredError(2), c @ cp.square(misfit), []),
        "absolute": (AbsoluteError(0.4), 0.4 * c @ cp.abs(misfit), []),
        "gaussian": (GaussianBall(0.1), 0, [c @ cp.square(misfit) <= seen.sum() * 0.1**2]),
        "laplace": (LaplaceBall(0.1), 0, [c @ cp.abs(misfit) <= seen.sum() * 0.1]),
    }[kind]
    oracle.minimum(0.7 * cost + cp.sum_squares(x - NOISE.flatten().numpy()) / 2, limits)
    split = fidelity_split(term, data, operator)
    np.testing.assert_allclose(split.prox(NOISE, 0.7).flatten(), x.value, atol=1e-4)


class Doubling(LinearOperator):
    calls = 0

    def forward(self, x):
        return 2 * x

    def adjoint(self, y):
        return 2 * y

    def norm_bound(self):
        return 2.0

    def data_step(self, x, y, weight):
        self.calls += 1
        return (x + 2 * weight * y) / (1 + 4 * weight)


@pytest.mark.parametrize("solver", [ADMM, PrimalDual, HalfQuadratic])
def test_an_operators_own_data_step_is_used(solver):
    operator, options = Doubling(), {"tol": 1e-6, "max_iter": 3000}
    result = solver([Smoothness(0.3)], SquaredError(0.5), operator=operator, **options)(2 * X, MASK)
    torch.testing.assert_close(result, ADMM([Smoothness(0.3)], SquaredError(2), **options)(X, MASK), atol=1e-4, rtol=0)
    assert operator.calls


def test_without_a_tolerance_both_are_the_plain_loop():
    term, start = NuclearNorm(0.2), torch.where(MASK, X, X[:, MASK].mean())
    gradient = half = start
    for _ in range(6):
        gradient = term.prox(gradient - 1.5 * MASK * (gradient - X), 1.5)
        half = torch.where(MASK, X, term.prox(half))
    torch.testing.assert_close(ProximalGradient([term], step_size=1.5, max_iter=6, tol=0)(X, MASK), gradient)
    torch.testing.assert_close(HalfQuadratic([term], max_iter=6, tol=0)(X, MASK), half)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_gradients_reach_the_data_the_steps_and_each_part(solver, gradient):
    terms = [Parts(low=NuclearNorm(0.3), edges=TotalVariation(0.05)), tc.regularizers.LocallyLowRank(0.05, 2)]
    layer = SOLVERS[solver](terms, operator=OPERATORS["snapshot"], max_iter=4, tol=0, learn="all", gradient=gradient)

    class Stacked(nn.Sequential):
        def forward(self, y):
            solution = self[0].solve(y)
            return torch.stack([solution.value, *solution.parts.values()])

    def solved(y, steps):
        return torch.func.functional_call(Stacked(layer), {"0.steps.log": steps}, y)

    inputs = OPERATORS["snapshot"](X).requires_grad_(), (layer.steps.log.detach().double() - 0.1).requires_grad_()
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_implicit_gradient_of_a_part_is_that_of_the_optimum(solver):
    def loss(weight, solver="FISTA", **options):
        terms = [Parts(smooth=Smoothness(1.0), sparse=L1(weight))]
        solution = SOLVERS[solver](terms, max_iter=5000, tol=1e-9, **options).solve(X)
        return (solution.parts["smooth"] * NOISE).sum() + solution.value.square().sum()

    weight = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(weight, solver, gradient="implicit"), weight)
    assert float(found) == pytest.approx(float(loss(0.2001) - loss(0.1999)) / 2e-4, rel=2e-3)


@pytest.mark.parametrize("solver", ["ISTA", "HalfQuadratic"])
def test_the_implicit_gradient_waits_for_a_carried_dual(solver):
    """With no gaps, x reaches the next iteration only through the dual."""

    def loss(y, **options):
        return (
            SOLVERS[solver]([TotalVariation(0.1, isotropic=False)], max_iter=5000, tol=1e-9, **options)(y) * NOISE
        ).sum()

    (found,) = torch.autograd.grad(loss(y := X.clone().requires_grad_(), gradient="implicit"), y)
    direction = 1e-5 * NOISE.flip(2)
    assert float((found * direction).sum()) == pytest.approx(
        float(loss(X + direction) - loss(X - direction)) / 2, rel=2e-3
    )


class Seeing(nn.Module):
    def forward(self, x, mask, rest):
        self.seen = x, mask, rest
        return x / 2


@pytest.mark.parametrize("solver", [ProximalGradient, HalfQuadratic])
def test_a_network_gets_the_mask_of_the_measurement_and_the_other_parts(solver):
    network, operator, mask = Seeing(), OPERATORS["snapshot"], covering((4, 4))
    layer = solver([Parts(low=NuclearNorm(0.3), learned=network)], max_iter=1, tol=0)
    parts = layer.solve(operator(X), mask, operator=operator, init=X).parts
    left, seen, rest = network.seen
    assert torch.equal(seen[0], mask)
    torch.testing.assert_close(
        (left + rest, rest, parts["learned"]), (X, NuclearNorm(0.3).prox(X, layer_step(layer, operator)), left / 2)
    )


def layer_step(layer, operator):
    return 1 / operator.norm_bound() ** 2 if isinstance(layer, ProximalGradient) else 1.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Parts(only=L1()), "two parts or more"),
        (lambda: Parts(a=L1(), b=[L1(), L1()]), "make a list of Parts"),
        (lambda: Parts(a=L1(), b=0.5), "must be an nn.Module"),
        (lambda: ADMM([Parts(a=L1(), b=L1()), Parts(c=L1(), d=L1())])(X), "takes one Parts"),
        (lambda: ADMM([[Parts(a=L1(), b=L1()), L1()]])(X), "same names"),
        (lambda: ADMM([Parts(a=L1(), b=Seeing())])(X), "asks for the rest"),
        (lambda: ProximalGradient([[TotalVariation(), L1()]])(X), "of one kind"),
        (lambda: ProximalGradient([L1()], step_size=1.5, acceleration="nesterov"), "step_size"),
        (lambda: HalfQuadratic([L1()], step_size=0), "step_size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
