"""What solvers ask of a linear map."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchtc import checks, migrations
from torchtc.functional.batch import Scalar
from torchtc.signatures import in_working_dtype


class LinearOperator(nn.Module, ABC):
    """A linear map K. Subclasses give ``forward`` or ``__call__``, ``adjoint`` and ``norm_bound``.

    A tensor that is set as an attribute follows ``.to()``. An ``nn.Parameter`` is also trained and stored.
    ``A @ B`` applies B, and then A.

    A subclass may also define ``data_step(x, y, weight)``: the u that minimises ‖u − x‖² + Σ weight·|K u − y|², where
    ``weight`` has the shape of y. Solvers with a ``SquaredError`` then use it.
    """

    #: The tensors that may hold something for each sample, along their first axis.
    sample_options: ClassVar[tuple[str, ...]] = ()
    #: Whether it wraps a user's code, which may hold anything for each sample, and may be wrong.
    runs_users_code: ClassVar[bool] = False

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        # With this, a subclass need not call super().__init__(). A compiler can trace only that call.
        operator = super().__new__(cls)
        if not torch.compiler.is_compiling():
            nn.Module.__init__(operator)
        return operator

    def __init__(self) -> None:
        if torch.compiler.is_compiling():
            super().__init__()

    def __setattr__(self, name: str, value: Any) -> None:
        if type(value) is Tensor and not torch.compiler.is_compiling() and not hasattr(self, name):
            self.register_buffer(name, value, persistent=False)
        else:
            super().__setattr__(name, value)

    @in_working_dtype
    def __call__(self, x: Tensor) -> Tensor:
        """K x."""
        result: Tensor = super().__call__(x)
        return result

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        migrations.operator_state(state, prefix, metadata, self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Kᵀ y."""

    @abstractmethod
    def norm_bound(self) -> Scalar:
        """A number no smaller than the largest singular value of K, or one for each sample."""

    def squared_row_norms(self, y: Tensor) -> Scalar | None:
        """The diagonal of K Kᴴ if the rows of K are orthogonal: a number, or a tensor that broadcasts to ``y``.

        With it, the solvers take their data step in closed form.
        """
        return None

    def __matmul__(self, inner: Any) -> "Composition":
        return Composition(self, inner)


class Composition(LinearOperator):
    """``outer @ inner``, which applies ``inner`` first."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator):
        super().__init__()
        for operator in (outer, inner):
            if not _is_operator(operator):
                raise checks.OptionError(
                    f"@ joins two operators, not a {type(operator).__name__}. Call an operator to apply it, and wrap "
                    "any other linear function in tc.operators.Linear."
                )
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm_bound(self) -> Scalar:
        return self.outer.norm_bound() * self.inner.norm_bound()


class Identity(LinearOperator):
    """K x = x."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    @in_working_dtype
    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm_bound(self) -> float:
        return 1.0


IDENTITY = Identity()


def is_isometry(operator: LinearOperator) -> bool:
    """Whether KᵀK is known to be the identity."""
    return type(operator) is Identity or getattr(operator, "_isometry", False)


def _is_operator(thing: Any) -> bool:
    return hasattr(thing, "adjoint") and hasattr(thing, "norm_bound")


def is_physics(thing: Any) -> bool:
    """Whether it is a linear physics of deepinv."""
    return (
        isinstance(thing, nn.Module) and hasattr(thing, "A") and hasattr(thing, "A_adjoint") and not _is_operator(thing)
    )


def operator_option(operator: Any) -> Any:
    """Check an ``operator`` option, which may be ``None``."""
    if operator is not None and not (_is_operator(operator) or is_physics(operator)):
        raise checks.OptionError(
            f"operator must be a tc.operators.LinearOperator or a linear physics of deepinv, not "
            f"{type(operator).__name__}. Wrap a linear function in tc.operators.Linear."
        )
    return operator
