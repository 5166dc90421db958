"""The inner loop of every matrix product, in vector instructions.

LLVM's own vectoriser prepares for long loops, and on rows of 15 numbers it spends more on that
than it gains. Here a span of a result's row stays in registers while it is summed.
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


def _span_adder(width: int) -> Any:
    lanes = ir.VectorType(_DOUBLE, width)

    def add_span(
        typing_context: Any,
        target: Any,
        place: Any,
        scale: Any,
        left: Any,
        first: Any,
        stride: Any,
        right: Any,
        column: Any,
        count: Any,
    ) -> Any:
        """target[place:] += scale · Σₖ left[first + k · stride] · right[k, column:], `count` long.

        Indices are flat. The span's first and last `width` numbers are a block each; where those
        overlap, both give the same result.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _, place, scale, _, first, stride, _, column, count = arguments
            target, left, right = (
                context.make_array(signature.args[i])(context, builder, arguments[i])
                for i in (0, 3, 6)
            )
            rows, columns = cgutils.unpack_tuple(builder, right.shape)

            def blocks_at(array: Any, index: Any) -> list[Any]:
                starts = index, builder.add(index, builder.sub(count, _WORD(width)))
                places = (builder.gep(array.data, [start]) for start in starts)
                return [builder.bitcast(each, lanes.as_pointer()) for each in places]

            def plus_scaled(base: Any, factor: Any, block: Any) -> Any:
                factors, values = _splat(builder, factor, width), builder.load(block, align=8)
                term = builder.fmul(factors, values, flags=_FUSED)
                return builder.fadd(builder.load(base, align=8), term, flags=_FUSED)

            totals = [cgutils.alloca_once_value(builder, lanes(None)) for _ in range(2)]
            with cgutils.for_range(builder, rows) as loop:
                index = builder.add(first, builder.mul(loop.index, stride))
                factor = builder.load(builder.gep(left.data, [index]))
                with builder.if_then(builder.fcmp_unordered("!=", factor, _DOUBLE(0))):
                    index = builder.add(column, builder.mul(loop.index, columns))
                    for total, block in zip(totals, blocks_at(right, index), strict=True):
                        builder.store(plus_scaled(total, factor, block), total)
            olds = blocks_at(target, place)
            news = [plus_scaled(old, scale, total) for old, total in zip(olds, totals, strict=True)]
            for old, new in zip(olds, news, strict=True):
                builder.store(new, old, align=8)
            return context.get_dummy_value()

        word = types.int64
        taken = target, word, types.float64, left, word, word, right, word, word
        return types.none(*taken), generate

    return intrinsic(add_span)


add_up_to_2, add_up_to_4, add_up_to_8, add_up_to_16 = map(_span_adder, (1, 2, 4, 8))
