"""Continuous dynamics as a step function: classical Runge-Kutta on the state's space."""

from __future__ import annotations

from kf_estimator.core.linalg import add_product, add_scaled, assign_matrix
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, call, flat, inner, routine, scratch
from kf_estimator.core.spaces import plus

_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@inner
def _move(model: NativeModel, out: Matrix, points: Matrix, slopes: Matrix, dt: float) -> None:
    step = scratch(slopes.shape[1])
    for row in range(len(points)):
        for i in range(len(step)):
            step[i] = dt * slopes[row, i]
        plus(out[row], model.state_layout, points[row], step)


@routine
def runge_kutta(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    shape = (len(points), len(model.noise))
    slopes, average = scratch(shape), scratch(shape)
    for stage in range(4):
        _move(model, out, points, slopes, _NODES[stage] * dt)
        call(model.derivative, model, out, u, t + _NODES[stage] * dt, dt, slopes)
        add_scaled(flat(average), _WEIGHTS[stage], flat(slopes))
    _move(model, out, points, average, dt)
    return 0


@routine
def runge_kutta_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """Carry the derivative's Jacobian through the same four stages."""
    size = len(out)
    own = size - (point.shape[1] - model.own)
    slope, staged = scratch((1, size)), scratch(point.shape)
    local, reach, chained = scratch(out.shape), scratch(out.shape), scratch(out.shape)
    for stage in range(4):
        elapsed = _NODES[stage] * dt
        _move(model, staged, point, slope, elapsed)
        call(model.derivative, model, staged, u, t + elapsed, dt, slope)
        call(model.derivative_jacobian, model, staged, u, t + elapsed, dt, local)
        assign_matrix(reach, chained)
        assign_matrix(chained, local)
        add_product(chained, elapsed, local, reach)
        add_scaled(flat(out), _WEIGHTS[stage] * dt, flat(chained))
    for i in range(own):
        out[i, i] += 1.0
    return 0
