"""One compiled iteration that serves all of a loop's iterations.

The compiler sees the number of the iteration as a symbol, so it builds one graph for each way in which the step
branches on it, such as the first iteration and the others.

A CUDA graph overwrites its last results, so it cannot serve one iteration after another. For those, the whole run is
compiled instead.
"""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from torchtc import torch_internals
from torchtc.checks import OptionError
from torchtc.solvers.state import transform

Step = Callable[[Any, Any, int], Any]

# The compiler never makes a symbol of a length of 0 or 1.
_OFFSET = 2
# A layer needs a few graphs for every shape, with gradients and without.
_MOST_GRAPHS = 64
_WITHOUT_CUDA_GRAPHS: dict[Any, str] = {"reduce-overhead": "default", "max-autotune": "max-autotune-no-cudagraphs"}


class Compiler:
    """Runs steps through ``torch.compile`` with these ``options``. A copy or a pickle holds only the options."""

    def __init__(self, options: Mapping[str, Any]):
        mode = options.get("mode")
        #: Whether the options ask for CUDA graphs.
        self.replays = mode in _WITHOUT_CUDA_GRAPHS
        self.options = options
        self._whole = _compiled(_called, options)
        self._step = _compiled(_counted, {**options, "mode": _WITHOUT_CUDA_GRAPHS[mode]} if self.replays else options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def advance(self, step: Step, state: Any, problem: Any, k: int) -> Any:
        """``step(state, problem, k)``."""
        counter = torch.empty(k + _OFFSET, 0, device="cpu")
        torch_internals.mark_length_as_symbol(counter)
        with torch_internals.graph_limit(_MOST_GRAPHS):
            return self._step(step, state, problem, counter)

    def whole(self, run: Callable[..., Any], problem: Any, start: Tensor) -> Any:
        """``run(problem, start)`` as one graph. The results are copies, since the next replay overwrites its own."""
        with torch_internals.graph_limit(_MOST_GRAPHS):
            return transform(Tensor.clone, self._whole(run, problem, start))


def _compiled(function: Callable[..., Any], options: Mapping[str, Any]) -> Callable[..., Any]:
    # The compiler keeps its graphs, and its decisions to give up, with the code. So each layer gets a copy of that.
    copy = FunctionType(function.__code__.replace(), globals())
    try:
        compiled: Callable[..., Any] = torch.compile(copy, **{"dynamic": False, **options})
    except (TypeError, RuntimeError) as error:
        raise OptionError(f"compile takes the options of torch.compile, which refused them: {error}") from error
    return compiled


def _called(run: Callable[..., Any], problem: Any, start: Tensor) -> Any:
    return transform(lambda t: t, run(problem, start))


def _counted(step: Step, state: Any, problem: Any, counter: Tensor) -> Any:
    # PyTorch 2.11 hands back an empty tuple for one that _replace has made, so the state is built anew.
    return transform(lambda t: t, step(state, problem, counter.shape[0] - _OFFSET))
