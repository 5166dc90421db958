"""What a pose says depends on those before it. The loop finishes its row by one of these."""

from __future__ import annotations

import math

import kf_estimator.core.rotations as rot
from kf_estimator.core.linalg import fill
from kf_estimator.core.native import Layout, Stamp, Vector, inner, routine
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.rows import NEEDS_ORIGIN, NOTHING_YET, SHAPED, Memory, Row
from kf_estimator.fusion.settings import SECOND

_NEAR_ZERO = 0.1  # metres that a robot may have moved when its restarted driver first publishes

# Which jumps of a source are its own, and no news of the robot.
NEVER_JUMPS, RETURNS_TO_ZERO, JUMPS_ANYWHERE = range(3)


class Posed(Layout):
    """A pose's arguments. The row's `first` is the world's rotation, its `second` the mount's."""

    for_model: Quaternion
    """The base's attitude or, first of the four, the seconds that a motion took."""
    position: Triple
    attitude: Quaternion
    world_position: Triple
    jumps: int
    is_relative: bool
    keeps_their_scale: bool
    """Whether a differential pose's covariance is read as robot_localization reads it."""


class PoseMemory(Memory):
    has_previous: bool
    stamp: Stamp
    position: Triple
    attitude: Quaternion
    speed: float
    rate: float
    variances: tuple[float, float, float, float, float, float]

    has_origin: bool
    is_origin_new: bool
    origin_position: Triple
    origin_rotation: Quaternion
    """Where the source's frame is in the world, if the track has tied it."""


@inner
def _step(pose: Posed, kept: PoseMemory, stamp: int) -> tuple[float, float, bool]:
    """Return the speed and rate since the previous pose, and whether that was a jump."""
    if not kept.has_previous or pose.jumps == NEVER_JUMPS:
        return math.inf, math.inf, False
    dt = max(stamp - kept.stamp, 1) / SECOND
    step = rot.length(rot.shifted(pose.position, -1.0, kept.position))
    turn = rot.length(rot.log(rot.compose(pose.attitude, rot.inverse(kept.attitude))))
    is_near_zero = rot.length(pose.position) < _NEAR_ZERO
    has_jumped = is_near_zero and step > 0.5 + 1.5 * kept.speed * min(dt, 1.0)
    if pose.jumps == JUMPS_ANYWHERE:
        is_too_far = step > 0.5 + (3 * kept.speed + 3.0) * dt
        has_jumped = has_jumped or is_too_far or turn > 0.5 + (3 * kept.rate + 6.0) * dt
    return step / dt, turn / dt, has_jumped


@inner
def _remember(pose: Posed, kept: PoseMemory, stamp: int) -> None:
    kept.speed, kept.rate, kept.has_jumped = _step(pose, kept, stamp)
    kept.has_previous, kept.stamp = True, stamp
    kept.position, kept.attitude = pose.position, pose.attitude


@routine
def in_world(
    head: Vector, stated: Vector, values: Vector, arguments: Vector, memory: Vector, period: float
) -> int:
    row, pose, kept = Row(head), Posed(arguments), PoseMemory(memory)
    is_untied = _step(pose, kept, row.stamp)[2] or (pose.is_relative and not kept.has_origin)
    if is_untied and not kept.is_origin_new:
        return NEEDS_ORIGIN
    _remember(pose, kept, row.stamp)
    kept.is_origin_new = False
    shift, turn, mount = pose.world_position, row.first, row.second
    if kept.has_origin:
        shift, turn = kept.origin_position, kept.origin_rotation
    pose.for_model = rot.compose(rot.compose(turn, pose.attitude), rot.inverse(mount))
    # A message's variances are of the sensor's roll and pitch, which its mount may swap.
    row.first = row.second = rot.about_z(rot.heading(mount))
    if len(values) > 3:
        is_turned = turn != rot.IDENTITY  # else one NaN would spread over all three axes
        position = rot.rotate(turn, pose.position) if is_turned else pose.position
        rot.store(values, 0, rot.shifted(shift, 1.0, position))
        row.first = turn
    return SHAPED


@inner
def _drift(stated: Vector, size: int, kept: PoseMemory, dt: float) -> None:
    """A covariance that accumulates says how fast it drifts: then put that in its place."""
    previous, least, most = kept.variances, math.inf, 0.0
    for i in range(size):
        growth = stated[i * (size + 1)] - previous[i]
        least, most = min(least, growth) if growth >= 0.0 else -1.0, max(most, growth)
    if least >= 0.0 and most > 0.0:
        for i in range(size):
            growth = stated[i * (size + 1)] - previous[i]
            fill(stated[i * size : (i + 1) * size], 0.0)
            stated[i * (size + 1)] = growth / dt


@routine
def as_motion(
    head: Vector, stated: Vector, values: Vector, arguments: Vector, memory: Vector, period: float
) -> int:
    row, pose, kept, size = Row(head), Posed(arguments), PoseMemory(memory), len(values)
    last, step = size * size - 1, size + 1
    variances = (
        *(stated[0], stated[step], stated[2 * step]),
        *(stated[min(3 * step, last)], stated[min(4 * step, last)], stated[last]),
    )
    dt = (row.stamp - kept.stamp) / SECOND if kept.has_previous else 0.0
    back = rot.inverse(kept.attitude)
    shift = rot.rotate(back, rot.shifted(pose.position, -1.0, kept.position))
    turn = rot.log(rot.compose(back, pose.attitude))
    _remember(pose, kept, row.stamp)
    is_motion = dt > 0.0 and not kept.has_jumped
    if is_motion:
        chord = rot.rotate(rot.exp(rot.scaled(-0.5, turn)), shift)
        arc = rot.shifted(chord, -1 / 24, rot.cross(turn, rot.cross(turn, chord)))
        row.first = row.second
        rot.store(values, 0, rot.rotate(row.second, rot.scaled(1 / dt, arc)))
        rot.store(values, size - 3, rot.rotate(row.second, rot.scaled(1 / dt, turn)))
        is_covered = (
            kept.is_travelling and abs((row.stamp - kept.travel_start) / SECOND - dt) < 1e-9
        )
        arguments[0] = dt if is_covered else 0.0
        row.noise_factor = 2 * dt if pose.keeps_their_scale else 1 / dt  # for the average velocity
        if not pose.keeps_their_scale:
            _drift(stated, size, kept, dt)
    kept.variances = variances
    return SHAPED if is_motion else NOTHING_YET
