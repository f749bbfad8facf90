"""The table of models that ``auto`` may try on a sample."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchtc.core.layout import UNLABELLED, Layout
from torchtc.frontend.auto import paces
from torchtc.frontend.auto.effort import BALANCED, BEST, FAST
from torchtc.frontend.auto.facts import Facts
from torchtc.frontend.auto.plan import Member
from torchtc.frontend.auto.views import Folded, Relabelled, Roots, Unfolded, View
from torchtc.models.cubes.spectra import has_spectra
from torchtc.models.smooth.nonlocal_ import Pace
from torchtc.models.statistical.mixture import sizes_for

# The most variables whose covariance is worth fitting within the default's time.
_WIDEST = 512
# Mixtures take up to so many columns, and rows with so many gaps on average. Up to the last, one of their Gaussians is
# quicker than the model that iterates on all rows at once.
_MIXED_COLUMNS, _GAPS_IN_A_ROW, _FEW_GAPS_IN_A_ROW = 128, 32, 8
# They are fitted to at most so many rows. Beyond so many rows times components, there are fewer of them.
_FITTED_ROWS, _MIXING_WORK = 12_000, 800_000
# In a longer table, a row is compared with too small a share of the others to find the similar ones.
_COMPARED_ROWS = 30_000
# Many series tell more about one another than their own pasts do.
_FEW_SERIES = 3
# A series is folded if it has at least this many whole periods.
_LEAST_CYCLES = 6
_LEAST_SIDE, _BLOCK_SIDE = 32, 128
# From the first share observed and this length, a series is soon fitted, and from the second sooner still.
_AMPLE, _MOSTLY, _LONG = 0.45, 0.65, 100
# From this share observed, the quicker network is at most about 0.4 dB behind on scattered gaps.
_AMPLY_SEEN = 0.4
# Below this share observed, the network is worse than a smooth fill, by too little for so few held-out entries to show.
_TOO_SPARSE = 0.02
_MANY_BANDS = 48

#: Views that are applied one after another.
Reading = tuple[View, ...]


class Row(NamedTuple):
    """A model, and when ``auto`` tries it.

    Attributes:
        cost: About how long it takes, where ``smooth`` takes 1. The simple tools cost nothing, and stay in any race.
        effort: The least effort at which it is tried on a picture, and on other data.
        readings: The ways in which it sees the data; each is a candidate.
        turn: Rows are tried in the order of these. Between two, the best estimate so far may end the search.
        low_rank: Whether on a picture it is tried only if that estimate shows a low rank, and then in the
            reading that shows it most.
        smooths: Whether it is tried only if smoothing that estimate lowers its error.
        like, behind: Quicker models of earlier turns. This one is tried only if the error of the latest of those is
            within this factor of all others'.
        length: About how many iterations it takes at most, if it can be stopped early by its held-out error.
        settles: Whether on natural data its fills stop improving long before its residual is small.
        follows: If it refines a blend of the other candidates: some models, one of which must have come ``within``
            this factor of the least error. It then also sees the data as the best of those does.
        ignores: Models that its start leaves out, whatever their weight would be.
        in_trial: Options that make its trial cheaper.
        steady: Whether a single series falls back on it where the evidence is thin, since it is never far off.
        needs_whole: Whether a crop is too little to fit it. It then runs on the whole, and is scored on the crop.
        suffices: Whether it spares all other candidates, if its error is at the level of the noise.
        kept_back: The least weight of the model that it follows, by the letters of the axes. It guards against
            rare large errors that a crop may lack.
    """

    model: str
    applies: Callable[[Facts], bool]
    cost: float
    effort: tuple[int, int] = (FAST, FAST)
    readings: Callable[[Facts], list[Reading]] = lambda facts: [()]
    options: Callable[[Facts], dict[str, Any]] = lambda facts: {}
    turn: int = 2
    low_rank: bool = False
    smooths: bool = False
    like: tuple[str, ...] = ()
    behind: Callable[[Facts], float] = lambda facts: 1.7
    length: int = 0
    settles: bool = False
    follows: tuple[str, ...] = ()
    within: float = 1.0
    ignores: tuple[str, ...] = ()
    in_trial: Mapping[str, Any] = {}
    steady: bool = False
    kept_back: Callable[[str], float] = lambda letters: 0.0
    needs_whole: Callable[[Facts], bool] = lambda facts: False
    suffices: Callable[[Facts], bool] = lambda facts: False

    def members(self, facts: Facts, more: tuple[Reading, ...] = ()) -> list[Member]:
        """Its candidates for a sample, with some ``more`` readings than its own."""
        if facts.effort.level < self.effort[not facts.picture] or self.turn > facts.effort.last_turn:
            return []
        if not self.applies(facts):
            return []
        options = tuple(self.options(facts).items())
        return [Member(self.model, options, views, bool(self.follows)) for views in (*self.readings(facts), *more)]


def _as(layout: Layout) -> Reading:
    return (Relabelled(layout.letters),)


def _each_as_spectrum(f: Facts) -> list[Reading]:
    return [_as(f.layout.relabelled([mode], "S")) for mode in f.layout.modes(UNLABELLED)]


def _each_as_bands(f: Facts) -> list[Reading]:
    """Those readings as a spectrum that have components to find."""
    layouts = (f.layout.relabelled([mode], "S") for mode in f.layout.modes(UNLABELLED))
    return [_as(layout) for layout in layouts if has_spectra(layout)]


def _unordered(f: Facts) -> list[Reading]:
    return [_as(f.layout.relabelled(f.layout.smooth, "X"))] if f.layout.smooth else []


def _on_roots_too(f: Facts, readings: list[Reading]) -> list[Reading]:
    """For skewed data each reading on square roots: as well if that is cheap, and otherwise instead."""
    roots = [(*reading, Roots()) for reading in readings]
    return readings if not f.skewed else readings + roots if f.small else roots


def _as_series(f: Facts) -> list[Reading]:
    """A series as it is; a day-by-slot tensor unfolded; an oblong field with its long side as time."""
    layout, size = f.layout, f.layout.shape.__getitem__
    readings: list[Reading] = [()] if f.series and f.entries <= _WIDEST * size(layout.smooth[0]) else []
    if len(layout.long) == 3 and not f.picture and not readings:
        pairs = itertools.product(layout.modes(UNLABELLED + "XT"), sorted(layout.smooth, key=size)[-1:])
        readings += [(Unfolded(d, s),) for d, s in pairs if d != s and f.entries <= _WIDEST * size(d) * size(s)]
    if f.picture and f.matrix and f.small and max(layout.shape) >= 2 * min(map(size, layout.long)):
        readings.append(())
    return _on_roots_too(f, readings)


def _as_table(f: Facts) -> list[Reading]:
    """Independent rows, with the variables along an unordered axis. A matrix has them along its shorter one."""
    layout, size = f.layout, f.layout.shape.__getitem__
    modes = (
        sorted(layout.long, key=size)[:1]
        if f.matrix
        else layout.modes("V") or layout.modes("X") + tuple(sorted(layout.smooth, key=size)[:-1])
    )
    plain = layout.relabelled(layout.long, "X")
    readings = [
        _as(plain.relabelled([mode], "V")) for mode in modes if size(mode) <= min(_WIDEST, f.entries / size(mode))
    ]
    return [() if reading == _as(layout) else reading for reading in readings]


def _as_table_on_roots_too(f: Facts) -> list[Reading]:
    return _on_roots_too(f, _as_table(f))


def _folded(f: Facts) -> list[Reading]:
    (mode,), whole = f.layout.smooth, [int(period) for period in f.periods if period % 1 == 0 and period > 4]
    return [(Folded(mode, period),) for period in whole[:1] if f.layout.shape[mode] >= _LEAST_CYCLES * period]


def _maybe_cube(f: Facts) -> bool:
    return len(f.layout.smooth) > 2 and "S" not in f.layout.letters


def _many_noisy_bands(f: Facts) -> bool:
    """A few components then leave out so much of the noise that no other model comes near."""
    return f.noisy and f.dense and f.layout.shape[f.layout.letters.index("S")] >= _MANY_BANDS


def _like_a_photograph(f: Facts) -> bool:
    """Grey or in three colours, and large enough for the network to see more than its borders."""
    sides, colours = ([f.layout.shape[mode] for mode in modes] for modes in (f.layout.smooth, f.layout.colour))
    plain = f.picture and not (f.grainy or f.terrain or f.layout.positions) and "S" not in f.layout.letters
    return plain and f.share >= _TOO_SPARSE and len(sides) == 2 and min(sides) >= _LEAST_SIDE and colours in ([], [3])


def _quickest_network(f: Facts) -> dict[str, Any]:
    return {"weights": "scattered" if f.effort.level == FAST and not f.wide and f.share >= _AMPLY_SEEN else "photos"}


def _maybe_table(f: Facts) -> bool:
    """Gaps that follow the peaks or edges of a picture show that its order matters."""
    return f.low_rank and (not f.picture or (f.entries < 10**5 and not f.unusual)) and not f.photograph


def _table(f: Facts) -> bool:
    return len(f.layout.long) > 1 and not f.picture and not f.sparse and (f.small or f.shuffled or not f.series)


def _mixable(f: Facts) -> bool:
    """A table, with or without an order in its rows, whose rows are quick to solve."""
    if f.picture or not (f.matrix or (f.layout.modes("V") and len(f.layout.long) > 2)):
        return False
    return f.columns <= min(_MIXED_COLUMNS, f.rows) and (1 - f.share) * f.columns <= _GAPS_IN_A_ROW


def _by_rows(f: Facts) -> bool:
    """One for which a single Gaussian is fitted sooner row by row than by iterating on all rows at once."""
    return _mixable(f) and (1 - f.share) * f.columns <= _FEW_GAPS_IN_A_ROW


def _curved(f: Facts) -> bool:
    return _mixable(f) and not f.gaussian


def _by_iteration(f: Facts) -> bool:
    """Any other table. Mixtures are tried only where one Gaussian has done well, so they need it too."""
    return (_table(f) and not (f.matrix and _by_rows(f))) or (_curved(f) and not _by_rows(f))


def _comparable(f: Facts) -> bool:
    return _curved(f) and f.rows <= _COMPARED_ROWS


def _mixtures(*multiples: float) -> Callable[[Facts], dict[str, Any]]:
    """The options for mixtures of these sizes, of which a large table gets the first two or more."""

    def options(f: Facts) -> dict[str, Any]:
        sizes = sizes_for(f.rows, f.columns, multiples)
        affordable = sum(total * min(f.rows, _FITTED_ROWS) <= _MIXING_WORK for total in itertools.accumulate(sizes))
        loss = "absolute" if f.aim.absolute else "squared"
        return {"components": sizes[: max(2, affordable)], "fitted_rows": _FITTED_ROWS, "loss": loss}

    return options


def _field(f: Facts) -> bool:
    """Scattered gaps in video and cubes are left to the patches, and many series to their covariance."""
    if f.picture:
        return not f.layout.colour and (f.matrix or f.holes)
    return f.series and (f.small or len(f.layout.long) == 1) and not (f.shuffled or _easy(f))


def _low_ranks(f: Facts) -> dict[str, Any]:
    """Ranks chosen on scattered entries are too high for whole fibres. The root of each side is a safer guess."""
    sides = dict(zip(f.layout.origin or range(len(f.layout.shape)), f.layout.shape, strict=True))
    return {"ranks": tuple(math.ceil(sides[axis] ** 0.5) for axis in sorted(sides))}


def _nuclear(f: Facts) -> bool:
    return f.decomposable and not (f.series and f.matrix)


def _nuclear_usually(f: Facts) -> bool:
    return _nuclear(f) and (f.holes or not f.picture)


def _small_block(f: Facts) -> bool:
    """A tensor or a volume whose covariances are quick to invert."""
    sides = [f.layout.shape[mode] for mode in f.layout.long if mode not in f.layout.colour]
    return f.small and not f.series and len(sides) > 2 and max(sides) <= _BLOCK_SIDE


def _maybe_series(f: Facts) -> bool:
    return bool(f.layout.smooth) and not f.shuffled


def _thumbnail(f: Facts) -> bool:
    """A photograph with scattered gaps that has too few rows for a low rank to show."""
    return f.photograph and not f.wide and max(f.layout.shape) < 2 * _LEAST_SIDE


def _loose_on_pictures(f: Facts) -> dict[str, Any]:
    loose = f.effort.picture_tol and f.picture and (f.photograph or not f.wide)
    return {"tol": f.effort.picture_tol} if loose else {}


def _patchy(f: Facts) -> bool:
    """Patches reach only a little way into a gap. Several series tell more about one another than their pasts do."""
    return not f.terrain and (not f.series or (len(f.layout.long) == 1 and f.small and not f.holes))


def _few_gaps(f: Facts) -> bool:
    """A picture in which most patches touch no gap."""
    plane = f.picture and len(f.layout.smooth) == 2 and "S" not in f.layout.letters
    return plane and _patchy(f) and not f.noisy and f.share >= (0.8 if f.holes else 0.97)


def _rounds(multiple: float, pace: Pace) -> Callable[[Facts], dict[str, Any]]:
    return lambda f: {"rounds": round(multiple * f.effort.rounds), "pace": tuple(pace)}


def _ample(f: Facts) -> bool:
    """A series with so much observed that an autoregression is soon fitted."""
    return f.series and f.share >= _AMPLE and max(f.layout.shape) >= _LONG and not f.layout.positions


def _easy(f: Facts) -> bool:
    """One whose gaps are scattered too, so that the autoregression sees all there is around each."""
    return _ample(f) and not f.wide


def _rounds_of_em(f: Facts) -> dict[str, Any]:
    """Each round shrinks the error of the fit by about the share that is missing. Covariances are slower to settle."""
    rounds = 2 if f.share >= _MOSTLY else 3 if f.share >= _AMPLE else 9
    return {"rounds": min(9, rounds * (1 if len(f.layout.long) == 1 else 2))}


def _long_memory(f: Facts) -> dict[str, Any]:
    return _rounds_of_em(f) | {"order": f.order}


def _may_recur(f: Facts) -> bool:
    """A few series, with gaps that could hide a shape."""
    return f.series and f.holes and not f.shuffled and f.entries <= _FEW_SERIES * f.layout.shape[f.layout.smooth[0]]


def _smooth_helps(f: Facts) -> bool:
    """Beside an autoregression on several variables it adds nothing, and is slower."""
    return f.noisy or not f.series or (f.small and not (f.matrix and (f.shuffled or _ample(f))))


_USUALLY, _UNLESS_PICTURE, _AT_BEST = (BALANCED, BALANCED), (BALANCED, FAST), (BEST, BEST)

_NETWORK = Row("unrolled", _like_a_photograph, 0.5, options=lambda f: {"weights": "photos"}, turn=1)
_SMOOTH_ACROSS = Row("smooth", _maybe_cube, 2, _UNLESS_PICTURE, turn=4, low_rank=True)
_SERIES = Row(
    "autoregressive_rounds", _maybe_series, 6, _UNLESS_PICTURE, _as_series, _rounds_of_em, in_trial={"chains": 2}
)
# Mixtures ignore the order of the rows, so they get less leeway where there is one.
_MIXTURES = Row(
    "mixture",
    _curved,
    3,
    readings=_as_table,
    turn=3,
    like=("mixture", "autoregressive"),
    behind=lambda f: 1.35 if f.records else 1.1,
)
_FINE_MIXTURES = _MIXTURES._replace(cost=6, effort=_USUALLY, turn=4, behind=lambda f: 0.95)
_NUCLEAR = Row("tnn", _nuclear, 2, _UNLESS_PICTURE, turn=4, low_rank=True, length=35, settles=True)
_FACTORS = Row("tmac", lambda f: f.tensor, 8, _USUALLY, turn=4, low_rank=True, like=("tmac",), length=200)
# On a crop the grid of groups is rounded up to a denser one, which a longer stride makes up for.
_NONLOCAL = Row(
    "nonlocal_rounds",
    _patchy,
    15,
    _USUALLY,
    turn=5,
    follows=("smooth", "unrolled"),
    within=2.5,
    ignores=("subspace",),
    in_trial={"stride": 9},
)
# A smooth fill lowers the error of the network's estimate, but blurs the detail that the patches build on.
_AFTER_NETWORK = _NONLOCAL._replace(follows=("unrolled",), within=1.2, ignores=("smooth",), in_trial={})
_ON_THUMBNAILS: dict[str, Any] = {
    "applies": lambda f: f.dense and _thumbnail(f),
    "options": _rounds(0.5, paces.THUMBNAIL),
    "in_trial": {"stride": 10},
}

#: The first row that applies fills whatever slices another candidate cannot.
TABLE = [
    Row("smooth", lambda f: f.photograph and not (f.small or f.wide), 1, options=_loose_on_pictures, smooths=True),
    Row("smooth", _smooth_helps, 1, options=_loose_on_pictures),
    Row("linear", lambda f: bool(f.layout.smooth) and (f.small or not f.photograph), 0, turn=0, steady=True),
    Row("nearest", lambda f: f.series or (f.aim.absolute and bool(f.layout.smooth)), 0, turn=0),
    Row("spline", lambda f: f.series, 0, turn=0),
    Row("seasonal", lambda f: bool(f.periods), 0, turn=0),
    Row("means", lambda f: f.small or not f.photograph, 0, turn=0),
    Row("column_means", lambda f: len(f.layout.long) > 1 and not f.picture, 0, turn=0),
    Row("column_medians", lambda f: f.aim.absolute and not f.picture, 0, turn=0),
    _NETWORK._replace(applies=lambda f: _like_a_photograph(f) and not _few_gaps(f), options=_quickest_network),
    _NETWORK._replace(effort=_AT_BEST),
    Row(
        "subspace",
        lambda f: has_spectra(f.layout),
        0.5,
        turn=1,
        needs_whole=lambda f: not _many_noisy_bands(f),
        suffices=_many_noisy_bands,
    ),
    _SMOOTH_ACROSS._replace(readings=_each_as_spectrum),
    _SMOOTH_ACROSS._replace(model="subspace", cost=0.5, readings=_each_as_bands, needs_whole=lambda f: True),
    _SMOOTH_ACROSS._replace(applies=_maybe_table, readings=_unordered),
    Row("smooth", lambda f: f.series and f.small and not (f.matrix and _easy(f)), 2, _USUALLY, _folded),
    _SERIES._replace(steady=True),
    _SERIES._replace(
        applies=lambda f: f.order > 0 and not f.aliased,
        cost=12,
        effort=_USUALLY,
        readings=lambda f: [()],
        options=_long_memory,
    ),
    Row("spectral", lambda f: f.window > 0 and not f.aliased, 6, options=lambda f: {"window": f.window}),
    Row("nonlocal_matches", _may_recur, 2, _USUALLY),
    # One Gaussian, then coarse mixtures if that is near the best, and then fine ones if those are ahead.
    Row("mixture", _by_rows, 1, readings=_as_table_on_roots_too, options=_mixtures(0)),
    Row("autoregressive", _by_iteration, 3, readings=_as_table_on_roots_too),
    _MIXTURES._replace(options=_mixtures(0.5, 0.25, 0.5, 0.25, 0.12, 0.12)),
    _MIXTURES._replace(model="similar_rows", applies=_comparable, options=lambda f: {"median": f.aim.absolute}, turn=4),
    _FINE_MIXTURES._replace(options=_mixtures(2, 1, 2.5), in_trial={"tol": 0.1}),
    Row("nearby", lambda f: bool(f.aim.places), 2, options=lambda f: {"places": f.aim.places}, turn=4),
    Row("kriging", lambda f: f.picture and not f.layout.colour and f.voids, 3),
    Row("kriging", _field, 3, _USUALLY, steady=True),
    Row("sparse_factors", lambda f: f.matrix and not f.layout.smooth, 5),
    _NUCLEAR._replace(
        model="tctv",
        applies=lambda f: _nuclear(f) and bool(f.layout.smooth) and not _thumbnail(f),
        cost=5,
        effort=_USUALLY,
    ),
    _NUCLEAR._replace(applies=lambda f: _nuclear(f) and f.tensor, turn=2),
    _NUCLEAR._replace(applies=_nuclear_usually),
    _NUCLEAR._replace(model="halrtc", applies=_nuclear_usually),
    _NUCLEAR._replace(effort=_AT_BEST),
    _NUCLEAR._replace(model="halrtc", effort=_AT_BEST),
    # Where one of these reaches the level of the noise, it spares all the others.
    Row("multiway_wiener", _small_block, 3, _USUALLY, turn=0, low_rank=True),
    _FACTORS._replace(turn=1),
    _FACTORS._replace(applies=lambda f: f.picture and len(f.layout.smooth) > 2 and f.low_rank, turn=3),
    _FACTORS._replace(cost=4, options=_low_ranks, like=()),
    _FACTORS._replace(
        model="lratm", applies=lambda f: f.low_rank and not f.layout.smooth, cost=20, effort=(FAST, FAST)
    ),
    _FACTORS._replace(model="lratm", applies=lambda f: f.low_rank and not f.photograph, cost=20),
    _FACTORS._replace(model="lratm", applies=lambda f: f.low_rank, cost=20, effort=_AT_BEST),
    # Of these, the first that applies is tried. From the network's estimate, fewer and bolder rounds will do. If
    # another model is far ahead of the smooth ones, patches are not what explains the data.
    _NONLOCAL._replace(applies=lambda f: _patchy(f) and _easy(f), options=_rounds(0.5, paces.SERIES)),
    # This one is so cheap that it goes before the low-rank models, which then have it to beat.
    _NONLOCAL._replace(applies=_few_gaps, cost=2, turn=3, options=_rounds(1, paces.FEW_GAPS), in_trial={}),
    _AFTER_NETWORK._replace(**_ON_THUMBNAILS),
    _NONLOCAL._replace(**_ON_THUMBNAILS),
    _AFTER_NETWORK._replace(
        applies=lambda f: f.dense and not f.wide, options=_rounds(0.625, paces.DENSE_AFTER_NETWORK)
    ),
    _AFTER_NETWORK._replace(applies=lambda f: not f.dense, options=_rounds(1.5, paces.SPARSE_AFTER_NETWORK)),
    _NONLOCAL._replace(applies=lambda f: _patchy(f) and f.dense, options=_rounds(1, paces.DENSE)),
    _NONLOCAL._replace(options=_rounds(1.25, paces.SPARSE), kept_back=lambda letters: 0.2 * ("S" in letters)),
]
LAST_TURN, REFINING_TURNS = max(row.turn for row in TABLE), {row.turn for row in TABLE if row.follows}
#: The members whose held-out error bounds the noise.
NOISE_PROBES = (Member("smooth"), Member("lratm"))


def candidates(facts: Facts) -> dict[Member, Row]:
    """What to try first, in the table's order."""
    found: dict[Member, Row] = {}
    for row in (row for row in TABLE if not row.follows):
        found |= {member: row for member in row.members(facts) if member not in found}
    return found


def refinements(facts: Facts, errors: Mapping[Member, float]) -> dict[Member, Row]:
    """What to try once the others have these ``errors``."""
    for row in TABLE:
        leaders = [member for member in errors if member.model in row.follows and _keeps_an_order(member, facts)]
        best = min(leaders, key=errors.__getitem__, default=None)
        near = best is not None and errors[best] <= row.within * min(errors.values())
        if best is not None and near and (members := row.members(facts, (best.views,))):
            return dict.fromkeys(members, row)
    return {}


def _keeps_an_order(member: Member, facts: Facts) -> bool:
    """Whether it at most relabels the axes, and takes some of them as ordered."""
    return bool(facts.layout._replace(letters=letters_of(member, facts.layout)).smooth)


def letters_of(member: Member, layout: Layout) -> str:
    """The letters under which it sees the axes; none if it does more than relabel them."""
    letters = [view.letters if isinstance(view, Relabelled) else "" for view in member.views] or [layout.letters]
    return letters[0] if len(letters) == 1 else ""
