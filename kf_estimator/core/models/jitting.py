"""Making ordinary Python acceptable to numba: helpers, methods and any kind of result."""

from __future__ import annotations

import collections
import inspect
import math
import re
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, overload

_LIBRARIES = ("numpy", "scipy", "numba", "math")


def jit_with_helpers(function: Callable[..., Any]) -> tuple[Any, tuple[Any, ...]]:
    """Return the function for numba, and the arguments to put first (a method's `self`)."""
    if inspect.ismethod(function):
        return _jit(function.__func__, {}), (_frozen(function),)
    if is_jitted(function):
        return function, ()
    if not inspect.isfunction(function):
        raise TypeError(f"a {type(function).__name__} is not a plain function")
    return _jit(function, {}), ()


def _frozen(method: types.MethodType) -> Any:
    """Return the attributes of `self` that a method names, as a tuple that numba can read."""
    owner = method.__self__
    names = [name for name in method.__code__.co_names if name[0] != "_" and hasattr(owner, name)]
    values = {name: getattr(owner, name) for name in names} or {"nothing": 0}
    return collections.namedtuple("self", list(values))(**values)


def _jit(function: Any, done: dict[Any, Any]) -> Any:
    """Compile a copy of the function in which the plain functions that it calls are compiled."""

    def replaced(value: Any) -> Any:
        if not inspect.isfunction(value) or (value.__module__ or "").split(".")[0] in _LIBRARIES:
            return value
        return done[value] if value in done else _jit(value, done)

    scope = dict(function.__globals__)
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
    done[function] = jitted = numba.njit(boundscheck=True, error_model="numpy", forceinline=True)(
        copy
    )
    for name in scope.keys() & function.__code__.co_names:
        scope[name] = replaced(scope[name])
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = replaced(original.cell_contents)
    return jitted


def reason_for(error: Exception) -> str:
    """Return the telling line of one of numba's long messages."""
    lines = (line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines())
    telling = [line for line in lines if line and not line.startswith("Failed in")]
    return " ".join(telling[:2] if telling and telling[0].endswith(":") else telling[:1])


def write_result(out: Any, row: int, columns: int, count: int, result: Any) -> None:
    """Write `count` numbers to a block of `out`, or NaN if there are more or fewer."""
    raise NotImplementedError("only compiled code calls this; see the overload below")


@overload(write_result, jit_options={"forceinline": True})
def _write_result(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
    def from_sequence(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        if len(result) != count:
            out[row, 0] = math.nan
        elif count == columns:
            for i in range(len(result)):
                out[row, i] = result[i]
        else:
            for i in range(len(result)):
                out[row + i // columns, i % columns] = result[i]

    def from_number(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        out[row, 0] = result if count == 1 else math.nan

    def from_array(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        write_result(out, row, columns, count, result.ravel())

    def from_nested(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        write_result(out, row, columns, count, np.array(result))

    if isinstance(result, numba.types.Number):
        return from_number
    if isinstance(result, numba.types.Array):
        return from_sequence if result.ndim == 1 else from_array
    is_flat = isinstance(getattr(result, "dtype", None), numba.types.Number)
    return from_sequence if is_flat else from_nested
