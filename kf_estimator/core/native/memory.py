"""Stack arrays, read-only structs and calls by address, for compiled code."""

from __future__ import annotations

import ctypes
import struct
import typing
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.arrayobj import populate_array

from kf_estimator.core.arrays import Array, Indices

Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]

_WORD = ir.IntType(64)
_FIELD = struct.Struct("qqq")  # an array's address and shape, or a number and padding
_FLOAT_FIELD = struct.Struct("d16x")

AnyStruct = TypeVar("AnyStruct", bound="Struct")


def native_type(annotation: Any) -> Any:
    plain = {int: types.int64, float: types.float64, Indices: types.int64[::1]}
    if annotation in plain:
        return plain[annotation]
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    return annotation._numba_type_


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"{name}({', '.join(fields)})")


class Struct:
    """Annotated numbers and arrays that reach compiled code as one pointer.

    Passing a tuple of as many arrays would cost more than a small filter's arithmetic.
    A field that is not given is zero or empty, and may be another struct. In compiled code,
    calling the class with an `address` gives the struct that is there.
    """

    _numba_type_: ClassVar[_StructType]
    _offsets: ClassVar[dict[str, int]]
    if typing.TYPE_CHECKING:  # else it would be taken for a field
        address: int

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        fields = {name: native_type(hint) for name, hint in hints.items() if name[0] != "_"}
        cls._numba_type_ = _StructType(cls.__name__, fields)
        cls._offsets = {name: index * _FIELD.size for index, name in enumerate(fields)}
        _find_by_address(cls, cls._numba_type_)

    def __init__(self, address: int = 0, /, **values: Any) -> None:
        assert not address, "only compiled code finds a struct by its address"
        self._fill(bytearray(len(self._offsets) * _FIELD.size), values)

    def replace(self: AnyStruct, **values: Any) -> AnyStruct:
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__)
        changed._fill(bytearray(self._memory), values)
        return changed

    def _fill(self, memory: bytearray, values: dict[str, Any]) -> None:
        for name, value in values.items():
            kind, offset = self._numba_type_.fields[name], self._offsets[name]
            if isinstance(kind, types.Array):
                value = values[name] = np.ascontiguousarray(value, dtype=kind.dtype.name)
                _FIELD.pack_into(memory, offset, value.ctypes.data, len(value), value.shape[-1])
            elif kind == types.float64:
                _FLOAT_FIELD.pack_into(memory, offset, value)
            else:
                word = value.address if isinstance(value, Struct) else int(value)
                _FIELD.pack_into(memory, offset, word, 0, 0)
        self.__dict__.update(values)  # also keeps the arrays alive
        self._memory = memory
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(memory))

    def __deepcopy__(self: AnyStruct, memo: object) -> AnyStruct:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("models and filters hold compiled code: build them anew in each process")


def _find_by_address(cls: type, kind: _StructType) -> None:
    @type_callable(cls)
    def _(context: Any) -> Any:
        return lambda address: kind if address == types.int64 else None

    @lower_builtin(cls, types.int64)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))


register_model(_StructType)(models.OpaqueModel)


@unbox(_StructType)
def _unbox_struct(kind: Any, value: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(value, "address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _StructFields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_StructType)
def _load_field(context: Any, builder: Any, kind: _StructType, pointer: Any, name: str) -> Any:
    words = builder.bitcast(pointer, _WORD.as_pointer())
    first = 3 * list(kind.fields).index(name)
    value, *shape = (builder.load(builder.gep(words, [_WORD(first + i)])) for i in range(3))
    field = kind.fields[name]
    if isinstance(field, _StructType):
        return builder.inttoptr(value, context.get_value_type(field))
    if not isinstance(field, types.Array):
        return builder.bitcast(value, context.get_value_type(field))
    data = builder.inttoptr(value, context.get_data_type(field.dtype).as_pointer())
    return _view(context, builder, field, data, shape[: field.ndim])


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    strides = [_WORD(8)] if len(shape) == 1 else [builder.mul(shape[1], _WORD(8)), _WORD(8)]
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


def _scratch(typing_context: Any, shape: Any) -> Any:
    """Return zeros on the stack. They last until the caller returns, so call outside loops."""
    dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 0
    kind = types.Array(types.float64, dimensions or 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, arguments[0]) if dimensions else list(arguments)
        count = sizes[0] if len(sizes) == 1 else builder.mul(*sizes)
        data = builder.alloca(ir.DoubleType(), size=count)
        cgutils.memset(builder, data, builder.mul(count, _WORD(8)), 0)
        return _view(context, builder, kind, data, sizes)

    return kind(types.UniTuple(types.int64, dimensions) if dimensions else types.int64), generate


def _reshaping(dimensions: int) -> Any:
    """Make a view as one row or as a vector; numba's own reshape is a call into C."""

    def reshape(typing_context: Any, source: Any) -> Any:
        kind = types.Array(types.float64, dimensions, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array = context.make_array(source)(context, builder, arguments[0])
            return _view(context, builder, kind, array.data, [_WORD(1), array.nitems][-dimensions:])

        return (kind(source), generate) if source.layout == "C" else None

    return intrinsic(reshape)


def _call(typing_context: Any, address: Any, *arguments: Any) -> Any:
    """Call the `Routine` at an address. The arguments must be of exactly its types."""
    if any(getattr(argument, "layout", "C") != "C" for argument in arguments):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = cgutils.unpack_tuple(builder, values[1])
        function = ir.FunctionType(_WORD, [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    packed = types.StarArgTuple.from_types([types.unliteral(each) for each in arguments])
    return types.int64(types.int64, packed), generate


scratch: Any = intrinsic(_scratch)
flat: Any = _reshaping(1)
as_row: Any = _reshaping(2)
call: Any = intrinsic(_call)
