import pytest

from tests.pretend.device import DEVICE, OPERATIONS, Graph, Pretend
from torchtc.functional import devices


@pytest.fixture(params=["like_cuda", "like_mps"])
def device(request, monkeypatch):
    monkeypatch.setattr(Pretend, "is_mps", request.param == "like_mps")
    monkeypatch.setattr(devices, "is_capturing", lambda place: place.type == DEVICE.type and bool(Graph.capturing))
    OPERATIONS.clear()
    return DEVICE
