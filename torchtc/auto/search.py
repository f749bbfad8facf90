"""Choosing a plan for each sample of a batch.

1. Entries are held out in each sample, or in crops of a large one. All of these folds are one batch.
2. Each candidate runs once, on the folds of the samples that it applies to. Where folds are costly, it must first
   survive a race on one of them.
3. The held-out entries set the weights of a blend for each kind of gap.
4. The candidates that refine start from that blend, and the weights are set again.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.auto.candidates import NOISE_PROBES, UNTESTED, Row, candidates, refinements
from torchtc.auto.crop import Crop, typical_crop
from torchtc.auto.effort import Effort
from torchtc.auto.facts import Facts
from torchtc.auto.plan import Blend, Member, Plan
from torchtc.auto.trial import Setup, Trial, trials_of
from torchtc.auto.views import solve_through
from torchtc.core.gaps import Gaps, kinds_of_gap, split_by_size
from torchtc.core.holdout import Holdout, without_noise
from torchtc.core.noise import typical_step
from torchtc.core.observation import Observation
from torchtc.core.progress import Progress
from torchtc.core.solution import UncertaintyWarning
from torchtc.functional.batch import grouped
from torchtc.solvers.loop import Request

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
# So many times more entries are held out for wide gaps, whose errors are alike, and for tensors' many candidates.
_WIDE_FACTOR = 8
# The least and the greatest share held out. More would make the trial a harder problem than the real one.
_LEAST_SHARE, _MOST_SHARE = 0.005, 0.1
_MOST_FOLDS = 8
# For the same reason, a crop holds out only this share of as many entries.
_IN_CROP = 0.4
# The crops have this share of a sample's entries, within these limits. Other data than pictures, where a crop may hide
# a low rank, is cropped from this size on.
_CROPPED_SHARE, _CROP_LIMITS, _LARGE = 1 / 7, (25_000, 120_000), 400_000
# From this share of the gaps, it is worth a warning that they could not be imitated.
_UNMATCHED = 0.1
# A run has settled once its squared error changes by under 0.1 dB between two checks, and its fills by under this
# share of their error. Where a model fits exactly, the error keeps falling, and the residual decides as usual.
_STILL, _SHORT_STEP = 0.023, 0.25


class Choice(NamedTuple):
    """A plan, its description, its estimated error in the scaled units, and the trial on which those rest."""

    plan: Plan
    label: str
    rmse: float
    trial: Trial | None = None


@dataclass
class _Contest:
    """One sample on its way through the search.

    Attributes:
        rows: The candidates that are still in it. The first fills the slices that another cannot.
        errors: Each candidate's error when it was first tried.
    """

    facts: Facts
    setup: Setup
    trial: Trial
    rows: dict[Member, Row]
    errors: dict[Member, float] = field(default_factory=dict)
    iterations: dict[Member, int] = field(default_factory=dict)
    start: Blend = ()
    start_error: float = 0.0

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
        choices = [_untested("nothing to fill", 0) if done else _untested(UNTESTED.model, math.nan) for done in settled]
        enough = (data.observed >= _LEAST_OBSERVED).tolist()
        if not (samples := [i for i, done in enumerate(settled) if enough[i] and not done]):
            return choices
        data, factors = data.take(samples), [1.0] * len(samples)
        if data.sigma is not None and estimated_noise and not data.layout.is_picture and len(data.layout.long) > 1:
            factors = self._noise_factors(data)
            data = data._replace(sigma=data.sigma * data.sigma.new_tensor(factors))
        for sample, factor, choice in zip(samples, factors, self._choices(data, cropping=True), strict=True):
            choices[sample] = choice._replace(plan=replace(choice.plan, noise_factor=factor))
        return choices

    def _choices(self, data: Observation, *, cropping: bool) -> list[Choice]:
        kinds, choices = split_by_size(data, kinds_of_gap(data)), {}
        facts = Facts.of(data, kinds, self.effort)
        setups = [self._setup(data, kinds, i, own, cropping=cropping) for i, own in enumerate(facts)]
        for shape, samples in grouped(setup.crop.shape for setup in setups).items():
            own_kinds = [gaps.take(samples) for gaps in kinds]
            holdout, trials = trials_of(data.take(samples), own_kinds, [setups[i] for i in samples])
            contests = {
                i: _Contest(facts[i], setups[i], trial, candidates(facts[i]))
                for i, trial in zip(samples, trials, strict=True)
                if trial.tests and (shape == data.layout.shape or trial.unmatched <= _UNMATCHED)
            }
            self._compete(holdout, list(contests.values()))
            choices |= {i: self._decided(contest) for i, contest in contests.items()}
            if (rest := [i for i in samples if i not in contests]) and shape != data.layout.shape:
                choices |= zip(rest, self._choices(data.take(rest), cropping=False), strict=True)
            elif rest:
                _warn("No observed entries can imitate these gaps, so the method is untested and its error unknown.")
        return [choices.get(i, _untested(UNTESTED.model, math.nan)) for i in range(len(facts))]

    def _setup(self, data: Observation, kinds: list[Gaps], sample: int, facts: Facts, *, cropping: bool) -> Setup:
        """How much to hold out, and in which folds."""
        effort, layout = self.effort, data.layout
        wanted = effort.held_out * (_WIDE_FACTOR if facts.wide or facts.tensor else 1) / (facts.share * facts.entries)
        # A sparse sample needs larger crops to have as much to hold out.
        budget = effort.crop * min(
            max(_CROPPED_SHARE * facts.entries, _CROP_LIMITS[0] / min(1, 2 * facts.share) ** 0.5), _CROP_LIMITS[1]
        )
        if (
            cropping
            and facts.entries >= (2 * budget if facts.picture else _LARGE)
            and not (facts.series or layout.positions)
        ):
            own = [gaps.take([sample]) for gaps in kinds if gaps.portion[sample] > 0]
            if crop := typical_crop(data.take([sample]), own, budget, self.noise):
                return Setup(min(_MOST_SHARE, _IN_CROP * wanted * facts.entries / math.prod(crop.shape)), 1, crop)
        share = min(_MOST_SHARE, max(_LEAST_SHARE, wanted))
        work = facts.entries * max(1, sum(row.cost for row in candidates(facts).values()))
        if facts.picture and (layout.colour or not facts.voids):
            folds = 1  # its entries are many, or its candidates costly
        else:
            folds = _MOST_FOLDS if facts.voids else math.ceil(wanted / share)
            folds = min(folds, 2 if facts.tensor and not facts.wide else _MOST_FOLDS, int(effort.folded_work / work))
        folds = max(folds, effort.fibre_folds if facts.fibres else 1)
        return Setup(share, folds, Crop(layout.shape, (0,) * len(layout.shape)))

    def _compete(self, holdout: Holdout, contests: list[_Contest]) -> None:
        cropped = bool(contests) and contests[0].setup.crop.shape != contests[0].facts.layout.shape
        racing = [c for c in contests if cropped or (c.facts.fibres and self.effort.fibre_folds > 1)]
        self._try(holdout, [(c, list(c.rows)) for c in racing], folds=1)
        for contest in racing:
            contest.rows = self._survivors(contest, least_gain=self.effort.least_gain * cropped)
        self._try(holdout, [(c, list(dict.fromkeys([*list(c.errors)[:1], *c.rows]))) for c in contests])
        refining = []
        for contest in contests:
            if found := refinements(contest.facts, contest.errors):
                trial, contest.start = contest.trial, contest.best_blend(contest.rows)
                error = without_noise(trial.squared_error(trial.value(contest.start)), trial.data, self.noise)
                contest.start_error = float(error / typical_step(trial.holdout.data, self.noise).square().mean().sqrt())
                contest.rows |= found
                refining.append((contest, list(found)))
        self._try(holdout, refining)

    def _survivors(self, contest: _Contest, least_gain: float) -> dict[Member, Row]:
        """The simple tools, a member that denoises, and those that come near the best and earn their cost."""
        rows, errors = contest.rows, contest.errors

        def survives(member: Member) -> bool:
            cheaper = [errors[other] for other, row in rows.items() if 0 < row.cost < rows[member].cost]
            near = errors[member] <= self.effort.contending * min(errors.values())
            return near and errors[member] * least_gain <= min(cheaper, default=math.inf)

        costly = [member for member, row in rows.items() if row.cost]
        kept = [member for member in costly if survives(member)] or sorted(
            costly, key=lambda m: (rows[m].cost, errors[m])
        )[:1]
        kept += list(rows)[:1] if self.noise else []
        return {member: row for member, row in rows.items() if member in kept or not row.cost}

    def _try(self, holdout: Holdout, wanted: list[tuple[_Contest, list[Member]]], folds: int | None = None) -> None:
        """Run each member once, on all the folds that are wanted of it and that it has not filled yet."""
        members = dict.fromkeys((place > 0, member) for _, own in wanted for place, member in enumerate(own))
        # Each sample's first member runs before its others, which may need it.
        for later, member in sorted(members, key=lambda pair: pair[0]):
            users = [contest for contest, own in wanted if member in (own[1:] if later else own[:1])]
            spans = [(c, c.trial.rows[len(c.trial.estimates.get(member, ())) : folds]) for c in users]
            if spans := [(contest, rows) for contest, rows in spans if rows]:
                self._run(member, holdout, spans, self.progress.part(1 / (3 * len(members))))

    def _run(
        self, member: Member, holdout: Holdout, spans: list[tuple[_Contest, list[int]]], progress: Progress
    ) -> None:
        holdout = holdout.take([row for _, rows in spans for row in rows])
        data, request, owners = holdout.train, Request(progress=progress), [c for c, rows in spans for _ in rows]
        if member.refines:
            request = request._replace(start=torch.cat([c.trial.value(c.start) for c, _ in spans]))
            data = data._replace(error=data.weight.new_tensor([c.start_error for c in owners]))
        # In a wide gap, fills creep for long before they arrive.
        if any(settling := [member in c.rows and c.rows[member].settles and not c.facts.wide for c in owners]):
            request = request._replace(stop=_once_settled(holdout, data.mask.new_tensor(settling), self.noise))
        in_trial = owners[0].rows[member].in_trial if member.refines else {}
        model = member.built(self.noise, self.shared | in_trial).to(data.values.device)
        solution, unfilled = solve_through(member.views, model, data, request)
        counts = [len(rows) for _, rows in spans]
        early = (solution.iterations * (solution.converged & (solution.residual > model.tol))).tolist()
        for contest, iterations in zip(owners, early if request.stop else (), strict=False):
            if iterations:
                contest.iterations[member] = max(iterations, contest.iterations.get(member, 0))
        for (contest, _), value, lost in zip(spans, solution.value.split(counts), unfilled.split(counts), strict=True):
            estimates = contest.trial.estimates
            old, base = estimates.get(member, value[:0]), next(iter(estimates), member)
            if base != member:
                value = torch.where(lost, estimates[base][len(old) : len(old) + len(value)], value)
            estimates[member] = torch.cat([old, value])
            contest.errors.setdefault(member, float(contest.trial.squared_error(value).sqrt()))

    def _decided(self, contest: _Contest) -> Choice:
        trial, rows = contest.trial, contest.rows
        if trial.unmatched > _UNMATCHED:
            _warn(
                f"{trial.unmatched:.0%} of the missing entries lie in gaps too long to imitate with the observed ones, "
                "so the choice of method and the estimated error are extrapolated there. max_gap leaves them missing."
            )
        weights = contest.best_blend(rows)
        cleaning = contest.best_blend(member for member in rows if member.denoises) if self.noise else ()
        shares, refined = trial.shares(weights), any(m.refines for own in (*weights, *cleaning) for m in own)
        plan = Plan(
            weights,
            lead=max(shares, key=lambda member: (rows[member].cost > 0, shares[member])),
            fallback=next(iter(contest.errors)),
            kinds=tuple(test.gaps.kind for test in trial.tests),
            start=contest.start if refined else (),
            start_error=contest.start_error,
            cleaning=cleaning,
        )
        plan = replace(plan, iterations={m: n for m, n in contest.iterations.items() if m in plan.members})
        names = [f"{w:.2f} " * (len(shares) > 1) + m.label(trial.data.layout) for m, w in shares.items() if w >= 0.005]
        value = trial.value(weights)
        squared = trial.squared_error(value)
        clean = without_noise(squared, trial.data, self.noise) ** 2 / (squared + 1e-30) if self.noise else 1
        rmse = (clean * trial.squared_error_in_units(value) * contest.setup.crop.error_ratio).sqrt()
        return Choice(plan, " + ".join(names), float(rmse), trial)

    def _noise_factors(self, data: Observation) -> list[float]:
        """Differences overestimate the noise of data that is not smooth; a fit's held-out error bounds it better."""
        assert data.sigma is not None
        unknown = data._replace(sigma=None)
        holdout = Holdout.of(unknown, split_by_size(unknown, kinds_of_gap(unknown)), _MOST_SHARE)
        fits = [
            m.built(self.noise, self.shared).solve_observation(holdout.train, Request()).value for m in NOISE_PROBES
        ]
        squared = torch.stack([data.deviation() ** 2, *map(holdout.squared_error, fits)])
        squared = squared.where(squared > 0, math.inf).amin(0) / (2 if self.noise == "laplace" else 1)
        factors: list[float] = ((squared + 1e-12).sqrt() / data.sigma).clamp_max(1).tolist()
        return factors


def _once_settled(holdout: Holdout, allowed: Tensor, noise: str | None) -> Callable[[int, Any], Tensor]:
    """A stopping test for the ``allowed`` samples, by the held-out entries."""
    checked: list[tuple[Tensor, Tensor]] = []

    def stop(_: int, output: Any) -> Tensor:
        checked[:] = [*checked[-1:], (output[0], holdout.error(output[0], noise) ** 2)]
        (earlier, before), (value, now) = checked[0], checked[-1]
        step = holdout.squared_error(value - earlier + holdout.data.values)
        return allowed & ((before - now).abs() < _STILL * now) & (step < _SHORT_STEP**2 * now) & (len(checked) > 1)

    return stop


def _untested(label: str, rmse: float) -> Choice:
    return Choice(Plan(({UNTESTED: (1.0,)},), UNTESTED, UNTESTED), label, rmse)


def _warn(message: str) -> None:
    warnings.warn(message, UncertaintyWarning, stacklevel=2)
