"""Eight numbers as one value in a kernel, which the processor handles in one or a few instructions.

Numba vectorises only long loops, and never `exp` or `log`. Ours run over a few classes or a few dozen years, so rows
are padded to a multiple of `WIDTH` and the kernels spell out their vectors.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayesdemog.expression import Array

WIDTH = 8
FLOATS, INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_PLACES = ir.VectorType(ir.IntType(32), WIDTH)


def padded_zeros(*shape: int) -> Array:
    """Its last axis is a whole number of vectors, and no vector in it straddles two cache lines."""
    shape = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    memory = np.zeros(int(np.prod(shape)) + WIDTH)
    start = -memory.ctypes.data // 8 % WIDTH
    return memory[start : start + len(memory) - WIDTH].reshape(shape)


def padded_copy(values: Array) -> Array:
    copy = padded_zeros(*values.shape)
    copy[..., : values.shape[-1]] = values
    return copy


class _VectorType(types.Type):
    pass


_VECTOR_TYPE = _VectorType("bayesdemog.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


def _arithmetic(instruction: str, mirrored: bool = False) -> Any:
    def apply(own: "Vector", other: "Vector | float") -> "Vector":
        pair = [own.value, own.like(other).value]
        return Vector(own.builder, getattr(own.builder, instruction)(*pair[:: 1 - 2 * mirrored], flags=("contract",)))

    return apply


@dataclass(frozen=True)
class Vector:
    """A vector while its kernel is being compiled: arithmetic on it writes instructions."""

    builder: Any
    value: Any

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", mirrored=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", mirrored=True)

    @classmethod
    def spread(cls, builder: Any, number: Any) -> "Vector":
        first = builder.insert_element(FLOATS(ir.Undefined), number, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, first, _PLACES(None)))

    def like(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, FLOATS(np.broadcast_to(other, WIDTH).astype(float).tolist()))

    def below(self, bound: "Vector | float", then: "Vector | float", otherwise: "Vector | float") -> "Vector":
        """NaN is below nothing."""
        holds = self.builder.fcmp_ordered("<", self.value, self.like(bound).value)
        return Vector(self.builder, self.builder.select(holds, self.like(then).value, self.like(otherwise).value))

    def llvm(self, name: str) -> "Vector":
        signature = ir.FunctionType(FLOATS, [FLOATS])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return Vector(self.builder, self.builder.call(function, [self.value]))


def _lowering(formula: Callable[..., Vector]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector(value: Any, kind: Any) -> Vector:
            if kind == _VECTOR_TYPE:
                return Vector(builder, value)
            return Vector.spread(builder, context.cast(builder, value, kind, types.float64))

        return formula(*map(vector, arguments, signature.args)).value

    return build


def in_kernels(formula: Callable[..., Vector]) -> Any:
    """A formula of `Vector` as a function that kernels can call, with vectors or with numbers."""

    def function() -> None:
        raise TypeError(f"{formula.__name__} can be called only from a kernel.")

    type_callable(function)(lambda _: _any_arguments)
    lower_builtin(function, types.VarArg(types.Any))(_lowering(formula))
    return function


def _any_arguments(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
    return _VECTOR_TYPE


for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
    type_callable(_operation)(lambda _: lambda a, b: _VECTOR_TYPE if _VECTOR_TYPE in (a, b) else None)
    for _kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(_operation, *_kinds)(_lowering(_operation))

spread = in_kernels(lambda number: number)
below = in_kernels(Vector.below)
lesser = in_kernels(lambda x, y: x.below(y, x, y))
greater = in_kernels(lambda x, y: x.below(y, y, x))
magnitude = in_kernels(lambda x: x.llvm("fabs"))
floor = in_kernels(lambda x: x.llvm("floor"))
nearest_whole = in_kernels(lambda x: x.llvm("rint"))
first_few = in_kernels(lambda x, count: x.like(range(WIDTH)).below(count, x, 0))  # and zeros for the rest


def _pointer(context: Any, builder: Any, kind: Any, array: Any, places: list[Any]) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, fields, places), FLOATS.as_pointer())


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, index_kind), (array, index) = signature.args[:2], arguments[:2]
    several = isinstance(index_kind, types.BaseTuple)
    indices = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True) if several else [(index, index_kind)]
    places = [context.cast(builder, i, own, types.intp) for i, own in indices]
    return _pointer(context, builder, kind, array, places)


@intrinsic
def _get(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR_TYPE(array, index), build


@intrinsic
def _put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, index, value), build


@intrinsic
def _total(_: Any, vector: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        value, half = arguments[0], WIDTH // 2
        while half:
            turned = _PLACES([i ^ half for i in range(WIDTH)])
            value, half = builder.fadd(value, builder.shuffle_vector(value, value, turned)), half // 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), build


@intrinsic
def _turn_tile(_: Any, out: Any, source: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        corner = [context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (2, 3)]

        def address(k: int, start: list[Any], down: int) -> Any:
            top, left = start
            return _pointer(context, builder, signature.args[k], arguments[k], [builder.add(top, top.type(down)), left])

        rows, half = [builder.load(address(1, corner, i), align=8) for i in range(WIDTH)], WIDTH // 2
        while half:  # swaps the blocks off the diagonal, of each size in turn
            for i in (i for i in range(WIDTH) if not i & half):
                upper = [WIDTH + j - half if j & half else j for j in range(WIDTH)]
                lower = [WIDTH + j if j & half else j + half for j in range(WIDTH)]
                pair = rows[i], rows[i + half]
                rows[i], rows[i + half] = (builder.shuffle_vector(*pair, _PLACES(x)) for x in (upper, lower))
            half //= 2
        for i, vector in enumerate(rows):
            builder.store(vector, address(0, corner[::-1], i), align=8)
        return context.get_dummy_value()

    return types.void(out, source, row, column), build


get: Any = _get  # get(array, index): the vector that starts there. The array must be padded.
put: Any = _put
total: Any = _total
turn_tile: Any = _turn_tile  # turn_tile(out, source, row, column): transposes the square of vectors that starts there
