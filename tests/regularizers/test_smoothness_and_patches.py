"""The priors of ``smooth`` and ``nonlocal`` as terms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests.samples import covering, crop, smooth
from torchtc import regularizers as r
from torchtc.core.layout import Layout
from torchtc.regularizers import patches

TERMS = pytest.mark.parametrize("term", [r.Smoothness, r.PatchLowRank])


def precision(shape, letters, weights, correlation):
    """(L² + L/2) ⊗ Σ⁻¹, written out."""

    def along(mode, matrix):
        whole = np.ones((1, 1))
        for other, size in enumerate(shape):
            whole = np.kron(whole, matrix if other == mode else np.eye(size))
        return whole

    steps = [np.diff(np.eye(size), axis=0) for size in shape]
    laplacian = sum(weights[m] * along(m, d.T @ d) for m, d in enumerate(steps) if letters[m] != "C")
    result = laplacian @ laplacian + laplacian / 2
    if "C" in letters:
        mode = letters.index("C")
        result = result @ along(mode, np.linalg.inv(correlation + (1 - correlation) * np.eye(shape[mode])))
    return torch.from_numpy(result)


@given(st.sampled_from(["T", "HW", "CHW", "HWC", "HCWT"]), st.floats(0, 0.95), st.booleans(), st.data())
def test_smoothness_is_its_matrix(letters, correlation, is_complex, draws):
    shape = [draws.draw(st.integers(2, 4)) for _ in letters]
    weights = [draws.draw(st.floats(0, 3)) for _ in letters]
    x, step = torch.randn(2, *shape, dtype=torch.complex128 if is_complex else torch.float64), torch.tensor([0.5, 2.0])
    term, data = r.Smoothness(0.7, weights, correlation), tc.Observation.of(x, None, Layout.of(letters, shape))
    matrix, rows = 0.7 * precision(shape, letters, weights, correlation).to(x.dtype), x.flatten(1)
    torch.testing.assert_close(term(x, data), (rows.conj() * (rows @ matrix)).real.sum(1) / 2)
    expected = torch.linalg.solve(torch.eye(len(matrix)) + step[:, None, None] * matrix, rows[..., None])
    torch.testing.assert_close(term.prox(x, step, data), expected.view_as(x))


def test_without_an_ordered_mode_smoothness_is_its_covariances_alone():
    x = torch.randn(2, 3, 4).double()
    term, data = r.Smoothness(0.7, correlation=0.6), tc.Observation.of(x, None, Layout.of("XX", (3, 4)))
    matrix = 0.7 * torch.kron(*[0.6 + 0.4 * torch.eye(size).double() for size in (3, 4)]).inverse()
    rows = x.flatten(1)
    torch.testing.assert_close(term(x, data), (rows * (rows @ matrix)).sum(1) / 2)
    torch.testing.assert_close(term.prox(x, 2.0, data).flatten(1), rows @ (torch.eye(12) + 2 * matrix).inverse())


@pytest.mark.parametrize("solver", [tc.solvers.ADMM, tc.solvers.PrimalDual])
def test_a_solver_finds_the_smoothest_fill(solver):
    x, mask = smooth(1, 3, 6, 7).double(), covering((3, 6, 7))
    matrix, seen = precision((3, 6, 7), "CHW", [1] * 3, 0.8), mask.flatten()
    expected = torch.linalg.solve(matrix[~seen][:, ~seen], -matrix[~seen][:, seen] @ x.flatten()[seen])
    result = solver([r.Smoothness()], tol=1e-6, max_iter=3000)(x, mask)
    torch.testing.assert_close(result.flatten()[~seen], expected, atol=1e-4, rtol=0)


def test_the_value_of_patch_low_rank_is_its_definition():
    """With as many members as there are patches, every group is the same."""
    x = torch.rand(2, 16).double()
    windows = x.unfold(1, 4, 1)
    covariances = torch.stack([own.T.cov(correction=0) for own in windows])
    expected = 0.7 * 0.36 * 16 / 4 * (torch.eye(4) + covariances / patches._FLOOR**2).logdet()
    torch.testing.assert_close(r.PatchLowRank(0.7, [4], 13)(x), expected)


@pytest.mark.parametrize("kind", ["colour", "grey", "complex"])
def test_its_prox_removes_noise_and_lowers_its_objective(kind):
    clean = {"colour": crop(32), "grey": crop(32)[1], "complex": crop(32)[1] * (0.6 + 0.8j)}[kind][None]
    noisy, term = clean + 0.1 * torch.randn_like(clean), r.PatchLowRank()
    step = 0.1**2 / (1 + clean.is_complex())
    result = term.prox(noisy, step)
    assert (result - clean).norm() < 0.5 * (noisy - clean).norm()
    assert step * term(result) + (result - noisy).norm() ** 2 / 2 < step * term(noisy)
    torch.testing.assert_close(term.prox(noisy, 0.0), noisy, atol=1e-3, rtol=0)


@TERMS
def test_gradients_of_the_prox_and_the_value(term):
    x, weight = torch.rand(2, 2, 7, 6).double().requires_grad_(), torch.tensor([0.01, 0.02]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda v, w: term(w).prox(v), (x, weight), fast_mode=True)
    assert torch.autograd.gradcheck(lambda v, w: term(w)(v), (x, weight), fast_mode=True, atol=1e-4)


def test_gradients_reach_the_options_of_smoothness():
    x, options = torch.rand(2, 3, 5, 6).double(), (torch.tensor([1.0, 0.5, 2.0]), torch.tensor(0.6))
    options = [option.double().requires_grad_() for option in options]
    assert torch.autograd.gradcheck(lambda *own: r.Smoothness(1.0, *own).prox(x, 0.3), options, fast_mode=True)


@TERMS
def test_samples_do_not_affect_one_another(term):
    x, step = torch.rand(3, 3, 12, 11).double(), torch.tensor([0.01, 0.002, 0.05])
    torch.testing.assert_close(term().prox(x, step)[1:2], term().prox(x[1:2], step[1:2]))
    assert term().prox(x[:0]).shape == x[:0].shape


@TERMS
@pytest.mark.parametrize("solver", ["ADMM", "PrimalDual", "DoubleProximalGradient"])
def test_every_solver_deblurs_with_it_and_heeds_confidence(term, solver):
    x, blur = crop(24)[None], tc.operators.Blur(torch.ones(3, 3) / 9, modes=(1, 2))
    y, mask, confidence = blur(x), covering((3, 24, 24)), torch.ones(24, 24)
    y[..., 5, 5], confidence[5, 5] = 3, 0
    own = {"operator": blur, "max_iter": 12, "tol": 0}
    if solver == "DoubleProximalGradient":
        layer = tc.solvers.DoubleProximalGradient(
            term(1e-3), inner_steps=1, acceleration="nesterov", **own | {"max_iter": 30}
        )
    else:
        layer = getattr(tc.solvers, solver)([term()], **own)
    start = torch.where(mask, blur(x), x.mean())
    assert (layer(y, mask, confidence=confidence) - x).norm() < 0.5 * (start - x).norm()


def test_patch_low_rank_beats_total_variation_on_a_blurred_picture():
    x, blur, mask = crop(32)[None], tc.operators.Blur(torch.ones(3, 3) / 9, modes=(1, 2)), covering((3, 32, 32), 0.5)
    ours, tv = (
        tc.metrics.psnr(tc.solvers.ADMM([term], operator=blur, max_iter=count, tol=0)(blur(x), mask), x)
        for term, count in ((r.PatchLowRank(), 15), (r.TotalVariation(modes=(1, 2)), 100))
    )
    assert ours > tv + 1


@pytest.mark.parametrize(
    "term",
    [
        *(getattr(r, name)() for name in r.__all__ if name not in ("Denoiser", "Parts", "Regularizer", "Split")),
        r.Parts(a=r.L1(), b=r.NuclearNorm()),
        r.TubalNuclearNorm(0.1, (1, 2), "dct", svt="products"),
        tc.constraints.TubalNuclearBall(5.0, (1, 2), "dct"),
        tc.constraints.GaussianBall(0.1),
        tc.constraints.LaplaceBall(0.1),
    ],
    ids=lambda term: type(term).__name__,
)
def test_autocast_changes_no_prox(term):
    x, data = torch.rand(1, 3, 6, 5), tc.Observation.of(torch.rand(1, 3, 6, 5))
    with torch.autocast("cpu", torch.bfloat16):
        result = term.prox(x, 0.01, data)
    torch.testing.assert_close(result, term.prox(x, 0.01, data))


@pytest.mark.parametrize("name", sorted(set(r.__all__) - {"Denoiser", "LearnedNuclearNorm", "Regularizer", "Split"}))
def test_an_empty_batch_has_an_empty_value_and_prox(name):
    x = torch.rand(0, 3, 6, 5)
    parts = {"low_rank": r.NuclearNorm(), "sparse": r.L1()} if name == "Parts" else {}
    term, data = getattr(r, name)(**parts), tc.Observation.of(x)
    assert term(x, data).shape == (0,)
    assert term.prox(x, 0.1, data).shape == x.shape
