"""The base's pose and motion under any robot model, and how each changes with the state.

A function that ends in `_change` is the derivative of its namesake along a change d of the state.
"""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.native import Vector, inner
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models.layouts import (
    INERTIAL,
    NO_STATE,
    PLANAR,
    Build,
    ImuSample,
    InertialState,
    PlanarState,
    RigidState,
)
from kf_estimator.models.units import (
    Units,
    rates_change,
    true_rates,
    true_velocity,
    velocity_change,
)

UP: Triple = (0.0, 0.0, 1.0)


@inner
def pose(build: Build, x: Vector) -> tuple[Triple, Quaternion]:
    if build.kind == PLANAR:
        flat = PlanarState(x)
        return (flat.px, flat.py, 0.0), rot.about_z(flat.yaw)
    return RigidState(x).position, RigidState(x).attitude


@inner
def pose_change(build: Build, d: Vector) -> tuple[Triple, Triple]:
    """Return the shift, and the turn about the world's axes."""
    if build.kind == PLANAR:
        flat = PlanarState(d)
        return (flat.px, flat.py, 0.0), (0.0, 0.0, flat.yaw)
    return RigidState(d).position, rot.vector_part(RigidState(d).attitude)


@inner
def _kept_twist(build: Build, x: Vector, travel: int) -> tuple[Triple, Triple]:
    if travel != NO_STATE:  # these states are the axes of the model's twist, in their order
        if build.kind == PLANAR:
            forward, left, turn = rot.triple_at(x, travel)
            return (forward, left, 0.0), (0.0, 0.0, turn)
        return rot.triple_at(x, travel), rot.triple_at(x, travel + 3)
    if build.kind == PLANAR:
        flat = PlanarState(x)
        return (flat.vx, flat.vy, 0.0), (0.0, 0.0, flat.vyaw)
    return RigidState(x).velocity, RigidState(x).rates


@inner
def twist(build: Build, units: Units, x: Vector, u: Vector, travel: int) -> tuple[Triple, Triple]:
    """Return velocity and rates in the base's axes, or what the `travel` states have summed."""
    if build.kind != INERTIAL:
        velocity, rates = _kept_twist(build, x, travel)
        return true_velocity(units, velocity), true_rates(units, rates)
    state, imu = InertialState(x), ImuSample(u)
    rates = rot.shifted(imu.rates, -1.0, state.gyro_bias) if imu.is_active else rot.ZERO
    at_imu = rot.rotate(rot.inverse(state.attitude), state.velocity)
    return rot.shifted(at_imu, -1.0, rot.cross(rates, imu.imu_position)), rates


@inner
def twist_change(
    build: Build, units: Units, x: Vector, u: Vector, travel: int, d: Vector
) -> tuple[Triple, Triple]:
    if build.kind != INERTIAL:
        (velocity, rates), (d_velocity, d_rates) = (
            _kept_twist(build, x, travel),
            _kept_twist(build, d, travel),
        )
        return (
            velocity_change(build, units, velocity, d_velocity, d),
            rates_change(build, units, rates, d_rates, d),
        )
    state, change, imu = InertialState(x), InertialState(d), ImuSample(u)
    d_rates = rot.scaled(-1.0, change.gyro_bias) if imu.is_active else rot.ZERO
    turning = rot.cross(rot.vector_part(change.attitude), state.velocity)
    at_imu = rot.rotate(rot.inverse(state.attitude), rot.shifted(change.velocity, -1.0, turning))
    return rot.shifted(at_imu, -1.0, rot.cross(d_rates, imu.imu_position)), d_rates


@inner
def up(build: Build, x: Vector) -> Triple:
    """Return the world's z axis in the base's axes."""
    return UP if build.kind == PLANAR else rot.rotate(rot.inverse(RigidState(x).attitude), UP)


@inner
def up_change(build: Build, x: Vector, d: Vector) -> Triple:
    if build.kind == PLANAR:
        return rot.ZERO
    turning = rot.cross(UP, rot.vector_part(RigidState(d).attitude))
    return rot.rotate(rot.inverse(RigidState(x).attitude), turning)


@inner
def _kept_acceleration(build: Build, x: Vector) -> Triple:
    if build.kind == PLANAR:
        return PlanarState(x).ax, PlanarState(x).ay, 0.0
    return RigidState(x).acceleration


@inner
def _plus_unfelt(build: Build, acceleration: Triple, turning: Triple) -> Triple:
    """Add ω × v on the axes whose acceleration state does not hold it."""
    return rot.shifted(
        rot.shifted(acceleration, 1.0, turning), -1.0, rot.times(build.felt, turning)
    )


@inner
def acceleration(
    build: Build, units: Units, x: Vector, u: Vector, velocity: Triple, rates: Triple
) -> Triple:
    """Return the acceleration without gravity, of the base or (inertial) of the IMU."""
    if build.kind != INERTIAL:
        own = true_velocity(units, _kept_acceleration(build, x))
        return _plus_unfelt(build, own, rot.cross(rates, velocity))
    force = rot.shifted(ImuSample(u).force, -1.0, InertialState(x).accelerometer_bias)
    return rot.shifted(force, -build.gravity, up(build, x)) if ImuSample(u).is_active else rot.ZERO


@inner
def acceleration_change(
    build: Build, units: Units, x: Vector, u: Vector, d_turning: Triple, d: Vector
) -> Triple:
    """`d_turning` is the change of ω × v."""
    if build.kind != INERTIAL:
        kept, d_kept = _kept_acceleration(build, x), _kept_acceleration(build, d)
        return _plus_unfelt(build, velocity_change(build, units, kept, d_kept, d), d_turning)
    d_force = rot.scaled(-1.0, InertialState(d).accelerometer_bias)
    d_moving = rot.shifted(d_force, -build.gravity, up_change(build, x, d))
    return d_moving if ImuSample(u).is_active else rot.ZERO
