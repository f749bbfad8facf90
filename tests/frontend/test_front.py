import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import covering, crop, smooth
from torchtc.core.masks import aligned
from torchtc.frontend.inspection import settled_layout


@pytest.mark.parametrize(
    ("mask", "shape", "letters", "expected"),
    [
        ((8, 8), (8, 3, 8, 8), "BCHW", (1, 1, 8, 8)),
        ((2, 8, 8), (2, 3, 8, 8), "BCHW", (2, 1, 8, 8)),
        ((8, 8), (8, 8, 8), "HWT", (8, 8, 1)),
        ((8, 9), (8, 9, 20), "???", (8, 9, 1)),
        ((9,), (8, 9), "??", (1, 9)),
        ((8, 8), (8, 8, 8), "???", "ambiguous"),
        ((3, 8, 8), (3, 3, 8, 8), "BCHW", "ambiguous"),
        ((9, 8), (8, 9, 3), "HWC", "does not fit"),
        ((1, 8, 9), (8, 9), "HW", "does not fit"),
    ],
)
def test_mask_alignment(mask, shape, letters, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            aligned(torch.ones(mask), shape, letters)
    else:
        assert aligned(torch.ones(mask), shape, letters).shape == expected


def test_the_batch_axis_may_be_anywhere():
    x, mask = smooth(7, 2, 8), covering((7, 8))
    result = tc.complete(x, mask, method="tv", layout="HBW")
    torch.testing.assert_close(result[:, 1], tc.complete(x[:, 1], mask, method="tv"))


def test_large_integers_keep_every_bit():
    x = np.arange(2**62, 2**62 + 12 * 2**40, 2**40) + 1
    mask = np.arange(12) != 5
    result = tc.complete(x, mask, method="tv")
    assert (result[mask] == x[mask]).all()
    assert x[3] < result[5] < x[7]


def test_integers_clip_instead_of_wrapping():
    shift = torch.nn.Hardtanh(300, 400)
    solver = tc.solvers.ADMM([shift], tc.regularizers.SquaredError(0), max_iter=3, tol=0)
    assert (solver(torch.zeros(1, 4, dtype=torch.uint8)) == 255).all()


def test_lrtv_restores_a_noisy_photograph():
    x = crop(64)
    noisy, mask = tc.data.add_noise(x, 0.08), tc.data.entry_mask(x.shape, 0.7)
    options = {"method": "lrtv", "noise": "gaussian", "sigma": 0.08, "bounds": (0, 1)}
    result = tc.complete(noisy, mask, **options)
    assert tc.metrics.psnr(result, x) > tc.metrics.psnr(noisy, x) + 3
    assert tc.metrics.rse(result, tc.complete(noisy, mask, tol=3e-4, **options)) < 3e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lrtw"}, "Did you mean 'lrtv'"),
        ({"method": "lrtv", "alpha": 1.5}, "alpha must be"),
        ({"method": "lrtv", "tv_weights": [1, 1]}, "2 mode weights for 3 modes"),
        ({"method": "lrtv", "solver": "admm", "step_rule": "fixed"}, 'pass solver="pds"'),
        ({"sigma": 0.1}, "without noise"),
        ({"layout": "HHC"}, "repeats"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(smooth(3, 6, 6), **options)


def test_columns_in_mixed_units_are_scaled_and_a_steep_plane_is_not():
    wave = np.sin(np.arange(60) / 5)
    table = np.stack([1e5 + 900 * wave, 0.01 * wave, 20 - 3 * wave], 1)
    result = tc.complete(table, covering(table.shape, 0.8), method="smooth")
    assert (np.abs(result - table).mean(0) < 0.02 * table.std(0)).all()
    plane = np.add.outer(0.01 * np.arange(40), 5.0 * np.arange(30))
    assert settled_layout(plane, None, None, scalable=True) is None


def test_a_mask_whose_true_is_stored_as_255_counts_as_any_other():
    """Pillow's one-bit pictures give such bools."""
    x = (255 * tc.data.astronaut()[0, :20, :20]).byte()
    mask = tc.data.entry_mask(x.shape)
    odd = (255 * mask.byte()).numpy().view(bool)
    assert torch.equal(tc.complete(x, odd, method="smooth"), tc.complete(x, mask, method="smooth"))
