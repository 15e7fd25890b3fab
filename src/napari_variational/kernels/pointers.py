"""Raw pointers for row loops.

Array views carry a reference count, which two threads fight over, and a check for negative
indices, which stops vectorisation. Pointers have neither, and no bounds: see `padded_zeros`.
Nor do they keep an array alive: point into a kernel's own scratch inside the loop that uses it.
"""

from typing import Any, TypeAlias

from numba import types
from numba.extending import intrinsic

Pointer: TypeAlias = Any


def _at(typing_context: Any, source: Any, offset: Any) -> Any:
    """``at(source, n)``: a pointer to element ``n`` of a C array or pointer; None stays None."""
    if isinstance(source, types.NoneType):
        return source(source, offset), lambda context, *_: context.get_dummy_value()
    if isinstance(source, types.Array) and source.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(source, types.Array):
            start = context.make_array(source)(context, builder, start).data
        return builder.gep(start, [arguments[1]], inbounds=True)

    return types.CPointer(source.dtype)(source, types.intp), generate


def _like(typing_context: Any, example: Any, value: Any) -> Any:
    """``like(example, 0.5)``: the value in the type of ``example``, so float32 stays float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], signature.args[1], example)

    return example(example, value), generate


def _only_with(typing_context: Any, condition: Any, value: Any) -> Any:
    """``only_with(condition, value)``: the value, or None when ``condition`` is None."""
    if isinstance(condition, types.NoneType):
        return condition(condition, value), lambda context, *_: context.get_dummy_value()
    return value(condition, value), lambda context, builder, signature, arguments: arguments[1]


at: Any = intrinsic(_at)
only_with: Any = intrinsic(_only_with)
like: Any = intrinsic(_like)
