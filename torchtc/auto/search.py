"""Choosing a plan for each sample of a batch.

1. Entries are held out in each sample, or in a crop of a large one. All of these folds are one batch.
2. The candidates take turns. Each runs once, on the folds of the samples that it applies to, unless those before it
   have shown that it cannot help. Where more work on it would be costly, one that is not near the best is dropped.
3. The held-out entries set the weights of a blend for each kind of gap.
4. The candidates that refine start from that blend, and the weights are set again.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.auto.candidates import (
    LAST_TURN,
    NOISE_PROBES,
    REFINING_TURNS,
    TABLE,
    Row,
    candidates,
    letters_of,
    refinements,
)
from torchtc.auto.effort import Effort
from torchtc.auto.facts import Facts
from torchtc.auto.folds import MOST_HELD_OUT, Folds, folds_for
from torchtc.auto.parts import solve_together
from torchtc.auto.plan import Blend, Member, Plan, Weights
from torchtc.auto.racing import Race, at_noise_level, damped_error, is_exact
from torchtc.auto.trial import Trial, trials_of
from torchtc.core.gaps import kinds_by_size
from torchtc.core.holdout import Holdout, without_noise
from torchtc.core.layout import Layout
from torchtc.core.noise import typical_step
from torchtc.core.observation import Observation
from torchtc.core.progress import Progress
from torchtc.core.solution import UncertaintyWarning
from torchtc.functional.batch import grouped
from torchtc.models import Model
from torchtc.solvers.loop import Request

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
# From this share of the gaps, it matters that they could not be imitated.
_UNMATCHED = 0.1
# In three dimensions a refinement has so much to go by that a dearer start must be this much better to matter.
_GAIN_IN_VOLUMES = 1.13
# About the cost of a refinement, for the progress bar.
_REFINING_COST = 15
# A model is not tried if one much like it ended this far behind the best.
_AKIN = 1.7
# Damping the weak components of the best estimate must bring its error down to this share, if a low rank is to help.
_DAMPED = 0.993


class Choice(NamedTuple):
    """A plan, its description, its estimated error in the scaled units, and the trial on which those rest."""

    plan: Plan = Plan()
    label: str = Plan.lead.model
    rmse: float = math.nan
    trial: Trial | None = None


class _Contest(NamedTuple):
    """One sample on its way through the search, with the candidates that are still in it."""

    facts: Facts
    trial: Trial
    rows: dict[Member, Row]
    #: For a member that raced, the iterations after which more did not help.
    enough: dict[Member, int]

    def leading(self) -> Tensor:
        """The best estimate so far."""
        return self.trial.solutions[min(self.trial.solutions, key=self.trial.error)].value

    def waiting(self) -> list[Member]:
        """The candidates that have not run."""
        return [member for member in self.rows if member not in self.trial.solutions]

    def best_blend(self, members: Iterable[Member]) -> Blend:
        """Where the evidence is thin, a picture falls back on the last stage, and other data on the simple tools."""
        among = list(members)
        simple = [member for member in among if not self.rows[member].cost]
        last = [member for member in among if member.refines] or [*simple, among[0]]
        return self.trial.best_blend(among, simple, last if self.facts.picture else simple)


class Search:
    """The choice for a batch of scaled samples that share a layout. The ``shared`` options go to every model."""

    def __init__(self, effort: Effort, noise: str | None, shared: dict[str, Any], progress: Progress):
        self.effort, self.noise, self.shared, self.progress = effort, noise, shared, progress

    def choose(self, data: Observation, settled: list[bool], *, estimated_noise: bool) -> list[Choice]:
        """One choice for each sample. A ``settled`` one has nothing to fill."""
        choices = [Choice(label="nothing to fill", rmse=0) if done else Choice() for done in settled]
        enough = (data.observed >= _LEAST_OBSERVED).tolist()
        if not (samples := [i for i, done in enumerate(settled) if enough[i] and not done]):
            return choices
        data, factors = data.take(samples), [1.0] * len(samples)
        if data.sigma is not None and estimated_noise and not data.layout.is_picture and len(data.layout.long) > 1:
            factors = (self._noise_bound(data) / data.sigma).nan_to_num(1).clamp_max(1).tolist()
            data = data._replace(sigma=data.sigma * data.sigma.new_tensor(factors))
        colour = data.layout.colour if data.layout.is_picture and data.wanted is None else ()
        for whole_pixels, rows in grouped(data.alike_along(colour).tolist()).items():
            found = self._choices(data.take(rows), colour if whole_pixels else (), cropping=True)
            for row, choice in zip(rows, found, strict=True):
                choices[samples[row]] = choice._replace(plan=replace(choice.plan, noise_factor=factors[row]))
        return choices

    def _choices(self, data: Observation, alike: Sequence[int], *, cropping: bool) -> list[Choice]:
        """Those for samples whose gaps are ``alike`` along some modes."""
        kinds = kinds_by_size(data, alike)
        choices: dict[int, Choice] = {}
        facts = Facts.of(data, kinds, self.effort)
        rows = [candidates(sample) for sample in facts]
        fallbacks = [next(iter(sample)) for sample in rows]
        folds = [folds_for(data, kinds, i, sample, rows[i], self.noise, cropping) for i, sample in enumerate(facts)]

        def tried(wanted: dict[int, Folds], *, refining: bool) -> dict[int, _Contest]:
            holdout, trials = trials_of(data, kinds, wanted, fallbacks)
            fit = {i: t for i, t in trials.items() if t.tests and (not t.folds.cropped or t.unmatched <= _UNMATCHED)}
            contests = {i: _Contest(facts[i], trial, rows[i], {}) for i, trial in fit.items()}
            self._try(holdout, list(contests.values()), refining=refining)
            return contests

        for samples in grouped(sample.crop.shape for sample in folds).values():
            if racing := {i: folds[i]._replace(number=1) for i in samples if folds[i].after_race}:
                for contest in tried(racing, refining=False).values():
                    self._drop_losers(contest, least_gain=0)
            contests = tried({i: folds[i] for i in samples}, refining=True)
            choices |= {i: self._decided(contest) for i, contest in contests.items()}
        if again := [i for i, sample in enumerate(folds) if i not in choices and sample.cropped]:
            choices |= zip(again, self._choices(data.take(again), alike, cropping=False), strict=True)
        if len(choices) < len(facts):
            _warn("No observed entries can imitate these gaps, so the method is untested and its error unknown.")
        return [choices.get(i, Choice()) for i in range(len(facts))]

    def _try(self, holdout: Holdout, contests: list[_Contest], *, refining: bool) -> None:
        """Run the candidates, turn by turn."""
        work = _REFINING_COST + sum(row.cost for row in {m: r for c in contests for m, r in c.rows.items()}.values())
        for turn in range(LAST_TURN + 1):
            for contest in contests:
                if refining:
                    self._add_refinements(contest, turn)
                self._screen(contest, turn)
            # In the table's order, which does not depend on the other samples.
            due = {(m, TABLE.index(c.rows[m])): None for c in contests for m in c.waiting() if c.rows[m].turn == turn}
            for member, place in sorted(due, key=lambda pair: pair[1]):
                users = [c for c in contests if member in c.waiting() and c.rows[member] is TABLE[place]]
                self._run(member, TABLE[place], users, holdout, self.progress.part(TABLE[place].cost / work))

    def _run(self, member: Member, row: Row, users: list[_Contest], holdout: Holdout, progress: Progress) -> None:
        """Try one candidate on the folds of some samples. It leaves the contests in which it loses its race."""

        def model_of(wanted: Member) -> Model:
            options = self.shared | dict(row.in_trial if wanted == member else {})
            return wanted.built(self.noise, options).to(holdout.weight.device)

        if not users:
            return
        race = self._race(holdout, users, row) if row.length else None
        solve_together(member, model_of, [c.trial for c in users], holdout.train, Request(progress=progress, stop=race))
        if race is not None:
            counts = [len(contest.trial.rows) for contest in users]
            for contest, lost, enough in zip(users, race.lost.split(counts), race.enough().split(counts), strict=True):
                contest.enough[member] = int(enough.max())
                if lost.any():
                    del contest.rows[member]

    def _screen(self, contest: _Contest, turn: int) -> None:
        """Before a turn, drop the candidates for which the best estimate so far leaves no room."""
        trial, rows, waiting = contest.trial, contest.rows, contest.waiting()
        due, tried = [m for m in waiting if rows[m].turn == turn], [row for m, row in rows.items() if m not in waiting]
        if not (self.effort.screens and due and any(row.cost for row in tried)):
            return
        leading = contest.leading()
        errors = {member.model: trial.error(member) for member in sorted(trial.solutions, key=trial.error)[::-1]}
        # Smooth fills end well above the noise, so only a low-rank model can show that it is reached.
        at_best = is_exact(trial, leading) or (any(row.low_rank for row in tried) and at_noise_level(trial, leading))
        dropped = set(waiting if at_best and not self.noise else ())
        dropped |= {member for member in due if errors.get(rows[member].like, 0) > _AKIN * min(errors.values())}
        scouted = [
            member for member in due if rows[member].low_rank and contest.facts.picture and member not in dropped
        ]
        gain = cache(partial(damped_error, trial, leading))
        for member in scouted:
            rivals = [gain(other.across(trial.layout)) for other in scouted if rows[other] is rows[member]]
            if gain(member.across(trial.layout)) > min(_DAMPED, *rivals):
                dropped.add(member)
        for member in dropped:
            del rows[member]

    def _race(self, holdout: Holdout, users: list[_Contest], row: Row) -> Race:
        """The stopping test of a row's member. Only on a picture can it lose, since others blend in weaker ones."""
        settles, bars = [], []
        for contest in users:
            trial, facts, bar = contest.trial, contest.facts, math.inf
            if self.effort.screens and facts.picture and len(trial.rows) == 1 and not facts.voids:
                bar = float(holdout.take(trial.rows).error(contest.leading(), self.noise))
                bar *= self.effort.contending if trial.plan.start or not trial.folds.cropped else 1
            bars += [bar] * len(trial.rows)
            settles += [row.settles and not facts.wide] * len(trial.rows)  # in a wide gap, fills creep
        folds = holdout.take([fold for contest in users for fold in contest.trial.rows])
        return Race(folds, self.noise, folds.data.mask.new_tensor(settles), folds.weight.new_tensor(bars), row.length)

    def _drop_losers(self, contest: _Contest, least_gain: float) -> None:
        """Keep the simple tools, a member that denoises, and those that come near the best and earn their cost."""
        rows, errors = contest.rows, {member: contest.trial.error(member) for member in contest.rows}
        costly = sorted((member for member in rows if rows[member].cost), key=lambda m: (rows[m].cost, errors[m]))

        def survives(member: Member) -> bool:
            cheaper = min((errors[m] for m in costly if rows[m].cost < rows[member].cost), default=math.inf)
            best_reading = errors[member] <= min(errors[m] for m in costly if rows[m] is rows[member])
            near = errors[member] <= self.effort.contending * min(errors.values())
            return near and (not least_gain or (best_reading and errors[member] * least_gain <= cheaper))

        kept = (list(filter(survives, costly)) or costly[:1]) + (list(rows)[:1] if self.noise else [])
        for member in set(costly) - set(kept) - {m for m in rows if m.refines} - set(contest.trial.plan.sources):
            del rows[member]

    def _add_refinements(self, contest: _Contest, turn: int) -> None:
        """Those of this turn. Before the last, a large sample sheds the candidates that would not earn their cost."""
        trial, found = contest.trial, {}
        errors = {member: trial.error(member) for member in contest.rows if member in trial.solutions}
        if turn in REFINING_TURNS and not trial.plan.start:
            found = {member: row for member, row in refinements(contest.facts, errors).items() if row.turn == turn}
        if trial.folds.cropped and turn == LAST_TURN:
            volume = bool(found) and len(trial.layout.smooth) > 2
            self._drop_losers(contest, self.effort.least_gain * (_GAIN_IN_VOLUMES if volume else 1))
        if found:
            start = contest.best_blend(member for member in contest.rows if member in errors)
            error = without_noise(trial.squared_error(trial.blended(start)), trial.data, self.noise)
            step = typical_step(trial.holdout.data, self.noise).mean()
            trial.plan = replace(trial.plan, start=start, start_error=float(error / step))
            contest.rows.update(found)

    def _decided(self, contest: _Contest) -> Choice:
        trial, rows = contest.trial, contest.rows
        if trial.unmatched > _UNMATCHED:
            _warn(
                f"{trial.unmatched:.0%} of the missing entries lie in gaps too long to imitate with the observed ones, "
                "so the choice of method and the estimated error are extrapolated there. max_gap leaves them missing."
            )
        refiners = sorted((member for member in rows if member.refines), key=trial.error)
        for loser in refiners[1:]:
            del rows[loser]  # one reading is enough, at this cost
        weights = contest.best_blend(rows)
        if refiners and trial.folds.cropped:
            weights = tuple(_corrected(of_kind, refiners[0], rows, trial.layout) for of_kind in weights)
        cleaning = contest.best_blend(member for member in rows if member.denoises) if self.noise else ()
        shares = trial.shares(weights)
        lead = max(shares, key=lambda member: (rows[member].cost > 0, shares[member]))
        plan = replace(trial.plan, weights=weights, cleaning=cleaning, lead=lead)
        # Where a run converged with its residual above the tolerance, it was the held-out entries that stopped it.
        for member in (member for member in plan.members if rows[member].settles):
            run, tol = trial.solutions[member], member.built(self.noise, self.shared).tol
            early = (run.converged & (run.residual > tol)).any() or contest.enough[member] < run.iterations.max()
            if early and not contest.facts.wide and not is_exact(trial, run.value):
                plan = replace(plan, iterations={**plan.iterations, member: contest.enough[member]})
        names = [f"{w:.2f} " * (len(shares) > 1) + m.label(trial.data.layout) for m, w in shares.items() if w >= 0.005]
        value = trial.blended(weights)
        squared = trial.squared_error(value)
        clean = without_noise(squared, trial.data, self.noise) ** 2 / (squared + 1e-30) if self.noise else 1
        rmse = (clean * trial.squared_error_in_units(value) * trial.folds.crop.error_ratio).sqrt()
        return Choice(plan, " + ".join(names), float(rmse), trial)

    def _noise_bound(self, data: Observation) -> Tensor:
        """Differences overestimate the noise of data that is not smooth; a fit's held-out error bounds it better."""
        data = data._replace(sigma=None)
        holdout = Holdout.of(data, kinds_by_size(data), MOST_HELD_OUT)
        fits = (m.built(self.noise, self.shared).solve_observation(holdout.train, Request()) for m in NOISE_PROBES)
        squared = torch.stack([data.deviation() ** 2, *(holdout.squared_error(fit.value) for fit in fits)])
        return (squared.where(squared > 0, math.inf).amin(0) / (2 if self.noise == "laplace" else 1) + 1e-12).sqrt()


def _corrected(weights: Weights, refiner: Member, rows: dict[Member, Row], layout: Layout) -> Weights:
    """The weights from a crop, as they suit the whole.

    Near a crop's borders a refinement has less to go by, so the models that it follows get about twice the weight
    that they deserve. Half of that goes to the ``refiner``, except what its row keeps back.
    """
    if refiner not in weights:
        return weights
    row, corrected = rows[refiner], dict(weights)
    for member in (member for member in rows if member.model in row.follows):
        old = weights.get(member, (0.0,) * len(weights[refiner]))
        # Any other member is a safeguard too.
        least = row.kept_back(letters_of(refiner, layout)) if set(weights) <= {refiner, member} else 0
        new = [min(max(w / 2, least), w + rest) for w, rest in zip(old, corrected[refiner], strict=True)]
        corrected[refiner] = tuple(rest + w - n for rest, w, n in zip(corrected[refiner], old, new, strict=True))
        corrected |= {member: tuple(new)} if any(new) else {}
    return corrected


def _warn(message: str) -> None:
    warnings.warn(message, UncertaintyWarning, stacklevel=2)
