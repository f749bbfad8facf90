from types import SimpleNamespace

import pytest

from tests.pretend.device import DEVICE, OPERATIONS, Graph, Pretend, launch
from torchtc.functional import devices, products

# It stands in for the Triton kernel. Like MPS, the device takes the plain form.
KERNEL = SimpleNamespace(
    takes=lambda gram: True, inverse_root=lambda schedule, *given: launch(products.inverse_root, *given)
)


@pytest.fixture(params=["like_cuda", "like_mps"])
def device(request, monkeypatch):
    monkeypatch.setattr(Pretend, "is_mps", request.param == "like_mps")
    monkeypatch.setattr(devices, "is_capturing", lambda place: place.type == DEVICE.type and bool(Graph.capturing))
    if request.param == "like_cuda":
        monkeypatch.setattr(products, "on_gpu", lambda module, x: KERNEL if isinstance(x, Pretend) else None)
    OPERATIONS.clear()
    return DEVICE
