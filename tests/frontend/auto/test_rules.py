"""What every reading obeys holds in the fills and their intervals, unless chance could explain it."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.cli import main
from torchtc.core.layout import Layout
from torchtc.frontend.auto.rules import RULES, obeying

FAST = {"effort": "fast"}


def rules_of(x, letters="T"):
    data = tc.Observation.of(torch.as_tensor(x)[None], None, Layout(letters, x.shape))
    return obeying(data.filled(), data, RULES, None).names[0]


def solar(days=12):
    hours, rng = np.arange(24 * days) % 24, np.random.default_rng(0)
    x = np.sin((hours - 6) / 12 * np.pi).clip(0).round(9) * rng.uniform(300, 900, len(hours))
    return x, np.where(np.arange(len(x)) % 100 > 80, np.nan, x)


@given(st.integers(0, 999), st.sampled_from([1, -1]))
def test_a_counter_never_turns_back_whatever_the_first_result(seed, sign):
    rng = np.random.default_rng(seed)
    x = np.c_[sign * (rng.random(80) * (rng.random(80) < 0.7)).cumsum(), rng.normal(size=80)]
    data = tc.Observation.of(
        torch.from_numpy(x)[None], torch.from_numpy(rng.random((1, 80, 2)) < 0.7), Layout("TV", x.shape)
    )
    guess = data.impose(torch.from_numpy(x + rng.normal(0, 3, x.shape))[None])
    value, _, (names,) = obeying(guess, data, ["never falls", "never rises"], None)
    assert names == (("never falls",) if sign > 0 else ("never rises",))
    assert (sign * value[0, :, 0].diff() >= 0).all()
    assert torch.equal(value[data.mask], data.values[data.mask]) and torch.equal(value[..., 1], guess[..., 1])
    assert (value[0].numpy() - x).std() <= (guess[0].numpy() - x).std()


@pytest.mark.parametrize("options", [{}, {"memory": 500_000}])
def test_a_meters_intervals_lie_between_its_readings(options):
    rng = np.random.default_rng(0)
    x = 500 + (rng.gamma(2, 1, 300) * (rng.random(300) < 0.3)).cumsum()
    y = pd.Series(np.where(np.arange(300) % 40 // 8 == 2, np.nan, x))
    result = tc.solve(y.to_numpy(), uncertainty=True, **FAST, **options)
    low, high = result.interval(0.99)
    assert "never falls" in result.rules[0] and (np.diff(result.value) >= 0).all()
    assert (low >= y.ffill()).all() and (high <= y.bfill().fillna(np.inf)).all()


def test_nights_are_dark_and_certain_unless_the_rules_are_off():
    x, y = solar()
    night = (x == 0) & (y != y)
    result = tc.solve(y, uncertainty=True, **FAST)
    assert result.rules == (("never negative", "the same at this phase"),)
    assert not any(t[night].any() for t in (result.value, result.std, *result.interval()))
    free = tc.solve(y, rules=False, **FAST)
    assert free.rules == ((),) and free.value[night].any()
    np.testing.assert_allclose(result.model(torch.from_numpy(y)[None])[0], result.value, atol=1e-3)


def test_the_phase_goes_by_the_time_where_rows_are_absent():
    x, y = solar()
    rows = np.flatnonzero(np.arange(len(x)) % 37 > 0)
    assert not tc.complete(y[rows], coords={0: rows}, **FAST)[x[rows] == 0].any()


def test_chance_makes_no_rule():
    rng = np.random.default_rng(0)
    assert rules_of(np.array([1.0, 2, 3, np.nan, 5, 6, 8])) == ()
    # It rains mostly in the afternoon, but no hour is dry for sure.
    chance = np.where(np.arange(24 * 20) % 24 == 15, 0.9, 0.03)
    assert rules_of(rng.exponential(5, len(chance)) * (rng.random(len(chance)) < chance)) == ("never negative",)
    by_size = pd.DataFrame(rng.normal(size=(60, 2))).mask(rng.random((60, 2)) < 0.1).sort_values(0).to_numpy()
    assert rules_of(by_size, "?V") == ()


def test_a_tables_rules_are_named_and_can_be_turned_off(folder, capsys):
    parts = np.random.default_rng(0).integers(0, 90, (60, 2)).astype(float)
    frame = pd.DataFrame(np.c_[parts, parts.sum(1)], columns=["a", "b", "total"])
    frame.iloc[::7, :2] = np.nan
    assert tc.solve(frame, **FAST).rules == (("never negative", "exact relations", "whole numbers"),)
    frame.to_csv("in.csv", index=False)
    assert main(["complete", "in.csv", "-o", "out.csv", "--effort", "fast", "--no-rules", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rules"] == []
    assert (pd.read_csv("out.csv") % 1).any(axis=None)
