import weakref
from typing import NamedTuple

import pytest
import torch

import torchtc as tc
from tests.samples import covering, smooth
from torchtc.solvers.normal_equations import diagonalise, solve_exactly


class State(NamedTuple):
    point: tuple


class Halving(tc.solvers.Solver):
    """x ← x/2, so the k-th residual is known."""

    def init(self, data, start):
        return State((start,))

    def step(self, state, data, k):
        return State((state.point[0] / 2,))

    def residual(self, old, new, data):
        return new.point[0].abs().amax(1)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_each_sample_stops_on_its_own(gradient):
    x = torch.tensor([[8.0], [64.0], [2.0**20]])
    with pytest.warns(tc.ConvergenceWarning, match="1 of 3 samples"):
        result = Halving(tol=1, max_iter=10, gradient=gradient).solve(x, history=True)
    assert result.iterations.tolist() == [3, 6, 10]
    assert result.converged.tolist() == [True, True, False]
    assert result.value.flatten().tolist() == result.residual.tolist() == [1, 1, 1024]
    assert result.history[0].tolist() == [4, 2] + [1] * 8


def test_old_states_are_released():
    seen, alive = [], []

    class Watched(Halving):
        def step(self, state, data, k):
            seen.append(weakref.ref(state.point[0]))
            alive.append(sum(reference() is not None for reference in seen))
            return super().step(state, data, k)

    Watched(tol=0, max_iter=30)(torch.ones(1, 3))
    assert max(alive) <= 2  # the start and the current one


def test_history_and_progress_change_nothing_and_only_progress_prints(capsys):
    x, mask = smooth(9, 8), covering((9, 8))
    plain = tc.solve(x, mask, method="lrtv")
    assert capsys.readouterr() == ("", "")
    watched = tc.solve(x, mask, method="lrtv", history=True, progress=True)
    assert "Completing" in capsys.readouterr().err
    assert torch.equal(plain.value, watched.value)
    assert plain.history is None
    assert watched.history.shape == (1, plain.iterations)


def test_a_warm_start_is_used():
    x, mask = smooth(12, 12), covering((12, 12), 0.2)
    cold, warm = (tc.complete(x, mask, method="tv", max_iter=1, tol=0, init=init) for init in (None, x))
    assert tc.metrics.rse(warm, x) < tc.metrics.rse(cold, x) / 2


def test_an_unknown_option_lists_the_valid_ones():
    with pytest.raises(ValueError, match=r"no option 'maxiter'.*max_iter.*relaxation"):
        tc.solvers.ADMM([], maxiter=3)


@pytest.mark.parametrize(("option", "value"), [("learn", "all"), ("tied", True), ("gradient", "checkpoint")])
def test_an_option_that_would_have_no_effect_cannot_be_assigned(option, value):
    with pytest.raises(ValueError, match=f"{option} is fixed"):
        setattr(tc.solvers.ADMM([tc.regularizers.L1()]), option, value)


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("shape", [(2, 128, 3), (1, 130, 128), (1, 129, 5), (1, 2, 1)])
def test_admms_linear_system_is_solved_at_any_length(shape, central):
    b, one = torch.randn(shape, dtype=torch.complex128), torch.ones(shape[0], dtype=torch.float64)
    operators = [tc.operators.Gradient((0, 1), central=central), tc.operators.Identity()]
    x = solve_exactly(operators, [3 * one, one], b, diagonalise(operators, b))
    torch.testing.assert_close(3 * operators[0].adjoint(operators[0](x)) + x, b, atol=1e-10, rtol=0)
