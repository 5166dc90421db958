"""Vectors on the heap, for the rare ones whose length nothing bounds."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
_VECTOR = types.float64[::1]


def _allocate(typing_context: Any, length: Any) -> Any:
    """Return a vector that must be given to `release`. Without the memory for it, it is empty."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_BYTES, [_WORD])
        malloc = cgutils.get_or_insert_function(builder.module, kind, "malloc")
        memory = builder.call(malloc, [builder.mul(arguments[0], _WORD(8))])
        shape = [builder.select(cgutils.is_null(builder, memory), _WORD(0), arguments[0])]
        array = context.make_array(_VECTOR)(context, builder)
        data = builder.bitcast(memory, ir.DoubleType().as_pointer())
        populate_array(array, data=data, shape=shape, strides=[_WORD(8)], itemsize=8, meminfo=None)
        return array._getvalue()

    return _VECTOR(types.int64), generate


def _release(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES])
        data = context.make_array(_VECTOR)(context, builder, arguments[0]).data
        free = cgutils.get_or_insert_function(builder.module, kind, "free")
        builder.call(free, [builder.bitcast(data, _BYTES)])
        return context.get_dummy_value()

    return types.none(_VECTOR), generate


allocate: Any = intrinsic(_allocate)
release: Any = intrinsic(_release)
