"""What sensors say, as plain tuples.

Stamps are integer nanoseconds and quaternions are x, y, z, w. A covariance is flat, row by row,
as in ROS's messages; None or a zero variance means unknown.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kf_estimator.core.rotations import Quaternion, Triple

Covariance = tuple[float, ...] | None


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


Reading = (
    PoseReading
    | TwistReading
    | OdometryReading
    | ImuReading
    | PointReading
    | GnssReading
    | RangeReading
    | PressureReading
    | ValuesReading
)

_PLAIN = frozenset({int, float, str, bool, tuple, type(None)})


def with_tuples(reading: Any) -> Any:
    """Return a reading whose arrays and lists are flat tuples; `+` would add arrays up."""
    if _PLAIN.issuperset(map(type, reading)):
        return reading
    return reading._make(map(_plain, reading))


def _plain(part: Any) -> Any:
    if isinstance(part, PoseReading | TwistReading):
        return with_tuples(part)
    if isinstance(part, np.ndarray | list):
        return tuple(np.ravel(part).tolist())
    return part.item() if isinstance(part, np.generic) else part
