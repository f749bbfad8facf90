"""Testing a user's operator on random vectors. With a wrong adjoint, a solver ends at a wrong result or at NaN."""

from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.deferred import if_any
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, draw, has_concrete_values, inner, norm

# The errors that pass, against the typical size of each inner product. They are above those of TF32, and of the
# interpolation in a non-uniform FFT.
_SLACK, _SLACK_IF_INDEPENDENT = 0.01, 0.03


def probe(like: Tensor, seed: int) -> Tensor:
    """A batch of seeded normal numbers. All samples get the same, so none depends on its place."""
    shape = (1, *like.shape[1:])
    if like.is_complex():
        return torch.complex(*draw((2, *shape), like.real, seed, normal=True)).expand_as(like).contiguous()
    return draw(shape, like, seed, normal=True).expand_as(like).contiguous()


def verify(operator: Any, like: Tensor, bound: Scalar | None = None) -> None:
    """Refuse an operator on unknowns ``like`` this one, unless ⟨H u, v⟩ = ⟨u, Hᴴ v⟩ for v = H u and for a random v.

    Given a ``bound`` on its norm, also refuse it if it stretches H u by more than that.
    """
    if not has_concrete_values(like):
        return
    name = type(getattr(operator, "physics", operator)).__name__
    with torch.no_grad():
        u = probe(like, 1)
        image = operator(u)
        v = probe(image, 2)
        back, other = operator.adjoint(image), operator.adjoint(v)
        if back.shape != u.shape:
            raise checks.OptionError(f"The adjoint of {name} gives shape {tuple(back.shape)}, not {tuple(u.shape)}.")
        energy, typical = inner(image, image), norm(image) * norm(v) / v[0].numel() ** 0.5
        agrees = (inner(u, back) - energy).abs() <= _SLACK * energy
        agrees &= (inner(u, other) - inner(image, v)).abs() <= _SLACK_IF_INDEPENDENT * typical

    def raise_error() -> None:
        raise checks.OptionError(
            f"The adjoint of {name} is wrong, or the operator is not linear: ⟨H u, v⟩ differs from ⟨u, Hᴴ v⟩ on random "
            "vectors. Check for a missing flip, conjugate or factor. tc.operators.Linear finds the adjoint by itself."
        )

    if_any(~agrees, raise_error)
    if bound is None:
        return

    def refuse_bound() -> None:
        raise checks.OptionError(
            f"The norm_bound of {name} is too low. It must be at least the largest singular value."
        )

    if_any(~(norm(back) <= (1 + _SLACK) * sample_values(bound, like) * norm(image)), refuse_bound)
