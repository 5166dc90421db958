"""The way back: after an outage or a jump, and from a gate that keeps rejecting a sound sensor."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from kf_estimator.fusion.policies import anchoring, standing
from kf_estimator.fusion.policies.locating import LEVELLING_SIGMA, Locator
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.rows import FieldMemory
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Measurement, Track
from kf_estimator.models import fields, sensing
from kf_estimator.models.layouts import ImuSample

_LOST_HEADING, _ANY_ANGLE = 0.7, 1.8  # sigmas; the second is that of a uniform angle
_LEAST_COUNT = 5
_MEMORY = 0.8
_FIELD_PATIENCE = 6.0  # recovery times; a gyro holds a heading that long
_FULL_SCALE = 160.0  # m/s²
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


class Doubts(NamedTuple):
    """Both are by part."""

    streaks: Mapping[int, Streak | None]
    recovered_at: Mapping[int, int]


class Recovery(Policy):
    state: Doubts

    def __init__(self, track: Track, system: RobotSystem, locator: Locator) -> None:
        self.track, self.system, self._locator = track, system, locator
        self.state = Doubts({}, {})

    def resume(self) -> None:
        """Make ready for a sensor that was silent, in case angles have grown past all meaning."""
        track, system, index = self.track, self.system, self.system.space.index
        one, before = track.moments(), track.moments().covariance
        angles = filter(system.robot.has, fields.ORIENTATION)
        lost = [name for name in angles if before[index(name), index(name)] > math.pi**2]
        variances = [(_ANY_ANGLE if name == "yaw" else LEVELLING_SIGMA) ** 2 for name in lost]
        anchoring.loosen(one.covariance, list(map(index, lost)), np.diag(variances))
        if lost:
            self._locator.forget(set(lost) - {"yaw"})
        if lost and not track.live():  # then no correlation with the motion means anything
            self._locator.forget(system.sought.intersection(fields.POSITION))
            for name in filter(system.robot.has, fields.POSITION + system.robot.moving_states):
                is_kept = name in fields.POSITION and name not in system.sought
                source = before if is_kept else system.covariance
                anchoring.loosen(one.covariance, [index(name)], source[index(name), index(name)])
            self._locator.await_speed()
        if lost or (system.config.filter == "pf" and not track.has_particles):
            track.replace([one])

    def return_from_outage(self) -> None:
        """Make ready for a position after a time without: one linearisation may no longer do."""
        track, system = self.track, self.system
        if track.now.is_seeking:
            return
        if track.moments_of(["yaw"])[1] > _LOST_HEADING**2 and system.finds_heading:
            self._locator.forget([*fields.POSITION, "yaw"])
        elif track.has_particles and not system.has_beacons:
            # By now the particles lie too far apart for one to be near the reading.
            track.replace([track.moments()])

    def judge(self) -> None:
        """Look at an update that was rejected, or follows such: the estimate may be at fault."""
        track, part, update = (
            self.track,
            self.system.channel(self.track.part.index),
            self.track.update(),
        )
        streak, is_lost = self.state.streaks.get(part.index), False
        if update.accepted:
            streak = streak and after_acceptance(streak)
        else:
            is_comparable = part.kind is sensing.POSE
            innovation = tuple(np.nan_to_num(update.innovation)) if is_comparable else ()
            streak = after_rejection(streak, track.now.stamp, innovation)
            seconds = self.system.config.recovery_time
            patience = int(SECOND * (seconds if part.anchors else min(seconds, 0.5)))
            is_lost = (
                streak.outlasts(track.now.stamp, patience) and not part.observes <= self._observed()
            )
        streak = None if is_lost else streak
        self.state = self.state._replace(streaks={**self.state.streaks, part.index: streak})
        track.memory(part).is_in_doubt = streak is not None
        if is_lost:
            self._believe(track.measurement())
            track.fuse_again_without_gate()

    def follow_jump(self) -> None:
        """Move to a pose that is far off, if nothing else places the robot. That is no motion."""
        track, measurement = self.track, self.track.measurement()
        if "px" not in self._observed():
            errors = dict(zip(measurement.channel.fields, track.update().innovation, strict=True))
            shift = np.linalg.norm(np.nan_to_num([errors.get(n, 0.0) for n in fields.POSITION]))
            turn = math.degrees(abs(errors.get("yaw", 0.0)))
            track.remark(
                Problem.RELOCALISED, f"it was {shift:.2f} m and {turn:.0f}° from the estimate"
            )
            self._locator.anchor(measurement, self._locator.present(measurement))
        track.fuse_again_without_gate()

    def allow_for_blow(self) -> None:
        """A sample that was held back may have been a real blow, as hard as an IMU can read."""
        track, kept = self.track, self.track.screen(self.track.part)
        if kept.held_axis >= ImuSample.place("force"):
            change = min(abs(kept.held_value), _FULL_SCALE) * track.heard(track.part.sensor).period
            track.detach(fields.WORLD_VELOCITY, [min(change, 3.0) ** 2] * 3)

    def accept_new_field(self) -> None:
        """A disturbance that lasts is the robot's new surroundings, or its new iron."""
        track, system, part = self.track, self.system, self.track.part
        lasted = (
            track.now.stamp - FieldMemory(track.memory(part).numbers).disturbed_since
        ) / SECOND
        if lasted > _FIELD_PATIENCE * system.config.recovery_time:
            track.remark(Problem.RECOVERED, f"its field had been another for {lasted:.0f} s")
            self._forget_calibration([part.sensor])
            self._locator.anchor(track.measurement(), set())
            track.fuse_again_without_gate()

    def start_afresh(self) -> None:
        """Forget the rejections so far, whose cause has been found elsewhere."""
        self.state = Doubts({}, {})

    def _observed(self) -> set[str]:
        """Name the states that other sensors, whose readings still pass, tell of."""
        told = self.track.told(without=self.track.part.sensor)
        return (
            told - {*fields.TWIST, *fields.WORLD_VELOCITY}
            if self.system.robot.is_inertial
            else told
        )

    def _forget_calibration(self, sensors: Iterable[str]) -> None:
        """What was learnt at a wrong place would keep leading back to wrong places."""
        system, space = self.system, self.system.space
        names = [f"{name}.{state}" for name in sensors for state in system.sensors[name].priors]
        values = system.mean[[space.stored_index(name) for name in names]]
        variances = system.covariance.diagonal()[list(map(space.index, names))]
        self.track.restart_named(names, values, variances)

    def _believe(self, measurement: Measurement) -> None:
        track, system, channel, stamp = (
            self.track,
            self.system,
            measurement.channel,
            self.track.now.stamp,
        )
        track.remark(Problem.RECOVERED, "the gate had rejected its readings for too long")
        if track.standing_by:
            standing.wake(track, system)
        last = self.state.recovered_at.get(channel.index)
        self.state = self.state._replace(
            recovered_at={**self.state.recovered_at, channel.index: stamp}
        )
        if last is not None and stamp - last < _RELAPSE and channel.anchors:
            self._forget_calibration(
                name for name in system.sensors if name not in system.compasses
            )
        if channel.kind is sensing.POSE or channel.anchors:
            adopted = self._locator.present(measurement)
            has_compass = "yaw" in track.told() and not system.compasses.isdisjoint(track.live())
            if "px" in adopted and not has_compass:
                self._locator.forget(["yaw"])
            if channel.kind in (sensing.DISTANCE, sensing.SIGHTING) and self._locator.surveys(
                channel
            ):
                self._locator.forget(system.sought - {"yaw"} if has_compass else system.sought)
                return
            self._locator.anchor(measurement, adopted)
        names = [
            name
            for name in system.robot.moving_states
            if name not in system.held and (system.robot.is_inertial or name in channel.observes)
        ]
        names += sorted(channel.loosens)
        track.restart_named(names, track.moments_of(names)[0], np.full(len(names), 100.0))
        self._locator.await_speed()
