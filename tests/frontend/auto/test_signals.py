"""Tones, recurring shapes, and gaps that lie in unusual places or follow a pattern."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchtc as tc
from tests.samples import crop
from torchtc.cli import main
from torchtc.core.layout import Layout
from torchtc.models.gaps.kinds import kinds_by_size
from torchtc.models.gaps.rims import copies_in_like_places, in_unusual_places
from torchtc.models.statistical.dynamics import Lags, fit


def chord(size=1200, seed=0):
    rng = np.random.default_rng(seed)
    frequencies = np.outer([0.141, 0.187, 0.236], [1, 2, 3, 4]).ravel()
    return np.sin(np.outer(np.arange(size), frequencies) + rng.uniform(0, 7, 12)).mean(1) + rng.normal(0, 0.002, size)


def outages(size, length, every):
    return (np.arange(size) + every // 2) % every < length


def missed(x, gaps, **options):
    result = tc.solve(np.where(gaps, np.nan, x), **options)
    return np.sqrt(np.mean((result.value - x)[gaps] ** 2)), result


def test_the_default_carries_a_chord_through_dropouts():
    error, result = missed(chord(), outages(1200, 30, 310), effort="fast")
    assert error < 0.1 * chord().std() and "spectral" in result.chosen[0]


def test_windows_follow_a_spectrum_that_changes():
    t = np.arange(2048)
    x, gaps = np.sin(0.2 * t + 3e-4 * t**2), outages(2048, 8, 150)
    short, whole = (missed(x, gaps, method="spectral", window=window)[0] for window in (128, 4096))
    assert short < 0.03 and short < whole / 3


def test_wavefronts_go_on_through_dead_traces():
    times, traces = np.mgrid[:64, :32]
    x = sum(
        (1 - 2 * u) * np.exp(-u) for u in ((0.35 * (times - a - b * traces)) ** 2 for a, b in ((8, 1.5), (55, -1.2)))
    )
    dead = np.isin(traces, [3, 4, 9, 13, 14, 15, 21, 24, 25, 28])
    error, result = missed(x, dead, layout="HW", effort="fast")
    assert error < 0.03 and "spectral" in result.chosen[0]


def test_spectral_learns_its_steps():
    x, mask = torch.from_numpy(chord(256))[None], tc.data.entry_mask((1, 256), 0.6)
    model = tc.get_model("spectral", max_iter=6, tol=0, learn="all")
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.05), []
    for _ in range(10):
        optimiser.zero_grad()
        (loss := (model(x, mask) - x).square().mean()).backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]


def test_an_autoregression_takes_the_lags_that_each_sample_supports():
    walk, gaps = np.random.default_rng(0).normal(size=600).cumsum(), outages(600, 30, 310)
    tones = chord(600)
    batch = np.where(gaps, np.nan, np.stack([walk, tones]))
    result = tc.solve(batch, layout="BT", method="autoregressive")
    assert (result.details["lags"] > 0).sum(1).tolist() == [10, 74]
    assert (result.value[1] - tones)[gaps].std() < missed(tones, gaps, method="autoregressive", lags=range(1, 11))[
        0
    ] / 3
    np.testing.assert_allclose(result.value[0], tc.complete(batch[0], method="autoregressive"), atol=1e-8)


def test_many_lags_as_one_filter_are_the_same_sum():
    z, e = torch.randn(1, 2, 2, 340, dtype=torch.float64), torch.randn(1, 2, 2, 300, dtype=torch.float64)
    quick = fit(z, torch.ones_like(e[:, :1, :1]), Lags.of(40, [list(range(40, 10, -1))], z))
    plain = quick._replace(first=None, response=None)
    assert quick.response is not None
    torch.testing.assert_close(quick.innovations(z), plain.innovations(z))
    torch.testing.assert_close(quick.innovations_adjoint(e), plain.innovations_adjoint(e))


@pytest.mark.parametrize("method", ["auto", "nonlocal"])
def test_a_gap_gets_the_beat_that_it_hides(method):
    rng = np.random.default_rng(0)
    since = np.arange(1200)[:, None] - rng.normal(55, 5, 24).cumsum()
    x = (np.exp(-((since / 2.5) ** 2)) + 0.3 * np.exp(-(((since - 15) / 5) ** 2))).sum(1) + rng.normal(0, 0.01, 1200)
    gaps = outages(1200, 12, 131)
    assert x[gaps].max() > 0.9
    assert missed(x, gaps, method=method)[0] < 0.04


def stars():
    rows, columns = np.mgrid[:48, :48]
    peaks = {(10, 11): 900, (36, 12): 20, (12, 37): 30, (35, 34): 25}
    x = sum(peak * np.exp(-((rows - a) ** 2 + (columns - b) ** 2) / 8) for (a, b), peak in peaks.items())
    return x + np.random.default_rng(0).normal(10, 0.1, x.shape)


def test_copies_of_a_saturated_core_go_on_a_star_and_those_of_an_ordinary_hole_anywhere():
    x = torch.from_numpy(stars())[None]
    data, hole = tc.Observation.of(x, x < 300, Layout("HW", (48, 48))), (x < 300).roll(12, 1)
    (gaps,) = kinds_by_size(data)
    assert in_unusual_places(gaps, data)
    assert x[copies_in_like_places(gaps, 0.1, data, 0)].max() > 29
    ordinary = tc.Observation.of(x, hole, data.layout)
    assert not in_unusual_places(kinds_by_size(ordinary)[0], ordinary)


def test_a_saturated_star_is_a_peak_and_its_error_is_in_doubt():
    gaps = stars() > 300
    with pytest.warns(tc.UncertaintyWarning, match="unlike any that is observed"):
        assert missed(stars(), gaps)[1].value[gaps].min() > 270


@pytest.mark.filterwarnings("ignore::torchtc.UncertaintyWarning")
def test_the_absolute_error_keeps_a_hole_on_an_outline_out_of_mid_air():
    rows, columns = np.mgrid[:48, :64]
    near = (np.hypot(rows - 22, columns - 17) < 11) | (np.hypot(rows - 26, columns - 46) < 11)
    x = np.where(near, 1000, 3000 + 4.0 * columns)
    gaps = ndimage.binary_dilation(near ^ ndimage.binary_erosion(near), iterations=2) & (columns < 24)
    fills = missed(x, gaps, loss="absolute", effort="fast")[1].value[gaps]
    assert not ((fills > 1050) & (fills < 2950)).any()


def test_the_error_of_a_regular_pattern_is_not_overstated():
    x, gaps = crop(64).numpy(), np.ones((3, 64, 64), bool)
    gaps[0, ::2, ::2] = gaps[1, 1::2, ::2] = gaps[1, ::2, 1::2] = gaps[2, 1::2, 1::2] = False
    walk = np.random.default_rng(0).normal(size=2000).cumsum()
    for truth, hidden, factor in ((x, gaps, 1.5), (walk, np.arange(2000) % 2 == 1, 1.1)):
        error, result = missed(truth, hidden, effort="fast", uncertainty=True)
        assert 1 / factor < result.rmse / error < factor
        assert 1 / factor < np.sqrt(np.mean(result.std[hidden] ** 2)) / error < factor


@pytest.mark.parametrize("period", [24, 37.7])
def test_phases_that_are_never_read_do_not_jump_to_the_mean(period):
    x = np.sin(2 * np.pi * np.arange(400) / period)
    assert missed(x, x > 0.8, method="autoregressive")[0] < 0.1


def test_every_other_reading_is_not_filled_with_an_alias():
    t = np.arange(2400)
    x = np.sin(t / 7) + np.sin(t / 11.3) + np.sin(t / 17.9) + np.sin(t / 4.1)
    assert missed(x, t % 2 == 1, effort="fast")[0] < 0.02


def test_an_axis_keeps_its_order_where_no_two_readings_are_neighbours():
    """Entries two steps apart differ as much as distant ones do, as along a row of windows."""
    rows, columns = np.mgrid[:40, :64]
    x = np.sin(columns * np.pi / 5) + np.sin(rows / 5) / 2 + np.array([1, 1.1, 1.2])[:, None, None]
    assert missed(x, rows % 2 + columns % 2 != np.arange(3)[:, None, None], effort="fast")[0] < 0.1


def peak(centre=200, sign=1, length=400):
    t = np.linspace(0, 400, length)
    x = (
        np.random.default_rng(0).normal(0, 0.05, length)
        + 0.2 * np.sin(t / 9)
        + 10 * np.exp(-(((t - centre) / 15) ** 2))
    )
    return sign * x, x > 1


@pytest.mark.parametrize("shape", [{}, {"sign": -1}, {"centre": 398}, {"length": 10_000}], ids=str)
def test_a_hidden_peak_has_an_infinite_error_and_an_ordinary_gap_has_not(shape):
    x, gaps = peak(**shape)
    with pytest.warns(tc.UncertaintyWarning, match="estimated error is infinite"):
        result = tc.solve(np.where(gaps, np.nan, x), uncertainty=True, effort="fast")
    low, high = result.interval(0.9)
    assert result.rmse == np.inf
    assert ((low <= x) & (x <= high)).all()
    assert (result.std[~gaps] == 0).all()
    assert tc.solve(np.where(np.roll(gaps, -len(x) // 4), np.nan, x), effort="fast").rmse < 1


@pytest.mark.filterwarnings("ignore::torchtc.UncertaintyWarning")
def test_an_infinite_error_survives_tiles_and_the_command_line(folder, capsys):
    x, gaps = peak()
    np.save("in.npy", np.where(gaps, np.nan, x))
    tiled = tc.solve(np.load("in.npy"), uncertainty=True, effort="fast", memory=300_000)
    assert tiled.details["tiles"] > 1
    assert (tiled.std[gaps] == np.inf).all()
    flags = ["--effort", "fast", "--std", "std.csv", "--preview", "seen.png"]
    assert main(["complete", "in.npy", "-o", "out.npy", *flags]) == 0
    assert "RMSE on the missing entries: inf" in capsys.readouterr().out
    assert (np.loadtxt("std.csv")[gaps] == np.inf).all()
