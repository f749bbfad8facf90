"""Choosing, running and blending the models for one sample.

1. On a large sample, the candidates are screened on a crop.
2. Those that are left run without some held-out entries, which set the weights of a blend for each kind of gap.
3. The refinement starts from that blend, and joins it.
4. The members that carry weight take in the held-out entries.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc.auto.axes import cropped
from torchtc.auto.candidates import TABLE, Candidate, candidates, run
from torchtc.auto.chosen import Chosen
from torchtc.auto.facts import Facts
from torchtc.auto.refinement import Refinement
from torchtc.auto.trial import Trial
from torchtc.auto.uncertainty import LEVELS, expected_errors
from torchtc.core.gaps import Gaps, kinds_of_gap, split_by_size
from torchtc.core.holdout import without_noise
from torchtc.core.observation import Observation
from torchtc.core.solution import TAIL, Calibration, Solution, UncertaintyWarning
from torchtc.functional.batch import root
from torchtc.solvers.loop import Request

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
# The entries to hold out; times a factor for wide gaps, whose errors are alike, and for tensors' many candidates.
_HELD_OUT, _WIDE_FACTOR = {"fast": 800, "balanced": 2000, "best": 4000}, 8
# The least share held out, and the most: of a picture with scattered gaps, and of anything else.
_LEAST_SHARE, _MOST_SHARE = 0.005, {True: 0.04, False: 0.1}
# A small sample is tried in several folds, up to this many, and up to so many entries times cost in all.
_MOST_FOLDS, _FOLDED_WORK = 8, {"fast": 2e5, "balanced": 2e6, "best": 1e7}
# Where whole fibres are missing, a few odd ones make most of the error, so the candidates that come this near the
# best in one fold get this many.
_CONTENDING, _FIBRE_FOLDS = 1.1, 5
# A member runs again on all entries if its weight times the share held out is above this.
_WORTH_RERUN = {"fast": 0.01, "balanced": 0.005, "best": 0.005}
# Scattered gaps in a picture settle early, so effort="fast" stops at this tolerance.
_HASTY = 1e-2
# A network ousts the others unless one is this much better on the crop, for which this tolerance is enough.
_TIE, _ROUGH = 1.08, 5e-2
# The screening crop is a seventh of a sample, within these limits. Other data than pictures is screened from here on.
_CROP, _SCREENED = (25_000, 200_000), 400_000
# To pass, a candidate must gain this much over the first row, and have this share of the best gain.
_LEAST_GAIN, _NEAR_BEST = 1.05, {"fast": 0.9, "balanced": 0.9, "best": 0.85}
# From this share of the gaps, it is worth a warning that they could not be imitated.
_UNMATCHED = 0.1


class Search:
    """The choice for one scaled sample. ``options`` go to every model."""

    def __init__(self, effort: str, noise: str | None, options: dict[str, Any], request: Request):
        self.effort, self.noise, self.options, self.request = effort, noise, options, request
        self.hasty = False

    def complete(self, data: Observation, *, uncertainty: bool) -> Solution:
        """The blended result, with what was chosen and its estimated error."""
        if float(data.observed) < _LEAST_OBSERVED:
            return self._untested(data, uncertainty, "There are too few observed entries to hold any out")
        kinds = split_by_size(data, kinds_of_gap(data))
        wide = any(gaps.wide(data) for gaps in kinds)
        with torch.no_grad():
            facts = Facts.of(data, kinds, self.effort)
            self.hasty = self.effort == "fast" and not wide and facts.picture
            chosen = self._screened(
                data, kinds, candidates(facts), brisk=not wide and facts.dense and self.effort != "best"
            )
            chosen = self._raced(data, kinds, chosen) if facts.fibres and self.effort != "fast" else chosen
        trial = self._trial(data, kinds, facts, chosen, wide=wide)
        if not trial.tests:
            return self._untested(data, uncertainty, "No observed entries can imitate these gaps", always=True)
        if trial.unmatched > _UNMATCHED:
            _warn(
                f"{trial.unmatched:.0%} of the missing entries lie in gaps too long to imitate with the observed ones, "
                "so the choice of method and the estimated error are extrapolated there. max_gap leaves them missing."
            )
        folds = len(trial.train.values)
        refinement = Refinement(facts, self.noise, self.options.get("max_iter"), trial, anew=wide or folds > 1)
        cost = sum(candidate.row.cost for candidate in chosen) + refinement.cost
        for candidate in chosen:
            base, part = next(iter(trial.solutions.values()), None), self.request.part(0.7 * candidate.row.cost / cost)
            trial.solutions[candidate] = self._run(candidate, trial.train, part, base)
        refinement.join(self.request.part(0.7 * refinement.cost / cost))

        blend = trial.best_blend()
        weights = trial.shares(blend)
        # Observed entries are denoised by a blend of those members that can.
        able = [member for member in trial.solutions if "noise" in member.row.model.options()]
        cleaning = trial.best_blend(able) if self.noise else None
        needed = (trial.shares(cleaning) if cleaning else {}) | weights
        finals = self._finals(trial, refinement.sources(needed))
        refinement.finish(needed, finals, self.request.part(0.15))
        value = trial.value(blend, finals)
        value = torch.where(data.mask, trial.value(cleaning, finals), value) if cleaning else value

        ranked = sorted(weights, key=weights.__getitem__, reverse=True)
        labels = [
            f"{weights[c]:.2f} " * (len(ranked) > 1) + c.label(data.layout) for c in ranked if weights[c] >= 0.005
        ]
        solution = replace(
            finals[next((member for member in ranked if member.row.cost), ranked[0])],
            value=value,
            converged=torch.stack([finals[member].converged for member in ranked]).all(0),
            chosen=(" + ".join(labels),),
            model=Chosen.of(data.layout, weights, self.noise, self.options),
        )
        with torch.no_grad():
            mock = trial.value(blend)
            solution = replace(solution, rmse=self._rmse(trial, mock))
            if not uncertainty:
                return solution
            rivals = [(trial.solutions[member].value, finals[member].value) for member in ranked]
            std, widths = expected_errors(trial, mock, value, rivals)
        return replace(solution, std=std, calibration=Calibration(widths))

    def noise_bound(self, data: Observation) -> Tensor:
        """Differences overestimate the noise of data that is not smooth; a fit's held-out error bounds it better."""
        trial = Trial(data._replace(sigma=None), _MOST_SHARE[False])
        fits = [self._run(Candidate(row), trial.train, Request()) for row in TABLE if row.bounds_noise and trial.tests]
        squared = torch.cat([data.deviation() ** 2, *(trial.squared_error(fit.value) for fit in fits)])
        return (squared.nan_to_num(math.inf).amin() / (2 if self.noise == "laplace" else 1) + 1e-12).sqrt()

    def _rmse(self, trial: Trial, mock: Tensor) -> Tensor:
        squared = trial.squared_error(mock)
        clean = without_noise(squared, trial.data, self.noise) if self.noise else root(squared)
        return clean * root(trial.squared_error(mock, in_units=True) / (squared + 1e-30)) * trial.largest_unit

    def _untested(self, data: Observation, uncertainty: bool, reason: str, *, always: bool = False) -> Solution:
        """The first row's result, with no estimate of its error."""
        if uncertainty or always:
            _warn(f"{reason}, so the method could not be tested and its error is unknown.")
        solution = self._run(Candidate(TABLE[0]), data, self.request)
        model = Chosen.of(data.layout, {Candidate(TABLE[0]): 1.0}, self.noise, self.options)
        unknown = torch.full_like(data.observed, math.nan)
        solution = replace(solution, chosen=(TABLE[0].model.name,), rmse=unknown, model=model)
        return with_std(solution, torch.where(data.mask, 0, unknown)) if uncertainty else solution

    def _trial(
        self, data: Observation, kinds: list[Gaps], facts: Facts, chosen: list[Candidate], *, wide: bool
    ) -> Trial:
        cost, effort = sum(candidate.row.cost for candidate in chosen), "fast" if chosen[0].row.trained else self.effort
        wanted = _HELD_OUT[effort] * (_WIDE_FACTOR if wide or facts.tensor else 1) / float(data.observed)
        share = min(_MOST_SHARE[facts.picture and not wide], max(_LEAST_SHARE, wanted))
        folds = _MOST_FOLDS if facts.voids else min(_MOST_FOLDS, math.ceil(wanted / share))
        folds = min(folds, 2) if facts.tensor and not wide else folds
        folds = max(1, min(folds, int(_FOLDED_WORK[self.effort] / (facts.entries * max(cost, 1)))))
        folds = max(folds, _FIBRE_FOLDS) if facts.fibres and self.effort != "fast" else folds
        single = facts.picture and (bool(facts.layout.colour) or not facts.voids)
        return Trial(data, share, kinds, 1 if single else folds)

    def _run(self, candidate: Candidate, data: Observation, request: Request, base: Solution | None = None) -> Solution:
        options = ({"tol": _HASTY} if self.hasty else {}) | self.options
        return run(candidate, candidate.built(data.layout, self.noise, options), data, request, base)

    def _finals(self, trial: Trial, weights: dict[Candidate, float]) -> dict[Candidate, Solution]:
        """The members' results on all observed entries. Where that would change little, their trial stands."""
        first, single = next(iter(trial.solutions)), len(trial.train.values) == 1
        finals: dict[Candidate, Solution] = {}
        for member, weight in ({first: 0.0} | weights).items():
            old = trial.solutions[member]
            if single and weight * trial.share <= _WORTH_RERUN[self.effort] * bool(member.row.cost):
                finals[member] = old
                continue
            request = self.request.part(0.15 / len(weights))._replace(
                start=old.value[:1] if member.row.resumes else None
            )
            finals[member] = self._run(member, trial.data, request, finals.get(first))
        return finals

    def _raced(self, data: Observation, kinds: list[Gaps], options: list[Candidate]) -> list[Candidate]:
        """The simple tools, and the candidates that come near the best in a single fold."""
        trial = Trial(data, _MOST_SHARE[False], kinds)
        if not trial.tests:
            return options
        base = self._run(options[0], trial.train, Request())
        errors = {
            c: trial.error(self._run(c, trial.train, Request(), base) if c != options[0] else base) for c in options
        }
        needed = [c for c in options[:1] if self.noise] + [c for c in options if not c.row.cost]
        return [c for c in options if c in needed or errors[c] <= _CONTENDING * min(errors.values())]

    def _screened(
        self, data: Observation, kinds: list[Gaps], options: list[Candidate], *, brisk: bool
    ) -> list[Candidate]:
        """The candidates that are worth running on the whole sample. With ``brisk``, a network may oust all others."""
        entries, plain = data.values.numel(), data.layout
        budget = min(max(entries // 7, _CROP[0]), _CROP[1]) * (3 if self.effort == "best" else 1)
        dear = [candidate for candidate in options[1:] if candidate.row.cost]
        if not dear or plain.is_series or entries < (2 * budget if plain.is_picture else _SCREENED):
            return options
        brisk = brisk and any(candidate.row.trained for candidate in dear)
        budget, rough = (budget // 2, {"tol": _ROUGH}) if brisk else (budget, {})
        screen = Search(self.effort, self.noise, rough | self.options, self.request)
        # Each reading of the axes has its own crop, so each is compared with the plain reading on that crop.
        gains = dict.fromkeys(options, math.inf)
        for layout in dict.fromkeys(candidate.layout(plain) for candidate in dear):
            crop = cropped(data._replace(layout=layout if layout.smooth else plain), kinds, budget)
            if crop.values.numel() > entries // 2:
                continue
            trial = Trial(crop._replace(layout=crop.layout._replace(letters=plain.letters)), _MOST_SHARE[False])
            if not trial.tests:
                continue
            base = screen._run(options[0], trial.train, Request())
            for candidate in dear:
                if candidate.layout(plain) == layout:
                    error = trial.error(screen._run(candidate, trial.train, Request(), base))
                    gains[candidate] = trial.error(base) / max(error, 1e-12)
        best = max([1.0, *(gain for gain in gains.values() if gain < math.inf)])
        if brisk and any(candidate.row.trained and gains[candidate] * _TIE >= best for candidate in dear):
            return sorted((c for c in options if c.row.trained or not c.row.cost), key=lambda c: not c.row.trained)
        bar = max(_LEAST_GAIN * (self.effort != "best"), _NEAR_BEST[self.effort] * best)
        return [candidate for candidate, gain in gains.items() if gain >= bar]


def with_std(solution: Solution, std: Tensor) -> Solution:
    """The solution with a ``std`` that no held-out entries calibrate, so that its intervals are Gaussian."""
    levels = torch.linspace(0, 1 - TAIL, LEVELS, dtype=std.dtype, device=std.device)
    return replace(solution, std=std, calibration=Calibration(math.sqrt(2) * levels.erfinv()[None]))


def _warn(message: str) -> None:
    warnings.warn(message, UncertaintyWarning, stacklevel=2)
