"""The inner loop of every matrix product, in vector instructions.

LLVM's own vectoriser prepares for long loops, and on rows of 15 numbers it spends more on that
than it gains. Here a block of a result's row stays in registers while it is summed.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD, _LANE, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_FUSED = ("contract",)


def _splat(builder: Any, value: Any, width: int) -> Any:
    single = builder.insert_element(
        ir.Constant(ir.VectorType(value.type, width), None), value, _LANE(0)
    )
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_LANE, width), None))


def _block_adder(width: int) -> Any:
    lanes = ir.VectorType(_DOUBLE, width)

    def add_block(
        typing_context: Any,
        target: Any,
        place: Any,
        scale: Any,
        left: Any,
        first: Any,
        stride: Any,
        right: Any,
        column: Any,
        skipped: Any,
    ) -> Any:
        """target[place:] += scale · Σₖ left[first + k · stride] · right[k, column:], for one block.

        Indices are flat. The block's first `skipped` lanes are left alone, so that the last block
        of a row can overlap the one before it.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _, place, scale, _, first, stride, _, column, skipped = arguments
            target, left, right = (
                context.make_array(signature.args[i])(context, builder, arguments[i])
                for i in (0, 3, 6)
            )
            rows, columns = cgutils.unpack_tuple(builder, right.shape)

            def lanes_at(array: Any, index: Any) -> Any:
                return builder.bitcast(builder.gep(array.data, [index]), lanes.as_pointer())

            total = cgutils.alloca_once(builder, lanes)
            builder.store(lanes(None), total)
            with cgutils.for_range(builder, rows) as loop:
                index = builder.add(first, builder.mul(loop.index, stride))
                factor = builder.load(builder.gep(left.data, [index]))
                with builder.if_then(builder.fcmp_unordered("!=", factor, _DOUBLE(0))):
                    index = builder.add(column, builder.mul(loop.index, columns))
                    row = builder.load(lanes_at(right, index), align=8)
                    term = builder.fmul(_splat(builder, factor, width), row, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
            numbers = ir.VectorType(_WORD, width)(list(range(width)))
            is_new = builder.icmp_signed(">=", numbers, _splat(builder, skipped, width))
            old = builder.load(lanes_at(target, place), align=8)
            new = builder.fadd(
                old, builder.fmul(_splat(builder, scale, width), builder.load(total))
            )
            builder.store(builder.select(is_new, new, old), lanes_at(target, place), align=8)
            return context.get_dummy_value()

        word = types.int64
        return types.none(
            target, word, types.float64, left, word, word, right, word, word
        ), generate

    return intrinsic(add_block)


add_1, add_4, add_8 = map(_block_adder, (1, 4, 8))
