"""What particle and grid filters share: a belief made of weighted points, and Bayes' rule on it."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_vector
from kf_estimator.core.assignment import given_out
from kf_estimator.core.errors import LostTrackWarning
from kf_estimator.core.filters.base import DONE, NOT_FINITE, Filter, atomic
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
from kf_estimator.core.models.evaluation import (
    NativeModel,
    count_rotations,
    evaluate_many,
)
from kf_estimator.core.models.functions import Role
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.native import Matrix, Vector, call, direct, kernel, scratch
from kf_estimator.core.results import DEGREES_OF_FREEDOM, LOG_LIKELIHOOD, NIS, WEIGHT
from kf_estimator.core.spaces import BLOCK, minus, minus_each

_UNDERFLOW = math.log(5e-324)
AnyWeighted = TypeVar("AnyWeighted", bound="WeightedPointFilter")


class Evidence(NamedTuple):
    """A measurement, as an update is given it."""

    model: MeasurementModel
    z: Array
    u: Array


class WeightedPointFilter(Filter):
    """A filter whose belief is N weighted points."""

    _points: Array
    _weights: Array
    _log_weights: Array
    _moments: tuple[Array, Array] | None
    recoveries = 0
    """How often no point could explain a measurement."""

    @property
    def weights(self) -> Array:
        """A copy of the points' weights (N,), which sum to one. It can be assigned as a whole."""
        return given_out(self._weights.copy())

    @weights.setter
    def weights(self, weights: ArrayLike) -> None:
        given = as_vector(weights, "the weights", len(self._points))
        if not ((given >= 0).all() and 0 < given.sum() < math.inf):
            raise ValueError("the weights must be finite, not negative, and not all zero")
        self._set_points(self._points, given)

    def _set_points(self, points: Array, weights: Array | None = None) -> None:
        count = len(points)
        self._points, self._moments = points, None
        if weights is None:
            self._weights = np.full(count, 1 / count)
            self._log_weights = np.full(count, -math.log(count))
        else:
            self._weights = weights / weights.sum()
            with np.errstate(divide="ignore"):
                self._log_weights = np.log(self._weights)

    def moments(self) -> tuple[Array, Array]:
        if self._moments is None:
            self._moments = self.space.moments(self._points, self._weights)
        return self._moments[0].copy(), self._moments[1].copy()

    def _added_noise(self, u: Array, dt: float) -> Array:
        """Return the covariance of the process's Gaussian noise, taken at the mean."""
        process = self.process
        native = process.native(process.domain)
        varies = native.noise_per_second or native.noise_function or native.max_step
        state = self.moments()[0] if varies else self._points[0]
        return process.gaussian_noise(process.domain, state, u, self.time, dt)

    def _weigh(self, points: Array, evidence: Evidence) -> tuple[Array, Array, int]:
        """Return each point's expected measurement and log-likelihood, and the noise's rank."""
        (model, z, u), size = evidence, evidence.model.space.dimension
        native = model.native(self.process.domain)
        images, log_likelihoods = np.empty((len(points), len(z))), np.empty(len(points))
        points = np.ascontiguousarray(points, float)

        def weigh(number: int, rows: slice) -> int:
            direct(evaluate_many)(native, points[rows], u, self.time, 0.0, images[rows])
            if model.density is None:
                return direct(_weigh)(log_likelihoods[rows], native, images[rows], z)
            log_likelihoods[rows] = model.density.log_density(model.space.minus(z, images[rows]))
            return size

        if model.is_additive and Role.NOISE not in model.roles:
            rank = max(in_parallel(weigh, len(points)))
        else:
            rank = _weigh_each(log_likelihoods, native, points, z, u, self.time, images, size)
        return images, log_likelihoods, rank

    def _absorb(self, log_likelihoods: Array) -> float:
        """Apply Bayes' rule, and return the log of the measurement's density."""
        log_weights = self._log_weights + log_likelihoods
        weights, log_density = normalize(log_weights)
        self._weights, self._log_weights, self._moments = weights, log_weights, None
        return log_density

    def _resolve(self, evidence: Evidence, log_likelihoods: Array, sharpness: float) -> float:
        """As `_absorb`, with points that are dense enough for the result.

        `sharpness` is how many times the measurement narrows what the points expect of it.
        """
        raise NotImplementedError

    @atomic
    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        domain, noise, evidence = self.process.domain, model.noise, Evidence(model, z, u)
        images, log_likelihoods, rank = self._weigh(self._points, evidence)
        if not model.is_additive or Role.NOISE in model.roles:
            noise = model.linearize(domain, self.moments()[0], u, self.time)[2]
            if (
                np.isnan(log_likelihoods).any()
                or np.isnan(noise).any() > np.isnan(model.noise).any()
            ):
                return NOT_FINITE
        expected, spread = model.space.moments(images, self._weights)
        if not np.isfinite(spread).all() or np.isinf(z).any():
            return NOT_FINITE
        # Noise of infinite variance leaves NIS and the gate without meaning, and both zero.
        noise = np.where(np.isnan(noise), 1e300, noise)
        sharpness = _judge(model.native(domain), z, expected, spread + noise, noise, record)
        if record[WEIGHT] == 0.0:
            return DONE
        if rank < record[DEGREES_OF_FREEDOM]:
            return self._recover(model, z, u, record, is_exact=True)
        before = self.__dict__.copy()
        record[LOG_LIKELIHOOD] = self._resolve(evidence, log_likelihoods, sharpness)
        if record[LOG_LIKELIHOOD] > _UNDERFLOW:
            return DONE
        self.__dict__ = before
        return self._recover(model, z, u, record, is_exact=False)

    def _warn(self, problem: str) -> None:
        self.recoveries += 1
        warnings.warn(problem, LostTrackWarning, stacklevel=6)

    def _recover(
        self, model: MeasurementModel, z: Array, u: Array, record: Array, is_exact: bool
    ) -> int:
        """Start again from a Kalman update of the points' moments, widened to reach z.

        An exact measurement (R = 0) takes this way too, since no point ever meets it.
        """
        mean, covariance = self.moments()
        if not is_exact:
            self._warn(
                "no particle or cell can explain a measurement, so the filter starts again near"
                " it. If this recurs, raise the noise or the number of points, or set a gate."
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
def judge_moments(model: NativeModel, innovation: Vector, spread: Matrix, record: Vector) -> None:
    """Fill the record of an update by a belief that is no single Gaussian."""
    factor = scratch(spread.shape)
    factor_present(factor, spread, innovation)
    judge(model, innovation, spread, factor, record)


@kernel
def _judge(
    model: NativeModel, z: Vector, expected: Vector, spread: Matrix, noise: Matrix, record: Vector
) -> float:
    """Fill the record, and return the volume of the innovation's spread over that of the noise."""
    innovation, wide, narrow = scratch(len(spread)), scratch(spread.shape), scratch(spread.shape)
    minus(innovation, model.output_layout, z, expected)
    judge_moments(model, innovation, spread, record)
    factor_present(wide, spread, innovation)
    factor_present(narrow, noise, innovation)
    ratio = 1.0
    for i in range(len(spread)):
        ratio *= max(1.0, wide[i, i] / narrow[i, i]) if narrow[i, i] > 0.0 else 1.0
    return ratio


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
