"""What one call asks for, beyond its data and the options of its module."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.linear_operator import LinearOperator
from torchtc.core.progress import Progress
from torchtc.functional.batch import Scalar, picked

#: A factor on each term, in the order of the terms. ``None`` stands for 1.
TermWeights = Sequence[Scalar | None]
#: From the number of the iteration and the current estimate to the weights of that iteration.
WeightFunction = Callable[[int, Tensor], TermWeights]


class Request(NamedTuple):
    """The inputs of one call.

    Attributes:
        start: An estimate of the unknown to start from.
        operator: H, if the data measures H x instead of x.
        unknown_layout: With an operator, the layout of x.
        weights: Those of the terms, or a function that gives them.
        start_is_given: Whether the start is the user's, and no first guess of a model.
        sigma_is_given: Whether the noise level in the data is the user's, and no estimate.
        history: Record the residual of every iteration.
        iterates: Record the estimate of every iteration.
        progress: The part of the job's progress bar that this call fills.
        settled: Samples whose answer the caller knows already; they count as converged from the start.
        strictness: What the tolerance is divided by, for each sample.
        stop: A further stopping test. It gets the number of iterations so far and the loop's output, and marks the
            samples that are done.
    """

    start: Tensor | None = None
    operator: LinearOperator | None = None
    unknown_layout: Layout | None = None
    weights: TermWeights | WeightFunction | None = None
    start_is_given: bool = False
    sigma_is_given: bool = False
    history: bool = False
    iterates: bool = False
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
        if isinstance(self.weights, Sequence):
            fields["weights"] = [of_samples(weight, rows) for weight in self.weights]
        return self._replace(**fields)

    def showing(self, function: Callable[[Tensor], Tensor]) -> Request:
        """The same request. If its weights depend on the estimate, they see a ``function`` of that instead."""
        weights = self.weights
        return self._replace(weights=lambda k, estimate: weights(k, function(estimate))) if callable(weights) else self


def of_samples(weight: Any, rows: Sequence[int]) -> Any:
    """A weight for some of the samples. One that all samples share stays as it is."""
    return picked(weight, rows) if isinstance(weight, Tensor) and weight.ndim and weight.shape[0] > 1 else weight
