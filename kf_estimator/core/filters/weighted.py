"""What particle and grid filters share: a belief made of weighted points, and Bayes' rule on it."""

from __future__ import annotations

import math
import warnings

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.errors import LostTrackWarning
from kf_estimator.core.filters.base import DONE, NOT_FINITE, Filter
from kf_estimator.core.filters.extended import ExtendedKalmanFilter
from kf_estimator.core.filters.innovation import (
    factor_present,
    judge,
    log_kernel,
    log_normalizer,
)
from kf_estimator.core.filters.parallel import in_parallel
from kf_estimator.core.filters.resampling import normalize
from kf_estimator.core.linalg import add_scaled, dot, fill, whiten
from kf_estimator.core.models.base import MeasurementModel
from kf_estimator.core.models.evaluation import (
    NativeModel,
    additive_noise_at,
    count_rotations,
    evaluate_many,
)
from kf_estimator.core.models.functions import Role
from kf_estimator.core.native import Matrix, Vector, call, kernel, scratch
from kf_estimator.core.results import DEGREES_OF_FREEDOM, LOG_LIKELIHOOD, NIS, WEIGHT
from kf_estimator.core.spaces import BLOCK, minus, minus_each

_UNDERFLOW = math.log(5e-324)


class WeightedPointFilter(Filter):
    """Its arrays are replaced and never changed, so copies may share them."""

    points: Array
    weights: Array
    _log_weights: Array
    _moments: tuple[Array, Array] | None
    recoveries = 0
    """How often no point could explain a measurement."""

    def _set_points(self, points: Array, weights: Array | None = None) -> None:
        count = len(points)
        self.points, self._moments = points, None
        if weights is None:
            self.weights = np.full(count, 1 / count)
            self._log_weights = np.full(count, -math.log(count))
        else:
            self.weights = weights / weights.sum()
            with np.errstate(divide="ignore"):
                self._log_weights = np.log(self.weights)

    def moments(self) -> tuple[Array, Array]:
        if self._moments is None:
            self._moments = self.space.moments(self.points, self.weights)
        return self._moments[0].copy(), self._moments[1].copy()

    def _added_noise(self, u: Array, dt: float) -> Array:
        """Return the covariance of the process's Gaussian noise, taken at the mean."""
        process, size = self.process, self.space.dimension
        native = process.native(process.domain)
        if process.density is not None and process.is_additive:
            native = native.replace(noise=np.zeros((size, size)))
        varies = process.noise_per_second or native.noise_function or native.max_step
        state, noise = self.mean if varies else self.points[0], np.zeros((size, size))
        additive_noise_at(native, state, u, self.time, float(dt), self.space.size, noise)
        return noise

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        domain, points = self.process.domain, self.points
        native, noise = model.native(domain), model.noise
        images, log_likelihoods = np.empty((len(points), len(z))), np.empty(len(points))

        def weigh(number: int, rows: slice) -> int:
            evaluate_many(native, points[rows], u, self.time, 0.0, images[rows])
            if model.density is None:
                return _weigh(log_likelihoods[rows], native, images[rows], z)
            log_likelihoods[rows] = model.density.log_density(model.space.minus(z, images[rows]))
            return len(noise)

        if model.is_additive and Role.NOISE not in model.roles:
            rank = max(in_parallel(weigh, len(points)))
        else:
            noise = model.linearize(domain, self.mean, u, self.time)[2]
            rank = _weigh_each(log_likelihoods, native, points, z, u, self.time, images, len(noise))
        expected, spread = model.space.moments(images, self.weights)
        if not np.isfinite(spread).all() or np.isinf(z).any():
            return NOT_FINITE
        # Noise of infinite variance leaves NIS and the gate without meaning, and both zero.
        _judge(native, z, expected, spread + np.where(np.isnan(noise), 1e300, noise), record)
        if record[WEIGHT] == 0.0:
            return DONE

        log_weights = self._log_weights + log_likelihoods
        weights, record[LOG_LIKELIHOOD] = normalize(log_weights)
        is_exact = rank < record[DEGREES_OF_FREEDOM]
        if is_exact or not record[LOG_LIKELIHOOD] > _UNDERFLOW:
            return self._recover(model, z, u, record, is_exact)
        self.weights, self._log_weights, self._moments = weights, log_weights, None
        return DONE

    def _recover(
        self, model: MeasurementModel, z: Array, u: Array, record: Array, is_exact: bool
    ) -> int:
        """Start again from a Kalman update of the points' moments, widened to reach z.

        An exact measurement (R = 0) takes this way too, since no point ever meets it.
        """
        mean, covariance = self.moments()
        if not is_exact:
            self.recoveries += 1
            warnings.warn(
                "no particle or cell can explain a measurement, so the filter starts again near"
                " it. If this recurs, raise the noise or the number of points, or set a gate.",
                LostTrackWarning,
                stacklevel=4,
            )
            covariance += np.diag(1e-12 * (1 + covariance.diagonal()))
            covariance *= max(1.0, record[NIS] / max(1.0, record[DEGREES_OF_FREEDOM]))
        kalman = ExtendedKalmanFilter(self.process, mean, covariance, iterations=10, time=self.time)
        update = kalman.update(model.with_outlier_rule(), z, u)
        if is_exact or not math.isfinite(record[LOG_LIKELIHOOD]):
            record[LOG_LIKELIHOOD] = update.log_likelihood if is_exact else _UNDERFLOW
        self.set_moments(*kalman.moments())
        return DONE


@kernel
def _judge(model: NativeModel, z: Vector, expected: Vector, spread: Matrix, record: Vector) -> None:
    innovation, factor = scratch(len(spread)), scratch(spread.shape)
    minus(innovation, model.output_layout, z, expected)
    factor_present(factor, spread, innovation)
    judge(model, innovation, spread, factor, record)


@kernel
def _weigh(log_likelihoods: Vector, model: NativeModel, images: Matrix, z: Vector) -> int:
    """Weigh by Gaussian or Student noise, and return its rank."""
    size, layout, tail = len(model.noise), model.output_layout, model.tail
    missing, factor, residuals = scratch(size), scratch((size, size)), scratch((size, BLOCK))
    minus(missing, layout, z, z)
    factor_present(factor, model.noise, missing)
    constant, rank = log_normalizer(factor, size, tail)
    for start in range(0, len(images), BLOCK):
        squares = log_likelihoods[start : start + BLOCK]
        minus_each(residuals, layout, images[start : start + BLOCK], z)
        fill(squares, 0.0)
        for i in range(size):  # whitens the whole block, a component at a time
            row, scale = residuals[i], 1.0 / factor[i, i]
            for j in range(i + 1, size):
                if factor[i, j] != 0.0:
                    add_scaled(residuals[j], -factor[i, j] * scale, row)
            for k in range(len(squares) if factor[i, i] else 0):
                squares[k] += (row[k] * scale) ** 2
        for k in range(len(squares)):
            squares[k] = constant + log_kernel(squares[k], rank, tail)
    return rank


@kernel
def _weigh_each(
    log_likelihoods: Vector,
    model: NativeModel,
    points: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    images: Matrix,
    size: int,
) -> int:
    """Weigh by noise that depends on the state, linearised at each point."""
    states, highest_rank = points.shape[1] - count_rotations(model.state_layout), 0
    residual, factor, noise = scratch(size), scratch((size, size)), scratch((size, size))
    jacobian, no_scale = scratch((size, states)), scratch((states, states))
    for k in range(len(points)):
        call(model.linearize, model, points[k], no_scale, u, t, 0.0, images[k], jacobian, noise)
        minus(residual, model.output_layout, z, images[k])
        factor_present(factor, noise, residual)
        constant, rank = log_normalizer(factor, size, model.tail)
        whiten(residual, factor)
        log_likelihoods[k] = constant + log_kernel(dot(residual, residual), rank, model.tail)
        highest_rank = max(highest_rank, rank)
    return highest_rank
