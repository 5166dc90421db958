"""An IMU: as three measurements, as the input of the inertial model, or for its heading alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion import rows
from kf_estimator.fusion.frames import from_euler
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import ABSENT, ImuReading, is_absent
from kf_estimator.fusion.sensors.mounted import turned, unit
from kf_estimator.fusion.sensors.parts import AT_BASE, Content, Part
from kf_estimator.fusion.sensors.posed import PosedSensor
from kf_estimator.models import fields, sensing
from kf_estimator.models.layouts import INPUT_SIZE

INERTIAL_FIELDS = fields.ANGULAR_VELOCITY + fields.ACCELERATION
_FELT_TILT = 0.05  # radians, or half a m/s² of acceleration
_INSTANT = (0.0,)


class _Oriented(PosedSensor):
    readings = (ImuReading,)

    def _orientation(self, reading: ImuReading, stamp: int) -> Content:
        orientation, covariance = reading.orientation, reading.orientation_covariance
        if orientation is None or (covariance and covariance[0] == ABSENT):
            raise Unusable(Problem.ABSENT, "orientation")
        return self.orientation_content(orientation, covariance, reading.frame, stamp)


class HeadingSensor(_Oriented):
    """The yaw of a dual-antenna receiver or a compass: 0 is east, counter-clockwise."""

    messages = ("sensor_msgs/msg/Imu", "geometry_msgs/msg/QuaternionStamped")
    offers = ("yaw",)

    def attach(self, system: Augmentation) -> None:
        self.is_global = self.settings.mode == "absolute"
        self.add_pose(system, self._orientation, fields.ORIENTATION)


class ImuSensor(_Oriented):
    messages = ("sensor_msgs/msg/Imu",)
    offers = fields.ORIENTATION + INERTIAL_FIELDS
    defaults: ClassVar[tuple[str, ...]] = fields.ANGULAR_VELOCITY

    def attach(self, system: Augmentation) -> None:
        self.add_pose(system, self._orientation, fields.ORIENTATION)
        if self.fuses(fields.ANGULAR_VELOCITY):
            self.add_channel(system, "rates", self._rates, sensing.TWIST, fields.ANGULAR_VELOCITY)
        if self.fuses(fields.ACCELERATION):
            self.add_channel(
                system, "acceleration", self._force, sensing.ACCELERATION, fields.ACCELERATION
            ).levels = True

    def _orientation(self, reading: ImuReading, stamp: int) -> Content:
        """With no orientation to fuse, roll and pitch are those at which the force is upright."""
        has_own = not is_absent(reading.orientation, reading.orientation_covariance)
        if (
            has_own
            or "yaw" in self.fields
            or self.robot.is_inertial
            or not self.settings.has_gravity
        ):
            return super()._orientation(reading, stamp)
        x, y, z = force = rot.scaled(-1.0 if self.is_ned else 1.0, _force_of(reading))
        tilt = from_euler(math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), 0.0)
        # What it feels beyond gravity shows that it accelerates, and most of that may be level.
        excess = abs(rot.length(force) / (self.robot.gravity or 1.0) - 1)
        variance = _FELT_TILT**2 + 2 * excess
        stated = (variance, 0.0, 0.0, 0.0, variance, 0.0, 0.0, 0.0, variance)
        return self.orientation_content(tilt, stated, reading.frame, stamp)

    def _rates(self, reading: ImuReading, stamp: int) -> Content:
        rates, turn = _rates_of(reading), self.mount(reading.frame, stamp).rotation
        return (
            turned(turn, rates),
            reading.angular_velocity_covariance,
            rot.ZERO + turn + turn,
            _INSTANT,
        )

    def _force(self, reading: ImuReading, stamp: int) -> Content:
        force = _force_of(reading)
        place, turn = self.mount(reading.frame, stamp)
        gravity = self.robot.gravity if self.settings.has_gravity else 0.0
        if gravity and (up := self._stated_up(reading)):
            force, gravity = rot.shifted(force, -gravity, up), 0.0
        return turned(turn, force), reading.acceleration_covariance, place + turn + turn, (gravity,)

    def _stated_up(self, reading: ImuReading) -> Triple | None:
        """Return the vertical by the IMU's own orientation, which follows slopes and bumps."""
        orientation = reading.orientation
        if orientation is None or is_absent(orientation, reading.orientation_covariance):
            return None
        if orientation == rot.IDENTITY or not 0.5 < math.hypot(*orientation) < 2:
            return None  # a message's default, from a driver that fills in none
        return rot.rotate(rot.inverse(unit(orientation)), (0.0, 0.0, -1.0 if self.is_ned else 1.0))


class InertialImuSensor(ImuSensor):
    """The IMU that drives the inertial model. Its sample covers the time up to its stamp."""

    defaults = INERTIAL_FIELDS
    always_estimated = tuple(f"{field}_bias" for field in INERTIAL_FIELDS)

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
        sample = Part(f"{self.name}/sample", rows.SAMPLE, self._sample, range(INPUT_SIZE))
        sample.levels, sample.still_values = True, len(fields.ANGULAR_VELOCITY)
        sample.still_below = self.settings.still_below or 0.0
        self.parts.append(sample)
        self.add_pose(system, self._orientation, fields.ORIENTATION)
        self.observes |= {*fields.TWIST, *fields.WORLD_VELOCITY}

    def _sample(self, reading: ImuReading, stamp: int) -> Content:
        rates, force = _rates_of(reading), _force_of(reading)
        if not (math.hypot(*rates) < 1e2 and math.hypot(*force) < 2e3):
            raise Unusable(Problem.BAD_VALUE, f"rates {rates}, acceleration {force}")
        place, turn = self.mount(reading.frame, stamp)
        return (*turned(turn, rates), *turned(turn, force), 1.0, *place), None, AT_BASE, ()


def _rates_of(reading: ImuReading) -> Triple:
    rates, covariance = reading.angular_velocity, reading.angular_velocity_covariance
    if rates is None or (covariance and covariance[0] == ABSENT):
        raise Unusable(Problem.ABSENT, "angular velocity")
    return rates


def _force_of(reading: ImuReading) -> Triple:
    force, covariance = reading.acceleration, reading.acceleration_covariance
    if force is None or (covariance and covariance[0] == ABSENT):
        raise Unusable(Problem.ABSENT, "acceleration")
    return force
