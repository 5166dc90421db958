"""The Kalman filter, and the filters that apply it to a linearised model."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array, require_finite
from kf_estimator.core.filters.base import DONE, IMPRECISE, NOT_FINITE
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.innovation import factor_present, judge, zero_missing
from kf_estimator.core.filters.method import Method, commit, report_gain
from kf_estimator.core.filters.precision import COLLAPSE, drowns_noise, has_collapsed, settle
from kf_estimator.core.filters.second_order import MAX_SECOND_ORDER_STATES, add_curvature
from kf_estimator.core.filters.sequences import Rows
from kf_estimator.core.filters.smoothing import Steps
from kf_estimator.core.filters.square_root import SquareRootUnscentedKalmanFilter
from kf_estimator.core.linalg import (
    add_congruence,
    add_gram,
    add_product,
    add_scaled,
    all_finite,
    assign,
    assign_matrix,
    dot,
    fill,
    solve,
    symmetrize,
)
from kf_estimator.core.models.base import BaseModel
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, routine, scratch
from kf_estimator.core.results import NIS, Trajectory
from kf_estimator.core.spaces import minus, plus


def extended_method(**settings: object) -> Method:
    return Method(predict=_predict, update=_update, **{"iterations": 1, **settings})


class _ExactIfLinear(GaussianFilter):
    def _on_factors(self, rows: Rows) -> GaussianFilter | None:
        mean, covariance = self.moments()
        uncertain = covariance.diagonal() > 0
        sigmas = np.sqrt(covariance.diagonal()[uncertain])
        correlation = covariance[np.ix_(uncertain, uncertain)] / np.outer(sigmas, sigmas)
        has_digits = (np.linalg.eigvalsh(correlation) > COLLAPSE).all()
        if not (has_digits and all(each.is_linear for each in (self.process, *rows.models))):
            return None
        return SquareRootUnscentedKalmanFilter(self.process, mean, covariance, time=self.time)


class ExtendedKalmanFilter(_ExactIfLinear):
    """Linearises the models at the estimate.

    Args:
        mean: the prior's, (n,).
        covariance: the prior's, as (n, n), (n,) or one variance.
        order: 2 adds the Hessians' terms to mean and covariance.
        iterations: above 1, an update is linearised again at its own result, until that settles.
        time: of the prior, in seconds.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        order: int = 1,
        iterations: int = 1,
        time: float = 0.0,
    ) -> None:
        if order not in (1, 2) or iterations < 1 or (order == 2 and iterations > 1):
            raise ValueError("order is 1 or 2, iterations at least 1, and only order 1 iterates")
        if order == 2 and process.space.dimension > MAX_SECOND_ORDER_STATES:
            raise ValueError(
                f"{process.space.dimension} states are too many for the second order: use a UKF"
            )
        curvature = add_curvature if order == 2 else 0
        method = extended_method(iterations=iterations, curvature=curvature)
        super().__init__(process, mean, covariance, method, time)


class KalmanFilter(_ExactIfLinear):
    """The exact filter for `LinearProcess` and `LinearMeasurement`.

    The arguments are those of `ExtendedKalmanFilter`.
    """

    def __init__(
        self, process: ProcessModel, mean: ArrayLike, covariance: ArrayLike, *, time: float = 0.0
    ) -> None:
        super().__init__(process, mean, covariance, extended_method(), time)

    def _require_servable(self, process: ProcessModel) -> None:
        require_linear(process)

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        require_linear(model)
        return super()._update(model, z, u, record)

    def _filter_rows(
        self, rows: Rows, keep_predictions: bool, *, keeps_steps: bool
    ) -> tuple[Trajectory, Steps, KalmanFilter]:
        for model in rows.models:
            require_linear(model)
        return super()._filter_rows(rows, keep_predictions, keeps_steps=keeps_steps)


def require_linear(model: BaseModel) -> None:
    if not model.is_linear:
        raise ValueError(
            "the Kalman filter needs a LinearProcess and LinearMeasurements:"
            " for any other model use the extended or the unscented filter"
        )


class LinearizedKalmanFilter(GaussianFilter):
    """Linearises the models along a nominal trajectory, so gains do not depend on the data.

    `nominal` (N, n) has a state for each of `times` (N,), in seconds, which start at the prior.
    The nearest is used.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        nominal: ArrayLike,
        times: ArrayLike,
    ) -> None:
        states = require_finite(as_array(nominal, "nominal"), "nominal")
        stamps = as_array(times, "times")
        if stamps.ndim != 1 or not len(stamps) or not (np.diff(stamps) > 0).all():
            raise ValueError("times must be a vector that increases")
        if states.shape != (len(stamps), process.space.size):
            raise ValueError(
                f"nominal must have shape {(len(stamps), process.space.size)}, not {states.shape}"
            )
        method = extended_method(nominal=states, nominal_times=stamps)
        super().__init__(process, mean, covariance, method, stamps[0])

    def _predict(self, dt: float, u: Array) -> int:
        self._require_nominal(self.time + dt)
        return super()._predict(dt, u)

    def _filter_rows(
        self, rows: Rows, keep_predictions: bool, *, keeps_steps: bool
    ) -> tuple[Trajectory, Steps, LinearizedKalmanFilter]:
        self._require_nominal(self.time + rows.steps[0 if rows.predict_first else 1 :].sum())
        return super()._filter_rows(rows, keep_predictions, keeps_steps=keeps_steps)

    def _require_nominal(self, time: float) -> None:
        first, last = self.method.nominal_times[[0, -1]]
        if time > last + 1e-6 * (last - first):
            raise ValueError(f"the nominal trajectory ends at t = {last:g}, before {time:g}")

    def gains(self, model: MeasurementModel, inputs: ArrayLike | None = None) -> Array:
        """Return the gain (n, m) at each later nominal time, ahead of any measurement."""
        ahead = self.copy()
        later = np.flatnonzero(self.method.nominal_times > self.time)
        rows = np.zeros((len(later), 0)) if inputs is None else as_array(inputs, "inputs")
        gains = np.empty((len(later), self.space.dimension, model.space.dimension))
        for gain, index, u in zip(gains, later, rows.reshape(len(later), -1), strict=True):
            ahead.predict(self.method.nominal_times[index] - ahead.time, u)
            z = model.linearize(self.process.domain, self.method.nominal[index], u, ahead.time)[0]
            gain[:] = ahead.update(model.with_outlier_rule(), z, u).gain
        return gains


@inner
def _nominal_row(method: Method, t: float) -> int:
    times = method.nominal_times
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] <= t else (low, middle)
    return low if t - times[low] < times[high] - t else high


@inner
def _expand(
    method: Method,
    model: NativeModel,
    point: Vector,
    mean: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise: Matrix,
) -> None:
    """Expand the model about a point, and give the value that this predicts for the mean."""
    call(model.linearize, model, point, covariance, u, t, dt, value, jacobian, noise)
    if method.curvature != 0:
        call(method.curvature, model, mean, covariance, u, t, dt, value, noise)
    if point.ctypes.data != mean.ctypes.data:
        offset, change = scratch(len(covariance)), scratch(len(jacobian))
        minus(offset, model.state_layout, mean, point)
        for i in range(len(change)):
            change[i] = dot(jacobian[i], offset)
        plus(value, model.output_layout, value, change)


@routine
def _predict(
    method: Method,
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    shape = covariance.shape
    predicted, transition, spread = scratch(len(mean)), scratch(shape), scratch(shape)
    point = method.nominal[_nominal_row(method, t)] if len(method.nominal) else mean
    _expand(method, model, point, mean, covariance, u, t, dt, predicted, transition, spread)
    add_congruence(spread, transition, covariance, cross if len(cross) else scratch(shape))
    symmetrize(spread)
    return commit(mean, covariance, predicted, spread)


@inner
def _joseph(
    posterior: Matrix, prior: Matrix, gain: Matrix, cross: Matrix, jacobian: Matrix, noise: Matrix
) -> None:
    """(I − KH) P (I − KH)ᵀ + K R Kᵀ, as A − (A Hᵀ − K R) Kᵀ with A = P − K H P. `gain` is Kᵀ."""
    assign_matrix(posterior, prior)
    add_gram(posterior, -1.0, cross, gain)  # Aᵀ
    remainder = scratch(gain.shape)
    add_product(remainder, 1.0, jacobian, posterior)
    add_product(remainder, -1.0, noise, gain)
    add_gram(posterior, -1.0, gain, remainder)
    symmetrize(posterior)


@routine
def _update(
    method: Method,
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    record: Vector,
) -> int:
    states, size = len(covariance), len(model.gates) - 1
    expected, innovation = scratch(len(z)), scratch(size)
    jacobian, cross, gain = (
        scratch((size, states)),
        scratch((size, states)),
        scratch((size, states)),
    )
    noise, spread, factor = scratch((size, size)), scratch((size, size)), scratch((size, size))
    corrected, step, previous = scratch(len(mean)), scratch(states), scratch(states)
    point = method.nominal[_nominal_row(method, t)] if len(method.nominal) else mean
    weight = 1.0
    for iteration in range(method.iterations):
        _expand(method, model, point, mean, covariance, u, t, 0.0, expected, jacobian, noise)
        minus(innovation, model.output_layout, z, expected)
        assign_matrix(spread, noise)
        add_congruence(spread, jacobian, covariance, cross)
        if not (all_finite(expected) and all_finite(flat(spread))):
            return NOT_FINITE
        factor_present(factor, spread, innovation)
        if method.judge_collapse and drowns_noise(covariance, jacobian, noise, factor, innovation):
            return IMPRECISE
        if iteration == 0:
            weight = judge(model, innovation, spread, factor, record)
            if not math.isfinite(record[NIS]):
                return NOT_FINITE
            if weight == 0.0:
                return DONE
        if weight < 1.0:
            add_scaled(flat(spread), 1.0 / weight - 1.0, flat(noise))
            add_scaled(flat(noise), 1.0 / weight - 1.0, flat(noise))
            factor_present(factor, spread, innovation)
        assign_matrix(gain, cross)
        solve(gain, factor)
        zero_missing(innovation)
        assign(previous, step)
        fill(step, 0.0)
        add_product(as_row(step), 1.0, as_row(innovation), gain)
        plus(corrected, model.state_layout, mean, step)
        point = corrected
        add_scaled(previous, -1.0, step)
        if dot(previous, previous) <= 1e-18 * dot(step, step):
            break
    posterior = scratch(covariance.shape)
    _joseph(posterior, covariance, gain, cross, jacobian, noise)
    if has_collapsed(posterior, covariance, COLLAPSE):
        if not method.judge_collapse:
            settle(posterior, covariance, 1e-24)
        elif call(method.judge_collapse, posterior, covariance, jacobian, noise, gain):
            return IMPRECISE
    report_gain(record, gain)
    return commit(mean, covariance, corrected, posterior)
