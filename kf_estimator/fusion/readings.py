"""What sensors say, as plain tuples.

Stamps are integer nanoseconds and quaternions are x, y, z, w. A covariance is flat, row by row,
as in ROS's messages; None or a zero variance means unknown.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar  # noqa: TID251

import numpy as np

from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.settings import SECOND

Covariance = tuple[float, ...] | None
RosMessage = Any
"""A message object of rclpy's or rosbags', whose classes are generated."""
ABSENT = -1.0
"""A covariance that starts with this says that an IMU has no such part."""


class PoseReading(NamedTuple):
    """The pose of `child_frame` in `frame`. Empty names mean the base and the world."""

    stamp: int
    position: Triple
    orientation: Quaternion
    covariance: Covariance = None
    frame: str = ""
    child_frame: str = ""


class TwistReading(NamedTuple):
    stamp: int
    linear: Triple
    angular: Triple
    covariance: Covariance = None
    frame: str = ""


class OdometryReading(NamedTuple):
    stamp: int
    pose: PoseReading
    twist: TwistReading


class ImuReading(NamedTuple):
    """A part is absent if it is None, or if its covariance starts with -1."""

    stamp: int
    angular_velocity: Triple | None = None
    acceleration: Triple | None = None
    orientation: Quaternion | None = None
    angular_velocity_covariance: Covariance = None
    acceleration_covariance: Covariance = None
    orientation_covariance: Covariance = None
    frame: str = ""


class PointReading(NamedTuple):
    """The robot's position in `frame`, or where the sensor in `frame` sees a `landmark`."""

    stamp: int
    point: Triple
    covariance: Covariance = None
    frame: str = ""
    landmark: str = ""


class GnssReading(NamedTuple):
    """Degrees and metres on WGS 84; the covariance is in east, north, up."""

    stamp: int
    latitude: float
    longitude: float
    altitude: float
    covariance: Covariance = None
    frame: str = ""
    has_fix: bool = True
    velocity: Triple | None = None
    velocity_covariance: Covariance = None


class MagneticReading(NamedTuple):
    """Tesla, in the axes of `frame`."""

    stamp: int
    field: Triple
    covariance: Covariance = None
    frame: str = ""


class RangeReading(NamedTuple):
    stamp: int
    landmark: str
    range: float
    variance: float = 0.0


class PressureReading(NamedTuple):
    stamp: int
    pressure: float
    variance: float = 0.0
    frame: str = ""


class ValuesReading(NamedTuple):
    """The fields of a generic sensor, in their configured order."""

    stamp: int
    values: tuple[float, ...]


class Sample(NamedTuple):
    """What a `SensorKind` reads from a message. The stamp and frame are its header's by default."""

    values: tuple[float, ...]
    variances: tuple[float, ...] = ()
    arguments: tuple[float, ...] = ()
    stamp: int = 0
    frame: str = ""


Reading = (
    PoseReading
    | TwistReading
    | OdometryReading
    | ImuReading
    | PointReading
    | GnssReading
    | MagneticReading
    | RangeReading
    | PressureReading
    | ValuesReading
    | Sample
)
AnyReading = TypeVar("AnyReading", bound=Reading)

_PLAIN = frozenset({int, float, str, bool, tuple, type(None)})


def header_of(message: RosMessage) -> tuple[int, str]:
    """Return the stamp and the frame of a message object; they are empty if it has no header."""
    header = getattr(message, "header", None)
    time, frame = getattr(header, "stamp", None), getattr(header, "frame_id", "")
    return (0 if time is None else time.sec * SECOND + time.nanosec), frame


def is_absent(value: object, covariance: Covariance) -> bool:
    return value is None or (covariance is not None and covariance[0] == ABSENT)


def with_tuples(reading: AnyReading) -> AnyReading:
    """Return a reading whose arrays and lists are flat tuples; `+` would add arrays up."""
    if _PLAIN.issuperset(map(type, reading)):
        return reading
    return tuple.__new__(type(reading), map(_plain, reading))


def _plain(part: object) -> object:
    if isinstance(part, PoseReading | TwistReading):
        return with_tuples(part)
    if isinstance(part, np.ndarray | list):
        return tuple(np.ravel(part).tolist())
    return part.item() if isinstance(part, np.generic) else part
