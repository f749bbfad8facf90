"""The work that the papers' models save: a warm start for pictures, and one SVT for the two unfoldings of a matrix."""

import pytest
import torch

import torchtc as tc
from tests.functional.test_products import Operations
from tests.samples import covering, crop
from torchtc.regularizers import NuclearNorm, SumNuclearNorm


@pytest.mark.parametrize("name", ["lrtv", "tsvd_tv", "tnn"])
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_a_warm_start_is_nearer_the_same_optimum(name):
    x, mask = crop(32)[None], covering((3, 32, 32), 0.5)

    def run(**options):
        return tc.get_model(name, layout="CHW", **options)(x, mask)

    optimum = run(tol=0, max_iter=300)
    assert tc.metrics.rse(run(max_iter=8), optimum) < 0.7 * tc.metrics.rse(run(max_iter=8, tol=0), optimum)
    assert tc.metrics.rse(run(tol=1e-4), optimum) < 5e-4


@pytest.mark.parametrize("kind", ["noise", "hole"])
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_rough_data_and_holes_start_from_the_mean(kind):
    x, mask = crop(24)[None], torch.ones(24, 24, dtype=torch.bool)
    mask[8:14, 8:14] = False
    x, mask = (torch.rand_like(x), covering((24, 24))) if kind == "noise" else (x, mask)
    torch.testing.assert_close(*(tc.get_model("lrtv", layout="CHW", max_iter=3, tol=tol)(x, mask) for tol in (0, 1e-9)))


def test_the_two_unfoldings_of_a_grey_picture_take_one_svt():
    x, mask = crop(12)[None, :1, :9].double(), covering((9, 12))
    with Operations() as operations:
        merged = tc.solvers.ADMM([SumNuclearNorm(mode_weights=(0, 0.2, 0.7))], max_iter=8, tol=0)(x, mask)
    apart = tc.solvers.ADMM([NuclearNorm(0.2, 1), NuclearNorm(0.7, 2)], max_iter=8, tol=0)(x, mask)
    assert operations.decompositions == 8
    torch.testing.assert_close(merged, apart, atol=1e-5, rtol=0)
