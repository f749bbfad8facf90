"""Check that the library is right on a GPU, and measure how quick it is there.

It needs no install and no data. Each group of cases runs in a process of its own, so a crash or a hang ends only that
group. Those that time nothing come first, side by side. The status is 1 if a case failed or was not reached.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from benchmarks.gpu import agreement, races, replay, speed
from benchmarks.gpu.cases import Setting
from benchmarks.gpu.report import Report, fill_table
from benchmarks.gpu.workers import run_group
from benchmarks.harness import DOCS

_UNTIMED = [
    replay.products,
    agreement.default,
    agreement.models,
    replay.graphs,
    agreement.precision,
    agreement.command_line,
    agreement.compiled,
    agreement.compiled_with_tf32,
]
_TIMED = [
    races.batch_race,
    speed.training,
    speed.default_speed,
    speed.svt,
    speed.scaling,
    races.picture_race,
    speed.memory,
    races.video_race,
]
#: The most important come first.
GROUPS = {group.__name__: group for group in _UNTIMED + _TIMED}
UNTIMED = [group.__name__ for group in _UNTIMED]
# CPU threads for each process.
_THREADS = 4


def parsed(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="use small inputs, to try the check itself")
    parser.add_argument(
        "--only", nargs="+", choices=GROUPS, default=list(GROUPS), metavar="GROUP", help=", ".join(GROUPS)
    )
    parser.add_argument("--minutes", type=float, default=7.5, help="after which it stops (default: %(default)s)")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/gpu.jsonl"), help="default: %(default)s")
    parser.add_argument(
        "--table", nargs="+", type=Path, metavar="FILE", help="run nothing; fill the docs' table from these"
    )
    arguments = parser.parse_args(argv)
    if not arguments.table and arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("PyTorch finds no GPU. To try the check itself, pass --device cpu --quick.")
    return arguments


def main(argv: list[str]) -> int:
    """Return 1 if a case failed."""
    arguments = parsed(argv)
    if arguments.table:
        fill_table(arguments.table, list(GROUPS), UNTIMED, DOCS / "deployment.md")
        return 0
    start, setting = time.monotonic(), Setting(torch.device(arguments.device), arguments.quick)
    report, cores, allowed = Report(arguments.output, setting), os.cpu_count() or 1, 60 * arguments.minutes
    os.environ["OMP_NUM_THREADS"] = str(1 if setting.quick else min(_THREADS, cores))

    def run(name: str) -> None:
        # No group may use up the time of all that follow it.
        limit = allowed / 2 if len(arguments.only) > 1 else allowed
        run_group(GROUPS[name], setting, min(start + allowed, time.monotonic() + limit), report.add)

    chosen = [name for name in GROUPS if name in arguments.only]
    with ThreadPoolExecutor(max(2, min(len(UNTIMED), cores // 2))) as pool:
        list(pool.map(run, [name for name in chosen if name in UNTIMED]))
    for name in chosen:
        if name not in UNTIMED:
            run(name)
    failed = [result for result in report.results if not result.passed]
    print(f"{len(report.results) - len(failed)} passed and {len(failed)} failed, in {time.monotonic() - start:.0f} s.")
    for result in failed:
        print(f"Failed: {result.group}: {result.case}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
