import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtc.functional.multilevel import coarsen, refine
from torchtc.models.gaps.runs import depth, interpolate, spline_bends, widened
from torchtc.models.preparation.seasons import find_periods, seasons


@given(st.integers(2, 20), st.booleans())
def test_coarsening_is_the_adjoint_of_refining(size, periodic):
    fine, coarse = torch.randn(2, size, 3).double(), torch.randn(2, -(-size // 2), 3).double()
    left, right = refine(coarse, 1, size, periodic=periodic) * fine, coarse * coarsen(fine, 1, periodic=periodic)
    torch.testing.assert_close(left.sum(), right.sum())


@given(st.integers(1, 15), st.integers(1, 15), st.integers(0, 9))
def test_depth_and_widening_agree_with_scipy(rows, columns, reach):
    known = torch.rand(rows, columns) < 0.1
    known[rows // 3, columns // 2] = True
    np.testing.assert_array_equal(depth(known, (0, 1)), scipy.ndimage.distance_transform_cdt(~known, "taxicab"))
    np.testing.assert_array_equal(widened(known, (0, 1), reach), scipy.ndimage.distance_transform_cdt(~known) <= reach)


def test_lines_and_splines_agree_with_numpy_and_scipy():
    places, x, known = torch.rand(40).double().cumsum(0), torch.randn(40).double(), torch.rand(40) < 0.6
    known[:2] = False
    lines = interpolate(x, known, 0, places)
    np.testing.assert_allclose(lines, np.interp(places, places[known], x[known]))
    inside = places.clamp(places[known].min(), places[known].max())
    expected = scipy.interpolate.CubicSpline(places[known], x[known], bc_type="natural")(inside)
    np.testing.assert_allclose(lines + spline_bends(x, known, 0, places), expected, atol=1e-4)


HOURS = np.arange(24 * 7 * 12)
DAY = np.sin(2 * np.pi * HOURS / 24).clip(0)


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (0 * HOURS, []),
        (DAY, [24]),
        (DAY * (1 + (HOURS // 24 % 7 < 5)), [24, 168]),
        (np.sin(2 * np.pi * HOURS / 12.42), [12.42]),
        ((5 * DAY).cumsum(), [24]),
    ],
)
def test_periods_are_found_through_noise_and_gaps(signal, expected):
    x = torch.tensor(signal + 0.2 * np.random.default_rng(0).normal(size=len(HOURS)))[None]
    weight = (torch.rand(x.shape) < 0.8).double()
    assert find_periods((x * weight)[None], weight[None])[0] == pytest.approx(expected, rel=2e-3)


def test_a_profile_keeps_what_repeats_and_drops_what_is_chance():
    noise = torch.randn(1, 1, len(HOURS)).double()
    plain = (noise.view(-1, 24).mean(0) - noise.mean()).std()
    assert seasons(noise, torch.ones_like(noise), [[24]]).std() < 0.6 * plain
    error = seasons(noise + 3 * torch.tensor(DAY), torch.ones_like(noise), [[24]]) - 3 * torch.tensor(DAY - DAY.mean())
    assert error.std() < 1.2 * plain


def test_each_sample_of_a_batch_keeps_its_own_periods():
    periods = [[24], [12.42], [], [13.3], [24, 168]]
    waves = torch.tensor(np.array([[np.sin(2 * np.pi * HOURS / own[0]) if own else 0 * HOURS] for own in periods]))
    x = waves + 0.1 * torch.randn(waves.shape)
    together = seasons(x, torch.ones_like(x), periods)
    assert (together - waves).std(2).max() < 0.05
    for row, own in enumerate(periods):
        torch.testing.assert_close(together[row, None], seasons(x[row, None], torch.ones_like(x[:1]), [own]))
