"""One array on its way from the front door to a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn

from torchtc import checks
from torchtc.catalogue import DEFAULT_METHOD, get_model
from torchtc.core.arrays import as_tensor
from torchtc.core.layout import Layout
from torchtc.core.masks import entry_levels
from torchtc.frontend.auto.chosen import Blending
from torchtc.frontend.auto.model import Auto
from torchtc.frontend.description import Description, Source
from torchtc.models import Model
from torchtc.models.learned.unrolled import SHIPPED, Unrolled
from torchtc.solvers.completer import Completer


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
        sigma = self.options.get("sigma")
        one_level = sigma is not None and (as_tensor(sigma, "sigma").numel() == 1 or "B" in (self.known.layout or ""))
        return isinstance(self.method, str) and not one_level and self.known.amounts

    def with_levels(self, function: Callable[[Tensor], Tensor]) -> Task:
        """The task with a function of its ``sigma``, in the axes of the data, if that is more than one number."""
        sigma, letters = self.options.get("sigma"), self.known.letters
        if sigma is None or (sigma := as_tensor(sigma, "sigma")).numel() == 1:
            return self
        levels = entry_levels(sigma, self.known.shape, letters)
        levels = sigma.reshape([-1 if letter == "B" else 1 for letter in letters]) if levels is None else levels
        return replace(self, options=self.options | {"sigma": function(levels)})

    def with_levels_of(self, index: Sequence[slice]) -> Task:
        """The task with the ``sigma`` of a block."""

        def cut(levels: Tensor) -> Tensor:
            if any(levels.shape[axis] > 1 for axis in self.known.wraps):
                raise checks.OptionError("In tiles or chunks, sigma cannot vary along a periodic axis.")
            return levels[
                tuple(part if size > 1 else slice(None) for part, size in zip(index, levels.shape, strict=True))
            ]

        return self.with_levels(cut)

    def knowing(self, **facts: Any) -> Task:
        """The task with some fields of its description replaced."""
        return replace(self, known=replace(self.known, **facts))

    def model(self, **more: Any) -> Completer:
        """The model for one sample's layout, with some ``more`` options. Building it checks them."""
        layout, options = self.known.layout and self.known.layout.replace("B", ""), self.options | more
        if not self.rules and (self.method == Auto.name or isinstance(self.method, Blending)):
            options["rules"] = False  # the other models have none
        if not isinstance(self.method, Completer):
            return self._by_name(self.method, layout, options)
        if options:
            raise checks.OptionError(f"A model that is built already takes no options, but got: {', '.join(options)}.")
        built_for = getattr(self.method, "layout", None)
        if built_for is not None and built_for != layout:
            raise checks.OptionError(f"The model was built for layout {built_for!r}, not {layout!r}. Permute the data.")
        return self.method

    def _by_name(self, name: str, layout: str | None, options: dict[str, Any]) -> Model:
        """Nobody can train this model. So it must be trained already, and its own parameters need no gradient."""
        if name == Unrolled.name and options.get("weights") is None and options.get("prior") is None:
            options = options | {"weights": self._shipped_weights(layout, options)}
        model = get_model(name, layout=layout, **options)
        given = {id(parameter) for value in options.values() for parameter in _parameters_in(value)}
        for parameter in model.parameters():
            if id(parameter) not in given:
                parameter.requires_grad_(False)
        return model

    def _shipped_weights(self, layout: str | None, options: dict[str, Any]) -> str:
        shape = [size for size, letter in zip(self.values.shape, self.known.letters, strict=True) if letter != "B"]
        own = {name: options[name] for name in SHIPPED["photos"] if options.get(name) is not None}
        if len(Layout.of(layout, shape).smooth) < 2:
            reason = "the shipped weights are for pictures, and this data has fewer than two ordered axes"
        elif (
            own.items() - SHIPPED["photos"].items()
            or options.get("tied")
            or options.get("low_rank")
            or options.get("architecture", "stages") != "stages"
        ):
            reason = "the shipped weights do not fit these options"
        else:
            return "photos"
        Unrolled(layout=layout, **options)  # which first names any mistake in the options
        raise checks.OptionError(
            f"unrolled is a network that has to be trained, and {reason}. Train one with torchtc train, or as a layer "
            'from get_model("unrolled"), and pass that model as method, or its checkpoint as --checkpoint.'
        )


def _parameters_in(option: Any) -> list[Tensor]:
    if isinstance(option, list | tuple):
        return [parameter for entry in option for parameter in _parameters_in(entry)]
    return [*option.parameters()] if isinstance(option, nn.Module) else [option] * isinstance(option, nn.Parameter)
