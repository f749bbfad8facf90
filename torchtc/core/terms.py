"""What solvers ask of a regularizer or a constraint."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.linear_operator import IDENTITY, LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.weights import aligned_with, checked_weight, refuse_negative, sample_values
from torchtc.dtypes import working_dtype
from torchtc.functional.batch import Scalar, norm
from torchtc.functional.precision import autocast_to
from torchtc.functional.slices import Slicing, Transform
from torchtc.signatures import in_working_dtype, typed


class Split(NamedTuple):
    """One summand g(K x) of a term.

    Attributes:
        operator: K.
        prox: ``(y, step)`` to the prox of ``step * g`` at ``y``. The step broadcasts against ``y``.
        slope: The typical size of an entry of g's subgradient, from which ADMM takes its first penalty;
            ``None`` for a constraint.
        homogeneous: Whether g(t y) = t g(y) for t > 0, as for a norm, which shortens the dual step.
        if_merged: Where splits differ only in their weights, one may do the work of all. This is the factor on its
            weight then, and 0 for the others.
        part: If the unknown is a sum of parts, the index of the one on which this acts.
        is_stand_in: Whether ``prox`` only stands in for one, as a denoiser does. It then also gets the number of the
            iteration, and the sum of the other parts or ``None``.
    """

    operator: LinearOperator
    prox: Callable[..., Tensor]
    slope: Scalar | None = None
    homogeneous: bool = False
    if_merged: float = 1.0
    part: int | None = None
    is_stand_in: bool = False


class Term(nn.Module):
    """A function f with a value, ``term(x)`` of shape ``(B,)``, and a proximal map."""

    #: The options that may hold one value a sample, along their first axis.
    sample_options: ClassVar[tuple[str, ...]] = ("weight", "sigma", "radius")

    def map_shape(self, x: Tensor) -> Sequence[int] | None:
        """The full shape of a weight that varies within the samples of ``x``; ``None`` if the term takes no map."""
        return None

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        """``argmin_u step * f(u) + ||u - x||² / 2``; ``step`` is a number or one value a sample."""
        raise checks.OptionError(f"{type(self).__name__} must define prox(x, step=1.0, data=None).")

    def splits(self, data: Observation) -> list[Split]:
        """The term as a sum of g(K x), for the solvers. By default it is its own only summand."""
        return [as_split(self, data)]


class Constraint(Term):
    """The indicator of a closed convex set. Subclasses define ``prox``, the projection, which ignores its step."""

    @typed
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        """Zero for a sample that its projection moves by no more than rounding, and inf otherwise."""
        wide = x.to(working_dtype(x.dtype))
        slack = max(100 * torch.finfo(wide.dtype).eps, torch.finfo(x.dtype).eps if x.is_floating_point() else 0)
        inside = norm(self.prox(wide, 1.0, data) - wide) <= slack * norm(wide)
        return torch.where(inside, wide.real.new_zeros(()), math.inf)


class Exact(Constraint):
    """``x`` equals the data on every observed entry. One of confidence below 1 moves that share of the way."""

    #: A fidelity that has this sums up ``confidence * abs(misfit) ** misfit_power``.
    misfit_power = 0

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return needs_data(self, data).pulled(x)


def as_split(term: Any, data: Observation, slope: Scalar | None = None) -> Split:
    """A term as one summand. Its ``prox`` gets a step that broadcasts against ``x``, and the caller's autocast."""

    def prox(x: Tensor, step: Scalar, **inputs: Any) -> Tensor:
        with autocast_to(data.autocast, x):
            result: Tensor = term.prox(x, aligned_with(step, x), data, **inputs)
        return result if data.autocast is None else result.to(x.dtype)

    return Split(IDENTITY, prox, slope)


class Denoiser(Term):
    """Any module that maps a batch to a cleaner batch, standing in for a prox (plug and play).

    It has no value. With ``takes_sigma`` it is called as ``module(x, sigma)``, where ``sigma``, of shape
    ``(B,)``, is ``sqrt(weight * step)``. If its ``forward`` requires an argument named ``mask``, it gets that of the
    data, as bools. In one of several ``Parts``, an argument named ``rest`` gets the sum of the others.
    """

    weight: Scalar

    @typed
    def __init__(self, module: nn.Module, weight: Scalar = 1.0, *, takes_sigma: bool = False):
        super().__init__()
        self.module = module
        self.takes_sigma = takes_sigma
        self.required = _required_arguments(module)[1 + bool(takes_sigma) :]
        store_option(self, "weight", weight)

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        raise checks.OptionError("A denoiser has a prox but no value. Call its prox, or hand it to a solver.")

    def splits(self, data: Observation) -> list[Split]:
        split = as_split(self, data)

        def denoised(x: Tensor, step: Scalar, iteration: int, rest: Tensor | None) -> Tensor:
            return split.prox(x, step, rest=rest) if "rest" in self.required else split.prox(x, step)

        return [split._replace(prox=denoised, is_stand_in=True)]

    @in_working_dtype
    def prox(
        self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None, *, rest: Tensor | None = None
    ) -> Tensor:
        dtype = next((p.dtype for p in self.module.parameters()), x.dtype)
        arguments = [x.to(torch.promote_types(dtype, torch.complex64) if x.is_complex() else dtype)]
        if self.takes_sigma:
            variance = (
                x.real.new_ones(x.shape[0])
                * sample_values(step, x)
                * checked_weight(self.weight, x, "The weight of Denoiser")
            )
            arguments.append(variance.sqrt().to(arguments[0].real.dtype))
        named = {}
        if "mask" in self.required:
            data = needs_data(self.module, data)
            named["mask"] = data.mask if data.measured is None else data.measured
        if "rest" in self.required:
            if rest is None:
                raise checks.OptionError(
                    f"{type(self.module).__name__} asks for the rest, which only one of several Parts has, and only "
                    "in ProximalGradient or HalfQuadratic."
                )
            named["rest"] = rest.to(arguments[0].dtype)
        try:
            result: Tensor = self.module(*arguments, **named)
        except RuntimeError as error:
            if x.is_complex() and "complex" in str(error).lower():
                raise checks.UnsupportedError(
                    f"The data is complex, which {type(self.module).__name__} cannot take. Let it turn the real and "
                    "imaginary parts into channels with torch.view_as_real, and back with torch.view_as_complex."
                ) from error
            raise
        return result.to(x.dtype)


def _required_arguments(module: nn.Module) -> list[str]:
    """The names of the arguments of its ``forward`` that have no default. Compiled code may not tell."""
    try:
        arguments = inspect.signature(module.forward).parameters.values()
    except (TypeError, ValueError):
        return []
    return [argument.name for argument in arguments if argument.default is argument.empty]


#: A term, or one for each iteration.
Terms = nn.Module | Sequence[nn.Module]


class PerIteration(nn.ModuleList):
    """A term for each iteration. Iterations past the last one use that one."""


def term_at(term: Any, k: int) -> Any:
    """The term of iteration ``k``."""
    return term[min(k, len(term) - 1)] if isinstance(term, PerIteration) else term


def as_term(module: Any) -> nn.Module:
    """Pass a term through; wrap a module without a ``prox`` as a denoiser. A list holds one an iteration."""
    if isinstance(module, list | tuple | nn.ModuleList) and len(module):
        return PerIteration([as_term(entry) for entry in module])
    if not isinstance(module, nn.Module):
        raise checks.OptionError(f"A term must be an nn.Module with a prox method, or a denoiser, not {module!r}.")
    return module if hasattr(module, "prox") else Denoiser(module)


def first_fill(terms: Iterable[Any], data: Observation) -> Tensor:
    """The mean in each gap, unless a term that is not convex has a ``_first_fill`` from which it does better."""
    for term in terms:
        if hasattr(first := term_at(term, 0), "_first_fill"):
            filled: Tensor = first._first_fill(data)
            return filled
    return data.filled()


def splits_of(term: Any, data: Observation) -> list[Split]:
    """The summands of a term; one that has only ``forward`` and ``prox`` is its own."""
    return term.splits(data) if hasattr(term, "splits") else [as_split(term, data)]


def store_option(module: nn.Module, name: str, value: Scalar | None, high: float = math.inf) -> None:
    """Keep a non-negative option on a module: a number, a tensor with its graph, or a parameter."""
    if not isinstance(value, Tensor):
        setattr(module, name, None if value is None else checks.number(name, value, 0, high))
        return
    refuse_negative(name, value, high)
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value, persistent=False)


def map_shape_of(term: Any, x: Tensor) -> Sequence[int] | None:
    """:meth:`Term.map_shape` of any term, or that which the terms of all iterations share."""
    terms = list(term) if isinstance(term, PerIteration) else [term]
    shapes = [one.map_shape(x) if isinstance(one, Term) else None for one in terms]
    return shapes[0] if all(shape == shapes[0] for shape in shapes) else None


def layout_of(x: Tensor, data: Observation | None) -> Layout:
    """The layout that a solver passed along, or else one with all modes alike."""
    return Layout.plain(x.shape[1:]) if data is None else data.layout


def guessed_layout(x: Tensor, data: Observation | None) -> Layout:
    """The same, but where nothing is known of the modes, a short one is taken for colour."""
    layout = layout_of(x, data)
    return layout._replace(letters=Layout.of(None, layout.shape).letters) if set(layout.letters) == {"?"} else layout


def slicing_of(x: Tensor, data: Observation | None, plane: Sequence[int] | None, transform: Transform) -> Slicing:
    """The t-SVD's slicing on ``plane``, or else on the plane that the layout suggests."""
    return Slicing.of(x, layout_of(x, data).plane if plane is None else plane, transform)


def svt_for(method: str, data: Observation | None) -> str:
    """A term's ``svt``, or for a tight tolerance its form in float64. Off the CPU, the routes are exact enough."""
    is_tight = data is not None and data.has_tight_tolerance and data.values.is_cpu
    return "gram_double" if is_tight and method in ("auto", "gram") else method


def needs_data(term: nn.Module, data: Observation | None) -> Observation:
    """``data``, for a term that cannot do without it."""
    if data is None:
        raise ValueError(f"{type(term).__name__} needs the observations: pass data=tc.Observation.of(x, mask).")
    return data
