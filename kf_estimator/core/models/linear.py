"""Linear models, x' = A x + B u + w and z = C x + v, which the plain Kalman filter needs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array, require_finite
from kf_estimator.core.errors import ModelError
from kf_estimator.core.linalg import assign, assign_matrix, dot
from kf_estimator.core.models.base import BaseModel, Domain, Function, Noise
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, flat, routine
from kf_estimator.core.native import Vector as NativeVector
from kf_estimator.core.spaces import Bounds, Space, Vector

if TYPE_CHECKING:
    from typing_extensions import Unpack

MatrixLike = ArrayLike | Callable[..., ArrayLike]

_TIMES = ("t", "dt")


class _Options(TypedDict, total=False):
    hessian: Function | None
    compiled: bool


class _ProcessOptions(_Options, total=False):
    bounds: Bounds | None
    continuous: bool
    noise_per_second: bool
    max_step: float | None
    period: float | None


class _MeasurementOptions(_Options, total=False):
    gate: float | None
    gate_sigmas: float | None
    tail: float | None


class _Functions(TypedDict, total=False):
    function: Function
    jacobian: Function
    parameters: Array


# Both routines read [A B], row by row, from the parameters.
@routine
def _apply(
    model: NativeModel, points: Matrix, u: NativeVector, t: float, dt: float, out: Matrix
) -> int:
    entries, rows, states = model.parameters, model.own, model.visible
    columns = len(entries) // rows
    if columns < states or (columns > states and columns != states + len(u)):
        out[0, 0] = np.nan
        return 0
    for point in range(len(points)):
        for i in range(rows):
            total = 0.0
            for j in range(states):
                total += entries[i * columns + j] * points[point, j]
            for j in range(states, columns):
                total += entries[i * columns + j] * u[j - states]
            out[point, i] = total
    return 0


@routine
def _matrix(
    model: NativeModel, points: Matrix, u: NativeVector, t: float, dt: float, out: Matrix
) -> int:
    entries, columns = model.parameters, len(model.parameters) // model.own
    for i in range(model.own):
        for j in range(min(columns, model.visible)):
            out[i, j] = entries[i * columns + j]
    return 0


@routine
def _linearize_plainly(
    model: NativeModel,
    state: NativeVector,
    covariance: Matrix,
    u: NativeVector,
    t: float,
    dt: float,
    value: NativeVector,
    jacobian: Matrix,
    noise: Matrix,
) -> int:
    """For constant matrices and noise per step, without inputs or added states."""
    assign(flat(jacobian), model.parameters)
    assign_matrix(noise, model.noise)
    for i in range(len(value)):
        value[i] = dot(jacobian[i], state)
    return 0


def _with_shortcut(native: NativeModel, domain: Domain) -> NativeModel:
    is_constant = native.function == _apply.address and not native.noise_function
    is_whole = (
        len(native.parameters) == native.own * domain[0].size == native.own * domain[0].dimension
    )
    is_split = any(vars(native).get(name) for name in ("noise_per_second", "max_step"))
    is_plain = is_constant and is_whole and native.visible == domain[0].size and not is_split
    return (
        native.replace(linearize=_linearize_plainly)
        if is_plain and not len(native.links)
        else native
    )


def _as_matrix(value: ArrayLike, name: str) -> Array:
    matrix = np.atleast_2d(require_finite(as_array(value, name), name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    return matrix


def _of_time(matrix: MatrixLike, name: str) -> Callable[[float, float], ArrayLike]:
    """Return a function of (t, dt), from a matrix or from a function of either or both."""
    if not callable(matrix):
        constant = _as_matrix(matrix, name)
        return lambda t, dt: constant
    function, parameters = matrix, inspect.signature(matrix).parameters.values()
    names = [each.name for each in parameters if each.default is each.empty or each.name in _TIMES]
    if names[:1] == ["dt"]:
        return (lambda t, dt: function(dt, t)) if names[1:] else (lambda t, dt: function(dt))
    if names == ["t"]:
        return lambda t, dt: function(t)
    if len(names) != 2 or not {"x", "u", "p"}.isdisjoint(names):
        raise ValueError(f"{name} may be a function of t, of dt or of both, not of {names}")
    return function


def _joined(state: ArrayLike, control: ArrayLike | None) -> Array:
    blocks = [_as_matrix(state, "the matrix")]
    if control is not None:
        given = _as_matrix(control, "the input matrix")
        blocks.append(given.T if len(given) == 1 and given.size == len(blocks[0]) else given)
        if len(blocks[1]) != len(blocks[0]):
            raise ValueError(f"the input matrix needs {len(blocks[0])} rows, not {len(given)}")
    return np.hstack(blocks).ravel()


def _functions(state: MatrixLike, control: MatrixLike | None, has_step: bool) -> _Functions:
    """Return a model's arguments for the matrix of the state and that of the input."""
    if not callable(state) and not callable(control):
        return {"function": _apply, "jacobian": _matrix, "parameters": _joined(state, control)}
    a = _of_time(state, "the matrix")
    if not has_step:
        return {"function": lambda x, t: a(t, 0.0) @ x, "jacobian": lambda x, t: a(t, 0.0)}
    if control is None:
        return {"function": lambda x, t, dt: a(t, dt) @ x, "jacobian": lambda x, t, dt: a(t, dt)}
    b = _of_time(control, "the input matrix")
    return {
        "function": lambda x, u, t, dt: a(t, dt) @ x + b(t, dt) @ u,
        "jacobian": lambda x, t, dt: a(t, dt),
    }


def _shape(matrix: MatrixLike) -> tuple[int, ...]:
    return _as_matrix(_of_time(matrix, "the matrix")(0.0, 1.0), "the matrix").shape


def _block(name: str, is_of_input: bool, description: str) -> property:
    """One of a model's constant matrices, as a view of its parameters."""

    def read(model: BaseModel) -> Array:
        if not len(model.parameters):
            raise AttributeError(f"{name} belongs to a model whose matrices are functions")
        rows, columns = vars(model)["_size"]
        whole = model.parameters.reshape(rows, -1)
        return whole[:, columns:] if is_of_input else whole[:, :columns]

    def write(model: BaseModel, value: ArrayLike) -> None:
        shape, matrix = read(model).shape, _as_matrix(value, name)
        if matrix.shape != shape and (len(matrix) > 1 or shape != (matrix.size, 1)):
            raise ValueError(f"{name} must have shape {shape}, not {matrix.shape}")
        model.parameters = model.parameters.copy()  # other models may share them
        read(model)[:] = matrix.reshape(shape)

    return property(read, write, doc=description)


def _named(given: Space | Sequence[str] | None, size: int) -> Space:
    space = given if isinstance(given, Space) else Vector(*given) if given else Vector(size)
    if (space.size, space.dimension) != (size, size):
        raise ValueError(f"the matrix has {size} rows, which does not fit {space}")
    return space


class LinearProcess(ProcessModel):
    """x' = A x + B u + w or, if `continuous`, ẋ = A x + B u + w.

    The `transition` A (n, n) and the `control` B (n, inputs) are matrices, or functions of `t`,
    `dt` or both that return them. A continuous model with constant matrices is discretised
    exactly. The other arguments are those of `ProcessModel`.
    """

    is_linear = True
    transition = _block("transition", False, "A, shaped (n, n). It can be assigned.")
    control = _block("control", True, "B, shaped (n, inputs). It can be assigned.")

    def __init__(
        self,
        transition: MatrixLike,
        noise: Noise,
        *,
        control: MatrixLike | None = None,
        states: Space | Sequence[str] | None = None,
        **options: Unpack[_ProcessOptions],
    ) -> None:
        rows, columns = self._size = _shape(transition)
        if rows != columns:
            raise ValueError(f"the transition matrix must be square, not {rows}x{columns}")
        functions = _functions(transition, control, has_step=True)
        super().__init__(noise=noise, states=_named(states, rows), **functions, **options)
        self._inputs = None if control is None else int(np.prod(_shape(control))) // rows

    def _build_native(self, domain: Domain) -> NativeModel:
        return _with_shortcut(super()._build_native(domain), domain)

    def check_at(self, domain: Domain, x: Array, u: Array, t: float, dt: float) -> None:
        if self._inputs not in (None, len(u)):
            raise ModelError(f"the input matrix takes u of {self._inputs}, but u has {len(u)}")
        super().check_at(domain, x, u, t, dt)


class LinearMeasurement(MeasurementModel):
    """z = C x + v, where C is a matrix or a function of `t` that returns one.

    The `observation` C is shaped (m, n). The other arguments are those of `MeasurementModel`.
    """

    is_linear = True
    observation = _block("observation", False, "C, shaped (m, n). It can be assigned.")

    def __init__(
        self,
        observation: MatrixLike,
        noise: Noise,
        *,
        outputs: Space | Sequence[str] | None = None,
        **options: Unpack[_MeasurementOptions],
    ) -> None:
        rows, _ = self._size = _shape(observation)
        functions = _functions(observation, None, has_step=False)
        super().__init__(noise=noise, outputs=_named(outputs, rows), **functions, **options)

    def _build_native(self, domain: Domain) -> NativeModel:
        if self._size[1] != domain[1].size:
            raise ModelError(
                f"the observation matrix has {self._size[1]} columns for {domain[1].size} states"
            )
        return _with_shortcut(super()._build_native(domain), domain)
