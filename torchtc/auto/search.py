"""Choosing, running and blending the models for one sample.

1. On a large sample, the candidates are screened on a crop.
2. Those that are left run on the whole sample without some held-out entries, which set the weights of a blend,
   one for each kind of gap.
3. ``nonlocal`` starts from that blend, and joins it.
4. The members that carry weight take in the held-out entries.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.auto.axes import cropped, in_missing_slices
from torchtc.auto.candidates import Candidate, candidates, is_picture
from torchtc.auto.trial import Blend, Trial
from torchtc.gaps import Gaps, kinds_of_gap
from torchtc.models.registry import get_model
from torchtc.observation import Observation
from torchtc.solvers.loop import Request
from torchtc.solvers.patch_groups import PatchGroups
from torchtc.solvers.solution import Solution

# With fewer observed entries than this, holding some out tells nothing.
_LEAST_OBSERVED = 30
_HELD_OUT = {"fast": 800, "balanced": 2000, "best": 4000}
_ROUNDS = {"balanced": 8, "best": 16}
# Of nonlocal's rounds, these last ones take in scattered held-out entries. For wider ones it starts again.
_FINAL_ROUNDS = 2


class _Start(NamedTuple):
    """The blend from which nonlocal started, and its held-out error."""

    blend: Blend
    error: Tensor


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
        kinds = kinds_of_gap(data)
        holes, wide = any(gaps.holes() for gaps in kinds), any(gaps.wide(data) for gaps in kinds)
        if self.effort == "fast" and not wide and is_picture(data.layout):
            # Scattered gaps settle early. In a hole, small steps go on adding up.
            self.options = {"tol": 1e-2, **self.options}
        with torch.no_grad():
            chosen = self._screened(data, kinds, candidates(data.layout, self.effort, holes=holes))
        # Errors within one wide gap are alike, so such gaps need more held-out entries to tell as much.
        most = 0.1 if wide or not is_picture(data.layout) else 0.04
        trial = Trial(data, min(most, max(0.005, _HELD_OUT[self.effort] * (1 + 7 * wide) / count)), kinds)
        for candidate in chosen:
            base = next(iter(trial.solutions.values()), None)
            trial.solutions[candidate] = self._run(candidate, trial.train, self.request, base)
        first = self._add_nonlocal(trial)
        blend = trial.best_blend()
        weights, rmse = trial.shares(blend), trial.holdout.error(trial.value(blend, held=True), self.noise).detach()
        self._take_in_held_out(trial, weights, first, wide=wide)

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

    def _run(self, candidate: Candidate, data: Observation, request: Request, base: Solution | None = None) -> Solution:
        """Run one model. Wholly missing slices that it cannot fill are taken from ``base``."""
        data = data._replace(layout=candidate.layout._replace(shape=data.layout.shape))
        model = get_model(candidate.method, noise=self.noise, **self.options)
        solution = model._run(data, request)
        if base is None or candidate.method == "smooth":
            return solution
        lost = in_missing_slices(data, [mode for mode in data.layout.long if mode not in model.bridged(data)])
        return replace(solution, value=torch.where(lost, base.value, solution.value))

    def _screened(self, data: Observation, kinds: list[Gaps], options: list[Candidate]) -> list[Candidate]:
        """The candidates that are worth running on the whole sample."""
        entries = data.values.numel()
        budget = min(max(entries // 7, 25_000), 200_000) * (3 if self.effort == "best" else 1)
        if len(options) == 1 or entries < (2 * budget if is_picture(data.layout) else 400_000):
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

    def _rounds(self, data: Observation) -> int:
        # Sparse samples improve for longer.
        rounds = _ROUNDS[self.effort] * (3 if float(data.weight.mean()) < 0.25 else 2) // 2
        return int(min(rounds, self.options.get("max_iter", rounds)))

    def _patch_groups(self, data: Observation, first: int, last: int) -> PatchGroups:
        return PatchGroups(self.noise, self._rounds(data), first_round=first, max_iter=last - first, tol=0)

    def _add_nonlocal(self, trial: Trial) -> _Start | None:
        """Run all but the last rounds of nonlocal, unless the data is better explained otherwise."""
        smooth = {c: trial.error(s) for c, s in trial.solutions.items() if c.method == "smooth" and c.layout.smooth}
        if self.effort == "fast" or not smooth or self._rounds(trial.data) <= _FINAL_ROUNDS:
            return None
        blend = trial.best_blend()
        start = trial.value(blend, held=True)
        error = trial.holdout.error(start, self.noise)
        best = min(smooth, key=smooth.__getitem__)
        if min(map(trial.error, trial.solutions.values())) < 0.4 * smooth[best]:
            return None
        solver = self._patch_groups(trial.data, 0, self._rounds(trial.data) - _FINAL_ROUNDS)
        data = trial.train._replace(layout=best.layout, error=error)
        trial.solutions[Candidate("nonlocal", best.layout)] = solver._solve(data, self.request._replace(start=start))
        return _Start(blend, error)

    def _take_in_held_out(
        self, trial: Trial, weights: dict[Candidate, float], first: _Start | None, *, wide: bool
    ) -> None:
        base = next(iter(trial.solutions.values()))
        patches = next((member for member in weights if member.method == "nonlocal"), None)
        if wide and patches is not None and first is not None:
            inherited = {member: weights[patches] * w for member, w in trial.shares(first.blend).items()}
            weights = {m: weights.get(m, 0) + inherited.get(m, 0) for m in trial.solutions}
        for member, weight in weights.items():
            if member != patches and weight * trial.share > (0.01 if self.effort == "fast" else 0.005):
                start = trial.solutions[member].value if member.method == "smooth" else None
                trial.solutions[member] = self._run(member, trial.data, self.request._replace(start=start), base)
        if patches is None or first is None:
            return
        old, rounds = trial.solutions[patches], self._rounds(trial.data)
        new = self._patch_groups(trial.data, 0 if wide else rounds - _FINAL_ROUNDS, rounds)._solve(
            trial.data._replace(layout=patches.layout, error=first.error),
            self.request._replace(start=trial.value(first.blend, held=False) if wide else old.value),
        )
        history = None if old.history is None else torch.cat([old.history, new.history], 1)  # type: ignore[list-item]
        # Its rounds are a schedule, which has been completed.
        done = torch.ones_like(new.converged)
        trial.solutions[patches] = replace(
            new, iterations=old.iterations + new.iterations, converged=done, history=history
        )
