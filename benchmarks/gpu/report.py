"""The file of results, with one JSON object a line, and the table of the docs that is made from it."""

import json
import platform
import threading
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.gpu.cases import Setting
from benchmarks.harness import write_table


class Result(NamedTuple):
    """What became of a case. If it has not ``passed``, ``measured`` says why."""

    group: str
    case: str
    passed: bool
    measured: str


class Report:
    """Prints each result and adds it to a file at once, so that a run that is cut off loses nothing."""

    def __init__(self, path: Path, setting: Setting):
        card = torch.cuda.get_device_name(setting.device) if setting.device.type == "cuda" else None
        versions = f"PyTorch {torch.__version__}, Python {platform.python_version()}"
        self._machine = {"card": card, "versions": versions, "quick": setting.quick}
        self._path, self._lock = path, threading.Lock()
        self.results: list[Result] = []
        path.parent.mkdir(parents=True, exist_ok=True)
        print(f"{card or setting.device}, {versions}. The rows are added to {path}.", flush=True)

    def add(self, result: Result) -> None:
        """Any thread may call this."""
        with self._lock, self._path.open("a", encoding="utf-8") as file:
            self.results.append(result)
            print(json.dumps(result._asdict() | self._machine), file=file)
            print(f"{'ok  ' if result.passed else 'FAIL'} {result.group}: {result.case}: {result.measured}", flush=True)


def fill_table(paths: Sequence[Path], groups: Sequence[str], summed_up: Collection[str], page: Path) -> None:
    """Write the docs' table. A later row replaces an earlier one, and some groups get one row for all that passed."""
    lines: list[dict[str, Any]] = [json.loads(line) for path in paths for line in path.read_text("utf-8").splitlines()]
    lines = [line for line in lines if line["card"] and not line["quick"]]
    if len(machines := {(line["card"], line["versions"]) for line in lines}) != 1:
        raise ValueError(f"The table needs full runs on one GPU with one PyTorch, but the files have {len(machines)}.")
    ((card, versions),) = machines
    latest = {(line["group"], line["case"]): Result(*(line[field] for field in Result._fields)) for line in lines}
    rows = []
    for group in groups:
        own, name = [result for result in latest.values() if result.group == group], group.replace("_", " ")
        if own and group in summed_up:
            rows.append((name, "against the CPU", f"{sum(result.passed for result in own)} of {len(own)} agree"))
            own = [result for result in own if not result.passed]
        rows += [(name, r.case, r.measured if r.passed else f"failed: {r.measured}".replace("|", r"\|")) for r in own]
    write_table(page, "gpu", ["Check", "Case", f"{card}, {versions}"], rows)
