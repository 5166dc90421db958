"""Poses: absolute, relative to their first, or differential."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.fusion.frames import SAME, Transform
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Covariance, ImuReading, OdometryReading, PoseReading
from kf_estimator.fusion.sensors.base import RobotSensor, turned, unit
from kf_estimator.fusion.sensors.channel import Geometry
from kf_estimator.fusion.sensors.twists import Travel, TwistPart
from kf_estimator.fusion.settings import SECOND
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

_NEAR_ZERO = 0.1  # metres that a robot may have moved when its restarted driver first publishes


class _Previous(NamedTuple):
    stamp: int
    pose: Transform
    covariance: Covariance
    speed: float
    rate: float


@functools.lru_cache(maxsize=64)
def _placement(mount: Transform, world: rot.Quaternion | None) -> tuple[Geometry, rot.Quaternion]:
    """Return the geometry, and the rotation that undoes the mount; an IMU has no `world`."""
    # A message's variances are of the sensor's roll and pitch, which its mount may swap.
    level = rot.about_z(rot.heading(mount.rotation))
    return Geometry(mount.translation, world or level, level), rot.inverse(mount.rotation)


class PosePart:
    """The pose of a Pose or an Odometry message, or an IMU's orientation."""

    def __init__(self, system: Augmentation, sensor: RobotSensor, axes: Sequence[str]) -> None:
        self._sensor, self._mode = sensor, sensor.settings.mode
        self._has_position = axes == fields.POSE
        self._uses_position = any(name in fields.POSITION for name in sensor.fields)
        self._uses_attitude = any(name in fields.ORIENTATION for name in sensor.fields)
        self._previous_key, self._origin_key = f"{sensor.name}.previous", f"{sensor.name}.origin"
        self._may_restart = self._mode != "absolute" or sensor.settings.type == "odometry"
        self._travel = None
        if self._mode == "differential":
            if not sensor.robot.is_inertial:
                self._travel = Travel(system, sensor, "pose")
            rates = fields.TWIST[-len(axes) :]
            travel = self._travel.names if self._travel else ()
            channel = sensor.add_channel(
                system, "motion", robot.TWIST, rates, names=axes, travel=travel
            )
        else:
            channel = sensor.add_channel(system, "pose", robot.POSE, axes)
        assert channel is not None
        self._channel = channel
        channel.anchors = self._mode == "absolute"

    def fuse(self, reading: PoseReading, stamp: int, track: RobotTrack) -> None:
        sensor = self._sensor
        mount = sensor.mount(reading.child_frame, stamp)
        attitude = self._attitude(reading)
        position = reading.position if self._uses_position else rot.ZERO
        if self._mode != "absolute" and not math.hypot(*position) < 1e8:
            raise Unusable(Problem.BAD_VALUE, f"the position is {position}")
        pose = Transform(position, attitude)
        previous = track.memory.get(self._previous_key)
        has_jumped = self._may_restart and self._remember(track, previous, stamp, pose, reading)
        if has_jumped:
            track.note(
                Problem.SOURCE_JUMP, "its pose returned to zero, or moved faster than a robot can"
            )
        if self._mode == "differential":
            self._fuse_motion(None if has_jumped else previous, pose, reading, mount, stamp, track)
            return

        origin = track.memory.get(self._origin_key)
        if has_jumped or (origin is None and self._mode == "relative"):
            origin = track.memory[self._origin_key] = track.pose().then(mount).then(pose.inverse())
        world = sensor.world(reading.frame, stamp) if origin is None else origin
        if world is not SAME:
            pose = world.then(pose)
        geometry, unmount = _placement(mount, world.rotation if self._has_position else None)
        values = pose.translation + rot.ZERO if self._has_position else rot.ZERO
        arguments = rot.compose(pose.rotation, unmount)
        track.update(self._channel.measure(values, reading.covariance, geometry, arguments))

    def _attitude(self, reading: PoseReading) -> rot.Quaternion:
        if not self._uses_attitude and not any(reading.orientation):
            return rot.IDENTITY
        try:
            return unit(reading.orientation)
        except Unusable:
            if self._uses_attitude or self._mode != "absolute":
                raise
            return rot.IDENTITY

    def _remember(
        self,
        track: RobotTrack,
        previous: _Previous | None,
        stamp: int,
        pose: Transform,
        reading: PoseReading,
    ) -> bool:
        """Keep this pose, and say whether the source has jumped, as a restarted driver does."""
        speed, rate, has_jumped = math.inf, math.inf, False
        if previous is not None:
            dt = max(stamp - previous.stamp, 1) / SECOND
            step = math.dist(pose.translation, previous.pose.translation)
            turn = rot.length(
                rot.log(rot.compose(pose.rotation, rot.inverse(previous.pose.rotation)))
            )
            speed, rate = step / dt, turn / dt
            usual_step = 0.5 + 1.5 * previous.speed * min(dt, 1.0)
            is_back_at_zero = step > usual_step and math.hypot(*pose.translation) < _NEAR_ZERO
            if self._mode == "absolute":  # then any other jump is a correction, as all in a map are
                has_jumped = is_back_at_zero and reading.frame != self._sensor.config.map_frame
            else:
                is_too_far = step > 0.5 + (3 * previous.speed + 3.0) * dt
                turns_too_far = turn > 0.5 + (3 * previous.rate + 6.0) * dt
                has_jumped = is_back_at_zero or is_too_far or turns_too_far
        track.memory[self._previous_key] = _Previous(stamp, pose, reading.covariance, speed, rate)
        return has_jumped

    def _fuse_motion(
        self,
        previous: _Previous | None,
        pose: Transform,
        reading: PoseReading,
        mount: Transform,
        stamp: int,
        track: RobotTrack,
    ) -> None:
        travel = self._travel
        try:
            if previous is None or previous.stamp == stamp:
                track.accept()
                return
            dt = (stamp - previous.stamp) / SECOND
            step = previous.pose.inverse().then(pose)
            turn = rot.log(step.rotation)
            chord = rot.rotate(rot.exp(rot.scaled(-0.5, turn)), step.translation)
            arc = rot.shifted(chord, -1 / 24, rot.cross(turn, rot.cross(turn, chord)))
            values = turned(mount.rotation, rot.scaled(1 / dt, turn))
            linear = turned(mount.rotation, rot.scaled(1 / dt, arc))
            stated, factor = self._motion_noise(previous.covariance, reading.covariance, dt)
            geometry = Geometry(
                mount.translation, mount.rotation, mount.rotation, track.imu_position
            )
            is_covered = travel is not None and abs(travel.duration(track, stamp) - dt) < 1e-9
            measurement = self._channel.measure(
                *(linear + values if self._has_position else values, stated, geometry),
                arguments=(dt,) if is_covered else (),
                noise_factor=factor,
            )
            track.update(measurement)
        finally:
            if travel is not None:
                travel.restart(track, stamp)

    def _motion_noise(
        self, old: Covariance, new: Covariance, dt: float
    ) -> tuple[Covariance, float]:
        """Return a covariance, and the factor that makes it the average velocity's."""
        if self._sensor.settings.differential_noise == "robot_localization":
            return new, 2 * dt
        if old is not None and new is not None and old != new:
            size = math.isqrt(len(new))
            with np.errstate(all="ignore"):
                growth = np.subtract(new[:: size + 1], old[:: size + 1]) / dt
            if (growth >= 0).all():  # a covariance that accumulates says how fast it drifts
                return tuple(np.diag(growth).ravel().tolist()), 1 / dt
        return new, 1 / dt


class PosedSensor(RobotSensor):
    """A sensor whose message holds a pose or an orientation."""

    def takes_modes(self) -> bool:
        return any(name in fields.POSE for name in self.fields)

    def calibrated_fields(self) -> Sequence[str]:
        if self.settings.mode != "differential":
            return self.fields
        rates = dict(zip(fields.POSE, fields.TWIST, strict=True))
        return list(dict.fromkeys(rates.get(name, name) for name in self.fields))

    def _pose_part(self, system: Augmentation, axes: Sequence[str]) -> PosePart | None:
        if not self.takes_modes():
            return None
        self.observes = frozenset(self.calibrated_fields())
        return PosePart(system, self, axes)


class PoseSensor(PosedSensor):
    readings = (PoseReading,)
    offers = fields.POSE

    def attach(self, system: Augmentation) -> None:
        self.is_global = self.settings.mode == "absolute"
        self._pose = self._pose_part(system, fields.POSE)

    def fuse(self, reading: PoseReading, stamp: int, track: RobotTrack) -> None:
        assert self._pose is not None
        self._pose.fuse(reading, stamp, track)


class HeadingSensor(PosedSensor):
    """The yaw of a dual-antenna receiver or a compass: 0 is east, counter-clockwise."""

    readings = (ImuReading,)
    offers = ("yaw",)

    def attach(self, system: Augmentation) -> None:
        self.is_global = self.settings.mode == "absolute"
        self._pose = self._pose_part(system, fields.ORIENTATION)

    def fuse(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        assert self._pose is not None
        self._pose.fuse(orientation_of(reading), stamp, track)


def is_absent(value: object, covariance: Covariance) -> bool:
    return value is None or (covariance is not None and covariance[0] == -1)


def orientation_of(reading: ImuReading) -> PoseReading:
    orientation, covariance = reading.orientation, reading.orientation_covariance
    if orientation is None or is_absent(orientation, covariance):
        raise Unusable(Problem.ABSENT, "orientation")
    return PoseReading(reading.stamp, rot.ZERO, orientation, covariance, "", reading.frame)


class OdometrySensor(PosedSensor):
    readings = (OdometryReading,)
    offers = fields.POSE + fields.TWIST
    defaults = ("vx", "vy", "vyaw")

    def attach(self, system: Augmentation) -> None:
        has_position = any(name in fields.POSITION for name in self.fields)
        self.is_global = has_position and self.settings.mode == "absolute"
        self._pose = self._pose_part(system, fields.POSE)
        has_twist = any(name in fields.TWIST for name in self.fields)
        self._twist = TwistPart(system, self) if has_twist else None

    def prepare(self, reading: OdometryReading, stamp: int, track: RobotTrack) -> None:
        if self._twist is not None:
            self._twist.prepare(reading.twist, stamp, track)

    def fuse(self, reading: OdometryReading, stamp: int, track: RobotTrack) -> None:
        if self._twist is not None:
            track.attempt(self._twist.fuse, reading.twist, stamp)
        if self._pose is not None:
            pose = reading.pose
            pose = pose._replace(child_frame="") if self.settings.pose_of_base else pose
            track.attempt(self._pose.fuse, pose, stamp)
