"""Choosing a plan for each sample of a batch.

1. Entries are held out in each sample, or in crops of a large one. All of these folds are one batch.
2. The candidates take turns. Each runs once, on the folds of the samples that it applies to, unless those before it
   have shown that it cannot help. Where more work on it would be costly, one that is not near the best is dropped.
3. The held-out entries set the weights of a blend for each kind of gap.
4. The candidates that refine start from that blend, and the weights are set again.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.checks import DivergenceError
from torchtc.core.observation import Observation
from torchtc.core.plausibility import DIVERGED
from torchtc.core.progress import Progress
from torchtc.core.solution import UncertaintyWarning, joined
from torchtc.frontend.auto.axes import is_smooth
from torchtc.frontend.auto.candidates import LAST_TURN, NOISE_PROBES, TABLE, Row, candidates, letters_of
from torchtc.frontend.auto.chosen import Chosen
from torchtc.frontend.auto.contest import Contest
from torchtc.frontend.auto.effort import Effort
from torchtc.frontend.auto.facts import Aim, Facts
from torchtc.frontend.auto.folds import MOST_HELD_OUT, Folds, folds_for
from torchtc.frontend.auto.parts import Part, solve_together
from torchtc.frontend.auto.patterns import error_factor, is_regular
from torchtc.frontend.auto.plan import Member, Plan, Weights
from torchtc.frontend.auto.racing import Race, is_exact
from torchtc.frontend.auto.trial import Trial, trials_of
from torchtc.functional.batch import grouped, total
from torchtc.functional.devices import sent_to
from torchtc.models import Model
from torchtc.models.gaps.holdout import Holdout
from torchtc.models.gaps.kinds import Gaps, alike_along, kinds_by_size
from torchtc.models.gaps.rims import in_unusual_places, share_hiding_peaks, share_without_like
from torchtc.solvers.request import Request

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
# From this share of the gaps, it matters that they could not be imitated.
_UNMATCHED = 0.1
# Fewer matter too if they are this share of their kind, since one hidden peak can outweigh all other errors.
_MOST_OF_A_KIND = 0.5
# Scattered gaps are many from this number for each reading.
_MANY_SCATTERED = 0.15
# An edge runs through a copy less squarely than through the real gap, which flatters a mean by about this factor.
_OFF_CENTRE = 1.15
# About the cost of a refinement, for the progress bar.
_REFINING_COST = 15


class Choice(NamedTuple):
    """A plan, its description, its estimated error in the scaled units, and the trial on which those rest."""

    plan: Plan = Plan()
    label: str = Plan.lead.model
    rmse: float = math.nan
    trial: Trial | None = None
    #: The real errors over those of the trial.
    error_factor: float = 1.0
    #: True at the gaps that nothing held out resembles, if there are any. Their error has no bound.
    untested: Tensor | None = None


class Search:
    """The choice for a batch of scaled samples that share a layout. The ``shared`` options go to every model.

    The samples are on the CPU, and only the candidates run on ``device``. Judging them takes hundreds of small steps
    for each sample, and many need a value. On an accelerator, each of those would be a launch and a wait.
    """

    def __init__(
        self,
        effort: Effort,
        aim: Aim,
        noise: str | None,
        shared: dict[str, Any],
        progress: Progress,
        device: torch.device,
    ):
        self.effort, self.aim, self.noise, self.shared, self.progress = effort, aim, noise, shared, progress
        self.device = device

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
        for whole_pixels, rows in grouped(alike_along(data, colour).tolist()).items():
            found = self._choices(data.take(rows), colour if whole_pixels else (), cropping=True)
            for row, choice in zip(rows, found, strict=True):
                choices[samples[row]] = choice._replace(plan=replace(choice.plan, noise_factor=factors[row]))
        return choices

    def _choices(self, data: Observation, alike: Sequence[int], *, cropping: bool) -> list[Choice]:
        """Those for samples whose gaps are ``alike`` along some modes."""
        kinds = [_with_unusual_places(gaps, data) for gaps in kinds_by_size(data, alike)]
        choices: dict[int, Choice] = {}
        facts = Facts.of(data, kinds, self.effort, self.aim)
        rows = [candidates(sample) for sample in facts]
        fallbacks = [next(iter(sample)) for sample in rows]
        folds = [folds_for(data, kinds, i, sample, rows[i], self.noise, cropping) for i, sample in enumerate(facts)]

        def tried(wanted: dict[int, Folds], *, refining: bool) -> dict[int, Contest]:
            holdout, trials = trials_of(data, kinds, wanted, fallbacks, facts)
            fit = {i: t for i, t in trials.items() if t.tests and (not t.folds.cropped or t.unmatched <= _UNMATCHED)}
            contests = {i: Contest(facts[i], trial, rows[i], self.noise) for i, trial in fit.items()}
            self._try(holdout, list(contests.values()), refining=refining)
            return contests

        for samples in grouped(sample.crops[0].shape for sample in folds).values():
            if racing := {i: folds[i]._replace(crops=folds[i].crops[:1]) for i in samples if folds[i].after_race}:
                for contest in tried(racing, refining=False).values():
                    contest.drop_losers(least_gain=0)
            contests = tried({i: folds[i] for i in samples}, refining=True)
            choices |= {i: self._decided(contest) for i, contest in contests.items()}
        if again := [i for i, sample in enumerate(folds) if i not in choices and sample.cropped]:
            choices |= zip(again, self._choices(data.take(again), alike, cropping=False), strict=True)
        suspects = [_in_clumps_or_unusual(gaps) for gaps in kinds]
        for i in (i for i in choices if i not in again):
            own = [gaps.take([i]) for gaps, samples in zip(kinds, suspects, strict=True) if i in samples]
            untested = self._without_like(choices[i].trial, own) if own else None
            if untested is not None:
                choices[i] = choices[i]._replace(rmse=math.inf, untested=untested)
        if len(choices) < len(facts):
            self._warn("No observed entries can imitate these gaps, so the method is untested and its error unknown.")
        return [choices.get(i, Choice()) for i in range(len(facts))]

    def _try(self, holdout: Holdout, contests: list[Contest], *, refining: bool) -> None:
        """Run the candidates, turn by turn."""
        work = _REFINING_COST + sum(row.cost for row in {m: r for c in contests for m, r in c.rows.items()}.values())
        for turn in range(LAST_TURN + 1):
            for contest in contests:
                contest.spare_others()
                if refining:
                    contest.add_refinements(turn)
                contest.screen(turn)
            # In the table's order, which does not depend on the other samples.
            due: dict[tuple[int, Member], list[Contest]] = {}
            for contest in contests:
                for member in contest.due(turn):
                    due.setdefault((TABLE.index(contest.rows[member]), member), []).append(contest)
            for (place, member), users in sorted(due.items(), key=lambda item: item[0][0]):
                self._run(member, TABLE[place], users, holdout, self.progress.part(TABLE[place].cost / work))

    def _run(self, member: Member, row: Row, users: list[Contest], holdout: Holdout, progress: Progress) -> None:
        """Try one candidate for some samples. It leaves the contests of those on which it fails."""
        try:
            self._race(member, row, users, holdout, progress)
        except (DivergenceError, torch.linalg.LinAlgError):
            # One sample can spoil a whole batch, and the others must not lose the candidate for that.
            for contest in users if len(users) > 1 else ():
                self._run(member, row, [contest], holdout, Progress())
        for contest in users:
            solution = contest.trial.solutions.get(member)
            if solution is None or not solution.value.abs().max() <= DIVERGED:
                contest.trial.solutions.pop(member, None)
                contest.rows.pop(member, None)

    def _race(self, member: Member, row: Row, users: list[Contest], holdout: Holdout, progress: Progress) -> None:
        """Try one candidate on the folds of some samples. It leaves the contests in which it loses on half of them."""

        def model_of(wanted: Member) -> Model:
            options = dict(row.in_trial if wanted == member else {}) | self.shared
            return sent_to(wanted.built(self.noise, options), self.device)

        for trial in (c.trial for c in users if c.trial.folds.cropped and row.needs_whole(c.facts)):
            self._on_whole(member, model_of, trial)
        race = None
        if row.length:
            owners, folds = zip(*((c, fold) for c in users for fold in c.trial.rows), strict=True)
            # In a wide gap, fills creep.
            settles = holdout.data.mask.new_tensor([row.settles and not contest.facts.wide for contest in owners])
            bars = torch.cat([contest.bars(holdout) for contest in users])
            race = Race(holdout.take(folds), self.noise, settles, bars, row.length, self.device)
        trials, request = [contest.trial for contest in users], Request(progress=progress, stop=race)
        solve_together(member, model_of, trials, holdout.train, request, self.device)
        if race is not None:
            counts = [len(contest.trial.rows) for contest in users]
            outcomes = (outcome.cpu().split(counts) for outcome in (race.lost, race.enough()))
            for contest, lost, enough in zip(users, *outcomes, strict=True):
                contest.enough[member] = int(enough.max())
                if 2 * lost.sum() >= len(lost):
                    del contest.rows[member]

    def _on_whole(self, member: Member, model_of: Callable[[Member], Model], trial: Trial) -> None:
        """Run a member on the whole sample without the held-out entries, and give the trial its crops."""
        kept, crops = trial.data.mask.clone(), trial.folds.crops
        for crop, in_fold in zip(crops, trial.holdout.train.mask, strict=True):
            crop.of(kept[0]).logical_and_(in_fold)
        whole = Part(trial.plan, [0], trial.data.layout, [])
        solve_together(member, model_of, [whole], trial.data.restricted(kept), Request(), self.device)
        solution = whole.solutions[member]
        of_crops = (replace(solution, value=crop.of(solution.value[0])[None]) for crop in crops)
        trial.solutions[member] = joined(list(of_crops))

    def _decided(self, contest: Contest) -> Choice:
        trial, rows = contest.trial, contest.rows
        if trial.unmatched > _UNMATCHED:
            self._warn(
                f"{trial.unmatched:.0%} of the missing entries lie in gaps too long to imitate with the observed ones, "
                "so the choice of method and the estimated error are extrapolated there. max_gap leaves them missing."
            )
        # Refinements that do not beat their start say nothing about the reading, so that of the start stands.
        start = min(trial.error(member) for member in rows if not member.refines)
        refiners = sorted((m for m in rows if m.refines), key=lambda m: (min(trial.error(m), start), not m.views))
        for loser in refiners[1:]:
            del rows[loser]  # one reading is enough, at this cost
        weights = contest.best_blend(rows)
        if refiners and trial.folds.cropped:
            weights = tuple(_corrected(of_kind, refiners[0], rows, contest.facts) for of_kind in weights)
        cleaning = contest.cleaning() if self.noise else ()
        shares = trial.shares(weights)
        lead = max(shares, key=lambda member: (rows[member].cost > 0, shares[member]))
        plan = replace(trial.plan, weights=weights, cleaning=cleaning, lead=lead)
        # Where a run converged with its residual above the tolerance, it was the held-out entries that stopped it.
        for member in (member for member in plan.members if rows[member].settles):
            run, tol = trial.solutions[member], member.built(self.noise, self.shared).tol
            early = (run.converged & (run.residual > tol)).any() or 0 < contest.enough[member] < run.iterations.max()
            if early and not contest.facts.wide and not is_exact(trial, run.value):
                plan = replace(plan, iterations={**plan.iterations, member: contest.enough[member]})
        names = [f"{w:.2f} " * (len(shares) > 1) + m.label(trial.data.layout) for m, w in shares.items() if w >= 0.005]
        label, value = " + ".join(names), trial.blended(weights)
        if trial.absolute and trial.layout.smooth and not (self.noise or contest.facts.records):
            sided = trial.filled(replace(plan, one_sided=True), trial.holdout.train)
            if trial.loss(sided) < trial.loss(value) * (_OFF_CENTRE if contest.facts.unusual else 1):
                plan, label, value = replace(plan, one_sided=True), f"{label}, then the closest reading", sided
        clean = trial.clean_squared_error(value, self.noise) / (trial.squared_error(value) + 1e-30) if self.noise else 1
        rmse = math.sqrt(float(clean) * trial.squared_error_in_units(value) * trial.folds.error_ratio)
        factor = error_factor(trial.holdout, value, partial(self._fills, plan)) if is_regular(trial.data) else 1.0
        return Choice(plan, label, factor * rmse, trial, factor)

    def _warn(self, message: str) -> None:
        if self.effort.warns:
            warnings.warn(message, UncertaintyWarning, stacklevel=2)

    def _without_like(self, trial: Trial | None, kinds: list[Gaps]) -> Tensor | None:
        """The gaps of those ``kinds`` of which too many are unlike anything that was held out."""
        assert trial is not None
        sample, shares = trial.data, []
        for gaps in kinds:
            unusual = share_without_like(gaps, sample) if gaps.unusual else 0
            shares.append((gaps, max(unusual, share_hiding_peaks(gaps, sample), trial.untested.get(gaps.kind, 0))))
        overall = sum(float(gaps.portion) * share for gaps, share in shares)
        unlike = [gaps.missing for gaps, share in shares if share > (0 if overall > _UNMATCHED else _MOST_OF_A_KIND)]
        if not unlike:
            return None
        self._warn(
            f"{overall:.0%} of the missing entries lie in places unlike any that is observed, such as saturated peaks. "
            "The method could not be tested on the like, so the estimated error is infinite."
        )
        return reduce(torch.logical_or, unlike) & sample.gaps

    def _fills(self, plan: Plan, data: Observation) -> Tensor:
        model = sent_to(Chosen([plan], noise=self.noise, **self.shared), self.device)
        value: Tensor = model.solve_on_grid(self._on_device(data), Request()).value
        return value.cpu()

    def _on_device(self, data: Observation) -> Observation:
        return data.mapped(partial(sent_to, device=self.device))

    def _noise_bound(self, data: Observation) -> Tensor:
        """Differences overestimate the noise of data that is not smooth; a fit's held-out error bounds it better."""
        data = data._replace(sigma=None)
        holdout = Holdout.of(data, kinds_by_size(data), MOST_HELD_OUT)
        train = self._on_device(holdout.train)
        fits = (m.built(self.noise, self.shared).solve_observation(train, Request()) for m in NOISE_PROBES)
        squared = torch.stack([data.deviation() ** 2, *(holdout.squared_error(fit.value.cpu()) for fit in fits)])
        return (squared.where(squared > 0, math.inf).amin(0) / (2 if self.noise == "laplace" else 1) + 1e-12).sqrt()


def _with_unusual_places(gaps: Gaps, data: Observation) -> Gaps:
    """Many gaps that followed the values would clump together, so many scattered ones need no closer look."""
    few = total(gaps.missing) < _MANY_SCATTERED * data.observed
    rows = ((gaps.portion > 0) & (few | gaps.holes() | bool(gaps.kind.along))).nonzero()[:, 0].tolist()
    rows = [i for i in rows if in_unusual_places(gaps.take([i]), data.take([i]))]
    # A rim says nothing of its gap where neighbours are not alike, as in a table's rows.
    rows = [i for i in rows if any(is_smooth(data.take([i]), mode) for mode in data.layout.smooth)]
    return gaps._replace(unusual=tuple(rows))


def _in_clumps_or_unusual(gaps: Gaps) -> set[int]:
    """The samples in which these gaps could hide something."""
    clumped = (gaps.portion > 0) & (gaps.holes() | bool(gaps.kind.along))
    return {*clumped.nonzero()[:, 0].tolist(), *gaps.unusual}


def _corrected(weights: Weights, refiner: Member, rows: dict[Member, Row], facts: Facts) -> Weights:
    """The weights from a crop, as they suit the whole.

    Near a crop's borders a refinement has less to go by, so the models that it follows, and those that saw the
    whole, get about twice the weight that they deserve. Half of that goes to the ``refiner``, except what its row
    keeps back.
    """
    if refiner not in weights:
        return weights
    row, corrected = rows[refiner], dict(weights)
    for member in (m for m in rows if m.model in row.follows or rows[m].needs_whole(facts)):
        old = weights.get(member, (0.0,) * len(weights[refiner]))
        # Any other member is a safeguard too.
        least = row.kept_back(letters_of(refiner, facts.layout)) if set(weights) <= {refiner, member} else 0
        new = [min(max(w / 2, least), w + rest) for w, rest in zip(old, corrected[refiner], strict=True)]
        corrected[refiner] = tuple(rest + w - n for rest, w, n in zip(corrected[refiner], old, new, strict=True))
        corrected |= {member: tuple(new)} if any(new) else {}
    return corrected
