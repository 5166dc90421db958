"""A user's numpy function as a routine: compiled if numba can, else called back in Python.

Python says what the function means. It is asked at the first call, at ever rarer later ones, and
whenever the compiled code fails. If the two differ, the compiled code is dropped.
"""

from __future__ import annotations

import ctypes
import enum
import inspect
import math
import pickle
import warnings
from collections.abc import Callable

import numpy as np

from kf_estimator.core.arrays import Array, Indices, as_array, covariance_fault
from kf_estimator.core.errors import ModelError, SlowModelWarning
from kf_estimator.core.linalg import is_covariance, passes_as_covariance
from kf_estimator.core.models import arguments
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.jitting import (
    FAILED,
    SOUND,
    CannotCompileError,
    call_with_copies,
    reason_for,
    routine_for,
)
from kf_estimator.core.native import Matrix, Struct, Vector, call, routine
from kf_estimator.core.native.cache import dumps
from kf_estimator.core.native.capturing import Capture, Watch
from kf_estimator.core.native.rewriting import buffer_key, use_buffer
from kf_estimator.core.spaces import HIGH, LOW, STORED

_ADDRESS, _BUFFER, _CALLS_TO_TRIAL = range(3)  # the words of a binding that change
_NOT_RUN = FAILED + 1
_MOST_VERSIONS = 8  # of one function; more means that it would be compiled without end
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 19, *[ctypes.c_double] * 2)


Given = tuple[Array, Array, float, float, Array, Array]
"""x, u, t, dt, p and the noise."""


class Role(enum.IntEnum):
    FUNCTION = 0
    JACOBIAN = 1
    HESSIAN = 2
    NOISE = 3


class _Binding(Struct):
    run: int  # by address, it is compiled once for all roles
    words: Indices
    buffer_key: int
    callback: int
    rows: int


class UserFunction:
    """One function of a model, whose result must have a given shape."""

    def __init__(
        self,
        function: Callable[..., object],
        role: Role,
        context: arguments.Context,
        compiled: bool,
    ) -> None:
        if not callable(function):
            raise TypeError(f"a model's {role.name.lower()} must be a function, not {function!r}")
        self.function, self.role, self.name = function, role, arguments.name_of(function)
        self.arguments = arguments.read_arguments(function, context)
        self._wants_compiling = compiled
        self._start()

    def _start(self) -> None:
        self.last_error: BaseException | None = None
        self.watches: list[Watch] = []
        """What the compiled code has captured. If one of them is another object, `follow`."""
        self._binding: _Binding | None = None
        self._captures: list[Capture] = []
        self._versions: set[object] = set()
        self._trials = 0

    def __getstate__(self) -> dict[str, object]:
        kept = {name: vars(self)[name] for name in ("role", "name", "arguments", "function")}
        if inspect.isfunction(self.function) and "<" in self.function.__qualname__:
            kept["function"] = _ByValue(self.function)
        return {**kept, "_wants_compiling": self._wants_compiling}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._start()

    def takes(self, meaning: int) -> bool:
        return meaning in self.arguments.meanings.values()

    def checked(self, given: Given, shape: tuple[int, ...]) -> Array:
        """Call the function in Python, and name whatever goes wrong."""
        meanings, positional, _ = self.arguments
        values = [_own(given[meaning]) for meaning in meanings.values()]
        named = dict(zip(list(meanings)[positional:], values[positional:], strict=True))
        try:
            with np.errstate(all="ignore"):
                result = self.function(*values[:positional], **named)
            array = as_array(result, "the result")
        except Exception as error:
            no_input = self.takes(arguments.INPUT) and not np.size(given[arguments.INPUT])
            raise ModelError(
                f"{self.name} raised {type(error).__name__}: {error}, at x = {given[0]}"
                + ("; it takes an input, and no u was given" if no_input else "")
            ) from error
        if self.role == Role.NOISE and array.shape in ((), shape[:1]):
            array = np.diag(np.broadcast_to(array, shape[0]))
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ModelError(f"{self.name} must return shape {shape}, but returned {array.shape}")
        if not np.isfinite(array).all():
            raise ModelError(f"{self.name} returned {array} at x = {given[0]}")
        array = array.reshape(shape)
        is_doubtful = self.role == Role.NOISE and not passes_as_covariance(array)
        if is_doubtful and (fault := covariance_fault(array)):
            raise ModelError(f"the noise from {self.name} {fault}, at x = {given[0]}")
        return array

    def bind(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the routine's address and what it needs in `callbacks`; compile on first use."""
        if self._binding is None:
            self._shape, self._words = shape, np.zeros(3, np.int64)
            self._callback = _CALLBACK(self._serve)
            self._binding = _Binding(
                run=_run,
                words=self._words,
                buffer_key=buffer_key(),
                callback=ctypes.cast(self._callback, ctypes.c_void_p).value,
                rows=shape[0],
            )
            if self._wants_compiling:
                self._compile()
        if self._shape != shape:
            raise ModelError(f"{self.name} cannot return both shape {self._shape} and {shape}")
        return _ROUTINES[self.role].address, self._binding.address

    def follow(self) -> None:
        """Take up any change to the globals, closures and attributes that the function reads."""
        if self.watches and not self._captures[-1].is_current():
            self._compile()

    def _compile(self) -> None:
        meanings, is_noise = self.arguments.meanings, self.role == Role.NOISE
        try:
            capture = Capture(self.function, meanings)
            is_new = capture.key not in self._versions
        except Exception as error:  # reading a user's objects may raise anything
            return self._interpret(f"could not be compiled: {reason_for(error)}")
        self._versions.add(capture.key)
        if len(self._versions) > _MOST_VERSIONS:
            return self._interpret("reads something that keeps changing its type: pass it as u")
        try:
            address = routine_for(capture, tuple(meanings.values()), self._shape, is_noise)
        except CannotCompileError as error:
            return self._interpret(f"could not be compiled: {error}")
        # The last but one is kept too, since another thread may still be reading it.
        self._captures, self.watches = [*self._captures[-1:], capture], capture.watches
        self._words[_ADDRESS], self._words[_BUFFER] = address, capture.buffer.ctypes.data
        if is_new:
            self._words[_CALLS_TO_TRIAL] = self._trials = 0
        return None

    def _interpret(self, reason: str) -> None:
        self._words[_ADDRESS], self.watches = 0, []
        warnings.warn(
            f"{self.name} runs in the interpreter, some 100 times slower: it {reason}."
            " Pass compiled=False to accept that.",
            SlowModelWarning,
            stacklevel=2,
        )

    def _serve(self, *words: int) -> int:
        """Work out in Python what compiled code did not, or else try what it gave."""
        points, u, p, out, bounds = (_array_at(*words[i : i + 3]) for i in range(0, 15, 3))
        sources_at, visible, noise_arguments, status, t, dt = words[15:]
        sources = _array_at(sources_at, 1, p.size)[0].view(np.int64)
        columns = self._shape[-1]
        height = math.prod(self._shape) // columns

        def in_python(row: int) -> Array:
            point = points[row].copy()
            if len(bounds):
                places = bounds[:, STORED].astype(int)
                point[places] = point[places].clip(bounds[:, LOW], bounds[:, HIGH])
            parameters = np.where(sources >= 0, point[sources], p[0]) if p.size else p[0]
            given = point[:visible], u[0], t, dt, parameters, point[len(point) - noise_arguments :]
            return self.checked(given, self._shape).reshape(height, columns)

        def agrees(row: int) -> bool:
            expected, found = in_python(row), out[row : row + height, :columns]
            # Sums in another order leave rounding of the size of their terms.
            rounding = 1e-13 * max(np.abs(expected).max(), np.abs(points[row]).max())
            return bool((np.abs(found - expected) <= 1e-6 * np.abs(expected) + rounding).all())

        try:
            if not isinstance(self.last_error, ModelError | None):
                raise self.last_error  # an interruption must reach the caller
            is_outdated = bool(self.watches) and not self._captures[-1].is_current()
            if status == SOUND and not is_outdated and all(map(agrees, {0, len(points) - 1})):
                self._trials += 1
                self._words[_CALLS_TO_TRIAL] = 8 ** min(self._trials, 20)
                return SOUND
            for row in range(len(points)):
                out[row : row + height, :columns] = in_python(row)
            if is_outdated:
                self._compile()
            elif status != _NOT_RUN and self._words[_ADDRESS]:
                self._interpret(
                    "gives another result when compiled, where an integer has 64 bits and its"
                    " powers are integers: write such numbers as floats, and draw no random ones"
                )
        except BaseException as error:  # it cannot cross compiled code: the filter raises it
            self.last_error = error
            out[:] = math.nan
        return SOUND


class _ByValue:
    """Pickles a lambda or an inner function, which has no name to be found by."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __deepcopy__(self, memo: object) -> Callable[..., object]:
        return self._function

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (dumps(self._function),)


def _own(value: object) -> object:
    return value.copy() if isinstance(value, np.ndarray) else value


def _array_at(address: int, rows: int, columns: int) -> Array:
    memory = (ctypes.c_double * (rows * columns)).from_address(address)
    return np.frombuffer(memoryview(memory), np.float64).reshape(rows, columns)


@routine
def _run(
    role: int, model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    binding, status = _Binding(model.callbacks[role]), _NOT_RUN
    words = binding.words
    address = words[_ADDRESS]
    if address:
        use_buffer(binding.buffer_key, words[_BUFFER])
        status = call_with_copies(address, model, points, u, t, dt, out)
        if role == _NOISE and not is_covariance(out, binding.rows):
            status = FAILED
        words[_CALLS_TO_TRIAL] -= 1
        if status == SOUND and words[_CALLS_TO_TRIAL] > 0:
            return SOUND
    p, bounds = model.parameters, model.bounds
    return int(
        call(
            binding.callback,
            *(points.ctypes.data, points.shape[0], points.shape[1]),
            *(u.ctypes.data, 1, len(u)),
            *(p.ctypes.data, 1, len(p)),
            *(out.ctypes.data, out.shape[0], out.shape[1]),
            *(bounds.ctypes.data, bounds.shape[0], bounds.shape[1]),
            *(model.parameter_sources.ctypes.data, model.visible, model.noise_arguments),
            *(status, t, dt),
        )
    )


_FUNCTION, _JACOBIAN, _HESSIAN, _NOISE = map(int, Role)


@routine
def _function(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return int(call(_Binding(m.callbacks[_FUNCTION]).run, _FUNCTION, m, x, u, t, dt, out))


@routine
def _jacobian(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return int(call(_Binding(m.callbacks[_JACOBIAN]).run, _JACOBIAN, m, x, u, t, dt, out))


@routine
def _hessian(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    return int(call(_Binding(m.callbacks[_HESSIAN]).run, _HESSIAN, m, x, u, t, dt, out))


@routine
def _noise(m: NativeModel, x: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    call(_Binding(m.callbacks[_NOISE]).run, _NOISE, m, x, u, t, dt, out)
    rows, scales = _Binding(m.callbacks[_NOISE]).rows, m.noise_scales
    for i in range(rows if len(scales) else 0):
        for j in range(rows):
            out[i, j] = scales[i] * scales[j] * out[i, j] + m.noise[i, j]
        if out[i, i] < m.noise_floors[i]:
            out[i, i] = m.noise_floors[i]
    return SOUND


_ROUTINES = (_function, _jacobian, _hessian, _noise)
