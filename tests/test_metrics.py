import numpy as np
import pytest
import skimage.metrics
import torch

from tests.samples import crop
from torchtc import metrics


def test_psnr_matches_scikit_image_without_wrapping():
    x, y = np.random.default_rng(0).integers(0, 256, (2, 9, 8, 3), dtype=np.uint8)
    assert float(metrics.psnr(x, y)) == pytest.approx(skimage.metrics.peak_signal_noise_ratio(y, x), rel=1e-5)
    by_slice = [skimage.metrics.peak_signal_noise_ratio(y[..., i], x[..., i]) for i in range(3)]
    assert metrics.psnr(x, y, axis=-1).tolist() == pytest.approx(by_slice, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_rse_and_sdr(scale):
    y = torch.rand(5, 4) * scale
    assert (float(metrics.rse(1.1 * y, y)), float(metrics.sdr(1.1 * y, y))) == pytest.approx((0.1, 20), rel=1e-4)


def test_shapes_must_match():
    with pytest.raises(ValueError, match="must match"):
        metrics.psnr(torch.zeros(3, 4), torch.zeros(4))


def test_ssim_matches_scikit_image():
    y = crop(40).permute(1, 2, 0)
    x = (y + 0.1 * torch.randn_like(y)).clamp(0, 1)
    settings = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = [
        skimage.metrics.structural_similarity(x[..., i].numpy(), y[..., i].numpy(), **settings) for i in range(3)
    ]
    assert metrics.ssim(x, y, axis=-1).tolist() == pytest.approx(expected, abs=1e-4)
    assert float(metrics.ssim(x.permute(2, 0, 1), y.permute(2, 0, 1))) == pytest.approx(np.mean(expected), abs=1e-4)


def test_fsim_is_one_for_equal_pictures_and_falls_with_noise():
    y = crop(40)
    scores = [float(metrics.fsim(y + level * torch.randn_like(y), y)) for level in (0, 0.03, 0.2)]
    assert scores[0] == pytest.approx(1)
    assert scores[0] > scores[1] > scores[2]


def test_ergas_and_sam_match_their_definitions():
    x, y = np.random.default_rng(0).random((2, 5, 6, 7)) + 0.1
    x[0, 0] = 0
    relative = ((x - y) ** 2).mean((0, 1)) / y.mean((0, 1)) ** 2
    assert float(metrics.ergas(x, y)) == pytest.approx(100 * relative.mean() ** 0.5)
    assert metrics.ergas(x, y, axis=-1).tolist() == pytest.approx(100 * relative**0.5)
    a, b = x.reshape(-1, 7), y.reshape(-1, 7)

    def angles(a, b):
        return np.degrees(np.arccos((a * b).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)))

    assert float(metrics.sam(x, y)) == pytest.approx(angles(a[1:], b[1:]).mean())
    assert metrics.sam(x, y, axis=2).tolist() == pytest.approx(angles(a.T, b.T))
