"""The candidates that are still in the running for one sample, and the rules by which they drop out."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial

from torch import Tensor

from torchtc.frontend.auto.candidates import LAST_TURN, REFINING_TURNS, Row, refinements
from torchtc.frontend.auto.facts import Facts
from torchtc.frontend.auto.plan import Blend, Member
from torchtc.frontend.auto.racing import at_noise_level, clearly_worse, damped_error, is_exact, smoothed_error
from torchtc.frontend.auto.trial import Trial
from torchtc.functional.batch import broadcastable, ratio
from torchtc.models.gaps.holdout import Holdout, without_noise
from torchtc.models.preparation.noise import deviation_of, typical_step

# In three dimensions a refinement has so much to go by that a dearer start must be this much better to matter.
_GAIN_IN_VOLUMES = 1.13
# A squared error within this factor of the noise's leaves little to gain. A crop's is higher than the whole's.
_NEAR_NOISE = 1.3
# Errors within this factor count as equal.
_EQUAL = 1.02
# Damping or smoothing the best estimate must bring its error down to this share, if a model that does so is to help.
_PROMISING = 0.993
# On a densely seen photograph with scattered gaps, the patches would make up for any gain short of this one.
_PROMISING_IF_EASY = 0.95


@dataclass
class Contest:
    """One sample on its way through the search. ``rows`` has its candidates."""

    facts: Facts
    trial: Trial
    rows: dict[Member, Row]
    noise: str | None
    #: For a member that raced, the iterations after which more did not help.
    enough: dict[Member, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.turns = {member: row.turn for member, row in self.rows.items()}

    def spare_others(self) -> None:
        """Keep only a member that suffices, if it misses the held-out entries by little more than their noise."""
        if (member := self._sufficient(self.trial.holdout.weight)) is not None:
            self.rows = {member: self.rows[member]}

    def cleaning(self) -> Blend:
        """The blend for the noisy readings. Wide gaps say little of those, so a member that suffices goes first."""
        if (member := self._sufficient(self.trial.holdout.train.weight)) is not None:
            return ({member: (1.0,)},)
        return self.best_blend(member for member in self.rows if member.denoises)

    def _sufficient(self, weight: Tensor) -> Member | None:
        """A member that may suffice, and whose misfit under this ``weight`` is at the level of the noise."""
        data = self.trial.holdout.data
        for member, row in self.rows.items():
            if member in self.trial.solutions and row.suffices(self.facts):
                variance = broadcastable(deviation_of(data, self.noise) ** 2, weight) * ratio(weight, data.reliability)
                misfit = data.misfit(self.trial.solutions[member].value)
                if (misfit.square() * weight).sum() <= _NEAR_NOISE * variance.sum():
                    return member
        return None

    def due(self, turn: int) -> list[Member]:
        """The candidates of a turn that have not run."""
        return [member for member, row in self.rows.items() if row.turn == turn and member not in self.trial.solutions]

    def best_blend(self, members: Iterable[Member]) -> Blend:
        """Where the evidence is thin, it falls back on the simple tools.

        A picture falls back on the last stage instead, and a single series on the steady rows.
        """
        among, facts = list(members), self.facts
        safe = simple = [member for member in among if not self.rows[member].cost]
        if single := facts.series and len(facts.layout.long) == 1:
            safe = [member for member in among if self.rows[member].steady]
        elif facts.picture:
            safe = [member for member in among if member.refines] or [*simple, among[0]]
        return self.trial.best_blend(among, simple, safe, unordered=facts.records, series=single)

    def add_refinements(self, turn: int) -> None:
        """Those of a turn. Before the last, a large sample sheds the candidates that would not earn their cost."""
        trial, found = self.trial, {}
        if turn in REFINING_TURNS and not trial.plan.start:
            found = {member: row for member, row in refinements(self.facts, self._errors()).items() if row.turn == turn}
        ignored = {model for row in found.values() for model in row.ignores} & {member.model for member in self.rows}
        if trial.folds.cropped and turn == LAST_TURN:
            volume = bool(found) and len(trial.layout.smooth) > 2
            needed = {model for row in found.values() if ignored for model in row.follows}
            self.drop_losers(self.facts.effort.least_gain * (_GAIN_IN_VOLUMES if volume else 1), needed)
        if found:
            start = self.best_blend(member for member in self._errors() if member.model not in ignored)
            error = without_noise(trial.squared_error(trial.blended(start)), trial.data, self.noise)
            step = typical_step(trial.holdout.data, self.noise).mean()
            trial.plan = replace(trial.plan, start=start, start_error=float(error / step))
            self.rows.update(found)

    def screen(self, turn: int) -> None:
        """Before a turn, drop the candidates for which the best estimate so far leaves no room."""
        tried = (row for member, row in self.rows.items() if member in self.trial.solutions)
        if not (self.facts.effort.screens and self.due(turn) and any(row.cost for row in tried)):
            return
        # Each rule looks only at what those before it have left.
        self._drop(self._needless())
        self._drop(self._like_a_loser(self.due(turn)))
        self._drop(self._unpromising(self.due(turn)))

    def bars(self, holdout: Holdout) -> Tensor:
        """The error that a run must be able to reach in each fold.

        Only a picture has one: other data gains from weaker members.
        """
        trial, effort = self.trial, self.facts.effort
        if not (effort.screens and self.facts.picture) or self.facts.voids:
            return holdout.weight.new_full((len(trial.rows),), math.inf)
        leading = holdout.take(trial.rows).error(self._leading(), self.noise)
        return leading * (effort.contending if trial.plan.start or not trial.folds.cropped else 1)

    def drop_losers(self, least_gain: float, needed: Collection[str] = ()) -> None:
        """Keep the simple tools, the ``needed`` models, one that denoises, and those near the best that earn it."""
        rows, errors, effort = self.rows, self._errors(), self.facts.effort
        costly = sorted((member for member in rows if rows[member].cost), key=lambda m: (rows[m].cost, errors[m]))

        def survives(member: Member) -> bool:
            cheaper = min((errors[m] for m in costly if rows[m].cost < rows[member].cost), default=math.inf)
            best_reading = errors[member] <= min(errors[m] for m in costly if rows[m] is rows[member])
            near = errors[member] <= effort.contending * min(errors.values())
            return near and (not least_gain or (best_reading and errors[member] * least_gain <= cheaper))

        kept = list(filter(survives, costly))
        if effort.doubt and least_gain:
            kept = [m for m in kept if m == costly[0] or clearly_worse(self.trial, costly[0], m, effort.doubt)]
        kept = (kept or costly[:1]) + (list(rows)[:1] if self.noise else []) + self.trial.plan.sources
        cleaners = [member for member in costly if rows[member].suffices(self.facts)]
        self._drop([m for m in costly if m not in kept + cleaners and not m.refines and m.model not in needed])

    def _needless(self) -> list[Member]:
        """Once the best estimate is exact or at the level of the noise, the members that could add nothing to it."""
        trial, rows = self.trial, self.rows
        if self.noise:
            return []
        untried = [member for member in rows if member not in trial.solutions]
        low_rank = [member for member in rows if member in trial.solutions and rows[member].low_rank]
        # Smooth fills end well above the noise, so only a low-rank model can show that it is reached. Of two that are
        # equally good, one may have fitted the noise that the other shows.
        least = min(map(trial.error, trial.solutions))
        best = [solution.value for member, solution in trial.solutions.items() if trial.error(member) <= _EQUAL * least]
        if low_rank and any(at_noise_level(trial, estimate) for estimate in best):
            # Nor would a blend gain enough to pay for its members.
            return untried + [member for member in low_rank if trial.error(member) > least]
        return untried if is_exact(trial, self._leading()) else []

    def _like_a_loser(self, due: list[Member]) -> list[Member]:
        """Those that are much like a model whose latest turn ended too far behind the best of the others."""
        errors, found = {member: self.trial.error(member) for member in self.trial.solutions}, []
        for member, row in ((member, self.rows[member]) for member in due):
            turns = {other: self.turns[other] for other in errors if other.model in row.like}
            latest = [other for other, turn in turns.items() if turn == max(turns.values())]
            rest = min(error for other, error in errors.items() if other not in latest)
            if latest and min(map(errors.__getitem__, latest)) > row.behind(self.facts) * rest:
                found.append(member)
        return found

    def _unpromising(self, due: list[Member]) -> list[Member]:
        """The low-rank models if damping the best estimate gains too little, and the smooth ones if smoothing does."""
        trial, rows, facts, leading = self.trial, self.rows, self.facts, self._leading()
        easy = facts.photograph and facts.dense and not (facts.wide or self.noise)
        needed = _PROMISING_IF_EASY if easy else _PROMISING
        damped = cache(partial(damped_error, trial, leading, self.noise))
        doubtful = [member for member in due if rows[member].low_rank and facts.picture]
        found = [member for member in due if rows[member].smooths and smoothed_error(trial, leading) > needed]
        for member in doubtful:
            readings = [damped(other.across(trial.layout)) for other in doubtful if rows[other] is rows[member]]
            if damped(member.across(trial.layout)) > min(needed, *readings):
                found.append(member)
        return found

    def _drop(self, members: list[Member]) -> None:
        for member in members:
            del self.rows[member]

    def _errors(self) -> dict[Member, float]:
        return {member: self.trial.error(member) for member in self.rows if member in self.trial.solutions}

    def _leading(self) -> Tensor:
        return self.trial.solutions[min(self.trial.solutions, key=self.trial.error)].value
