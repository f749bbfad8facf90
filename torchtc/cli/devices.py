"""Which device the command line works on, and how much of its memory it takes."""

import os

import torch

from torchtc import checks
from torchtc.frontend.pieces.distributed import Team

# The default launches tens of thousands of operations however small its data is. Below about so many entries, a CPU
# has finished before a GPU has started and worked through them.
_FEWEST_FOR_A_GPU = 2**16


def device_of(name: str | None) -> torch.device:
    """The named device; by default a GPU if there is one. Under ``torchrun``, each rank gets its own."""
    if name in (None, "cuda") and torch.cuda.is_available():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    if name is None:
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"The device {name!r} is not available here. Try --device cpu.") from None


class Placement:
    """What ``--device`` and ``--memory`` mean for data of some size. Without them, small data never starts a GPU."""

    def __init__(self, device: str | None, memory: str | None):
        self.device, self._named = device_of(device), device is not None
        self._memory = None if memory is None else checks.byte_count("--memory", memory)
        self._budgets: dict[torch.device, int] = {}

    def device_for(self, entries: int) -> torch.device:
        """The device that completes so many entries at once."""
        return self.device if self._named or entries >= _FEWEST_FOR_A_GPU else torch.device("cpu")

    def memory_for(self, entries: int) -> int:
        """The budget in bytes on that device."""
        return self._memory_on(self.device_for(entries))

    def agree(self, team: Team) -> None:
        """Take the least budget of all ranks, since they must cut a file into the same tiles."""
        if team.size > 1:
            self._memory = min(team.gather(lambda: self._memory_on(self.device)))

    def _memory_on(self, device: torch.device) -> int:
        if self._memory is not None:
            return self._memory
        if device not in self._budgets:  # asked once, since what PyTorch keeps for reuse no longer counts as free
            self._budgets[device] = _default_budget(device)
        return self._budgets[device]


def _default_budget(device: torch.device) -> int:
    """Half of what is free on a GPU, or this process's share of half the machine's memory."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] // 2
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * 10**9
    return total // (2 * int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
