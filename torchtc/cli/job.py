"""One file on its way through ``torchtc complete``."""

import math
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc import io
from torchtc.cli.gaps import Gaps, labels_remark
from torchtc.cli.method import Method
from torchtc.cli.options import read_input
from torchtc.core.arrays import as_tensor
from torchtc.core.solution import Solution
from torchtc.frontend.pieces.distributed import Team
from torchtc.frontend.pieces.tiling import solve_tiles, tiles_for
from torchtc.io.atomic import check_writable, replacing
from torchtc.io.blocks import OnDisk, RawArray
from torchtc.io.document import companion
from torchtc.io.files import PICTURES, known_format
from torchtc.io.preview import before_and_after
from torchtc.io.records import Frames, GeoTiff, NetCdf, Picture, Record, Tabular, opaque
from torchtc.io.writing import check_output, try_writing, write_checked


class Outputs(NamedTuple):
    """The files that a job writes."""

    result: Path
    preview: Path | None
    std: Path | None
    flags: Path | None


class Job:
    """Building one reads the file and checks everything that could go wrong after the work.

    Of the ranks that share a file, only one ``writes``.
    """

    def __init__(self, source: Path, outputs: Outputs, method: Method, arguments: Namespace, *, writes: bool = True):
        output, preview, self.std, self.flags = outputs
        self.source, self.output, self.preview, self.method, self.arguments = source, output, preview, method, arguments
        self.document = read_input(source, arguments, lazy=True)
        if method.model.noise == "poisson":
            self.document = _in_floats(read_input(source, arguments))
        check_output(output, self.document, overwrite=arguments.overwrite)
        if preview is not None:
            check_writable(preview, overwrite=arguments.overwrite)
            if preview.suffix.lower() != ".png" or preview.resolve() in (source.resolve(), output.resolve()):
                raise ValueError(f"--preview needs a .png name of its own, not {preview}.")
        taken = [path.resolve() for path in (source, output, preview) if path]
        documents = {output: self.document}
        for flag, path, dtype in (("--std", self.std, np.float32), ("--flags", self.flags, np.uint8)):
            if path is not None:
                if path.resolve() in taken:
                    raise ValueError(f"{flag} needs a name of its own, not {path}.")
                blank = np.broadcast_to(dtype(0), self.document.values.shape)
                documents[path] = companion(self.document, blank)
                check_output(path, documents[path], overwrite=arguments.overwrite)
                taken.append(path.resolve())
        self.gaps = Gaps(source, self.document, method, arguments)
        self.observed, self.letters, self.known = self.gaps.observed, self.gaps.letters, self.gaps.known
        self.missing = self.gaps.count / max(self.gaps.entries, 1)
        if self.missing == 0 and method.model.noise is None and not method.outliers:
            if self.gaps.labels_left:
                raise ValueError(f"No number is missing in {source}. {labels_remark(self.gaps.labels_left)}.")
            raise ValueError(
                f"Nothing is missing in {source}. Mark the gaps with NaN, empty cells, transparency, "
                "--missing-value V, --mask FILE or --holes FILE; or find wrong readings with --outliers, "
                "or denoise with --noise gaussian."
            )
        if self.missing == 1:
            raise ValueError(
                f"Every entry of {source} is marked as missing. With --mask white is observed; with --holes, missing."
            )
        memory = method.placement.memory_for(math.prod(self.observed.shape))
        self.tiles = tiles_for(self.gaps.source, method.model, memory, self.known)
        for path, document in documents.items() if writes else ():
            try_writing(path, document)

    def tensors(self) -> tuple[Any, Any]:
        """The values and the mask, as tensors."""
        return as_tensor(self.document.values), as_tensor(self.observed)

    def run(self, team: Team, *, progress: bool) -> dict[str, Any]:
        """Complete the file, write it and return its summary. With a team, all must call it and rank 0 writes."""
        values = self.document.values
        with ExitStack() as stack:
            out = std = None

            def scratch(dtype: Any) -> RawArray:
                """A file with no name, which not even a kill can leave behind."""
                return RawArray.create(
                    stack.enter_context(tempfile.TemporaryFile(dir=self.output.parent)), values.shape, dtype
                )

            if len(self.tiles) > 1 and isinstance(values, OnDisk):
                out = values if team.rank else scratch(values.dtype)
                std = scratch(np.dtype(np.float32)) if self.std and not team.rank else None
            task = self.method.task(values, self.observed, self.known, self.document.spacing, progress=progress)
            solution = solve_tiles(task, self.tiles, out, self.method.solve, team, std)
            return self.finish(solution) if team.rank == 0 else {}

    def finish(self, solution: Solution, samples: slice = slice(None)) -> dict[str, Any]:
        """Write the arrays of a solution, and sum up the ``samples`` of its status that they came from."""
        solution = self.gaps.settled(solution, denoised=self.method.model.noise is not None)
        document, value, overwrite = self.document, self.gaps.marked(solution), self.arguments.overwrite
        meta = _opaque(document.meta, solution.unfilled) if self.observed.by_transparency else document.meta
        result = replace(document, values=value, meta=meta, partial_pixels=self.gaps.partial_pixels())
        # The input may still be on disk, and the result may replace it. So all that needs it is worked out first.
        account, picture, flags = self.gaps.account(solution), None, None
        if self.preview is not None:
            table = isinstance(meta, Tabular) or bool(set("XV") & set(self.letters))
            shown = value if solution.unfilled is None else np.ma.MaskedArray(np.asarray(value), solution.unfilled)
            picture = before_and_after(
                document.values,
                self.observed,
                shown,
                self.letters,
                table=table,
                std=solution.std,
                replaced=solution.outliers,
            )
        if self.flags is not None:
            white = 255 if known_format(self.flags, PICTURES) and not isinstance(meta, GeoTiff) else 1
            flags = self.gaps.filled(solution.unfilled) * np.uint8(white)
            if solution.outliers is not None:
                flags[np.asarray(solution.outliers)] = 2 if white == 1 else 128
        lossy = write_checked(self.output, result, overwrite=overwrite)
        if self.preview is not None and picture is not None:
            with replacing(self.preview, overwrite=overwrite) as draft:
                picture.save(draft)
        for path, values in ((self.std, solution.std), (self.flags, flags)):
            if path is not None:
                io.write(path, companion(document, values), overwrite=overwrite)
        levels = solution.details["sigma"][samples] if "sigma" in solution.details else None
        return {
            "input": str(self.source),
            "output": str(self.output),
            "status": "completed",
            "shape": list(value.shape),
            "missing": self.missing,
            **account,
            "method": solution.method,
            "chosen": None if solution.chosen is None else "; ".join(dict.fromkeys(solution.chosen[samples])),
            "rules": list(dict.fromkeys(name for own in (solution.rules or ())[samples] for name in own)),
            "rmse": None if solution.rmse is None else float(solution.rmse[samples].square().mean().sqrt()),
            "sigma": None if levels is None else float(levels.mean()),
            "levels": None if levels is None or levels.ndim == 1 else levels.mean(0).squeeze().tolist(),
            "converged": bool(solution.converged[samples].all()),
            "iterations": int(solution.iterations[samples].max()),
            "tiles": len(self.tiles),
            "lossy": lossy,
        }


def _in_floats(counts: io.Document) -> io.Document:
    """The document that will hold their rates. In whole numbers, the low ones would round to zero."""
    values = counts.values.astype(np.promote_types(counts.values.dtype, np.float32))
    return companion(counts, values) if isinstance(counts.meta, NetCdf) else replace(counts, values=values)


def _opaque(meta: Record, unfilled: Any) -> Record:
    """The record with the transparent pixels, which have been filled, made opaque."""
    if isinstance(meta, Frames):
        frames = zip(meta.pictures, [None] * len(meta.pictures) if unfilled is None else unfilled, strict=True)
        return Frames(pictures=[(name, replace(own, meta=_opaque(own.meta, left))) for (name, own), left in frames])
    if not isinstance(meta, Picture) or (alpha := meta.alpha) is None:
        return meta
    left = False if unfilled is None else np.asarray(unfilled).reshape(*alpha.shape, -1).any(-1)
    return replace(meta, alpha=np.where((alpha == 0) & ~np.asarray(left), opaque(alpha), alpha))
