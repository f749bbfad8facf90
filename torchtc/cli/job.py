"""One file on its way through ``torchtc complete``."""

import tempfile
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc import checks, io
from torchtc.cli.known import description_of
from torchtc.cli.method import Method
from torchtc.cli.options import read_input
from torchtc.completion.distributed import Team
from torchtc.completion.tiling import plan, solve_tiles
from torchtc.core.arrays import as_tensor
from torchtc.core.solution import Solution
from torchtc.io.atomic import check_writable, replacing
from torchtc.io.blocks import OnDisk, RawArray
from torchtc.io.files import check_output, known_format, natural_order
from torchtc.io.masks import Observed, parse_marker
from torchtc.io.preview import before_and_after


class Outputs(NamedTuple):
    """The files that a job writes."""

    result: Path
    preview: Path | None
    std: Path | None


class Job:
    """Building one reads the file and checks everything that could go wrong after the work."""

    def __init__(self, source: Path, outputs: Outputs, method: Method, arguments: Namespace):
        output, preview, self.std = outputs
        self.source, self.output, self.preview, self.method, self.arguments = source, output, preview, method, arguments
        self.document = read_input(source, arguments, lazy=True)
        check_output(output, self.document, overwrite=arguments.overwrite)
        if preview is not None:
            check_writable(preview, overwrite=arguments.overwrite)
            if preview.suffix.lower() != ".png" or preview.resolve() in (source.resolve(), output.resolve()):
                raise ValueError(f"--preview needs a .png name of its own, not {preview}.")
        if self.std is not None:
            if self.std.resolve() in (source.resolve(), output.resolve(), preview and preview.resolve()):
                raise ValueError(f"--std needs a name of its own, not {self.std}.")
            blank = np.broadcast_to(np.float32(0), self.document.values.shape)
            check_output(self.std, self._errors(blank), overwrite=arguments.overwrite)
        self.observed = self._observed()
        self.missing = self.observed.share_missing()
        if self.missing == 0 and method.model.noise is None:
            raise ValueError(
                f"Nothing is missing in {source}. Mark the gaps with NaN, empty cells, transparency, "
                "--missing-value V, --mask FILE or --holes FILE; or denoise with --noise gaussian."
            )
        if self.missing == 1:
            raise ValueError(
                f"Every entry of {source} is marked as missing. With --mask white is observed; with --holes, missing."
            )
        self.letters = method.letters(
            self.document, self.observed, amounts=not arguments.categorical and arguments.period is None
        )
        self.known = description_of(self.document, self.letters, method.bounds, arguments)
        self.tiles = plan(self.document.values, self.letters, method.memory, method.model.footprint)

    def _observed(self) -> Observed:
        arguments, path = self.arguments, self.arguments.holes or self.arguments.mask
        marker = None if arguments.missing_value is None else parse_marker(arguments.missing_value)
        limit = checks.byte_count("--max-size", arguments.max_size)
        drawn = path and _mask_for(self.source, path)
        return Observed(self.document, drawn, marker, invert=arguments.holes is not None, max_bytes=limit)

    def _errors(self, std: Any) -> io.Document:
        """The expected errors as a document. A table keeps its labels; what says how pixels are stored is dropped."""
        document = self.document
        if document.format in ("CSV", "NIfTI"):
            return replace(document, values=std)
        return io.Document(std, document.layout, spacing=document.spacing, key=document.key)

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
            solve = partial(
                self.method, self.letters, self.document.spacing, progress=progress and len(self.tiles) == 1
            )
            solution = solve_tiles(
                self.tiles,
                values,
                self.observed,
                out,
                solve,
                progress=progress and len(self.tiles) > 1,
                team=team,
                known=self.known,
                std=std,
            )
            return self.finish(solution) if team.rank == 0 else {}

    def finish(self, solution: Solution, samples: slice = slice(None)) -> dict[str, Any]:
        """Write the arrays of a solution, and sum up the ``samples`` of its status that they came from."""
        document, meta, value = self.document, dict(self.document.meta), solution.value
        if self.observed.by_transparency:
            meta = _opaque(meta)
        if self.preview is not None:
            table = document.format == "CSV" or bool(set("XV") & set(self.letters))
            picture = before_and_after(
                document.values, self.observed, value, document.layout, table=table, std=solution.std
            )
            with replacing(self.preview, overwrite=self.arguments.overwrite) as draft:
                picture.save(draft)
        io.write(self.output, replace(document, values=value, meta=meta), overwrite=self.arguments.overwrite)
        if self.std is not None:
            io.write(self.std, self._errors(solution.std), overwrite=self.arguments.overwrite)
        written = known_format(self.output)
        return {
            "input": str(self.source),
            "output": str(self.output),
            "status": "completed",
            "shape": list(value.shape),
            "missing": self.missing,
            "unfilled": 0 if solution.unfilled is None else int(solution.unfilled.sum()),
            "method": solution.method,
            "chosen": None if solution.chosen is None else "; ".join(dict.fromkeys(solution.chosen[samples])),
            "rmse": None if solution.rmse is None else float(solution.rmse[samples].square().mean().sqrt()),
            "sigma": float(solution.details["sigma"][samples].mean()) if "sigma" in solution.details else None,
            "converged": bool(solution.converged[samples].all()),
            "iterations": int(solution.iterations[samples].max()),
            "tiles": len(self.tiles),
            "lossy": written is not None and written.lossy,
        }


def _opaque(meta: dict[str, Any]) -> dict[str, Any]:
    """The metadata with the transparent pixels, which have been filled, made opaque."""
    if "pictures" in meta:
        return meta | {"pictures": [(name, _opaque(own)) for name, own in meta["pictures"]]}
    if "alpha" not in meta:
        return meta
    alpha = meta["alpha"]
    return meta | {"alpha": np.where(alpha == 0, 1 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max, alpha)}


def _mask_for(source: Path, path: Path) -> Path:
    """The mask itself, or in a folder of masks the one named like ``source``. For frames, the whole folder."""
    if not path.is_dir() or source.is_dir():
        return path
    named = [mask for mask in natural_order(path.iterdir()) if mask.stem == source.stem]
    if not named:
        raise ValueError(f"{path} has no mask named {source.stem}.")
    return named[0]
