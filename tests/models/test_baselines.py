import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtc as tc
from tests import oracle
from tests.samples import covering, crop, smooth, tucker
from torchtc.core.layout import Layout
from torchtc.functional import t_product
from torchtc.models.low_rank.rtc import _Ket

SHAPE = (5, 4, 3)
VALUES, MASK = tc.data.add_noise(smooth(*SHAPE, dtype=torch.float64), 0.1), covering(SHAPE)
VALUES = VALUES / VALUES[MASK].max()  # so that weights mean the same to the model and to CVXPY


def gtv(x):
    """Equations (11) and (12) of Yokota and Hontani, on Kolda's unfoldings, entry by entry."""
    cost, eye = 0, np.eye(math.prod(SHAPE))
    for mode in (0, 1):
        index = np.moveaxis(np.arange(len(eye)).reshape(SHAPE), mode, 0).reshape(SHAPE[mode], -1, order="F")
        directions = []
        for (down, right), tau in zip([(1, 0), (1, 1), (0, 1), (-1, 1)], [1, 0.5, 1, 0.5], strict=True):
            rows = [
                eye[index[i + down, j + right]] - eye[index[i, j]]
                if 0 <= i + down < index.shape[0] and j + right < index.shape[1]
                else 0 * eye[0]
                for i, j in np.ndindex(index.shape)
            ]
            directions.append(tau**0.5 * np.array(rows) @ x)
        cost += 0.5 * cp.sum(cp.norm(cp.vstack(directions), axis=0))
    return cost


def tctv(x):
    cosine = np.sqrt(3) * oracle.along(tc.functional.dct(torch.eye(3).double(), 0).numpy().T, SHAPE, 2)
    slices = [
        cp.reshape((cosine @ oracle.forward(SHAPE, m) @ x)[k::3], (5, 4), order="C") for m in (0, 1) for k in range(3)
    ]
    return sum(map(cp.normNuc, slices)) / 6


def squares(x):
    return cp.sum_squares(cp.multiply(MASK.flatten().numpy(), x - VALUES.flatten().numpy()))


GAUSSIAN, LAPLACE = ({"noise": noise, "sigma": 0.05} for noise in ("gaussian", "laplace"))
CONVEX = [
    ("halrtc", {}, lambda x: oracle.nuclear(x, SHAPE, [0.5, 0.5])),
    ("falrtc", {"smoothing": 1e-4, "tol": 1e-8}, lambda x: oracle.nuclear(x, SHAPE, [0.5, 0.5])),
    ("tnn", {}, lambda x: oracle.tubal(x, SHAPE)),
    ("lrmc", GAUSSIAN, lambda x: oracle.nuclear(x, SHAPE, [1])),
    ("lnrtc", {}, lambda x: oracle.nuclear(x, SHAPE, [1, 1, 1])),
    ("lnrtc", {"noise": "gaussian", "fit_weight": 20}, lambda x: oracle.nuclear(x, SHAPE, [1, 1, 1]) + 10 * squares(x)),
    ("lrtc_tv1", {}, lambda x: oracle.nuclear(x, SHAPE, [1 / 3] * 3) + oracle.tv(x, SHAPE, [0.02] * 2, False)),
    ("tv", {"isotropic": False}, lambda x: oracle.tv(x, SHAPE, [0.5, 0.5], False)),
    ("gtv", GAUSSIAN, gtv),
    ("gtv", LAPLACE | {"solver": "admm"}, gtv),
    ("tctv", {}, tctv),
]


@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
@pytest.mark.parametrize(("name", "options", "written"), CONVEX)
def test_convex_methods_reach_cvxpys_optimum(name, options, written):
    x = cp.Variable(VALUES.numel())
    agreement = (
        oracle.agreement(x, VALUES, MASK, options.get("noise"), 0.05, 0.8) if "fit_weight" not in options else []
    )
    objective = written(x)
    best = oracle.minimum(objective, agreement)
    result = tc.complete(VALUES, MASK, method=name, layout="HWC", **{"tol": 3e-5, "max_iter": 1200, **options})
    assert oracle.value_at(objective, x, result) == pytest.approx(best, rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in agreement)


def test_rtc_reaches_cvxpys_optimum_for_the_weights_it_chose():
    result = tc.solve(VALUES, MASK, method="rtc", augment=False, tol=1e-5, noise="laplace", outlier_weight=0.3)
    x, weights = cp.Variable(60), result.details["weights"][0].tolist()
    norms = sum(w * cp.normNuc(cp.reshape(x, (rows, -1), order="C")) for w, rows in zip(weights, (5, 20), strict=True))
    objective = norms + 0.3 * cp.norm1(cp.multiply(MASK.flatten().numpy(), x - VALUES.flatten().numpy()))
    best = oracle.minimum(objective)
    assert oracle.value_at(objective, x, result.value) == pytest.approx(best, rel=1e-4)


def test_ket_augmentation_groups_pixels_by_scale_and_undoes_itself():
    x = torch.arange(16.0).reshape(1, 4, 4)
    assert _Ket.of(Layout.of("HW", (4, 4))).forward(x)[0, 0].tolist() == [0, 1, 4, 5]
    x = torch.rand(2, 3, 37, 50)
    ket = _Ket.of(Layout.of("CHW", x.shape[1:]))
    assert ket.levels == 3
    assert torch.equal(ket.inverse(ket.forward(x)), x)


def polyadic(shape, rank):
    return torch.einsum("ir,jr,kr->ijk", *[torch.randn(n, rank) for n in shape])


@pytest.mark.parametrize(
    ("name", "make", "options", "limit"),
    [
        ("tmac", lambda: tucker((20, 18, 16), 3), {}, 1e-4),
        ("mf_tv", lambda: tucker((20, 18, 16), 2), {}, 1e-3),
        ("pstnn", lambda: t_product(torch.randn(1, 24, 2, 6), torch.randn(1, 2, 24, 6))[0], {"tol": 1e-4}, 1e-3),
        ("spc_qv", lambda: smooth(20, 18, 16), {"sdr": 50, "smoothness": 0.01}, 5e-3),
        ("spc_tv", lambda: smooth(20, 18, 16), {"sdr": 50, "smoothness": 0.001}, 5e-3),
        ("lrtc_tv2", lambda: smooth(20, 18, 16), {}, 5e-2),
    ],
)
def test_factorisations_recover_a_tensor_of_their_kind(name, make, options, limit):
    x = make()
    assert tc.metrics.rse(tc.complete(x, tc.data.entry_mask(x.shape), method=name, **options), x) < limit


def test_rounding_does_not_steer_lrtc_tv2():
    """Without the pull on its factors, the two routes end 0.2 dB apart here, and by several on other pictures."""
    x = tc.data.astronaut()[:, 40:88, 40:88]
    complete = partial(tc.complete, x, tc.data.entry_mask(x.shape), method="lrtc_tv2")
    torch.testing.assert_close(complete(svt="gram"), complete(svt="svd"), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("rank", "sigma"), [(3, 0.0), (5, 0.1)])
def test_fbcp_finds_the_rank(rank, sigma):
    x = polyadic((20, 18, 16), rank)
    result = tc.solve(tc.data.add_noise(x, sigma), tc.data.entry_mask(x.shape), method="fbcp", noise="gaussian")
    assert result.details["rank"] == rank
    assert tc.metrics.rse(result.value, x) < 1e-3 + sigma / 4


def test_rtc_takes_any_shape():
    x = crop(50)[:, :37]
    mask = tc.data.entry_mask(x.shape, 0.6)
    assert tc.metrics.rse(tc.complete(x, mask, method="rtc"), x) < 0.5 * tc.metrics.rse(x.where(mask, x.mean()), x)


def test_tnn_opens_faster_on_sparse_samples_and_ends_at_the_same_minimum():
    x = smooth(20, 20, 12)

    def solve(**options):
        return tc.complete(x, tc.data.entry_mask(x.shape, 0.15), method="tnn", **options)

    opened, plain = tc.regularizers.TubalNuclearNorm()(torch.stack([solve(tol=1e-3), solve(tol=0, max_iter=150)]))
    assert float(opened) == pytest.approx(float(plain), rel=1e-3)
    with pytest.warns(tc.ConvergenceWarning):
        assert tc.metrics.rse(solve(max_iter=8), x) < tc.metrics.rse(solve(max_iter=8, tol=0), x)
