"""A satellite receiver's fix, and its antenna's velocity."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import GnssReading, TwistReading
from kf_estimator.fusion.sensors.calibration import Prior
from kf_estimator.fusion.sensors.mounted import RobotSensor, placed, turned
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.fusion.sensors.position import NO_ATTITUDE
from kf_estimator.models import fields, sensing

_FAR = 200e3  # metres
_DRIFTS = {"px_drift": 2.0, "py_drift": 2.0, "pz_drift": 4.0}


class GnssSensor(RobotSensor):
    readings = (GnssReading,)
    messages = ("sensor_msgs/msg/NavSatFix", "gps_msgs/msg/GPSFix")
    offers = fields.POSITION + fields.VELOCITY
    defaults = fields.POSITION
    usual_noise: ClassVar[Mapping[str, float]] = {"px": 3.0, "py": 3.0, "pz": 6.0, "velocity": 0.3}
    is_gated = True

    @classmethod
    def usual_prior(cls, state: str) -> Prior:
        return (
            Prior(0.0, _DRIFTS[state], time=20.0)
            if state in _DRIFTS
            else super().usual_prior(state)
        )

    def attach(self, system: Augmentation) -> None:
        self.is_global, settings = True, self.settings
        # Drivers leave the climb at zero, so that is fused only on request.
        rates = [name for name in self.fields if name in fields.VELOCITY]
        rates = rates or ["vx", "vy"] * (
            not settings.fields and "NavSatFix" not in settings.message
        )
        if rates:
            given = system, "velocity", self._velocity, sensing.WORLD_VELOCITY, fields.VELOCITY
            self.add_channel(*given, observes=[f"world_{name}" for name in rates], fused=rates)
        self.add_channel(system, "position", self._position, sensing.POSE, fields.POSITION)
        self.observes = frozenset(self.calibrated_fields())

    def calibrated_fields(self) -> Sequence[str]:
        if not self.fuses(fields.POSITION):
            raise self.error("fields", "a gnss sensor needs a field of the position")
        return [name for name in self.fields if name in fields.POSITION]

    def _velocity(self, reading: GnssReading, stamp: int) -> Content:
        if reading.velocity is None or not reading.has_fix:
            raise Unusable(Problem.EMPTY)
        place = self.mount(reading.frame, stamp).translation
        return reading.velocity, reading.velocity_covariance, placed(place), ()

    def _position(self, reading: GnssReading, stamp: int) -> Content:
        latitude, longitude, altitude = reading.latitude, reading.longitude, reading.altitude
        if not reading.has_fix or latitude == longitude == 0:  # as receivers say before a fix
            raise Unusable(Problem.NO_FIX)
        if not is_on_earth(latitude, longitude, altitude):
            raise Unusable(
                Problem.BAD_VALUE, f"the fix is {latitude:g}, {longitude:g}, {altitude:g}"
            )
        place = self.mount(reading.frame, stamp).translation
        has_altitude = not math.isnan(altitude)
        if self.surroundings.datum is None:
            self.surroundings.datum = Datum(latitude, longitude, altitude if has_altitude else 0.0)
        datum = self.surroundings.datum
        east, north, up = datum.to_local(
            latitude, longitude, altitude if has_altitude else datum.altitude
        )
        if (distance := math.hypot(east, north, up)) > _FAR:
            self.remark(Problem.FAR_DATUM, f"the fix is {distance / 1000:.0f} km from it")
        point = east, north, up if has_altitude else math.nan
        return point, reading.covariance, placed(place), NO_ATTITUDE


class GnssVelocitySensor(RobotSensor):
    """vx is east, vy north and vz up."""

    readings = (TwistReading,)
    messages = ("geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped")
    offers = fields.VELOCITY
    usual_noise: ClassVar[Mapping[str, float]] = {"velocity": 0.3}

    @property
    def measured(self) -> set[str]:
        return {f"world_{name}" for name in self.fields}

    def _calibration_words(self) -> dict[str, list[str]]:
        return {w: states for w, states in super()._calibration_words().items() if w != "slip"}

    def attach(self, system: Augmentation) -> None:
        self.is_global, self.observes = True, frozenset(self.measured)
        kind, observes = sensing.WORLD_VELOCITY, [*self.observes]
        self.add_channel(system, "velocity", self._velocity, kind, self.offers, observes=observes)

    def _velocity(self, reading: TwistReading, stamp: int) -> Content:
        # Drivers name the antenna or the world as the frame; only `frame` and `mount` are sure.
        place, turn = self.mount("", stamp).translation, self.world("", stamp).rotation
        whole = reading.covariance
        stated = whole and (*whole[0:3], *whole[6:9], *whole[12:15])
        return turned(turn, reading.linear), stated, place + turn + rot.IDENTITY, ()
