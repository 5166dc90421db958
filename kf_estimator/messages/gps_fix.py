"""What a gps_msgs/GPSFix says: its fix type, its course and speed, and their errors."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kf_estimator.fusion.readings import Covariance, GnssReading

_NO_FIX, _FROM_POSITIONS = -1, 2
_SIGMA_BY_STATUS = {1: 1.5, 2: 1.0, 18: 1.0, 19: 0.03, 20: 0.5, 33: 1.5}  # SBAS to RTK and WAAS
_LINEAR_95, _CIRCULAR_95 = 1.96, 2.45  # its errors are at 95 %
_LEAST_SPEED_SIGMA = 0.02


def reading_of_gps_fix(
    stamp: int, frame: str, status: int, motion_source: int, numbers: Sequence[float]
) -> GnssReading:
    """`numbers` are the message's doubles, in their order."""
    latitude, longitude, altitude, track, speed, climb = numbers[:6]
    level, vertical, track_error, speed_error, climb_error = map(_known, numbers[16:21])
    covariance: Covariance = tuple(numbers[25:34])
    if not numbers[25] > 0 and (sigma := level / _CIRCULAR_95 or _SIGMA_BY_STATUS.get(status)):
        covariance = _turned(0.0, sigma, sigma, vertical / _LINEAR_95 or 2 * sigma)
    fix = GnssReading(stamp, latitude, longitude, altitude, covariance, frame, status != _NO_FIX)
    # A velocity that is made of the positions would count them twice.
    is_measured = motion_source != _FROM_POSITIONS and (motion_source or speed)
    if not (is_measured and math.isfinite(speed + track)):
        return fix
    course, along = math.radians(track), max(speed_error / _LINEAR_95, _LEAST_SPEED_SIGMA)
    across = math.hypot(along, speed * math.radians(track_error) / _LINEAR_95)
    stated = _turned(course, along, across, climb_error / _LINEAR_95 or 2 * along)
    velocity = speed * math.sin(course), speed * math.cos(course), climb
    return fix._replace(velocity=velocity, velocity_covariance=stated if speed_error else None)


def _known(error: float) -> float:
    return error if 0 < error < 1e6 else 0.0


def _turned(course: float, along: float, across: float, up: float) -> tuple[float, ...]:
    """Return the covariance in east, north and up, from sigmas along a course and across it."""
    east, north = math.sin(course), math.cos(course)
    shared = (along**2 - across**2) * east * north
    return (
        *((along * east) ** 2 + (across * north) ** 2, shared, 0.0),
        *(shared, (along * north) ** 2 + (across * east) ** 2, 0.0),
        *(0.0, 0.0, up**2),
    )
