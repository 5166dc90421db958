"""Beliefs with several hypotheses, each of which is a Kalman filter."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import NO_MATRIX, Array, Indices
from kf_estimator.core.assignment import given_out
from kf_estimator.core.errors import LostTrackWarning
from kf_estimator.core.filters.base import DONE, Filter, atomic
from kf_estimator.core.filters.extended import ExtendedKalmanFilter
from kf_estimator.core.filters.gaussian import restart_one
from kf_estimator.core.filters.method import Method
from kf_estimator.core.filters.resampling import effective_size, normalize, resample
from kf_estimator.core.linalg import square_root
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, Vector, call, kernel
from kf_estimator.core.results import DEGREES_OF_FREEDOM, LOG_LIKELIHOOD, NIS, WEIGHT

AnyMixture = TypeVar("AnyMixture", bound="GaussianSumFilter")

_NEGLIGIBLE_WEIGHT = 1e-9
_PLAUSIBLE_SHARE = 1e-3  # of the heaviest hypothesis's weight
_ENOUGH, _TOO_FEW = 10.0, 2.0  # effective particles


class GaussianSumFilter(Filter):
    """A weighted bank of extended Kalman filters; a hypothesis is dropped when refuted."""

    def __init__(
        self, process: ProcessModel, mean: ArrayLike, covariance: ArrayLike, *, time: float = 0.0
    ) -> None:
        super().__init__(process, time)
        self._kalman = ExtendedKalmanFilter(process, mean, covariance)
        self._method = self._kalman.method
        self.reset(mean, covariance)

    def set_hypotheses(self, means: Array, covariances: Array, weights: Array) -> None:
        count, size, dimension = len(weights), self.space.size, self.space.dimension
        if (means.shape, covariances.shape) != ((count, size), (count, dimension, dimension)):
            raise ValueError(f"each of the {count} weights needs a mean and a covariance")
        self._means = np.ascontiguousarray(means, float)
        self._covariances = np.ascontiguousarray(covariances, float)
        self._weights = weights / weights.sum()
        self._summed: Array | None = None  # the covariances for which `_moments` holds

    @property
    def means(self) -> Array:
        """A copy of each hypothesis's mean, (N, n)."""
        return given_out(self._means.copy())

    @property
    def covariances(self) -> Array:
        """A copy of each hypothesis's covariance, (N, n, n)."""
        return given_out(self._covariances.copy())

    @property
    def weights(self) -> Array:
        """A copy of the hypotheses' weights (N,), which sum to one."""
        return given_out(self._weights.copy())

    def set_moments(self, mean: Array, covariance: Array) -> None:
        self.set_hypotheses(mean[None], covariance[None], np.ones(1))

    def moments(self) -> tuple[Array, Array]:
        if self._summed is not self._covariances:
            mean, between = self.space.moments(self._means, self._weights)
            within = np.einsum("k,kij->ij", self._weights, self._covariances)
            self._summed, self._moments = self._covariances, (mean, between + within)
        return self._moments[0].copy(), self._moments[1].copy()

    def merged(self) -> ExtendedKalmanFilter:
        """Return one Kalman filter with the same mean and covariance."""
        merged = self._kalman.copy()
        merged.process, merged.time = self.process, self.time
        merged.set_moments(*self.moments())
        return merged

    def _restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        self._means, self._covariances = self._means.copy(), self._covariances.copy()
        _restart_each(self._means, self._covariances, stored, values, coordinates, block)

    def _predict(self, dt: float, u: Array) -> int:
        means, covariances = self._means.copy(), self._covariances.copy()
        model = self.process.native(self.process.domain)
        status = _predict_each(
            self._method, model, means, covariances, u, self.time, float(dt), NO_MATRIX
        )
        if status == DONE:
            self._means, self._covariances = means, covariances
        return status

    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        """Report the hypothesis that explains z best. The gate rejects only what none explains."""
        means, covariances = self._means.copy(), self._covariances.copy()
        records = np.empty((len(means), len(record)))
        native = model.native(self.process.domain)
        status = _update_each(self._method, native, means, covariances, z, u, self.time, records)
        if status:
            return status
        # To a hypothesis that rejects z it is an outlier, no less likely than at the gate.
        nis = records[:, NIS]
        excess = np.maximum(nis - native.gates[int(records[0, DEGREES_OF_FREEDOM])], 0.0)
        log_likelihoods = records[:, LOG_LIKELIHOOD] + (0.0 if native.tail else excess / 2)
        log_weights = np.log(self._weights) + log_likelihoods
        weights, log_likelihood = normalize(log_weights)
        plausible = self._weights >= _PLAUSIBLE_SHARE * self._weights.max()
        record[:] = records[np.where(plausible, nis, np.inf).argmin()]
        record[LOG_LIKELIHOOD] = log_likelihood
        if record[WEIGHT] > 0:
            alive = weights > _NEGLIGIBLE_WEIGHT
            if not alive.all():
                means, covariances, weights = means[alive], covariances[alive], weights[alive]
            self.set_hypotheses(means, covariances, weights)
        return DONE


class MarginalizedParticleFilter(GaussianSumFilter):
    """A particle filter that samples a few states, and leaves the rest to a Kalman filter each.

    Sampling every state collapses under a precise, fast sensor. Here a particle is a Gaussian
    that is narrow in the sampled states. Drawing δ ~ N(0, C) turns N(m, P) into N(m + δ, P − C)
    without changing what the particles stand for. That is done when a sampled state outgrows its
    width, so that linearisation holds, and after resampling, so that copies part.

    Args:
        mean, covariance, time: as for `ExtendedKalmanFilter`.
        sampled: for each sampled state, the largest sigma that one particle may carry.
        particles, threshold, seed: as for `ParticleFilter`.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        sampled: Mapping[str, float],
        particles: int = 100,
        threshold: float = 0.5,
        seed: int = 0,
        time: float = 0.0,
    ) -> None:
        if particles < 2 or not sampled or min(sampled.values()) <= 0:
            raise ValueError("it takes at least 2 particles, and sampled states of positive width")
        super().__init__(process, mean, covariance, time=time)
        self._sampled = np.array([self.space.index(name) for name in sampled])
        self._limits = np.square(list(sampled.values()))
        self._count, self._threshold = particles, threshold
        self._seed, self._draws = seed, 0

    @atomic
    def _update(self, model: MeasurementModel, z: Array, u: Array, record: Array) -> int:
        if not self.process.is_guarded or effective_size(self._weights) < _ENOUGH:
            return super()._update(model, z, u, record)
        whole = self.merged()
        status = super()._update(model, z, u, record)
        if status or (record[WEIGHT] > 0 and effective_size(self._weights) >= _TOO_FEW):
            return status
        update = whole.update(model, z, u)
        if update.accepted and update.nis < record[NIS]:  # so it fell between the particles
            warnings.warn(
                "the particles are too far apart for a measurement, so the filter goes on from a"
                " Kalman update of them all. Narrow the prior, or use more or wider particles.",
                LostTrackWarning,
                stacklevel=4,
            )
            record[:] = update.record
            self.set_moments(*whole.moments())
        return DONE

    @atomic
    def _predict(self, dt: float, u: Array) -> int:
        if len(self._weights) == 1 or effective_size(self._weights) < self._threshold * self._count:
            self._renew()
        variances = self._covariances[:, self._sampled, self._sampled].max(axis=0)
        is_wide = variances > self._limits
        if is_wide.any():
            shares = 0.5 * self._limits[is_wide] / variances[is_wide]  # floored, against rounding
            self._sample(self._sampled[is_wide], np.maximum(shares, 1e-6))
        return super()._predict(dt, u)

    def _renew(self) -> None:
        """Resample. Particles that fit into one are merged first, which loses none of their spread.

        Each resampling would else narrow the biases that the particles stand for, for good.
        """
        mean, covariance = self.moments()
        if (covariance.diagonal()[self._sampled] <= self._limits).all():
            self.set_moments(mean, covariance)
        chosen = resample(self._weights, self._generator(), count=self._count)
        self.set_hypotheses(self._means[chosen], self._covariances[chosen], np.ones(self._count))
        self._sample(self._sampled, np.full(len(self._sampled), 0.75))

    def _generator(self) -> np.random.Generator:
        """Count draws instead of keeping a generator, so that a copy repeats them."""
        self._draws += 1
        return np.random.default_rng((self._seed, self._draws))

    def _sample(self, coordinates: Indices, kept_shares: Array) -> None:
        """Draw each coordinate in turn, leaving that share of its variance in the particle."""
        generator, covariances = self._generator(), self._covariances.copy()
        steps = np.zeros(covariances.shape[:2])
        # Draws without a mean or a spread of their own add the least Monte Carlo error.
        draws = generator.standard_normal((len(steps), len(coordinates)))
        draws -= self._weights @ draws
        if effective_size(self._weights) > 3 * len(coordinates):
            draws = draws @ np.linalg.inv(square_root((draws.T * self._weights) @ draws))
        for index, kept, draw in zip(coordinates, kept_shares, draws.T, strict=True):
            variances = covariances[:, index, index]
            sigmas = np.sqrt(np.where(variances > 0, variances, np.inf))
            directions = math.sqrt(1 - kept) * covariances[:, index] / sigmas[:, None]
            steps += draw[:, None] * directions
            covariances -= directions[:, :, None] * directions[:, None, :]
        self._means, self._covariances = self.space.plus(self._means, steps), covariances


@kernel
def _predict_each(
    method: Method,
    model: NativeModel,
    means: Matrix,
    covariances: Array,
    u: Vector,
    t: float,
    dt: float,
    no_cross: Matrix,
) -> int:
    for k in range(len(means)):
        status = call(method.predict, method, model, means[k], covariances[k], u, t, dt, no_cross)
        if status:
            return int(status)
    return DONE


@kernel
def _update_each(
    method: Method,
    model: NativeModel,
    means: Matrix,
    covariances: Array,
    z: Vector,
    u: Vector,
    t: float,
    records: Matrix,
) -> int:
    for k in range(len(means)):
        status = call(method.update, method, model, means[k], covariances[k], z, u, t, records[k])
        if status:
            return int(status)
    return DONE


@kernel
def _restart_each(
    means: Matrix,
    covariances: Array,
    stored: Indices,
    values: Vector,
    coordinates: Indices,
    block: Matrix,
) -> None:
    for k in range(len(means)):
        restart_one(means[k], covariances[k], stored, values, coordinates, block)
