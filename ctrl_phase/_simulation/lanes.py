"""SIMD values for Numba: one number for each of several trials, handled by single instructions.

Numba's own vectoriser gives up on a loop nest whose sizes are known only at run time. With these
types the kernel reads like scalar code, and LLVM maps it onto whatever vector unit there is.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from .program import LANES

_REALS, _WORDS = (ir.VectorType(element, LANES) for element in (ir.DoubleType(), ir.IntType(64)))


class _Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Lanes({element})")


reals, words = _Lanes(types.float64), _Lanes(types.uint64)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _REALS if kind == reals else _WORDS)


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Lanes) -> Any:
    """`value` in every lane, unless it has lanes already."""
    if isinstance(given, _Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    scalar = context.cast(builder, value, given, kind.element)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(operation: Any, instructions: dict[_Lanes, str]) -> None:
    """Make a Python operator work between lanes, and between lanes and a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            operands = [_spread(context, builder, value, given, kind) for value, given in pairs]
            flags = ("contract",) if kind == reals else ()  # lets a product and a sum fuse
            return getattr(builder, instructions[kind])(*operands, flags=flags)

        return kind(left, right), emit

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if left in instructions or right in instructions:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, {reals: "fadd", words: "add"})
_define(operator.sub, {reals: "fsub", words: "sub"})
_define(operator.mul, {reals: "fmul"})
_define(operator.truediv, {reals: "fdiv"})
_define(operator.xor, {words: "xor"})
_define(operator.or_, {words: "or_"})
_define(operator.and_, {words: "and_"})
_define(operator.lshift, {words: "shl"})
_define(operator.rshift, {words: "lshr"})


def _unary(takes: _Lanes, gives: _Lanes, build: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def function(_: Any, value: Any) -> Any:
        return gives(takes), lambda context, builder, signature, values: build(builder, values[0])

    return function


def _llvm_function(name: str) -> Any:
    def build(builder: Any, value: Any) -> Any:
        module, symbol = builder.module, f"llvm.{name}.v{LANES}f64"
        prototype = ir.FunctionType(_REALS, [_REALS])
        return builder.call(
            module.globals.get(symbol) or ir.Function(module, prototype, symbol), [value]
        )

    return _unary(reals, reals, build)


sqrt, rint, trunc, fabs = map(_llvm_function, ("sqrt", "rint", "trunc", "fabs"))
as_reals = _unary(words, reals, lambda builder, value: builder.bitcast(value, _REALS))
as_words = _unary(reals, words, lambda builder, value: builder.bitcast(value, _WORDS))


def _row_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = _REALS if array_type.dtype == types.float64 else _WORDS
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a C-contiguous array with `LANES` columns. The row is not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, array, *values), align=8)

    return (reals if array.dtype == types.float64 else words)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a row; the counterpart of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row_pointer(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, value), emit


@intrinsic
def first(_: Any, value: Any) -> Any:
    """The first lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], ir.IntType(32)(0))

    return value.element(value), emit


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Σ coefficients[k] xᵏ for a tuple of floats, by Estrin's scheme, whose chains are short."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        power, fused = values[0], ("contract",)
        scalars = (builder.extract_value(values[1], k) for k in range(len(coefficients)))
        terms = [_spread(context, builder, scalar, types.float64, reals) for scalar in scalars]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            merged = [
                builder.fadd(a, builder.fmul(b, power, flags=fused), flags=fused) for a, b in pairs
            ]
            terms, power = merged + terms[2 * len(merged) :], builder.fmul(power, power)
        return terms[0]

    return reals(reals, coefficients), emit
