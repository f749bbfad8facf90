"""Every model, term, operator and solver gives the CPU's result and gradients."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torchtc as tc
from tests.pretend.compare import assert_same_with_gradients
from tests.pretend.device import OPERATIONS, Pretend, launch
from tests.samples import MODELS, covering, differentiable, smooth
from torchtc import constraints as c
from torchtc import operators as o
from torchtc import regularizers as r
from torchtc.functional import decomposition, products
from torchtc.functional.batch import draw
from torchtc.regularizers.base import Composite

X = smooth(2, 3, 9, 8) + 0.05 * torch.randn(2, 3, 9, 8, generator=torch.Generator().manual_seed(0))
MASK = covering((3, 9, 8))
NOISY = {"noise": "gaussian", "sigma": 0.05, "bounds": (0, 1)}
VARIANTS = [
    ("lrtv", NOISY),
    ("lrtv", {"noise": "laplace", "solver": "pds"}),
    ("lrtv", {"svt": "products"}),
    ("lrtv", {"svt": "svd", "gradient": "checkpoint"}),
    ("tv", {"bounds": (torch.full((8,), -1.0), 2), "periodic": 2}),
    ("tdpg", {"acceleration": "rre", "radius": 5}),
    ("tnn", {"transform": "dct"}),
    ("smooth", {"noise": "gaussian", "coords": {2: [0, 1, 2, 4, 5, 6, 8, 9.5]}}),
    ("unrolled", {"low_rank": 0.1}),
    ("unrolled", {"noise": "gaussian", "sigma": 0.05, "start": "smooth"}),
    ("unrolled", {"architecture": "low_rank_plus_sparse", "width": 4}),
]
TERMS = {name: getattr(r, name) for name in r.__all__ if name not in ("Split", "Regularizer")}
TERMS["Denoiser"] = lambda: r.Denoiser(nn.Conv2d(3, 3, 1))
TERMS["Parts"] = lambda: r.Parts(smooth=r.Smoothness(), sparse=r.L1(0.1))
TERMS["learned transform"] = lambda: r.TubalNuclearNorm(0.1, transform=o.LearnedTransform(8))
TERMS |= {"Box": lambda: c.Box(0.4, 0.6), "Monotone": lambda: c.Monotone(1), "Exact": c.Exact}
TERMS |= {name: lambda name=name: getattr(c, name)(0.01) for name in ("GaussianBall", "LaplaceBall")}
TERMS["TubalNuclearBall"] = lambda: c.TubalNuclearBall(2.0)
OPERATORS = {
    "Identity": o.Identity,
    "Blur": lambda: o.Blur(torch.ones(3, 3) / 9),
    "CodedSum": lambda: o.CodedSum(MASK[None]),
    "Coils": lambda: o.Coils(X[:, :2, :, :] * (1 + 1j)),
    "Composition": lambda: o.FourierSampling(centred=True) @ o.Coils(X[:1, :2]),
    "Linear": lambda: o.Linear(lambda x: x.cumsum(2), like=X),
    "Downsample": lambda: o.Downsample(2, (2,)),
    "FourierSampling": o.FourierSampling,
    "Gradient": lambda: o.Gradient((1, 2)),
}
SOLVERS = {
    "ADMM": lambda **options: tc.solvers.ADMM([r.TotalVariation(0.1), r.NuclearNorm(0.1, mode=1)], **options),
    "PrimalDual": lambda **options: tc.solvers.PrimalDual([r.TotalVariation(0.1), r.NuclearNorm(0.1, 1)], **options),
    "ProximalGradient": lambda **options: tc.solvers.ProximalGradient(
        [r.TotalVariation(0.05), r.LocallyLowRank(0.05, 4)], **options
    ),
    "HalfQuadratic": lambda **options: tc.solvers.HalfQuadratic(
        [r.Parts(a=r.TotalVariation(0.05), b=r.NuclearNorm(0.1))], **options
    ),
    "DoubleProximalGradient": lambda **options: tc.solvers.DoubleProximalGradient(r.TotalVariation(0.05), **options),
}


@pytest.fixture(autouse=True)
def _triton_kernel(monkeypatch):
    """Like CUDA, the device does the products of an SVT in one launch. Like MPS, it takes the plain form."""
    kernel = SimpleNamespace(
        takes=lambda gram: True, inverse_root=lambda _, *given: launch(products.inverse_root, *given)
    )
    monkeypatch.setattr(products, "on_gpu", lambda _, x: kernel if isinstance(x, Pretend) and not x.is_mps else None)


def complete(module, x):
    return module(x, MASK.to(x.device))


def test_nothing_public_is_left_out():
    assert set(c.__all__) - set(TERMS) == {"Constraint"}
    assert set(o.__all__) - set(OPERATORS) == {"LearnedTransform", "LinearOperator"}
    assert set(tc.solvers.__all__) - set(SOLVERS) == {"Solver"}


@pytest.mark.parametrize(("name", "options"), [(name, {}) for name in tc.list_models()] + VARIANTS)
def test_a_model(name, options, device):
    def build():
        learn = {"learn": "all"} if "learn" in MODELS[name].options() else {}
        return tc.get_model(name, layout="CHW", max_iter=6, tol=0, **learn, **differentiable(name), **options)

    assert_same_with_gradients(build, complete, X, device)


@pytest.mark.parametrize("name", ["lrtv", "tnn", "nonlocal", "unrolled"])
def test_complex_data(name, device):
    x = torch.complex(X, X.flip(2))
    assert_same_with_gradients(lambda: tc.get_model(name, layout="CHW", max_iter=3, tol=0), complete, x, device)


def test_tubes_that_go_through_the_fft(device):
    x = torch.randn(2, 3, 4, 22, 3)
    assert_same_with_gradients(r.TubalNuclearNorm, lambda term, x: term.prox(x, 9.0), x, device)


@pytest.mark.parametrize("name", tc.list_models())
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_a_model_by_name_follows_the_data_and_stops_by_its_tolerance(name, device):
    options = {"method": name, **({"weights": "photos"} if name == "unrolled" else {"max_iter": 11})}
    with torch.no_grad():
        here, there = (tc.solve(X[0].to(place), MASK.to(place), **options) for place in ("cpu", device))
    assert {t.device for t in (there.value, there.converged, there.iterations, there.residual)} == {device}
    torch.testing.assert_close(there.value.cpu(), here.value, atol=1e-3, rtol=0)
    assert there.iterations.tolist() == here.iterations.tolist()


def test_a_callers_parameter_stays_where_it_is(device):
    sigma = nn.Parameter(torch.tensor(0.05))
    options = {"method": "tv", "noise": "gaussian", "sigma": sigma, "max_iter": 3, "tol": 0}
    tc.complete(X[0].to(device), MASK.to(device), **options).square().sum().backward()
    assert sigma.is_cpu
    assert sigma.grad != 0


@pytest.mark.parametrize("name", TERMS)
def test_a_term_and_its_prox(name, device):
    def data(x):
        return tc.Observation.of(X[:1].flip(2).to(x.device), MASK.to(x.device))

    term = TERMS[name]()
    # The sums share one loop, which total variation runs to its tolerance.
    few = {"max_iter": 6} if isinstance(term, Composite) and name != "TotalVariation" else {}
    assert_same_with_gradients(TERMS[name], lambda term, x: term.prox(x, 0.02, data(x), **few) + x, X[:1], device)
    if isinstance(term, c.Constraint):
        x = X[:1].to(device)
        assert [term(t, data(x)).item() for t in (x, term.prox(x, data=data(x)))] == [torch.inf, 0]
    elif name not in ("Denoiser", "LearnedNuclearNorm"):
        assert_same_with_gradients(TERMS[name], lambda term, x: term(x, data(x)), X[:1], device)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "options",
    [{}, {"gradient": "checkpoint"}, *({"acceleration": kind} for kind in ("nesterov", "mpe", "rre"))],
    ids=str,
)
def test_a_solver(name, options, device):
    assert_same_with_gradients(lambda: SOLVERS[name](max_iter=8, tol=0, learn="all", **options), complete, X, device)


def test_the_implicit_gradient(device):
    def build():
        return tc.solvers.ADMM([r.Smoothness()], r.SquaredError(), gradient="implicit", learn="all")

    assert_same_with_gradients(build, complete, X, device, 1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", OPERATORS)
def test_a_solver_with_an_operator(name, solver, device):
    operator = OPERATORS[name]()
    build = lambda: SOLVERS[solver](operator=operator, max_iter=2, tol=0)  # noqa: E731
    assert_same_with_gradients(build, lambda module, x: module(operator(x)), X, device)


@pytest.mark.parametrize("name", ["nonlocal", "unrolled"])
def test_a_model_with_an_operator(name, device):
    operator = OPERATORS["CodedSum"]()
    build = lambda: tc.get_model(name, layout="THW", max_iter=2, tol=0)  # noqa: E731
    assert_same_with_gradients(build, lambda module, x: module(operator(x), operator=operator), X, device)


@pytest.mark.parametrize("normal", [False, True])
def test_random_numbers_are_those_of_the_cpu(normal, device):
    there = draw((5, 4), X.to(device), 3, normal=normal)
    assert there.device == device
    assert torch.equal(there.cpu(), draw((5, 4), X, 3, normal=normal))


@pytest.mark.parametrize("device", ["like_cuda"], indirect=True)
@pytest.mark.parametrize(("rows", "calls"), [(2, 3), (200, 5)])
def test_a_batch_of_decompositions_is_cut_by_its_workspace(rows, calls, device, monkeypatch):
    monkeypatch.setattr(decomposition, "_WORKSPACE", 10**7)  # four small matrices, or two large ones
    a = torch.randn(10, rows, rows)
    there = tc.functional.svt(a.to(device), 1.0, method="gram")
    torch.testing.assert_close(there.cpu(), tc.functional.svt(a, 1.0), atol=1e-4, rtol=0)
    assert OPERATIONS["_linalg_eigh"] == calls
