"""One step of each robot model, with its Jacobian.

    planar       px py | yaw | vx vy | vyaw | ax ay
    rigid_body   position | attitude | body velocity | body rates | acceleration
    inertial     position | attitude | the IMU's velocity in the world | gyro, accelerometer biases

An acceleration state is the rate of change of the body's velocity, so that a steady turn needs
none. On an axis with an accelerometer it is what that feels, ω × v included; else each jolt of the
accelerometer would be read as a change of speed.

The input u is a commanded twist or, for `inertial`, the IMU's rates and specific force in the
base's axes. u[ACTIVE] says whether there is one.
"""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine
from kf_estimator.core.rotations import Quaternion, Triple

PLANAR, RIGID_BODY, INERTIAL = range(3)
ACTIVE, INPUT_SIZE = 6, 7
NO_INPUT = (0.0,) * INPUT_SIZE

# Places in the parameters. A state's index is -1 if there is none.
# Each axis of a command has gain, limit, brake gain and brake limit.
KIND, GRAVITY, IMU_POSITION, SCALE_STATES, SLIP_STATE, FELT, COMMAND = 0, 1, 2, 5, 11, 12, 15

_DEAD_BAND = 0.01


@inner
def true_rates(p: Vector, x: Vector, kept: Triple, axis: int) -> Triple:
    """Undo the scales of three axes of the twist, which may be kept in a sensor's units."""
    a, b, c = (
        int(p[SCALE_STATES + axis]),
        int(p[SCALE_STATES + axis + 1]),
        int(p[SCALE_STATES + axis + 2]),
    )
    return (
        kept[0] / x[a] if a >= 0 else kept[0],
        kept[1] / x[b] if b >= 0 else kept[1],
        kept[2] / x[c] if c >= 0 else kept[2],
    )


@inner
def true_velocity(p: Vector, x: Vector, kept: Triple) -> Triple:
    velocity, slip = true_rates(p, x, kept, 0), int(p[SLIP_STATE])
    return rot.rotate(rot.about_z(x[slip]), velocity) if slip >= 0 else velocity


@inner
def turning_share(p: Vector, rates: Triple, velocity: Triple, felt: float) -> Triple:
    """Return ω × v on the axes that an accelerometer feels (1), or on the others (0)."""
    x, y, z = rot.cross(rates, velocity)
    return x * (p[FELT] == felt), y * (p[FELT + 1] == felt), z * (p[FELT + 2] == felt)


@inner
def _commanded(p: Vector, u: Vector, axis: int, velocity: float, dt: float, free: float) -> float:
    """Return the acceleration by which an axis follows its command, or `free` if it has none."""
    place = COMMAND + 4 * axis
    if u[ACTIVE] == 0.0 or p[place] == 0.0:
        return free
    command = u[axis]
    if abs(command) < abs(velocity) - _DEAD_BAND or command * velocity < -_DEAD_BAND:
        place += 2
    gain = -math.expm1(-p[place] * dt) / dt if dt > 0.0 else p[place]  # exact over the step
    return min(max(gain * (command - velocity), -p[place + 1]), p[place + 1])


@routine
def planar_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p = model.parameters
    for row in range(len(points)):
        x = points[row]
        ax, ay = _commanded(p, u, 0, x[3], dt, x[6]), _commanded(p, u, 1, x[4], dt, x[7])
        spin = _commanded(p, u, 5, x[5], dt, 0.0)
        turn = dt * true_rates(p, x, (0.0, 0.0, x[5] + spin * dt / 2), 3)[2]
        chord = dt * (1 - turn * turn / 24)  # of the arc, per unit of speed
        inward = turning_share(p, (0.0, 0.0, turn), (x[3], x[4], 0.0), 1.0)
        gain_x, gain_y = ax * dt - inward[0], ay * dt - inward[1]
        kept = chord * (x[3] + gain_x / 2), chord * (x[4] + gain_y / 2), 0.0
        forward, left, _ = true_velocity(p, x, kept)
        cosine, sine = math.cos(x[2] + turn / 2), math.sin(x[2] + turn / 2)
        px, py = x[0] + cosine * forward - sine * left, x[1] + sine * forward + cosine * left
        rot.store(out[row], 0, (px, py, x[2] + turn))
        rot.store(out[row], 3, (x[3] + gain_x, x[4] + gain_y, x[5] + spin * dt))
        out[row, 6], out[row, 7] = ax, ay
    return 0


@routine
def planar_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    x = point[0]
    cosine, sine = dt * math.cos(x[2] + x[5] * dt / 2), dt * math.sin(x[2] + x[5] * dt / 2)
    forward, left, half = x[3] + x[6] * dt / 2, x[4] + x[7] * dt / 2, dt / 2
    dx, dy = cosine * forward - sine * left, sine * forward + cosine * left
    for i in range(8):
        out[i, i] = 1.0
    rot.store(out[0], 2, (-dy, cosine, -sine))
    rot.store(out[1], 2, (dx, sine, cosine))
    rot.store(out[0], 5, (-dy * half, cosine * half, -sine * half))
    rot.store(out[1], 5, (dx * half, sine * half, cosine * half))
    out[2, 5] = out[3, 6] = out[4, 7] = dt
    return 0


@inner
def _commanded_triple(
    p: Vector, u: Vector, axis: int, velocity: Triple, dt: float, free: Triple
) -> Triple:
    return (
        _commanded(p, u, axis, velocity[0], dt, free[0]),
        _commanded(p, u, axis + 1, velocity[1], dt, free[1]),
        _commanded(p, u, axis + 2, velocity[2], dt, free[2]),
    )


@routine
def rigid_body_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p = model.parameters
    for row in range(len(points)):
        x = points[row]
        velocity, rates = rot.triple_at(x, 7), rot.triple_at(x, 10)
        change, spin = rot.triple_at(x, 13), rot.ZERO
        if u[ACTIVE] != 0.0:
            change = _commanded_triple(p, u, 0, velocity, dt, change)
            spin = _commanded_triple(p, u, 3, rates, dt, spin)
        turn = rot.scaled(dt, true_rates(p, x, rot.shifted(rates, dt / 2, spin), 3))
        half = rot.exp(rot.scaled(0.5, turn))
        midway = rot.compose(rot.quaternion_at(x, 3), half)
        gain = rot.shifted(rot.scaled(dt, change), -1.0, turning_share(p, turn, velocity, 1.0))
        average = true_velocity(p, x, rot.shifted(velocity, 0.5, gain))
        chord = rot.shifted(average, 1 / 24, rot.cross(turn, rot.cross(turn, average)))
        rot.store(out[row], 0, rot.shifted(rot.triple_at(x, 0), dt, rot.rotate(midway, chord)))
        rot.store(out[row], 3, rot.normalized(rot.compose(midway, half)))
        rot.store(out[row], 7, rot.shifted(velocity, 1.0, gain))
        rot.store(out[row], 10, rot.shifted(rates, dt, spin))
        rot.store(out[row], 13, change)
    return 0


@inner
def _axis(index: int) -> Triple:
    return 1.0 * (index == 0), 1.0 * (index == 1), 1.0 * (index == 2)


@inner
def _column(out: Matrix, row: int, column: int, scale: float, values: Triple) -> None:
    for i in range(3):
        out[row + i, column] = scale * values[i]


@routine
def rigid_body_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    x = point[0]
    midway = rot.compose(rot.quaternion_at(x, 3), rot.exp(rot.scaled(dt / 2, rot.triple_at(x, 10))))
    velocity = rot.rotate(midway, rot.shifted(rot.triple_at(x, 7), dt / 2, rot.triple_at(x, 13)))
    for i in range(15):
        out[i, i] = 1.0
    for i in range(3):
        body_axis = rot.rotate(midway, _axis(i))
        _column(out, 0, 3 + i, dt, rot.cross(_axis(i), velocity))
        _column(out, 0, 6 + i, dt, body_axis)
        _column(out, 0, 9 + i, dt * dt / 2, rot.cross(body_axis, velocity))
        _column(out, 0, 12 + i, dt * dt / 2, body_axis)
        _column(out, 3, 9 + i, dt, body_axis)
        out[6 + i, 12 + i] = dt
    return 0


@inner
def _strapdown(
    p: Vector, x: Vector, u: Vector, dt: float
) -> tuple[Quaternion, Quaternion, Triple, Triple]:
    """Return the attitude midway and at the end, the force in the world, and the IMU's swing."""
    attitude, lever = rot.quaternion_at(x, 3), rot.triple_at(p, IMU_POSITION)
    if u[ACTIVE] == 0.0:  # with no IMU, keep attitude and velocity
        return attitude, attitude, (0.0, 0.0, p[GRAVITY]), rot.ZERO
    rates = rot.shifted(rot.triple_at(u, 0), -1.0, rot.triple_at(x, 10))
    force = rot.shifted(rot.triple_at(u, 3), -1.0, rot.triple_at(x, 13))
    half = rot.exp(rot.scaled(dt / 2, rates))
    midway = rot.compose(attitude, half)
    end = rot.normalized(rot.compose(midway, half))
    swing = rot.shifted(rot.rotate(end, lever), -1.0, rot.rotate(attitude, lever))
    return midway, end, rot.rotate(midway, force), swing


@routine
def inertial_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p = model.parameters
    for row in range(len(points)):
        x = points[row]
        _, end, force, swing = _strapdown(p, x, u, dt)
        change, velocity = (force[0], force[1], force[2] - p[GRAVITY]), rot.triple_at(x, 7)
        position = rot.shifted(rot.triple_at(x, 0), dt, rot.shifted(velocity, dt / 2, change))
        rot.store(out[row], 0, rot.shifted(position, -1.0, swing))
        rot.store(out[row], 3, end)
        rot.store(out[row], 7, rot.shifted(velocity, dt, change))
    return 0


@routine
def inertial_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    p = model.parameters
    midway, end, force, swing = _strapdown(p, point[0], u, dt)
    for i in range(9):
        out[i, i] = 1.0
    out[0, 6] = out[1, 7] = out[2, 8] = dt
    if u[ACTIVE] == 0.0:
        return 0
    travel = rot.shifted(rot.scaled(dt * dt / 2, force), -1.0, swing)
    lever = rot.shifted(rot.rotate(end, rot.triple_at(p, IMU_POSITION)), -dt * dt / 4, force)
    for i in range(3):
        body_axis = rot.rotate(midway, _axis(i))
        _column(out, 0, 3 + i, 1.0, rot.cross(_axis(i), travel))
        _column(out, 6, 3 + i, dt, rot.cross(_axis(i), force))
        _column(out, 0, 9 + i, dt, rot.cross(body_axis, lever))
        _column(out, 3, 9 + i, -dt, body_axis)
        _column(out, 6, 9 + i, -dt * dt / 2, rot.cross(body_axis, force))
        _column(out, 0, 12 + i, -dt * dt / 2, body_axis)
        _column(out, 6, 12 + i, -dt, body_axis)
    return 0


@routine
def scale_pose_noise(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, noise: Matrix
) -> int:
    """Multiply the pose's noise by the squared length of the twist (planar and rigid_body)."""
    size, start = (3, 3) if model.parameters[KIND] == PLANAR else (6, 7)
    square = 0.0
    for i in range(size):
        square += point[0, start + i] ** 2
    for i in range(len(noise)):
        for j in range(len(noise)):
            noise[i, j] *= math.sqrt(square) ** (int(i < size) + int(j < size))
    return 0
