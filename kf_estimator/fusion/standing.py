"""Telling that the robot stands still."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from kf_estimator.fusion.settings import SECOND

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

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
            track.wake()
        return
    since, last, count, average = track.memory.get(key) or (stamp, stamp, 0, values)
    share = max(1 / (count + 1), min(1.0, (stamp - last) / SECOND / _AVERAGING_TIME))
    average = tuple(old + share * (new - old) for old, new in zip(average, values, strict=True))
    track.memory[key] = since, stamp, count + 1, average
    if math.hypot(*average) >= limit:
        if track.standing_by == name:
            track.wake()
    elif not track.standing_by and stamp - max(since, track.woke_at) >= _SETTLING_TIME:
        track.stand(name, limit)
