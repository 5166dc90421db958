"""Drawing noise, and densities that are not Gaussian."""

from __future__ import annotations

from typing import Protocol, TypeGuard

import numpy as np

from kf_estimator.core.arrays import Array


def normal_draws(generator: np.random.Generator, rows: int, columns: int) -> Array:
    """Draw by Box and Muller's method, in single precision, where numpy has vector instructions.

    That takes a third less time than `standard_normal`; the tails end at 5.8 sigmas.
    """
    pairs = (rows * columns + 1) // 2
    radii, angles = generator.random((2, pairs), np.float32)
    radii = np.sqrt(np.float32(-2) * np.log(1 - radii))
    angles *= np.float32(2 * np.pi)
    draws = np.empty(2 * pairs)
    draws[:pairs], draws[pairs:] = radii * np.cos(angles), radii * np.sin(angles)
    return draws[: rows * columns].reshape(rows, columns)


class Distribution(Protocol):
    """What is used of a frozen scipy.stats distribution."""

    def rvs(self, *, size: int | tuple[int, int], random_state: np.random.Generator) -> Array: ...

    def logpdf(self, x: Array, /) -> Array: ...


def is_density(value: object) -> TypeGuard[Distribution]:
    return hasattr(value, "logpdf") and hasattr(value, "rvs")


class Density:
    """A frozen scipy.stats distribution, or anything with its `rvs` and `logpdf`.

    A distribution of one variable applies to each component independently.
    """

    def __init__(self, distribution: Distribution, size: int | None = None) -> None:
        self._distribution = distribution
        drawn = np.asarray(distribution.rvs(size=2, random_state=np.random.default_rng(0)))
        self._is_joint = drawn.ndim > 1
        self.size = drawn.shape[1] if self._is_joint else size or 1
        if size not in (None, self.size):
            raise ValueError(f"the distribution has {self.size} components, not {size}")

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        shape = count if self._is_joint else (count, self.size)
        drawn = self._distribution.rvs(size=shape, random_state=generator)
        return np.array(drawn, dtype=float, order="C").reshape(count, self.size)

    def log_density(self, rows: Array) -> Array:
        """Return the log density of each row; a NaN component of independent noise is left out."""
        if self._is_joint:
            if np.isnan(rows[0]).any():
                raise ValueError("a joint noise density cannot leave out a missing component")
            return np.asarray(self._distribution.logpdf(rows), dtype=float).reshape(len(rows))
        present = ~np.isnan(rows[0])
        return np.asarray(self._distribution.logpdf(rows[:, present]), dtype=float).sum(axis=1)

    def moments(self) -> tuple[Array, Array]:
        """Return mean and covariance: as stated, else from samples. They are NaN if infinite."""
        stated = getattr(self._distribution, "cov" if self._is_joint else "var", None)
        if stated is None:
            drawn = self.sample(100_000, np.random.default_rng(0))
            return drawn.mean(axis=0), np.atleast_2d(np.cov(drawn.T))
        centre = getattr(self._distribution, "mean", 0.0)
        mean, spread = (x() if callable(x) else x for x in (centre, stated))
        covariance = np.array(spread) if self._is_joint else np.diag(np.full(self.size, spread))
        return np.full(self.size, mean), np.where(np.isinf(covariance), np.nan, covariance)
