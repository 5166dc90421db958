"""What each kind of sensor reads, written once for all robot models.

Vectors are in the base's axes at the sensor's place, unless they are the world's. Each routine
works out all its axes and gives those selected, each times its scale state. What belongs to one
message, such as a beacon's position, follows the model's input in u.
"""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models.motion import (
    ACTIVE,
    GRAVITY,
    IMU_POSITION,
    INERTIAL,
    INPUT_SIZE,
    KIND,
    PLANAR,
    true_rates,
    true_velocity,
    turning_share,
)

# Places in the parameters, after those of motion.py. A state's index is -1 if there is none.
MOUNT_POSITION, OWN_SLIP_STATE, TRAVEL_STATE, SELECTION = 15, 18, 19, 20


@inner
def _pose(p: Vector, x: Vector) -> tuple[Triple, Quaternion]:
    if p[KIND] == PLANAR:
        return (x[0], x[1], 0.0), rot.about_z(x[2])
    return rot.triple_at(x, 0), rot.quaternion_at(x, 3)


@inner
def _twist_at(p: Vector, x: Vector, start: int) -> tuple[Triple, Triple]:
    if p[KIND] == PLANAR:
        velocity, rates = (x[start], x[start + 1], 0.0), (0.0, 0.0, x[start + 2])
    else:
        velocity, rates = rot.triple_at(x, start), rot.triple_at(x, start + 3)
    return true_velocity(p, x, velocity), true_rates(p, x, rates, 3)


@inner
def _twist(p: Vector, x: Vector, u: Vector) -> tuple[Triple, Triple]:
    if p[KIND] != INERTIAL:
        return _twist_at(p, x, 3 if p[KIND] == PLANAR else 7)
    rates = rot.scaled(u[ACTIVE], rot.shifted(rot.triple_at(u, 0), -1.0, rot.triple_at(x, 10)))
    at_imu = rot.rotate(rot.inverse(rot.quaternion_at(x, 3)), rot.triple_at(x, 7))
    return rot.shifted(at_imu, -1.0, rot.cross(rates, rot.triple_at(p, IMU_POSITION))), rates


@inner
def _up(p: Vector, x: Vector) -> Triple:
    """Return the world's z axis in the base's axes."""
    if p[KIND] == PLANAR:
        return 0.0, 0.0, 1.0
    return rot.rotate(rot.inverse(rot.quaternion_at(x, 3)), (0.0, 0.0, 1.0))


@inner
def _acceleration(p: Vector, x: Vector, u: Vector) -> Triple:
    """Return the acceleration without gravity, of the base or (inertial) of the IMU."""
    if p[KIND] == INERTIAL:
        force = rot.shifted(rot.triple_at(u, 3), -1.0, rot.triple_at(x, 13))
        return rot.scaled(u[ACTIVE], rot.shifted(force, -p[GRAVITY], _up(p, x)))
    velocity, rates = _twist(p, x, u)
    change = (x[6], x[7], 0.0) if p[KIND] == PLANAR else rot.triple_at(x, 13)
    return rot.shifted(true_velocity(p, x, change), 1.0, turning_share(p, rates, velocity, 0.0))


@inner
def _place(p: Vector, position: Triple, attitude: Quaternion) -> Triple:
    return rot.shifted(position, 1.0, rot.rotate(attitude, rot.triple_at(p, MOUNT_POSITION)))


@inner
def _select(p: Vector, x: Vector, first: Triple, second: Triple, out: Vector) -> None:
    for k in range(len(out)):
        axis, scale = int(p[SELECTION + 2 * k]), int(p[SELECTION + 2 * k + 1])
        value = first[axis] if axis < 3 else second[axis - 3]
        out[k] = value * x[scale] if scale >= 0 else value


@inner
def _attitude_error(attitude: Quaternion, measured: Quaternion) -> Triple:
    """Split the rotation from the measured attitude into tilt and a turn about the vertical.

    Neither depends on the other, so either can be fused alone, and nothing is singular at pitch
    ±90°. The tilt is about the measured heading's axes, where it is roll and pitch.
    """
    x, y, z, w = rot.compose(attitude, rot.inverse(measured))
    if w < 0.0:
        x, y, z, w = -x, -y, -z, -w
    upright = math.sqrt(z * z + w * w)
    if upright < 1e-9:
        return math.pi * x, math.pi * y, 0.0
    tilt = rot.log(((w * x + z * y) / upright, (w * y - z * x) / upright, 0.0, upright))
    roll, pitch, _ = rot.rotate(rot.about_z(-rot.heading(measured)), tilt)
    return roll, pitch, 2 * math.atan2(z, w)


@routine
def pose(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    """The sensor's position, and the base's attitude less the measured one, which is in u."""
    p = model.parameters
    for row in range(len(points)):
        position, attitude = _pose(p, points[row])
        error = rot.ZERO
        if len(u) > INPUT_SIZE:
            error = _attitude_error(attitude, rot.quaternion_at(u, INPUT_SIZE))
        _select(p, points[row], _place(p, position, attitude), error, out[row])
    return 0


@routine
def twist(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    """Velocity and rates; if u holds a duration, their averages, from the travel states."""
    p = model.parameters
    for row in range(len(points)):
        x = points[row]
        if len(u) > INPUT_SIZE:
            travel, turn = _twist_at(p, x, int(p[TRAVEL_STATE]))
            per_second = 1 / u[INPUT_SIZE]
            velocity, rates = rot.scaled(per_second, travel), rot.scaled(per_second, turn)
        else:
            velocity, rates = _twist(p, x, u)
        velocity = rot.shifted(velocity, 1.0, rot.cross(rates, rot.triple_at(p, MOUNT_POSITION)))
        if p[OWN_SLIP_STATE] >= 0:
            velocity = rot.rotate(rot.about_z(-x[int(p[OWN_SLIP_STATE])]), velocity)
        _select(p, x, velocity, rates, out[row])
    return 0


@routine
def world_velocity(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p = model.parameters
    for row in range(len(points)):
        velocity, rates = _twist(p, points[row], u)
        velocity = rot.shifted(velocity, 1.0, rot.cross(rates, rot.triple_at(p, MOUNT_POSITION)))
        _select(p, points[row], rot.rotate(_pose(p, points[row])[1], velocity), rot.ZERO, out[row])
    return 0


@routine
def acceleration(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """The acceleration, with as much gravity as u says the reading holds; then the rates."""
    p = model.parameters
    for row in range(len(points)):
        x = points[row]
        rates = _twist(p, x, u)[1]
        inward = rot.cross(rates, rot.cross(rates, rot.triple_at(p, MOUNT_POSITION)))
        moving = rot.shifted(_acceleration(p, x, u), 1.0, inward)
        _select(p, x, rot.shifted(moving, u[INPUT_SIZE], _up(p, x)), rates, out[row])
    return 0


@routine
def distance(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """The distance to the beacon in u."""
    p = model.parameters
    for row in range(len(points)):
        position, attitude = _pose(p, points[row])
        offset = rot.shifted(rot.triple_at(u, INPUT_SIZE), -1.0, _place(p, position, attitude))
        _select(p, points[row], (rot.length(offset), 0.0, 0.0), rot.ZERO, out[row])
    return 0


@routine
def sighting(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """Level range, bearing and height of the landmark in u, in the base's axes."""
    p = model.parameters
    for row in range(len(points)):
        position, attitude = _pose(p, points[row])
        offset = rot.shifted(rot.triple_at(u, INPUT_SIZE), -1.0, _place(p, position, attitude))
        x, y, z = rot.rotate(rot.inverse(attitude), offset)
        _select(p, points[row], (math.hypot(x, y), math.atan2(y, x), z), rot.ZERO, out[row])
    return 0
