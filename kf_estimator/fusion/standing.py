"""Standing still: telling it, freezing the pose, and waking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.core import Update
from kf_estimator.fusion.settings import SECOND

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

_WAKING_NIS = 30.0
_SETTLING_TIME = SECOND // 2
_AVERAGING_TIME = 1.0
_PEAK_RATIO = 10.0  # how far one noisy sample may exceed the limit on the average


def observe_stillness(
    track: RobotTrack, name: str, stamp: int, values: Sequence[float], limit: float
) -> None:
    """Have the track stand or wake by one more of a sensor's readings."""
    key = f"{name}.stillness"
    if not math.hypot(*values) < _PEAK_RATIO * limit:
        if track.memory.pop(key, None) and track.standing_by == name:
            wake(track)
        return
    since, last, count, average = track.memory.get(key) or (stamp, stamp, 0, values)
    share = max(1 / (count + 1), min(1.0, (stamp - last) / SECOND / _AVERAGING_TIME))
    average = tuple(old + share * (new - old) for old, new in zip(average, values, strict=True))
    track.memory[key] = since, stamp, count + 1, average
    if math.hypot(*average) >= limit:
        if track.standing_by == name:
            wake(track)
    elif not track.standing_by and stamp - max(since, track.woke_at) >= _SETTLING_TIME:
        _stand(track, name, limit)


def is_contradicted_by(update: Update) -> bool:
    return update.nis > _WAKING_NIS + 3 * update.degrees_of_freedom


def _stand(track: RobotTrack, sensor: str, limit: float) -> None:
    """Freeze the pose, so that a gyro reads only its bias; unless the robot seems to move."""
    names = [name for name in track.system.robot.moving_states if name[0] != "a"]
    values, variances = track.moments_of(names)
    slack = 0.05 + limit + np.minimum(3 * np.sqrt(variances), 0.3)
    if track.is_started and (np.abs(values) < slack).all():
        if track.system.robot.is_inertial:  # what velocity is left tells of tilt and position
            track.constrain(track.system.zero_velocity, np.array(track.inputs))
        track.standing_by, states = sensor, track.system.robot.moving_states
        track.restart_named(states, np.zeros(len(states)), np.zeros(len(states)))
    else:
        track.woke_at = track.stamp


def wake(track: RobotTrack) -> None:
    period = track.liveness.period(track.standing_by)
    track.standing_by, track.woke_at = "", track.stamp
    names, sigmas = track.system.robot.moving_states, track.system.noise_sigmas
    variances = [(sigmas[name] > 0) * max(sigmas[name] ** 2 * period, 0.1**2) for name in names]
    track.restart_named(names, np.zeros(len(names)), np.array(variances))


def learn_from_standing(track: RobotTrack, period: float) -> None:
    """Have the inertial model's sample, which should be gravity alone, correct its biases."""
    sigmas, system = track.system.noise_sigmas, track.system
    densities = np.repeat([sigmas["yaw"], sigmas["world_vx"]], 3)
    model = system.stillness.with_checked_noise(np.diag(densities**2 / period + 1e-12))
    before = track.filter.copy()
    update = track.constrain(model, np.array((*track.inputs, 0.0)))
    if update is not None and is_contradicted_by(update):
        track.filter = before
        wake(track)
