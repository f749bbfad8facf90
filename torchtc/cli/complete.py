"""``torchtc complete``."""

import glob
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from torchtc.cli import on_terminal
from torchtc.cli.gaps import REASONS, labels_remark
from torchtc.cli.job import Job, Outputs
from torchtc.cli.many import complete_all
from torchtc.cli.method import Method
from torchtc.cli.options import print_json
from torchtc.frontend.pieces.distributed import joined
from torchtc.io import gif, video
from torchtc.io.files import known_format, natural_order


def run(arguments: Namespace) -> int:
    """Complete one file or many. The status is 1 if any failed."""
    method, many = Method(arguments), _many(arguments)
    with joined(method.placement.device) as team:
        method.placement.agree(team)
        if many is None:
            job = team.all_or_none(
                lambda: Job(
                    Path(arguments.input[0]),
                    Outputs(arguments.output, arguments.preview, arguments.std, arguments.flags),
                    method,
                    arguments,
                    writes=team.rank == 0,
                )
            )
            if team.rank == 0 and not arguments.json:
                shape = " x ".join(map(str, job.observed.shape))
                print(
                    f"{job.source}: {shape} {job.document.values.dtype}, {100 * job.missing:.3g}% missing", flush=True
                )
            summaries = [job.run(team, progress=on_terminal() and not arguments.quiet and team.rank == 0)]
        else:
            summaries = complete_all(many, method, arguments, team)
    counts = Counter(summary.get("status") for summary in summaries)
    totals = {status: counts[status] for status in ("completed", "skipped", "failed")}
    if team.rank == 0 and arguments.json:
        print_json(summaries[0] if many is None else {"files": summaries, **totals})
    elif team.rank == 0 and many is None:
        print(_describe(summaries[0]))
    elif team.rank == 0:
        for summary in summaries:
            if summary["status"] == "completed":
                print(f"{summary['input']}: {100 * summary['missing']:.3g}% missing. {_describe(summary)}")
        print(", ".join(f"{count} {status}" for status, count in totals.items()))
    return int(totals["failed"] > 0)


def _many(arguments: Namespace) -> list[Path] | None:
    """The files to complete, or ``None`` if the input is one file or one folder of frames."""
    first = Path(arguments.input[0])
    as_video = arguments.frames or known_format(arguments.output, [*video.FORMATS, *gif.FORMATS]) is not None
    pattern = not first.exists() and glob.escape(str(first)) != str(first)
    if len(arguments.input) == 1 and not pattern and (as_video or not first.is_dir()):
        return None
    sources: list[Path] = []
    for name in arguments.input:
        path = Path(name)
        if path.is_dir() or (not path.exists() and glob.escape(name) != name):
            found = natural_order(path.iterdir() if path.is_dir() else glob.glob(name, recursive=True))
            sources += [file for file in found if known_format(file)]
        else:
            sources.append(path)
    # Neither the mask nor earlier results are inputs, though a pattern may match them.
    masks = [
        path.resolve()
        for path in (arguments.mask, arguments.holes, arguments.region and Path(arguments.region))
        if path
    ]
    inside = (
        []
        if all(s.resolve().is_relative_to(arguments.output.resolve()) for s in sources)
        else [arguments.output.resolve()]
    )
    sources = [s for s in dict.fromkeys(sources) if not any(s.resolve().is_relative_to(p) for p in masks + inside)]
    if not sources:
        raise ValueError(f"No file of a known format matches {' '.join(arguments.input)}.")
    return sources


def _describe(summary: dict[str, Any]) -> str:
    parts = [f"Method: {summary['method']}" + (f", which chose {summary['chosen']}" if summary["chosen"] else "")]
    if summary["tiles"] > 1:
        parts[0] += f", in {summary['tiles']} tiles"
    parts.append(f"Filled: {summary['filled']} entries")
    if summary["replaced"]:
        parts.append(f"Replaced: {summary['replaced']} wrong reading" + "s" * (summary["replaced"] > 1))
    if summary["unfilled"]:
        reasons = ", ".join(f"{count} {REASONS[name]}" for name, count in summary["left"].items() if count)
        parts.append(f"Left missing: {summary['unfilled']} entries ({reasons})")
    if summary["labels_left"]:
        parts.append(labels_remark(summary["labels_left"]))
    if summary["rules"]:
        parts.append(f"Rules kept: {', '.join(summary['rules'])}")
    if summary["levels"] is not None:
        parts.append(f"Noise levels: {np.min(summary['levels']):.3g} to {np.max(summary['levels']):.3g}")
    elif summary["sigma"] is not None:
        parts.append(f"Noise level: {summary['sigma']:.3g}")
    if summary["rmse"] is not None and summary["rmse"] == summary["rmse"] and summary["filled"] + summary["replaced"]:
        parts.append(f"Estimated RMSE on the missing entries: {summary['rmse']:.3g}")
    lossy = " (a lossy format, so observed entries change a little)" if summary["lossy"] else ""
    return ". ".join([*parts, f"Wrote {summary['output']}{lossy}"])
