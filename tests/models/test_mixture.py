"""The models of a table's rows, against exact conditioning and slow definitions."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.models.statistical import nearby, similar
from torchtc.models.statistical.conditioning import Mixtures
from torchtc.models.statistical.nearby import Nearby
from torchtc.models.statistical.similar import SimilarRows
from torchtc.models.statistical.simple import ColumnMedians, Nearest


def known_mixture(rng, components, columns, apart=1.0):
    roots = rng.normal(size=(components, columns, columns))
    covariances = roots @ roots.swapaxes(1, 2) / columns + 0.05 * np.eye(columns)
    return rng.dirichlet([5] * components), apart * rng.normal(size=(components, columns)), covariances


def conditioned(row, weights, means, covariances):
    """The weights, means and deviations of the gaps under each component, from the covariances of the readings."""
    seen, parts = ~np.isnan(row), []
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        known, across = covariance[seen][:, seen], covariance[~seen][:, seen]
        density = scipy.stats.multivariate_normal(mean[seen], known).pdf(row[seen]) if seen.any() else 1
        gain = across @ np.linalg.inv(known)
        variances = np.diag(covariance[~seen][:, ~seen] - gain @ across.T)
        parts.append((weight * density, mean[~seen] + gain @ (row - mean)[seen], variances**0.5))
    shares, centres, deviations = map(np.array, zip(*parts, strict=True))
    return shares / shares.sum(), centres, deviations


def exact_fill(table, *mixture):
    filled = table.copy()
    for row in filled:
        shares, centres, _ = conditioned(row, *mixture)
        row[np.isnan(row)] = shares @ centres
    return filled


def ours(table, mixtures, **options):
    weights, means, covariances = (torch.from_numpy(np.concatenate(part))[None] for part in zip(*mixtures, strict=True))
    rows, sizes = torch.from_numpy(table)[None], tuple(len(mixture[0]) for mixture in mixtures)
    return Mixtures(sizes, weights, means, covariances.inverse()).fill(rows.nan_to_num(), rows == rows, **options)[0]


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@given(st.integers(0, 999), st.sampled_from([1, 2, 5, 40]), st.sampled_from([0, 0.3, 0.8]))
def test_the_fills_are_the_mean_of_the_exact_conditional_means(seed, columns, missing):
    rng = np.random.default_rng(seed)
    mixtures = [known_mixture(rng, size, columns, 0.3) for size in (3, 1)]
    table = np.where(rng.random((9, columns)) < missing, np.nan, rng.normal(size=(9, columns)))
    expected = np.mean([exact_fill(table, *mixture) for mixture in mixtures], 0)
    np.testing.assert_allclose(ours(table, mixtures), expected, atol=1e-8)


def test_the_median_halves_the_exact_conditional_distribution():
    rng = np.random.default_rng(0)
    mixture, table = known_mixture(rng, 4, 3, 2), np.where(rng.random((20, 3)) < 0.5, np.nan, rng.normal(size=(20, 3)))
    for row, filled in zip(table, ours(table, [mixture], median=True).numpy(), strict=True):
        shares, centres, deviations = conditioned(row, *mixture)
        np.testing.assert_allclose(shares @ scipy.stats.norm.cdf(filled[np.isnan(row)], centres, deviations), 0.5, 1e-5)


def test_a_fit_comes_near_the_mixture_that_drew_the_rows():
    rng = np.random.default_rng(1)
    weights, means, covariances = mixture = known_mixture(rng, 4, 5, 3)
    x = np.array([rng.multivariate_normal(means[k], covariances[k]) for k in rng.choice(4, 800, p=weights)])
    gaps = (rng.random(x.shape) < 0.3) & (np.arange(5) > 0)
    table = np.where(gaps, np.nan, x)
    best = rms((exact_fill(table, *mixture) - x)[gaps])
    assert rms((tc.complete(table, method="mixture", layout="XV") - x)[gaps]) < 1.06 * best
    assert rms((tc.complete(table, method="mixture", layout="XV", components=1) - x)[gaps]) > 1.25 * best


def test_one_component_reaches_the_closed_form_of_a_monotone_pattern():
    x = np.random.default_rng(0).normal(size=(300, 3)) @ [[1, 2, 3], [0, 1, -1], [0, 0, 0.5]]
    design, table = np.c_[np.ones(300), x[:, :2]], x.copy()
    table[200:, 2] = np.nan
    result = tc.complete(table, method="mixture", layout="XV", components=1, tol=1e-6)
    np.testing.assert_allclose(result[200:, 2], design[200:] @ np.linalg.lstsq(design[:200], x[:200, 2])[0], atol=1e-4)


def test_a_fit_to_some_rows_fills_all_and_follows_a_curve():
    u = np.random.default_rng(0).uniform(-2, 2, 2000)
    table = np.c_[u, np.where(np.arange(2000) % 4 == 0, np.nan, u**2)]
    assert rms(
        tc.complete(table, method="mixture", layout="XV", fitted_rows=400)[::4, 1] - u[::4] ** 2
    ) < 0.05 * np.std(u**2)


@pytest.mark.parametrize("options", [{"components": 0}, {"components": []}, {"fitted_rows": 1.5}, {"loss": "l1"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tc.get_model("mixture", **options)


@pytest.mark.parametrize("median", [False, True])
def test_similar_rows_follow_their_formula(monkeypatch, median):
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(30, 2)), rng.integers(0, 2, 30)]
    table[rng.random(table.shape) < 0.2] = np.nan
    weights = np.array([[0, -2, 1], [-1, 0, 3], [-0.5, -1.5, 0]])
    monkeypatch.setattr(similar, "_learned", lambda *_: torch.from_numpy(weights))
    ranks = (scipy.stats.rankdata(table, axis=0, nan_policy="omit") - 0.5) / (table == table).sum(0)
    positions, expected = (table / np.nanstd(table, 0) + 12**0.5 * ranks) / 2, table.copy()
    for i, t in np.argwhere(np.isnan(table)):
        features = np.c_[np.nan_to_num(abs(positions - positions[i])[:, :2], nan=0.7), table[:, 2] == table[i, 2]]
        readings, shares = (own[~np.isnan(table[:, t])] for own in (table[:, t], np.exp(features @ weights[t])))
        middle = readings[(abs(readings[:, None] - readings) @ shares).argmin()]
        expected[i, t] = middle if median else shares @ readings / shares.sum()
    result = SimilarRows(layout="XV", median=median)(torch.from_numpy(table)[None])[0]
    np.testing.assert_allclose(result, expected, atol=1e-9)


def test_similar_rows_learn_which_column_tells_and_pass_gradients_to_the_readings():
    rng = np.random.default_rng(0)
    town, gaps = rng.integers(0, 40, 400), np.arange(400) % 5 == 0
    tax = rng.normal(size=40)[town]
    table = torch.tensor(np.c_[np.where(gaps, np.nan, tax), town, rng.normal(size=(400, 4))], requires_grad=True)
    result = SimilarRows(layout="XV", gradient="fixed_fit")(table[None])[0, :, 0]
    assert rms(result.detach()[gaps].numpy() - tax[gaps]) < 0.15
    (gradient,) = torch.autograd.grad(result[0], table)
    assert gradient[town == town[0], 0].sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("block", [64, 1024])
def test_nearby_rows_interpolate_like_a_spline_and_across_the_date_line(monkeypatch, block):
    monkeypatch.setattr(nearby, "_BLOCK", block)
    rng = np.random.default_rng(0)
    places, gaps = rng.uniform([178.5, -1.5], [181.5, 1.5], (400, 2)), np.arange(400) % 5 == 0
    x = np.sin(2 * places[:, 0]) * np.cos(2 * places[:, 1]) + rng.normal(0, 0.03, 400)
    spline = scipy.interpolate.RBFInterpolator(places[~gaps], x[~gaps])(places[gaps])
    table = np.c_[np.where(gaps, np.nan, x), (places[:, 0] + 180) % 360 - 180, places[:, 1]]
    result = Nearby(layout="XV", places=(1, 2))(torch.from_numpy(table)[None])[0, gaps, 0].numpy()
    assert rms(result - x[gaps]) < 1.1 * rms(spline - x[gaps])


@given(st.integers(0, 999), st.sampled_from([(14,), (6, 7)]))
def test_the_nearest_reading_is_one_that_is_the_fewest_steps_away(seed, shape):
    x, mask = torch.arange(np.prod(shape)).view(shape).double(), tc.data.entry_mask(shape, 0.3, seed=seed)
    mask.view(-1)[seed % x.numel()] = True
    sources = Nearest(layout="HW"[: len(shape)])(x[None], mask).round().long().flatten()
    places = np.argwhere(np.ones(shape))
    steps = abs(places[:, None] - places).sum(2)
    assert mask.flatten()[sources].all()
    np.testing.assert_array_equal(steps[np.arange(len(steps)), sources], steps[:, mask.flatten()].min(1))


def test_column_medians():
    table = np.random.default_rng(0).lognormal(size=(10, 3))
    table[[0, 1, 2], [0, 1, 2]] = np.nan
    result = ColumnMedians(layout="XV")(torch.from_numpy(table)[None])[0]
    np.testing.assert_allclose(result.diagonal(), np.nanmedian(table, 0))
