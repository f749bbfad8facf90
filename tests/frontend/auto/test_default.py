"""smooth, nonlocal, auto, and the noise estimate."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from tests import oracle
from tests.samples import covering, crop, smooth, tucker
from torchtc.frontend.auto.axes import described
from torchtc.frontend.auto.blending import bagged_weights, blend_weights
from torchtc.functional.patches import Patches
from torchtc.metrics import psnr, rse
from torchtc.models.factorised.wiener import MultiwayWiener
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.gaps.kinds import kinds_of_gap
from torchtc.models.preparation.noise import estimate_noise

X = crop(48)
MASK = tc.data.entry_mask(X.shape, 0.5)


def test_smooth_solves_its_linear_system():
    shape = (9, 8)
    x, mask = torch.rand(shape, dtype=torch.float64), covering(shape).flatten()
    laplacian = sum(torch.from_numpy(d.T @ d) for d in (oracle.forward(shape, m) for m in (0, 1)))
    q = laplacian @ laplacian + laplacian / 2 + 1e-4 * (torch.pi / 9) ** 2 / 2 * torch.eye(72)
    mean = x.flatten()[mask].mean()
    expected = mean - torch.linalg.solve(q[~mask][:, ~mask], q[~mask][:, mask] @ (x.flatten()[mask] - mean))
    result = tc.complete(x, mask.reshape(shape), method="smooth", spacing=(1, 1), tol=1e-9)
    torch.testing.assert_close(result.flatten()[~mask], expected, atol=1e-6, rtol=0)


def test_smooth_learns_axis_weights_and_channel_covariance():
    stripes = torch.rand(40, 1) + 0.1 * smooth(40, 40)
    mask = tc.data.entry_mask(stripes.shape)
    errors = [rse(tc.complete(stripes, mask, method="smooth", spacing=s), stripes) for s in (None, (1, 1))]
    assert errors[0] < errors[1] / 3
    opposed = torch.stack([X[0], 1 - X[0], X[0]])
    alone = tc.complete(opposed, MASK, method="smooth", layout="BHW")
    assert psnr(tc.complete(opposed, MASK, method="smooth"), opposed) > psnr(alone, opposed) + 2


def test_matching_finds_the_nearest_patches_and_scatter_is_the_adjoint_of_gather():
    x = torch.rand(2, 9, 8, 2, dtype=torch.float64)
    patches = Patches.of(x, (3, 3, 2))
    groups = patches.match(x, (4, 4, 1), (20, 20, 0), 5, 0.5)
    found = patches.gather(x, groups)
    for group, members in zip(groups, found, strict=True):
        every = x[group[0] // 144].unfold(0, 3, 1).unfold(1, 3, 1).permute(0, 1, 3, 4, 2).reshape(-1, 18)
        torch.testing.assert_close(members, every[(every - members[0]).norm(dim=1).argsort()[:5]])
    y, back = torch.randn_like(found), x.new_zeros(x.numel())
    back.index_add_(0, patches.entries(groups, x.numel()), y.flatten())
    torch.testing.assert_close(back @ x.flatten(), (found * y).sum())


@pytest.mark.parametrize("name", ["smooth", "tctv", "nonlocal"])
@pytest.mark.parametrize("noise", [{}, {"noise": "gaussian", "sigma": 0.05}])
def test_gradcheck(name, noise):
    x = (smooth(2, 8, 7).double() + 0.1 * torch.randn(2, 8, 7, dtype=torch.float64)).requires_grad_()
    model = tc.get_model(name, max_iter=5 if name == "smooth" else 2, tol=0, **noise)
    assert torch.autograd.gradcheck(lambda x: model(x[None], covering(x.shape)), x, fast_mode=True)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("observed", [0.2, 1.0])
def test_the_noise_estimate(noise, observed):
    x = tc.data.add_noise(tc.data.astronaut(), 0.08, noise)[None]
    data = tc.Observation.of(x, tc.data.entry_mask(x.shape, observed))
    assert float(estimate_noise(data, noise)) == pytest.approx(0.08, rel=0.12)


def holdout(mask, share):
    data = tc.Observation.of(torch.ones(mask.shape), mask)
    return Holdout.of(data, kinds_of_gap(data), share)


@pytest.mark.parametrize("kind", ["entries", "pixels", "blocks", "slices"])
def test_held_out_entries_resemble_the_gaps(kind):
    mask = tc.data.damage.MASKS[kind]((3, 120, 120), 0.7)[None]
    held = mask & ~holdout(mask, 0.1).train.mask
    assert not (held & ~mask).any()
    assert float(held.sum() / mask.sum()) == pytest.approx(0.1, abs=0.06)
    for dim in (1, 3):
        # How often the neighbour of a gap is a gap too, beyond chance.
        real, mock = (
            float(((g & g.roll(1, dim)).sum() / g.sum() - g.float().mean()) / (1 - g.float().mean()))
            for g in (~mask, held)
        )
        assert mock == pytest.approx(real, abs=0.2)


def test_slices_fibres_and_entries_are_each_imitated_by_their_like():
    slices, fibres, entries = (torch.rand(shape) < 0.85 for shape in ((30, 1, 1), (30, 20, 1), (30, 20, 25)))
    mask = (slices & fibres & entries)[None]
    found = holdout(mask, 0.01)
    lost = [int((~m).expand_as(entries).sum()) for m in (slices, slices & fibres, mask[0])]
    portions = [lost[0], lost[1] - lost[0], lost[2] - lost[1]]
    assert [float(gaps.portion) * lost[2] for gaps in kinds_of_gap(found.data)] == pytest.approx(portions)
    for held, dims in zip(found.held, ((2, 3), (3,)), strict=False):
        assert held.any()
        assert not (held.any(dims, keepdim=True) & found.train.mask).any()
    # An error of 1 on the slices alone counts as much as the slices do among the real gaps.
    assert float(found.squared_error(1 + found.held[0].float())) == pytest.approx(lost[0] / lost[2])


@given(st.lists(st.integers(2, 12), min_size=1, max_size=4), st.floats(0.1, 1), st.data())
def test_holding_out_leaves_something_and_ignores_batch_mates(shape, rate, choose):
    masks = []
    for _ in range(2):
        grid = [choose.draw(st.sampled_from([1, size])) for size in shape]
        masks.append((torch.rand(grid) < rate) & (torch.rand(shape) < 0.9))
        masks[-1].view(-1)[0] = True
    together, alone = holdout(torch.stack(masks), 0.1), holdout(masks[0][None], 0.1)
    assert alone.train.mask.any()
    assert torch.equal(together.train.mask[:1], alone.train.mask)


def test_the_default_fills_crossed_rows_and_columns_as_well_as_nonlocal():
    mask = (torch.arange(48)[:, None] * 7 % 11 > 1) & (torch.arange(48) * 5 % 13 > 2)
    assert psnr(tc.complete(X, mask), X) > psnr(tc.complete(X, mask, method="nonlocal"), X) - 0.3


def test_bagging_keeps_one_bad_run_from_deciding_the_blend():
    steady, better = torch.randn(1600), 0.3 * torch.randn(1600)
    better[:50] = 30
    errors = torch.stack([steady, better]).numpy()
    assert blend_weights(errors)[1] < 0.1 < 0.6 < bagged_weights(errors)[1]


def test_smooth_axes_are_found():
    x = (torch.randn(30, 1, 1) * smooth(30, 40, 20))[None]
    assert described(tc.Observation.of(x, tc.data.entry_mask(x.shape, 0.3)), scalable=False)[0].letters == "X??"


def test_blending_cancels_opposite_errors_and_drops_a_useless_member():
    error = torch.randn(500)
    assert blend_weights(torch.stack([3 * error, torch.randn(500), -error]).numpy()) == pytest.approx([0.25, 0, 0.75])


def test_the_default_beats_its_parts_knows_its_error_and_ignores_layout_and_offset():
    result = tc.solve(X, MASK)
    scores = [psnr(tc.complete(X, MASK, method=name), X) for name in ("lrtv", "smooth", "nonlocal")]
    assert scores[0] + 2 < scores[1] < scores[2] - 1 < psnr(result.value, X) - 0.5
    assert "nonlocal" in result.chosen[0]
    assert float(result.rmse) == pytest.approx(float((result.value - X)[~MASK].square().mean().sqrt()), rel=0.4)
    moved = tc.complete(X.permute(1, 2, 0) + 273, MASK.permute(1, 2, 0)).permute(2, 0, 1) - 273
    assert float(psnr(moved, X)) == pytest.approx(float(psnr(result.value, X)), abs=0.1)


def test_the_default_denoises_better_than_lrtv_without_being_told_sigma():
    noisy = tc.data.add_noise(X, 0.08)
    result = tc.solve(noisy, MASK, noise="gaussian")
    assert psnr(result.value, X) > psnr(tc.complete(noisy, MASK, method="lrtv", noise="gaussian", sigma=0.08), X) + 1.5
    assert float(result.details["sigma"]) == pytest.approx(0.08, rel=0.2)


def test_the_default_recovers_a_low_rank_tensor_that_is_not_smooth():
    x = tucker((16, 15, 14), 2)
    mask = tc.data.entry_mask(x.shape, 0.5)
    result = tc.solve(x, mask)
    assert rse(result.value, x) < 1e-3
    noisy = tc.solve(tc.data.add_noise(x, 0.3), mask, noise="gaussian", layout="XXX")
    assert 0.3 < float(noisy.details["sigma"]) < 0.5  # a bound, which includes the fit's own error
    assert (noisy.value - x).square().mean().sqrt() < 0.3


@pytest.mark.parametrize("safe", [0, 1])
def test_of_two_members_that_differ_by_chance_the_safe_one_stays(safe):
    errors = torch.ones(2, 400)
    errors[0, 0] = errors[1, 1] = 0  # half of each would lower the squared error by one part in 800
    assert blend_weights(errors.numpy(), [safe])[safe] == 1


@pytest.mark.parametrize("failure", ["error", "nan", "huge"])
def test_a_candidate_that_fails_on_one_sample_is_dropped_for_that_one(failure, monkeypatch):
    x = torch.stack([tucker((9, 8, 10), 2), 5 * tucker((9, 8, 10), 2, seed=1)]) + 0.1 * torch.randn(2, 9, 8, 10)
    masks = torch.stack([covering(x.shape[1:], observed) for observed in (0.9, 0.7)])
    original = MultiwayWiener.solve_observation

    def failing(model, data, request):
        solution, sparse = original(model, data, request), data.weight.mean((1, 2, 3), keepdim=True) < 0.75
        if failure == "error" and sparse.any():
            raise torch.linalg.LinAlgError
        return replace(solution, value=solution.value.masked_fill(sparse, torch.nan if failure == "nan" else 1e30))

    usual = tc.solve(x, masks, layout="BXXX")
    monkeypatch.setattr(MultiwayWiener, "solve_observation", failing)
    result = tc.solve(x, masks, layout="BXXX")
    assert ["wiener" in label for label in (*usual.chosen, *result.chosen)] == [True, True, True, False]
    assert tc.metrics.rse(result.value, x) < 1.5 * tc.metrics.rse(usual.value, x)


def test_a_picture_with_one_entry_in_a_hundred_is_not_left_to_the_network():
    x = tc.data.astronaut()[:, :128, 64:192]
    mask = tc.data.entry_mask(x.shape, 0.01)
    result = tc.solve(x, mask, effort="fast")
    assert "unrolled" not in result.chosen[0]
    assert tc.metrics.psnr(result.value, x) > tc.metrics.psnr(tc.complete(x, mask, method="unrolled"), x)
