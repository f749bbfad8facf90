"""One compiled iteration that serves all of a loop's iterations.

The compiler sees the number of the iteration as a symbol, so it builds one graph for each way in which the step
branches on it, such as the first iteration and the others.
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


class Compiler:
    """Runs steps through ``torch.compile`` with these ``options``. A copy or a pickle holds only the options."""

    def __init__(self, options: Mapping[str, Any]):
        # The compiler keeps its graphs, and its decisions to give up, with the code. So each layer gets a copy of that.
        function = FunctionType(_counted.__code__.replace(), globals())
        try:
            self._run = torch.compile(function, **{"dynamic": False, **options})
        except (TypeError, RuntimeError) as error:
            raise OptionError(f"compile takes the options of torch.compile, which refused them: {error}") from error
        self.options = options

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def advance(self, step: Step, state: Any, problem: Any, k: int) -> Any:
        """``step(state, problem, k)``."""
        counter = torch.empty(k + _OFFSET, 0, device="cpu")
        torch_internals.mark_length_as_symbol(counter)
        with torch_internals.graph_limit(_MOST_GRAPHS):
            return self._run(step, state, problem, counter)


def _counted(step: Step, state: Any, problem: Any, counter: Tensor) -> Any:
    # PyTorch 2.11 hands back an empty tuple for one that _replace has made, so the state is built anew.
    return transform(lambda t: t, step(state, problem, counter.shape[0] - _OFFSET))
