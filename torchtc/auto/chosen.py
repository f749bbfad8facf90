"""What ``auto`` chose for one sample, as a model for others of its kind."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import torch

from torchtc.auto import views
from torchtc.auto.axes import in_missing_slices
from torchtc.auto.candidates import TABLE, Candidate, Row, run
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add
from torchtc.functional.unfolding import reordered
from torchtc.models import Nonlocal, Smooth, Unrolled
from torchtc.models.base import LEARNING, Model
from torchtc.solvers.loop import Request

_MODELS = {row.model.name: row.model for row in TABLE} | {Nonlocal.name: Nonlocal}
_VIEWS = {view.__name__: view for view in (views.Relabelled, views.Folded, views.Unfolded, views.Roots)}


class Chosen(Model):
    """A fixed blend of models. It holds nothing out, and completes a whole batch at once.

    Args:
        members: For each, plain data: its ``model``, ``weight``, own ``options``, and the ``views`` that it looks
            through. Their modes count with spectrum and colour last.
        **options: Those of :class:`Model`, except learning. ``max_iter`` and ``tol`` apply to each member.
    """

    name = "chosen"
    unusable = LEARNING
    shift = True
    sees_across_gaps = True  # its members stop as they did in the trial

    def __init__(self, *, members: list[dict[str, Any]], **options: Any):
        super().__init__(**options)
        self.built_with = {"members": members, **options}
        shared = {name: options[name] for name in ("max_iter", "tol", "gradient") if name in options}
        self.shares, self.candidates = [member["weight"] for member in members], []
        models: list[Model] = [Smooth(noise=self.noise, **shared)]
        for member in members:
            row = Row(
                _MODELS[member["model"]],
                bool,
                0,
                resumes=member["model"] == Smooth.name,
                trained=member["model"] == Unrolled.name,
            )
            self.candidates.append(Candidate(row, tuple(_VIEWS[name](**own) for name, own in member["views"])))
            models.append(self.candidates[-1].built(Layout.plain(()), self.noise, member["options"] | shared))
        self.fallback, self.members = models[0], models[1:]

    @staticmethod
    def of(layout: Layout, weights: dict[Candidate, float], noise: str | None, options: dict[str, Any]) -> Chosen:
        """The blend with these mean weights. With noise, only the members that denoise."""
        able = {c: w for c, w in weights.items() if not noise or "noise" in c.row.model.options()}
        able = able or {Candidate(TABLE[0]): 1.0}
        members = [
            {
                "model": candidate.row.model.name,
                "weight": weight / sum(able.values()),
                "options": candidate.row.options(layout) if candidate.row.options else {},
                "views": [[type(view).__name__, asdict(view)] for view in candidate.views],
            }
            for candidate, weight in able.items()
        ]
        letters = dict(zip(layout.origin or range(len(layout.shape)), layout.letters, strict=True))
        return Chosen(
            members=members, layout="".join(letters[axis] for axis in sorted(letters)), noise=noise, **options
        )

    def bridged(self, data: Observation) -> tuple[int, ...]:
        return data.layout.smooth

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        order, request = data.layout.channels_last, request._replace(start=None).part(1 / len(self.shares))
        data = data.permuted(order)
        slices = bool(in_missing_slices(data, list(data.layout.smooth)).any())
        # The fallback fills the wholly missing slices that a member cannot.
        needed = slices and any(len(model.bridged(data)) < len(data.layout.smooth) for model in self.members)
        base = self.fallback.solve_observation(data, Request()) if needed else None
        parts = [run(c, model, data, request, base) for c, model in zip(self.candidates, self.members, strict=True)]
        value = add(share * part.value for share, part in zip(self.shares, parts, strict=True))
        lead = max(parts, key=lambda part: int(part.iterations.max()))
        converged = torch.stack([part.converged for part in parts]).all(0)
        return replace(lead, value=reordered(value, order, back=True), converged=converged, details={})
