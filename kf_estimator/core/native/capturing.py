"""What a user's function reads besides its arguments: globals, closures, attributes, defaults.

numba would freeze those into the code. Here the numbers and arrays among them go to a buffer that
the code reads as it runs. So a change costs no compile, and functions that differ only in such
values share one.
"""

from __future__ import annotations

import functools
import inspect
import operator
import struct
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

_LIBRARIES = ("numpy", "scipy", "numba", "math", "cmath", "operator", "_operator", "builtins")
_MOST_FUNCTIONS, _LONGEST_TUPLE = 100, 256
_MISSING = object()

Watch = tuple[Callable[[], Any], Any]
"""How to read a value again, and what it was."""


@dataclass(frozen=True)
class Slot:
    """Stands in for data, which starts at this word of the buffer."""

    kind: Any
    place: int


@dataclass(eq=False)
class Members:
    """Stands in for an object, a module or a dictionary, by what the code may ask of it."""

    description: str
    found: dict[Any, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Callee:
    """Stands in for a Python function, by the stand-ins of all that it reads."""

    function: types.FunctionType
    is_outermost: bool
    scope: dict[str, Any] = field(default_factory=dict)
    cells: list[Any] = field(default_factory=list)
    bound: dict[str, Any] = field(default_factory=dict)
    compiled: Any = None


class Capture:
    """A callable as it is now. Two with the same `key` can run the same compiled code.

    Args:
        supplied: the parameters that the caller will pass; the others keep their defaults.
    """

    def __init__(self, function: Callable[..., Any], supplied: Collection[str]) -> None:
        self.watches: list[Watch] = []
        self._key: list[Any] = []
        self._words = bytearray()
        self._arrays: list[Any] = []  # the buffer has only their addresses
        self._seen: dict[Any, tuple[int, Any]] = {}
        self._functions = 0
        self.root = self._callable(function, supplied)
        self.key = tuple(self._key)
        self.buffer = np.frombuffer(self._words + bytes(8), np.int64)

    def is_current(self) -> bool:
        return all(_is_same(read(), value) for read, value in self.watches)

    def _read(self, read: Callable[[], Any], words: tuple[Any, ...]) -> Any:
        value = read()
        if not (inspect.ismodule(value) and _is_of_library(value)):
            self.watches.append((read, value))
        return self._stand_in(value, words)

    def _stand_in(self, value: Any, words: tuple[Any, ...]) -> Any:
        """`words` are the names and texts in the code that reads the value."""
        place, watches = len(self._words), len(self.watches)
        if (kind := self._store(value)) is not None:
            self._key.append(kind)
            return Slot(kind, place // 8)
        del self._words[place:], self.watches[watches:]
        if _is_constant(value):
            self._key.append((type(value), value))
            return value
        if isinstance(value, types.FunctionType | types.MethodType | functools.partial):
            return self._callable(value, None)
        return self._members(value, words)

    def _store(self, value: Any) -> Any:
        """Append data to the buffer and return its type; or None, if the value is no data."""
        if isinstance(value, bool):  # numba may need to know which branch is taken
            return None
        if isinstance(value, int | np.integer) and abs(int(value)) < 2**63:
            self._words += struct.pack("q", value)
            return numba.int64
        if isinstance(value, int | float | np.floating):
            self._words += struct.pack("d", value)
            return numba.float64
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            if isinstance(value, np.matrix | np.ma.MaskedArray):  # their arithmetic is their own
                return None
            self._arrays.append(value)  # in place, so a change to its numbers needs no watching
            words = value.ctypes.data, *value.shape, *value.strides
            self._words += struct.pack(f"{len(words)}q", *words)
            return numba.typeof(np.asarray(value)).copy(readonly=True)
        if isinstance(value, tuple | list) and 0 < len(value) <= _LONGEST_TUPLE:
            return self._store_items(value)
        return None

    def _store_items(self, items: tuple[Any, ...] | list[Any]) -> Any:
        if isinstance(items, list):
            self.watches.append((functools.partial(tuple, items), tuple(items)))
        kinds = [self._store(item) for item in items]
        if any(kind is None for kind in kinds):
            return None
        return numba.types.BaseTuple.from_types(
            kinds, None if isinstance(items, list) else type(items)
        )

    def _remembered(self, identity: Any, new: Any) -> Any:
        """Return the stand-in that was first made for something, which ends any circle."""
        number, stand_in = self._seen.setdefault(identity, (len(self._seen), new))
        self._key.append(number)
        return stand_in

    def _members(self, owner: Any, words: tuple[Any, ...]) -> Any:
        new = Members(f"a {type(owner).__name__}")
        self._arrays.append(owner)  # so that nothing else takes its id
        members = self._remembered((id(owner), words), new)
        is_opaque = _is_of_library(owner) and not isinstance(owner, dict)
        for word in words if members is new and not is_opaque else ():
            read: Callable[[], Any] = functools.partial(_attribute, owner, word)
            if isinstance(owner, Mapping):
                read = functools.partial(owner.get, word, _MISSING)
            if read() is not _MISSING:
                self._key.append(word)
                members.found[word] = self._read(read, words)
        return members

    def _callable(self, given: Any, supplied: Collection[str] | None) -> Any:
        function, first, named = _unwrapped(given)
        if not inspect.isfunction(function) or _is_of_library(function):
            if first or named:
                return Members("a library's function with bound arguments")
            self._key.append(function)
            return function
        identity = function, *map(id, first), *((k, id(v)) for k, v in named.items())
        callee = self._remembered(identity, new := Callee(function, supplied is not None))
        if callee is not new:
            return callee
        self._functions += 1
        if self._functions > _MOST_FUNCTIONS:
            raise TypeError(f"it reaches more than {_MOST_FUNCTIONS} other functions")
        words = tuple(dict.fromkeys(_words_in(function.__code__)))
        self._key.append(function.__code__)
        for name in filter(function.__globals__.__contains__, words):
            self._key.append(name)
            read = functools.partial(function.__globals__.get, name)
            callee.scope[name] = self._read(read, words)
        for cell in function.__closure__ or ():
            callee.cells.append(
                self._read(functools.partial(_attribute, cell, "cell_contents"), words)
            )
        parameters = inspect.signature(function, follow_wrapped=False).parameters
        bound = dict(zip(parameters, first, strict=False)) | named
        for name, parameter in parameters.items():
            if name not in bound and parameter.default is not parameter.empty:
                if supplied is None:
                    self._key.append((type(parameter.default), parameter.default))
                elif name not in supplied:
                    bound[name] = parameter.default
        for name, value in bound.items():
            self._key.append(name)
            callee.bound[name] = self._stand_in(value, words)
        return callee


def _unwrapped(given: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """Return the plain function behind a callable, and the arguments that are bound to it."""
    if isinstance(given, functools.partial):
        function, first, named = _unwrapped(given.func)
        return function, first + given.args, named | given.keywords
    if inspect.ismethod(given):
        return given.__func__, (given.__self__,), {}
    if not is_jitted(given) and inspect.isfunction(call := type(given).__call__):
        return call, (given,), {}
    return given, (), {}


def _words_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _words_in(constant)
        elif isinstance(constant, str):
            yield constant


def _attribute(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except Exception:  # a property may raise anything, and the function may never read it
        return _MISSING


def _is_of_library(value: Any) -> bool:
    if isinstance(value, types.SimpleNamespace):
        return False
    if inspect.ismodule(value):
        return value.__name__.partition(".")[0] in _LIBRARIES
    home = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
    return (home.__module__ or "").partition(".")[0] in _LIBRARIES


def _is_constant(value: Any) -> bool:
    """Say whether a value cannot change, and is left to numba."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, types.MethodType | functools.partial):
        return False
    if inspect.isclass(value):  # but not one that only holds settings
        return _is_of_library(value) or value.__bases__ != (object,)
    is_hashable = type(value).__hash__ is not None
    return is_hashable and _is_of_library(value)


def _is_same(now: Any, before: Any) -> bool:
    if now is before or type(now) is not type(before):
        return now is before
    if isinstance(now, tuple):
        return len(now) == len(before) and all(map(operator.is_, now, before))
    return isinstance(now, int | float | types.MethodType) and bool(now == before)
