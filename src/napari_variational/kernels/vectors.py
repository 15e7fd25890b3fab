"""Short vectors that stay in registers, for kernels whose loops have a fixed length.

``load(pointer, 16)`` gives one; ``store(pointer, vector)`` writes it, and `add_to` adds it to what
is there. Arithmetic, `minimum` and `maximum` work on each element, and a number stands for a vector
of itself. LLVM maps a vector onto as many registers as the processor needs, so that sums need not
pass through memory, as those of a vectorised loop do.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FAST = ("fast",)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty, index = context.get_value_type(vector)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, vector.dtype), index(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(index, vector.count)(None))


def _load(typing_context: Any, pointer: Any, count: Any) -> Any:
    """``load(pointer, count)``: the next ``count`` elements, which is a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector = Vector(pointer.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(arguments[0], context.get_value_type(vector).as_pointer())
        return builder.load(address, align=vector.dtype.bitwidth // 8)

    return vector(pointer, count), generate


def _writer(adds: bool) -> Any:
    def write(typing_context: Any, pointer: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, align = arguments[1], vector.dtype.bitwidth // 8
            address = builder.bitcast(arguments[0], value.type.as_pointer())
            if adds:
                value = builder.fadd(builder.load(address, align=align), value, flags=_FAST)
            builder.store(value, address, align=align)
            return context.get_dummy_value()

        return (types.none(pointer, vector), generate) if pointer.dtype == vector.dtype else None

    return intrinsic(write)


def _full(typing_context: Any, count: Any, value: Any) -> Any:
    """``full(count, value)``: a vector of that number, in its type."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector = Vector(value, count.literal_value)
    return vector(count, value), lambda context, builder, _, arguments: _as_vector(
        context, builder, arguments[1], value, vector
    )


def _total(typing_context: Any, vector: Any) -> Any:
    """``total(vector)``: the sum of its elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (values,), element = arguments, context.get_value_type(vector.dtype)
        name = f"llvm.vector.reduce.fadd.v{vector.count}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(element, [element, values.type])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [element(0), values], fastmath=_FAST)

    return vector.dtype(vector), generate


load: Any = intrinsic(prefer_literal=True)(_load)
full: Any = intrinsic(prefer_literal=True)(_full)
store, add_to = _writer(False), _writer(True)
total: Any = intrinsic(_total)


def _define(function: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        def typer(a, b):  # type: ignore[no-untyped-def]  # Numba compares the annotations
            kinds = {each for each in (a, b) if not isinstance(each, types.Number)}
            return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), Vector) else None

        return typer

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        a, b = (_as_vector(context, builder, *pair, signature.return_type) for pair in pairs)
        return build(builder, a, b)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(generate)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FAST)


def _choice(order: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b)


def minimum(a: Any, b: Any) -> Any:
    raise TypeError("Vectors exist only in kernels.")


def maximum(a: Any, b: Any) -> Any:
    raise TypeError("Vectors exist only in kernels.")


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _arithmetic(_code))
    _define(getattr(operator, "i" + _name), _arithmetic(_code))
_define(minimum, _choice("<"))
_define(maximum, _choice(">"))
