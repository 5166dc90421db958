"""The time that a node would have had when each message of a bag arrived."""

from __future__ import annotations

import statistics
from collections import deque

from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding

_SAME_CLOCK = 2 * SECOND
_WINDOW = 9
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
