"""The time that a node would have had when each message of a bag arrived."""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Iterable

from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.readings import GnssReading, OdometryReading, PoseReading, Reading
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding

_SAME_CLOCK = 2 * SECOND
_WINDOW = 9
_SEAM = 1.5  # seconds of motion that may lie between a topic's messages around a step of the clock
_EARTH = 6.371e6
PRIMING_MESSAGES = 200


def stamp_in(data: bytes) -> int:
    """Return the stamp of a message that starts with a header, or zero if it is cut short."""
    try:
        return decoding.time(data)
    except decoding.MalformedMessageError:
        return 0


class BagClock:
    """The time of recording or, if the headers run on another clock, theirs.

    A bag of a simulation is often recorded by the wall's clock. Then the offset to the headers
    is followed by a running median, so that one stray stamp cannot move it.
    """

    def __init__(self) -> None:
        self._offsets: deque[int] = deque(maxlen=_WINDOW)
        self._offset = 0
        self.follows_headers = False

    def prime(self, times_and_stamps: list[tuple[int, int]]) -> None:
        """Decide from the first messages. Even one sensor on the bag's clock settles it."""
        offsets = [stamp - time for time, stamp in times_and_stamps if stamp]
        agreeing = sum(abs(offset) <= _SAME_CLOCK for offset in offsets)
        self.follows_headers = agreeing < 0.2 * len(offsets)
        if self.follows_headers:
            self._offsets.extend(offsets[:_WINDOW])
            self._offset = statistics.median_high(self._offsets)

    def now(self, time: int, stamp: int) -> int:
        if stamp and self.follows_headers:
            self._offsets.append(stamp - time)
            self._offset = statistics.median_high(self._offsets)
        return time + self._offset


def _place(reading: Reading) -> tuple[Triple, float] | None:
    """Return where a reading puts the robot, and how far a second one at that place might be."""
    if isinstance(reading, OdometryReading):
        reading = reading.pose
    if isinstance(reading, PoseReading) and any(reading.position):
        return reading.position, 0.3
    if isinstance(reading, GnssReading) and reading.has_fix:
        north, east = math.radians(reading.latitude), math.radians(reading.longitude)
        ring = _EARTH * math.cos(north)
        sigma = math.sqrt(max((reading.covariance or [0.0])[0], 0.0)) or 1.0
        return (ring * math.cos(east), ring * math.sin(east), _EARTH * math.sin(north)), 5 * sigma
    return None


def is_seamless(around: Iterable[tuple[Reading, Reading]], speed: float) -> bool | None:
    """Say whether each topic goes on after a gap where it stopped, or None if none can tell."""
    places = [(_place(before), _place(after)) for before, after in around]
    near = [math.dist(a[0], b[0]) < _SEAM * speed + a[1] for a, b in places if a and b]
    return all(near) if near else None
