"""The default on outages, cycles, mixed units and voids, and its estimate of the error."""

import numpy as np
import pytest
import torch

import torchtc as tc
from benchmarks.gaps import cases, outcome
from torchtc.core.layout import Layout
from torchtc.frontend.auto.axes import described
from torchtc.frontend.auto.effort import EFFORTS
from torchtc.frontend.auto.facts import Aim, Facts
from torchtc.frontend.auto.folds import Crop, Folds
from torchtc.frontend.auto.trial import trials_of
from torchtc.models.gaps.kinds import Gaps, kinds_by_size, kinds_of_gap, split_by_size
from torchtc.models.gaps.runs import bracket

STUDY = {name: case for name, *case in cases(0)}


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def sample(y, letters=None):
    return tc.Observation.of(torch.tensor(y)[None], None, Layout.of(letters, y.shape))


def trial_of(y, folds):
    data = sample(y)
    kinds, planned = split_by_size(data, kinds_of_gap(data)), {0: Folds(0.1, (Crop(y.shape, (0,)),) * folds)}
    return trials_of(data, kinds, planned, [None], Facts.of(data, kinds, EFFORTS["balanced"], Aim()))[1][0]


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("random walk, runs of 24", 1.1),
        ("weather, runs of 100", 0.85),
        ("logger, runs of 24", 0.5),
        ("related features, scattered", 0.35),
        ("terrain, discs of 6", 0.95),
    ],
)
def test_cases_of_the_study(name, most):
    result = outcome(name, *STUDY[name])
    assert result.over_simple < most
    assert 1 / 1.5 < result.estimated_over_true < 1.5
    assert 0.83 < result.coverage < 0.96


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_a_line_stays_straight_and_a_cycle_goes_on(effort):
    hours, gaps = np.arange(720.0), np.abs(np.arange(720) - 300) < 36
    assert rms(tc.complete(hours, ~gaps, effort=effort) - hours) < 0.01
    cycle = np.sin(2 * np.pi * hours / 24) ** 3
    result = tc.solve(cycle + np.random.default_rng(0).normal(0, 0.1, 720), ~gaps, effort=effort)
    assert rms((result.value - cycle)[gaps]) < 0.04
    assert float(result.rmse) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("length", [10, 60, 250])
def test_a_long_gap_is_imitated_by_its_like_among_scattered_ones(length):
    y = np.where(np.random.default_rng(0).random(3000) < 0.1, np.nan, np.arange(3000.0))
    y[1000 : 1000 + length] = np.nan
    trial = trial_of(y, 2)
    before, after = bracket(trial.holdout.train.mask, 1)
    assert [bool(test.gaps.kind.along) for test in trial.tests] == [True, False]
    runs = (after - before - 1).flatten()[trial.tests[0].places]
    assert 0.9 * length <= runs.median() <= 1.3 * length
    assert trial.unmatched == 0


def test_a_gap_at_the_end_is_imitated_there():
    y = np.where(np.arange(600) < 540, np.arange(600.0), np.nan)
    (test,) = trial_of(y, 1).tests
    assert test.places.tolist() == list(range(480, 540))


def test_a_gap_too_long_to_imitate_gets_a_warning_and_a_larger_estimate():
    x, mask = np.random.default_rng(0).normal(size=600).cumsum(), np.abs(np.arange(600) - 300) > 220
    with pytest.warns(tc.UncertaintyWarning, match="too long to imitate"):
        result = tc.solve(x, mask, effort="fast")
    assert float(result.rmse) == pytest.approx((440 / 6) ** 0.5, rel=0.6)  # that of a Brownian bridge


def test_variables_are_recognised_and_a_picture_or_a_field_is_left_alone():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(200, 12)).cumsum(0)
    for y, expected in [
        (walks, "?V"),
        ((walks * 10.0 ** rng.integers(-4, 4, 12)).T, "V?"),
        (walks.reshape(200, 4, 3)[:, [0, 1, 2, 3, 3, 2]] * [1, 1e3, 1e-2], "??V"),
        (np.add.outer(0.01 * np.arange(40), 5.0 * np.arange(30)), "??"),
        (tc.data.astronaut()[:, :64, :64].numpy(), "C??"),
    ]:
        assert described(sample(y), scalable=True)[0].letters == expected


@pytest.mark.parametrize(("method", "layout"), [("auto", None), ("auto", "TV"), ("smooth", "TV")])
def test_a_variable_with_no_reading_stays_missing(method, layout):
    y = np.random.default_rng(0).normal(size=(80, 3)).cumsum(0) * [1, 50, 1e3]
    y[::7, 0] = y[:, 1] = np.nan
    with pytest.warns(tc.UnfilledWarning, match="Variable 1 .* no reading"):
        result = tc.solve(np.ma.masked_invalid(y), method=method, layout=layout, max_iter=12, tol=0)
    assert np.isnan(result.value.data).sum(0).tolist() == result.value.mask.sum(0).tolist() == [0, 80, 0]


def test_nothing_filled_is_negative_where_nothing_observed_is_unless_bounds_say_so():
    wave = np.sin(np.arange(300) / 6)
    x, mask = (
        np.stack([wave + 0.8, wave + 0.01 * np.cos(np.arange(300))], 1),
        np.stack([wave > -0.8, np.arange(300) % 9 > 0], 1),
    )
    x[np.where(mask[:, 0], wave, 1).argmin(), 0] = 0  # a column with no zero would get none
    with pytest.warns(tc.UncertaintyWarning, match="saturated"):
        kept, free = (tc.complete(x, mask, effort="fast", bounds=bounds) for bounds in (None, (None, None)))
    assert kept[:, 0].min() == 0
    assert kept[~mask[:, 1], 1].min() < -0.9
    assert free[:, 0].min() < -0.1


def test_gaps_are_scattered_if_they_are_so_in_each_variable_and_long_where_they_are():
    rng = np.random.default_rng(0)
    table = np.where(rng.random((3000, 12)) < np.repeat([0.45, 0], [4, 8]), np.nan, 1.0)
    (gaps,) = kinds_by_size(sample(table, "TV"))
    assert gaps.lengths.tolist() == [[1, 1]]
    table[100:300, 7] = np.nan
    assert kinds_by_size(sample(table, "TV"))[0].kind.reach == 63


def test_ratings_beat_the_means_of_rows_and_columns():
    rng = np.random.default_rng(0)
    means = 3 + 0.4 * rng.normal(size=(600, 1)) + 0.4 * rng.normal(size=700)
    x = means + 0.4 * rng.normal(size=(600, 3)) @ rng.normal(size=(3, 700))
    result = tc.solve(x + 0.5 * rng.normal(size=x.shape), mask := rng.random(x.shape) < 0.06)
    assert "sparse_factors" in result.chosen[0]
    assert rms((result.value - x)[~mask]) < 0.5 * rms(means - x)


def test_the_uncertainty_follows_a_brownian_bridge_and_changes_no_value():
    x = np.random.default_rng(0).normal(size=(2, 1500)).cumsum(1) * [[1], [100]]
    mask = np.broadcast_to(np.abs(np.arange(1500) % 250 - 120) > 20, x.shape)
    result = tc.solve(x.T, mask.T, layout="TB", effort="fast", uncertainty=True)
    np.testing.assert_array_equal(result.value, tc.complete(x.T, mask.T, layout="TB", effort="fast"))
    assert not result.std[mask.T].any()
    steps = np.arange(1, 42)
    profile = (result.std[~mask[0]] / [1, 100]).reshape(6, 41, 2).mean((0, 2))
    np.testing.assert_allclose(profile, (steps * (42 - steps) / 42) ** 0.5, rtol=0.3)
    (low, high), (lower, higher) = result.interval(0.5), result.interval(0.999)
    assert (np.diff([lower, low, result.value, high, higher], axis=0)[:, ~mask.T] > 0).all()


def test_asking_for_what_is_not_there():
    x = np.where(np.arange(12) == 5, np.nan, np.arange(12.0))
    with pytest.raises(ValueError, match="uncertainty=True"):
        tc.solve(x).interval(0.9)
    with pytest.raises(ValueError, match="tv has no option 'uncertainty'"):
        tc.solve(x, method="tv", uncertainty=True)
    with pytest.warns(tc.UncertaintyWarning, match="too few"):
        result = tc.solve(x, uncertainty=True)
    assert np.isnan(result.std).nonzero()[0].tolist() == [5]
    with pytest.raises(ValueError, match="level must be"):
        result.interval(90)


def test_lines_with_nothing_observed_end_the_search_for_long_gaps():
    mask = torch.rand(1, 9, 40) < 0.3
    mask[0, 2] = False
    data = tc.Observation.of(torch.rand(mask.shape), mask, Layout("XT", (9, 40)))
    kinds = split_by_size(data, [Gaps(~mask, mask, torch.ones(1), torch.ones(1, 2).long())])
    assert torch.equal(sum(gaps.missing.int() for gaps in kinds), (~mask).int())
