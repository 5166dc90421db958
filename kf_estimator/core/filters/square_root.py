"""The square-root unscented Kalman filter."""

from __future__ import annotations

import math

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.assignment import given_out
from kf_estimator.core.filters.base import DONE, IMPRECISE, INDEFINITE, NOT_FINITE
from kf_estimator.core.filters.gaussian import restart_one
from kf_estimator.core.filters.innovation import factor_present, judge, zero_missing
from kf_estimator.core.filters.method import Method, commit, report_gain
from kf_estimator.core.filters.precision import FACTOR_RESOLUTION, is_singular
from kf_estimator.core.filters.sigma_points import point_count, propagate
from kf_estimator.core.filters.smoothing import Steps
from kf_estimator.core.filters.unscented import UnscentedKalmanFilter
from kf_estimator.core.linalg import (
    add_gram,
    add_scaled,
    all_finite,
    assign,
    cholesky,
    dot,
    fill,
    square_root,
    substitute_back,
    whiten,
)
from kf_estimator.core.models.evaluation import NativeModel, additive_noise
from kf_estimator.core.native import Matrix, Routine, Vector, flat, inner, kernel, routine, scratch
from kf_estimator.core.results import INNOVATION, NIS
from kf_estimator.core.spaces import minus, plus


class SquareRootUnscentedKalmanFilter(UnscentedKalmanFilter):
    """The UKF on a Cholesky factor, which bears the square of the UKF's condition number.

    It smooths on factors too, so it is the filter for very vague priors.
    """

    @staticmethod
    def _routines() -> dict[str, object]:
        return {"predict": _predict, "update": _update, "is_factored": True}

    @property
    def factor(self) -> Array:
        """A copy of the upper triangular U (n, n) of the covariance UᵀU."""
        return given_out(self._spread.copy())

    def moments(self) -> tuple[Array, Array]:
        return self._mean.copy(), self._spread.T @ self._spread

    def set_moments(self, mean: Array, covariance: Array) -> None:
        super().set_moments(mean, square_root(covariance))

    @staticmethod
    def restart_routine() -> Routine:
        return _restart_factor

    def _linked(self, steps: Steps, inputs: Array, times: Array, dts: Array, first: int) -> Steps:
        process, given = self.process.native(self.process.domain), (inputs, times, dts, first)
        _condition_each(self.method, process, steps.means, steps.bases, steps.gains, *given)
        return steps._replace(offsets=np.zeros(steps.offsets.shape))


@routine
def _restart_factor(
    mean: Vector,
    factor: Matrix,
    stored: Indices,
    values: Vector,
    coordinates: Indices,
    block: Matrix,
) -> int:
    covariance = scratch(factor.shape)
    add_gram(covariance, 1.0, factor, factor)
    restart_one(mean, covariance, stored, values, coordinates, block)
    cholesky(factor, covariance)
    return DONE


@inner
def _triangularize(factor: Matrix, columns: Matrix) -> None:
    """Give R of the QR decomposition of columnsᵀ, which is used up.

    Modified Gram-Schmidt: its R is as accurate as Householder's, and a dependent column leaves a
    whole row of zeros, as the solvers expect.
    """
    size = len(columns)
    original = scratch(size)
    for i in range(size):
        original[i] = dot(columns[i], columns[i])
    for i in range(size):
        square = dot(columns[i], columns[i])
        if square <= 1e-29 * original[i]:
            continue
        factor[i, i] = math.sqrt(square)
        for j in range(i + 1, size):
            projection = dot(columns[i], columns[j]) / square
            factor[i, j] = projection * factor[i, i]
            add_scaled(columns[j], -projection, columns[i])


@inner
def _rank_one(factor: Matrix, weight: float, direction: Vector) -> bool:
    """UᵀU += weight · v vᵀ, by plane or hyperbolic rotations. False if that is indefinite."""
    size, sign = len(factor), math.copysign(1.0, weight)
    vector = scratch(size)
    add_scaled(vector, math.sqrt(abs(weight)), direction)
    negligible = 1e-20 * dot(flat(factor), flat(factor))
    for i in range(size):
        pivot, entry = factor[i, i], vector[i]
        square = pivot * pivot + sign * entry * entry
        if entry == 0.0 or (square <= 0.0 and entry * entry <= negligible):
            continue
        if square <= 0.0:
            return False
        radius = math.sqrt(square)
        for j in range(i, size):
            row = factor[i, j]
            factor[i, j] = (pivot * row + sign * entry * vector[j]) / radius
            vector[j] = (pivot * vector[j] - entry * row) / radius
    return True


@inner
def _factor_points(
    factor: Matrix, deviations: Matrix, weight: float, centre_weight: float, noise_factor: Matrix
) -> bool:
    """Factor the points' covariance, with noise on the leading coordinates."""
    count, size = deviations.shape
    columns, scale = scratch((size, count - 1 + len(noise_factor))), math.sqrt(weight)
    for i in range(size):
        for k in range(1, count):
            columns[i, k - 1] = scale * deviations[k, i]
    for i in range(len(noise_factor)):
        for k in range(i + 1):
            columns[i, count - 1 + k] = noise_factor[k, i]
    _triangularize(factor, columns)
    return _rank_one(factor, centre_weight, deviations[0])


@routine
def _predict(
    method: Method,
    model: NativeModel,
    mean: Vector,
    factor: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    shape = (point_count(method, model, len(factor)), len(factor))
    predicted, before, after = scratch(len(mean)), scratch(shape), scratch(shape)
    weight, centre_weight = propagate(
        method, model, mean, factor, u, t, dt, method.centred != 0, predicted, before, after
    )
    noise, noise_factor, spread = (
        scratch(factor.shape),
        scratch(factor.shape),
        scratch(factor.shape),
    )
    additive_noise(model, mean, u, t, dt, len(mean), noise)
    cholesky(noise_factor, noise)
    if not _factor_points(spread, after, weight, centre_weight, noise_factor):
        return INDEFINITE
    if len(cross):
        fill(flat(cross), 0.0)
        add_gram(cross, weight, after, before)
    return commit(mean, factor, predicted, spread)


@routine
def _update(
    method: Method,
    model: NativeModel,
    mean: Vector,
    factor: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    record: Vector,
) -> int:
    """Factor measurement and state jointly as [[A, B], [0, C]].

    Then A is the innovation's factor, the correction is Bᵀ A⁻ᵀ ν, and C is the posterior factor:
    nothing is subtracted.
    """
    states, size = len(factor), len(model.gates) - 1
    count = point_count(method, model, states)
    expected, before, after = scratch(len(z)), scratch((count, states)), scratch((count, size))
    weight, centre_weight = propagate(
        method, model, mean, factor, u, t, 0.0, False, expected, before, after
    )
    innovation, noise, noise_factor = scratch(size), scratch((size, size)), scratch((size, size))
    additive_noise(model, mean, u, t, 0.0, len(z), noise)
    if not (all_finite(flat(after)) and all_finite(flat(noise))):
        return NOT_FINITE
    minus(innovation, model.output_layout, z, expected)
    factor_present(noise_factor, noise, innovation)
    deviations, joint = scratch((count, size + states)), scratch((size + states, size + states))
    for k in range(count):
        for i in range(size):
            deviations[k, i] = 0.0 if math.isnan(innovation[i]) else after[k, i]
        assign(deviations[k, size:], before[k])
    if not _factor_points(joint, deviations, weight, centre_weight, noise_factor):
        return INDEFINITE
    if method.judge_collapse and _is_lost(joint, size) and not is_singular(noise):
        return IMPRECISE

    add_gram(noise, weight, after[1:], after[1:])  # now S, for the record alone
    add_gram(noise, centre_weight, after[:1], after[:1])
    trust = judge(model, innovation, noise, joint, record)
    if not math.isfinite(record[NIS]):
        return NOT_FINITE
    if trust == 0.0:
        return DONE
    if trust < 1.0:
        padded = scratch(size + states)
        for i in range(size):
            assign(padded, noise_factor[i])
            _rank_one(joint, 1.0 / trust - 1.0, padded)

    zero_missing(innovation)
    whiten(innovation, joint)
    corrected, step, posterior = scratch(len(mean)), scratch(states), scratch(factor.shape)
    for i in range(size):
        add_scaled(step, innovation[i], joint[i, size:])
    for i in range(states):
        assign(posterior[i], joint[size + i, size:])
    plus(corrected, model.state_layout, mean, step)
    if len(record) > INNOVATION + size + size * size:
        gain = scratch((size, states))
        _regress(gain, joint)
        report_gain(record, gain)
    return commit(mean, factor, corrected, posterior)


@inner
def _is_lost(joint: Matrix, size: int) -> bool:
    """Say whether a component's own variance, or what is left of a state's, is rounding."""
    whole, left, count = scratch(len(joint)), scratch(len(joint)), 0
    for i in range(len(joint)):
        squares = whole if i < size else left
        for j in range(len(joint)):
            squares[j] += joint[i, j] ** 2
    for j in range(len(joint)):
        count += (joint[j, j] ** 2 if j < size else left[j]) < FACTOR_RESOLUTION * whole[j]
    return count > 0


@inner
def _regress(gain: Matrix, joint: Matrix) -> None:
    """Give the transposed gain A⁻¹ B of a joint factor [[A, B], [0, C]]."""
    for i in range(len(gain)):
        assign(gain[i], joint[i, len(gain) :])
    substitute_back(gain, joint)


@inner
def _condition(
    method: Method,
    model: NativeModel,
    mean: Vector,
    factor: Matrix,
    u: Vector,
    t: float,
    dt: float,
    gain: Matrix,
) -> None:
    """Give the smoother's gain, and in place of the factor the covariance given the next state."""
    states, count = len(factor), point_count(method, model, len(factor))
    before, after, noise = scratch((count, states)), scratch((count, states)), scratch(factor.shape)
    weight, centre_weight = propagate(
        method,
        model,
        mean,
        factor,
        u,
        t,
        dt,
        method.centred != 0,
        scratch(len(mean)),
        before,
        after,
    )
    additive_noise(model, mean, u, t, dt, len(mean), noise)
    noise_factor, deviations = scratch(factor.shape), scratch((count, 2 * states))
    cholesky(noise_factor, noise)
    for k in range(count):
        assign(deviations[k], after[k])
        assign(deviations[k, states:], before[k])
    joint = scratch((2 * states, 2 * states))
    _factor_points(joint, deviations, weight, centre_weight, noise_factor)
    _regress(gain, joint)
    for i in range(states):
        assign(noise_factor[i], joint[states + i, states:])
    fill(flat(factor), 0.0)
    add_gram(factor, 1.0, noise_factor, noise_factor)


@kernel
def _condition_each(
    method: Method,
    model: NativeModel,
    means: Matrix,
    factors: Array,
    gains: Array,
    inputs: Matrix,
    times: Vector,
    dts: Vector,
    first: int,
) -> None:
    for k in range(first, len(means)):
        _condition(method, model, means[k], factors[k], inputs[k], times[k], dts[k], gains[k])
