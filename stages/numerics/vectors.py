"""A SIMD vector of LANES float32 values for kernels, with +, - and *, through numba's extension API.

The compiler vectorises long loops by itself, but not short ones over many rows. These exist only inside
kernels. `load` and `store` take a C-contiguous float32 array as if it were flat, and check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_VEC = _Vector()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float32, "C")


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """The LANES values of `array` from `index` on."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=4)

    return (_VEC(array, types.intp), build) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Write the vector `values` into `array` from `index` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, _VEC), build) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line at `index`, which may lie outside the array."""

    def build(context: Any, builder: Any, *call: Any) -> None:
        address, number = _address(context, builder, *call), ir.IntType(32)
        pointer, name = ir.IntType(8).as_pointer(), "llvm.prefetch.p0"
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        fetch = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        builder.call(fetch, [builder.bitcast(address, pointer), number(0), number(3), number(1)])

    return (types.void(array, types.intp), build) if _is_flat(array) else None


def _regrouping(orders: list[list[int]]) -> Any:
    def regroup(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = [_shuffled(builder, arguments[0], arguments[1], order) for order in orders]
            return context.make_tuple(builder, signature.return_type, both)

        return types.UniTuple(_VEC, 2)(_VEC, _VEC), build

    return intrinsic(regroup)


_PAIRS = [lane + part for lane in range(LANES) for part in (0, LANES)]
interleave = _regrouping([_PAIRS[:LANES], _PAIRS[LANES:]])
"""From real and imaginary parts to the two halves of a run of complex numbers."""
deinterleave = _regrouping([list(range(part, 2 * LANES, 2)) for part in (0, 1)])
"""From the two halves of a run of complex numbers to their real and imaginary parts."""


@intrinsic  # type: ignore[untyped-decorator]
def at_least(_: Any, values: Any, least: Any) -> Any:
    """The values, but none below a float32. NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floor = _spread(builder, arguments[1])
        return builder.select(builder.fcmp_ordered("<", arguments[0], floor), floor, arguments[0])

    return _VEC(_VEC, types.float32), build


@intrinsic  # type: ignore[untyped-decorator]
def reciprocal(_: Any, values: Any) -> Any:
    """One over each value."""
    return _VEC(_VEC), lambda _, builder, __, arguments: builder.fdiv(ir.Constant(_VECTOR, 1.0), arguments[0])


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffled(builder, one, one, [0] * LANES)


def _define(operation: Any, instruction: str) -> None:
    @intrinsic  # type: ignore[untyped-decorator]
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            second = second if right == _VEC else _spread(builder, second)
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return _VEC(_VEC, right), build

    def applied(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(operation)  # type: ignore[untyped-decorator]
    def choose(left: Any, right: Any) -> Any:
        return applied if left == _VEC and right in (_VEC, types.float32) else None


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
