"""What the Kalman filters share: a mean and a spread, stepped by two routines.

    predict(method, model, mean, spread, u, t, dt, cross) -> status
    update(method, model, mean, spread, z, u, t, record) -> status

The spread is the covariance or its factor. `cross` receives the covariance of the new state with
the old, for smoothers. A routine changes mean and spread only if it succeeds.
"""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import NO_MATRIX, Array, Indices
from kf_estimator.core.filters.base import DONE, NOT_FINITE, Filter, as_sequence
from kf_estimator.core.filters.smoothing import smooth_backward
from kf_estimator.core.linalg import add_gram, all_finite, assign, assign_matrix, fill, symmetrize
from kf_estimator.core.models.base import MeasurementModel, ProcessModel
from kf_estimator.core.models.evaluation import NativeModel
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
from kf_estimator.core.results import Trajectory

AnyGaussian = TypeVar("AnyGaussian", bound="GaussianFilter")


class Method(Struct):
    """A Kalman filter's two routines, and the settings that they read."""

    predict: int
    update: int
    is_factored: int

    iterations: int
    curvature: int  # the routine for second-order terms
    nominal: Matrix
    nominal_times: Vector

    transform: int  # the routine for the unscented transform
    alpha: float
    beta: float
    kappa: float  # NaN for 3 - n
    simplex_weight: float  # of the centre; negative for symmetric points
    centred: int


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
        self.method = method
        self._kernels = direct(_predict), direct(_update)
        self.cross_covariance = NO_MATRIX
        """Give this an n×n array to have each prediction write Cov(new state, old state) to it."""
        self._mean, self._spread = np.empty(self.space.size), np.empty((self.space.dimension,) * 2)
        self.reset(mean, covariance)

    def keep_in(self, mean: Array, spread: Array) -> None:
        """Move the belief into these arrays, where compiled code may step it by the `method`."""
        mean[:], spread[:] = self._mean, self._spread
        self._mean, self._spread = mean, spread

    def moments(self) -> tuple[Array, Array]:
        return self._mean.copy(), self._spread.copy()

    def set_moments(self, mean: Array, covariance: Array) -> None:
        self._mean[:], self._spread[:] = mean, covariance

    def copy(self: AnyGaussian) -> AnyGaussian:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        twin._mean, twin._spread = self._mean.copy(), self._spread.copy()
        twin.cross_covariance = NO_MATRIX
        return twin

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        address = self.restart_routine().address
        direct(_restart)(address, self._mean, self._spread, stored, values, coordinates, block)

    @staticmethod
    def restart_routine() -> Routine:
        return _restart_covariance

    def _predict(self, dt: float, u: Array) -> int:
        process = self.process
        model, cross = process.native(process.domain), self.cross_covariance
        return self._kernels[0](
            self.method, model, self._mean, self._spread, u, self.time, dt, cross
        )

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        native = model.native(self.process.domain)
        return self._kernels[1](
            self.method, native, self._mean, self._spread, z, u, self.time, record
        )

    def run(
        self,
        model: MeasurementModel,
        measurements: ArrayLike,
        *,
        dt: ArrayLike = 1.0,
        inputs: ArrayLike | None = None,
        predict_first: bool = True,
    ) -> Trajectory:
        sequence = as_sequence(model, measurements, dt, inputs)
        return self._run(model, sequence, predict_first, kept=0)[0]

    def smooth(
        self,
        model: MeasurementModel,
        measurements: ArrayLike,
        *,
        dt: ArrayLike = 1.0,
        inputs: ArrayLike | None = None,
        predict_first: bool = True,
    ) -> Trajectory:
        """As `run`, but each estimate uses all the measurements (Rauch-Tung-Striebel)."""
        sequence = as_sequence(model, measurements, dt, inputs)
        return self.smooth_sequence(model, sequence, predict_first)[0]

    def smooth_sequence(
        self, model: MeasurementModel, sequence: tuple[Array, Array, Array], predict_first: bool
    ) -> tuple[Trajectory, Array, Array]:
        """Smooth checked rows, and return the smoothed mean and covariance of the prior too."""
        prior = self.moments()
        result, predicted, spreads, lag_one = self._run(
            model, sequence, predict_first, len(sequence[0])
        )
        predictions = predicted, spreads, lag_one  # the pass turns cross-covariances into the last
        estimates = (result.means, result.covariances)
        smooth_backward(self.space.layout, *prior, *estimates, *predictions, predict_first)
        return dataclasses.replace(result, lag_one_covariances=lag_one), *prior

    def _run(
        self,
        model: MeasurementModel,
        sequence: tuple[Array, Array, Array],
        predict_first: bool,
        kept: int,
    ) -> tuple[Trajectory, Array, Array, Array]:
        values, steps, inputs = sequence
        domain, size = self.process.domain, self.space.dimension
        result = self._blank_trajectory(model, len(values))
        if len(steps) and not predict_first:
            steps = np.concatenate([[0.0], steps[1:]])
        times = np.cumsum(np.concatenate([[self.time], steps]))
        result.times[:] = times[1:]
        predictions = (
            np.empty((kept, self.space.size)),
            np.empty((kept, size, size)),
            np.zeros((kept, size, size)),
        )
        mean, spread = self._mean.copy(), self._spread.copy()
        models = self.method, self.process.native(domain), model.native(domain)
        given = mean, spread, values, inputs, times, steps, predict_first, NO_MATRIX
        outputs = result.means, result.covariances, result.records, *predictions
        arguments: tuple[Any, ...] = *models, *given, *outputs
        row, is_update, status = _run(*arguments)
        if status:
            failed = self.copy()
            failed._mean, failed._spread, failed.time = mean, spread, times[row + is_update]
            try:
                culprit, dt = (model, 0.0) if is_update else (self.process, steps[row])
                failed._fail(status, culprit, inputs[row], dt)
            except RuntimeError as error:
                error.args = (f"at row {row}: {error}",)
                raise
        self._mean, self._spread, self.time = mean, spread, float(times[-1])
        return result, *predictions


@inner
def commit(mean: Vector, spread: Matrix, new_mean: Vector, new_spread: Matrix) -> int:
    if not (all_finite(new_mean) and all_finite(flat(new_spread))):
        return NOT_FINITE
    assign(mean, new_mean)
    assign_matrix(spread, new_spread)
    return DONE


@inner
def settle(posterior: Matrix, prior: Matrix, resolution: float) -> None:
    """Symmetrize, and make exact the zero variance that an exact measurement leaves."""
    symmetrize(posterior)
    for i in range(len(prior)):
        if -1e-9 * prior[i, i] <= posterior[i, i] <= resolution * prior[i, i]:
            for j in range(len(prior)):
                posterior[i, j] = posterior[j, i] = 0.0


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
    method: Method,
    model: NativeModel,
    mean: Vector,
    spread: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    return int(call(method.predict, method, model, mean, spread, u, t, dt, cross))


@kernel
def _update(
    method: Method,
    model: NativeModel,
    mean: Vector,
    spread: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    record: Vector,
) -> int:
    return int(call(method.update, method, model, mean, spread, z, u, t, record))


@inner
def store_covariance(method: Method, covariance: Matrix, spread: Matrix) -> None:
    if method.is_factored:
        fill(flat(covariance), 0.0)
        add_gram(covariance, 1.0, spread, spread)
    else:
        assign_matrix(covariance, spread)


@kernel
def _run(
    method: Method,
    process: NativeModel,
    model: NativeModel,
    mean: Vector,
    spread: Matrix,
    values: Matrix,
    inputs: Matrix,
    times: Vector,
    steps: Vector,
    predict_first: bool,
    no_cross: Matrix,
    means: Matrix,
    covariances: Array,
    records: Matrix,
    predicted_means: Matrix,
    predicted_covariances: Array,
    crosses: Array,
) -> tuple[int, int, int]:
    """Return the row that failed, whether in its update, and the status."""
    keeps = len(crosses) > 0
    for k in range(len(values)):
        u = inputs[k]
        if k > 0 or predict_first:
            cross = crosses[k] if keeps else no_cross
            status = call(
                method.predict, method, process, mean, spread, u, times[k], steps[k], cross
            )
            if status:
                return k, 0, status
        if keeps:
            assign(predicted_means[k], mean)
            store_covariance(method, predicted_covariances[k], spread)
        status = call(
            method.update, method, model, mean, spread, values[k], u, times[k + 1], records[k]
        )
        if status:
            return k, 1, status
        assign(means[k], mean)
        store_covariance(method, covariances[k], spread)
    return 0, 0, DONE
