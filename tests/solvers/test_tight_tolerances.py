"""In float32, the rounding of a Gram matrix must not keep a solver from its tolerance. It would warn, and fail here."""

import pytest
import torch

import torchtc as tc
from tests.samples import crop
from torchtc.regularizers import LocallyLowRank, NuclearNorm, TubalNuclearNorm

# It has enough rows for the Gram matrix to be in float32 by default.
X, MASK = crop(48, top=0)[None], tc.data.entry_mask((3, 48, 48), 0.6)
LAYERS = {
    "ADMM": lambda: tc.solvers.ADMM([NuclearNorm(0.1, mode=1)]),
    "ADMM, tubal": lambda: tc.solvers.ADMM([TubalNuclearNorm(0.1, plane=(1, 2))]),
    "ADMM, blocks": lambda: tc.solvers.ADMM([LocallyLowRank(0.1, 48, mode=1, shift=False)]),
    "ADMM, operator": lambda: tc.solvers.ADMM([NuclearNorm(0.1, mode=1)], operator=tc.operators.Identity()),
    "HalfQuadratic": lambda: tc.solvers.HalfQuadratic([NuclearNorm(0.1, mode=1)], tol=2e-5),
    **{name: lambda name=name: tc.get_model(name, layout="CHW", tol=1e-4) for name in ("halrtc", "tnn")},
}


@pytest.mark.parametrize("name", LAYERS)
def test_float32_ends_where_float64_does(name):
    single, double = (LAYERS[name]().solve(x, MASK) for x in (X, X.double()))
    assert single.iterations <= 1.2 * double.iterations
    torch.testing.assert_close(single.value, double.value.float(), atol=1e-4, rtol=0)
