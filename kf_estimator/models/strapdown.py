"""One step of `inertial`, whose input is the IMU's sample, and its Jacobian to second order."""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models.layouts import Build, ImuSample, InertialState, Strapdown
from kf_estimator.models.motion import store_column

_POSITION, _ATTITUDE, _VELOCITY, _GYRO_BIAS, _ACCELEROMETER_BIAS = range(0, 15, 3)  # coordinates


@inner
def _strapdown(
    gravity: float, x: InertialState, imu: ImuSample, dt: float
) -> tuple[Quaternion, Quaternion, Triple, Triple]:
    """Return the attitude midway and at the end, the force in the world, and the IMU's swing."""
    attitude, lever = x.attitude, imu.imu_position
    if not imu.is_active:  # with no IMU, keep attitude and velocity
        return attitude, attitude, (0.0, 0.0, gravity), rot.ZERO
    rates = rot.shifted(imu.rates, -1.0, x.gyro_bias)
    force = rot.shifted(imu.force, -1.0, x.accelerometer_bias)
    half = rot.exp(rot.scaled(dt / 2, rates))
    midway = rot.compose(attitude, half)
    end = rot.normalized(rot.compose(midway, half))
    swing = rot.shifted(rot.rotate(end, lever), -1.0, rot.rotate(attitude, lever))
    return midway, end, rot.rotate(midway, force), swing


@routine
def inertial_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    gravity = Build(model.parameters).gravity
    for row in range(len(points)):
        x, new = InertialState(points[row]), InertialState(out[row])
        _, end, force, swing = _strapdown(gravity, x, ImuSample(u), dt)
        change = force[0], force[1], force[2] - gravity
        position = rot.shifted(x.position, dt, rot.shifted(x.velocity, dt / 2, change))
        new.position, new.attitude = rot.shifted(position, -1.0, swing), end
        new.velocity = rot.shifted(x.velocity, dt, change)
    return 0


@routine
def inertial_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    gravity, imu = Build(model.parameters).gravity, ImuSample(u)
    midway, end, force, swing = _strapdown(gravity, InertialState(point[0]), imu, dt)
    for i in range(_GYRO_BIAS):
        out[i, i] = 1.0
    for i in range(3):
        out[_POSITION + i, _VELOCITY + i] = dt
    if not imu.is_active:
        return 0
    travel = rot.shifted(rot.scaled(dt * dt / 2, force), -1.0, swing)
    lever = rot.shifted(rot.rotate(end, imu.imu_position), -dt * dt / 4, force)
    for i in range(3):
        axis = 1.0 * (i == 0), 1.0 * (i == 1), 1.0 * (i == 2)
        back = rot.scaled(-dt, rot.rotate(midway, axis))
        store_column(out, _POSITION, _ATTITUDE + i, rot.cross(axis, travel))
        store_column(out, _VELOCITY, _ATTITUDE + i, rot.scaled(dt, rot.cross(axis, force)))
        store_column(out, _POSITION, _GYRO_BIAS + i, rot.cross(lever, back))
        store_column(out, _ATTITUDE, _GYRO_BIAS + i, back)
        store_column(out, _VELOCITY, _GYRO_BIAS + i, rot.scaled(dt / 2, rot.cross(back, force)))
        store_column(out, _POSITION, _ACCELEROMETER_BIAS + i, rot.scaled(dt / 2, back))
        store_column(out, _VELOCITY, _ACCELEROMETER_BIAS + i, back)
    return 0


@routine
def grow_noise(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, noise: Matrix
) -> int:
    """An IMU's scales and axes are never exact, so it errs in proportion to what it reads."""
    given, imu = Strapdown(model.parameters), ImuSample(u)
    turning = given.rate_growth * rot.length(imu.rates)
    shaking = given.force_growth * (rot.length(imu.force) - given.gravity)
    for i in range(3):
        noise[_ATTITUDE + i, _ATTITUDE + i] += turning * turning
        noise[_VELOCITY + i, _VELOCITY + i] += shaking * shaking
    return 0
