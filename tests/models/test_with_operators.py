"""``rpca``, and ``nonlocal`` and ``unrolled`` on measurements."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchtc as tc
from tests.samples import covering, crop, smooth
from torchtc.operators import Blur, CodedSum, Coils, FourierSampling

SCANNER = FourierSampling(centred=True) @ Coils(tc.data.coil_maps((12, 12), 3)[None])


def error(a, b):
    return float((a.detach() - b).abs().square().mean().sqrt())


def scene():
    """A background of rank 2, and a few large entries."""
    rng = np.random.default_rng(0)
    background = 3 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50))
    return background, (rng.random((60, 50)) < 0.04) * rng.choice([-8.0, 8.0], (60, 50))


@pytest.mark.parametrize(("observed", "offset"), [(1.0, 0), (0.8, 0), (0.8, 5000)])
def test_rpca_recovers_both_parts(observed, offset):
    (background, spikes), mask = scene(), covering((60, 50), observed).numpy()
    solution = tc.solve(background + spikes + offset, mask, method="rpca")
    np.testing.assert_allclose(solution.parts["low_rank"], background + offset, atol=0.1)
    np.testing.assert_allclose(solution.parts["sparse"], spikes * mask, atol=0.1)
    np.testing.assert_allclose(sum(solution.parts.values()), solution.value, atol=1e-9)


def test_the_parts_come_in_the_kind_and_the_axes_of_the_data():
    x = sum(scene())
    plain = tc.solve(x, method="rpca", layout="XX").parts["sparse"]
    frame = tc.solve(pd.DataFrame(x), method="rpca", layout="XX").parts["sparse"]
    np.testing.assert_array_equal(frame.to_numpy(), plain)
    batch = tc.solve(np.stack([x, 2 * x, 0 * x + 1], -1), method="rpca", layout="XXB").parts["sparse"]
    np.testing.assert_allclose(batch, np.stack([plain, 2 * plain, 0 * x], -1), atol=1e-6)
    assert tc.solve((x + 20).astype(np.uint8), method="rpca").parts["sparse"].min() < -5
    assert tc.solve(x, method="rpca", memory="1GB", out=np.empty_like(x)).parts is None


def moving(frames=4, side=32):
    return torch.stack([crop(side, 30, 90 + 2 * t)[1] for t in range(frames)])[None]


@pytest.mark.parametrize("noise", [{}, {"noise": "gaussian", "sigma": 0.02}])
def test_nonlocal_beats_total_variation_on_a_snapshot(noise):
    x = moving()
    camera = CodedSum(covering(x.shape, 0.5))
    y = tc.data.add_noise(camera(x), noise.get("sigma", 0))
    ours, tv = (tc.get_model(name, layout="THW", **noise)(y, operator=camera) for name in ("nonlocal", "tv"))
    assert error(ours, x) < 0.75 * error(tv, x)
    assert noise or error(camera(ours), y) < 1e-5


def test_nonlocal_undoes_a_blur():
    x, blur = crop(24)[None], Blur(torch.ones(3, 3) / 9)
    assert error(tc.get_model("nonlocal", layout="CHW")(blur(x), operator=blur), x) < 0.5 * error(blur(x), x)


NETWORKS = {
    "stages": ("unrolled", {"width": 4, "channels": 2, "low_rank": 0.05}),
    "noisy": ("unrolled", {"width": 4, "noise": "gaussian", "sigma": 0.02, "start": "smooth"}),
    "low rank plus sparse": ("unrolled", {"width": 4, "architecture": "low_rank_plus_sparse"}),
    "nonlocal": ("nonlocal", {"patch_size": (1, 3, 3), "group_size": 6}),
}


@pytest.mark.parametrize("kind", ["scanner", "snapshot", "gaps"])
@pytest.mark.parametrize("network", NETWORKS)
def test_a_network_has_the_right_gradient_and_learns(network, kind):
    x, (name, options) = moving(2, 12).double(), NETWORKS[network]
    operator = {"scanner": SCANNER, "snapshot": CodedSum(covering(x.shape)), "gaps": None}[kind]
    y = x * (0.6 + 0.8j) if operator is None else operator(x)
    mask, x = covering(y.shape[-2:]), y if operator is None else x
    model = tc.get_model(name, layout="THW", max_iter=2, tol=0, learn="all", **options).double()
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.002), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append((model(y, mask, operator=operator) - x).abs().square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    assert torch.autograd.gradcheck(
        lambda y: model(y, mask, operator=operator), y.requires_grad_(), eps=1e-8, fast_mode=True
    )


def test_low_rank_plus_sparse_is_the_papers_iteration():
    x, mask = moving(3, 12) * (0.6 + 0.8j), tc.data.line_mask((1, 1, 3, 12, 12), 0.5)
    model = tc.get_model("unrolled", architecture="low_rank_plus_sparse", width=4, max_iter=2)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    y, result, sparse = SCANNER(x) * mask, x.roll(1, 2), 0
    solution = model.solver.solve(y, mask, operator=SCANNER, init=result)
    for block in model.solver.terms[0][:2]:
        low_rank, network = (term.module for term in block.terms)
        result = result - SCANNER.adjoint(SCANNER(result) * mask - y)
        u, s, vh = torch.linalg.svd((result - sparse).flatten(2), full_matrices=False)
        low = ((u * (s - low_rank.beta.sigmoid() * s[:, :1]).relu()[:, None]) @ vh).view_as(x)
        correction = network.layers(torch.stack([result.real, result.imag, low.real, low.imag], 1))
        sparse = result - low + torch.complex(*correction.unbind(1))
        result = low + sparse
    result = result - SCANNER.adjoint(SCANNER(result) * mask - y)
    torch.testing.assert_close((solution.value, solution.parts["sparse"]), (result, sparse), atol=1e-4, rtol=0)


def test_an_untrained_network_that_starts_smooth_is_that_model():
    x, mask = smooth(6, 10, 9)[None], covering((6, 10, 9), 0.3)
    expected = tc.get_model("smooth", layout="SHW", tol=1e-5)(x, mask)
    started, plain = (tc.get_model("unrolled", layout="SHW", start=start)(x, mask) for start in ("smooth", "average"))
    assert error(started, expected) < 0.15 * error(plain, expected)


def test_a_users_prior_sees_the_mask():
    class Prior(nn.Module):
        def forward(self, x, mask):
            return x * mask

    x, mask = smooth(6, 5)[None], covering((6, 5))
    result = tc.get_model("unrolled", prior=Prior())(x, mask)
    torch.testing.assert_close(result, x.masked_fill(~mask, x[:, mask].min()))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("unrolled", {"weights": "photos"}, "know only gaps"),
        ("unrolled", {"architecture": "low_rank_plus_sparse", "low_rank": 0.1}, "takes no weights"),
        ("unrolled", {"architecture": "low_rank_plus_sparse"}, "series of frames"),
        ("nonlocal", {"start": "network"}, "for gaps in real data"),
    ],
)
def test_what_cannot_work_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        tc.get_model(name, **options)(torch.rand(1, 8, 8), operator=Blur(torch.ones(3)))
