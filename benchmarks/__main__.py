"""Measure every figure of the docs, and rewrite their tables and plots.

Each group of measurements runs in a process of its own, on one thread. Its rows are stored under a digest of the
package. So a rerun does only what is left, and a table never keeps a row from other code.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torchtc as tc
from benchmarks import pages
from benchmarks.harness import Bench
from torchtc.io.atomic import replacing


def digest(package: Path) -> str:
    """That of a package's code and weights."""
    files = sorted(file for suffix in ("py", "pt") for file in package.rglob(f"*.{suffix}"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def parsed(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder that docs/results.md describes")
    parser.add_argument("--device", default="cpu")
    tabled = [name for name in pages.GROUPS if name not in pages.FURTHER]
    parser.add_argument("--only", nargs="+", choices=pages.GROUPS, default=tabled, metavar="GROUP", help="%(choices)s")
    parser.add_argument("--jobs", type=int, default=2, help="how many groups that time nothing run side by side")
    parser.add_argument("--repeats", type=int, default=3, help="timings of each side, taking turns")
    parser.add_argument("--patience", type=float, default=20, help="seconds after which no new turn begins")
    parser.add_argument("--store", type=Path, default=Path("results/benchmarks"), help="where the rows are kept")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    return parser.parse_args(argv)


def measure(name: str, bench: Bench) -> None:
    """Run one group in this process, and store its rows."""
    rows = []
    for row in pages.GROUPS[name](bench):
        print(f"{name}:", *row, sep=" | ", flush=True)
        rows.append(row)
    with replacing(bench.store / f"{name}.json") as draft:
        draft.write_text(json.dumps(rows))


def main(argv: list[str]) -> int:
    """Return 1 if a group failed."""
    arguments = parsed(argv)
    store = arguments.store / f"{digest(Path(tc.__file__).parent)}-{arguments.device}"
    store.mkdir(parents=True, exist_ok=True)
    if arguments.here:
        device = torch.device(arguments.device)
        measure(arguments.here, Bench(arguments.data, device, arguments.repeats, arguments.patience, store))
        return 0

    def left(names: list[str]) -> list[str]:
        return [name for name in names if name in arguments.only and not (store / f"{name}.json").exists()]

    def apart(name: str) -> None:
        variables = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")
        subprocess.run([sys.executable, "-m", "benchmarks", *argv, "--here", name], env=variables, check=False)

    untimed = [group.__name__ for group in pages.UNTIMED]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(apart, left(untimed)))
    for name in left([name for name in pages.GROUPS if name not in untimed]):
        apart(name)
    for name, table in pages.TABLES.items():
        files = [store / f"{group.__name__}.json" for group in table.groups]
        if any(file.stem in arguments.only for file in files):
            pages.write(name, [json.loads(file.read_text()) if file.exists() else [] for file in files])
    if failed := left(arguments.only):
        print(f"These groups failed, and their rows are left out: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
