"""An unknown that is a sum of parts, such as a background of low rank and a sparse foreground."""

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.terms import Constraint, PerIteration, Split, as_term, splits_of
from torchtc.functional.batch import add
from torchtc.regularizers.base import Composite
from torchtc.signatures import term_value


class Parts(Composite):
    """The least sum of each part's term, over all ways to write x as a sum of parts. A solver reports them by name.

    Each keyword names a part, and gives its term, constraint or network. ``ProximalGradient`` and ``HalfQuadratic``
    update the parts in this order, each from what the others leave. There, a network whose ``forward`` has an argument
    ``rest`` gets the sum of the others. The value and the prox take a run of ADMM each.

    Example:
        >>> from torchtc.regularizers import L1
        >>> Parts(cheap=L1(1.0), dear=L1(3.0))(torch.tensor([[2.0, -1.0]])).round(decimals=2)
        tensor([3.])
    """

    def __init__(self, **parts: nn.Module):
        super().__init__()
        self.part_names = tuple(parts)
        self.terms = nn.ModuleList([as_term(term) for term in parts.values()])
        if len(parts) < 2:
            raise checks.OptionError("Parts needs two parts or more, such as Parts(low_rank=term, sparse=other).")
        if any(isinstance(term, PerIteration | Parts) for term in self.terms):
            raise checks.OptionError("A part has one term. For other terms in each iteration, make a list of Parts.")

    def arguments(self) -> dict[str, nn.Module]:
        """Those that would build it again."""
        return dict(zip(self.part_names, self.terms, strict=True))

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        if x.shape[0] == 0:
            return x.real.new_zeros(0)
        parts = self._solved(x, data, None, 1.0).parts
        assert parts is not None
        # The solver meets a constraint only to its tolerance, where the value would be inf.
        pairs = zip(self.terms, parts.values(), strict=True)
        given = () if data is None else (data,)
        values = [term(part, *given) for term, part in pairs if not isinstance(term, Constraint)]
        return add([torch.zeros_like(x.real.flatten(1)[:, 0]), *values])

    def splits(self, data: Observation) -> list[Split]:
        return [split._replace(part=i) for i, term in enumerate(self.terms) for split in splits_of(term, data)]

    def extra_repr(self) -> str:
        return " + ".join(self.part_names)
