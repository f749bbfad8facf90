"""What ``auto`` decides for a sample, as plain and frozen data, and the form in which that is stored."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch

from torchtc.auto.views import VIEWS, Relabelled, View
from torchtc.core.gaps import Kind
from torchtc.core.layout import Layout
from torchtc.models import LRATM, TCTV, TNN, Autoregressive, HaLRTC, Kriging, Model, Nonlocal, Smooth, TMac, Unrolled
from torchtc.models.factorised.sparse import SparseFactors
from torchtc.models.factorised.wiener import MultiwayWiener
from torchtc.models.smooth.nonlocal_ import NonlocalMatches, NonlocalRounds
from torchtc.models.statistical.autoregressive import AutoregressiveRounds
from torchtc.models.statistical.mixture import Mixture
from torchtc.models.statistical.nearby import Nearby
from torchtc.models.statistical.similar import SimilarRows
from torchtc.models.statistical.simple import SIMPLE_TOOLS
from torchtc.models.statistical.spectral import Spectral

#: The models that a member can be, by the names under which they are stored.
MODELS: dict[str, type[Model]] = {
    **{m.name: m for m in (Smooth, Unrolled, Autoregressive, Kriging, SparseFactors, TCTV, TNN, HaLRTC, TMac, LRATM)},
    **SIMPLE_TOOLS,
    **{model.name: model for model in (MultiwayWiener, Mixture, Nearby, SimilarRows)},
    "autoregressive_rounds": AutoregressiveRounds,
    "nonlocal": Nonlocal,
    "nonlocal_matches": NonlocalMatches,
    "spectral": Spectral,
    "nonlocal_rounds": NonlocalRounds,
}
# Version 1 left these options unsaid.
_VERSION_1_OPTIONS: dict[str, dict[str, Any]] = {
    "unrolled": {"weights": "photos"},
    "halrtc": {"tol": 5e-3},
    "tnn": {"tol": 1e-2},
}


class Member(NamedTuple):
    """A model with its options, and the views through which it sees the data, whose modes have colour last.

    One that ``refines`` starts from a blend of the others.
    """

    model: str
    options: tuple[tuple[str, Any], ...] = ()
    views: tuple[View, ...] = ()
    refines: bool = False

    @property
    def denoises(self) -> bool:
        """Whether it takes ``noise``."""
        return "noise" in MODELS[self.model].options()

    @property
    def fits_statistics(self) -> bool:
        """Whether its gradient takes some as constants."""
        return MODELS[self.model].fits_statistics

    def label(self, plain: Layout) -> str:
        """Its name, and how it sees the data."""
        options = dict(self.options)
        notes = [view.name(plain) for view in self.views] + ["fixed ranks"] * ("ranks" in options)
        notes += [f"{options['order']} lags"] if "order" in options else []
        most = max(options.get("components", [0]))
        notes += ["one Gaussian" if most == 1 else f"up to {most} components"] * bool(most)
        return MODELS[self.model].name + (f" ({', '.join(notes)})" if notes else "")

    def across(self, plain: Layout) -> tuple[int, ...]:
        """The modes along which it looks for a low rank: the one that it reads as a spectrum, or else all long ones."""
        spectra = (view.letters.find("S") for view in self.views if isinstance(view, Relabelled))
        return tuple(mode for mode in spectra if mode >= 0) or tuple(m for m in plain.long if m not in plain.colour)

    def built(self, noise: str | None, shared: Mapping[str, Any]) -> Model:
        """Its model, with ``noise`` if it takes that, and the user's ``shared`` options unless it is trained."""
        options: dict[str, Any] = dict(self.options) | ({"noise": noise} if self.denoises else {})
        with torch.inference_mode(False), torch.device("cpu"):
            return MODELS[self.model](**options | ({} if "weights" in options else dict(shared))).requires_grad_(False)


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
        described = [(m.model, m.options, [(type(v).__name__, asdict(v)) for v in m.views], m.refines) for m in members]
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

    @staticmethod
    def from_version_1(members: list[dict[str, Any]]) -> Plan:
        """Version 1 is a list of members, each with one weight for all gaps."""
        weights = {}
        for old in members:
            options = {name: tuple(ranks) for name, ranks in old["options"].items()}
            options |= _VERSION_1_OPTIONS.get(old["model"], {})
            weights[Member(old["model"], tuple(options.items()), _views(old["views"]))] = (old["weight"],)
        return Plan((weights,), max(weights, key=weights.__getitem__))


def _views(stored: Iterable[Any]) -> tuple[View, ...]:
    return tuple(VIEWS[name](**fields) for name, fields in stored)


def _renamed(fields: Mapping[str, Any], rename: Callable[[Any], Any]) -> dict[str, Any]:
    """The fields of a plan, with ``rename`` applied to every mention of a member."""
    renamed = dict(fields) | {name: rename(fields[name]) for name in ("lead", "fallback")}
    for name in ("weights", "start", "cleaning"):
        renamed[name] = tuple({rename(member): w for member, w in weights.items()} for weights in fields[name])
    return renamed | {"iterations": {rename(member): count for member, count in fields["iterations"].items()}}
