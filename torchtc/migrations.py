"""Every change to a stored format, as a function from the old data to today's. They work on plain data alone.

``docs/deployment.md`` lists the formats, and ``tests/stored`` holds files of every version.
"""

from collections.abc import Mapping
from typing import Any

import torch

#: The version of a checkpoint. Version 1 has no modules among its options, and so needs no change.
CHECKPOINT = 2
#: The version of a saved ``Solution.model``, in its options and in the metadata of its ``state_dict``.
CHOSEN = 2

# Version 1 of a Solution.model left these options of its members unsaid.
_UNSAID_OPTIONS: dict[str, dict[str, Any]] = {
    "unrolled": {"weights": "photos"},
    "halrtc": {"tol": 5e-3},
    "tnn": {"tol": 1e-2},
}

StateDict = dict[str, Any]


def chosen_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a saved ``Solution.model``, without their ``version``."""
    options = dict(stored)
    version = options.pop("version", 1)
    if version > CHOSEN:
        raise ValueError(f"it is of version {version}, which is newer than this torchtc reads. Upgrade torchtc")
    if version == 1:
        options["plan"] = _plan_of_members(options.pop("members"))
        options["rules"] = ["never negative"] if options.pop("nonnegative", False) else []
        options["keeps_dtype"] = True
    return options


def _plan_of_members(old_members: list[dict[str, Any]]) -> dict[str, Any]:
    """Version 1 has a list of members, each with one weight for all gaps."""
    members: list[tuple[Any, ...]] = []
    for old in old_members:
        options = {name: tuple(ranks) for name, ranks in old["options"].items()} | _UNSAID_OPTIONS.get(old["model"], {})
        members.append((old["model"], tuple(options.items()), old["views"], False))
    weights = {index: (old["weight"],) for index, old in enumerate(old_members)}
    return {
        "members": [*members, ("smooth", (), [], False)],
        "weights": (weights,),
        "lead": max(weights, key=weights.__getitem__),
        "fallback": len(members),
        "kinds": [()],
        "start": (),
        "cleaning": (),
        "iterations": {},
    }


def chosen_state(state: StateDict, metadata: Mapping[str, Any], built: StateDict) -> None:
    """Version 1 left out the weights of the shipped network. They stay as the model was ``built``."""
    if metadata.get("version", 1) == 1:
        state.update(built | state)


def operator_state(state: StateDict, prefix: str, metadata: Mapping[str, Any], built: StateDict) -> None:
    """Version 1 holds nothing of an operator. Its parameters stay as it was ``built``."""
    if not metadata and not any(name.startswith(prefix) for name in state):
        state.update(built)


def primal_dual_state(state: StateDict, prefix: str) -> None:
    """Version 1 lacks ``scaled_steps``. What it holds was learned with steps that took no account of the data."""
    state.setdefault(f"{prefix}scaled_steps", torch.tensor(False))
