"""The last candidate: ``nonlocal``, which starts from the blend of the others."""

from dataclasses import replace

import torch

from torchtc.auto.candidates import Candidate, Row
from torchtc.auto.facts import Facts
from torchtc.auto.trial import Trial
from torchtc.core.holdout import without_noise
from torchtc.core.solution import Solution
from torchtc.models import Nonlocal, Smooth
from torchtc.models.smooth.nonlocal_ import Pace, PatchGroups
from torchtc.solvers.loop import Request

# Patches reach only a little way into a gap. Several series tell more about one another than their own pasts do.
_ROW = Row(
    Nonlocal, lambda f: not f.terrain and (not f.series or (len(f.layout.long) == 1 and f.small and not f.holes)), 15
)
_ROUNDS = {"fast": 0, "balanced": 8, "best": 16}
# Where the network comes this near the best, the trial has fewer rounds, each bolder and with fewer groups. It
# stands as the result if the gaps are scattered, the sample dense and the held-out entries this few.
_NEAR, _FEW, _BRISK = 1.2, 0.015, Pace(0.27, 0.15, 0.85, 6, 8)
# The pace of a final run from the network's estimate of a sparse sample.
_SPARSE = Pace(0.25, 0.08, 0.7, 5, 8)
# These last rounds take in scattered held-out entries. For wider ones it starts again.
_FINAL_ROUNDS = 2
# If another model's error is below this share of the smooth one's, patches are not what explains the data.
_FAR_AHEAD = 0.4


class Refinement:
    """Its part in one trial. With ``anew``, its final run starts over from the blend instead of going on."""

    def __init__(self, facts: Facts, noise: str | None, max_iter: int | None, trial: Trial, *, anew: bool):
        rounds = _ROUNDS[facts.effort] * (2 if facts.dense else 3) // 2
        self.rounds, self.noise, self.trial, self.anew = min(rounds, max_iter or rounds), noise, trial, anew
        self.cost = _ROW.cost * (self.rounds > _FINAL_ROUNDS and _ROW.applies(facts))
        self.candidate: Candidate | None = None
        self.pace, self.dense, self.effort, self.kept_back = Pace(), facts.dense, facts.effort, _FINAL_ROUNDS

    def join(self, request: Request) -> None:
        """Run all but the last rounds, unless the data is better explained otherwise."""
        trial, plain = self.trial, self.trial.data.layout
        smooth = [
            c
            for c in trial.solutions
            if c.row.trained or (c.row.model is Smooth and c.row.resumes and c.layout(plain).smooth)
        ]
        if not self.cost or not smooth:
            return
        errors = {candidate: trial.error(solution) for candidate, solution in trial.solutions.items()}
        best = min(smooth, key=errors.__getitem__)
        if min(errors.values()) < _FAR_AHEAD * errors[best]:
            return
        self.blend, self.candidate = trial.best_blend(), Candidate(_ROW, best.views)
        start = trial.value(self.blend)
        near = any(member.row.trained and errors[member] <= _NEAR * min(errors.values()) for member in errors)
        solver = self._solver(0, self.rounds - self.kept_back)
        if near:
            half = -(-min(self.rounds, _ROUNDS[self.effort]) // 2)
            self.anew |= not self.dense
            if self.anew:
                self.pace = self.pace if self.dense else _SPARSE
                solver = PatchGroups(self.noise, half, pace=_BRISK, max_iter=half, tol=0)
            else:
                self.rounds, self.pace, self.kept_back = half, _BRISK, int(trial.share > _FEW)
                solver = self._solver(0, half - self.kept_back)
        self.error = without_noise(trial.squared_error(start), trial.data, self.noise)
        data = trial.train._replace(layout=best.layout(plain), error=self.error.expand(len(start)))
        # Its rounds are a schedule, so it has no tolerance to fall short of.
        solution = solver.solve_observation(data, request._replace(start=start))
        trial.solutions[self.candidate] = replace(solution, converged=torch.ones_like(solution.converged))

    def sources(self, weights: dict[Candidate, float]) -> dict[Candidate, float]:
        """The other members that the result needs, with their weights, counting what they give to a new start."""
        share = weights.get(self.candidate, 0) if self.candidate and self.anew else 0
        given = self.trial.shares(self.blend) if share else {}
        return {m: weights.get(m, 0) + share * given.get(m, 0) for m in weights | given if m != self.candidate}

    def finish(self, weights: dict[Candidate, float], finals: dict[Candidate, Solution], request: Request) -> None:
        """Take in the held-out entries, once the other members have, and join the ``finals``."""
        if self.candidate is None or self.candidate not in weights:
            return
        trial, old = self.trial, self.trial.solutions[self.candidate]
        if not self.anew and not self.kept_back:
            finals[self.candidate] = old
            return
        new = self._solver(0 if self.anew else self.rounds - self.kept_back, self.rounds).solve_observation(
            trial.data._replace(layout=self.candidate.layout(trial.data.layout), error=self.error),
            request._replace(start=trial.value(self.blend, finals) if self.anew else old.value),
        )
        if not self.anew:
            history = None if old.history is None or new.history is None else torch.cat([old.history, new.history], 1)
            new = replace(new, iterations=old.iterations + new.iterations, history=history)
        finals[self.candidate] = replace(new, converged=torch.ones_like(new.converged))

    def _solver(self, first: int, last: int) -> PatchGroups:
        return PatchGroups(self.noise, self.rounds, first_round=first, pace=self.pace, max_iter=last - first, tol=0)
