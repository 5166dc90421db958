"""A user's numpy function as a routine: compiled if numba can, else called back in Python."""

from __future__ import annotations

import ctypes
import enum
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from kf_estimator.core.arrays import Array, as_array
from kf_estimator.core.errors import ModelError, SlowModelWarning
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.jitting import jit_with_helpers, reason_for, write_result
from kf_estimator.core.native import Matrix, Vector, call, inner, routine
from kf_estimator.core.native.compiling import signature_of

# What a function may ask for by name, after the state; w and v both mean the noise.
_ARGUMENTS = {"u": 1, "t": 2, "dt": 3, "p": 4, "w": 5, "v": 5}


class Role(enum.IntEnum):
    FUNCTION = 0
    JACOBIAN = 1
    HESSIAN = 2
    NOISE = 3


class UserFunction:
    """One function of a model, whose result must have a given shape."""

    def __init__(self, function: Callable[..., Any], role: Role, *, compiled: bool) -> None:
        if not callable(function):
            raise TypeError(f"a model's {role.name.lower()} must be a function, not {function!r}")
        self.function = function
        self.role = role
        self.name = getattr(function, "__qualname__", repr(function))
        self.callback = 0
        self.last_error: BaseException | None = None
        self._wants_compiling = compiled
        self._address = 0
        self._shape: tuple[int, ...] | None = None
        self._arguments = self._read_arguments()

    def _read_arguments(self) -> tuple[int, ...]:
        others = list(inspect.signature(self.function).parameters.values())[1:]
        chosen = [0]
        for position, parameter in enumerate(others, start=1):
            if parameter.name in _ARGUMENTS and position == len(chosen):
                chosen.append(_ARGUMENTS[parameter.name])
            elif parameter.name in _ARGUMENTS or parameter.default is inspect.Parameter.empty:
                raise ValueError(
                    f"{self.name} has an argument {parameter.name!r} that cannot be supplied: after"
                    f" the state, take any of {', '.join(_ARGUMENTS)}, then those with defaults"
                )
        return tuple(chosen)

    def takes(self, name: str) -> bool:
        return _ARGUMENTS[name] in self._arguments

    def checked(self, arguments: tuple[Any, ...], shape: tuple[int, ...]) -> Array:
        """Call the function in Python with (x, u, t, dt, p, noise); name whatever goes wrong."""
        try:
            with np.errstate(all="ignore"):
                result = self.function(*(arguments[index] for index in self._arguments))
            array = as_array(result, "the result")
        except Exception as error:
            no_input = self.takes("u") and not len(arguments[1])
            raise ModelError(
                f"{self.name} raised {type(error).__name__}: {error}, at x = {arguments[0]}"
                + ("; it takes an input, and no u was given" if no_input else "")
            ) from error
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ModelError(f"{self.name} must return shape {shape}, but returned {array.shape}")
        if not np.isfinite(array).all():
            raise ModelError(f"{self.name} returned {array} at x = {arguments[0]}")
        return array.reshape(shape)

    def address(self, shape: tuple[int, ...]) -> int:
        """Return the routine, making it on first use."""
        if self._shape not in (None, shape):
            raise ModelError(f"{self.name} cannot return both shape {self._shape} and {shape}")
        self._shape = shape
        if not self._address and self._wants_compiling:
            try:
                self._address = self._compile(shape)
            except Exception as error:  # numba has no one class for "cannot compile"
                warnings.warn(
                    f"{self.name} could not be compiled, so it runs in the interpreter, some 100"
                    f" times slower: {reason_for(error)}. Pass compiled=False to accept that.",
                    SlowModelWarning,
                    stacklevel=2,
                )
        if not self._address:
            self._address = self._interpret(shape)
        return self._address

    def _compile(self, shape: tuple[int, ...]) -> int:
        apply = _applier(*jit_with_helpers(self.function), self._arguments)
        columns, count = shape[-1], math.prod(shape)
        is_function = self.role == Role.FUNCTION
        takes_parameters = self.takes("p")

        def adapter(
            model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
        ) -> int:
            sources, visible = model.parameter_sources, model.visible
            noise_start = points.shape[1] - model.noise_arguments
            p = model.parameters.copy() if takes_parameters else model.parameters
            try:
                for row in range(len(points)):
                    point = points[row]
                    for i in range(len(sources) if takes_parameters else 0):
                        if sources[i] >= 0:
                            p[i] = point[sources[i]]
                    result = apply((point[:visible], u, t, dt, p, point[noise_start:]))
                    write_result(out, row if is_function else 0, columns, count, result)
            except Exception:
                out[0, 0] = math.nan
            return 0

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            self._compiled = numba.cfunc(signature_of(adapter))(adapter)
        return int(self._compiled.address)

    def _interpret(self, shape: tuple[int, ...]) -> int:
        def callback(*words: Any) -> int:
            points, u, p, result = (_array_at(*words[i : i + 3]) for i in range(0, 12, 3))
            sources, visible, noise_arguments, t, dt = words[12:]
            source = _array_at(sources, 1, p.size)[0].view(np.int64)
            try:
                for row, point in enumerate(points.copy()):
                    parameters = np.where(source >= 0, point[source], p[0])
                    noise = point[len(point) - noise_arguments :]
                    value = self.checked((point[:visible], u[0], t, dt, parameters, noise), shape)
                    block = value.reshape(-1, shape[-1])
                    result[row : row + len(block), : shape[-1]] = block
            except BaseException as error:  # it cannot cross compiled code: the filter raises it
                self.last_error = error
                result[:] = math.nan
            return 0

        words = [ctypes.c_int64] * 15 + [ctypes.c_double] * 2
        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64, *words)(callback)
        self.callback = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        return _PYTHON_ROUTINES[self.role].address


def _applier(function: Any, bound: tuple[Any, ...], chosen: tuple[int, ...]) -> Any:
    """Return a compiled function that picks the chosen arguments from a tuple of all."""
    a, b, c, d, e, f = (*chosen, 0, 0, 0, 0, 0)[:6]
    by_count = (
        lambda given: function(*bound, given[a]),
        lambda given: function(*bound, given[a], given[b]),
        lambda given: function(*bound, given[a], given[b], given[c]),
        lambda given: function(*bound, given[a], given[b], given[c], given[d]),
        lambda given: function(*bound, given[a], given[b], given[c], given[d], given[e]),
        lambda given: function(*bound, given[a], given[b], given[c], given[d], given[e], given[f]),
    )
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
    return jit(by_count[len(chosen) - 1])


def _array_at(address: int, rows: int, columns: int) -> Array:
    memory: Any = (ctypes.c_double * (rows * columns)).from_address(address)
    return np.frombuffer(memory, np.float64).reshape(rows, columns)


@inner
def _call_back(
    role: int, model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p, sources = model.parameters, model.parameter_sources
    return int(
        call(
            model.callbacks[role],
            *(points.ctypes.data, points.shape[0], points.shape[1]),
            *(u.ctypes.data, 1, len(u)),
            *(p.ctypes.data, 1, len(p)),
            *(out.ctypes.data, out.shape[0], out.shape[1]),
            *(sources.ctypes.data, model.visible, model.noise_arguments, t, dt),
        )
    )


@routine
def _python_function(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return _call_back(0, m, x, u, t, dt, out)


@routine
def _python_jacobian(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return _call_back(1, m, x, u, t, dt, out)


@routine
def _python_hessian(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return _call_back(2, m, x, u, t, dt, out)


@routine
def _python_noise(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return _call_back(3, m, x, u, t, dt, out)


_PYTHON_ROUTINES = (_python_function, _python_jacobian, _python_hessian, _python_noise)
