"""What ``auto`` decides for a sample, as plain and frozen data, and the form in which that is stored."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch

from torchtc.core.layout import Layout
from torchtc.frontend.auto.views import VIEWS, Relabelled, View
from torchtc.models import Model
from torchtc.models.gaps.kinds import Kind
from torchtc.models.registry import unlisted_or_listed


class Member(NamedTuple):
    """A model with its options, and the views through which it sees the data, whose modes have colour last.

    One that ``refines`` starts from a blend of the others.
    """

    model: str
    options: tuple[tuple[str, Any], ...] = ()
    views: tuple[View, ...] = ()
    refines: bool = False

    @property
    def model_class(self) -> type[Model]:
        """That which is registered under its name."""
        return unlisted_or_listed(self.model)

    @property
    def denoises(self) -> bool:
        """Whether it takes ``noise``."""
        return "noise" in self.model_class.options()

    @property
    def fits_statistics(self) -> bool:
        """Whether its gradient takes some as constants."""
        return self.model_class.fits_statistics

    def label(self, plain: Layout) -> str:
        """Its name, and how it sees the data."""
        options = dict(self.options)
        notes = [view.name(plain) for view in self.views] + ["fixed ranks"] * ("ranks" in options)
        notes += [f"{options['order']} lags"] if "order" in options else []
        most = max(options.get("components", [0]))
        notes += ["one Gaussian" if most == 1 else f"up to {most} components"] * bool(most)
        return self.model_class.name + (f" ({', '.join(notes)})" if notes else "")

    def across(self, plain: Layout) -> tuple[int, ...]:
        """The modes along which it looks for a low rank: the one that it reads as a spectrum, or else all long ones."""
        spectra = (view.letters.find("S") for view in self.views if isinstance(view, Relabelled))
        return tuple(mode for mode in spectra if mode >= 0) or tuple(m for m in plain.long if m not in plain.colour)

    def built(self, noise: str | None, shared: Mapping[str, Any]) -> Model:
        """Its model, with ``noise`` if it takes that, and the user's ``shared`` options unless it is trained."""
        options: dict[str, Any] = dict(self.options) | ({"noise": noise} if self.denoises else {})
        with torch.inference_mode(False), torch.device("cpu"):
            return self.model_class(**options | ({} if "weights" in options else dict(shared))).requires_grad_(False)


#: The weights of some members: a single one, or one for each variable.
Weights = Mapping[Member, tuple[float, ...]]
#: Those for each kind of gap.
Blend = tuple[Weights, ...]


def alike(blend: Blend) -> bool:
    """Whether all kinds of gap have the same weights, so that it does not matter where they lie."""
    return all(weights == blend[0] for weights in blend)


#: What fills a sample on which nothing can be tested.
UNTESTED = Member("smooth")


@dataclass(frozen=True)
class Plan:
    """How to complete a sample.

    Attributes:
        weights: The blend that fills the gaps, of the ``kinds`` in turn.
        lead: The member whose iterations and residual are reported.
        fallback: The member that fills the wholly missing slices that another cannot.
        start, start_error: The blend from which members refine, and its error as :class:`NonlocalRounds` takes it.
        cleaning: With noise, the blend for the observed entries.
        noise_factor: A factor on the estimated noise level.
        iterations: After how many a member stops, where more did not help on the held-out entries.
        one_sided: Whether each fill then moves to the closest value on its gap's rim, and so to one side of an edge.
    """

    weights: Blend = ({UNTESTED: (1.0,)},)
    lead: Member = UNTESTED
    fallback: Member = UNTESTED
    kinds: tuple[Kind, ...] = (Kind(),)
    start: Blend = ()
    start_error: float = 0.0
    cleaning: Blend = ()
    noise_factor: float = 1.0
    iterations: Mapping[Member, int] = field(default_factory=dict)
    one_sided: bool = False

    @property
    def sources(self) -> list[Member]:
        """The members of the start."""
        return [member for weights in self.start for member in weights]

    @property
    def members(self) -> list[Member]:
        """Those that have to run, each after the ones that it starts from."""
        used = [member for weights in (*self.weights, *self.cleaning) for member in weights]
        sources = self.sources if any(m.refines for m in used) else []
        return sorted(dict.fromkeys(sources + used), key=lambda member: member.refines)

    def stored(self) -> dict[str, Any]:
        """As lists, numbers and strings. Members are named by their place in a list."""
        mentioned = [*self.members, self.fallback, *self.sources]
        members = list(dict.fromkeys(mentioned))
        described = [(m.model, m.options, [(v.stored_name, asdict(v)) for v in m.views], m.refines) for m in members]
        return _renamed(vars(self), members.index) | {"members": described, "kinds": list(map(tuple, self.kinds))}

    @staticmethod
    def restored(stored: Mapping[str, Any]) -> Plan:
        """The inverse of :meth:`stored`."""
        fields = dict(stored)
        members = [
            Member(name, options, _views(views), refines) for name, options, views, refines in fields.pop("members")
        ]
        fields["kinds"] = tuple(Kind(*kind) for kind in fields["kinds"])
        return Plan(**_renamed(fields, members.__getitem__))


def _views(stored: Iterable[Any]) -> tuple[View, ...]:
    return tuple(VIEWS[name](**fields) for name, fields in stored)


def _renamed(fields: Mapping[str, Any], rename: Callable[[Any], Any]) -> dict[str, Any]:
    """The fields of a plan, with ``rename`` applied to every mention of a member."""
    renamed = dict(fields) | {name: rename(fields[name]) for name in ("lead", "fallback")}
    for name in ("weights", "start", "cleaning"):
        renamed[name] = tuple({rename(member): w for member, w in weights.items()} for weights in fields[name])
    return renamed | {"iterations": {rename(member): count for member, count in fields["iterations"].items()}}
