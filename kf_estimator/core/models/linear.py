"""Linear models, x' = A x + B u + w and z = C x + v, which the plain Kalman filter needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array, require_finite
from kf_estimator.core.errors import ModelError
from kf_estimator.core.models.base import MeasurementModel, ProcessModel
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, routine
from kf_estimator.core.native import Vector as NativeVector
from kf_estimator.core.spaces import Space, Vector

MatrixLike = ArrayLike | Callable[[float, float], ArrayLike]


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


def _as_matrix(value: Any, name: str) -> Array:
    matrix = np.atleast_2d(require_finite(as_array(value, name), name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    return matrix


def _of_time(matrix: MatrixLike, name: str) -> Callable[[float, float], Any]:
    if callable(matrix):
        return matrix
    constant = _as_matrix(matrix, name)
    return lambda t, dt: constant


def _functions(state: MatrixLike, control: MatrixLike | None) -> dict[str, Any]:
    """Return a model's arguments for the matrix of the state and that of the input."""
    if not callable(state) and not callable(control):
        blocks = [_as_matrix(state, "the matrix")]
        if control is not None:
            given = _as_matrix(control, "the input matrix")
            blocks.append(given.T if len(given) == 1 and given.size == len(blocks[0]) else given)
            if len(blocks[1]) != len(blocks[0]):
                raise ValueError(f"the input matrix needs {len(blocks[0])} rows, not {len(given)}")
        return {"function": _apply, "jacobian": _matrix, "parameters": np.hstack(blocks).ravel()}
    a = _of_time(state, "the matrix")
    if control is None:
        return {"function": lambda x, t, dt: a(t, dt) @ x, "jacobian": lambda x, t, dt: a(t, dt)}
    b = _of_time(control, "the input matrix")
    return {
        "function": lambda x, u, t, dt: a(t, dt) @ x + b(t, dt) @ u,
        "jacobian": lambda x, t, dt: a(t, dt),
    }


def _shape(matrix: MatrixLike) -> tuple[int, ...]:
    return _as_matrix(matrix(0.0, 1.0) if callable(matrix) else matrix, "the matrix").shape


def _named(given: Space | Sequence[str] | None, size: int) -> Space:
    space = given if isinstance(given, Space) else Vector(*given) if given else Vector(size)
    if (space.size, space.dimension) != (size, size):
        raise ValueError(f"the matrix has {size} rows, which does not fit {space}")
    return space


class LinearProcess(ProcessModel):
    """x' = A x + B u + w or, if `continuous`, ẋ = A x + B u + w.

    A and B are matrices, or functions of (t, dt) that return them. The other arguments are those
    of `ProcessModel`.
    """

    is_linear = True

    def __init__(
        self,
        transition: MatrixLike,
        noise: Any,
        *,
        control: MatrixLike | None = None,
        states: Space | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        rows, columns = _shape(transition)
        if rows != columns:
            raise ValueError(f"the transition matrix must be square, not {rows}x{columns}")
        functions = _functions(transition, control)
        super().__init__(noise=noise, states=_named(states, rows), **functions, **options)
        self._inputs = None if control is None else int(np.prod(_shape(control))) // rows

    def check_at(
        self, domain: tuple[Space, Space], x: Array, u: Array, t: float, dt: float
    ) -> None:
        if self._inputs not in (None, len(u)):
            raise ModelError(f"the input matrix takes u of {self._inputs}, but u has {len(u)}")
        super().check_at(domain, x, u, t, dt)


class LinearMeasurement(MeasurementModel):
    """z = C x + v, where C is a matrix or a function of (t, dt) that returns one."""

    is_linear = True

    def __init__(
        self,
        observation: MatrixLike,
        noise: Any,
        *,
        outputs: Space | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        rows, self._columns = _shape(observation)
        functions = _functions(observation, None)
        super().__init__(noise=noise, outputs=_named(outputs, rows), **functions, **options)

    def native(self, domain: tuple[Space, Space]) -> NativeModel:
        if self._columns != domain[1].size:
            raise ModelError(
                f"the observation matrix has {self._columns} columns for {domain[1].size} states"
            )
        return super().native(domain)
