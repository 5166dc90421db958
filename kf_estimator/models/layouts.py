"""What the numbers of a robot's state, input and parameters are.

A small change of the state has the state's own layout. There the first three numbers of the
attitude are a rotation vector about the world's axes.
"""

from __future__ import annotations

from kf_estimator.core.native import Layout
from kf_estimator.core.rotations import Quaternion, Triple

PLANAR, RIGID_BODY, INERTIAL = range(3)
NO_STATE = -1

Six = tuple[float, float, float, float, float, float]


class PlanarState(Layout):
    px: float
    py: float
    yaw: float
    vx: float
    vy: float
    vyaw: float
    ax: float
    ay: float


class RigidState(Layout):
    position: Triple
    attitude: Quaternion
    velocity: Triple
    rates: Triple
    acceleration: Triple


class InertialState(Layout):
    position: Triple
    attitude: Quaternion
    velocity: Triple
    """The IMU's, in the world."""
    gyro_bias: Triple
    accelerometer_bias: Triple


class Command(Layout):
    """The input of `planar` and `rigid_body`."""

    velocity: Triple
    rates: Triple
    is_active: bool


class ImuSample(Layout):
    """The input of `inertial`, in the base's axes. It has room for a `Command`."""

    rates: Triple
    force: Triple
    is_active: bool
    imu_position: Triple


class Build(Layout):
    """The parameters that every model of a robot starts with. States are given by their place."""

    kind: int
    gravity: float
    velocity_scales: tuple[int, int, int]
    """The scales in whose units the velocity is kept, or NO_STATE."""
    rate_scales: tuple[int, int, int]
    slip: int
    felt: Triple
    """One for each axis that an accelerometer feels."""


class Drive(Build):
    """The process's: how each axis of the twist follows a command. Without a gain it does not."""

    gain: Six
    limit: Six
    brake_gain: Six
    brake_limit: Six


class Strapdown(Build):
    """The inertial process's: noise densities that grow with the motion."""

    rate_growth: float
    force_growth: float


INPUT_SIZE = ImuSample.WIDTH
