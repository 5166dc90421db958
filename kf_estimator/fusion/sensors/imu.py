"""An IMU: as three measurements, or as the input of the inertial model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import ImuReading
from kf_estimator.fusion.sensors.base import turned, unit
from kf_estimator.fusion.sensors.channel import Geometry
from kf_estimator.fusion.sensors.poses import PosedSensor, is_absent, orientation_of
from kf_estimator.fusion.standing import learn_from_standing, observe_stillness
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

INERTIAL_FIELDS = fields.ANGULAR_VELOCITY + fields.ACCELERATION
_GRAVITY_SAMPLES = 20


class ImuSensor(PosedSensor):
    readings = (ImuReading,)
    offers = fields.ORIENTATION + INERTIAL_FIELDS
    defaults: ClassVar[tuple[str, ...]] = fields.ANGULAR_VELOCITY

    def attach(self, system: Augmentation) -> None:
        self._pose = self._pose_part(system, fields.ORIENTATION)
        self._rates = self.add_channel(system, "rates", robot.TWIST, fields.ANGULAR_VELOCITY)
        self._force = self.add_channel(
            system, "acceleration", robot.ACCELERATION, fields.ACCELERATION
        )

    def fuse(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        if self._pose is not None:
            track.attempt(self._fuse_orientation, reading, stamp)
        if self._rates is not None:
            track.attempt(self._fuse_rates, reading, stamp)
        if self._force is not None:
            track.attempt(self._fuse_acceleration, reading, stamp)

    def _fuse_orientation(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        assert self._pose is not None
        self._pose.fuse(orientation_of(reading), stamp, track)

    def _fuse_rates(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        rates, covariance = reading.angular_velocity, reading.angular_velocity_covariance
        if rates is None or is_absent(rates, covariance):
            raise Unusable(Problem.ABSENT, "angular velocity")
        assert self._rates is not None
        turn = self.mount(reading.frame, stamp).rotation
        geometry = Geometry(rot.ZERO, turn, turn, track.imu_position)
        track.update(self._rates.measure(turned(turn, rates), covariance, geometry))

    def _fuse_acceleration(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        force, covariance = reading.acceleration, reading.acceleration_covariance
        if force is None or is_absent(force, covariance):
            raise Unusable(Problem.ABSENT, "acceleration")
        assert self._force is not None
        place, turn = self.mount(reading.frame, stamp)
        gravity = self.robot.gravity if self.settings.has_gravity else 0.0
        if gravity and (up := self._stated_up(reading)):
            force, gravity = rot.shifted(force, -gravity, up), 0.0
        force = turned(turn, force)
        if not self.robot.is_planar and gravity and not track.is_level:
            track.level(force)
        self._check_gravity(track, force, gravity)
        geometry = Geometry(place, turn, turn, track.imu_position)
        track.update(self._force.measure(force, covariance, geometry, (gravity,)))

    def _stated_up(self, reading: ImuReading) -> Triple | None:
        """Return the vertical by the IMU's own orientation, which follows slopes and bumps."""
        orientation = reading.orientation
        if orientation is None or is_absent(orientation, reading.orientation_covariance):
            return None
        if orientation == rot.IDENTITY or not 0.5 < math.hypot(*orientation) < 2:
            return None  # a message's default, from a driver that fills in none
        return rot.rotate(rot.inverse(unit(orientation)), (0.0, 0.0, -1.0 if self._is_ned else 1.0))

    def _check_gravity(self, track: RobotTrack, force: Triple, gravity: float) -> None:
        """Compare the first readings with what a robot on its wheels would feel."""
        key = f"{self.name}.gravity"
        count, mean, fault = track.memory.get(key) or (0, rot.ZERO, "")
        if count < _GRAVITY_SAMPLES and math.hypot(*force) < 1e3:
            count, mean = count + 1, rot.shifted(mean, 1 / _GRAVITY_SAMPLES, force)
            is_off = math.dist(mean, (0.0, 0.0, gravity)) > 0.6 * self.robot.gravity
            if count == _GRAVITY_SAMPLES and is_off:
                felt = ", ".join(f"{value:.1f}" for value in mean)
                fault = f"at the start it felt ({felt}) m/s² on the base, not (0, 0, {gravity:.1f})"
            track.memory[key] = count, mean, fault
        if fault:
            track.note(Problem.GRAVITY, fault)


class InertialImuSensor(ImuSensor):
    """The IMU that drives the inertial model. Its sample covers the time up to its stamp."""

    defaults = INERTIAL_FIELDS

    def _always_estimated(self) -> Sequence[str]:
        return [f"{field}_bias" for field in INERTIAL_FIELDS]

    def calibrated_fields(self) -> Sequence[str]:
        if not set(INERTIAL_FIELDS) <= set(self.fields) or not self.settings.has_gravity:
            raise self.error(
                "fields", "the inertial model needs all rates, accelerations and gravity"
            )
        return super().calibrated_fields()

    def attach(self, system: Augmentation) -> None:
        for state in self.priors:
            if state.rpartition("_")[0] in INERTIAL_FIELDS and not state.endswith("_bias"):
                raise self.error("estimate", f"the inertial model has biases, but no {state}")
        self._pose = self._pose_part(system, fields.ORIENTATION)
        self.observes |= {*fields.TWIST, *fields.WORLD_VELOCITY}

    def prepare(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        rates, force = reading.angular_velocity, reading.acceleration
        if rates is None or is_absent(rates, reading.angular_velocity_covariance):
            raise Unusable(Problem.ABSENT, "angular velocity")
        if force is None or is_absent(force, reading.acceleration_covariance):
            raise Unusable(Problem.ABSENT, "acceleration")
        if not (math.hypot(*rates) < 1e2 and math.hypot(*force) < 2e3):
            raise Unusable(Problem.BAD_VALUE, f"rates {rates}, acceleration {force}")
        place, turn = self.mount(reading.frame, stamp)
        rates, force = turned(turn, rates), turned(turn, force)
        if not track.is_level:
            track.level(force)
        self._check_gravity(track, force, self.robot.gravity)
        track.set_imu_sample((*rates, *force, 1.0), place, stamp)
        if self.settings.still_below:
            observe_stillness(track, self.name, stamp, rates, self.settings.still_below)

    def fuse(self, reading: ImuReading, stamp: int, track: RobotTrack) -> None:
        if track.standing_by:
            learn_from_standing(track, track.liveness.period(self.name))
        if self._pose is not None:
            track.attempt(self._fuse_orientation, reading, stamp)
