"""A sample that has converged leaves the batch, and nobody can tell but by the cost."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import torchtc as tc
from tests.samples import covering, smooth
from torchtc.regularizers import NuclearNorm, SquaredError, TotalVariation

X = torch.stack([smooth(2, 9, 8, seed=seed) for seed in range(3)]).double()
MASK = torch.stack([covering((2, 9, 8), share) for share in (0.9, 0.3, 1.0)])
EACH = torch.linspace(0.02, 0.1, 3).double()
MAPS = EACH[:, None, None, None] * (0.5 + smooth(3, 1, 9, 8).double())

#: From some rows of the batch to a layer for them, and the inputs of its call.
CASES = {
    **{
        name: lambda rows, name=name: (tc.get_model(name), {})
        for name in ("lrtv", "tdpg", "tnn", "pstnn", "rtc", "gtv")
    },
    "checkpoint": lambda rows: (tc.get_model("lrtv", gradient="checkpoint"), {}),
    "extrapolated": lambda rows: (tc.get_model("tdpg", acceleration="rre", tol=1e-3), {}),
    "sigma": lambda rows: (tc.get_model("lrtv", noise="gaussian", bounds=(0, 1)), {"sigma": EACH[rows]}),
    "bounds": lambda rows: (tc.get_model("tv", bounds=(0, 1 + MAPS[rows])), {}),
    "ring": lambda rows: (tc.get_model("tv", periodic=[2], bounds=(0, 1)), {}),
    "ball": lambda rows: (tc.solvers.ADMM([TotalVariation()], tc.constraints.GaussianBall(EACH[rows]), tol=1e-2), {}),
    "weights": lambda rows: (
        tc.solvers.PrimalDual([TotalVariation(MAPS[rows]), NuclearNorm()], SquaredError(), tol=1e-2),
        {"weights": [None, EACH[rows]], "confidence": 10 * MAPS[rows]},
    ),
    "operator": lambda rows: (tc.get_model("tv"), {"operator": tc.operators.Blur(torch.tensor([0.2, 0.8]))}),
    "step": lambda rows: (
        tc.solvers.DoubleProximalGradient(TotalVariation(0.1), step_size=8 * EACH[rows], tol=1e-3),
        {},
    ),
    "own term": lambda rows: (tc.solvers.ADMM([Towards(X[rows]), TotalVariation(0.1)], tol=1e-3), {}),
}


class Towards(torch.nn.Module):
    """A user's term that holds something for each sample."""

    def __init__(self, target):
        super().__init__()
        self.target = lambda: target

    def prox(self, x, step=1.0, data=None):
        return (x + step * self.target()) / (1 + step)


@pytest.mark.parametrize("case", CASES)
def test_a_batch_gives_what_each_sample_gives_alone(case):
    def solved(rows):
        layer, inputs = CASES[case](rows)
        x = X[rows].clone().requires_grad_()
        solution = layer.solve(x, MASK[rows], history=True, iterates=True, **inputs)
        return solution, torch.autograd.grad(solution.value.square().sum(), x)[0]

    whole, gradient = solved(slice(None))
    assert len(set(whole.iterations.tolist())) > 1
    for row in range(len(X)):
        alone, own_gradient = solved(slice(row, row + 1))
        count = int(alone.iterations)
        assert whole.iterations[row] == count
        torch.testing.assert_close(whole.value[row], alone.value[0])
        torch.testing.assert_close(whole.history[row, :count], alone.history[0, :count])
        torch.testing.assert_close(whole.iterates[row, :count], alone.iterates[0, :count])
        torch.testing.assert_close(whole.iterates[row, -1], alone.value[0])
        torch.testing.assert_close(gradient[row], own_gradient[0], atol=1e-5, rtol=1e-5)


def test_the_implicit_gradient_of_a_batch_is_that_of_each_sample():
    def gradient(rows):
        weight = EACH[rows].clone().requires_grad_()
        solver = tc.solvers.ADMM([TotalVariation(weight)], SquaredError(), gradient="implicit")
        return torch.autograd.grad(solver(X[rows]).square().sum(), weight)[0]

    expected = torch.cat([gradient(slice(row, row + 1)) for row in range(len(X))])
    torch.testing.assert_close(gradient(slice(None)), expected, atol=0, rtol=1e-3)


@pytest.mark.parametrize("name", ["lrtv", "halrtc", "tdpg", "tnn"])
def test_a_batch_costs_the_arithmetic_of_its_samples(name):
    def operations(rows):
        with FlopCounterMode(display=False) as counter:
            tc.get_model(name)(X[rows], MASK[rows])
        return counter.get_total_flops()

    assert operations(slice(None)) == pytest.approx(sum(operations(slice(i, i + 1)) for i in range(len(X))), rel=0.05)
