import pytest

from tests.pretend.device import DEVICE, OPERATIONS, Pretend


@pytest.fixture(params=["like_cuda", "like_mps"])
def device(request, monkeypatch):
    monkeypatch.setattr(Pretend, "is_mps", request.param == "like_mps")
    OPERATIONS.clear()
    return DEVICE
