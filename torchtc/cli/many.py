"""Completing many files, in batches of equal shape."""

import math
import os
import time
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from torchtc.cli import USER_ERRORS, one_line, say
from torchtc.cli.gaps import mask_for
from torchtc.cli.job import Job, Outputs
from torchtc.cli.method import Method
from torchtc.core.solution import entrywise
from torchtc.frontend.description import Description
from torchtc.frontend.pieces.distributed import Team
from torchtc.io import netcdf, tables
from torchtc.io.files import known_format

# Work is written out at least this often, so that a rerun has little to repeat.
_BATCH_FILES = 16
_FAILURES = (*USER_ERRORS, RuntimeError)


def complete_all(sources: list[Path], method: Method, arguments: Namespace, team: Team) -> list[dict[str, Any]]:
    """Complete this rank's share of the files, and return the summaries of all ranks in the files' order."""
    root = Path(os.path.commonpath([source.absolute().parent for source in sources]))
    folder: Path = arguments.output
    if folder.is_file() or (folder.suffix and not folder.is_dir()):
        raise ValueError(
            f"For many files the output is a folder, not {folder}. To read frames as one video, add --frames."
        )
    if folder.resolve() == root.resolve() and not arguments.overwrite:
        raise ValueError(f"The results would replace the inputs in {root}. Choose another folder, or add --overwrite.")
    queue = _Queue(method)
    for source in tqdm(sources[team.rank :: team.size], unit="file", disable=arguments.quiet or team.rank > 0 or None):
        name = source.absolute().relative_to(root)
        output, preview = folder / name, arguments.preview and arguments.preview / f"{name}.png"
        # Errors are floats, which a picture's format cannot hold.
        beside = name if known_format(name, [*tables.FORMATS, *netcdf.FORMATS]) else f"{name}.npy"
        std, flags = (own and own / beside for own in (arguments.std, arguments.flags))
        try:
            if output.exists() and not arguments.overwrite:
                _refuse_stale(output, source, arguments)
                queue.summaries.append({"input": str(source), "output": str(output), "status": "skipped"})
                continue
            for path in filter(None, (output, preview, std, flags)):
                path.parent.mkdir(parents=True, exist_ok=True)
            job = Job(source, Outputs(output, preview, std, flags), method, arguments)
        except _FAILURES as error:
            queue.fail(source, error)
        else:
            queue.add(job)
    queue.flush()
    summaries = {summary["input"]: summary for part in team.gather(lambda: queue.summaries) for summary in part}
    return [summaries[str(source)] for source in sources]


def _refuse_stale(output: Path, source: Path, arguments: Namespace) -> None:
    """An output may have been edited since, so it is not replaced unasked. Nor does it pass for a new input's."""
    mask = arguments.holes or arguments.mask
    named = [arguments.region, arguments.checkpoint, *(own.split("=")[-1] for own in arguments.coords)]
    for path in [source, *([mask_for(source, mask)] if mask else []), *map(Path, filter(None, named))]:
        if path.is_file() and _last_change(path) >= output.stat().st_mtime_ns:
            raise ValueError(
                f"{path} has changed since {output} was written. Delete that output, or redo all with --overwrite."
            )


def _last_change(path: Path) -> int:
    """A file that is copied or moved into place may keep an old date of modification, or a wrong one."""
    status = path.stat()
    return max(status.st_ctime_ns, status.st_mtime_ns if status.st_mtime_ns <= time.time_ns() else 0)


class _Queue:
    def __init__(self, method: Method):
        self.method = method
        self.waiting: list[Job] = []
        self.summaries: list[dict[str, Any]] = []

    def add(self, job: Job) -> None:
        jobs = [*self.waiting, job]
        entries = [math.prod(j.observed.shape) for j in jobs]
        size = sum(count * max(4, j.document.values.dtype.itemsize) for count, j in zip(entries, jobs, strict=True))
        if 2 * size * self.method.model.footprint > self.method.placement.memory_for(sum(entries)):
            self.flush()
        self.waiting.append(job)
        if len(self.waiting) >= _BATCH_FILES or len(job.tiles) > 1:
            self.flush()

    def flush(self) -> None:
        batches: dict[Any, list[Job]] = {}
        for job in self.waiting:
            d = job.document
            plain = job.std is None and job.known.plain
            alone = id(job) if "B" in job.letters or len(job.tiles) > 1 or not plain else None
            batches.setdefault((d.values.shape, d.values.dtype, job.letters, d.spacing, alone), []).append(job)
        self.waiting = []
        for batch in batches.values():
            self._run(batch)

    def fail(self, source: Path, error: BaseException) -> None:
        message = one_line(error)
        say(f"error: {message}" if str(source) in message else f"error: {source}: {message}")
        self.summaries.append({"input": str(source), "status": "failed", "error": message})

    def _run(self, batch: list[Job]) -> None:
        solution = None
        if len(batch) > 1:
            # If the batch fails, its files run one by one, so that only the bad one is lost.
            with suppress(*_FAILURES):
                values, masks = (torch.stack(part) for part in zip(*(job.tensors() for job in batch), strict=True))
                known = Description("B" + batch[0].letters, bounds=self.method.bounds).checked(values, masks)
                solution = self.method.solve(self.method.task(values, masks, known, batch[0].document.spacing))
        for i, job in enumerate(batch):
            try:
                if solution is None:
                    self.summaries.append(job.run(Team(), progress=False))
                else:
                    own = entrywise(solution, itemgetter(i))
                    value = own.value.numpy().astype(job.document.values.dtype, copy=False)
                    self.summaries.append(job.finish(replace(own, value=value), slice(i, i + 1)))
            except _FAILURES as error:
                self.fail(job.source, error)
