"""The square-root unscented Kalman filter."""

from __future__ import annotations

import math

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.filters.base import DONE, INDEFINITE, NOT_FINITE
from kf_estimator.core.filters.gaussian import Method, commit, restart_one
from kf_estimator.core.filters.innovation import factor_present, judge, zero_missing
from kf_estimator.core.filters.sigma_points import point_count, propagate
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
    whiten,
)
from kf_estimator.core.models.evaluation import NativeModel, additive_noise
from kf_estimator.core.native import Matrix, Routine, Vector, flat, inner, routine, scratch
from kf_estimator.core.results import NIS
from kf_estimator.core.spaces import minus, plus


class SquareRootUnscentedKalmanFilter(UnscentedKalmanFilter):
    """The UKF on a Cholesky factor, which bears the square of the UKF's condition number."""

    @staticmethod
    def _routines() -> dict[str, int]:
        return {"predict": _predict.address, "update": _update.address, "is_factored": True}

    @property
    def factor(self) -> Array:
        """The upper triangular U of the covariance UᵀU."""
        return self._spread.copy()

    def moments(self) -> tuple[Array, Array]:
        return self._mean.copy(), self._spread.T @ self._spread

    def set_moments(self, mean: Array, covariance: Array) -> None:
        super().set_moments(mean, square_root(covariance))

    @staticmethod
    def restart_routine() -> Routine:
        return _restart_factor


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
    states, size = len(factor), int(math.sqrt(len(record) - 4))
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
    return commit(mean, factor, corrected, posterior)
