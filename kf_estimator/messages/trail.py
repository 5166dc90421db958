"""The recent track, as RViz and Foxglove draw it."""

from __future__ import annotations

from collections import deque

from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import encoding

_MOST_POSES = 1000
_PERIOD = SECOND // 2  # each message repeats all poses, so they are few


class Trail:
    def __init__(self, seconds: float, frame: str) -> None:
        self._duration, self._frame = round(seconds * SECOND), frame
        self._poses: deque[tuple[int, Transform]] = deque()
        self._sent_at = 0

    def clear(self) -> None:
        self._poses.clear()

    def add(self, estimate: RobotEstimate) -> None:
        poses, stamp = self._poses, estimate.stamp
        if not estimate.is_located or (poses and stamp < poses[-1][0]):
            poses.clear()
        if not estimate.is_located:  # it would draw a line from the origin
            return
        if not poses or stamp - poses[-1][0] >= self._duration / _MOST_POSES:
            poses.append((stamp, Transform(estimate.position, estimate.orientation)))
        while stamp - poses[0][0] > self._duration:
            poses.popleft()

    def encoded(self, stamp: int) -> bytes | None:
        """Return a nav_msgs/Path, if one is due."""
        if 0 <= stamp - self._sent_at < _PERIOD:
            return None
        self._sent_at = stamp
        return encoding.path(stamp, self._frame, self._poses)
