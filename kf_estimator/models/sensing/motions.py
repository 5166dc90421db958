"""Measurements of how the sensor moves: its twist, its velocity in the world, its acceleration."""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.native import Matrix, Vector, inner, routine, scratch
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models import body
from kf_estimator.models.layouts import NO_STATE, Build
from kf_estimator.models.motion import stored_place
from kf_estimator.models.sensing.selection import Mounted, Selection, select, select_change
from kf_estimator.models.units import units_of


class _WithDuration(Mounted):
    duration: float
    """The seconds that the travel states cover, if the reading is their average; else zero."""


class _WithGravity(Mounted):
    gravity: float
    """How much of it the reading holds."""


@inner
def at_mount(twist: tuple[Triple, Triple], u: Vector) -> Triple:
    """Return the sensor's velocity, or a change of it, from the base's twist."""
    return rot.shifted(twist[0], 1.0, rot.cross(twist[1], Mounted(u).mount))


@inner
def _averaging(chosen: Selection, u: Vector) -> tuple[int, float]:
    """Return the travel states to read, if any, and what makes a twist of them."""
    duration = _WithDuration(u).duration
    return (chosen.travel, 1 / duration) if duration > 0.0 else (NO_STATE, 1.0)


@inner
def _unslipping(chosen: Selection, x: Vector) -> Quaternion:
    return rot.about_z(-x[chosen.own_slip]) if chosen.own_slip != NO_STATE else rot.IDENTITY


@routine
def twist(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    build, chosen = Build(model.parameters), Selection(model.parameters)
    travel, rate = _averaging(chosen, u)
    for row in range(len(points)):
        x = points[row]
        both = body.twist(build, units_of(build, x), x, u, travel)
        velocity = rot.rotate(_unslipping(chosen, x), at_mount(both, u))
        select(chosen, x, rot.scaled(rate, velocity), rot.scaled(rate, both[1]), out[row])
    return 0


@routine
def twist_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, chosen, x = Build(model.parameters), Selection(model.parameters), point[0]
    (travel, rate), units, d = _averaging(chosen, u), units_of(build, x), scratch(len(x))
    both, unslip = body.twist(build, units, x, u, travel), _unslipping(chosen, x)
    velocity = rot.rotate(unslip, at_mount(both, u))
    values = rot.scaled(rate, velocity), rot.scaled(rate, both[1])
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        d_both = body.twist_change(build, units, x, u, travel, d)
        d_velocity = rot.rotate(unslip, at_mount(d_both, u))
        if chosen.own_slip != NO_STATE:
            d_velocity = rot.shifted(d_velocity, d[chosen.own_slip], rot.cross(velocity, body.UP))
        changes = rot.scaled(rate, d_velocity), rot.scaled(rate, d_both[1])
        select_change(chosen, x, d, values, changes, out, column)
        d[stored_place(build, column)] = 0.0
    return 0


@routine
def world_velocity(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build = Build(model.parameters)
    for row in range(len(points)):
        x = points[row]
        velocity = at_mount(body.twist(build, units_of(build, x), x, u, NO_STATE), u)
        in_world = rot.rotate(body.pose(build, x)[1], velocity)
        select(Selection(model.parameters), x, in_world, rot.ZERO, out[row])
    return 0


@routine
def world_velocity_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, x, d = Build(model.parameters), point[0], scratch(point.shape[1])
    units, attitude = units_of(build, x), body.pose(build, x)[1]
    in_world = rot.rotate(attitude, at_mount(body.twist(build, units, x, u, NO_STATE), u))
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        d_own = rot.rotate(
            attitude, at_mount(body.twist_change(build, units, x, u, NO_STATE, d), u)
        )
        changes = (
            rot.shifted(d_own, 1.0, rot.cross(body.pose_change(build, d)[1], in_world)),
            rot.ZERO,
        )
        select_change(Selection(model.parameters), x, d, (in_world, rot.ZERO), changes, out, column)
        d[stored_place(build, column)] = 0.0
    return 0


@inner
def _felt(build: Build, x: Vector, u: Vector) -> tuple[Triple, Triple, Triple]:
    """Return what an accelerometer feels, and the base's rates and velocity."""
    units = units_of(build, x)
    velocity, rates = body.twist(build, units, x, u, NO_STATE)
    inward = rot.cross(rates, rot.cross(rates, Mounted(u).mount))
    moving = rot.shifted(body.acceleration(build, units, x, u, velocity, rates), 1.0, inward)
    return rot.shifted(moving, _WithGravity(u).gravity, body.up(build, x)), rates, velocity


@routine
def acceleration(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """The acceleration, then the rates."""
    for row in range(len(points)):
        force, rates, _ = _felt(Build(model.parameters), points[row], u)
        select(Selection(model.parameters), points[row], force, rates, out[row])
    return 0


@routine
def acceleration_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    build, x, d = Build(model.parameters), point[0], scratch(point.shape[1])
    units, mount, (force, rates, velocity) = (
        units_of(build, x),
        Mounted(u).mount,
        _felt(build, x, u),
    )
    for column in model.reads:
        d[stored_place(build, column)] = 1.0
        d_velocity, d_rates = body.twist_change(build, units, x, u, NO_STATE, d)
        d_turning = rot.shifted(rot.cross(d_rates, velocity), 1.0, rot.cross(rates, d_velocity))
        d_force = body.acceleration_change(build, units, x, u, d_turning, d)
        d_force = rot.shifted(d_force, 1.0, rot.cross(d_rates, rot.cross(rates, mount)))
        d_force = rot.shifted(d_force, 1.0, rot.cross(rates, rot.cross(d_rates, mount)))
        d_force = rot.shifted(d_force, _WithGravity(u).gravity, body.up_change(build, x, d))
        select_change(
            Selection(model.parameters), x, d, (force, rates), (d_force, d_rates), out, column
        )
        d[stored_place(build, column)] = 0.0
    return 0
