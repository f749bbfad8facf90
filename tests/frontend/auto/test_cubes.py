"""Cubes under mixed noise: a level for each band, the subspace, and faulty fibres."""

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import crop
from torchtc.cli import main
from torchtc.models.cubes.factors import fitted


def cube(bands=48, side=32):
    """Three materials with smooth spectra, mixed as the colours of a picture are."""
    responses = np.exp(-(((np.linspace(0, 1, bands)[:, None] - [0.8, 0.5, 0.2]) / 0.3) ** 2))
    return np.einsum("chw,sc->hws", crop(side).numpy(), responses / 1.6)


def rms(error, axis=None):
    return np.sqrt(np.mean(np.square(np.asarray(error)), axis))


def noisy(x, seed=0):
    rng = np.random.default_rng(seed)
    levels = rng.uniform(0.01, 0.12, x.shape[-1])
    return x + levels * rng.normal(size=x.shape), levels


def test_factor_analysis_finds_the_covariance_that_made_the_data():
    rng = np.random.default_rng(0)
    loadings, levels = rng.normal(size=(24, 3)), rng.uniform(0.1, 1, 24)
    x = torch.tensor(2 + rng.normal(size=(1, 6000, 3)) @ loadings.T + levels * rng.normal(size=(1, 6000, 24)))
    weight = (torch.rand(x.shape) < 0.6).double()
    found = fitted(x * weight, weight)
    covariance = found.loadings[0] @ found.loadings[0].T + found.variance[0, 0].diag()
    expected = np.cov(x[0].T)
    assert np.linalg.norm(covariance.numpy() - expected) < 0.02 * np.linalg.norm(expected)
    np.testing.assert_allclose(found.mean[0, 0], x[0].mean(0), atol=0.05)


@pytest.mark.parametrize("layout", ["HWS", "SHW"])
def test_the_default_beats_the_projection_on_the_true_components(layout):
    x = cube()
    y, levels = noisy(x)
    basis = np.linalg.svd((x / levels).reshape(-1, 48), full_matrices=False)[2][:3]
    projected = (y / levels) @ basis.T @ basis * levels
    axis = layout.index("S")
    solution = tc.solve(np.moveaxis(y, 2, axis), layout=layout, noise="gaussian")
    assert solution.chosen == ("subspace",)
    assert rms(np.moveaxis(solution.value, axis, 2) - x) < 0.9 * rms(projected - x)
    assert solution.details["sigma"].shape[axis + 1] == 48
    np.testing.assert_allclose(solution.details["sigma"].flatten(), levels, rtol=0.25)


def test_samples_are_independent_and_the_choice_can_be_saved(tmp_path):
    x = cube(side=24)
    y = torch.tensor(np.stack([noisy(x)[0], 7 * (x + np.random.default_rng(1).normal(0, 0.05, x.shape))]))
    together = tc.solve(y, layout="BHWS", noise="gaussian")
    alone = [tc.solve(one, layout="HWS", noise="gaussian") for one in y]
    for i, one in enumerate(alone):
        assert rms(together.value[i] - one.value) < 0.02 * rms(one.value - y[i])
    assert alone[1].details["sigma"].shape == (1,)
    torch.testing.assert_close(together.details["sigma"][1].flatten(), alone[1].details["sigma"].expand(48))
    tc.save(alone[0].model, tmp_path / "model.pt")
    torch.testing.assert_close(tc.load(tmp_path / "model.pt")(y[:1])[0], alone[0].value)


def test_a_clean_cube_with_gaps_gains_from_it(monkeypatch):
    x = cube(side=28)
    mask = np.random.default_rng(0).random(x.shape) < 0.15
    result = tc.complete(x, mask, layout="HWS", effort="fast")
    monkeypatch.setattr("torchtc.frontend.auto.candidates.has_spectra", lambda layout: False)
    assert rms(result - x) < 0.7 * rms(tc.complete(x, mask, layout="HWS", effort="fast") - x)


def test_a_hole_does_not_spoil_the_cleaning_around_it():
    x, mask = cube(side=24), np.ones((24, 24, 48), bool)
    mask[8:13, 8:14] = False
    holed, whole = (tc.complete(noisy(x)[0], m, layout="HWS", noise="gaussian", effort="fast") for m in (mask, None))
    assert rms((holed - x)[mask]) < 1.1 * rms((whole - x)[mask])


def test_a_stripe_through_all_noisy_bands_is_found():
    x = cube()
    y = noisy(x)[0]
    y[:, 12] += 0.3
    solution = tc.solve(y, layout="HWS", noise="gaussian", outliers=True)
    assert solution.outliers[:, 12].all()
    assert rms((solution.value - x)[:, 12]) < 0.03


def test_speckles_dead_lines_and_stripes_cost_little_more_than_the_noise_alone():
    x, rng = cube(), np.random.default_rng(1)
    y = noisy(x)[0]
    speckles, lines = rng.random(x.shape) < 0.1, np.zeros(x.shape, bool)
    ruined = np.where(speckles, rng.random(x.shape) < 0.5, y)
    ruined[:, 5:7, 10], lines[:, 5:7, 10] = 0, True
    ruined[:, 20, 30:33] += 0.3
    ruined[11, :, 3] -= 0.3
    lines[:, 20, 30:33] = lines[11, :, 3] = True
    solution = tc.solve(ruined, layout="HWS", noise="gaussian", outliers=True)
    assert solution.outliers[speckles | lines].all()
    assert solution.outliers[~(speckles | lines)].mean() < 0.002
    assert rms(solution.value - x) < 1.15 * rms(tc.complete(y, layout="HWS", noise="gaussian") - x)


@pytest.mark.parametrize("kind", ["cube", "picture", "bytes"])
def test_a_stripe_is_moved_back_and_keeps_its_detail(kind):
    x = cube(16) + np.random.default_rng(0).normal(0, 0.003, (32, 32, 16)) if kind == "cube" else crop(64)[1].numpy()
    unit = 200 if kind == "bytes" else 1
    x, where = (unit * x).astype(np.uint8 if kind == "bytes" else float), (slice(None), 9, 4)[: x.ndim]
    striped, expected = x.copy(), np.zeros(x.shape, bool)
    striped[where], expected[where] = x[where] + 0.25 * unit, True
    solution = tc.solve(striped, layout="HWS"[: x.ndim], outliers=True)
    np.testing.assert_array_equal(solution.outliers, expected)
    np.testing.assert_array_equal(solution.value[~expected], x[~expected])
    left = solution.value[where].astype(float) - x[where]
    assert np.ptp(left) < 1e-6 and abs(left[0]) <= 0.01 * unit


def test_a_dead_column_is_filled_and_a_mast_is_kept():
    x = crop(48).numpy().copy()
    x[:, :, 10] = np.array([0.1, 0.12, 0.2])[:, None]
    x[:, 20:, 22] = 0
    dead = x.copy()
    dead[:, :, 33], dead[1, 14] = 0, 0.7
    solution = tc.solve(dead, outliers=True)
    assert solution.outliers[dead != x].all()
    assert not solution.outliers[::2, :, 10].any() and not solution.outliers[:, 28:, 22].any()
    assert rms(solution.value - x) < 1.05 * rms(tc.complete(dead, dead == x) - x)


def test_a_rare_material_is_kept_and_a_lone_wrong_reading_is_not(monkeypatch):
    monkeypatch.setattr("torchtc.frontend.auto.outliers.cubes._RANKS", (2, 3, 3, 3))  # too few to fit the material
    x = cube() + np.random.default_rng(0).normal(0, 0.003, (32, 32, 48))
    x[10:12, 20:22, 30:33] += 0.1
    x[25, 5, 8] += 0.3
    assert np.argwhere(tc.solve(x, layout="HWS", outliers=True, method="smooth").outliers).tolist() == [[25, 5, 8]]


def test_a_removed_stripe_has_no_gradient():
    x = crop(64)[1].clone()
    x[:, 9] += 0.25
    with pytest.raises(ValueError, match="offsets of stripes"):
        tc.complete(x.requires_grad_(), outliers=True, method="tv").sum().backward()


def test_the_command_line_reports_and_takes_the_levels(folder, capsys):
    x = cube(12, 24)
    y, levels = noisy(x)
    np.save("cube.npy", y)
    command = ["complete", "cube.npy", "--layout", "HWS", "--noise", "gaussian", "--method", "smooth"]
    assert main([*command, "-o", "given.npy", "--sigma", ",".join(map(str, levels))]) == 0
    assert f"Noise levels: {levels.min():.3g} to {levels.max():.3g}" in capsys.readouterr().out
    expected = tc.complete(y, layout="HWS", noise="gaussian", method="smooth", sigma=levels)
    np.testing.assert_allclose(np.load("given.npy"), expected, atol=1e-6)
