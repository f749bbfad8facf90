"""``tc.save`` and ``tc.load`` of solvers, and of models with modules among their options."""

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import covering, smooth
from torchtc import constraints, operators, regularizers
from torchtc.cli import main
from torchtc.solvers import ADMM, DoubleProximalGradient, HalfQuadratic, PrimalDual, ProximalGradient

X, MASK = smooth(2, 3, 8, 6), covering((3, 8, 6))
# Every option differs from its default.
TERMS = [
    regularizers.L1(torch.rand(2, 1, 8, 6) / 9),
    regularizers.L21(0.1, mode=1),
    regularizers.AbsoluteError(0.3),
    regularizers.PoissonError(0.3),
    regularizers.SquaredError(0.3),
    regularizers.CorrelatedVariation(0.1, (1, 2), (1.0, 0.5), plane=(1, 2), transform="fft", svt="products"),
    regularizers.FourierSparsity(0.1, (1,), 0.5, 4),
    regularizers.LGamma(0.1, 1, 2.0),
    regularizers.LearnedNuclearNorm(0.1, 1, knots=5),
    regularizers.NuclearNorm(torch.tensor([0.1, 0.3]), np.int64(2), svt="products"),
    regularizers.LocallyLowRank(0.1, 3, 1, shift=False, svt="svd"),
    regularizers.Parts(sparse=regularizers.L1(0.1), low_rank=regularizers.NuclearNorm(0.3)),
    regularizers.PatchLowRank(0.1, (1, 3, 3), 4),
    regularizers.Smoothness(0.1, (0.0, 1.0, 2.0), 0.3),
    regularizers.SumNuclearNorm(0.2, (1, 2), torch.tensor([0.2, 0.8])),
    regularizers.TotalVariation(torch.nn.Parameter(torch.tensor(0.1)), (1, 2), (1.0, 3.0), isotropic=False),
    regularizers.TubalNuclearNorm(0.1, (1, 2), operators.LearnedTransform(3)),
    regularizers.TubeVariation(0.1, (1,)),
    constraints.Box(torch.linspace(0.2, 0.5, 6), None),
    constraints.Exact(),
    constraints.GaussianBall(0.05, 0.5),
    constraints.LaplaceBall(0.05, 0.5),
    constraints.Monotone(1, decreasing=True),
    constraints.TubalNuclearBall(2.0, (1, 2), "dct"),
]
OPERATORS = [
    operators.Blur(torch.nn.Parameter(torch.tensor([0.2, 0.7, 0.1])), (1,), boundary="valid"),
    operators.CodedSum(MASK[None], 1),
    operators.Coils(X[:, :2] * 1j),
    operators.Downsample(2, (2,)) @ operators.Gradient([0]),
    operators.Downsample(2, (1,)),
    operators.FourierSampling(MASK[0], real=True, centred=True),
    operators.Gradient([1, 2], [2.0, torch.tensor(0.5)], central=True),
    operators.Identity(),
]


def reopened(module, folder):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(torch.rand_like(parameter) / 9)
    tc.save(module, folder / "saved.pt")
    return tc.load(folder / "saved.pt")


def test_the_cases_cover_every_public_term_and_operator():
    public = {name for package in (regularizers, constraints, operators) for name in package.__all__}
    bases = {"Constraint", "Denoiser", "LearnedTransform", "Linear", "LinearOperator", "Regularizer", "Split"}
    assert {type(module).__name__ for module in TERMS + OPERATORS} == public - bases


@pytest.mark.parametrize("term", TERMS, ids=lambda term: type(term).__name__)
def test_a_solver_with_any_term(term, tmp_path):
    solver = ADMM([term], regularizers.SquaredError(), penalty=2, relaxation=1.2, max_iter=3, tol=0, learn="all")
    assert torch.equal(reopened(solver, tmp_path)(X, MASK), solver(X, MASK))


@pytest.mark.parametrize("operator", OPERATORS, ids=lambda operator: type(operator).__name__)
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ADMM, {"growth": 1.1}),
        (PrimalDual, {"theta": 0.7}),
        (DoubleProximalGradient, {"acceleration": "nesterov"}),
        (ProximalGradient, {"step_size": 0.7, "inner_steps": 2}),
        (HalfQuadratic, {"step_size": 0.7, "inner_steps": 2}),
    ],
)
def test_any_solver_with_any_operator(kind, options, operator, tmp_path):
    stages = [regularizers.TotalVariation(0.1), regularizers.TotalVariation(0.01)]
    terms = stages if kind is DoubleProximalGradient else [stages]
    solver = kind(terms, operator=operator, max_iter=4, tol=0, learn="steps", **options)
    again, y = reopened(solver, tmp_path), operator(X).detach()
    assert torch.equal(again(y), solver(y))


def test_what_is_shared_or_was_changed_later_stays_so(tmp_path):
    weight, transform = torch.nn.Parameter(torch.tensor(0.1)), operators.LearnedTransform(3)
    terms = [regularizers.TubalNuclearNorm(weight, (1, 2), transform) for _ in range(2)]
    solver = ADMM([*terms, regularizers.L1(0.1)], max_iter=3, tol=0, learn="all").double()
    solver.max_iter, solver.terms[2].weight = 6, 0.02
    again = reopened(solver, tmp_path)
    assert torch.equal(again(X.double(), MASK), solver(X.double(), MASK))
    assert dict(again.named_parameters()).keys() == dict(solver.named_parameters()).keys()


def test_a_model_with_a_module_among_its_options(tmp_path):
    model = tc.get_model("tnn", layout="CHW", transform=operators.LearnedTransform(3), max_iter=3, tol=0)
    assert torch.equal(reopened(model, tmp_path)(X, MASK), model(X, MASK))


class Mine(regularizers.L1):
    pass


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (ADMM([torch.nn.Conv2d(3, 3, 1)]), "Conv2d"),
        (ADMM([Mine()]), "Mine"),
        (ADMM([regularizers.L1()], operator=operators.Linear(torch.neg, X)), "Linear"),
        (ADMM([regularizers.L1()], schedule=max), "max"),
    ],
)
def test_a_users_code_is_refused_and_nothing_is_written(solver, name, tmp_path):
    with pytest.raises(ValueError, match=f"needs {name}. Save its state_dict"):
        tc.save(solver, tmp_path / "saved.pt")
    assert not list(tmp_path.iterdir())


def test_the_command_line_says_why_it_takes_no_solver(folder, capsys):
    tc.save(ADMM([regularizers.L1()]), "solver.pt")
    np.save("x.npy", X[0].masked_fill(~MASK, torch.nan))
    assert main(["complete", "x.npy", "-o", "y.npy", "--checkpoint", "solver.pt"]) != 0
    assert "holds a solver" in capsys.readouterr().err
