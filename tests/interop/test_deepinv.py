import deepinv
import pytest
import torch

import torchtc as tc
from tests.samples import covering, crop
from torchtc.interop.deepinv import Prior, Reconstructor

X, MASK = crop(12)[None], covering((3, 12, 12))
PHYSICS = deepinv.physics.Inpainting(X.shape[1:], mask=MASK.float())


@pytest.mark.parametrize(
    "term",
    [
        tc.regularizers.NuclearNorm(0.5, 1),
        tc.regularizers.TubalNuclearNorm(0.5, (1, 2)),
        tc.regularizers.Smoothness(0.5),
    ],
)
def test_deepinvs_optimiser_finds_our_minimiser(term):
    theirs = deepinv.optim.optim_builder(
        "PGD",
        prior=Prior(term),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.5, "lambda": 0.4},
        max_iter=200,
    )
    ours = tc.solvers.ADMM([term], tc.regularizers.SquaredError(1 / 0.4), tol=1e-4)
    torch.testing.assert_close(theirs(PHYSICS(X), PHYSICS), ours(X, MASK), atol=2e-3, rtol=0)
    assert Prior(term)(X) == term(X)


def test_patch_low_rank_is_a_prior_that_denoises():
    x, term = crop(24)[None], tc.regularizers.PatchLowRank()
    noisy, settings = tc.data.add_noise(x, 0.1), {"stepsize": 1.0, "lambda": 0.1**2}
    theirs = deepinv.optim.optim_builder(
        "PGD", prior=Prior(term), data_fidelity=deepinv.optim.L2(), params_algo=settings, max_iter=1
    )
    result = theirs(noisy, deepinv.physics.Denoising())
    assert tc.metrics.psnr(result, x) > tc.metrics.psnr(noisy, x) + 6
    assert Prior(term)(result) < Prior(term)(noisy)


def test_a_model_is_a_reconstructor():
    model = tc.get_model("lrtv")
    assert torch.equal(Reconstructor(model)(PHYSICS(X), PHYSICS), model(X, MASK))
    with pytest.raises(TypeError, match="Inpainting"):
        Reconstructor(tc.get_model("smooth"))(X, deepinv.physics.Denoising())


@pytest.mark.parametrize(
    "model",
    [tc.get_model("tv", layout="CHW"), tc.solvers.ADMM([tc.regularizers.TotalVariation(modes=(1, 2))], tol=1e-2)],
)
def test_any_linear_physics(model):
    x = torch.zeros(1, 3, 16, 16)
    x[..., 4:12, 6:14] = 1
    physics = deepinv.physics.Downsampling((3, 16, 16), filter="bilinear", factor=2)
    result = Reconstructor(model)(physics(x), physics)
    assert tc.metrics.rse(physics(result), physics(x)) < 0.02
    assert tc.metrics.rse(result, x) < 0.6 * tc.metrics.rse(4 * physics.A_adjoint(physics(x)), x)


@pytest.mark.parametrize(
    "physics",
    [
        deepinv.physics.CompressedSensing(m=40, img_size=(1, 8, 8), rng=torch.Generator().manual_seed(0)),
        deepinv.physics.MRI(mask=covering((8, 8), 0.7).float(), img_size=(8, 8)),
        deepinv.physics.Tomography(angles=8, img_width=8, normalize=False),
    ],
    ids=lambda physics: type(physics).__name__,
)
@pytest.mark.parametrize(
    "model",
    [tc.get_model("tv", layout="CHW"), tc.solvers.ADMM([tc.regularizers.TotalVariation(modes=(1, 2))], tol=3e-3)],
)
def test_a_physics_is_an_operator_as_it_is(model, physics):
    x = torch.zeros(2, 1 + isinstance(physics, deepinv.physics.MRI), 8, 8)
    x[:, 0, 2:6, 3:7] = 1
    assert tc.metrics.rse(model(physics(x), operator=physics), x) < 0.05
    assert torch.equal(Reconstructor(model)(physics(x), physics), model(physics(x), operator=physics))


def test_keywords_replace_the_parameters_of_the_physics_for_one_call():
    model, other = tc.get_model("tv", layout="CHW", max_iter=10, tol=0), covering((3, 12, 12), seed=1)
    assert torch.equal(Reconstructor(model)(X * other, PHYSICS, mask=other.float()), model(X, other))
    assert torch.equal(Reconstructor(model)(X * MASK, PHYSICS, init=X), model(X, MASK, init=X))
    sharp, wide = (deepinv.physics.Blur(torch.ones(1, 1, n, n) / n**2, padding="circular") for n in (1, 3))
    assert torch.equal(Reconstructor(model)(wide(X), sharp, filter=wide.filter), Reconstructor(model)(wide(X), wide))
    assert (sharp.filter.numel(), bool((PHYSICS.mask == MASK).all())) == (1, True)
    with pytest.raises(ValueError, match="no option 'sigma'"):
        Reconstructor(model)(X, PHYSICS, sigma=0.1)
