"""Where the command line works, on a machine that seems to have four GPUs."""

import pytest
import torch

from torchtc.cli.devices import Placement, device_of

CPU, GPU, GB = torch.device("cpu"), torch.device("cuda", 2), 10**9


@pytest.fixture(autouse=True)
def free(monkeypatch):
    """What the GPU answers, each time that it is asked how much memory it has free."""
    answers = [6 * GB, 1 * GB]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (answers.pop(0), 80 * GB))
    monkeypatch.setenv("LOCAL_RANK", "2")
    return answers


def test_each_rank_gets_its_own_gpu():
    assert device_of("cuda") == device_of(None) == GPU


def test_a_small_table_does_not_start_the_gpu_unless_that_is_named(free):
    table, picture, placement = 1000 * 12, 3 * 256 * 256, Placement(None, None)
    assert (placement.device_for(table), placement.device_for(picture)) == (CPU, GPU)
    assert placement.memory_for(table) == Placement("cpu", None).memory_for(picture)
    assert len(free) == 2
    assert Placement("cuda", None).device_for(table) == GPU


def test_the_budget_is_half_of_what_was_free_at_first():
    placement = Placement(None, None)
    assert [placement.memory_for(10**6) for _ in range(2)] == [3 * GB] * 2
    assert Placement(None, "2GB").memory_for(10**6) == 2 * GB


def test_ranks_take_the_least_budget():
    class Pair:
        size = 2

        def gather(self, work):
            return [work(), GB]

    placement = Placement(None, None)
    placement.agree(Pair())
    assert placement.memory_for(10**6) == GB
