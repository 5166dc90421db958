"""Sensors that tell where the robot is: positions, fixes, heights, beacons and landmarks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import GnssReading, PointReading, PressureReading, RangeReading
from kf_estimator.fusion.sensors.base import RobotSensor, turned
from kf_estimator.fusion.sensors.channel import Geometry
from kf_estimator.fusion.settings import ConfigError, suggest
from kf_estimator.models import fields, robot

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

_FAR = 200e3  # metres


class PositionSensor(RobotSensor):
    """The position of the sensor's `frame`, such as a total station's prism."""

    readings: ClassVar[tuple[type, ...]] = (PointReading,)
    offers = fields.POSITION

    def attach(self, system: Augmentation) -> None:
        self.is_global = True
        self.add_channel(system, "position", robot.POSE, fields.POSITION)

    def fuse(self, reading: PointReading, stamp: int, track: RobotTrack) -> None:
        world, place = self.world(reading.frame, stamp), self.mount("", stamp).translation
        x, y, z = turned(world.rotation, reading.point)
        point = x + world.translation[0], y + world.translation[1], z + world.translation[2]
        geometry = Geometry(place, world.rotation)
        track.update(self.channels[0].measure(point, reading.covariance, geometry))


class GnssSensor(PositionSensor):
    readings = (GnssReading,)

    def fuse(self, reading: GnssReading, stamp: int, track: RobotTrack) -> None:  # type: ignore[override]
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
            latitude, longitude, altitude if has_altitude else datum[2]
        )
        if (distance := math.hypot(east, north, up)) > _FAR:
            track.note(Problem.FAR_DATUM, f"the fix is {distance / 1000:.0f} km from it")
        point = east, north, up if has_altitude else math.nan
        track.update(self.channels[0].measure(point, reading.covariance, Geometry(place)))


class DepthSensor(RobotSensor):
    """Water pressure as a height below the surface, which is at z = 0."""

    readings = (PressureReading,)
    offers = ("pz",)

    def attach(self, system: Augmentation) -> None:
        channel = self.add_channel(system, "height", robot.POSE, ("pz",))
        assert channel is not None
        channel.anchors = self.settings.type == "depth"

    def _height(self, pressure: float) -> tuple[float, float]:
        """Return the height, and how it changes with the pressure."""
        slope = -1 / (self.settings.fluid_density * self.robot.gravity)
        return slope * (pressure - self.settings.surface_pressure), slope

    def fuse(self, reading: PressureReading, stamp: int, track: RobotTrack) -> None:
        if not 0 <= reading.pressure < 2e8:
            raise Unusable(Problem.BAD_VALUE, f"the pressure is {reading.pressure:g} Pa")
        height, slope = self._height(reading.pressure)
        geometry = Geometry(self.mount(reading.frame, stamp).translation)
        track.update(self.channels[0].measure((height,), (slope**2 * reading.variance,), geometry))


class BarometerSensor(DepthSensor):
    """Air pressure as a height in the standard atmosphere; a bias state takes up the weather."""

    def _always_estimated(self) -> Sequence[str]:
        return ["pz_bias"]

    def _height(self, pressure: float) -> tuple[float, float]:
        if not 1e3 < pressure < 2e5:
            raise Unusable(Problem.BAD_VALUE, f"the pressure is {pressure:g}; it must be in Pa")
        ratio = (pressure / 101325.0) ** 0.190263
        return 44330.8 * (1 - ratio), -44330.8 * 0.190263 * ratio / pressure


class RangeSensor(RobotSensor):
    readings: ClassVar[tuple[type, ...]] = (RangeReading,)
    offers: ClassVar[tuple[str, ...]] = ("range",)

    def attach(self, system: Augmentation) -> None:
        if not self.surroundings.landmarks:
            raise ConfigError(
                "landmarks", f"{self.name} needs them; list them or set landmarks_file"
            )
        self.is_global = True
        self.observes = frozenset(["px", "py", *["pz"] * ("height" in self.fields)])
        kind = robot.DISTANCE if self.settings.type == "range" else robot.SIGHTING
        self.add_channel(system, self.settings.type, kind, self.offers, observes=[*self.observes])

    def _landmark(self, name: str) -> Triple:
        known = self.surroundings.landmarks
        place = known.get(name.lstrip("/"))
        if place is None:
            raise Unusable(Problem.UNKNOWN_LANDMARK, f"{name!r}; {suggest(name, known)}")
        return place

    def fuse(self, reading: RangeReading, stamp: int, track: RobotTrack) -> None:
        beacon = self._landmark(reading.landmark)
        if not reading.range >= 0:
            raise Unusable(Problem.BAD_VALUE, f"the range is {reading.range:g}")
        geometry = Geometry(self.mount("", stamp).translation)
        track.update(
            self.channels[0].measure((reading.range,), (reading.variance,), geometry, beacon)
        )


class LandmarkSensor(RangeSensor):
    """Sightings of known landmarks, each a point in the sensor's frame."""

    readings = (PointReading,)
    offers = fields.SIGHTING

    def fuse(self, reading: PointReading, stamp: int, track: RobotTrack) -> None:  # type: ignore[override]
        landmark = self._landmark(reading.landmark)
        place, turn = self.mount(reading.frame, stamp)
        x, y, z = turned(turn, reading.point)
        if not math.hypot(x, y, z) < 1e8:
            raise Unusable(Problem.BAD_VALUE, f"the point is {reading.point}")
        values = math.hypot(x, y), math.atan2(y, x), z
        track.update(self.channels[0].measure(values, None, Geometry(place), landmark))
