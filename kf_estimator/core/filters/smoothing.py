"""The Rauch-Tung-Striebel backward pass, the same for linear, extended and unscented filters."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.errors import PrecisionError
from kf_estimator.core.filters.base import TOO_VAGUE
from kf_estimator.core.filters.bounding import project_each
from kf_estimator.core.filters.precision import (
    COLLAPSE,
    FACTOR_RESOLUTION,
    RESOLUTION,
    make_certain,
)
from kf_estimator.core.linalg import (
    add_gram,
    add_product,
    add_scaled,
    assign,
    assign_matrix,
    cholesky,
    fill,
    solve,
    symmetrize,
)
from kf_estimator.core.native import Matrix, Vector, as_row, flat, inner, kernel, scratch
from kf_estimator.core.spaces import Space, minus, plus


class Steps(NamedTuple):
    """Row k leads back over prediction k, from a smoothed state (x', P') to the one before it.

    x = mean + L (x' − predicted) and P = base + L (P' − offset) Lᵀ, where `gains` holds Lᵀ. Base
    and offset are the covariances before and after the prediction. A square-root filter gives
    their difference as the base, and no offset, so that nothing cancels.
    """

    means: Array
    bases: Array
    gains: Array
    predicted: Array
    offsets: Array


def as_lag(lag: object) -> int:
    if not isinstance(lag, numbers.Integral) or lag < 0:
        raise ValueError(f"the lag is a whole number of steps, not {lag!r}")
    return min(int(lag), 2**62)


def smooth_all(
    space: Space,
    steps: Steps,
    prior_mean: Array,
    prior_covariance: Array,
    means: Array,
    covariances: Array,
    smooths_prior: bool,
) -> Array:
    """Smooth in place, and return the lag-one covariances, for which the gains are used up."""
    estimates = prior_mean, prior_covariance, means, covariances
    _finish(space, _smooth_all(space.layout, *steps, *estimates, smooths_prior), means, covariances)
    return steps.gains


def smooth_with_lag(space: Space, steps: Steps, means: Array, covariances: Array, lag: int) -> None:
    """Smooth each row in place by so many later ones."""
    _finish(
        space, _smooth_with_lag(space.layout, *steps, means, covariances, lag), means, covariances
    )


def smooth_to_start(space: Space, steps: Steps, mean: Array, covariance: Array) -> None:
    """Carry the estimate after the last step back to before the first, in place."""
    is_sound = _go_back(space.layout, *steps, mean, covariance, len(steps.means) - 1, 0)
    _finish(space, is_sound, mean[None], covariance[None])


def _finish(space: Space, is_sound: bool, means: Array, covariances: Array) -> None:
    if not (is_sound and np.isfinite(means).all()):
        raise PrecisionError(f"in smoothing, {TOO_VAGUE}")
    if len(space.bounds):
        project_each(space.layout, space.bounds, means, covariances)


@inner
def smoother_gain(gain: Matrix, predicted_covariance: Matrix, cross: Matrix) -> None:
    """Give Lᵀ = P(t+1|t)⁻¹ Cov(x(t+1), x(t))."""
    factor = scratch(gain.shape)
    cholesky(factor, predicted_covariance)
    assign_matrix(gain, cross)
    solve(gain, factor)


@inner
def smooth_step(
    layout: Indices,
    mean: Vector,
    covariance: Matrix,
    gain: Matrix,
    predicted_mean: Vector,
    predicted_covariance: Matrix,
    later_mean: Vector,
    later_covariance: Matrix,
) -> None:
    """x(t|T) = x(t|t) + L (x(t+1|T) − x(t+1|t)), and likewise the covariance, in place."""
    size = len(covariance)
    surprise, step = scratch(size), scratch(size)
    minus(surprise, layout, later_mean, predicted_mean)
    add_product(as_row(step), 1.0, as_row(surprise), gain)
    plus(mean, layout, mean, step)
    change, half = scratch((size, size)), scratch((size, size))
    assign_matrix(change, later_covariance)
    add_scaled(flat(change), -1.0, flat(predicted_covariance))
    add_product(half, 1.0, change, gain)
    add_gram(covariance, 1.0, gain, half)
    symmetrize(covariance)


@kernel
def find_gains(crosses: Array, predicted_covariances: Array, first: int) -> None:
    """Turn cross-covariances into gains."""
    for k in range(first, len(crosses)):
        smoother_gain(crosses[k], predicted_covariances[k], crosses[k])


@inner
def _has_digits(
    smoothed: Matrix, base: Matrix, gain: Matrix, offset: Matrix, later: Matrix
) -> bool:
    """Say whether each variance is more than the rounding of what cancelled to give it."""
    for i in range(len(base)):
        if smoothed[i, i] < COLLAPSE * base[i, i] and base[i, i] > 0.0:
            terms, carried, carried_terms = base[i, i], 0.0, 0.0
            for j in range(len(base)):
                terms += gain[j, i] ** 2 * offset[j, j]
                carried_terms += gain[j, i] ** 2 * later[j, j]
                for k in range(len(base)):
                    carried += gain[j, i] * later[j, k] * gain[k, i]
            if smoothed[i, i] < RESOLUTION * terms:
                # An exact measurement leaves nothing to carry back, and the variance truly zero.
                if carried > max(RESOLUTION * carried_terms, FACTOR_RESOLUTION * base[i, i]):
                    return False
                make_certain(smoothed, i)
    return True


@kernel
def _go_back(
    layout: Indices,
    means: Matrix,
    bases: Array,
    gains: Array,
    predicted: Matrix,
    offsets: Array,
    mean: Vector,
    covariance: Matrix,
    last: int,
    first: int,
) -> bool:
    """Carry an estimate back over the steps from the last to the first, in place."""
    later_mean, later = scratch(len(mean)), scratch(covariance.shape)
    for k in range(last, first - 1, -1):
        assign(later_mean, mean)
        assign_matrix(later, covariance)
        assign(mean, means[k])
        assign_matrix(covariance, bases[k])
        smooth_step(layout, mean, covariance, gains[k], predicted[k], offsets[k], later_mean, later)
        if not _has_digits(covariance, bases[k], gains[k], offsets[k], later):
            return False
    return True


@kernel
def _smooth_all(
    layout: Indices,
    earlier_means: Matrix,
    bases: Array,
    gains: Array,
    predicted: Matrix,
    offsets: Array,
    prior_mean: Vector,
    prior_covariance: Matrix,
    means: Matrix,
    covariances: Array,
    smooths_prior: bool,
) -> bool:
    gain = scratch(prior_covariance.shape)
    for k in range(len(means) - 1, -1 if smooths_prior else 0, -1):
        mean = means[k - 1] if k > 0 else prior_mean
        covariance, later = covariances[k - 1] if k > 0 else prior_covariance, covariances[k]
        assign_matrix(covariance, bases[k])
        assign_matrix(gain, gains[k])
        smooth_step(layout, mean, covariance, gain, predicted[k], offsets[k], means[k], later)
        if not _has_digits(covariance, bases[k], gain, offsets[k], later):
            return False
        fill(flat(gains[k]), 0.0)
        add_product(gains[k], 1.0, later, gain)
    return True


@kernel
def _smooth_with_lag(
    layout: Indices,
    earlier_means: Matrix,
    bases: Array,
    gains: Array,
    predicted: Matrix,
    offsets: Array,
    means: Matrix,
    covariances: Array,
    lag: int,
) -> bool:
    steps = earlier_means, bases, gains, predicted, offsets
    for k in range(len(means)):
        last = min(k + lag, len(means) - 1)
        assign(means[k], means[last])
        assign_matrix(covariances[k], covariances[last])
        if not _go_back(layout, *steps, means[k], covariances[k], last, k + 1):
            return False
    return True


@kernel
def correct(
    layout: Indices,
    mean: Vector,
    covariance: Matrix,
    gain: Matrix,
    predicted_mean: Vector,
    predicted_covariance: Matrix,
    later_mean: Vector,
    later_covariance: Matrix,
) -> None:
    """One `smooth_step`, for a caller that keeps its own steps."""
    smooth_step(
        layout,
        mean,
        covariance,
        gain,
        predicted_mean,
        predicted_covariance,
        later_mean,
        later_covariance,
    )


@kernel
def chain_gain(gain: Matrix, predicted_covariance: Matrix, cross: Matrix) -> None:
    """Extend a gain over one more step."""
    step, earlier = scratch(gain.shape), scratch(gain.shape)
    smoother_gain(step, predicted_covariance, cross)
    assign_matrix(earlier, gain)
    fill(flat(gain), 0.0)
    add_product(gain, 1.0, step, earlier)
