"""A captured function as a routine, compiled once for all models that share its code."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from kf_estimator.core.linalg import assign, assign_matrix
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, scratch
from kf_estimator.core.native.capturing import Capture
from kf_estimator.core.native.compiling import signature_of
from kf_estimator.core.native.heap import allocate, release
from kf_estimator.core.native.rewriting import compiled
from kf_estimator.core.spaces import clip

SOUND, FAILED = range(2)

_ROWS, _LONGEST_ON_STACK = 128, 1024
_routines: dict[Any, Any] = {}  # or else why there is none


class CannotCompileError(Exception):
    """Its message is the reason."""


def routine_for(
    capture: Capture, meanings: tuple[int, ...], shape: tuple[int, ...], is_noise: bool
) -> int:
    """Return the address of the function, for `call_with_copies`."""
    key = capture.key, meanings, shape, is_noise
    if key not in _routines:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                _routines[key] = _compile(compiled(capture.root), meanings, shape, is_noise)
        except Exception as error:  # numba has no one class for "cannot compile"
            _routines[key] = reason_for(error)
    if isinstance(_routines[key], str):
        raise CannotCompileError(_routines[key])
    return int(_routines[key].address)


@inner
def _differs(copy: Vector, original: Vector) -> bool:
    count = 0
    for i in range(len(copy)):
        count += copy[i] != original[i] and original[i] == original[i]
    return count > 0


@inner
def call_with_copies(
    address: int, model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """Give a function copies of its arguments, since it may work in place. SOUND or FAILED.

    Points share one copy of u and p, unless p is in the state or the function has changed them.
    """
    known, sources, size = model.parameters, model.parameter_sources, len(u) + len(model.parameters)
    both = allocate(size) if size > _LONGEST_ON_STACK else scratch(size)
    if len(both) < size:
        return FAILED
    shape = min(_ROWS, len(points)), points.shape[1]
    own_u, own_p, block = both[: len(u)], both[len(u) :], scratch(shape)
    start, rows, status = 0, _ROWS, SOUND
    for source in sources:
        rows = 1 if source >= 0 else rows
    while start < len(points) and status == SOUND:
        some = block[: min(rows, len(points) - start)]
        assign_matrix(some, points[start : start + len(some)])
        for row in range(len(some) if len(model.bounds) else 0):
            clip(some[row], model.bounds)
        assign(own_u, u)
        for i in range(len(known)):
            own_p[i] = some[0, sources[i]] if sources[i] >= 0 else known[i]
        status = call(address, model, some, own_u, t, dt, own_p, out[start:])
        if len(some) > 1 and (_differs(own_u, u) or _differs(own_p, known)):
            rows, status = 1, SOUND
        else:
            start += len(some)
    if size > _LONGEST_ON_STACK:
        release(both)
    return status


def _compile(
    function: Any, meanings: tuple[int, ...], shape: tuple[int, ...], is_noise: bool
) -> Any:
    apply, columns, count = _applier(function, meanings), shape[-1], math.prod(shape)
    write, is_by_row = _write_covariance if is_noise else _write_result, len(shape) == 1

    # This is compiled for each function, so all that can be is left to `call_with_copies`.
    def adapter(
        model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, p: Vector, out: Matrix
    ) -> int:
        visible, noise_start, status = model.visible, points.shape[1] - model.noise_arguments, SOUND
        try:
            for row in range(len(points)):
                point = flat(points[row])  # such a view is one whose references are not counted
                result = apply((point[:visible], flat(u), t, dt, flat(p), point[noise_start:]))
                status |= write(out, row if is_by_row else 0, columns, count, result)
        except Exception:
            status = FAILED
        return status

    return numba.cfunc(signature_of(adapter))(adapter)


def _applier(function: Any, meanings: tuple[int, ...]) -> Any:
    """Return a compiled function that picks the chosen arguments from a tuple of all."""
    a, b, c, d, e, f = (*meanings, 0, 0, 0, 0, 0, 0)[:6]
    by_count = (
        lambda given: function(),
        lambda given: function(given[a]),
        lambda given: function(given[a], given[b]),
        lambda given: function(given[a], given[b], given[c]),
        lambda given: function(given[a], given[b], given[c], given[d]),
        lambda given: function(given[a], given[b], given[c], given[d], given[e]),
        lambda given: function(given[a], given[b], given[c], given[d], given[e], given[f]),
    )
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
    return jit(by_count[len(meanings)])


def reason_for(error: Exception) -> str:
    """Return the telling lines of one of numba's long messages."""
    lines = (line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines())
    telling = [line for line in lines if line.strip(" .") and not line.startswith("Failed in")]
    reason = " ".join(telling[:2] if telling and telling[0].endswith(":") else telling[:1])
    return reason or f"numba raised {type(error).__name__}"


def _write_result(out: Any, row: int, columns: int, count: int, result: Any) -> int:
    """Write `count` numbers to a block of `out`; FAILED if there are more or fewer."""
    raise NotImplementedError("only compiled code calls this; see the overload below")


def _write_covariance(out: Any, row: int, columns: int, count: int, result: Any) -> int:
    """As `_write_result`, for a matrix, its diagonal or one variance."""
    raise NotImplementedError("only compiled code calls this; see the overload below")


@overload(_write_result, jit_options={"forceinline": True})
def _write_result_compiled(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
    def from_sequence(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        if len(result) != count:
            return FAILED
        if count == columns:
            for i in range(len(result)):
                out[row, i] = result[i]
        else:
            for i in range(len(result)):
                out[row + i // columns, i % columns] = result[i]
        return SOUND

    def from_number(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        out[row, 0] = result
        return SOUND if count == 1 else FAILED

    def from_array(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        return _write_result(out, row, columns, count, result.ravel())

    def from_matrix(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        rows, width = result.shape
        if rows * width != count or not (width == columns or width == 1 or rows == 1):
            return FAILED
        for i in range(rows):
            for j in range(width):
                if width == columns:
                    out[row + i, j] = result[i, j]
                else:
                    out[row + (i + j) // columns, (i + j) % columns] = result[i, j]
        return SOUND

    def from_nested(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        return _write_result(out, row, columns, count, np.array(result))

    if isinstance(result, numba.types.Number):
        return from_number
    if isinstance(result, numba.types.Array):
        return {1: from_sequence, 2: from_matrix}.get(result.ndim, from_array)
    is_flat = isinstance(getattr(result, "dtype", None), numba.types.Number)
    return from_sequence if is_flat else from_nested


@overload(_write_covariance, jit_options={"forceinline": True})
def _write_covariance_compiled(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
    def from_matrix(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        return _write_result(out, row, columns, count, result)

    def from_diagonal(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        if len(result) != columns:
            return FAILED
        for i in range(columns):
            for j in range(columns):
                out[i, j] = result[i] if i == j else 0.0
        return SOUND

    def from_number(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        return _write_covariance(out, row, columns, count, np.full(columns, result))

    def from_nested(out: Any, row: Any, columns: Any, count: Any, result: Any) -> Any:
        return _write_covariance(out, row, columns, count, np.array(result))

    if isinstance(result, numba.types.Number):
        return from_number
    if isinstance(result, numba.types.Array):
        return from_diagonal if result.ndim == 1 else from_matrix
    return from_nested
