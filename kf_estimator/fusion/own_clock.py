"""The stamps of a sensor that counts from its own boot, on the estimator's clock."""

from __future__ import annotations

from kf_estimator.fusion.settings import SECOND

_DRIFT = 1e-3  # the most by which two clocks' rates differ; a crystal's is 1e-4
_MOST_DELAY, _MOST_DELAYED = SECOND // 2, 5


class OwnClock:
    """A message never arrives before it is sent, so the offset is the least of arrival less stamp.

    The shortest delay in transport cannot be seen, and counts as the sensor's `time_offset`.
    """

    def __init__(self) -> None:
        self._offset: int | None = None
        self._stamp = self._given = self._delayed = 0

    def translate(self, stamp: int, arrival: int) -> int:
        seen, elapsed = arrival - stamp, stamp - self._stamp
        if self._offset is not None and -_MOST_DELAY < elapsed <= 0:  # a repeat, or out of order
            return self._given + elapsed
        if self._offset is None or elapsed < 0 or self._delayed >= _MOST_DELAYED:  # it has booted
            self._offset = seen
        self._offset = min(self._offset + int(_DRIFT * max(elapsed, 0)), seen)
        self._delayed = (self._delayed + 1) * (seen - self._offset > _MOST_DELAY)
        # While the offset falls, the stamps must still advance.
        earliest = self._given + min(max(elapsed, 0), _MOST_DELAY) // 2
        given = stamp + self._offset
        self._stamp, self._given = stamp, earliest if 0 < earliest - given < SECOND else given
        return self._given
