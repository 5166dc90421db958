"""Is a filter as uncertain as it should be? NEES, NIS and their chi-square bounds."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_array
from kf_estimator.core.spaces import Space


@functools.lru_cache(maxsize=1024)
def chi_square_quantile(probability: float, degrees_of_freedom: float) -> float:
    if probability >= 1:
        return math.inf
    from scipy.special import gammaincinv  # slow to import, and only gates need it

    return 2 * float(gammaincinv(degrees_of_freedom / 2, probability))


@functools.lru_cache(maxsize=1024)
def nis_quantile(probability: float, degrees_of_freedom: int, tail: float) -> float:
    """Of Gaussian innovations, or of Student's with a `tail`, whose NIS follows Fisher's F."""
    if probability >= 1 or not tail:
        return chi_square_quantile(probability, degrees_of_freedom)
    from scipy.special import fdtri

    return degrees_of_freedom * float(fdtri(degrees_of_freedom, tail, probability))


def chi_square_bounds(
    degrees_of_freedom: int, samples: int = 1, confidence: float = 0.95
) -> tuple[float, float]:
    """Return the interval that holds the average of so many independent NEES or NIS values."""
    if not 0 < confidence < 1 or degrees_of_freedom < 1 or samples < 1:
        raise ValueError("confidence must lie between 0 and 1, and the counts must be positive")
    total, outside = degrees_of_freedom * samples, (1 - confidence) / 2
    return (
        chi_square_quantile(outside, total) / samples,
        chi_square_quantile(1 - outside, total) / samples,
    )


def nees(
    truth: ArrayLike, mean: ArrayLike, covariance: ArrayLike, space: Space | None = None
) -> Array:
    """Return the normalised estimation error squared, of one estimate or a stack of them."""
    truths, means = as_array(truth, "truth"), as_array(mean, "mean")
    errors = truths - means if space is None else space.minus(truths, means)
    solved = np.linalg.solve(as_array(covariance, "covariance"), errors[..., None])
    return np.asarray(np.sum(errors * solved[..., 0], axis=-1))
