"""Working as one of the processes that ``torchrun`` starts."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")

# Ranks that complete files meet only at the end, perhaps days apart. If one dies, torchrun ends the others.
_PATIENCE = timedelta(days=30)


class Team(NamedTuple):
    """This process's rank, and how many there are."""

    rank: int = 0
    size: int = 1

    def gather(self, work: Callable[[], T]) -> list[T]:
        """What ``work`` returns on every rank. All must call it, and an error on one is raised on all."""
        if self.size == 1:
            return [work()]
        outcome: Any
        try:
            outcome = work()
        except Exception as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, outcome)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    def all_or_none(self, work: Callable[[], T]) -> T:
        """What ``work`` returns here, once it has succeeded on every rank."""
        own: list[T] = []
        self.gather(lambda: own.append(work()))
        return own[0]


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    """Join the process group under ``torchrun``; alone, be a team of one."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Team()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Team(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
