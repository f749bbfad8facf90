"""Choosing, running and blending the models for one sample.

1. On a large sample, the candidates are screened on a crop.
2. Those that are left run on the whole sample without some held-out entries, which set the weights of a blend.
3. ``nonlocal`` starts from that blend, and joins it.
4. The members that carry weight take in the held-out entries.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc.auto.axes import cropped, in_missing_slices
from torchtc.auto.blending import blend_weights
from torchtc.auto.candidates import Candidate, candidates, is_picture
from torchtc.functional.batch import add
from torchtc.holdout import gap_lengths, like_the_gaps
from torchtc.models.nonlocal_ import held_out_error
from torchtc.models.registry import get_model
from torchtc.observation import Observation
from torchtc.solvers.loop import Request
from torchtc.solvers.patch_groups import PatchGroups
from torchtc.solvers.solution import Solution

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
_HELD_OUT = {"fast": 800, "balanced": 2000, "best": 4000}
_ROUNDS = {"balanced": 8, "best": 16}
# Of nonlocal's rounds, these last ones see the held-out entries.
_FINAL_ROUNDS = 2


class Trial:
    """A sample with some entries held out, and the estimates that have been made without them."""

    def __init__(self, data: Observation, share: float):
        self.data, self.share = data, share
        self.held = like_the_gaps(data, share)
        self.train = data.restricted(~self.held)
        self.solutions: dict[Candidate, Solution] = {}

    def misses(self, solution: Solution) -> Tensor:
        """Its errors on the held-out entries."""
        missed: Tensor = (solution.value - self.data.values).detach()[self.held]
        return missed

    def error(self, solution: Solution) -> float:
        """Its root mean squared error on them."""
        return float(self.misses(solution).square().mean().sqrt())

    def weights(self) -> dict[Candidate, float]:
        """The best blend so far."""
        weights = blend_weights([self.misses(solution) for solution in self.solutions.values()])
        return {candidate: weight for candidate, weight in zip(self.solutions, weights, strict=True) if weight}

    def blend(self, weights: dict[Candidate, float]) -> Tensor:
        """The blended estimate."""
        return add(weight * self.solutions[candidate].value for candidate, weight in weights.items())


class Search:
    """The choice for one scaled sample. ``options`` go to every model."""

    def __init__(self, effort: str, noise: str | None, options: dict[str, Any], request: Request):
        self.effort, self.noise, self.options, self.request = effort, noise, options, request

    def complete(self, data: Observation) -> Solution:
        """The blended result, with what was chosen and its estimated error."""
        count = float(data.observed)
        if count < _LEAST_OBSERVED:
            solution = self._run(Candidate("smooth", data.layout), data, self.request)
            return replace(solution, chosen=("smooth",), rmse=torch.full_like(data.observed, math.nan))
        holes = any(1 < int(n) < size for n, size in zip(gap_lengths(data), data.layout.shape, strict=True))
        if self.effort == "fast" and not holes and is_picture(data.layout):
            # Scattered gaps settle early. In a hole, small steps go on adding up.
            self.options = {"tol": 1e-2, **self.options}
        with torch.no_grad():
            chosen = self._screened(data, candidates(data.layout, self.effort, holes=holes))
        # Errors within one hole are alike, so holes need more held-out entries to tell as much.
        most = 0.1 if holes or not is_picture(data.layout) else 0.04
        trial = Trial(data, min(most, max(0.005, _HELD_OUT[self.effort] * (1 + 3 * holes) / count)))
        for candidate in chosen:
            base = next(iter(trial.solutions.values()), None)
            trial.solutions[candidate] = self._run(candidate, trial.train, self.request, base)
        first_error = self._add_nonlocal(trial)
        weights = trial.weights()
        rmse = held_out_error(trial.blend(weights), data, trial.held, self.noise).detach()
        self._take_in_held_out(trial, weights, first_error)

        ranked = sorted(weights, key=weights.__getitem__, reverse=True)
        members = [trial.solutions[candidate] for candidate in ranked]
        labels = [f"{weights[c]:.2f} " * (len(ranked) > 1) + c.label(data.layout) for c in ranked]
        return replace(
            members[0],
            value=trial.blend(weights),
            converged=torch.stack([member.converged for member in members]).all(0),
            chosen=(" + ".join(labels),),
            rmse=rmse,
        )

    def _run(self, candidate: Candidate, data: Observation, request: Request, base: Solution | None = None) -> Solution:
        """Run one model. Wholly missing slices that it cannot fill are taken from ``base``."""
        data = data._replace(layout=candidate.layout._replace(shape=data.layout.shape))
        model = get_model(candidate.method, noise=self.noise, **self.options)
        solution = model._run(data, request)
        if base is None or candidate.method == "smooth":
            return solution
        lost = in_missing_slices(data, [mode for mode in data.layout.long if mode not in model.bridged(data)])
        return replace(solution, value=torch.where(lost, base.value, solution.value))

    def _screened(self, data: Observation, options: list[Candidate]) -> list[Candidate]:
        """The candidates that are worth running on the whole sample."""
        entries = data.values.numel()
        budget = min(max(entries // 7, 25_000), 200_000) * (3 if self.effort == "best" else 1)
        if len(options) == 1 or entries < (2 * budget if is_picture(data.layout) else 400_000):
            return options
        # Each reading of the axes has its own crop, so each is compared with the plain reading on that crop.
        gains: dict[Candidate, float] = {}
        for layout in dict.fromkeys(candidate.layout for candidate in options):
            spectral = layout if layout.smooth else data.layout
            crop = cropped(data._replace(layout=spectral), budget)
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

    def _rounds(self, data: Observation) -> int:
        # Sparse samples improve for longer.
        rounds = _ROUNDS[self.effort] * (3 if float(data.weight.mean()) < 0.25 else 2) // 2
        return int(min(rounds, self.options.get("max_iter", rounds)))

    def _patch_groups(self, data: Observation, first: int, last: int) -> PatchGroups:
        return PatchGroups(self.noise, self._rounds(data), first_round=first, max_iter=last - first, tol=0)

    def _add_nonlocal(self, trial: Trial) -> Tensor | None:
        """Run all but the last rounds of nonlocal, unless the data is better explained otherwise."""
        smooth = {c: trial.error(s) for c, s in trial.solutions.items() if c.method == "smooth" and c.layout.smooth}
        if self.effort == "fast" or not smooth or self._rounds(trial.data) <= _FINAL_ROUNDS:
            return None
        start = trial.blend(trial.weights())
        error = held_out_error(start, trial.data, trial.held, self.noise)
        best = min(smooth, key=smooth.__getitem__)
        if min(map(trial.error, trial.solutions.values())) < 0.4 * smooth[best]:
            return None
        solver = self._patch_groups(trial.data, 0, self._rounds(trial.data) - _FINAL_ROUNDS)
        data = trial.train._replace(layout=best.layout, error=error)
        trial.solutions[Candidate("nonlocal", best.layout)] = solver._solve(data, self.request._replace(start=start))
        return error

    def _take_in_held_out(self, trial: Trial, weights: dict[Candidate, float], first_error: Tensor | None) -> None:
        base = next(iter(trial.solutions.values()))
        for candidate, weight in weights.items():
            old = trial.solutions[candidate]
            if candidate.method == "nonlocal":
                rounds = self._rounds(trial.data)
                solver = self._patch_groups(trial.data, rounds - _FINAL_ROUNDS, rounds)
                data = trial.data._replace(layout=candidate.layout, error=first_error)
                new = solver._solve(data, self.request._replace(start=old.value))
                history = None if old.history is None else torch.cat([old.history, new.history], 1)  # type: ignore[list-item]
                # Its rounds are a schedule, which has been completed.
                done = torch.ones_like(new.converged)
                trial.solutions[candidate] = replace(
                    new, iterations=old.iterations + new.iterations, converged=done, history=history
                )
            elif weight * trial.share > (0.01 if self.effort == "fast" else 0.005):
                start = old.value if candidate.method == "smooth" else None
                trial.solutions[candidate] = self._run(candidate, trial.data, self.request._replace(start=start), base)
