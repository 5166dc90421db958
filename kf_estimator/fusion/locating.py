"""Tying a track to the world: its first pose, the search for a heading, and a given pose."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.mixture import GaussianSumFilter
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion import anchoring
from kf_estimator.fusion.frames import Transform, from_euler
from kf_estimator.fusion.sensors.channel import Measurement
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

LEVELLING_SIGMA = 0.2  # one accelerometer sample also holds vibration and motion
_ONE_HEADING = 0.15  # radians; hypotheses that agree this well, or as well as each knows, merge


def adopt_unknown(track: RobotTrack, measurement: Measurement) -> None:
    """Take from an absolute measurement the parts of the pose that nothing has told yet."""
    channel = measurement.channel
    if channel.kind is robot.WORLD_VELOCITY:
        if "yaw" not in track.known:
            anchor(track, measurement, set())
    elif track.heading_is_guessed or not channel.observes <= track.known:
        known = track.known - {"yaw"} if track.heading_is_guessed else track.known
        anchor(track, measurement, present(track, measurement) - known)


def present(track: RobotTrack, measurement: Measurement) -> set[str]:
    """Name the parts of the pose that this measurement fixes."""
    channel = measurement.channel
    if channel.kind is not robot.POSE:
        return set(channel.observes)
    names = {f for f, z in zip(channel.fields, measurement.value, strict=True) if not math.isnan(z)}
    return names if track.sensor in track.system.compasses else names - {"yaw"}


def anchor(track: RobotTrack, measurement: Measurement, adopted: set[str]) -> None:
    kind, system = measurement.channel.kind, track.system
    is_located = kind is robot.WORLD_VELOCITY or {"px", "py"} <= adopted
    seeks_heading = is_located and "yaw" not in track.known | adopted and "yaw" in system.sought
    if not adopted and not seeks_heading:
        return
    before = track.filter.moments()
    starts = [anchoring.Hypothesis(*before)]
    if isinstance(track.filter, GaussianSumFilter) and track.is_seeking and "yaw" not in adopted:
        starts = list(map(anchoring.Hypothesis, track.filter.means, track.filter.covariances))
        starts = starts[:1] if seeks_heading or kind is robot.DISTANCE else starts
    tries = seeks_heading and system.finds_heading
    found = [
        h for s in starts for h in anchoring.hypotheses(system, s, measurement, adopted, tries)
    ]
    track.replace(before, found)
    track.known = track.known.union(adopted, ["yaw"] if tries else [])
    track.heading_is_guessed = tries or (track.heading_is_guessed and "yaw" not in adopted)
    if tries or not adopted <= {"roll", "pitch"}:
        _forget_origins(track, kept=f"{track.sensor}.origin")


def _forget_origins(track: RobotTrack, kept: str = "") -> None:
    """Have sources be tied anew, apart from the one through which the robot was just placed."""
    track.memory = {k: v for k, v in track.memory.items() if k == kept or not k.endswith(".origin")}


def end_search_if_agreed(track: RobotTrack) -> None:
    bank = track.filter
    assert isinstance(bank, GaussianSumFilter)
    before = mean, covariance = bank.moments()
    yaw = track.system.space.index("yaw")
    within = bank.weights @ bank.covariances.diagonal(axis1=1, axis2=2)
    is_one_place = covariance[0, 0] + covariance[1, 1] < 2 * (within[0] + within[1])
    is_one_heading = covariance[yaw, yaw] < max(_ONE_HEADING**2, 1.5 * within[yaw])
    if is_one_place and is_one_heading:
        track.heading_is_guessed = False
        track.replace(before, [anchoring.Hypothesis(mean, covariance)])


def level(track: RobotTrack, force: Triple) -> None:
    """Take roll and pitch from an accelerometer's sample, in the base's axes."""
    x, y, z = force
    if not 0.5 < rot.length(force) / track.system.robot.gravity < 2:
        return
    yaw = rot.heading(track.pose().rotation)
    attitude = from_euler(math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), yaw)
    if not track.is_seeking:
        block = LEVELLING_SIGMA**2 * np.eye(2)
        track.restart(np.arange(3, 7), np.array(attitude), np.array([3, 4]), block)
    else:
        assert isinstance(track.filter, GaussianSumFilter)
        means, covariances = track.filter.means.copy(), track.filter.covariances.copy()
        for mean, covariance in zip(means, covariances, strict=True):
            turn = rot.about_z(rot.heading(rot.quaternion_at(mean, 3)) - yaw)
            mean[3:7] = rot.compose(turn, attitude)
            anchoring.loosen(covariance, [3, 4], LEVELLING_SIGMA**2 * np.eye(2))
        track.filter.set_hypotheses(means, covariances, track.filter.weights)
    track.known |= {"roll", "pitch"}


def set_pose(track: RobotTrack, pose: Transform, covariance: Array) -> None:
    """Put the robot somewhere, with a 6×6 covariance; its calibration stays."""
    system, before = track.system, track.filter.moments()
    one = anchoring.Hypothesis(before[0].copy(), before[1].copy())
    anchoring.release_floating_states(system, one)
    system.robot.set_attitude(*one, pose.rotation)
    used = [index for index, name in enumerate(fields.POSE) if system.robot.has(name)]
    size = 2 if system.robot.is_planar else 3
    one.mean[:size] = pose.translation[:size]
    anchoring.loosen(one.covariance, list(range(len(used))), covariance[np.ix_(used, used)])
    track.replace(before, [one])
    track.known, track.heading_is_guessed = frozenset(fields.POSE), False
    _forget_origins(track)
