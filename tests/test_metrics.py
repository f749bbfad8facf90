import numpy as np
import pytest
import skimage.metrics
import torch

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
