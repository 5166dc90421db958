"""The bootstrap particle filter."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.filters.base import DONE, NOT_FINITE
from kf_estimator.core.filters.parallel import in_parallel, shares
from kf_estimator.core.filters.resampling import SCHEMES, effective_size, resample
from kf_estimator.core.filters.weighted import WeightedPointFilter
from kf_estimator.core.linalg import add_scaled, all_finite, fill, square_root
from kf_estimator.core.models.base import ProcessModel
from kf_estimator.core.models.densities import Density, normal_draws
from kf_estimator.core.models.evaluation import evaluate_many
from kf_estimator.core.native import Matrix, flat, kernel, scratch
from kf_estimator.core.spaces import plus

MAX_PARTICLES = 10_000_000


class ParticleFilter(WeightedPointFilter):
    """Moves samples through the process and weighs them by the measurements.

    Args:
        mean, covariance: a Gaussian prior; or else
        prior: any scipy.stats distribution.
        resampling: systematic, stratified, residual or multinomial.
        threshold: resample when the effective size falls below this share of the particles.
        roughening: K of Gordon's jitter after resampling, often 0.2; constants need some.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        prior: Any = None,
        particles: int = 1000,
        resampling: str = "systematic",
        threshold: float = 0.5,
        roughening: float = 0.0,
        seed: int = 0,
        time: float = 0.0,
    ) -> None:
        super().__init__(process, time)
        if not 2 <= particles <= MAX_PARTICLES:
            raise ValueError(f"particles must be 2 to {MAX_PARTICLES}, not {particles}")
        if resampling not in SCHEMES:
            raise ValueError(f"resampling is one of {', '.join(SCHEMES)}, not {resampling!r}")
        if not (0 <= threshold <= 1 and roughening >= 0):
            raise ValueError("threshold is a share from 0 to 1, and roughening is not negative")
        self._count, self._scheme = int(particles), resampling
        self._threshold, self._roughening = threshold, roughening
        seeds = np.random.SeedSequence(seed).spawn(len(shares(self._count)))
        self._generators = [np.random.Generator(np.random.SFC64(each)) for each in seeds]
        if prior is not None and mean is None and covariance is None:
            self._set_points(Density(prior, self.space.size).sample(particles, self._generators[0]))
        elif prior is None and mean is not None and covariance is not None:
            self.reset(mean, covariance)
        else:
            raise ValueError("give either a mean and a covariance, or a prior")

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights)

    def copy(self) -> ParticleFilter:
        twin = super().copy()
        twin._generators = copy.deepcopy(self._generators)
        return twin

    def set_moments(self, mean: Array, covariance: Array) -> None:
        points = np.tile(mean, (self._count, 1))
        self._jitter(points, covariance)
        self._set_points(points)

    def _jitter(
        self, points: Array, covariance: Array, first: Callable[[slice], object] = lambda rows: None
    ) -> bool:
        """Add Gaussian noise in place, after `first`; say whether the points are all finite."""
        factor = square_root(covariance)
        factor = factor[factor.diagonal() != 0]

        def jitter(number: int, rows: slice) -> bool:
            first(rows)
            draws = normal_draws(self._generators[number], len(factor), rows.stop - rows.start)
            return _scatter(points[rows], self.space.layout, draws, factor)

        return all(in_parallel(jitter, len(points)))

    def _resampled(self) -> Array:
        points = self.points.take(resample(self.weights, self._generators[0], self._scheme), axis=0)
        if self._roughening:
            extent = np.ptp(self.space.minus(points, self.mean), axis=0)
            sigmas = self._roughening * extent * self._count ** (-1 / self.space.dimension)
            self._jitter(points, np.diag(sigmas**2))
        return points

    def _predict(self, dt: float, u: Array) -> int:
        # Resampling waits until now, so that the estimate after an update has the full weights.
        process, generator = self.process, self._generators[0]
        is_degenerate = self.effective_size < self._threshold * self._count
        points = self._resampled() if is_degenerate else self.points
        drawn = None if process.density is None else process.density.sample(self._count, generator)
        if not process.is_additive:
            if drawn is None:
                shape = (self._count, len(process.noise))
                drawn = generator.standard_normal(shape) @ square_root(process.noise)
            points, drawn = np.hstack([points, drawn]), None
        native, moved = process.native(process.domain), np.empty(self.points.shape)

        def move(rows: slice) -> None:
            evaluate_many(native, points[rows], u, self.time, float(dt), moved[rows])
            if drawn is not None:
                directly = np.eye(drawn.shape[1], self.space.dimension)
                _scatter(moved[rows], self.space.layout, drawn[rows].T.copy(), directly)

        if not self._jitter(moved, self._added_noise(u, dt), move):
            return NOT_FINITE
        if is_degenerate:
            self._set_points(moved)
        else:
            self.points, self._moments = moved, None
        return DONE


@kernel
def _scatter(points: Matrix, layout: Indices, draws: Matrix, factor: Matrix) -> bool:
    """Move each point by its column of `draws`, in the directions that are the factor's rows."""
    if len(layout):
        step = scratch(factor.shape[1])
        for k in range(len(points)):
            fill(step, 0.0)
            for i in range(len(factor)):
                add_scaled(step, draws[i, k], factor[i])
            plus(points[k], layout, points[k], step)
    else:  # the same, with the long loop innermost
        for i in range(len(factor)):
            for j in range(factor.shape[1]):
                for k in range(len(points) if factor[i, j] else 0):
                    points[k, j] += factor[i, j] * draws[i, k]
    return all_finite(flat(points))
