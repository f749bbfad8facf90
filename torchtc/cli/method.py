"""The method that the command line asks for, applied to what a file holds."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch

from torchtc import checks, io
from torchtc.catalogue import DEFAULT_METHOD, get_model
from torchtc.cli.devices import Placement
from torchtc.cli.known import bounds_of
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.layout import Layout, Spacing, parse
from torchtc.core.solution import Solution, entrywise
from torchtc.frontend.description import Description
from torchtc.frontend.inspection import settled_layout
from torchtc.frontend.task import Task
from torchtc.frontend.whole import solve_whole
from torchtc.functional.devices import float64_device, naming_the_budget
from torchtc.io.records import GeoTiff, NetCdf, Tabular
from torchtc.io.yaml_text import parse_yaml
from torchtc.models import Model
from torchtc.solvers.completer import Completer
from torchtc.training import checkpoint
from torchtc.training.pictures import PICTURE, OnPictures


class Method:
    """A model with its device and budget. Building it checks every option before any file is read."""

    def __init__(self, arguments: Namespace):
        self.placement = Placement(arguments.device, arguments.memory)
        names = ("effort", "loss", "noise", "sigma", "max_iter", "tol")
        self.options = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
        for option in arguments.option:
            name, equals, value = option.partition("=")
            if not equals:
                raise checks.OptionError(f"--option takes NAME=VALUE, not {option!r}.")
            self.options[name.replace("-", "_")] = parse_yaml(value)
        self.layout = self.options.pop("layout", None)
        self.bounds = self.options.pop("bounds", bounds_of(arguments))
        self.options |= {"uncertainty": True} if arguments.std else {}
        self.trained = arguments.checkpoint is not None
        self.outliers, self.rules = arguments.outliers, arguments.rules
        described = {"bounds": self.bounds, "periodic": arguments.periodic}
        if self.trained and (given := [*self.options, *(name for name in described if described[name] is not None)]):
            raise checks.OptionError(f"A checkpoint brings its own options, so drop {', '.join(given)}.")
        if self.trained:
            self.model = checkpoint.load(arguments.checkpoint)
            if not isinstance(self.model, Model):
                raise checks.OptionError(
                    f"{arguments.checkpoint} holds a solver, which knows nothing of a file's units and axes. "
                    "Use it from Python with tc.load, or save a model from get_model."
                )
        else:
            self.model = get_model(arguments.method or DEFAULT_METHOD, bounds=self.bounds, **self.options)

    def letters(self, document: io.Document, observed: Any, *, amounts: bool, given: bool) -> str:
        """What the axes of a document mean. Its own layout is ``given`` by a flag, or else comes from the file."""
        letters, labelled = self.layout or document.layout, isinstance(document.meta, Tabular | NetCdf | GeoTiff)
        if not (given or self.layout) and (letters is None or labelled):
            if not self.trained:
                letters = settled_layout(
                    document.values,
                    observed,
                    letters,
                    scalable=amounts and isinstance(self.options.get("sigma", []), list),
                )
            elif self.model.layout != PICTURE:
                letters = self.model.layout
        return Layout.of(parse(letters, batch=True), document.values.shape).letters

    def task(self, values: Any, mask: Any, known: Description, spacing: Spacing, *, progress: bool = False) -> Task:
        """The task of completing a document's values, or a stack of the like."""
        sample, options = known.letters.replace("B", ""), self.options
        method: str | Completer = self.model.name
        if self.trained:
            method = OnPictures(self.model, sample) if self.model.layout == PICTURE else self.model
        elif spacing is not None and "spacing" in self.model.options() and len(spacing) == len(sample):
            options = {"spacing": spacing} | options
        return Task(values, mask, known, method, options, progress=progress, outliers=self.outliers, rules=self.rules)

    def solve(self, task: Task) -> Solution:
        """Complete some tensors on the device."""
        values, mask = task.values, task.mask
        device = self.placement.device_for(values.numel())
        if values.dtype in (torch.float64, torch.complex128):  # which would lose digits on a device without them
            device = float64_device(torch.empty(0, device=device))
        if self.trained:
            self.model.to(device)
        with torch.no_grad(), naming_the_budget("--memory 2GB"):
            solution = solve_whole(replace(task, values=values.to(device)))
        solution = entrywise(solution, torch.Tensor.cpu)
        unfilled, mask = solution.unfilled, mask if solution.outliers is None else mask & ~solution.outliers
        # What is left unfilled stays as the file has it, so that a marker such as -9999 still marks it.
        kept = torch.zeros_like(mask) if self.model.noise else mask
        value = keep_observed(kept if unfilled is None else kept | unfilled, values, cast(solution.value, values.dtype))
        return replace(solution, value=value)
