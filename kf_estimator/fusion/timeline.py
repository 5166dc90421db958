"""Readings in stamp order, with a bounded history to rewind in."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from typing import Any

from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.track import Outcome, Track

MAX_EVENTS = 200_000
_EVENTS_PER_CHECKPOINT = 64
_USUALLY_LATE = 3 * SECOND  # for so long after a rewind, more are prepared for
_SLACK = SECOND // 2  # kept beyond the history, so that forgetting is done in batches


class Event:
    """One reading. Its key orders readings of equal stamp, so that arrival order never does."""

    __slots__ = ("arrival", "key", "outcome", "reading", "sensor", "stamp")

    def __init__(self, stamp: int, rank: int, tag: str, sensor: str, reading: Any) -> None:
        self.key = stamp, rank, tag
        self.stamp, self.sensor, self.reading = stamp, sensor, reading
        self.arrival: int | None = None
        self.outcome: Outcome | None = None


class Timeline:
    """Applies events to a track lazily, so that many late readings cost one rewind."""

    def __init__(self, track: Track, apply: Callable[[Track, Event], None]) -> None:
        self._track, self._apply = track, apply
        self._events: list[Event] = []
        self._keys: list[tuple[int, int, str]] = []
        self._applied = self._rewound_to = 0
        self._checkpoints: list[tuple[int, Track]] = [(0, track.copy())]
        self._coasting: Track | None = None

    def __len__(self) -> int:
        return len(self._events)

    def tracks(self) -> Iterator[Track]:
        self._coasting = None
        yield self._track
        yield from (track for _, track in self._checkpoints)

    def insert(self, event: Event) -> bool:
        """Return False if there is such an event already."""
        keys, key = self._keys, event.key
        if not keys or key > keys[-1]:
            keys.append(key)
            self._events.append(event)
            return True
        index = bisect.bisect_left(keys, key)
        if keys[index] == key:
            return False
        if index < self._applied:
            self._rewind(index)
        keys.insert(index, key)
        self._events.insert(index, event)
        return True

    def _rewind(self, index: int) -> None:
        while self._checkpoints[-1][0] > index:
            self._checkpoints.pop()
        self._applied, track = self._checkpoints[-1]
        self._rewound_to = self._events[index].stamp
        self._track, self._coasting = track.copy(), None

    def fused_until(self, stamp: int) -> Track:
        """Return the track after all events up to a stamp. It is not to be changed."""
        end = bisect.bisect_left(self._keys, (stamp + 1,))
        if end < self._applied:
            self._rewind(end)
        if end > self._applied:
            self._coasting = None
        was_new, expects_late = False, stamp - self._rewound_to < _USUALLY_LATE
        for index in range(self._applied, end):
            event, unsaved = self._events[index], index - self._checkpoints[-1][0]
            # Where one late reading went in, that sensor's next will go in soon after.
            is_seam = index == self._applied or (was_new and event.outcome is not None)
            if unsaved >= _EVENTS_PER_CHECKPOINT or (is_seam and unsaved and expects_late):
                self._checkpoints.append((index, self._track.copy()))
            was_new = event.outcome is None
            self._apply(self._track, event)
        self._applied = end
        return self._track

    def extrapolated(self, stamp: int) -> Track:
        """Return a copy of the track, predicted to the stamp."""
        track = self.fused_until(stamp)
        if track.is_started and stamp - track.stamp > SECOND:
            # In a long silence, keep the whole seconds that are behind us.
            if self._coasting is None or self._coasting.stamp > stamp:
                self._coasting = track.preview()
            track = self._coasting
            while stamp - track.stamp > SECOND:
                track.step_toward(stamp)
        track = track.preview()
        if track.is_started:
            track.advance(stamp)
        return track

    def forget_before(self, stamp: int) -> list[Event]:
        """Drop and return events that no reading at or after the stamp can disturb."""
        checkpoints, count = self._checkpoints, 0
        if not self._keys or self._keys[0][0] > stamp - _SLACK:
            return []
        while count + 1 < len(checkpoints) and self._keys[checkpoints[count + 1][0] - 1][0] < stamp:
            count += 1
        if not count:
            return []
        first = checkpoints[count][0]
        settled = self._events[:first]
        del self._events[:first], self._keys[:first]
        self._checkpoints = [(index - first, track) for index, track in checkpoints[count:]]
        self._applied -= first
        return settled

    def applied_events(self) -> list[Event]:
        return self._events[: self._applied]
