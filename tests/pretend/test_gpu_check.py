"""The GPU check's own code keeps its tensors on one device. Finding out on a GPU would waste its minutes."""

import pytest

from benchmarks.gpu import agreement, races, replay, speed
from benchmarks.gpu.cases import Setting, pictures
from tests.models.test_precision import reset
from tests.pretend.device import OPERATIONS, Graph


@pytest.mark.parametrize("device", ["like_cuda"], indirect=True)
@pytest.mark.parametrize(
    ("group", "count"),
    [
        (agreement.default, 1),
        (agreement.precision, 1),
        (races.batch_race, 5),
        (speed.training, 1),
        (speed.svt, 1),
        (speed.scaling, 1),
        (replay.products, 4),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_the_first_cases_of_a_group(group, count, device):
    for _, case in list(group(Setting(device, True)))[:count]:
        OPERATIONS.clear()
        case()
        assert OPERATIONS.total() > 100
    reset()


@pytest.mark.parametrize("device", ["like_cuda"], indirect=True)
def test_the_case_of_a_captured_training_step(device, monkeypatch):
    def captured(work):
        work()
        with Graph() as graph:
            return graph.replay, work()

    monkeypatch.setattr(replay, "captured", captured)
    assert replay.compare_captured("halrtc", pictures(2, 8), device).startswith("result within")
