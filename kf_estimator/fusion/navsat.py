"""GNSS fixes as positions in a filter's world, as robot_localization's navsat_transform gives them.

One rotation about z and one shift tie a tangent plane to that world. They are fixed at the start.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.frames import SAME, FrameTree, Transform
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.readings import GnssReading, ImuReading, PoseReading, is_absent
from kf_estimator.fusion.settings import SECOND, ConfigError, setting

_EARTH_RADIUS = 6.371e6
_SETTLING = 3 * SECOND  # a filter that has just started may not have heard its compass yet
_LEAP = 0.2  # radians; more than the skew of two messages makes in a turn


@dataclass(frozen=True, kw_only=True)
class NavsatSettings:
    frequency: float = setting(10.0, "Cycles per second.", least=0.01, most=2000.0)
    delay: float = setting(0.0, "Seconds to wait before fixing the transform.", least=0.0)
    magnetic_declination_radians: float = setting(0.0, "Added to the heading.", live=True)
    yaw_offset: float = setting(0.0, "Added to the heading.")
    zero_altitude: bool = setting(False, "Give z = 0.")
    publish_filtered_gps: bool = setting(True, "Offer the filter's position as gps/filtered.")
    use_odometry_yaw: bool = setting(False, "Take the heading from the odometry, not the IMU.")
    wait_for_datum: bool = setting(
        False, "Use `datum`, or wait for the service, not the first fix."
    )
    datum: tuple[float, ...] = setting(
        (), "Latitude, longitude and the world's heading.", sizes=(2, 3)
    )
    use_local_cartesian: bool = setting(False, "Broadcast local_enu in place of utm.")
    broadcast_cartesian_transform: bool = setting(False, "Broadcast world->utm.")
    broadcast_cartesian_transform_as_parent_frame: bool = setting(
        False, "Broadcast utm->world instead."
    )
    transform_timeout: float = setting(0.0, "Accepted; lookups never block.")

    def check(self) -> None:
        if self.datum and not is_on_earth(*self.datum[:2]):
            raise ConfigError("datum", f"{list(self.datum[:2])} is not a latitude and longitude")


class NotReadyError(RuntimeError):
    """The transform is not fixed yet, or a point has no image under it."""


class NavsatTransform:
    def __init__(self, settings: NavsatSettings, frames: FrameTree) -> None:
        self.settings, self.frames = settings, frames
        self.missing_frames: set[str] = set()
        self._given: tuple[Datum, float] | None = None
        if settings.wait_for_datum and settings.datum:
            self._given = Datum(*settings.datum[:2]), (*settings.datum, 0.0)[2]
        self.reset()

    def reset(self) -> None:
        self.odometry: PoseReading | None = None
        self._fix: GnssReading | None = None
        self._imu: ImuReading | None = None
        self._first_stamp: int | None = None
        self._datum: Datum | None = None
        self._tied_at: int | None = None
        self._heading = 0.0
        self._offset = rot.ZERO  # the datum's place in the world
        self._yaw = 0.0
        if self._given:
            self.set_datum(*self._given)

    def set_datum(self, datum: Datum, heading: float) -> None:
        """Make a point the world's origin, with its x axis at a heading."""
        if not (is_on_earth(*datum) and math.isfinite(datum.altitude + heading)):
            raise ValueError(f"{datum} with heading {heading} is no place on Earth")
        self._given, self._datum, self._heading = (datum, heading), datum, heading
        self._offset, self._yaw, self._tied_at = rot.ZERO, 0.0, None

    @property
    def datum(self) -> Datum | None:
        return self._datum

    def plane(self) -> Transform:
        """Return the pose of the datum's east-north-up frame in the world."""
        settings = self.settings
        heading = self._heading + settings.magnetic_declination_radians + settings.yaw_offset
        return Transform(self._offset, rot.about_z(self._yaw - heading))

    def waiting_for(self) -> list[str]:
        """Name the inputs that are still missing."""
        settings, is_fixed = self.settings, self._datum is not None
        needs_imu = not (is_fixed or settings.use_odometry_yaw or settings.wait_for_datum)
        missing = {
            "a datum (the datum service)": settings.wait_for_datum and not is_fixed,
            "a fix on gps/fix": self._fix is None,
            "the filter's output on odometry/filtered": self.odometry is None,
            "an orientation on imu": needs_imu and self._imu is None,
        }
        return [name for name, is_missing in missing.items() if is_missing]

    def add_odometry(self, pose: PoseReading) -> None:
        if math.hypot(*pose.position) < 1e8 and 0.5 < math.hypot(*pose.orientation) < 2:
            if self.odometry is not None and pose.stamp < self.odometry.stamp - 2 * SECOND:
                self.reset()  # the clock jumped back
            self.odometry = pose._replace(orientation=rot.normalized(pose.orientation))

    def add_imu(self, imu: ImuReading) -> None:
        q = imu.orientation
        if q and not is_absent(q, imu.orientation_covariance) and 0.5 < math.hypot(*q) < 2:
            self._imu = imu._replace(orientation=rot.normalized(q))

    def add_fix(self, fix: GnssReading) -> tuple[Triple, Array] | None:
        """Return the base's position in the world and its covariance, once that can be known."""
        if not fix.has_fix or not is_on_earth(*fix[1:4]) or fix.latitude == fix.longitude == 0:
            return None
        self._fix = fix
        self._first_stamp = min(fix.stamp, self._first_stamp or fix.stamp)
        is_due = fix.stamp - self._first_stamp >= self.settings.delay * SECOND
        if self._datum is None and is_due and not self.waiting_for():
            self._tie(fix)
        elif self._tied_at is not None and fix.stamp - self._tied_at <= _SETTLING:
            self._follow_a_leap()
        if self._datum is None or self.odometry is None:
            return None
        altitude = self._datum.altitude if math.isnan(fix.altitude) else fix.altitude
        antenna = self.to_world(fix.latitude, fix.longitude, altitude)
        x, y, z = rot.shifted(antenna, -1.0, self._lever(fix))
        turn, stated = self.plane().matrix(), np.reshape(fix.covariance or np.zeros(9), (3, 3))
        with np.errstate(all="ignore"):
            covariance = turn @ stated @ turn.T
        return (x, y, 0.0 if self.settings.zero_altitude else z), covariance

    def _mount(self, frame: str, stamp: int) -> Transform:
        assert self.odometry is not None
        base = self.odometry.child_frame
        found = self.frames.lookup(base, frame or base, stamp)
        (self.missing_frames.discard if found else self.missing_frames.add)(frame)
        return found or SAME

    def _lever(self, fix: GnssReading) -> Triple:
        assert self.odometry is not None
        return rot.rotate(self.odometry.orientation, self._mount(fix.frame, fix.stamp).translation)

    def _headings(self) -> tuple[float, float]:
        """Return the base's heading on Earth, and in the world."""
        assert self.odometry is not None
        attitude: Quaternion = self.odometry.orientation
        if self._imu is not None and self._imu.orientation and not self.settings.use_odometry_yaw:
            mount = self._mount(self._imu.frame, self._imu.stamp).rotation
            attitude = rot.compose(self._imu.orientation, rot.inverse(mount))
        return rot.heading(attitude), rot.heading(self.odometry.orientation)

    def _follow_a_leap(self) -> None:
        heading, yaw = self._headings()
        if abs(rot.wrap(yaw - heading - self._yaw + self._heading)) > _LEAP:
            self._heading, self._yaw = heading, yaw

    def _tie(self, fix: GnssReading) -> None:
        assert self.odometry is not None
        (self._heading, self._yaw), self._tied_at = self._headings(), fix.stamp
        self._offset = rot.shifted(self.odometry.position, 1.0, self._lever(fix))
        self._datum = Datum(fix.latitude, fix.longitude, float(np.nan_to_num(fix.altitude)))

    def _ready_datum(self) -> Datum:
        if self._datum is None:
            raise NotReadyError(
                f"it waits for {', '.join(self.waiting_for()) or 'its delay to pass'}"
            )
        return self._datum

    def to_world(self, latitude: float, longitude: float, altitude: float) -> Triple:
        datum = self._ready_datum()
        if not is_on_earth(latitude, longitude, altitude) or math.isnan(altitude):
            raise NotReadyError(f"{latitude}, {longitude}, {altitude} is no place on Earth")
        # As on a map, altitude must not move a place sideways: waypoints mostly leave it at zero.
        east, north, _ = datum.to_local(latitude, longitude, datum.altitude)
        x, y, z = self.plane().apply((east, north, altitude - datum.altitude))
        return x, y, 0.0 if self.settings.zero_altitude else z

    def to_geodetic(self, position: Triple) -> Triple:
        datum = self._ready_datum()
        if not math.hypot(*position) < 1e7:
            raise NotReadyError(f"{position} is no place on Earth")
        east, north, up = self.plane().inverse().apply(position)
        drop = (east**2 + north**2) / (2 * _EARTH_RADIUS)  # of the ground below the plane
        latitude, longitude, _ = datum.to_geodetic((east, north, -drop))
        return latitude, longitude, datum.altitude + up

    def grid(self, zone: tuple[int, bool] | None = None) -> tuple[str, Transform]:
        """Return the name and world pose of the Cartesian frame; `zone` is number and is-north."""
        name, ((x, y, z), rotation) = self._grid(zone)
        return name, Transform((x, y, 0.0 if self.settings.zero_altitude else z), rotation)

    def _grid(self, zone: tuple[int, bool] | None) -> tuple[str, Transform]:
        datum = self._ready_datum()
        if self.settings.use_local_cartesian:
            return "local_enu", self.plane()
        import pyproj  # slow to import

        number, is_north = zone or (
            int((datum.longitude + 180) % 360 // 6) + 1,
            datum.latitude >= 0,
        )
        utm = pyproj.Proj(proj="utm", zone=number, south=not is_north, ellps="WGS84")
        east, north = utm(datum.longitude, datum.latitude)
        convergence = math.radians(
            utm.get_factors(datum.longitude, datum.latitude).meridian_convergence
        )
        plane_in_grid = Transform((east, north, datum.altitude), rot.about_z(convergence))
        return "utm", self.plane().then(plane_in_grid.inverse())
