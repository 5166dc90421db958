"""Keeping a Kalman filter's mean within bounds, by moving it to the likeliest state inside.

The covariance is left as it is. Truncating it at every step would count the same bound as news
again and again.
"""

from __future__ import annotations

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.filters.method import Method, store_covariance
from kf_estimator.core.linalg import add_scaled
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, call, inner, kernel, routine, scratch
from kf_estimator.core.spaces import COORDINATE, HIGH, LOW, STORED, clip, plus

_SWEEPS = 200


def bounded(method: Method) -> Method:
    steps = {"unbounded_predict": method.predict, "unbounded_update": method.update}
    return method.replace(predict=_predict, update=_update, **steps)


@inner
def _project(layout: Indices, bounds: Matrix, mean: Vector, covariance: Matrix) -> None:
    """Hildreth's method: each bound in turn pushes just as hard as it must, and never pulls."""
    pushes, step = scratch(len(bounds)), scratch(len(covariance))
    for _ in range(_SWEEPS):
        largest = 0.0
        for k in range(len(bounds)):
            i = int(bounds[k, COORDINATE])
            variance = covariance[i, i]
            if variance > 0.0:
                free = mean[int(bounds[k, STORED])] + step[i] - pushes[k] * variance
                push = (min(max(free, bounds[k, LOW]), bounds[k, HIGH]) - free) / variance
                add_scaled(step, push - pushes[k], covariance[i])
                largest, pushes[k] = max(largest, (push - pushes[k]) ** 2 * variance), push
        if largest < 1e-24:
            break
    plus(mean, layout, mean, step)
    clip(mean, bounds)


@inner
def _keep_inside(method: Method, model: NativeModel, mean: Vector, spread: Matrix) -> None:
    covariance = scratch(spread.shape)
    store_covariance(method, covariance, spread)
    _project(model.state_layout, model.bounds, mean, covariance)


@routine
def _predict(
    method: Method,
    model: NativeModel,
    mean: Vector,
    spread: Matrix,
    u: Vector,
    t: float,
    dt: float,
    cross: Matrix,
) -> int:
    status: int = call(method.unbounded_predict, method, model, mean, spread, u, t, dt, cross)
    if not status:
        _keep_inside(method, model, mean, spread)
    return status


@routine
def _update(
    method: Method,
    model: NativeModel,
    mean: Vector,
    spread: Matrix,
    z: Vector,
    u: Vector,
    t: float,
    record: Vector,
) -> int:
    status: int = call(method.unbounded_update, method, model, mean, spread, z, u, t, record)
    if not status:
        _keep_inside(method, model, mean, spread)
    return status


@kernel
def project_each(layout: Indices, bounds: Matrix, means: Matrix, covariances: Array) -> None:
    for k in range(len(means)):
        _project(layout, bounds, means[k], covariances[k])
