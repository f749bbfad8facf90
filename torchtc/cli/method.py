"""The method that the command line asks for, applied to what a file holds."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc import checkpoint, checks, io
from torchtc.cli.options import device_of, memory_of
from torchtc.completion import DEFAULT_METHOD, get_model
from torchtc.config import parse_yaml
from torchtc.layout import Layout
from torchtc.models.base import keep_observed
from torchtc.solvers.completer import cast
from torchtc.solvers.solution import Solution


class Method:
    """A model with its device and budget. Building it checks every option before any file is read."""

    def __init__(self, arguments: Namespace):
        self.device = device_of(arguments.device)
        self.memory = memory_of(arguments.memory, self.device)
        names = ("effort", "noise", "sigma", "bounds", "max_iter", "tol")
        self.options = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
        for option in arguments.option:
            name, equals, value = option.partition("=")
            if not equals:
                raise checks.OptionError(f"--option takes NAME=VALUE, not {option!r}.")
            self.options[name.replace("-", "_")] = parse_yaml(value)
        self.trained = arguments.checkpoint is not None
        if self.trained and self.options:
            raise checks.OptionError(f"A checkpoint brings its own options, so drop {', '.join(self.options)}.")
        if self.trained:
            self.model = checkpoint.load(arguments.checkpoint).to(self.device)
        else:
            self.model = get_model(arguments.method or DEFAULT_METHOD, **self.options)

    def __call__(
        self, document: io.Document, values: Tensor, mask: Tensor, *, batch: bool = False, progress: bool = False
    ) -> Solution:
        """Complete ``values``: the document's, a tile of them, or with ``batch`` a stack of the like."""
        letters = document.layout or Layout.of(None, document.values.shape).letters
        work = values.float() if self.device.type == "mps" and values.dtype == torch.float64 else values
        work, mask = work.to(self.device), mask.to(self.device)
        if "B" not in letters and not batch:
            work, mask = work[None], mask[None]
        axis = max(0, letters.find("B"))
        work, mask = work.movedim(axis, 0), mask.movedim(axis, 0)
        with torch.no_grad():
            solution = (
                self._trained(work, mask, letters, progress)
                if self.trained
                else self._named(document, work, mask, progress)
            )
        value = cast(solution.value.cpu().movedim(0, axis).reshape(values.shape), values.dtype)
        if self.model.noise is None:
            value = keep_observed(mask.cpu().movedim(0, axis).reshape(values.shape), values, value)
        return replace(solution, value=value)

    def _named(self, document: io.Document, x: Tensor, mask: Tensor, progress: bool) -> Solution:
        options: dict[str, Any] = {"layout": document.layout and document.layout.replace("B", "")}
        if document.spacing is not None and "spacing" in self.model.options() and "B" not in (document.layout or ""):
            options["spacing"] = document.spacing
        model = get_model(self.model.name, **options | self.options).to(self.device)
        if document.format != "CSV" or x.ndim != 3 or {"sigma", "bounds"} & set(self.options):
            return model.solve(x, mask, progress=progress)
        mean, deviation = _column_units(x, mask)
        solution = model.solve((x - mean) / deviation, mask, progress=progress)
        # The error is reported in the table's own units, as if each column had its share of it.
        gaps = (~mask).sum((1, 2)).clamp_min(1)
        rmse = None if solution.rmse is None else solution.rmse * ((deviation**2 * ~mask).sum((1, 2)) / gaps).sqrt()
        return replace(solution, value=solution.value * deviation + mean, rmse=rmse)

    def _trained(self, x: Tensor, mask: Tensor, letters: str, progress: bool) -> Solution:
        """A checkpoint knows CHW pictures in [0, 1]. Any other axis, such as time, is taken as a batch."""
        layout = Layout.of(None, x.shape[1:])._replace(letters=letters.replace("B", ""))
        if len(layout.plane) < 2:
            raise ValueError("A checkpoint completes pictures, but this data has only one axis.")
        dims = [mode + 1 for mode in (*layout.colour[:1], *layout.plane)]
        last, peak = list(range(-len(dims), 0)), 1 if x.is_floating_point() else torch.iinfo(x.dtype).max
        moved = [
            t.movedim(dims, last)
            for t in (x.to(torch.promote_types(torch.float32, x.dtype if peak == 1 else torch.float32)) / peak, mask)
        ]
        channels = x.shape[dims[0]] if layout.colour else 1
        solution = self.model.solve(*(t.reshape(-1, channels, *t.shape[-2:]) for t in moved), progress=progress)
        return Solution(
            solution.value.reshape(moved[0].shape).movedim(last, dims) * peak,
            solution.converged.reshape(len(x), -1).all(1),
            solution.iterations.reshape(len(x), -1).amax(1),
            solution.residual.reshape(len(x), -1).amax(1),
            solution.method,
        )


def _column_units(x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of each column of tables whose columns are plainly in different units; else 0 and 1."""
    known = x.masked_fill(~mask, torch.nan)
    mean = known.nanmean(1, keepdim=True)
    deviation = (known - mean).square().nanmean(1, keepdim=True).sqrt()
    deviation = deviation.masked_fill(deviation == 0, torch.nan)
    typical, centre = deviation.nanmedian(2, keepdim=True).values, mean.nanmedian(2, keepdim=True).values
    mixed = ((deviation > 10 * typical) | ((mean - centre).abs() > 10 * typical)).any(2, keepdim=True)
    mean, deviation = torch.where(mean.isnan(), centre, mean), torch.where(deviation.isnan(), typical, deviation)
    return torch.where(mixed, mean, 0), torch.where(mixed, deviation, 1)
