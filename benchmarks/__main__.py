"""Run the benchmarks, and write their tables into ``docs/performance.md`` and their plot beside it."""

from __future__ import annotations

import argparse
import json
import re
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from benchmarks import against_peers as peers
from benchmarks import against_textbook as textbook
from benchmarks import (
    default,
    features,
    files,
    layers,
    learned,
    operations,
    outliers,
    priors,
    resources,
    series_and_fields,
)
from benchmarks.harness import Bench, Race

DOCS = Path(__file__).parent.parent / "docs"
TABLES: dict[str, list[Any]] = {
    "default": [default.default, default.threads, default.photograph],
    "speed": [
        *(textbook.svt, textbook.lrtv, textbook.tsvd_tv, textbook.tnn, textbook.batches),
        *(peers.tensorly, peers.parafac, peers.deepinv, peers.pyproximal, peers.inpainting, peers.scratches),
        priors.denoising,
    ],
    "series": [series_and_fields.series, series_and_fields.fields, series_and_fields.tables],
    "outliers": [outliers.impulses, outliers.clean],
    "forest": [features.forest],
    "rows": [features.rows],
    "operations": [operations.operations],
    "limit": [resources.limit, default.kernels],
    "memory": [resources.memory, resources.process_memory],
    "large": [resources.large, resources.tiling],
    "checking": [files.checking],
    "learning": [learned.learning, learned.transform, learned.video],
    "priors": [priors.deblurring, learned.fourier, priors.schedules],
    "layers": [layers.routes, layers.compiled, layers.onnx],
}
HEADERS = {
    "speed": ["Ours", "Against", "Threads", "Seconds", "Speed", "PSNR, dB"],
    "forest": ["Table", "Rows × numbers + text", "MAE", "RMSE", "RMSE over the forest's", "Seconds", "In the interval"],
}


def main() -> None:
    """Run the chosen groups. A table shows the last result of each of its groups that is in the store."""
    groups = {group.__name__: group for table in TABLES.values() for group in table}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder that docs/results.md describes")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups), help="default: all")
    parser.add_argument("--repeats", type=int, default=3, help="timings of each side, taking turns")
    parser.add_argument("--patience", type=float, default=30, help="seconds after which no new turn begins")
    parser.add_argument("--store", type=Path, default=Path("results/benchmarks"), help="where each group's rows go")
    arguments = parser.parse_args()
    bench, store = (
        Bench(arguments.data, torch.device(arguments.device), arguments.repeats, arguments.patience),
        arguments.store / arguments.device,
    )
    store.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        rows = []
        for row in groups[name](bench):
            print(*_cells(row), sep=" | ", flush=True)
            rows.append(row)
        (store / f"{name}.json").write_text(json.dumps(rows))
    for title, table in TABLES.items():
        stored = [file for group in table if (file := store / f"{group.__name__}.json").exists()]
        if stored:
            rows = [row for file in stored for row in json.loads(file.read_text())]
            _write(title, [Race(*row) for row in rows] if title == "speed" else rows)


def _cells(row: Any) -> list[str]:
    if not isinstance(row, Race):
        return list(row)
    ours, theirs = row.seconds
    quality = "" if row.psnr is None else "{:.2f} / {:.2f}".format(*row.psnr)
    return [
        row.ours,
        row.against,
        str(row.threads),
        f"{ours:.3g} / {theirs:.3g}",
        f"**{theirs / ours:.{1 + (theirs < ours)}f}×**",
        quality,
    ]


def _write(title: str, rows: list[Any]) -> None:
    header = HEADERS.get(title, ["Case", "Measured"])
    table = "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *map(_cells, rows)])
    page = DOCS / "performance.md"
    text = re.sub(
        f"(?s)(<!-- {title} -->).*?(<!-- end -->)", lambda m: f"{m[1]}\n{table}\n{m[2]}", page.read_text("utf-8")
    )
    page.write_text(text, "utf-8")
    if title == "speed":
        _plot([row for row in rows if row.psnr is not None]).savefig(DOCS / "images/quality-time.png", dpi=110)


def _plot(races: list[Race]) -> Figure:
    figure = Figure((10, 5), layout="constrained")
    panel = figure.subplots()
    for index, race in enumerate(races):
        assert race.psnr is not None
        label = f"{race.ours}\nagainst {race.against.split(',')[0]}".replace("`", "")
        style = f"C{index % 10}{'os^'[index // 10]}"  # there are ten colours
        panel.plot(race.seconds, race.psnr, f"{style}-", markerfacecolor="white", linewidth=1)
        panel.plot(race.seconds[0], race.psnr[0], style, label=label)
    panel.set(xscale="log", xlabel="seconds", ylabel="PSNR (dB)", title="torchtc (filled) and its baseline (hollow)")
    figure.legend(loc="outside right center", fontsize=8)
    return figure


if __name__ == "__main__":
    main()
