"""One step of `planar` and `rigid_body`, each with its exact Jacobian.

An acceleration state is the rate of change of the body's velocity, so that a steady turn needs
none. On an axis with an accelerometer it is what that feels, ω × v included; else each jolt of the
accelerometer would be read as a change of speed.

A Jacobian goes through its step line by line, for a unit change d of each state that is read.
"""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine, scratch
from kf_estimator.core.rotations import Triple
from kf_estimator.models.layouts import PLANAR, Build, Command, Drive, PlanarState, RigidState
from kf_estimator.models.units import (
    rates_change,
    true_rates,
    true_velocity,
    units_of,
    velocity_change,
)

_DEAD_BAND = 0.01
_VX, _VY, _VROLL, _VYAW = 0, 1, 3, 5  # axes of a twist
_AFTER_ATTITUDE = 6  # from this coordinate on, a quaternion has taken one place more


@inner
def stored_place(build: Build, coordinate: int) -> int:
    return coordinate + (build.kind != PLANAR and coordinate >= _AFTER_ATTITUDE)


@inner
def _following(
    drive: Drive, u: Vector, axis: int, velocity: float, free: float, dt: float
) -> Triple:
    """Return an axis's acceleration, and its slopes in the velocity and in the `free` one."""
    gain, limit = drive.gain[axis], drive.limit[axis]
    if not Command(u).is_active or gain == 0.0:
        return free, 0.0, 1.0
    wanted = u[axis]
    if abs(wanted) < abs(velocity) - _DEAD_BAND or wanted * velocity < -_DEAD_BAND:
        gain, limit = drive.brake_gain[axis], drive.brake_limit[axis]
    gain = -math.expm1(-gain * dt) / dt if dt > 0.0 else gain  # exact over the step
    pull = gain * (wanted - velocity)
    return min(max(pull, -limit), limit), -gain if abs(pull) < limit else 0.0, 0.0


@inner
def _all_following(
    drive: Drive, u: Vector, axis: int, velocity: Triple, free: Triple, dt: float
) -> tuple[Triple, Triple, Triple]:
    if not Command(u).is_active:
        return free, rot.ZERO, (1.0, 1.0, 1.0)
    x = _following(drive, u, axis, velocity[0], free[0], dt)
    y = _following(drive, u, axis + 1, velocity[1], free[1], dt)
    z = _following(drive, u, axis + 2, velocity[2], free[2], dt)
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@routine
def planar_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    drive, build = Drive(model.parameters), Build(model.parameters)
    for row in range(len(points)):
        x, new, units = (
            PlanarState(points[row]),
            PlanarState(out[row]),
            units_of(build, points[row]),
        )
        ax = _following(drive, u, _VX, x.vx, x.ax, dt)[0]
        ay = _following(drive, u, _VY, x.vy, x.ay, dt)[0]
        spin = _following(drive, u, _VYAW, x.vyaw, 0.0, dt)[0]
        turn = dt * true_rates(units, (0.0, 0.0, x.vyaw + spin * dt / 2))[2]
        chord = dt * (1 - turn * turn / 24)  # of the arc, per unit of speed
        gain_x = ax * dt + build.felt[0] * turn * x.vy
        gain_y = ay * dt - build.felt[1] * turn * x.vx
        kept = chord * (x.vx + gain_x / 2), chord * (x.vy + gain_y / 2), 0.0
        forward, left, _ = true_velocity(units, kept)
        cosine, sine = math.cos(x.yaw + turn / 2), math.sin(x.yaw + turn / 2)
        new.px = x.px + cosine * forward - sine * left
        new.py = x.py + sine * forward + cosine * left
        new.yaw, new.vyaw = x.yaw + turn, x.vyaw + spin * dt
        new.vx, new.vy, new.ax, new.ay = x.vx + gain_x, x.vy + gain_y, ax, ay
    return 0


@routine
def planar_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    drive, build, x = Drive(model.parameters), Build(model.parameters), PlanarState(point[0])
    units, (felt_x, felt_y, _) = units_of(build, point[0]), build.felt
    ax, ax_by_vx, ax_by_ax = _following(drive, u, _VX, x.vx, x.ax, dt)
    ay, ay_by_vy, ay_by_ay = _following(drive, u, _VY, x.vy, x.ay, dt)
    spin, spin_by_vyaw, _ = _following(drive, u, _VYAW, x.vyaw, 0.0, dt)
    rates = 0.0, 0.0, x.vyaw + spin * dt / 2
    turn = dt * true_rates(units, rates)[2]
    chord = dt * (1 - turn * turn / 24)
    mid_x = x.vx + (ax * dt + felt_x * turn * x.vy) / 2
    mid_y = x.vy + (ay * dt - felt_y * turn * x.vx) / 2
    kept = chord * mid_x, chord * mid_y, 0.0
    forward, left, _ = true_velocity(units, kept)
    cosine, sine = math.cos(x.yaw + turn / 2), math.sin(x.yaw + turn / 2)

    change, result = scratch(point.shape[1]), scratch(model.own)
    d, new = PlanarState(change), PlanarState(result)
    for column in model.reads:
        change[column] = 1.0
        new.ax, new.ay = ax_by_vx * d.vx + ax_by_ax * d.ax, ay_by_vy * d.vy + ay_by_ay * d.ay
        d_rates = 0.0, 0.0, d.vyaw * (1 + spin_by_vyaw * dt / 2)
        d_turn = dt * rates_change(build, units, rates, d_rates, change)[2]
        d_chord = -dt * turn * d_turn / 12
        d_gain_x = new.ax * dt + felt_x * (d_turn * x.vy + turn * d.vy)
        d_gain_y = new.ay * dt - felt_y * (d_turn * x.vx + turn * d.vx)
        d_kept_x = d_chord * mid_x + chord * (d.vx + d_gain_x / 2)
        d_kept_y = d_chord * mid_y + chord * (d.vy + d_gain_y / 2)
        d_forward, d_left, _ = velocity_change(
            build, units, kept, (d_kept_x, d_kept_y, 0.0), change
        )
        swing = d.yaw + d_turn / 2
        d_forward, d_left = d_forward - swing * left, d_left + swing * forward
        new.px = d.px + cosine * d_forward - sine * d_left
        new.py = d.py + sine * d_forward + cosine * d_left
        new.yaw, new.vyaw = d.yaw + d_turn, d.vyaw * (1 + spin_by_vyaw * dt)
        new.vx, new.vy = d.vx + d_gain_x, d.vy + d_gain_y
        for row in range(len(result)):
            out[row, column] = result[row]
        change[column] = 0.0
    return 0


@inner
def _chord(turn: Triple, velocity: Triple) -> Triple:
    """Return the chord of the arc, per second, in the axes that the base has midway."""
    return rot.shifted(velocity, 1 / 24, rot.cross(turn, rot.cross(turn, velocity)))


@routine
def rigid_body_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    drive, build = Drive(model.parameters), Build(model.parameters)
    for row in range(len(points)):
        x, new, units = RigidState(points[row]), RigidState(out[row]), units_of(build, points[row])
        acceleration = _all_following(drive, u, _VX, x.velocity, x.acceleration, dt)[0]
        spin = _all_following(drive, u, _VROLL, x.rates, rot.ZERO, dt)[0]
        turn = rot.scaled(dt, true_rates(units, rot.shifted(x.rates, dt / 2, spin)))
        half = rot.exp(rot.scaled(0.5, turn))
        midway = rot.compose(x.attitude, half)
        inward = rot.times(build.felt, rot.cross(turn, x.velocity))
        gain = rot.shifted(rot.scaled(dt, acceleration), -1.0, inward)
        average = true_velocity(units, rot.shifted(x.velocity, 0.5, gain))
        new.position = rot.shifted(x.position, dt, rot.rotate(midway, _chord(turn, average)))
        new.attitude = rot.normalized(rot.compose(midway, half))
        new.velocity, new.rates = rot.shifted(x.velocity, 1.0, gain), rot.shifted(x.rates, dt, spin)
        new.acceleration = acceleration
    return 0


@inner
def store_column(out: Matrix, row: int, column: int, values: Triple) -> None:
    out[row, column], out[row + 1, column], out[row + 2, column] = values


@inner
def _exp_slopes(turn: Triple) -> tuple[float, float]:
    """Return a, b of the left Jacobian: exp(φ + d) = exp(d + a φ × d + b φ × (φ × d)) exp(φ)."""
    angle = rot.length(turn)
    if angle < 0.01:
        return 1 / 2 - angle**2 / 24, 1 / 6 - angle**2 / 120
    return (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3


@inner
def _exp_change(turn: Triple, slopes: tuple[float, float], d: Triple) -> Triple:
    once = rot.cross(turn, d)
    return rot.shifted(rot.shifted(d, slopes[0], once), slopes[1], rot.cross(turn, once))


@routine
def rigid_body_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    drive, build, x = Drive(model.parameters), Build(model.parameters), RigidState(point[0])
    units, attitude, velocity = units_of(build, point[0]), x.attitude, x.velocity
    acceleration, by_velocity, by_own = _all_following(drive, u, _VX, velocity, x.acceleration, dt)
    spin, spin_by_rates, _ = _all_following(drive, u, _VROLL, x.rates, rot.ZERO, dt)
    rates = rot.shifted(x.rates, dt / 2, spin)
    turn = rot.scaled(dt, true_rates(units, rates))
    half_turn = rot.scaled(0.5, turn)
    midway = rot.compose(attitude, rot.exp(half_turn))
    inward = rot.times(build.felt, rot.cross(turn, velocity))
    kept = rot.shifted(velocity, 0.5, rot.shifted(rot.scaled(dt, acceleration), -1.0, inward))
    average = true_velocity(units, kept)
    travel = rot.scaled(dt, rot.rotate(midway, _chord(turn, average)))
    slopes, half_slopes = _exp_slopes(turn), _exp_slopes(half_turn)

    change = scratch(point.shape[1])
    d = RigidState(change)
    for column in model.reads:
        change[stored_place(build, column)] = 1.0
        d_acceleration = rot.shifted(
            rot.times(by_velocity, d.velocity), 1.0, rot.times(by_own, d.acceleration)
        )
        d_spin = rot.times(spin_by_rates, d.rates)
        d_rates = rates_change(build, units, rates, rot.shifted(d.rates, dt / 2, d_spin), change)
        d_turn, d_attitude = rot.scaled(dt, d_rates), rot.vector_part(d.attitude)
        d_inward = rot.shifted(rot.cross(d_turn, velocity), 1.0, rot.cross(turn, d.velocity))
        d_gain = rot.shifted(rot.scaled(dt, d_acceleration), -1.0, rot.times(build.felt, d_inward))
        d_average = velocity_change(
            build, units, kept, rot.shifted(d.velocity, 0.5, d_gain), change
        )
        d_bend = rot.shifted(
            rot.cross(d_turn, rot.cross(turn, average)),
            1.0,
            rot.cross(turn, rot.cross(d_turn, average)),
        )
        d_chord = rot.shifted(_chord(turn, d_average), 1 / 24, d_bend)
        d_half = rot.rotate(attitude, _exp_change(half_turn, half_slopes, d_turn))
        d_travel = rot.cross(rot.shifted(d_attitude, 0.5, d_half), travel)
        d_travel = rot.shifted(d_travel, dt, rot.rotate(midway, d_chord))
        d_whole = rot.rotate(attitude, _exp_change(turn, slopes, d_turn))
        results = (
            rot.shifted(d.position, 1.0, d_travel),
            rot.shifted(d_attitude, 1.0, d_whole),
            rot.shifted(d.velocity, 1.0, d_gain),
            rot.shifted(d.rates, dt, d_spin),
            d_acceleration,
        )
        for part in range(len(results)):
            store_column(out, 3 * part, column, results[part])
        change[stored_place(build, column)] = 0.0
    return 0


@routine
def scale_pose_noise(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, noise: Matrix
) -> int:
    """Multiply the pose's noise by the squared length of the twist."""
    if Build(model.parameters).kind == PLANAR:
        flat = PlanarState(point[0])
        size, speed = 3, rot.length((flat.vx, flat.vy, flat.vyaw))
    else:
        x = RigidState(point[0])
        size, speed = 6, math.hypot(rot.length(x.velocity), rot.length(x.rates))
    for i in range(len(noise)):
        for j in range(len(noise)):
            noise[i, j] *= speed ** (int(i < size) + int(j < size))
    return 0
