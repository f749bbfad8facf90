"""One array on its way from the front door to a model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from torchtc import checks
from torchtc.auto.chosen import Blending
from torchtc.auto.model import Auto
from torchtc.completion.description import Description, Source
from torchtc.models.registry import get_model
from torchtc.solvers.completer import Completer

DEFAULT_METHOD = Auto.name


@dataclass(frozen=True)
class Task:
    """The data, what is ``known`` about it, and how it is to be completed. The fields are as for ``solve``."""

    values: Any
    mask: Any
    known: Description
    method: str | Completer = DEFAULT_METHOD
    options: dict[str, Any] = field(default_factory=dict)
    init: Any = None
    history: bool = False
    progress: bool = False
    outliers: bool = False
    rules: bool = True

    @property
    def source(self) -> Source:
        """The data, to be read a block at a time."""
        return Source(self.values, self.mask, self.known.letters)

    @property
    def scalable(self) -> bool:
        """Whether variables may each get a scale of their own."""
        return isinstance(self.method, str) and "sigma" not in self.options and self.known.amounts

    def knowing(self, **facts: Any) -> Task:
        """The task with some fields of its description replaced."""
        return replace(self, known=replace(self.known, **facts))

    def model(self, **more: Any) -> Completer:
        """The model for one sample's layout, with some ``more`` options. Building it checks them."""
        layout, options = self.known.layout and self.known.layout.replace("B", ""), self.options | more
        if not self.rules and (self.method == Auto.name or isinstance(self.method, Blending)):
            options["rules"] = False  # the other models have none
        if not isinstance(self.method, Completer):
            return get_model(self.method, layout=layout, **options)
        if options:
            raise checks.OptionError(f"A model that is built already takes no options, but got: {', '.join(options)}.")
        built_for = getattr(self.method, "layout", None)
        if built_for is not None and built_for != layout:
            raise checks.OptionError(f"The model was built for layout {built_for!r}, not {layout!r}. Permute the data.")
        return self.method
