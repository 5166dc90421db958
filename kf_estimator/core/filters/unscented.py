"""The unscented Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array, as_vector
from kf_estimator.core.assignment import Refused
from kf_estimator.core.filters.base import DONE, IMPRECISE, INDEFINITE, NOT_FINITE
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.innovation import factor_present, judge, zero_missing
from kf_estimator.core.filters.method import Method, commit, report_gain
from kf_estimator.core.filters.precision import COLLAPSE, drowns_noise, has_collapsed, settle
from kf_estimator.core.filters.sigma_points import (
    ScaledPoints,
    SigmaPoints,
    point_count,
    propagate,
    rein_in,
)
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
from kf_estimator.core.models.evaluation import NativeModel, additive_noise
from kf_estimator.core.models.measurement import MeasurementModel
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, Vector, as_row, call, flat, inner, routine, scratch
from kf_estimator.core.results import NIS
from kf_estimator.core.spaces import minus, plus

_CANCELLING = 1e-6  # a variance that shrinks to this share has lost too many digits to P − K S Kᵀ


class UnscentedKalmanFilter(GaussianFilter):
    """Passes sigma points through the models. Noise that a function takes is sampled too.

    Args:
        mean, covariance, time: as for `ExtendedKalmanFilter`.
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
        settings["rein_in"] = rein_in if process.is_guarded else 0
        method = Method(**self._routines(), **settings, centred=centred)
        super().__init__(process, mean, covariance, method, time)

    @staticmethod
    def _routines() -> dict[str, object]:
        return {"predict": _predict, "update": _update, "transform": _transform}


Refused("they are fixed when the filter is built").refuse(GaussianFilter, "points")


def unscented_transform(
    function: Callable[[Array], ArrayLike],
    mean: ArrayLike,
    covariance: ArrayLike,
    points: SigmaPoints | None = None,
) -> tuple[Array, Array]:
    """Return the mean (m,) and covariance (m, m) of function(x), for a Gaussian x of n numbers."""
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
    factor: Matrix,
    u: Vector,
    t: float,
    dt: float,
    centred: int,
    value: Vector,
    spread: Matrix,
    cross: Matrix,
    before: Matrix,
    after: Matrix,
    weights: Vector,
) -> int:
    """Give the model's mean, add its covariance to `spread`, and give `cross` unless empty."""
    weights[0], weights[1] = propagate(
        method, model, mean, factor, u, t, dt, centred != 0, value, before, after
    )
    _add_moments(spread, weights, after)
    if len(cross):
        fill(flat(cross), 0.0)
        add_gram(cross, weights[0], after, before)
    return DONE if all_finite(value) and all_finite(flat(spread)) else NOT_FINITE


@inner
def _add_moments(spread: Matrix, weights: Vector, deviations: Matrix) -> None:
    add_gram(spread, weights[0], deviations[1:], deviations[1:])
    add_gram(spread, weights[1], deviations[:1], deviations[:1])
    symmetrize(spread)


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
    factor, shape = (
        scratch(covariance.shape),
        (point_count(method, model, len(spread)), len(spread)),
    )
    if not cholesky(factor, covariance):
        return INDEFINITE
    additive_noise(model, mean, u, t, dt, len(mean), spread)
    status: int = call(
        method.transform,
        *(method, model, mean, factor, u, t, dt, method.centred, predicted, spread, cross),
        *(scratch(shape), scratch(shape), scratch(2)),
    )
    if status == DONE and _may_be_indefinite(method) and not _is_definite(spread):
        return INDEFINITE
    return status if status else commit(mean, covariance, predicted, spread)


@inner
def _is_thin(factor: Matrix, covariance: Matrix) -> bool:
    """Say whether some component is, to within many digits, made up of the earlier ones."""
    count = 0
    for i in range(len(covariance)):
        count += factor[i, i] ** 2 < COLLAPSE * covariance[i, i]
    return count > 0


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
    states, size = len(covariance), len(model.gates) - 1
    expected, innovation = scratch(len(z)), scratch(size)
    noise, spread, factor = scratch((size, size)), scratch((size, size)), scratch((size, size))
    cross, gain, root = scratch((size, states)), scratch((size, states)), scratch(covariance.shape)
    count, weights = point_count(method, model, states), scratch(2)
    before, after = scratch((count, states)), scratch((count, size))
    if not cholesky(root, covariance):
        return INDEFINITE
    additive_noise(model, mean, u, t, 0.0, len(z), noise)
    assign_matrix(spread, noise)
    given = method, model, mean, root, u, t, 0.0, 0
    status: int = call(method.transform, *given, expected, spread, cross, before, after, weights)
    if status:
        return status
    minus(innovation, model.output_layout, z, expected)
    is_definite = factor_present(factor, spread, innovation)
    # The precision is judged on the linearised model, which is worked out only if in doubt.
    jacobian, whole_noise = scratch(gain.shape), scratch(noise.shape)
    linearized = model, mean, covariance, u, t, 0.0, expected, jacobian, whole_noise
    if method.judge_collapse and (_is_thin(root, covariance) or _is_thin(factor, spread)):
        call(model.linearize, *linearized)
        if drowns_noise(covariance, jacobian, whole_noise, factor, innovation):
            return IMPRECISE
    if not is_definite:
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
    plus(corrected, model.state_layout, mean, step)
    assign_matrix(posterior, covariance)
    add_gram(posterior, -1.0, gain, cross)  # P − K S Kᵀ, since S Kᵀ is the cross-covariance
    symmetrize(posterior)
    if has_collapsed(posterior, covariance, _CANCELLING):
        # The same as a sum of squares: of what the gain leaves of each point, and of the noise.
        fill(flat(posterior), 0.0)
        fill(flat(cross), 0.0)
        add_product(cross, 1.0 / weight, noise, gain)
        add_gram(posterior, 1.0, gain, cross)
        add_product(before, -1.0, after, gain)
        _add_moments(posterior, weights, before)
        if not method.judge_collapse:
            settle(posterior, covariance, 1e-20)
        elif has_collapsed(posterior, covariance, COLLAPSE):
            call(model.linearize, *linearized)
            if call(method.judge_collapse, posterior, covariance, jacobian, whole_noise, gain):
                return IMPRECISE
    if _may_be_indefinite(method) and not _is_definite(posterior):
        return INDEFINITE
    report_gain(record, gain)
    return commit(mean, covariance, corrected, posterior)
