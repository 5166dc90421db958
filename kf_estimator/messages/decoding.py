"""CDR bytes to readings, for the few message types that come fast.

A message starts with four bytes that give its byte order. After them, each number is aligned to
its own size, and a string is its length, its bytes and a zero.
"""

from __future__ import annotations

import functools
import struct
from collections.abc import Callable
from typing import TypeVar

from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import (
    GnssReading,
    ImuReading,
    MagneticReading,
    OdometryReading,
    PointReading,
    PoseReading,
    PressureReading,
    RangeReading,
    Reading,
    TwistReading,
)
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import names
from kf_estimator.messages.gps_fix import reading_of_gps_fix

Result = TypeVar("Result")
StampedTransform = tuple[str, str, Transform, int]


class MalformedMessageError(ValueError):
    """The bytes are not a message of the expected type."""


def _formats(layout: str) -> tuple[struct.Struct, struct.Struct]:
    """Return the layout big- and little-endian, as a message's second byte chooses."""
    return struct.Struct(">" + layout), struct.Struct("<" + layout)


_NO_FIX = 0xFF  # the status -1
_COUNT, _TIME, _STAMP_AND_COUNT = _formats("I"), _formats("iI"), _formats("iII")
_FLOAT, _FOUR_FLOATS = _formats("f"), _formats("4f")
_DOUBLES = {count: _formats(f"{count}d") for count in (2, 3, 4, 6, 7, 12, 34, 42, 43, 85)}
_STATUS_AND_SOURCE = _formats("hH")
_IMU = _formats("37d")
_new = tuple.__new__  # a named tuple's own constructor is Python, and costs as much as unpacking


def _checked(decode: Callable[[bytes], Result]) -> Callable[[bytes], Result]:
    @functools.wraps(decode)
    def checked(data: bytes) -> Result:
        try:
            if data[0] == 0:
                return decode(data)
        except (struct.error, IndexError, UnicodeDecodeError):
            pass
        raise MalformedMessageError(f"its {len(data)} bytes are cut short, or of another type")

    return checked


def _string(data: bytes, place: int) -> tuple[str, int]:
    place += -place % 4
    end = place + 4 + _COUNT[data[1]].unpack_from(data, place)[0]
    if end > len(data):
        raise IndexError
    return data[place + 4 : end - 1].decode(), end


def _header(data: bytes, place: int = 4) -> tuple[int, str, int]:
    seconds, nanoseconds, length = _STAMP_AND_COUNT[data[1]].unpack_from(data, place)
    end = place + 12 + length
    if end > len(data):
        raise IndexError
    return seconds * SECOND + nanoseconds, data[place + 12 : end - 1].decode(), end


def _doubles(data: bytes, place: int, count: int) -> tuple[float, ...]:
    return _DOUBLES[count][data[1]].unpack_from(data, place + (4 - place) % 8)


@_checked
def odometry(data: bytes) -> OdometryReading:
    stamp, frame, place = _header(data)
    child, place = _string(data, place)
    v = _doubles(data, place, 85)
    pose = _new(PoseReading, (stamp, v[:3], v[3:7], v[7:43], frame, child))
    twist = _new(TwistReading, (stamp, v[43:46], v[46:49], v[49:], child))
    return _new(OdometryReading, (stamp, pose, twist))


@_checked
def imu(data: bytes) -> ImuReading:
    stamp, frame, place = _header(data)
    v = _IMU[data[1]].unpack_from(data, place + (4 - place) % 8)
    return _new(ImuReading, (stamp, v[13:16], v[25:28], v[:4], v[16:25], v[28:], v[4:13], frame))


@_checked
def quaternion(data: bytes) -> ImuReading:
    stamp, frame, place = _header(data)
    x, y, z, w = _doubles(data, place, 4)
    return ImuReading(stamp, orientation=(x, y, z, w), frame=frame)


def _pose(count: int) -> Callable[[bytes], PoseReading]:
    def pose(data: bytes) -> PoseReading:
        stamp, frame, place = _header(data)
        v = _doubles(data, place, count)
        return _new(PoseReading, (stamp, v[:3], v[3:7], v[7:] or None, frame, ""))

    return _checked(pose)


def _twist(count: int) -> Callable[[bytes], TwistReading]:
    def twist(data: bytes) -> TwistReading:
        stamp, frame, place = _header(data)
        v = _doubles(data, place, count)
        return _new(TwistReading, (stamp, v[:3], v[3:6], v[6:] or None, frame))

    return _checked(twist)


pose_with_covariance = _pose(43)


@_checked
def unstamped_twist(data: bytes) -> TwistReading:
    v = _doubles(data, 4, 6)
    return _new(TwistReading, (0, v[:3], v[3:], None, ""))


@_checked
def point(data: bytes) -> PointReading:
    stamp, frame, place = _header(data)
    x, y, z = _doubles(data, place, 3)
    return PointReading(stamp, (x, y, z), None, frame)


@_checked
def fix(data: bytes) -> GnssReading:
    stamp, frame, place = _header(data)
    has_fix = data[place] != _NO_FIX  # -2, unknown, is what a driver that sets none sends
    place += 1 + (place + 1) % 2 + 2
    v = _doubles(data, place, 12)
    return GnssReading(stamp, v[0], v[1], v[2], v[3:], frame, has_fix)


@_checked
def gps_fix(data: bytes) -> GnssReading:
    stamp, frame, place = _header(data)
    place = _header(data, place + -place % 4)[2]  # its status has one too
    for lists in (1, 4):  # the satellites used and visible: a count, then lists of numbers
        place += place % 2 + 2
        for _ in range(lists):
            place += -place % 4
            place += 4 + 4 * _COUNT[data[1]].unpack_from(data, place)[0]
    status, motion_source = _STATUS_AND_SOURCE[data[1]].unpack_from(data, place)
    return reading_of_gps_fix(stamp, frame, status, motion_source, _doubles(data, place + 8, 34))


@_checked
def magnetic_field(data: bytes) -> MagneticReading:
    stamp, frame, place = _header(data)
    v = _doubles(data, place, 12)
    return _new(MagneticReading, (stamp, v[:3], v[3:], frame))


@_checked
def distance(data: bytes) -> RangeReading:
    stamp, frame, place = _header(data)
    place += 1 + -(place + 1) % 4
    _, least, most, value = _FOUR_FLOATS[data[1]].unpack_from(data, place)
    if 0 < least > value or value > most > 0:  # a driver that states no limits leaves them at zero
        raise Unusable(Problem.OUT_OF_RANGE, f"{value:g} m is outside {least:g} to {most:g}")
    has_variance = len(data) >= place + 20  # Humble's message has none
    variance = _FLOAT[data[1]].unpack_from(data, place + 16)[0] if has_variance else 0.0
    return RangeReading(stamp, frame, value, variance)


@_checked
def pressure(data: bytes) -> PressureReading:
    stamp, frame, place = _header(data)
    value, variance = _doubles(data, place, 2)
    return PressureReading(stamp, value, variance, frame)


@_checked
def transforms(data: bytes) -> list[StampedTransform]:
    found, place = [], 8
    for _ in range(_COUNT[data[1]].unpack_from(data, 4)[0]):
        stamp, parent, place = _header(data, place)
        child, place = _string(data, place)
        v = _doubles(data, place, 7)
        place += (4 - place) % 8 + 56
        found.append((parent, child, _new(Transform, (v[:3], v[3:])), stamp))
    return found


@_checked
def time(data: bytes) -> int:
    """Read a Clock, or the stamp of any message that starts with a header."""
    seconds, nanoseconds = _TIME[data[1]].unpack_from(data, 4)
    return int(seconds * SECOND + nanoseconds)


DECODERS: dict[str, Callable[[bytes], Reading]] = {
    names.ODOMETRY: odometry,
    names.IMU: imu,
    names.QUATERNION: quaternion,
    names.POSE: _pose(7),
    names.POSE_WITH_COVARIANCE: pose_with_covariance,
    names.TWIST: _twist(6),
    names.TWIST_WITH_COVARIANCE: _twist(42),
    names.UNSTAMPED_TWIST: unstamped_twist,
    names.POINT: point,
    names.FIX: fix,
    names.GPS_FIX: gps_fix,
    names.MAGNETIC_FIELD: magnetic_field,
    names.RANGE: distance,
    names.PRESSURE: pressure,
}
