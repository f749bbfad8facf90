"""The GPU check's own code keeps its tensors on one device. Finding out on a GPU would waste its minutes."""

import pytest

from benchmarks.gpu import agreement, races, speed
from benchmarks.gpu.cases import Setting
from tests.models.test_precision import reset
from tests.pretend.device import OPERATIONS


@pytest.mark.parametrize("device", ["like_cuda"], indirect=True)
@pytest.mark.parametrize(
    ("group", "count"),
    [(agreement.default, 1), (agreement.precision, 1), (races.batch_race, 5), (speed.training, 1), (speed.svt, 1)],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_the_first_cases_of_a_group(group, count, device):
    for _, case in list(group(Setting(device, True)))[:count]:
        OPERATIONS.clear()
        case()
        assert OPERATIONS.total() > 100
    reset()
