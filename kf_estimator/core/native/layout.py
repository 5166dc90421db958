"""Names for the numbers of a vector, so that code reads `state.yaw` and not `x[2]`."""

from __future__ import annotations

import typing
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from kf_estimator.core.arrays import Array

Stamp = Annotated[int, "all 64 bits"]
"""Kept bit for bit. A plain `int` or `bool` is kept as a float, so tables of them stay plain."""

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_NATIVE = {float: types.float64, int: types.int64, bool: types.boolean}


class _Field(NamedTuple):
    place: int
    kind: type
    length: int
    """Zero for one number, else that of a tuple."""
    is_stamp: bool

    def descriptor(self) -> property:
        place, kind, length, is_stamp = self
        if length:
            span = slice(place, place + length)
            return property(
                lambda view: tuple(map(kind, view.numbers[span].tolist())),
                lambda view, values: view.numbers.__setitem__(span, values),
            )
        if is_stamp:
            return property(
                lambda view: view.words.item(place),
                lambda view, value: view.words.__setitem__(place, value),
            )
        return property(
            lambda view: kind(view.numbers.item(place)),
            lambda view, value: view.numbers.__setitem__(place, value),
        )


class _LayoutType(types.Type):
    def __init__(self, name: str, fields: dict[str, _Field]) -> None:
        self.fields = fields
        super().__init__(name)


class Layout:
    """A view of the start of a vector, by the annotated fields, in Python and compiled code alike.

    `Row(numbers).stamp` reads, and can be assigned to. A field is a float, an int, a bool, a
    `Stamp`, or a tuple of floats or of ints. Nothing checks that the vector is long enough.
    """

    WIDTH: ClassVar[int]
    _fields: ClassVar[dict[str, _Field]]

    def __init__(self, numbers: Array) -> None:
        self.numbers, self.words = numbers, numbers.view(np.int64)

    def __init_subclass__(cls) -> None:
        cls._fields, cls.WIDTH = {}, 0
        for name, hint in typing.get_type_hints(cls, include_extras=True).items():
            if typing.get_origin(hint) is not ClassVar:
                items = typing.get_args(hint) if typing.get_origin(hint) is tuple else ()
                kind = int if hint == Stamp else items[0] if items else hint
                field = cls._fields[name] = _Field(cls.WIDTH, kind, len(items), hint == Stamp)
                setattr(cls, name, field.descriptor())
                cls.WIDTH += len(items) or 1
        _teach_numba(cls, _LayoutType(f"{cls.__module__}.{cls.__name__}", cls._fields))

    @classmethod
    def vector(cls, **values: object) -> Array:
        """Return numbers that hold these fields; the others are zero."""
        view = cls(np.zeros(cls.WIDTH))
        for name, value in values.items():
            assert name in cls._fields, name
            setattr(view, name, value)
        return view.numbers

    @classmethod
    def place(cls, name: str) -> int:
        return cls._fields[name].place

    @classmethod
    def stamps(cls) -> list[int]:
        """Return the places of the fields that are stamps."""
        return [field.place for field in cls._fields.values() if field.is_stamp]

    @classmethod
    def column(cls, table: Array, name: str) -> Array:
        """Return a view of one field of every row; a stamp's is of integers."""
        place, _, length, is_stamp = cls._fields[name]
        table = table.view(np.int64) if is_stamp else table
        return table[:, place : place + length] if length else table[:, place]


def _teach_numba(cls: type, kind: _LayoutType) -> None:
    @type_callable(cls)
    def _(context: Any) -> Any:
        return lambda numbers: kind if getattr(numbers, "layout", "") == "C" else None

    @lower_builtin(cls, types.Array)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.bitcast(data, context.get_value_type(kind))


register_model(_LayoutType)(models.OpaqueModel)


@infer_getattr
class _LayoutFields(AttributeTemplate):
    key = _LayoutType

    def generic_resolve(self, kind: _LayoutType, name: str) -> Any:
        field = kind.fields.get(name)
        if field is None:
            return None
        return (
            types.UniTuple(_NATIVE[field.kind], field.length)
            if field.length
            else _NATIVE[field.kind]
        )


def _slots(builder: Any, pointer: Any, field: _Field) -> list[Any]:
    start = builder.bitcast(pointer, (_WORD if field.is_stamp else _DOUBLE).as_pointer())
    return [builder.gep(start, [_WORD(field.place + i)]) for i in range(field.length or 1)]


@lower_getattr_generic(_LayoutType)
def _load(context: Any, builder: Any, kind: _LayoutType, pointer: Any, name: str) -> Any:
    field = kind.fields[name]
    values = [builder.load(slot) for slot in _slots(builder, pointer, field)]
    if not field.is_stamp:
        values = [context.cast(builder, v, types.float64, _NATIVE[field.kind]) for v in values]
    if not field.length:
        return values[0]
    return context.make_tuple(builder, types.UniTuple(_NATIVE[field.kind], field.length), values)


@lower_setattr_generic(_LayoutType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (pointer, value) = signature.args, arguments
    field = kind.fields[name]
    for index, slot in enumerate(_slots(builder, pointer, field)):
        item, item_type = (
            (builder.extract_value(value, index), given[index]) if field.length else (value, given)
        )
        stored = types.int64 if field.is_stamp else types.float64
        builder.store(context.cast(builder, item, item_type, stored), slot)
