"""Vectors of 64 bytes for the kernels, on LLVM's portable vector type, which becomes AVX-512, AVX2, SSE or NEON.

Arrays are flat, and no index is checked. A vector's entries are its *lanes*.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from torchtc.functional.kernels import VECTOR_BYTES
from torchtc.functional.kernels.numba_internals import data_pointer, declared_function

_INT = ir.IntType(32)
# An intrinsic is written as a function of a context and its arguments' types, but called with the arguments.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class Vector(types.Type):
    """Numba's type for a vector of floats."""

    def __init__(self, dtype: Any):
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        self.llvm = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector):
        super().__init__(manager, vector, vector.llvm)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """That of entry ``arguments[1]`` of the array ``arguments[0]``."""
    return builder.gep(data_pointer(context, builder, signature.args[0], arguments[0]), [arguments[1]])


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, count)(None))


def _called(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    declared = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(declared_function(builder.module, declared, name), arguments)


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many entries of the array make a vector."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at ``array[index]``."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, *call), vector.llvm.as_pointer()), align=1)

    return vector(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``array[index]`` on."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        builder.store(call[1][2], builder.bitcast(_address(context, builder, *call), vector.llvm.as_pointer()), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]``, without the test for a negative index."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call))

    return array.dtype(array, types.intp), generate


@intrinsic
def splat(typing: Any, array: Any, value: Any) -> Any:
    """``value`` in every lane, in the precision of ``array``."""
    vector = Vector(array.dtype)
    return vector(array, array.dtype), lambda context, builder, _, given: _repeated(builder, given[1], vector.lanes)


@intrinsic
def broadcast(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]`` in every lane."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return _repeated(builder, builder.load(_address(context, builder, *call)), vector.lanes)

    return vector(array, types.intp), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in one instruction where there is one."""
    name = f"llvm.fmuladd.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a, a, a), lambda context, builder, _, given: _called(builder, name, a.llvm, *given)


@intrinsic
def square_root(typing: Any, a: Any) -> Any:
    """That of each lane."""
    name = f"llvm.sqrt.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a), lambda context, builder, _, given: _called(builder, name, a.llvm, *given)


@intrinsic
def spliced(typing: Any, first: Any, count: Any, rest: Any) -> Any:
    """``count`` lanes of one vector, and then those of another."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        numbers = ir.VectorType(_INT, first.lanes)(list(range(first.lanes)))
        chosen = builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(given[1], _INT), first.lanes))
        return builder.select(chosen, given[0], given[2])

    return first(first, types.intp, first), generate


@intrinsic
def below(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each lane, set where ``a < b``."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *given), ir.IntType(a.lanes))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(a, a), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""
    return bits(bits), lambda context, builder, _, given: builder.cttz(given[0], ir.IntType(1)(1))


@intrinsic
def where_below(typing: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    """``chosen`` in the lanes where ``a < b``."""
    return a(a, a, a, a), lambda context, builder, _, v: builder.select(builder.fcmp_ordered("<", *v[:2]), *v[2:])


@intrinsic
def summed(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        (left,), count = given, vector.lanes
        while count := count // 2:
            halves = [ir.VectorType(_INT, count)(list(range(first, first + count))) for first in (0, count)]
            left = builder.fadd(*[builder.shuffle_vector(left, left, half) for half in halves])
        return builder.extract_element(left, _INT(0))

    return vector.dtype(vector), generate


def _lane_by_lane(instruction: str) -> Any:
    def operation(typing: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, _, given: getattr(builder, instruction)(*given)

    return intrinsic(operation)


plus, minus, times, over = map(_lane_by_lane, ("fadd", "fsub", "fmul", "fdiv"))
