"""Noticing when a vague prior and a precise measurement leave a covariance without digits.

Each entry of a covariance is uncertain by a rounding of its own size. A result that is little more
than that rounding, carried through the update, is refused.
"""

from __future__ import annotations

import math

from kf_estimator.core.filters.base import DONE, IMPRECISE
from kf_estimator.core.linalg import add_gram, add_product, cholesky
from kf_estimator.core.native import Matrix, Vector, inner, routine, scratch

RESOLUTION = 2e-14  # rounding is a fiftieth of a result that is this share of its terms
FACTOR_RESOLUTION = 1e-27  # the same where sigmas, and not variances, are rounded
COLLAPSE = 1e-11  # a variance that shrinks less is safe


@inner
def has_collapsed(posterior: Matrix, prior: Matrix, share: float) -> bool:
    count = 0
    for i in range(len(prior)):
        count += posterior[i, i] < share * prior[i, i]
    return count > 0


@inner
def drowns_noise(
    prior: Matrix, jacobian: Matrix, noise: Matrix, factor: Matrix, innovation: Vector
) -> bool:
    """Say whether the innovation's `factor` has lost the noise of a component."""
    for i in range(len(jacobian)):
        terms = 0.0
        for j in range(len(prior)):
            terms += jacobian[i, j] ** 2 * prior[j, j]
        is_lost = factor[i, i] ** 2 < RESOLUTION * terms
        if is_lost and noise[i, i] > 0.0 and not math.isnan(innovation[i]):
            return True
    return False


@inner
def is_singular(noise: Matrix) -> bool:
    factor, count = scratch(noise.shape), 0
    cholesky(factor, noise)
    for i in range(len(noise)):
        count += factor[i, i] == 0.0
    return count > 0


@inner
def make_certain(covariance: Matrix, index: int) -> None:
    for j in range(len(covariance)):
        covariance[index, j] = covariance[j, index] = 0.0


@inner
def settle(posterior: Matrix, prior: Matrix, resolution: float) -> None:
    """Make exact the zero variance that an exact measurement leaves."""
    for i in range(len(prior)):
        if -1e-9 * prior[i, i] <= posterior[i, i] <= resolution * prior[i, i]:
            make_certain(posterior, i)


@routine
def judge_collapse(
    posterior: Matrix, prior: Matrix, jacobian: Matrix, noise: Matrix, gain: Matrix
) -> int:
    """Tell a variance that is truly zero from one that is small, and from one that is lost."""
    explained, from_noise, half = scratch(prior.shape), scratch(prior.shape), scratch(gain.shape)
    add_gram(explained, 1.0, gain, jacobian)  # K H, since `gain` is Kᵀ
    add_product(half, 1.0, noise, gain)
    add_gram(from_noise, 1.0, gain, half)
    is_exact = is_singular(noise)
    for i in range(len(prior)):
        terms = 0.0
        for j in range(len(prior)):
            terms += ((i == j) - explained[i, j]) ** 2 * prior[j, j]
        if posterior[i, i] < max(RESOLUTION * terms, FACTOR_RESOLUTION * prior[i, i]):
            if not (is_exact and from_noise[i, i] <= FACTOR_RESOLUTION * prior[i, i]):
                return IMPRECISE
            make_certain(posterior, i)
    return DONE
