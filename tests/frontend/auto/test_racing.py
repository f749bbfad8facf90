"""``auto`` skips the candidates that cannot help, and keeps those that can."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import torchtc as tc
from tests.samples import covering, crop, tucker
from torchtc.core import observation
from torchtc.core.layout import Layout
from torchtc.frontend.auto import folds, search
from torchtc.frontend.auto.racing import Race
from torchtc.functional.patches import Patches
from torchtc.models.factorised.wiener import MultiwayWiener
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.gaps.kinds import alike_along, kinds_by_size, kinds_of_gap
from torchtc.models.preparation import seasons

LOW_RANK = {"tctv", "tnn", "halrtc", "tmac", "lratm"}


@pytest.fixture
def tried(monkeypatch):
    """The models that ``auto`` tries, as it goes."""
    names, solve = set(), search.solve_together

    def noting(member, *rest):
        names.add(member.model)
        solve(member, *rest)

    monkeypatch.setattr(search, "solve_together", noting)
    return names


def error(result, x, mask):
    return float((result - x)[~mask].square().mean().sqrt())


@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_search_ends_at_the_level_of_the_noise(noise, tried):
    x, mask = tucker((18, 17, 16), 2, seed=1), covering((18, 17, 16), 0.6, seed=2)
    result = tc.complete(noisy := x + noise * torch.randn(x.shape), mask)
    assert "multiway_wiener" in tried and not tried & {"smooth", "autoregressive", "lratm", "tctv", "halrtc"}
    assert error(result, noisy, mask) < 1.1 * noise + 1e-4


def test_a_smooth_field_with_no_noise_is_filled_far_more_closely_than_by_smoothness():
    x = torch.from_numpy(gaussian_filter(np.random.default_rng(0).normal(size=(16, 20, 18)), 2.5))
    mask = covering(x.shape, 0.5)
    result = tc.solve(x, mask)
    assert result.chosen == ("multiway_wiener",)
    assert error(result.value, x, mask) < 0.05 * error(tc.complete(x, mask, method="smooth"), x, mask)


def test_the_wiener_filter_has_the_gradient_of_its_steps():
    x, mask = torch.rand(2, 3, 4, 2, dtype=torch.float64, requires_grad=True), covering((3, 4, 2), 0.7)
    assert torch.autograd.gradcheck(lambda x: MultiwayWiener(max_iter=3, tol=0)(x, mask), x, fast_mode=True)


@pytest.mark.parametrize("shape", [(400, 4), (2600, 40)])
def test_rows_are_not_compared_where_their_order_explains_more(tried, shape):
    walks = torch.randn(shape).cumsum(0).abs()
    tc.complete(walks, covering(shape, 0.75), layout="TV", effort="fast")
    assert "autoregressive_rounds" in tried and "similar_rows" not in tried


def test_what_is_noise_to_the_unfoldings_is_still_found():
    a, b = torch.randn(2, 1, 20, 1, 12)
    detail = tc.functional.t_product(a, tc.functional.t_transpose(b))[0]
    x, mask = 10 * torch.randn(20, 1, 1) + detail, covering(detail.shape, 0.7)
    assert error(tc.complete(x, mask, layout="XXX"), x, mask) < 0.1 * detail.std()


def test_a_low_rank_is_tried_on_a_check_pattern_and_not_on_a_face(tried):
    mask = covering((3, 72, 72), 0.5)
    tc.complete(crop(72), mask)
    assert "nonlocal_rounds" in tried and not tried & LOW_RANK
    checks = torch.rand(3, 18, 1).repeat_interleave(4, 1) * torch.rand(3, 1, 18).repeat_interleave(4, 2)
    assert error(tc.complete(checks, mask), checks, mask) < 0.05 * checks.std()
    assert "tctv" in tried


def test_the_best_effort_skips_nothing(tried):
    tc.complete(tucker((9, 9, 9), 1), covering((9, 9, 9), 0.7), effort="best", max_iter=60, tol=0)
    assert tried >= LOW_RANK - {"tctv"}


@pytest.mark.parametrize("order", ["none", "in one column", "between columns", "by positions"])
def test_time_is_tried_on_a_table_unless_its_rows_show_no_order(order, tried):
    x, options = torch.randn(200, 2) @ torch.randn(2, 6) + 0.3 * torch.randn(200, 6), {}
    if order != "none":
        x[:, 0] = x[:, 1].roll(1) if order == "between columns" else torch.randn(200).cumsum(0)
    if order == "by positions":
        times = torch.randperm(300)[:200]
        x, options = x[times.argsort().argsort()], {"coords": {0: times}}
    tc.complete(x, covering(x.shape, 0.8), layout="TV", effort="fast", **options)
    assert ("autoregressive_rounds" in tried) == (order != "none")


@pytest.mark.parametrize("rows", [200, 18_000])
def test_a_shuffled_table_of_any_size_gets_its_covariance(rows):
    x = torch.randn(rows, 2) @ torch.randn(2, 6, generator=torch.Generator().manual_seed(1)) + 0.02 * torch.randn(
        rows, 6
    )
    mask = covering(x.shape, 0.95, seed=3)
    assert error(tc.complete(x, mask, effort="fast"), x, mask) < 0.1 * x.std()


def test_a_race_drops_a_run_that_levels_off_and_keeps_one_that_still_falls():
    data = tc.Observation.of(torch.rand(3, 500))
    holdout = Holdout.scattered(data, torch.full((3,), 0.2))
    race = Race(holdout, None, torch.zeros(3, dtype=torch.bool), torch.full((3,), 0.1), 40, torch.device("cpu"))
    for k in range(5, 45, 5):
        errors = torch.tensor([0.2 + 0.2 / k, 3 / k, 0.05 + 0.001 * abs(k - 20)])
        done = race(k, (data.values + errors[:, None],))
        assert done.tolist() == [k >= 10, False, False]
    assert race.lost.tolist() == [True, False, False] and race.enough()[1:].tolist() == [40, 5]


def test_the_periods_of_a_series_are_looked_for_once(monkeypatch):
    calls, find = [], seasons.find_periods
    monkeypatch.setattr(seasons, "find_periods", lambda *rows: calls.append(1) or find(*rows))
    x = np.sin(np.arange(480) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.1, 480)
    result = tc.complete(x, np.arange(480) // 30 != 8)
    assert len(calls) == 1 and np.abs(result - x).max() < 0.4


def test_the_groups_of_a_scratched_picture_follow_its_missing_area(monkeypatch):
    counts, match = [], Patches.match
    monkeypatch.setattr(Patches, "match", lambda *given: (counts.append(len(found := match(*given))), found)[1])
    x, mask = tc.data.astronaut(), torch.ones(256, 256, dtype=torch.bool)
    mask[:96, :96] = tc.data.scratch_mask((96, 96), 0.9)
    result = tc.solve(x, mask)
    seen = mask.expand_as(x)
    assert error(result.value, x, seen) < 0.95 * error(tc.complete(x, mask, method="smooth"), x, seen)
    assert max(counts[-8:]) < (96 / 5) ** 2 / 2


def test_fast_effort_takes_the_network_on_a_photograph_and_not_on_a_ramp():
    mask = covering((3, 96, 96), 0.5)
    smooth = tc.complete(x := crop(96), mask, method="smooth")
    assert error(tc.complete(x, mask, effort="fast"), x, mask) < 0.95 * error(smooth, x, mask)
    ramp = (torch.arange(96.0)[:, None] / 9 + torch.arange(96.0) / 14).sin().expand(3, -1, -1)
    assert tc.solve(ramp, mask, effort="fast").chosen[0].endswith("smooth")


def test_whole_missing_pixels_are_the_gaps_of_one_channel():
    mask = tc.data.block_mask((60, 70), 0.9, size=14) & tc.data.pixel_mask((60, 70), 0.95)
    mask[40] = False
    grey, colour = (
        tc.Observation.of(torch.rand(1, 60, 70, n), mask[..., None], Layout("HWC", (60, 70, n))) for n in (1, 3)
    )
    assert alike_along(colour, [2]).all() and not alike_along(colour.restricted(covering((60, 70, 3), 0.99)), [2]).any()
    assert len(kinds_by_size(grey)) == 3
    for one, every in zip(kinds_by_size(grey), kinds_by_size(colour, [2]), strict=True):
        assert one.kind == every.kind and one.portion == every.portion and (one.missing == every.missing).all()


@given(st.integers(0, 99))
def test_statistics_in_slabs_are_those_of_the_whole(seed):
    generator = torch.Generator().manual_seed(seed)
    x, mask = torch.randn(2, 37, 5, generator=generator) + seed % 9 - 4, covering((2, 37, 5), seed=seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(observation, "_LARGE", 0)
        patch.setattr(observation, "_SLAB", 20)
        data = tc.Observation.of(x, mask)
        found = torch.stack([*data.extremes(), data.deviation()], 1)
    for row, seen in zip(found, (x[0][mask[0]], x[1][mask[1]]), strict=True):
        expected = seen.min(), seen.max(), seen.std(correction=0) + 1e-3 * seen.mean().abs()
        torch.testing.assert_close(row, torch.stack(expected))


def test_a_video_is_judged_where_it_moves_and_not_where_it_is_rough_but_still():
    video = 0.3 * torch.randn(48, 48, 1).expand(-1, -1, 24).clone()
    video[24:, 24:] = 0.28 * torch.randn(24, 24, 24)
    data = tc.Observation.of(video[None], covering(video.shape, 0.5), Layout("HWT", video.shape))
    assert [crop.corner for crop in folds._typical_crops(data, kinds_of_gap(data), 24**3, 1, None)[0]] == [(24, 24, 0)]


def test_a_fit_that_hides_the_noise_does_not_prolong_the_search(tried):
    generator = torch.Generator().manual_seed(1)
    factors, noise = (torch.randn(*shape, generator=generator) for shape in ((3, 20, 3), (20, 20, 20)))
    x, mask = torch.einsum("ia,ja,ka->ijk", *factors) + 0.1 * noise, tc.data.entry_mask((20, 20, 20), 0.5)
    assert error(tc.complete(x, mask), x, mask) < 0.11
    assert "lratm" not in tried


def test_a_low_rank_is_found_under_noise():
    generator = torch.Generator().manual_seed(0)
    rows, columns = (torch.rand(3, 16, generator=generator).repeat_interleave(4, 1) for _ in range(2))
    checks = rows[:, :, None] * columns[:, None]
    noisy, mask = checks + 0.08 * torch.randn(checks.shape, generator=generator), covering(checks.shape, 0.6)
    assert "tctv" in tc.solve(noisy, mask, noise="gaussian").chosen[0]


def test_smooth_is_spared_on_a_large_photograph_but_not_on_a_smooth_field(tried):
    mask = covering((192, 192), 0.5)
    tc.complete(crop(192, 0, 32), mask, effort="fast")
    assert tried == {"unrolled"}
    field = torch.from_numpy(gaussian_filter(np.random.default_rng(0).normal(size=(3, 192, 192)), (0, 6, 6)))
    assert "smooth" in tc.solve(field, mask, effort="fast").chosen[0]


def test_the_patches_start_from_the_network_alone():
    (plan,) = tc.solve(crop(72), covering((3, 72, 72), 0.5)).model.plans
    assert [member.model for weights in plan.start for member in weights] == ["unrolled"]


def test_several_crops_stand_for_equal_shares_of_the_error():
    roughness = torch.tensor([1, 1, 1, 1, 1, 1, 2, 3.0]).sqrt().repeat_interleave(24)
    x = roughness * torch.randn(1, 24, 192, generator=torch.Generator().manual_seed(0))
    data = tc.Observation.of(x, covering((24, 192), 0.5), Layout("HW", (24, 192)))
    crops, error_ratio = folds._typical_crops(data, kinds_of_gap(data), 24**2, 4, None)
    in_crops = torch.stack([crop.of(roughness.expand(24, -1)) for crop in crops]).square()
    # The two roughest eighths have 5 parts in 11 of the error.
    assert (in_crops.mean((1, 2)) > 1.5).tolist() == [False, False, True, True]
    assert error_ratio * float(in_crops.mean()) == pytest.approx(11 / 8, rel=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_scattered_gaps_at_the_borders_are_not_taken_for_holes(seed):
    mask = tc.data.entry_mask((60, 60, 60), 0.15, seed=seed)
    data = tc.Observation.of(torch.ones(1, *mask.shape), mask, Layout("HWD", mask.shape))
    assert [gaps.kind.along for gaps in kinds_by_size(data)] == [()]
