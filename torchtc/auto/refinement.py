"""The last candidate: ``nonlocal``, which starts from the blend of the others."""

from dataclasses import replace

import torch

from torchtc.auto.candidates import Candidate, Row
from torchtc.auto.trial import Trial
from torchtc.models.smooth.nonlocal_ import PatchGroups
from torchtc.solvers.loop import Request

_ROW = Row("nonlocal", lambda f: True, 15)
_ROUNDS = {"fast": 0, "balanced": 8, "best": 16}
# Below this share of observed entries, a sample improves for half as long again.
_SPARSE = 0.25
# These last rounds take in scattered held-out entries. For wider ones it starts again.
_FINAL_ROUNDS = 2
# If another model's error is below this share of the smooth one's, patches are not what explains the data.
_FAR_AHEAD = 0.4


class Refinement:
    """Its part in one trial."""

    def __init__(self, effort: str, noise: str | None, max_iter: int | None, trial: Trial):
        rounds = _ROUNDS[effort] * (3 if float(trial.data.weight.mean()) < _SPARSE else 2) // 2
        self.rounds, self.noise, self.trial = min(rounds, max_iter or rounds), noise, trial
        self.cost = _ROW.cost * (self.rounds > _FINAL_ROUNDS)
        self.candidate: Candidate | None = None

    def join(self, request: Request) -> None:
        """Run all but the last rounds, unless the data is better explained otherwise."""
        trial = self.trial
        smooth = {c: trial.error(s) for c, s in trial.solutions.items() if c.row.method == "smooth" and c.layout.smooth}
        if not self.cost or not smooth:
            return
        best = min(smooth, key=smooth.__getitem__)
        if min(map(trial.error, trial.solutions.values())) < _FAR_AHEAD * smooth[best]:
            return
        self.blend, self.candidate = trial.best_blend(), Candidate(_ROW, best.layout)
        start = trial.value(self.blend, held=True)
        self.error = trial.holdout.error(start, self.noise)
        trial.solutions[self.candidate] = self._solver(0, self.rounds - _FINAL_ROUNDS).solve_observation(
            trial.train._replace(layout=best.layout, error=self.error), request._replace(start=start)
        )

    def sources(self, weights: dict[Candidate, float], *, wide: bool) -> dict[Candidate, float]:
        """The weights of the other members, counting what they give to a new start."""
        share = weights.get(self.candidate, 0) if self.candidate and wide else 0
        given = self.trial.shares(self.blend) if share else {}
        return {m: weights.get(m, 0) + share * given.get(m, 0) for m in self.trial.solutions if m != self.candidate}

    def finish(self, weights: dict[Candidate, float], request: Request, *, wide: bool) -> None:
        """Take in the held-out entries, once the other members have."""
        if self.candidate is None or self.candidate not in weights:
            return
        trial, old = self.trial, self.trial.solutions[self.candidate]
        new = self._solver(0 if wide else self.rounds - _FINAL_ROUNDS, self.rounds).solve_observation(
            trial.data._replace(layout=self.candidate.layout, error=self.error),
            request._replace(start=trial.value(self.blend, held=False) if wide else old.value),
        )
        history = None if old.history is None or new.history is None else torch.cat([old.history, new.history], 1)
        # Its rounds are a schedule, which has been completed.
        trial.solutions[self.candidate] = replace(
            new, iterations=old.iterations + new.iterations, converged=torch.ones_like(new.converged), history=history
        )

    def _solver(self, first: int, last: int) -> PatchGroups:
        return PatchGroups(self.noise, self.rounds, first_round=first, max_iter=last - first, tol=0)
