import numpy as np
import pytest
import torch

import torchtc as tc
from torchtc.data.damage import MASKS


@pytest.mark.parametrize("kind", MASKS)
def test_masks_are_seeded_and_keep_the_asked_share(kind):
    make, shape = MASKS[kind], (3, 100, 120)
    mask = make(shape, 0.7, seed=3)
    assert (mask.dtype, mask.shape) == (torch.bool, shape)
    assert float(mask.float().mean()) == pytest.approx(0.7, abs=0.03)
    assert torch.equal(mask, make(shape, 0.7, seed=3))
    assert not torch.equal(mask, make(shape, 0.7, seed=4))
    if kind != "entries":
        assert torch.equal(mask[0], mask[2])
        assert torch.equal(mask, make((100, 120, 3), 0.7, seed=3).permute(2, 0, 1))


def test_sigma_is_the_deviation_or_the_laplace_scale():
    zeros = np.zeros(100_000, np.uint8)
    assert tc.data.add_noise(zeros, 2).std() == pytest.approx(2, rel=0.02)
    laplace = tc.data.add_noise(zeros, 2, "laplace")
    assert (np.abs(laplace).mean(), laplace.std()) == pytest.approx((2, 8**0.5), rel=0.02)
