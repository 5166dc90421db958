"""An IMU with nothing to give its position or velocity.

All that holds its tilt then is that its velocity does not grow for long. Fusing a velocity of zero
filters the force in the world's axes, where a hand's or a wave's accelerations average out.
"""

from __future__ import annotations

from collections.abc import Set

from kf_estimator.fusion.sensors.base import Sensor
from kf_estimator.models import fields
from kf_estimator.models.robot import Robot

NOISE = {"position": 0.0, "orientation": 3e-4, "velocity": 0.01}
RATE_GROWTH = 1.6e-3
SPEED, SWAY_WEIGHT = 0.5, 3.0
"""That velocity is fused ten times a second. Its variance is SPEED², plus the mean square of its
last two seconds times the weight, which counts how many in a row share their error."""
STILL_BELOW = 0.035

_FORCE_BIAS = 0.05
_AIDING = {"px", "py", "vx", "vy", "world_vx", "world_vy", "range", "bearing"}


def unaided_axes(robot: Robot, known: Set[str]) -> tuple[str, ...]:
    """Name the axes along which it is alone. A given start is a wish for dead reckoning."""
    if not robot.is_attitude and not (robot.is_inertial and known.isdisjoint(_AIDING)):
        return ()
    return fields.VELOCITY[: 2 + known.isdisjoint(("pz", "vz", "world_vz"))]


def narrow_force_biases(imu: Sensor) -> None:
    """Wide ones would be learnt from the motion, which often follows the attitude."""
    for state in (f"{name}_bias" for name in fields.ACCELERATION):
        given = imu.settings.calibration.get(state)
        if given is None or given.sigma is None:
            imu.priors[state] = imu.priors[state]._replace(sigma=_FORCE_BIAS)
