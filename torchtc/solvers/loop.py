"""The one loop: stopping, history, progress and checkpointing, for every iteration in the library."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.progress import Progress
from torchtc.functional.batch import Scalar, picked, readable
from torchtc.functional.precision import allows_tf32, full_precision
from torchtc.solvers.state import Iteration, select


class Request(NamedTuple):
    """What one call asks for, beyond the options of its module.

    Attributes:
        start: A warm start.
        history: Record the residual of every iteration.
        progress: The part of the job's progress bar that this call fills.
        settled: Samples whose answer the caller knows already; they count as converged from the start.
        strictness: What the tolerance is divided by, for each sample.
        stop: A further stopping test. It gets the number of iterations so far and the loop's output, and marks the
            samples that are done.
    """

    start: Tensor | None = None
    history: bool = False
    progress: Progress = Progress()
    settled: Tensor | None = None
    strictness: Scalar = 1.0
    stop: Callable[[int, Any], Tensor] | None = None

    def part(self, share: float) -> Request:
        """The request for a step that is ``share`` of the work."""
        return self._replace(progress=self.progress.part(share))

    def take(self, rows: Sequence[int]) -> Request:
        """The request for some of the samples."""
        fields: dict[str, Any] = {name: picked(t, rows) for name, t in self._asdict().items() if isinstance(t, Tensor)}
        return self._replace(**fields)


class Run(NamedTuple):
    """How far the loop has come. ``output`` holds each finished sample as it was when it finished."""

    state: Any
    output: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: tuple[Tensor, ...] = ()
    finished: bool = False


class Loop(NamedTuple):
    """An iteration, its data and its stopping rule.

    Attributes:
        output: What to keep of a sample's last state.
        check_every: The stopping test stalls a GPU and costs a few passes over the state, so it may be sparse.
    """

    iteration: Iteration
    data: Observation
    output: Callable[[Any], Any]
    max_iter: int
    tol: float
    check_every: int = 1
    request: Request = Request()

    def run(self, start: Tensor, *, checkpoint: bool = False) -> Run:
        """Iterate until every sample has converged, or ``max_iter`` is reached."""
        run = self._begin(start)
        # Segments of √n iterations balance the states that are kept against the graph that is rebuilt.
        stride = math.isqrt(self.max_iter - 1) + 1 if checkpoint and torch.is_grad_enabled() else 1
        done = 0.0
        for first in range(0, self.max_iter, stride):
            if run.finished:
                break
            if stride == 1:
                run = self._advance(run, first)
            else:
                segment = partial(self._segment, first=first, stride=stride, tf32=allows_tf32())
                run = torch.utils.checkpoint.checkpoint(segment, run, use_reentrant=False)
            # A run that stops by its tolerance has no known length; it counts as half done after 20 iterations.
            before, done = done, 1.0 if run.finished else first / (first + 20 if self.tol else self.max_iter)
            self.request.progress.advance(done - before)
        return run._replace(state=None)

    def _begin(self, start: Tensor) -> Run:
        state = self.iteration.init(self.data, start)
        residual = start.real.new_full((start.shape[0],), math.inf)
        settled = self.request.settled
        run = Run(state, None, residual < 0, torch.zeros_like(residual, dtype=torch.long), residual)
        if settled is None or not self._stops(start):
            return run
        return self._retire(run._replace(residual=residual.masked_fill(settled, 0)), settled)

    def _stops(self, like: Tensor) -> bool:
        return self.tol > 0 and (readable(like) or torch.compiler.is_compiling())

    def _segment(self, run: Run, first: int, stride: int, tf32: bool) -> Run:
        # The backward pass runs this again, outside the guard of the forward call.
        with full_precision(run.residual, tf32):
            for k in range(first, min(first + stride, self.max_iter)):
                if not run.finished:
                    run = self._advance(run, k)
        return run

    def _advance(self, run: Run, k: int) -> Run:
        state = self.iteration.step(run.state, self.data, k)
        last = k + 1 == self.max_iter
        check = self._stops(run.residual) and (k == 0 or (k + 1) % self.check_every == 0)
        if not (check or last or self.request.history):
            return run._replace(state=state)
        with torch.no_grad():
            residual = self.iteration.residual(run.state, state, self.data)
            residual = torch.where(run.converged, run.residual, residual)
        run = run._replace(
            state=state,
            residual=residual,
            iterations=torch.where(run.converged, run.iterations, k + 1),
            history=(*run.history, residual) if self.request.history else (),
        )
        converged = run.converged | (residual * self.request.strictness <= self.tol)
        if check and self.request.stop is not None:
            converged = converged | self.request.stop(k + 1, self.output(state))
        if last:
            return run._replace(output=self._kept(run), converged=converged, finished=True)
        return self._retire(run, converged) if check else run

    def _retire(self, run: Run, converged: Tensor) -> Run:
        """Keep the output of the samples that have just converged. This is the loop's only read from the device."""
        fresh, finished = torch.stack([(converged & ~run.converged).any(), converged.all()]).tolist()
        return run._replace(output=self._kept(run), converged=converged, finished=finished) if fresh else run

    def _kept(self, run: Run) -> Any:
        output = self.output(run.state)
        return output if run.output is None else select(run.converged, run.output, output)
