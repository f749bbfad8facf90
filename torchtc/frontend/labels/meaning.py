"""What attributes say that values mean, by the CF conventions: classes, directions, and the stations of a series."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.declared import is_missing, numbers_in
from torchtc.frontend.labels.times import seconds_of

# Standard names of angles that go round. A spread, a rate of change or a name with a modifier is an amount.
_DIRECTION = re.compile(
    r"(?!tendency|change)(\w*_(from|to)_direction(_at_\w+)?|direction_of_\w+|\w*azimuth_angle"
    r"|platform_(course|orientation))"
)
_TURNS = {r"(deg\w*|°)?([ _]?(t|true|n|north))?": 360.0, r"rad(ians?)?": 2 * math.pi}
_VERTICAL = ("depth", "altitude", "height", "air_pressure", "sea_water_pressure")


class Stations(NamedTuple):
    """The axis along which a ragged array holds the series of all its stations, and each entry's station and time."""

    axis: int
    numbers: Any
    times: Any = None

    def cut(self, index: Sequence[slice]) -> "Stations":
        """Those of a block."""
        own = index[self.axis]
        return Stations(self.axis, self.numbers[own], None if self.times is None else self.times[own])

    def series(self) -> list[Any]:
        """The entries of each station, in the order of time."""
        order = np.lexsort((np.arange(len(self.numbers)) if self.times is None else self.times, self.numbers))
        return np.split(order, np.flatnonzero(np.diff(self.numbers[order])) + 1)


class Meaning(NamedTuple):
    """The fields of a description that metadata can fill in."""

    categorical: bool = False
    period: float | None = None
    stations: Stations | None = None
    periodic: tuple[int, ...] = ()


class Variable(NamedTuple):
    """Another variable of a dataset. ``values`` is read only if it is needed, by ``values[...]``."""

    dimensions: Sequence[Any]
    attributes: Mapping[str, Any]
    values: Any


def meaning_of(attributes: Mapping[str, Any], read: Callable[[], Any] | None) -> Meaning:
    """Whether a variable holds classes or angles.

    Attributes outlive arithmetic, so where they say either, the values must agree. Only then is ``read`` called.
    """

    def readings() -> Any:
        values = np.zeros(0) if read is None else read()
        return np.unique(np.ma.getdata(values)[~is_missing(values)])

    if "flag_masks" in attributes or "flag_values" in attributes:
        found, listed = readings(), numbers_in(attributes.get("flag_values", ()), np.dtype(float))
        # Amounts may have flag values too, for a few special cases. Then most of their values are not listed.
        unlisted = np.setdiff1d(found, listed)
        few = "flag_masks" in attributes or not listed or len(unlisted) <= len(listed)
        return Meaning(categorical=few and not np.any(unlisted.astype(float) % 1))
    units, name = (_text(attributes.get(key, "")) for key in ("units", "standard_name"))
    turn = next((turn for pattern, turn in _TURNS.items() if re.fullmatch(pattern, units.lower())), None)
    if turn is None or not _DIRECTION.fullmatch(name):
        return Meaning()
    found = readings().astype(float)
    return Meaning(period=None if len(found) and np.ptp(found) > 1.01 * turn else turn)


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def orders_stations(attributes: Mapping[str, Any]) -> bool:
    """Whether a variable says which entries of a ragged array belong to which station."""
    return "sample_dimension" in attributes or "instance_dimension" in attributes


def stations_of(sizes: Mapping[Any, int], others: Mapping[Any, Variable]) -> Stations | None:
    """The stations of an array whose dimensions have these sizes, if it is ragged."""
    for dimensions, attributes, values in others.values():
        counted = "sample_dimension" in attributes
        name = str(attributes["sample_dimension"]) if counted else next(iter(dimensions), None)
        if not orders_stations(attributes) or len(dimensions) != 1 or name not in sizes:
            continue
        numbers = np.nan_to_num(np.asarray(values[...], float), nan=-1)
        if counted:  # a station whose count was never written has no entries
            counts = np.where((numbers < 0) | (numbers > sizes[name]), 0, numbers)
            numbers = np.searchsorted(counts.cumsum(), np.arange(sizes[name]), "right")
        along = {key: own for key, own in others.items() if tuple(own.dimensions) == (name,)}
        return Stations(list(sizes).index(name), numbers, _positions(along.items()))
    return None


def _positions(variables: Iterable[tuple[Any, Variable]]) -> Any:
    """The times of the entries, or in profiles their heights, if all have one."""
    found = {}
    for name, (_, attributes, values) in variables:
        words = {str(name).lower(), *(str(attributes.get(key)) for key in ("axis", "standard_name"))}
        timed = " since " in str(attributes.get("units")) or not words.isdisjoint(("T", "time"))
        if timed or not words.isdisjoint(("Z", *_VERTICAL)):
            own = np.asarray(values[...])
            own = seconds_of(own) if own.dtype.kind in "mM" else own
            if own.dtype.kind in "iuf" and (np.abs(own) < 1e30).all():
                found[timed] = own.astype(float)
    return found.get(True, found.get(False))
