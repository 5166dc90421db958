"""The way back: after an outage, and from a gate that keeps rejecting a sound sensor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kf_estimator.core import Update
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.fusion import anchoring, locating, standing
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.sensors.channel import Measurement
from kf_estimator.fusion.settings import SECOND
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

_LOST_HEADING, _ANY_ANGLE = 0.7, 1.8  # sigmas; the second is that of a uniform angle
_LEAST_COUNT = 5
_MEMORY = 0.8
_RELAPSE = 120 * SECOND


class Streak(NamedTuple):
    """A run of mostly rejected readings that agree with each other."""

    since: int
    length: int
    share: float
    innovation: tuple[float, ...]

    def outlasts(self, stamp: int, patience: int) -> bool:
        return stamp - self.since >= patience and self.length >= _LEAST_COUNT and self.share > 0.6


def after_acceptance(streak: Streak) -> Streak | None:
    """One reading may pass by chance, as a beacon that is as far away from the true place."""
    share = _MEMORY * streak.share
    return streak._replace(share=share) if share > 0.25 else None


def after_rejection(streak: Streak | None, stamp: int, innovation: tuple[float, ...]) -> Streak:
    """A filter that is off sees much the same error each time; a sensor's burst scatters.

    An empty innovation agrees with any, for readings that cannot be compared.
    """
    if streak is None or math.dist(innovation, streak.innovation) > 0.5 * math.hypot(*innovation):
        return Streak(stamp, 1, 0.5, innovation)
    return Streak(streak.since, streak.length + 1, _MEMORY * streak.share + 1 - _MEMORY, innovation)


def resume(track: RobotTrack) -> None:
    """Make ready for a sensor that was silent, in case angles have grown past all meaning."""
    system, before = track.system, track.filter.moments()
    one = anchoring.Hypothesis(before[0].copy(), before[1].copy())
    angles = [name for name in fields.ORIENTATION if system.robot.has(name)]
    lost = [name for name in angles if before[1].diagonal()[system.space.index(name)] > math.pi**2]
    variances = [(_ANY_ANGLE if name == "yaw" else locating.LEVELLING_SIGMA) ** 2 for name in lost]
    anchoring.loosen(one.covariance, [system.space.index(n) for n in lost], np.diag(variances))
    track.known -= set(lost) - {"yaw"}
    if lost and not track.liveness.live():  # then no correlation with the motion means anything
        track.known -= system.sought.intersection(fields.POSITION)
        for name in filter(system.robot.has, fields.POSITION + system.robot.moving_states):
            is_kept = name in fields.POSITION and name not in system.sought
            index, source = system.space.index(name), before[1] if is_kept else system.covariance
            anchoring.loosen(one.covariance, [index], source[index, index])
    was_merged = system.config.filter == "pf" and not isinstance(track.filter, GaussianSumFilter)
    if lost or was_merged:
        track.replace(before, [one])


def return_from_outage(track: RobotTrack) -> None:
    """Make ready for a position after a time without: one linearisation may no longer do."""
    if track.is_seeking:
        return
    before = track.filter.moments()
    yaw = track.system.space.index("yaw")
    if before[1][yaw, yaw] > _LOST_HEADING**2 and track.system.finds_heading:
        track.known -= {*fields.POSITION, "yaw"}
    elif isinstance(track.filter, GaussianSumFilter) and not track.system.has_beacons:
        # By now the particles lie too far apart for one to be near the reading.
        track.replace(before, [anchoring.Hypothesis(*before)])


def is_lost(track: RobotTrack, measurement: Measurement, update: Update) -> bool:
    channel = measurement.channel
    streak = track.memory.pop(channel.name, None)
    if update.accepted:
        streak = after_acceptance(streak)
    else:
        is_comparable = channel.kind is robot.POSE
        innovation = tuple(np.nan_to_num(update.innovation)) if is_comparable else ()
        streak = after_rejection(streak, track.stamp, innovation)
        seconds = track.system.config.recovery_time
        patience = int(SECOND * (seconds if channel.anchors else min(seconds, 0.5)))
        if streak.outlasts(track.stamp, patience) and not channel.observes <= _observed(track):
            return True
    if streak is not None:
        track.memory[channel.name] = streak
    return False


def _observed(track: RobotTrack) -> set[str]:
    """Name the states that other sensors, whose readings still pass, tell of."""
    others = (track.system.sensors[name] for name in track.liveness.live() if name != track.sensor)
    return {
        s for sensor in others if sensor.name != track.system.input_sensor for s in sensor.observes
    }


def _forget_calibration(track: RobotTrack) -> None:
    """What was learnt at a wrong place would keep leading back to wrong places."""
    system, space = track.system, track.system.space
    names = [f"{name}.{state}" for name, each in system.sensors.items() for state in each.priors]
    values = system.mean[[space.stored_index(name) for name in names]]
    track.restart_named(names, values, system.covariance.diagonal()[list(map(space.index, names))])


def believe(track: RobotTrack, measurement: Measurement) -> None:
    track.note(Problem.RECOVERED, "the gate had rejected its readings for too long")
    system, channel = track.system, measurement.channel
    if track.standing_by:
        standing.wake(track)
    last = track.memory.get(f"{channel.name}.recovered")
    track.memory[f"{channel.name}.recovered"] = track.stamp
    if last is not None and track.stamp - last < _RELAPSE and channel.anchors:
        _forget_calibration(track)
    if channel.kind is robot.POSE or channel.anchors:
        adopted = locating.present(track, measurement)
        if "px" in adopted and system.compasses.isdisjoint(track.liveness.live()):
            track.known -= {"yaw"}
        locating.anchor(track, measurement, adopted)
    names = [
        name
        for name in system.robot.moving_states
        if name not in system.held and (system.robot.is_inertial or name in channel.observes)
    ]
    track.restart_named(names, track.moments_of(names)[0], np.full(len(names), 100.0))
