"""The device refuses what it should, or the other tests would show nothing."""

import pytest
import torch

from tests.pretend.device import Pretend

MISTAKES = {
    "one device": lambda x: x + torch.ones(3),
    "indices or values on the device": lambda x: torch.ones(3)[x.long()],
    "NumPy": lambda x: x.numpy(),
    "a draw on the device": torch.rand_like,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused(message, device):
    with pytest.raises((RuntimeError, TypeError), match=message):
        MISTAKES[message](torch.ones(3, device=device))


@pytest.mark.parametrize("widen", [torch.Tensor.double, lambda x: x.to("cpu", torch.float64)])
def test_float64_is_refused_only_like_mps(widen, device):
    x = torch.ones(3, device=device)
    if Pretend.is_mps:
        with pytest.raises(TypeError, match="no float64"):
            widen(x)
    else:
        assert widen(x).tolist() == [1, 1, 1]
