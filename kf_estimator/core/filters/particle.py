"""The bootstrap particle filter."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kf_estimator.core.arrays import Array, Indices, as_array, require_finite
from kf_estimator.core.filters.base import DONE, NOT_FINITE, atomic
from kf_estimator.core.filters.parallel import in_parallel, shares
from kf_estimator.core.filters.resampling import SCHEMES, effective_size, normalize, resample
from kf_estimator.core.filters.weighted import Evidence, WeightedPointFilter
from kf_estimator.core.linalg import add_scaled, all_finite, fill, square_root
from kf_estimator.core.models.densities import Density, Distribution, normal_draws
from kf_estimator.core.models.evaluation import evaluate_many
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, direct, flat, kernel, scratch
from kf_estimator.core.spaces import HIGH, LOW, STORED, plus

MAX_PARTICLES = 10_000_000

_FEW, _SHARP = 50, 50.0  # so few particles left, by a measurement so sharp, are too few
_KERNEL_WIDTH = 0.5  # of the particles' own spread, when copies are parted between stages
_MOST_STAGES = 200


class ParticleFilter(WeightedPointFilter):
    """Moves samples through the process and weighs them by the measurements.

    A measurement that is far sharper than the particles are dense is applied in stages, between
    which they are drawn closer (progressive correction).

    Args:
        mean, covariance: a Gaussian prior, (n,) and (n, n); or else
        prior: any scipy.stats distribution.
        particles: how many, N.
        resampling: systematic, stratified, residual or multinomial.
        threshold: resample when the effective size falls below this share of the particles.
        roughening: K of Gordon's jitter after resampling, often 0.2; constants need some.
        seed: of the random numbers.
        time: of the prior, in seconds.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        prior: Distribution | None = None,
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
            density = Density(prior, self.space.size)
            self._start_from(lambda: density.sample(self._count, self._generators[0]))
        elif prior is None and mean is not None and covariance is not None:
            self.reset(mean, covariance)
        else:
            raise ValueError("give either a mean and a covariance, or a prior")

    @property
    def points(self) -> Array:
        """The particles (N, n). They can be assigned, or changed in place."""
        self._moments = None
        return self._points

    @points.setter
    def points(self, points: ArrayLike) -> None:
        given = require_finite(as_array(points, "the points"), "the points")
        if given.shape != self._points.shape:
            raise ValueError(f"the points must have shape {self._points.shape}, not {given.shape}")
        self._points, self._moments = given, None

    @property
    def effective_size(self) -> float:
        """How many particles of equal weight would be as good."""
        return effective_size(self._weights)

    def copy(self) -> ParticleFilter:
        twin = super().copy()
        twin._generators, twin._points = copy.deepcopy(self._generators), self._points.copy()
        return twin

    def _undoer(self) -> Callable[[], None]:
        undo_arrays = super()._undoer()
        states = [each.bit_generator.state for each in self._generators]

        def undo() -> None:
            undo_arrays()
            for generator, state in zip(self._generators, states, strict=True):
                generator.bit_generator.state = state

        return undo

    def _move_to(self, mean: Array) -> None:
        self._points = self.space.plus(mean, self.space.minus(self._points, self.moments()[0]))
        self._confine(self._points)
        self._moments = None

    def set_moments(self, mean: Array, covariance: Array) -> None:
        def draw() -> Array:
            points = np.tile(mean, (self._count, 1))
            self._jitter(points, covariance)
            return points

        self._start_from(draw)

    def _start_from(self, draw: Callable[[], Array]) -> None:
        """Take the prior's samples, and draw again for those that are out of bounds."""
        points = draw()
        for _ in range(100 if len(self.space.bounds) else 0):
            if not (outside := self._confine(points)).any():
                break
            points[outside] = draw()[outside]
        self._confine(points)
        self._set_points(points)

    def _confine(self, points: Array) -> NDArray[np.bool_]:
        """Stop points at the bounds, and say which were beyond."""
        bounds = self.space.bounds
        values = points[:, (places := bounds[:, STORED].astype(int))]
        points[:, places] = inside = values.clip(bounds[:, LOW], bounds[:, HIGH])
        return np.asarray((inside != values).any(axis=1))

    def _resolve(self, evidence: Evidence, log_likelihoods: Array, sharpness: float) -> float:
        before = self._weights, self._log_weights
        log_density = self._absorb(log_likelihoods)
        enough = min(_FEW, self._count / 20)
        if sharpness < _SHARP or (log_density > -math.inf and self.effective_size >= enough):
            return log_density
        if np.count_nonzero(log_likelihoods > -math.inf) < enough:  # no power of it is any wider
            return -math.inf
        self._weights, self._log_weights = before
        left, log_density = 1.0, 0.0
        for _ in range(_MOST_STAGES):
            power = self._bearable_power(log_likelihoods, left)
            log_density += self._absorb(power * log_likelihoods)
            if power == left:
                return log_density
            left -= power
            self._draw_closer()
            log_likelihoods = self._weigh(self._points, evidence)[1]
        return -math.inf

    def _bearable_power(self, log_likelihoods: Array, most: float) -> float:
        """Return a power of the likelihood that leaves half of the particles that it can leave."""
        possible = np.where(log_likelihoods > -math.inf, self._log_weights, -math.inf)
        if not (weights := normalize(possible)[0]).any():
            return most
        power, wanted = most, effective_size(weights) / 2
        while effective_size(normalize(self._log_weights + power * log_likelihoods)[0]) < wanted:
            power /= 2
        return power

    def _draw_closer(self) -> None:
        """Resample, and part the copies in a way that keeps mean and covariance (Liu and West)."""
        mean, covariance = self.moments()
        chosen = self._points[resample(self._weights, self._generators[0])]
        shrunk = math.sqrt(1 - _KERNEL_WIDTH**2) * self.space.minus(chosen, mean)
        points = self.space.plus(mean, shrunk)
        self._jitter(points, _KERNEL_WIDTH**2 * covariance)
        self._confine(points)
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
        points = self._points.take(
            resample(self._weights, self._generators[0], self._scheme), axis=0
        )
        if self._roughening:
            extent = np.ptp(self.space.minus(points, self.moments()[0]), axis=0)
            sigmas = self._roughening * extent * self._count ** (-1 / self.space.dimension)
            self._jitter(points, np.diag(sigmas**2))
        return points

    @atomic
    def _predict(self, dt: float, u: Array) -> int:
        # Resampling waits until now, so that the estimate after an update has the full weights.
        process, generator = self.process, self._generators[0]
        is_degenerate = self.effective_size < self._threshold * self._count
        points = self._resampled() if is_degenerate else self._points
        drawn = None if process.density is None else process.density.sample(self._count, generator)
        if not process.is_additive:
            if drawn is None:
                shape = (self._count, len(process.noise))
                drawn = generator.standard_normal(shape) @ square_root(process.noise)
            points, drawn = np.hstack([points, drawn]), None
        native, moved = process.native(process.domain), np.empty(self._points.shape)
        points = np.ascontiguousarray(points, float)

        def move(rows: slice) -> None:
            direct(evaluate_many)(native, points[rows], u, self.time, float(dt), moved[rows])
            if drawn is not None:
                directly = np.eye(drawn.shape[1], self.space.dimension)
                _scatter(moved[rows], self.space.layout, drawn[rows].T.copy(), directly)

        if not self._jitter(moved, self._added_noise(u, dt), move):
            return NOT_FINITE
        if len(self.space.bounds):
            self._confine(moved)
        if is_degenerate:
            self._set_points(moved)
        else:
            self._points, self._moments = moved, None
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
