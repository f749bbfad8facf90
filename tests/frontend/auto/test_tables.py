"""The default on tables of features: what it finds, the rules that it keeps, and the absolute loss."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.core.layout import Layout
from torchtc.frontend.auto.blending import weights_for
from torchtc.frontend.auto.relations import Relations, find_relations
from torchtc.training import checkpoint

FAST = {"effort": "fast"}


def hidden(x, share=0.2, seed=1):
    gaps = np.random.default_rng(seed).random(x.shape) < share
    return np.where(gaps, np.nan, x), gaps


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def curves(rows=300):
    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, rows)
    return np.c_[u, u**2, np.sin(3 * u), abs(u)] + rng.normal(0, 0.05, (rows, 4))


def test_curves_are_found_and_the_error_is_told():
    table, gaps = hidden(x := curves(400), 0.15)
    result, line = tc.solve(table, uncertainty=True), tc.complete(table, method="autoregressive", layout="XV")
    error, (low, high) = rms((result.value - x)[gaps]), result.interval(0.9)
    assert error < 0.5 * rms((line - x)[gaps])
    assert 1 / 1.5 < result.rmse / error < 1.5
    assert 0.84 < ((low <= x) & (x <= high))[gaps].mean() < 0.97


def test_one_gaussian_is_left_to_one_gaussian():
    rng = np.random.default_rng(0)
    result = tc.solve(hidden(rng.normal(size=(300, 3)) @ rng.normal(size=(3, 6)) + rng.normal(0, 0.3, (300, 6)))[0])
    assert result.chosen == ("mixture (no axis ordered, one Gaussian)",)


def test_the_stored_choice_makes_the_same_result_with_its_rules(tmp_path):
    x = curves(150)
    table = torch.from_numpy(hidden(np.c_[x, x[:, 0] - x[:, 2], np.exp(2 * x[:, 0])])[0])
    result = tc.solve(table, **FAST)
    checkpoint.save(result.model, tmp_path / "model.pt")
    assert "similar_rows" in result.chosen[0]
    torch.testing.assert_close(checkpoint.load(tmp_path / "model.pt")(table[None])[0], result.value)


def test_tables_in_a_batch_are_independent_whatever_their_units_and_bounds():
    x = np.stack([curves(120), np.exp(2 * curves(120))])
    tables, high = hidden(x)[0], x.max((1, 2), keepdims=True)
    together = tc.solve(tables, layout="BXV", bounds=(None, high), uncertainty=True, **FAST)
    for k, table in enumerate(tables):
        alone = tc.solve(4 * table, layout="XV", bounds=(None, 4 * high[k]), uncertainty=True, **FAST)
        np.testing.assert_allclose(alone.value / 4, together.value[k], rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(alone.interval()[1] / 4, together.interval()[1][k], rtol=1e-2, atol=1e-3)


def test_a_quantity_that_spans_decades_is_off_by_a_factor_and_so_is_its_interval():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 2, (400, 1)) * [1, 1.5, 0] + rng.normal(0, 0.3, (400, 3))
    x, gaps = np.exp(logs), np.arange(400) % 3 == 0
    table = x.copy()
    table[gaps, 0] = np.nan
    result = tc.solve(table, uncertainty=True, **FAST)
    line = np.polyval(np.polyfit(logs[~gaps, 1], logs[~gaps, 0], 1), logs[gaps, 1])
    value, low, high = (own[gaps, 0] for own in (result.value, *result.interval(0.9)))
    assert rms(np.log(value) - logs[gaps, 0]) < 1.1 * rms(line - logs[gaps, 0])
    assert np.median(high / value) == pytest.approx(np.median(value / low), 0.01)
    assert 0.83 < ((low <= x[gaps, 0]) & (x[gaps, 0] <= high)).mean() < 0.97
    # The few largest fills decide the true error, so the estimate is compared with its expected value.
    assert result.rmse == pytest.approx(rms(line - logs[gaps, 0]) * rms(value), 0.3)


def test_ratings_stay_on_their_scale_unless_bounds_say_otherwise():
    rng = np.random.default_rng(0)
    ratings = hidden((3.6 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50))).round().clip(1, 5), 0.6)[0]
    kept, free = (tc.complete(ratings, bounds=bounds, **FAST) for bounds in (None, (None, None)))
    assert free.max() > 5.2
    np.testing.assert_array_equal(kept, free.clip(1, 5))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_counts_add_up_to_their_total_in_whole_numbers(dtype):
    rng = np.random.default_rng(0)
    parts = np.array([rng.multinomial(total, rng.dirichlet([6, 3, 1])) for total in rng.integers(10, 400, 150)])
    table, gaps = hidden(x := np.c_[parts.sum(1), parts])
    result = tc.complete(pd.DataFrame(table, columns=["total", "oak", "ash", "yew"], dtype=dtype), **FAST).to_numpy()
    np.testing.assert_array_equal(result[gaps.sum(1) == 1], x[gaps.sum(1) == 1])
    np.testing.assert_array_equal(result[:, 0], result[:, 1:].sum(1))
    assert result.min() >= 0 and not (result % 1).any()


def test_an_exact_relation_outranks_the_sign_of_the_readings():
    sales, costs = np.random.default_rng(0).uniform([50, 20], [100, 60], (100, 2)).T
    table = np.c_[sales, costs, np.where(sales - costs < 10, np.nan, sales - costs)]
    assert (sales < costs).any()
    np.testing.assert_allclose(tc.complete(table, **FAST)[:, 2], sales - costs, atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 2))
def test_fills_move_the_least_that_makes_the_relations_hold(seed, count):
    rng = np.random.default_rng(seed)
    free = rng.normal(size=(80, 4)) * 10.0 ** rng.integers(-2, 3, 4)
    slopes = rng.uniform(0.5, 2, (4, count)) / free.std(0)[:, None]
    x, seen = np.c_[free, free @ slopes + 7], rng.random((80, 4 + count)) > 0.12
    guess = x + ~seen * rng.normal(0, 0.05, x.shape) * x.std(0)
    filled = torch.from_numpy(guess)[None]
    data = tc.Observation.of(filled, torch.from_numpy(seen)[None], Layout("XV", x.shape))
    result = Relations.of(data, filled, (-np.inf, np.inf)).prox(filled, 1.0, data)[0].numpy()
    relations = np.r_[slopes, -np.eye(count)].T * guess.std(0)
    for row, own, got in zip(guess, seen, result, strict=True):
        move = np.linalg.lstsq(relations[:, ~own], -7 - relations @ (row / guess.std(0)))[0]
        np.testing.assert_allclose(((got - row) / guess.std(0))[~own], move, atol=1e-5)
        np.testing.assert_array_equal(got[own], row[own])


@pytest.mark.parametrize("fault", ["noise", "one row", "few rows"])
def test_a_relation_that_is_not_exact_or_could_be_chance_is_not_imposed(fault):
    rng = np.random.default_rng(0)
    x, seen = rng.normal(size=(400, 3)), np.ones((400, 4), bool)
    x, seen[0, 3] = np.c_[x, x.sum(1)], False
    assert len(find_relations(x, seen)[0]) == 1
    x[:, 3] += {"noise": rng.normal(0, 1e-3, 400), "one row": np.arange(400) == 399, "few rows": 0}[fault]
    seen[8:, 3] = fault != "few rows"
    assert not len(find_relations(x, seen)[0])


def test_a_column_that_one_member_fills_exactly_does_not_decide_for_the_others():
    rng, variable = np.random.default_rng(0), np.arange(800) % 4
    errors = rng.normal(size=(2, 800)) * np.array([[1, 1, 1, 1], [1e-4, 3, 3, 3]])[:, variable]
    weights = weights_for(errors, variable, 4, np.inf, [False] * 2, [False] * 2, unordered=True)
    assert weights[1, 0] > 0.99
    np.testing.assert_allclose(weights[0, 1:], 0.9, atol=0.1)


def test_the_blend_for_the_absolute_error_is_near_the_best_one():
    rng = np.random.default_rng(0)
    errors = np.stack([rng.normal(0, 0.1, 2000) + 8 * (rng.random(2000) < 0.05), rng.normal(size=2000)])
    best = scipy.optimize.minimize_scalar(lambda w: abs([w, 1 - w] @ errors).mean(), bounds=(0, 1)).fun
    squared, absolute = (
        abs(
            weights_for(errors, np.zeros(2000, int), 1, np.inf, [False] * 2, [False] * 2, absolute=own).T @ errors
        ).mean()
        for own in (False, True)
    )
    assert absolute < 1.03 * best < 0.8 * squared


@pytest.mark.parametrize("kind", ["table", "series"])
def test_the_absolute_loss_lowers_the_absolute_error(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 1)) + 6 * (rng.random((600, 3)) < 0.2) + rng.normal(0, 0.2, (600, 3))
    table, gaps = hidden(x := x if kind == "table" else 6 * (rng.random(1500) < 0.2) + rng.normal(0, 0.2, 1500))
    squared, absolute = (tc.complete(table, loss=loss, **FAST) for loss in ("squared", "absolute"))
    assert abs(absolute - x)[gaps].mean() < 0.85 * abs(squared - x)[gaps].mean()
