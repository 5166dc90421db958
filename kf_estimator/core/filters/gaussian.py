"""What the Kalman filters share: a mean and a spread, stepped by a `Method`."""

from __future__ import annotations

import dataclasses
import functools
from typing import NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import EMPTY, NO_MATRIX, Array, Indices
from kf_estimator.core.errors import FilterError, PrecisionError
from kf_estimator.core.filters import smoothing
from kf_estimator.core.filters.base import DONE, Filter, Step
from kf_estimator.core.filters.bounding import bounded
from kf_estimator.core.filters.method import Method, store_covariance
from kf_estimator.core.filters.precision import judge_collapse
from kf_estimator.core.filters.sequences import Rows, Sensors, Tables, as_rows
from kf_estimator.core.filters.smoothing import Steps
from kf_estimator.core.linalg import assign, assign_matrix, fill
from kf_estimator.core.models.base import BaseModel
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import (
    Matrix,
    Routine,
    Struct,
    Vector,
    call,
    direct,
    flat,
    inner,
    kernel,
    routine,
)
from kf_estimator.core.results import INNOVATION, WEIGHT, Trajectory

AnyGaussian = TypeVar("AnyGaussian", bound="GaussianFilter")


class _Sensor(Struct):
    """One sensor of a sequence, and its columns in the values and in the records."""

    model: NativeModel
    noises: Matrix  # each row's own, or none
    first_value: int
    last_value: int
    first_record: int
    last_record: int


class _Kernels:
    """The machine code of a step, at hand, and found again after pickling."""

    def __init__(self) -> None:
        self.predict, self.update = direct(_predict), direct(_update)

    def __reduce__(self) -> tuple[object, ...]:
        return _Kernels, ()


def _or_on_factors(work: Step) -> Step:
    """Have a sequence that a covariance cannot hold done by the same filter on factors, if any."""

    @functools.wraps(work)
    def trying(self: GaussianFilter, rows: Rows, *arguments: object) -> object:
        try:
            return work(self, rows, *arguments)
        except PrecisionError:
            if (twin := self._on_factors(rows)) is None:
                raise
        result = work(twin, rows, *arguments)
        self.set_moments(*twin.moments())
        self.time = twin.time
        return result

    return cast(Step, trying)


class GaussianFilter(Filter):
    """A filter whose belief is a mean and a covariance. Such a filter can also smooth."""

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike,
        covariance: ArrayLike,
        method: Method,
        time: float,
    ) -> None:
        super().__init__(process, time)
        size, dimension = self._space.size, self._space.dimension
        if process.is_guarded:
            method = method.replace(judge_collapse=judge_collapse)
        self._method = bounded(method) if len(self._space.bounds) else method
        self._belief = size, dimension, size + dimension**2, "is_factored" in vars(method)
        self._cross, self._kernels = NO_MATRIX, _Kernels()
        self._mean, self._spread = np.empty(size), np.empty((dimension, dimension))
        self.reset(mean, covariance)

    @property
    def method(self) -> Method:
        return self._method

    @property
    def cross_covariance(self) -> Array:
        """Assign it an (n, n) array to have each prediction write Cov(new, old state) there."""
        return self._cross

    @cross_covariance.setter
    def cross_covariance(self, array: Array) -> None:
        is_floats = isinstance(array, np.ndarray) and array.dtype == float and array.flags.carray
        if not (is_floats and array.shape in (self._spread.shape, NO_MATRIX.shape)):
            raise ValueError(f"cross_covariance takes an array like np.zeros({self._spread.shape})")
        self._cross = array

    def keep_in(self, mean: Array, spread: Array) -> None:
        # Moves the belief into these arrays, where compiled code may step it by the `method`.
        if (mean.shape, spread.shape) != (self._mean.shape, self._spread.shape) or not all(
            each.dtype == float and each.flags.carray for each in (mean, spread)
        ):
            raise ValueError("keep_in takes arrays of floats like the mean and the covariance")
        mean[:], spread[:] = self._mean, self._spread
        self._mean, self._spread = mean, spread

    def moments(self) -> tuple[Array, Array]:
        return self._mean.copy(), self._spread.copy()

    def set_moments(self, mean: Array, covariance: Array) -> None:
        self._mean[:], self._spread[:] = mean, covariance

    def _move_to(self, mean: Array) -> None:
        self._mean[:] = mean

    def copy(self: AnyGaussian) -> AnyGaussian:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        twin._mean, twin._spread, twin._cross = self._mean.copy(), self._spread.copy(), NO_MATRIX
        return twin

    def _restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        address = self.restart_routine().address
        direct(_restart)(address, self._mean, self._spread, stored, values, coordinates, block)

    @staticmethod
    def restart_routine() -> Routine:
        return _restart_covariance

    def _predict(self, dt: float, u: Array) -> int:
        process = self._process
        model = process.native(process.domain)
        return self._kernels.predict(
            self._method.address,
            model.address,
            self._mean,
            self._spread,
            u,
            self._time,
            dt,
            self._cross,
        )

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        native = model.native(self._process.domain)
        return self._kernels.update(
            self._method.address, native.address, self._mean, self._spread, z, u, self._time, record
        )

    def _on_factors(self, rows: Rows) -> GaussianFilter | None:
        """Return a square-root filter that has the same belief and would do the same, or None."""
        return None

    @_or_on_factors
    def _run_rows(self, rows: Rows, keep_predictions: bool) -> Trajectory:
        result, _, after = self._filter_rows(rows, keep_predictions, keeps_steps=False)
        self._become(after)
        return result

    def smooth(
        self,
        model: Sensors,
        measurements: Tables,
        *,
        dt: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        predict_first: bool = True,
        noise: Tables | None = None,
        lag: int | None = None,
    ) -> Trajectory:
        """As `run`, but each estimate uses the later measurements too (Rauch-Tung-Striebel).

        With a `lag`, it uses those of so many later rows, and else all.
        """
        rows = as_rows(self._process, model, measurements, dt, inputs, predict_first, noise)
        if lag is None:
            return self.smooth_rows(rows)[0]
        return self._smooth_with_lag(rows, smoothing.as_lag(lag))

    @_or_on_factors
    def _smooth_with_lag(self, rows: Rows, lag: int) -> Trajectory:
        result, steps, after = self._filter_rows(rows, True, keeps_steps=True)
        smoothing.smooth_with_lag(self._space, steps, result.means, result.covariances, lag)
        self._become(after)
        return result

    @_or_on_factors
    def smooth_rows(self, rows: Rows) -> tuple[Trajectory, Array, Array]:
        # Smooths checked rows, and returns the smoothed mean and covariance of the prior too.
        prior = self.moments()
        result, steps, after = self._filter_rows(rows, True, keeps_steps=True)
        estimates = result.means, result.covariances
        lag_one = smoothing.smooth_all(self._space, steps, *prior, *estimates, rows.predict_first)
        self._become(after)
        return dataclasses.replace(result, lag_one_covariances=lag_one), *prior

    def predict_for_smoothing(self, dt: float | None, u: ArrayLike | None) -> Steps:
        # As `predict`, and returns what a smoother needs to go back over the step.
        before, cross = self.copy(), self._cross
        self._cross = own = np.zeros(self._spread.shape)
        try:
            self.predict(dt, u)
        finally:
            self._cross = cross
        cross[:] = own[: len(cross), : len(cross)]
        mean, covariance = self.moments()
        steps = Steps(
            *(each[None] for each in (before._mean, before._spread, own, mean, covariance))
        )
        inputs = (EMPTY if u is None else np.array(u, float)).reshape(1, -1)
        step = self._process.default_step if dt is None else dt
        return self._linked(steps, inputs, np.array([before._time]), np.array([step], float), 0)

    def _linked(self, steps: Steps, inputs: Array, times: Array, dts: Array, first: int) -> Steps:
        """Turn spreads and cross-covariances into what `Steps` holds, from the first row on."""
        smoothing.find_gains(steps.gains, steps.offsets, first)
        return steps

    def _become(self, other: GaussianFilter) -> None:
        self._mean[:], self._spread[:], self._time = other._mean, other._spread, other._time

    def _filter_rows(
        self: AnyGaussian, rows: Rows, keep_predictions: bool, *, keeps_steps: bool
    ) -> tuple[Trajectory, Steps, AnyGaussian]:
        """Run a copy of the filter, and return it too."""
        after, domain, first = self.copy(), self._process.domain, int(not rows.predict_first)
        result = self._blank_trajectory(rows, keep_predictions)
        dts = rows.steps.copy()
        dts[:first] = 0.0
        times = np.cumsum(np.concatenate([[self._time], dts]))
        result.times[:] = times[1:]
        no_means, no_matrices = result.means[:0], result.covariances[:0]
        kept = result.means if keeps_steps else no_means
        matrices = (len(kept), *self._spread.shape)
        steps = Steps(
            np.empty(kept.shape),
            np.empty(matrices),
            np.zeros(matrices),
            no_means if result.predicted_means is None else result.predicted_means,
            no_matrices if result.predicted_covariances is None else result.predicted_covariances,
        )
        # One that takes each row's noise gets an array of its own to hold it.
        models = [
            model if noises is None else model.with_checked_noise(np.eye(len(model.noise)))
            for model, noises in zip(rows.models, rows.noises, strict=True)
        ]
        sensors = [
            _Sensor(
                model=model.native(domain),
                noises=NO_MATRIX if noises is None else noises.reshape(-1, model.noise.size),
                first_value=columns.start,
                last_value=columns.stop,
                first_record=places.start,
                last_record=places.stop,
            )
            for model, noises, (columns, places) in zip(
                models, rows.noises, rows.spans(), strict=True
            )
        ]
        addresses, process = np.array([each.address for each in sensors]), self._process
        arguments = (
            *(self._method, process.native(domain), addresses, after._mean, after._spread),
            *(rows.values, rows.inputs, times, dts, first, NO_MATRIX),
            *(result.means, result.covariances, result.records, *steps),
        )
        row, sensor, status = _run(*arguments)
        if status:
            after._time = times[row + (sensor >= 0)]
            culprit, dt = (models[sensor], 0.0) if sensor >= 0 else (process, dts[row])
            after._fail_at(row, status, culprit, rows.inputs[row], dt)
        after._time = float(times[-1])
        if keeps_steps:
            steps = self._linked(steps, rows.inputs, times, dts, first)
        return result, steps, after

    def _fail_at(self, row: int, status: int, model: BaseModel, u: Array, dt: float) -> NoReturn:
        try:
            self._fail(status, model, u, dt)
        except FilterError as error:
            error.args = (f"at row {row}: {error}",)
            raise


@inner
def restart_one(
    mean: Vector,
    covariance: Matrix,
    stored: Indices,
    values: Vector,
    coordinates: Indices,
    block: Matrix,
) -> None:
    for k in range(len(stored)):
        mean[stored[k]] = values[k]
    for i in coordinates:
        for j in range(len(covariance)):
            covariance[i, j] = covariance[j, i] = 0.0
    for k in range(len(coordinates)):
        for m in range(len(coordinates)):
            covariance[coordinates[k], coordinates[m]] = block[k, m]


@routine
def _restart_covariance(
    mean: Vector,
    covariance: Matrix,
    stored: Indices,
    values: Vector,
    coordinates: Indices,
    block: Matrix,
) -> int:
    restart_one(mean, covariance, stored, values, coordinates, block)
    return DONE


@kernel
def _restart(
    address: int,
    mean: Vector,
    spread: Matrix,
    stored: Indices,
    values: Vector,
    coordinates: Indices,
    block: Matrix,
) -> int:
    return int(call(address, mean, spread, stored, values, coordinates, block))


@kernel
def _predict(
    method_at: int,
    model_at: int,
    mean: Vector,
    spread: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    method, model = Method(method_at), NativeModel(model_at)  # quicker to pass than structs
    return int(call(method.predict, method, model, mean, spread, u, t, dt, cross))


@kernel
def _update(
    method_at: int,
    model_at: int,
    mean: Vector,
    spread: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    numbers: Vector,
) -> int:
    """`numbers` receive the record, the gain and, at their end, the belief before the update."""
    method, model = Method(method_at), NativeModel(model_at)
    end = len(numbers) - len(mean) - spread.size
    assign(numbers[end:], mean)
    assign(numbers[end + len(mean) :], flat(spread))
    return int(call(method.update, method, model, mean, spread, z, u, t, numbers[:end]))


@inner
def _is_silent(z: Vector) -> bool:
    count = 0
    for value in z:
        count += value == value
    return count == 0


@kernel
def _run(
    method: Method,
    process: NativeModel,
    sensors: Indices,
    mean: Vector,
    spread: Matrix,
    values: Matrix,
    inputs: Matrix,
    times: Vector,
    dts: Vector,
    first: int,
    no_cross: Matrix,
    means: Matrix,
    covariances: Array,
    records: Matrix,
    earlier_means: Matrix,
    earlier_spreads: Array,
    crosses: Array,
    predicted_means: Matrix,
    predicted_covariances: Array,
) -> tuple[int, int, int]:
    """Return the row that failed, the sensor or else -1 for the process, and the status."""
    for k in range(len(values)):
        u, cross = inputs[k], no_cross
        if len(crosses):
            cross = crosses[k]
            assign(earlier_means[k], mean)
            assign_matrix(earlier_spreads[k], spread)
        if k >= first:
            status = call(method.predict, method, process, mean, spread, u, times[k], dts[k], cross)
            if status:
                return k, -1, status
        if len(predicted_means):
            assign(predicted_means[k], mean)
            store_covariance(method, predicted_covariances[k], spread)
        for number in range(len(sensors)):
            sensor = _Sensor(sensors[number])
            model, z = sensor.model, values[k][sensor.first_value : sensor.last_value]
            record = records[k][sensor.first_record : sensor.last_record]
            if len(sensors) > 1 and _is_silent(z):
                fill(record, np.nan)
                fill(record[:INNOVATION], 0.0)
                record[WEIGHT] = 1.0
                continue
            if len(sensor.noises):
                assign(flat(model.noise), sensor.noises[k])
            status = call(method.update, method, model, mean, spread, z, u, times[k + 1], record)
            if status:
                return k, number, status
        assign(means[k], mean)
        store_covariance(method, covariances[k], spread)
    return 0, 0, DONE
