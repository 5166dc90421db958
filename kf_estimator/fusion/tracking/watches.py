"""What the loop watches for, so that it stops only when needed: silence, standing and jumps."""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.native import Vector, inner
from kf_estimator.core.results import DEGREES_OF_FREEDOM, INNOVATION, NIS
from kf_estimator.fusion.rows import NativePart
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.tracking.state import (
    FINISHED,
    NEVER,
    NOBODY,
    STAND,
    WAKE,
    Heard,
    NativeTrack,
    Now,
)

FIRST_PERIOD = 0.6  # assumed until a second reading comes; generous, for sensors at 1 Hz
_PERIODS_UNTIL_STALE = _READINGS_AVERAGED = 5

_WAKING_NIS = 30.0
_JUMP_NIS, _LEAST_SHIFT, _LEAST_TURN = 25.0, 0.1, 0.05
_SETTLING_TIME = SECOND // 2
_AVERAGING_TIME = 1.0
_PEAK_RATIO = 10.0  # how far one noisy sample may exceed the limit on the average


@inner
def patience(heard: Heard, part: NativePart) -> int:
    """Return after how long a silence a sensor is stale."""
    wait = max(part.timeout, _PERIODS_UNTIL_STALE * heard.period * part.starts_estimate)
    return int(wait * SECOND)


@inner
def hear(now: Now, heard: Heard, part: NativePart, stamp: int) -> None:
    if not heard.readings:
        heard.readings = 1
    elif stamp > heard.last:
        # One long gap must not pass for the rate.
        interval = min((stamp - heard.last) / SECOND, 4 * heard.period)
        heard.period += (interval - heard.period) / heard.readings
        heard.readings = min(heard.readings + 1, _READINGS_AVERAGED)
    heard.last, heard.deadline, heard.is_stale = stamp, stamp + patience(heard, part), False
    heard.motion = now.travelled + now.turned


@inner
def expire(track: NativeTrack, stamp: int) -> int:
    """Mark the sensors whose deadline has come. Return the next one, or the stamp if any has."""
    soonest = NEVER
    for sensor in range(len(track.heard)):
        heard = Heard(track.heard[sensor])
        if not heard.is_stale:
            heard.is_stale = heard.has_just_expired = heard.deadline <= stamp
            soonest = min(soonest, max(heard.deadline, stamp))
    return soonest


@inner
def observe_stillness(now: Now, heard: Heard, part: NativePart, stamp: int, values: Vector) -> int:
    """Return whether the robot is to stand or to wake, by one more of a sensor's readings."""
    first = rot.triple_at(values, 0)
    second = rot.triple_at(values, 3) if part.still_values > 3 else rot.ZERO
    moved = WAKE if now.standing_by == part.sensor else FINISHED
    if not math.hypot(rot.length(first), rot.length(second)) < _PEAK_RATIO * part.still_below:
        heard.still_count = 0
        return moved
    if not heard.still_count:
        heard.still_since = heard.still_last = stamp
    heard.still_count += 1
    elapsed = (stamp - heard.still_last) / SECOND
    share, heard.still_last = max(1 / heard.still_count, min(1.0, elapsed / _AVERAGING_TIME)), stamp
    heard.still_first = first = rot.shifted(rot.scaled(1 - share, heard.still_first), share, first)
    heard.still_second = second = rot.shifted(
        rot.scaled(1 - share, heard.still_second), share, second
    )
    if math.hypot(rot.length(first), rot.length(second)) >= part.still_below:
        return moved
    is_settled = stamp - max(heard.still_since, now.woke_at) >= _SETTLING_TIME
    return STAND if is_settled and now.standing_by == NOBODY else FINISHED


@inner
def refutes_standing(update: Vector) -> bool:
    return bool(update[NIS] > _WAKING_NIS + 3 * update[DEGREES_OF_FREEDOM])


@inner
def is_surprise(update: Vector, part: NativePart) -> bool:
    """Say whether a pose is far from the estimate, in sigmas and in metres or radians too."""
    is_far = False
    for k in range(len(part.used)):
        least = _LEAST_SHIFT if part.used[k] < 3 else _LEAST_TURN
        is_far = is_far or abs(update[INNOVATION + k]) > least
    return is_far and update[NIS] > _JUMP_NIS + update[DEGREES_OF_FREEDOM]
