"""The Rauch-Tung-Striebel backward pass, the same for linear, extended and unscented filters."""

from __future__ import annotations

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.linalg import (
    add_gram,
    add_product,
    add_scaled,
    assign_matrix,
    cholesky,
    fill,
    solve,
    symmetrize,
)
from kf_estimator.core.native import Matrix, Vector, as_row, flat, inner, kernel, scratch
from kf_estimator.core.spaces import minus, plus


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
def smooth_backward(
    layout: Indices,
    prior_mean: Vector,
    prior_covariance: Matrix,
    means: Matrix,
    covariances: Array,
    predicted_means: Matrix,
    predicted_covariances: Array,
    crosses: Array,
    smooths_prior: bool,
) -> None:
    """Smooth in place; `crosses` become the lag-one covariances."""
    gain = scratch(prior_covariance.shape)
    for k in range(len(means) - 1, -1 if smooths_prior else 0, -1):
        mean = means[k - 1] if k > 0 else prior_mean
        covariance = covariances[k - 1] if k > 0 else prior_covariance
        predicted = predicted_covariances[k]
        smoother_gain(gain, predicted, crosses[k])
        smooth_step(
            layout, mean, covariance, gain, predicted_means[k], predicted, means[k], covariances[k]
        )
        fill(flat(crosses[k]), 0.0)
        add_product(crosses[k], 1.0, covariances[k], gain)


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
