"""The interface of every filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import (
    EMPTY,
    Array,
    Indices,
    as_array,
    as_covariance,
    as_vector,
    require_finite,
)
from kf_estimator.core.errors import FilterError, ModelError
from kf_estimator.core.models.base import BaseModel, MeasurementModel, ProcessModel
from kf_estimator.core.results import Trajectory, Update

AnyFilter = TypeVar("AnyFilter", bound="Filter")

_FLOAT = np.dtype(np.float64)

# How a compiled step ends.
DONE, NOT_FINITE, INDEFINITE = range(3)


class Filter:
    """An estimate that is predicted with a process model and updated with measurements.

    A step that raises leaves the filter as it was.
    """

    def __init__(self, process: ProcessModel, time: float) -> None:
        self.process = process
        self.space = process.space
        self.time = float(time)

    def moments(self) -> tuple[Array, Array]:
        """Return copies of the mean and the covariance."""
        raise NotImplementedError

    def set_moments(self, mean: Array, covariance: Array) -> None:
        """As `reset`, for arrays that are known to be sound; the filter keeps them."""
        raise NotImplementedError

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        """Give some states new values and a covariance that is independent of the others."""
        raise NotImplementedError(f"a {type(self).__name__} cannot restart single states")

    def _predict(self, dt: float, u: Array) -> int:
        raise NotImplementedError

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        raise NotImplementedError

    @property
    def mean(self) -> Array:
        return self.moments()[0]

    @property
    def covariance(self) -> Array:
        return self.moments()[1]

    def copy(self: AnyFilter) -> AnyFilter:
        """Return an independent filter in the same state."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def reset(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        """Replace the estimate with a Gaussian."""
        self.set_moments(
            self.space.point(mean, "the mean"),
            as_covariance(covariance, "the covariance", self.space.dimension),
        )

    def predict(self, dt: float = 1.0, u: ArrayLike | None = None) -> None:
        """Move the estimate from `time` to `time + dt`, under the input u."""
        if not 0.0 <= dt < math.inf:
            raise ValueError(f"dt must be zero or positive, not {dt}")
        inputs = EMPTY if u is None else _vector(u, "u")
        status = self._predict(dt, inputs)
        if status:
            self._fail(status, self.process, inputs, dt)
        self.time += dt

    def update(self, model: MeasurementModel, z: ArrayLike, u: ArrayLike | None = None) -> Update:
        """Correct the estimate with a measurement, in which NaN marks a missing component."""
        values = _vector(z, "z")
        if len(values) != model.space.size:
            raise ValueError(f"z has {len(values)} components, but the model {model.space.size}")
        inputs = EMPTY if u is None else _vector(u, "u")
        record = np.empty(model.record_size)
        status = self._update(model, values, inputs, record)
        if status:
            if np.isinf(values).any():
                raise ValueError(f"z is {values}: mark a missing component with NaN")
            self._fail(status, model, inputs, 0.0)
        return Update(record)

    def run(
        self,
        model: MeasurementModel,
        measurements: ArrayLike,
        *,
        dt: ArrayLike = 1.0,
        inputs: ArrayLike | None = None,
        predict_first: bool = True,
    ) -> Trajectory:
        """Predict and update for each row of measurements. NaN or masked entries are missing.

        `dt` is one step or one for each row, and `inputs` has one row for each row. Without
        `predict_first`, the present estimate is the prior of the first row.
        """
        values, steps, rows = as_sequence(model, measurements, dt, inputs)
        result = self._blank_trajectory(model, len(values))
        for k in range(len(values)):
            if k or predict_first:
                self.predict(steps[k], rows[k])
            result.records[k] = self.update(model, values[k], rows[k]).record
            result.times[k] = self.time
            result.means[k], result.covariances[k] = self.moments()
        return result

    def _blank_trajectory(self, model: MeasurementModel, count: int) -> Trajectory:
        size = self.space.dimension
        return Trajectory(
            self.space.names,
            np.empty(count),
            np.empty((count, self.space.size)),
            np.empty((count, size, size)),
            np.empty((count, model.record_size)),
        )

    def _fail(self, status: int, model: BaseModel, u: Array, dt: float) -> NoReturn:
        """Find out why a compiled step gave up, and raise that."""
        require_finite(u, "u")
        model.check_at(self.process.domain, self.mean, u, self.time, dt)
        kind = "process" if model is self.process else "measurement"
        if np.isnan(model.noise).any():
            raise FilterError(f"the {kind} noise has no finite variance: use a particle filter")
        if status == INDEFINITE:
            raise FilterError(
                f"the {kind} step left the covariance indefinite: use sigma points without a"
                " negative weight, such as CubaturePoints()"
            )
        raise ModelError(
            f"the {kind} model gave NaN or infinity near x = {self.mean}, though not at it:"
            " it must hold wherever the state may be, and not overflow"
        )


def _vector(value: ArrayLike, name: str) -> Array:
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.strides == (8,):
        return value
    return as_vector(value, name)


def _rows(values: Any, name: str) -> Array:
    if isinstance(values, Sequence) and any(row is None for row in values):
        blank = next((np.full(np.shape(row), np.nan) for row in values if row is not None), np.nan)
        values = [blank if row is None else row for row in values]
    array = as_array(values, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row for each step, but have shape {array.shape}")
    return array[:, None].copy() if array.ndim == 1 else array


def as_sequence(
    model: MeasurementModel, measurements: ArrayLike, dt: ArrayLike, inputs: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """Return measurements, steps and inputs with one row each for every step."""
    values = _rows(measurements, "the measurements")
    count = len(values)
    if values.shape[1] != model.space.size:
        raise ValueError(
            f"the measurements have {values.shape[1]} components, but the model {model.space.size}"
        )
    if np.isinf(values).any():
        raise ValueError("the measurements hold infinity: mark a missing component with NaN")
    steps = require_finite(as_vector(dt, "dt"), "dt")
    if len(steps) not in (1, count) or (steps < 0).any():
        raise ValueError(f"dt must be one step or {count} of them, and none negative")
    rows = np.zeros((count, 0)) if inputs is None else _rows(inputs, "the inputs")
    if len(rows) != count:
        raise ValueError(f"there are {len(rows)} rows of inputs for {count} measurements")
    return values, np.broadcast_to(steps, count).copy(), require_finite(rows, "the inputs")
