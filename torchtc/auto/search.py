"""Choosing, running and blending the models for one sample.

1. On a large sample, the candidates are screened on a crop.
2. Those that are left run on the whole sample without some held-out entries, which set the weights of a blend,
   one for each kind of gap.
3. The refinement starts from that blend, and joins it.
4. The members that carry weight take in the held-out entries.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc.auto.axes import cropped, in_missing_slices
from torchtc.auto.candidates import TABLE, Candidate, Facts, candidates
from torchtc.auto.refinement import Refinement
from torchtc.auto.trial import Trial
from torchtc.core.gaps import Gaps, kinds_of_gap
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.models.registry import get_model
from torchtc.solvers.loop import Request

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
_HELD_OUT = {"fast": 800, "balanced": 2000, "best": 4000}
# A member runs again on all entries if its weight times the share held out is above this.
_WORTH_RERUN = {"fast": 0.01, "balanced": 0.005, "best": 0.005}


class Search:
    """The choice for one scaled sample. ``options`` go to every model."""

    def __init__(self, effort: str, noise: str | None, options: dict[str, Any], request: Request):
        self.effort, self.noise, self.options, self.request = effort, noise, options, request

    def complete(self, data: Observation) -> Solution:
        """The blended result, with what was chosen and its estimated error."""
        count = float(data.observed)
        if count < _LEAST_OBSERVED:
            solution = self._run(Candidate(TABLE[0], data.layout), data, self.request)
            return replace(solution, chosen=(TABLE[0].method,), rmse=torch.full_like(data.observed, math.nan))
        kinds = kinds_of_gap(data)
        holes, wide = any(gaps.holes() for gaps in kinds), any(gaps.wide(data) for gaps in kinds)
        if self.effort == "fast" and not wide and data.layout.is_picture:
            # Scattered gaps settle early. In a hole, small steps go on adding up.
            self.options = {"tol": 1e-2, **self.options}
        with torch.no_grad():
            chosen = self._screened(data, kinds, candidates(Facts(data.layout, self.effort, holes)))
        # Errors within one wide gap are alike, so such gaps need more held-out entries to tell as much.
        most = 0.1 if wide or not data.layout.is_picture else 0.04
        trial = Trial(data, min(most, max(0.005, _HELD_OUT[self.effort] * (1 + 7 * wide) / count)), kinds)
        refinement = Refinement(self.effort, self.noise, self.options.get("max_iter"), trial)
        cost = sum(candidate.row.cost for candidate in chosen) + refinement.cost
        for candidate in chosen:
            base, part = next(iter(trial.solutions.values()), None), self.request.part(0.8 * candidate.row.cost / cost)
            trial.solutions[candidate] = self._run(candidate, trial.train, part, base)
        refinement.join(self.request.part(0.8 * refinement.cost / cost))
        blend = trial.best_blend()
        weights, rmse = trial.shares(blend), trial.holdout.error(trial.value(blend, held=True), self.noise).detach()
        self._take_in_held_out(trial, refinement.sources(weights, wide=wide), self.request.part(0.05))
        refinement.finish(weights, self.request.part(0.15), wide=wide)

        ranked = sorted(weights, key=weights.__getitem__, reverse=True)
        members = [trial.solutions[candidate] for candidate in ranked]
        labels = [f"{weights[c]:.2f} " * (len(ranked) > 1) + c.label(data.layout) for c in ranked]
        return replace(
            members[0],
            value=trial.value(blend, held=False),
            converged=torch.stack([member.converged for member in members]).all(0),
            chosen=(" + ".join(labels),),
            rmse=rmse,
        )

    def noise_bound(self, data: Observation) -> Tensor:
        """Differences overestimate the noise of data that is not smooth; a fit's held-out error bounds it better."""
        trial = Trial(data._replace(sigma=None), 0.1)
        fits = [self._run(Candidate(row, data.layout), trial.train, Request()) for row in TABLE if row.bounds_noise]
        squared = torch.cat([trial.holdout.squared_error(fit.value) for fit in fits]).nan_to_num(math.inf).amin()
        return (squared / (2 if self.noise == "laplace" else 1) + 1e-12).sqrt()

    def _run(self, candidate: Candidate, data: Observation, request: Request, base: Solution | None = None) -> Solution:
        """Run one model. Wholly missing slices that it cannot fill are taken from ``base``."""
        data = data._replace(layout=candidate.layout._replace(shape=data.layout.shape))
        model = get_model(candidate.row.method, noise=self.noise, **self.options)
        solution = model.solve_observation(data, request)
        if base is None or candidate.row.resumes:
            return solution
        lost = in_missing_slices(data, [mode for mode in data.layout.long if mode not in model.bridged(data)])
        return replace(solution, value=torch.where(lost, base.value, solution.value))

    def _screened(self, data: Observation, kinds: list[Gaps], options: list[Candidate]) -> list[Candidate]:
        """The candidates that are worth running on the whole sample."""
        entries = data.values.numel()
        budget = min(max(entries // 7, 25_000), 200_000) * (3 if self.effort == "best" else 1)
        if len(options) == 1 or entries < (2 * budget if data.layout.is_picture else 400_000):
            return options
        # Each reading of the axes has its own crop, so each is compared with the plain reading on that crop.
        gains: dict[Candidate, float] = {}
        for layout in dict.fromkeys(candidate.layout for candidate in options):
            spectral = layout if layout.smooth else data.layout
            crop = cropped(data._replace(layout=spectral), kinds, budget)
            if crop.values.numel() > entries // 2:
                gains |= {candidate: math.inf for candidate in options[1:] if candidate.layout == layout}
                continue
            trial = Trial(crop._replace(layout=data.layout._replace(shape=crop.layout.shape)), 0.1)
            base = self._run(options[0], trial.train, Request())
            for candidate in options[1:]:
                if candidate.layout == layout:
                    error = trial.error(self._run(candidate, trial.train, Request(), base))
                    gains[candidate] = trial.error(base) / max(error, 1e-12)
        best = max([1.0, *(gain for gain in gains.values() if gain < math.inf)])
        bar = 0.85 * best if self.effort == "best" else max(1.05, 0.9 * best)
        return [options[0], *(candidate for candidate, gain in gains.items() if gain >= bar)]

    def _take_in_held_out(self, trial: Trial, weights: dict[Candidate, float], request: Request) -> None:
        base = next(iter(trial.solutions.values()))
        for member, weight in weights.items():
            if weight * trial.share > _WORTH_RERUN[self.effort]:
                start = trial.solutions[member].value if member.row.resumes else None
                trial.solutions[member] = self._run(member, trial.data, request._replace(start=start), base)
