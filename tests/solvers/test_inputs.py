"""What comes with a call: weights, an operator, a noise level and a start; and the iterates that come back."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtc as tc
from tests import oracle
from tests.samples import MODELS, covering, crop, smooth
from torchtc.operators import Blur, Downsample, FourierSampling, Gradient, Identity, LinearOperator
from torchtc.regularizers import L1, L21, NuclearNorm, SquaredError, TotalVariation
from torchtc.solvers import ADMM, DoubleProximalGradient, PrimalDual

X, MASK = smooth(2, 3, 8, 6).double(), covering((3, 8, 6))
SOLVERS = {
    "admm": lambda term, **options: ADMM([term], SquaredError(), **options),
    "primal_dual": lambda term, **options: PrimalDual([term], SquaredError(), **options),
    "double_proximal": DoubleProximalGradient,
}
WITH_OPERATORS = [name for name, model in MODELS.items() if "operator" in model.takes]


def slope_and_difference(loss, tensor):
    """The derivative of a loss along a random direction, by autograd and by central differences."""
    direction = torch.randn_like(tensor) * tensor.detach()
    (gradient,) = torch.autograd.grad(loss(tensor), tensor)
    with torch.no_grad():
        ends = [loss(tensor + step * direction) for step in (1e-5, -1e-5)]
    return float((gradient * direction).sum()), float(ends[0] - ends[1]) / 2e-5


@pytest.mark.parametrize("with_call", [False, True])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_weight_map_reaches_cvxpys_optimum(solver, isotropic, with_call):
    y, weight, x = torch.rand(1, 5, 6).double(), 0.02 + 0.2 * torch.rand(1, 5, 6).double(), cp.Variable(30)
    steps = cp.vstack([oracle.forward((5, 6), mode) @ x for mode in (0, 1)])
    lengths = cp.norm(steps, 2 if isotropic else 1, axis=0)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y.flatten().numpy()) / 2 + weight.flatten().numpy() @ lengths)).solve()
    term = TotalVariation(0.5 if with_call else weight, isotropic=isotropic)
    result = SOLVERS[solver](term, tol=1e-7, max_iter=5000)(y, weights=[2 * weight] if with_call else None)
    np.testing.assert_allclose(result.flatten(), x.value, atol=2e-4)
    proximal = term.prox(y, 2 * weight) if with_call else term.prox(y)
    np.testing.assert_allclose(proximal.flatten(), x.value, atol=2e-4)
    assert float(TotalVariation(weight, isotropic=isotropic)(result)) == pytest.approx(
        weight.flatten().numpy() @ lengths.value, abs=1e-3
    )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([L1, L21]), st.lists(st.booleans(), min_size=3, max_size=3), st.booleans(), st.integers(0, 99))
def test_the_prox_with_a_map_beats_every_nearby_point(kind, varies, is_complex, seed):
    torch.manual_seed(seed)
    x = torch.randn(3, 4, 3, dtype=torch.complex128 if is_complex else torch.float64)
    shape = [size if free else 1 for size, free in zip(kind().map_shape(x), varies, strict=True)]
    term, step = kind(torch.rand(shape).double()), torch.rand(3).double()
    best = term.prox(x, step)

    def cost(u):
        return step * term(u) + (u - x).abs().square().sum((1, 2)) / 2

    assert all((cost(best) <= cost(best + 1e-3 * torch.randn_like(x))).all() for _ in range(20))


@pytest.mark.parametrize("weight", [0.3, torch.tensor([0.1, 0.4]), torch.rand(2, 1, 8, 6)], ids=["one", "each", "map"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_weight_acts_alike_in_the_term_with_the_call_and_from_a_function(solver, weight):
    def build(weight):
        return SOLVERS[solver](TotalVariation(weight), max_iter=12, tol=0)

    expected = build(weight)(X, MASK)
    torch.testing.assert_close(build(1.0)(X, MASK, weights=[weight]), expected)
    torch.testing.assert_close(build(1.0)(X, MASK, weights=lambda k, estimate: [weight]), expected)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("given_as", ["map", "function", "operator", "sigma"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_input_has_the_gradient_of_finite_differences(solver, given_as, gradient):
    stopping = {"max_iter": 5000, "tol": 1e-9} if gradient == "implicit" else {"max_iter": 8, "tol": 0}
    if given_as == "sigma" and solver == "double_proximal":
        layer = tc.get_model("tdpg", noise="gaussian", gradient=gradient, **stopping)
    else:
        layer = SOLVERS[solver](TotalVariation(0.02), gradient=gradient, **stopping)
        if given_as == "sigma":
            layer.fidelity = tc.constraints.GaussianBall()
    y, target = torch.rand(2, 2, 4, 5).double()
    tensor = {"operator": torch.tensor([0.1, 0.8, 0.1]), "sigma": torch.tensor([0.05, 0.1])}
    tensor = tensor.get(given_as, 0.5 + torch.rand(2, 4, 5)).double().requires_grad_()
    inputs = {
        "map": lambda t: {"weights": [t]},
        "function": lambda t: {"weights": lambda k, estimate: [t * (1 + estimate.square())]},
        "operator": lambda t: {"operator": Blur(t)},
        "sigma": lambda t: {"sigma": t},
    }[given_as]
    slope, difference = slope_and_difference(lambda t: (layer(y, **inputs(t)) - target).square().sum(), tensor)
    assert slope == pytest.approx(difference, rel=2e-3)


@pytest.mark.parametrize("change", ["assign", "in place", "functional"])
def test_what_happens_to_a_module_after_a_call_does_not_change_its_gradient(change):
    def gradient(mode):
        term, weights = TotalVariation(torch.nn.Parameter(torch.tensor(1.0).double())), torch.tensor([0.02, 0.15])
        solver, weights = SOLVERS["admm"](term, max_iter=10, tol=0, gradient=mode), weights.double().requires_grad_()
        if change == "functional":
            results = [torch.func.functional_call(solver, {"terms.0.weight": w}, (X, MASK)) for w in weights]
        elif change == "assign":
            del term.weight
            results = []
            for term.weight in weights:
                results.append(solver(X, MASK))
        else:
            results = [solver(X, MASK, weights=[weights])]
            term.weight.data.mul_(1 if mode == "unrolled" else 5)
        return torch.autograd.grad(sum((result - X).square().sum() for result in results), weights)[0]

    torch.testing.assert_close(gradient("checkpoint"), gradient("unrolled"))


def test_a_checkpoint_takes_a_network_with_parametrised_weights_and_running_statistics():
    gradients = []
    for mode in ("unrolled", "checkpoint"):
        torch.manual_seed(0)
        convolution = torch.nn.utils.parametrizations.weight_norm(torch.nn.Conv2d(3, 3, 1))
        network = torch.nn.Sequential(convolution, torch.nn.BatchNorm2d(3)).double()
        result = ADMM([network], max_iter=4, tol=0, gradient=mode)(X, MASK)
        assert network[1].num_batches_tracked == 4
        gradients.append(torch.autograd.grad(result.square().sum(), list(network.parameters())))
    torch.testing.assert_close(*gradients)


def test_a_weight_function_that_would_give_a_wrong_gradient_is_refused():
    weight, factor = torch.tensor(0.1, requires_grad=True), [1.0]
    solver = SOLVERS["admm"](TotalVariation(), max_iter=9, tol=0, gradient="checkpoint")
    result = solver(X, MASK, weights=lambda k, estimate: [weight * factor[0]])
    factor[0] = 2.0
    with pytest.raises(ValueError, match="other weights for iteration"):
        result.sum().backward()
    with pytest.raises(ValueError, match="not on the number of the iteration"):
        SOLVERS["admm"](TotalVariation(), gradient="implicit")(X, weights=lambda k, _: [weight * (1 + (k < 3))])


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "weights" in model.takes])
def test_a_weight_function_sees_each_estimate_in_the_users_units(name):
    model, seen = tc.get_model(name, layout="CHW", noise="gaussian", sigma=5, max_iter=4, tol=0), {}
    count = len(model.solver.weighable_terms())
    solution = model.solve(
        280 + 100 * X, MASK, weights=lambda k, estimate: seen.update({k: estimate}) or [None] * count, iterates=True
    )
    assert list(seen) == [0, 1, 2, 3]
    if name != "tdpg":  # whose momentum carries the estimate further
        torch.testing.assert_close(seen[3], solution.iterates[:, 2])
    torch.testing.assert_close(solution.value, model(280 + 100 * X, MASK))


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "sigma" in model.options()])
def test_sigma_with_the_call_is_sigma_as_an_option(name):
    sigma, options = torch.tensor([0.02, 0.08]), {"layout": "CHW", "noise": "gaussian", "max_iter": 4, "tol": 0}
    expected = tc.get_model(name, sigma=sigma, **options)(X, MASK)
    for built_with in (None, 0.01):
        torch.testing.assert_close(tc.get_model(name, sigma=built_with, **options)(X, MASK, sigma=sigma), expected)


def test_sigma_with_the_call_replaces_that_of_a_noise_ball():
    result = ADMM([TotalVariation()], tc.constraints.GaussianBall(0.01))(X, sigma=torch.tensor([0.02, 0.05]))
    assert (result - X).square().mean((1, 2, 3)).sqrt().tolist() == pytest.approx([0.02, 0.05], rel=1e-3)


@pytest.mark.parametrize("name", WITH_OPERATORS)
def test_a_model_undoes_an_operator_in_any_units(name):
    x, mask, blur = crop(16)[None].double(), covering((3, 16, 16), 0.8), Blur(torch.tensor([1.0, 4, 1]).double())
    model = tc.get_model(name, layout="CHW", max_iter=20, tol=0)
    result = model(blur(x), mask, operator=blur)
    assert tc.metrics.rse(result, x) < 0.3 * tc.metrics.rse(blur(x) * mask / 6, x)
    torch.testing.assert_close(model(1000 * blur(x), mask, operator=blur), 1000 * result)
    far = model(blur(x + 1000), mask, operator=blur) - 1000
    assert tc.metrics.rse(far, x) < 2 * tc.metrics.rse(result, x)


def test_a_models_layout_and_bounds_describe_the_unknown():
    class Stacked(LinearOperator):
        """Two views of x, and so one more axis."""

        def __call__(self, x):
            return torch.stack([x, x.flip(-1)], 1)

        def adjoint(self, y):
            return y[:, 0] + y[:, 1].flip(-1)

        def norm_bound(self):
            return 2**0.5

    mask = torch.stack([MASK, torch.zeros_like(MASK)])
    for name in ("lrtv", "tdpg"):
        model = tc.get_model(name, layout="CHW", bounds=(0, 1), tol=1e-4, max_iter=3000)
        through = model(Stacked()(X), mask, operator=Stacked())
        assert (through - model(X, MASK))[:, ~MASK].abs().mean() < 0.02
    fourier = FourierSampling(real=True)
    result = tc.get_model("tv", layout="CHW", bounds=(0.4, 0.6))(fourier(X.clamp(0.4, 0.6)), MASK, operator=fourier)
    assert (result.dtype, float(result.min()) >= 0.4, float(result.max()) <= 0.6) == (X.dtype, True, True)


@pytest.mark.parametrize("operator", [FourierSampling(), Downsample(2), Identity()], ids=lambda h: type(h).__name__)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_truth_as_a_start_stays_where_it_is(solver, operator):
    built = SOLVERS[solver](TotalVariation(1e-12), max_iter=1, tol=0)
    assert (built(operator(X), operator=operator, init=X) - X).abs().max() < 1e-4


def test_an_operator_follows_its_solver_and_is_trained_and_stored():
    class Masked(LinearOperator):
        def __init__(self, mask):  # with no call of the base's
            self.mask, self.gain = mask, torch.nn.Parameter(torch.ones(()))

        def __call__(self, x):
            return x * self.mask * self.gain

        adjoint = __call__

        def norm_bound(self):
            return self.gain.abs()

    for operator in (Masked(MASK.float()), Gradient([1], [torch.nn.Parameter(torch.ones(()))])):
        solver = SOLVERS["admm"](L1(0.1), operator=operator, max_iter=3, tol=0).double()
        (parameter,) = solver.parameters()
        solver(operator(X).detach()).square().sum().backward()
        assert parameter.grad != 0
        assert all(t.dtype == torch.float64 for t in (parameter, *solver.buffers()))
        assert len(solver.state_dict()) == 1
        solver.load_state_dict({})  # as version 1 has it
    assert Blur(torch.ones(3)).to("meta").kernel.is_meta


@pytest.mark.parametrize("name", tc.list_models())
def test_the_last_iterate_is_the_result(name):
    model = tc.get_model(name, layout="CHW", max_iter=4, tol=0).double()
    x, region = (280 + 100 * X).requires_grad_(), torch.arange(6) > 0
    if not model.has_iterates:
        with pytest.raises(ValueError, match="has no iterates"):
            model.solve(x, MASK, iterates=True)
        return
    solution = model.solve(x, MASK, iterates=True, region=region)
    assert solution.iterates.shape == (2, 4, 3, 8, 6)
    assert solution.iterates.requires_grad
    torch.testing.assert_close(solution.iterates[:, -1], solution.value, equal_nan=True)


@pytest.mark.parametrize("options", [{}, {"periodic": [2]}, {"gradient": "checkpoint"}])
@pytest.mark.parametrize("name", ["lrtv", "tdpg"])
def test_an_iterate_is_the_result_of_a_shorter_run_with_its_gradient(name, options):
    x = X.clone().requires_grad_()
    third = tc.get_model(name, layout="CHW", max_iter=7, tol=0, **options).solve(x, MASK, iterates=True).iterates[:, 2]
    expected = tc.get_model(name, layout="CHW", max_iter=3, tol=0, **options)(x, MASK)
    torch.testing.assert_close(third, expected)
    torch.testing.assert_close(*(torch.autograd.grad(result.square().sum(), x) for result in (third, expected)))


def test_a_splits_prox_gets_a_step_that_broadcasts():
    class Mine(tc.regularizers.Regularizer):
        def splits(self, data):
            return [tc.regularizers.Split(Gradient((0, 1)), lambda y, step: y.sign() * (y.abs() - step).relu(), 1.0)]

    x = torch.rand(5, 4, 5).double() * torch.arange(1, 6)[:, None, None]
    for solver in SOLVERS.values():
        result = solver(Mine(), max_iter=6, tol=0)(x)
        torch.testing.assert_close(result, solver(TotalVariation(isotropic=False), max_iter=6, tol=0)(x))


def test_a_prox_that_iterates_takes_its_stopping_rule():
    term = TotalVariation(0.1)
    errors = [float((term.prox(X, max_iter=count, tol=0) - term.prox(X)).norm()) for count in (3, 20, 200)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < (term.prox(X, tol=0.05) - term.prox(X)).norm()
    assert torch.autograd.gradcheck(
        lambda x: term.prox(x, max_iter=4, tol=0), X.clone().requires_grad_(), fast_mode=True
    )


def lrtv(**options):
    return tc.get_model("lrtv", layout="CHW", max_iter=2, tol=0, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lrtv()(X, weights=[torch.ones(8, 6), None]), r"TotalVariation .*\(8, 6\).*\(2,\).*\(2, 3, 8, 6\)"),
        (lambda: lrtv()(X, weights=[None, torch.ones_like(X)]), r"SumNuclearNorm .* of shape \(2,\)\.$"),
        (lambda: lrtv()(X, weights=[1.0]), "each of TotalVariation, SumNuclearNorm; not 1 entries"),
        (lambda: lrtv()(X, weights=torch.ones(2)), "must be a list"),
        (lambda: lrtv()(X, weights=[-1.0, None]), "weight for TotalVariation must be .* at least 0"),
        (lambda: lrtv()(X, weights=lambda k, x: [x - k, None]), "weight for TotalVariation must be .* at least 0"),
        (lambda: lrtv(periodic=1)(X, weights=[torch.ones_like(X), None]), "periodic cannot"),
        (lambda: L21(torch.ones_like(X)).prox(X), r"L21 .*\(2, 1, 8, 6\)"),
        (lambda: NuclearNorm(torch.ones(1, 2)).prox(X), r"weight of NuclearNorm has shape \(1, 2\)"),
        (lambda: TotalVariation(-torch.ones_like(X)), "weight must be"),
        (lambda: tc.get_model("smooth")(X, weights=[1.0]), "smooth takes no weights"),
        (lambda: tc.get_model("smooth")(X, operator=Identity()), "smooth takes no operator"),
        (lambda: lrtv()(X, sigma=0.1), "sigma is unusable without noise"),
        (lambda: lrtv(noise="gaussian")(X, sigma=torch.ones(3)), r"sigma of shape \(3,\) does not fit"),
        (lambda: lrtv(noise="gaussian")(X, sigma=-0.1), "sigma must be"),
        (lambda: lrtv(noise="gaussian")(X, operator=Downsample(2)), "cannot be estimated"),
        (lambda: ADMM([L1()])(X, sigma=0.1), "No term of this ADMM has a noise level"),
        (lambda: ADMM([L1()])(X, operator=Downsample(2), init=X), r"estimates the result, which has \(2, 3, 16, 12\)"),
        (lambda: ADMM([L1()], gradient="implicit").solve(X, iterates=True), "only the last iterate"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
