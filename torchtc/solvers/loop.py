"""The one loop: stopping, history, progress and checkpointing, for every iteration in the library."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor

from torchtc.functional.batch import has_concrete_values, picked, whole_numbers
from torchtc.functional.precision import allows_tf32, full_precision
from torchtc.solvers.request import Request
from torchtc.solvers.state import Iteration, select, transform

# Taking samples out copies the state of the others. That pays once this share of the batch has finished.
_WORTH_LEAVING = 0.1


class Status(NamedTuple):
    """Where each sample stands. ``output`` holds a finished sample as it was when it finished."""

    output: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor

    def updated(self, rows: Tensor, others: Status) -> Status:
        """With the status of some ``others`` in these rows."""
        status: Status = transform(lambda whole, part: whole.index_copy(0, rows, part), self, others)
        return status


class Run(NamedTuple):
    """How far the loop has come.

    ``state``, ``problem`` and ``status`` are those of the samples that are still in the batch. Once some have left,
    ``rows`` has the places of the others, and ``earlier`` the status of all samples when the last ones left.
    ``history`` and ``iterates`` are for all samples, and the latter begin with the start. An accelerator is not
    read again before iteration ``next_read``.
    """

    state: Any
    problem: Any
    status: Status
    rows: Tensor | None = None
    earlier: Status | None = None
    history: tuple[Tensor, ...] = ()
    iterates: tuple[Tensor, ...] = ()
    finished: bool = False
    next_read: int = 0

    def of_all_samples(self) -> Status:
        """The status of the whole batch."""
        return (
            self.status if self.earlier is None or self.rows is None else self.earlier.updated(self.rows, self.status)
        )

    def placed(self, part: Tensor, whole: Tensor) -> Tensor:
        """A tensor of the ``whole`` batch, with a newer ``part`` for the samples that are still in it."""
        return part if self.rows is None else whole.index_copy(0, self.rows, part)


class Result(NamedTuple):
    """What a finished run hands back, for the whole batch."""

    output: Any
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: tuple[Tensor, ...]
    iterates: tuple[Tensor, ...]


class Loop(NamedTuple):
    """An iteration and its stopping rule.

    Attributes:
        output: From a state and its problem to what is kept of a sample's last state.
        check_every: The stopping test stalls a GPU and costs a few passes over the state, so it may be sparse.
        narrow: From a problem and some rows to the problem of those samples. With it, finished samples leave the batch.
        pause: From a state to the iterations that each sample can go before the host asks an accelerator again.
    """

    iteration: Iteration
    output: Callable[[Any, Any], Any]
    max_iter: int
    tol: float
    check_every: int = 1
    request: Request = Request()
    narrow: Callable[[Any, Sequence[int]], Any] | None = None
    pause: Callable[[Any], Tensor | int] = lambda state: 1

    def run(self, problem: Any, start: Tensor, *, checkpoint: bool = False) -> Result:
        """Iterate until every sample has converged, or ``max_iter`` is reached."""
        run = self._begin(problem, start)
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
        return Result(*run.of_all_samples(), run.history, run.iterates[1:])

    def _begin(self, problem: Any, start: Tensor) -> Run:
        residual = start.real.new_full((start.shape[0],), math.inf)
        status = Status(None, residual < 0, torch.zeros_like(residual, dtype=torch.long), residual)
        run = Run(self.iteration.init(problem, start), problem, status, next_read=self.check_every)
        if self.request.iterates:
            run = run._replace(iterates=(self.iteration.estimate(run.state, problem),))
        settled = self.request.settled
        if settled is None or not self._stops(start):
            return run
        run = run._replace(status=status._replace(residual=residual.masked_fill(settled, 0)))
        return self._retire(run, settled, 0) if settled.is_cpu else self._with_outputs(run, settled)

    def _stops(self, like: Tensor) -> bool:
        return self.tol > 0 and (has_concrete_values(like) or torch.compiler.is_compiling())

    def _segment(self, run: Run, first: int, stride: int, tf32: bool) -> Run:
        # The backward pass runs this again, outside the guard of the forward call.
        with full_precision(run.status.residual, tf32):
            for k in range(first, min(first + stride, self.max_iter)):
                if not run.finished:
                    run = self._advance(run, k)
        return run

    def _advance(self, run: Run, k: int) -> Run:
        """One iteration, and the stopping test if it is due."""
        old, status = run.state, run.status
        run = run._replace(state=self.iteration.step(old, run.problem, k))
        if self.request.iterates:
            run = run._replace(iterates=(*run.iterates, self._iterate(run)))
        last = k + 1 == self.max_iter
        check = self._stops(status.residual) and (k == 0 or (k + 1) % self.check_every == 0)
        if not (check or last or self.request.history):
            return run
        with torch.no_grad():
            residual = self.iteration.residual(old, run.state, run.problem)
            residual = torch.where(status.converged, status.residual, residual)
        iterations = torch.where(status.converged, status.iterations, k + 1)
        run = run._replace(status=status._replace(residual=residual, iterations=iterations))
        if self.request.history:
            whole = residual if run.earlier is None else run.earlier.residual
            run = run._replace(history=(*run.history, run.placed(residual, whole)))
        strictness = self.request.strictness
        if isinstance(strictness, Tensor) and run.rows is not None:
            strictness = strictness.index_select(0, run.rows)
        converged = status.converged | (residual * strictness <= self.tol)
        if check and self.request.stop is not None:
            converged = converged | self.request.stop(k + 1, self.output(run.state, run.problem))
        if last:
            return self._with_outputs(run, converged)._replace(finished=True)
        if check and not converged.is_cpu and k + 1 < run.next_read:
            return self._with_outputs(run, converged)
        return self._retire(run, converged, k + 1) if check else run

    def _iterate(self, run: Run) -> Tensor:
        """The estimate of the whole batch. That of a finished sample stays as it was."""
        estimate: Tensor = self.iteration.estimate(run.state, run.problem)
        if self.tol == 0:
            return estimate
        previous = run.iterates[-1]
        in_batch = previous if run.rows is None else previous.index_select(0, run.rows)
        return run.placed(select(run.status.converged, in_batch, estimate), previous)

    def _retire(self, run: Run, converged: Tensor, iterations: int) -> Run:
        """Keep the output of the samples that have just converged. This is the loop's only read from the device."""
        flags = [run.status.converged, converged]
        if not converged.is_cpu:
            flags.append(torch.where(converged, self.max_iter, self.pause(run.state)))
        before, now, *pauses = torch.stack(flags).tolist()
        run = run if before == now else self._with_outputs(run, converged)
        run = run._replace(finished=all(now), next_read=iterations + (min(pauses[0]) if pauses else 0))
        if run.finished or self.narrow is None or sum(now) < _WORTH_LEAVING * len(now):
            return run
        unfinished = [row for row, done in enumerate(now) if not done]
        state, status = transform(lambda t: picked(t, unfinished), (run.state, run.status))
        rows = whole_numbers(unfinished, converged) if run.rows is None else picked(run.rows, unfinished)
        problem = self.narrow(run.problem, unfinished)
        return run._replace(state=state, problem=problem, status=status, rows=rows, earlier=run.of_all_samples())

    def _with_outputs(self, run: Run, converged: Tensor) -> Run:
        """The run with the present output of every sample that had not finished before."""
        status, output = run.status, self.output(run.state, run.problem)
        output = output if status.output is None else select(status.converged, status.output, output)
        return run._replace(status=status._replace(output=output, converged=converged))
