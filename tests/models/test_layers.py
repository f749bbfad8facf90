"""A model does what it says: its residual, its tolerance, its scale and its start."""

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import covering, smooth

LARGE = tc.data.astronaut()[None, :, :112, 48:176]


def test_the_residual_is_the_solvers_and_every_reading_informs_the_fill():
    x, mask = LARGE.clone().requires_grad_(), tc.data.entry_mask(LARGE.shape)
    result = tc.get_model("halrtc", layout="CHW").solve(x, mask)
    fixed = tc.get_model("halrtc", layout="CHW", tol=0, max_iter=int(result.iterations)).solve(LARGE, mask)
    torch.testing.assert_close((result.value, result.residual), (fixed.value, fixed.residual))
    (result.value * ~mask * torch.randn(x.shape)).sum().backward()
    assert x.grad[mask].all()


def test_a_deep_gap_tightens_any_tolerance_and_leaves_the_residual_as_it_is():
    x, mask = smooth(1, 80), (torch.arange(80) - 40).abs() > 25
    default = tc.get_model("tv").solve(x, mask)
    written = tc.get_model("tv", tol=tc.get_model("tv").tol).solve(x, mask)
    fixed = tc.get_model("tv", tol=0, max_iter=int(default.iterations)).solve(x, mask)
    assert torch.equal(default.value, written.value)
    assert default.residual == fixed.residual < tc.get_model("tv").tol / 5


def test_a_table_in_mixed_units_is_the_same_alone_and_in_any_batch_and_a_bare_module_warns():
    wave = np.sin(np.arange(60)[:, None] / 5 + np.arange(6))
    tables, mask = np.stack([wave * [1, 100, 0.01, 5, 1, 1e3] + [0, 1e5, 0, 0, 0, 9], wave]), covering((60, 6), 0.8)
    together = tc.complete(tables[[0, 1, 0]], mask.numpy(), method="smooth", layout="B??", bounds=(-1e6, 1e6))
    for table, result in zip(tables[[0, 1, 0]], together, strict=True):
        np.testing.assert_allclose(result, tc.complete(table, mask.numpy(), method="smooth", layout="??"))
        assert (np.abs(result - table).mean(0) < 0.02 * table.std(0)).all()
    with pytest.warns(UserWarning, match=r"axis 1 of sample 1 seem to be in different units.*layout='\?V'"):
        tc.get_model("smooth")(torch.tensor(tables[[1, 0]]), mask)


@pytest.mark.parametrize("name", ["kriging", "autoregressive", "smooth"])
@pytest.mark.parametrize("coords", [None, {0: np.arange(120) + (np.arange(120) > 80)}], ids=["even", "uneven"])
def test_a_start_changes_the_way_and_not_the_optimum(name, coords):
    x, mask = smooth(120).double() + 0.01 * torch.randn(120), (torch.arange(120) - 50).abs() > 6
    cold, warm = (
        tc.solve(x, mask, method=name, coords=coords, init=init, tol=1e-5, history=True) for init in (None, x + 1)
    )
    assert not torch.equal(cold.residual, warm.residual)
    torch.testing.assert_close(cold.value, warm.value, atol=1e-3, rtol=0)
