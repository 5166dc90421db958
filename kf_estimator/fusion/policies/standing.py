"""Standing still: freezing the pose, and waking. `tracking.watches` tells when."""

from __future__ import annotations

import numpy as np

from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields

_SLOWEST_TURN = 0.003  # rad/s


def stand(track: Track, system: RobotSystem) -> None:
    """Freeze the pose, so that a gyro reads only its bias; unless the robot seems to move."""
    if system.unaided:
        _rest(track, system)
        return
    states = system.robot.moving_states
    values, variances = track.moments_of([name for name in states if name[0] != "a"])
    slack = 0.05 + track.part.still_below + np.minimum(3 * np.sqrt(variances), 0.3)
    if track.now.is_started and (np.abs(values) < slack).all():
        if system.robot.is_inertial:  # what velocity is left tells of tilt and position
            track.constrain(system.zero_velocity)
        track.stand(track.part.sensor)
        track.restart_named(states, np.zeros(len(states)), np.zeros(len(states)))
    else:
        track.now.woke_at = track.now.stamp


def _rest(track: Track, system: RobotSystem) -> None:
    """Let a lone IMU's gyro read its bias, unless that is known, and the rest is a slow turn."""
    names = [f"{system.input_sensor}.{name}_bias" for name in fields.ANGULAR_VELOCITY]
    (biases, variances), heard = track.moments_of(names), track.heard(system.input_sensor)
    if (np.abs(heard.still_first - biases) < 3 * np.sqrt(variances) + _SLOWEST_TURN).all():
        track.stand(system.input_sensor)
    else:
        track.now.woke_at = track.now.stamp


def wake(track: Track, system: RobotSystem) -> None:
    period = track.heard(track.standing_by).period
    track.stand("")
    track.now.woke_at = track.now.stamp
    if system.unaided:
        return
    names, sigmas = system.robot.moving_states, system.noise_sigmas
    variances = [(sigmas[name] > 0) * max(sigmas[name] ** 2 * period, 0.1**2) for name in names]
    track.restart_named(names, np.zeros(len(names)), np.array(variances))
