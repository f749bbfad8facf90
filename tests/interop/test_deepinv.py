import deepinv
import pytest
import torch

import torchtc as tc
from tests.samples import covering, crop
from torchtc.interop.deepinv import Prior, Reconstructor

X, MASK = crop(12)[None], covering((3, 12, 12))
PHYSICS = deepinv.physics.Inpainting(X.shape[1:], mask=MASK.float())


@pytest.mark.parametrize("term", [tc.regularizers.NuclearNorm(0.5, 1), tc.regularizers.TubalNuclearNorm(0.5, (1, 2))])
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


def test_a_model_is_a_reconstructor():
    model = tc.get_model("lrtv")
    assert torch.equal(Reconstructor(model)(PHYSICS(X), PHYSICS), model(X, MASK))
    with pytest.raises(TypeError, match="Inpainting"):
        Reconstructor(model)(X, deepinv.physics.Denoising())
