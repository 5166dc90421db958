"""The unscented Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_vector
from kf_estimator.core.filters.base import DONE, INDEFINITE, NOT_FINITE
from kf_estimator.core.filters.gaussian import GaussianFilter, Method, commit, settle
from kf_estimator.core.filters.innovation import factor_present, judge, zero_missing
from kf_estimator.core.filters.sigma_points import ScaledPoints, SigmaPoints, point_count, propagate
from kf_estimator.core.linalg import (
    add_gram,
    add_product,
    add_scaled,
    all_finite,
    assign_matrix,
    cholesky,
    fill,
    solve,
    symmetrize,
)
from kf_estimator.core.models.base import MeasurementModel, ProcessModel
from kf_estimator.core.models.evaluation import NativeModel, additive_noise
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, routine, scratch
from kf_estimator.core.results import NIS
from kf_estimator.core.spaces import minus, plus


class UnscentedKalmanFilter(GaussianFilter):
    """Passes sigma points through the models. Noise that a function takes is sampled too.

    Args:
        points: the family of sigma points; by default `ScaledPoints()`.
        centred: predict the mean as f(mean) and take the covariance about it. Dead reckoning
            wants this: the true mean of a pose falls behind as the heading grows uncertain.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        points: SigmaPoints | None = None,
        centred: bool = False,
        time: float = 0.0,
    ) -> None:
        settings = (points or ScaledPoints()).settings(process.space.dimension)
        method = Method(**self._routines(), **settings, centred=centred)
        super().__init__(process, mean, covariance, method, time)

    @staticmethod
    def _routines() -> dict[str, int]:
        return {
            "predict": _predict.address,
            "update": _update.address,
            "transform": _transform.address,
        }


def unscented_transform(
    function: Callable[[Array], Any],
    mean: ArrayLike,
    covariance: ArrayLike,
    points: SigmaPoints | None = None,
) -> tuple[Array, Array]:
    """Return the mean and covariance of function(x) for a Gaussian x."""
    centre = as_vector(mean, "the mean")
    zero = np.zeros(np.size(function(centre.copy())))
    still = ProcessModel(lambda x: x, np.zeros(len(centre)), compiled=False)
    holder = UnscentedKalmanFilter(still, centre, covariance, points=points)
    update = holder.update(
        MeasurementModel(function, zero, compiled=False, gate_sigmas=1e-99), zero
    )
    return -update.innovation, update.innovation_covariance


@routine
def _transform(
    method: Method,
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    centred: int,
    value: Vector,
    spread: Matrix,
    cross: Matrix,
) -> int:
    """Give the model's mean, add its covariance to `spread`, and give `cross` unless empty."""
    states = len(covariance)
    factor = scratch((states, states))
    if not cholesky(factor, covariance):
        return INDEFINITE
    count = point_count(method, model, states)
    before, after = scratch((count, states)), scratch((count, len(spread)))
    weight, centre_weight = propagate(
        method, model, mean, factor, u, t, dt, centred != 0, value, before, after
    )
    add_gram(spread, weight, after[1:], after[1:])
    add_gram(spread, centre_weight, after[:1], after[:1])
    symmetrize(spread)
    if len(cross):
        fill(flat(cross), 0.0)
        add_gram(cross, weight, after, before)
    return DONE if all_finite(value) and all_finite(flat(spread)) else NOT_FINITE


@routine
def _predict(
    method: Method,
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    predicted, spread = scratch(len(mean)), scratch(covariance.shape)
    additive_noise(model, mean, u, t, dt, len(mean), spread)
    status: int = call(
        method.transform,
        *(method, model, mean, covariance, u, t, dt, method.centred, predicted, spread, cross),
    )
    if status == DONE and _may_be_indefinite(method) and not _is_definite(spread):
        return INDEFINITE
    return status if status else commit(mean, covariance, predicted, spread)


@inner
def _may_be_indefinite(method: Method) -> bool:
    """Say whether the centre's negative weight can outweigh the other points."""
    return not (method.kappa >= 0.0 and method.beta >= 0.0)  # true for NaN too


@inner
def _is_definite(covariance: Matrix) -> bool:
    return cholesky(scratch(covariance.shape), covariance)


@routine
def _update(
    method: Method,
    model: NativeModel,
    mean: Vector,
    covariance: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    record: Vector,
) -> int:
    states, size = len(covariance), int(math.sqrt(len(record) - 4))
    expected, innovation = scratch(len(z)), scratch(size)
    noise, spread, factor = scratch((size, size)), scratch((size, size)), scratch((size, size))
    cross, gain = scratch((size, states)), scratch((size, states))
    additive_noise(model, mean, u, t, 0.0, len(z), noise)
    assign_matrix(spread, noise)
    status: int = call(
        method.transform, method, model, mean, covariance, u, t, 0.0, 0, expected, spread, cross
    )
    if status:
        return status
    minus(innovation, model.output_layout, z, expected)
    if not factor_present(factor, spread, innovation):
        return INDEFINITE
    weight = judge(model, innovation, spread, factor, record)
    if not math.isfinite(record[NIS]):
        return NOT_FINITE
    if weight == 0.0:
        return DONE
    if weight < 1.0:
        add_scaled(flat(spread), 1.0 / weight - 1.0, flat(noise))
        factor_present(factor, spread, innovation)

    assign_matrix(gain, cross)
    solve(gain, factor)
    zero_missing(innovation)
    corrected, step, posterior = scratch(len(mean)), scratch(states), scratch(covariance.shape)
    add_product(as_row(step), 1.0, as_row(innovation), gain)
    assign_matrix(posterior, covariance)
    add_gram(posterior, -1.0, gain, cross)  # P − K S Kᵀ, since S Kᵀ is the cross-covariance
    plus(corrected, model.state_layout, mean, step)
    settle(posterior, covariance, 1e-14)
    if _may_be_indefinite(method) and not _is_definite(posterior):
        return INDEFINITE
    return commit(mean, covariance, corrected, posterior)
