"""Readings in stamp order, as rows and their records, with a bounded history to rewind in."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.lagging import LaggedSmoother
from kf_estimator.fusion.policies.navigator import Checkpoint, Navigator, navigator_for
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.base import System

MAX_EVENTS = 200_000
_ROWS_PER_CHECKPOINT = 128
_USUALLY_LATE = 3 * SECOND  # for so long after a rewind, more are prepared for
_SLACK = SECOND  # kept beyond the history, so that forgetting is done in batches

Key = tuple[int, int, str]
"""The stamp, the sensor's rank and the landmark: they order readings, and arrival never does."""
Event = tuple[Key, str, Reading | bytes, int | None]
"""The key, the sensor, the reading and its time of arrival. Without a sensor it holds its row."""


class Batch(NamedTuple):
    """Rows with their records, and for each its event. The tables are soon overwritten."""

    events: list[Event]
    rows: Array
    records: Array


class Timeline:
    """Fuses lazily, so that many readings cost one call of the loop, and late ones one rewind."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._navigator, self._preview = navigator_for(system), navigator_for(system)
        self.lagged = LaggedSmoother(system) if system.config.smoothing_lag else None
        self.keys: set[Key] = set()
        self.waiting: list[Event] = []
        """Those that are not yet rows. To add one, put it here and its key in `keys`."""
        self._events: list[Event] = []
        self._rows, self._records = (
            np.zeros((0, system.row_width)),
            np.zeros((0, system.record_width)),
        )
        self._grow(_ROWS_PER_CHECKPOINT)
        self._applied = self._rewound_to = 0
        self._recorded = 0
        """So many records hold. That is more than are applied after a look into the past."""
        self._checkpoints = [(0, self._navigator.checkpoint())]
        self._coasting: tuple[int, Checkpoint] | None = None

    def adopt_system(self, system: System) -> None:
        self._system, self._coasting = system, None
        self._navigator.adopt_system(system)
        self._preview.adopt_system(system)
        if self.lagged is not None:
            self.lagged.adopt_system(system)

    def continued(self, step: int) -> Timeline:
        """Return one that goes on from what has been fused, by a clock that is so far ahead."""
        later = Timeline(self._system)
        later._navigator.restore(self._navigator.checkpoint())
        later._navigator.shift_stamps(step)
        later._checkpoints = [(0, later._navigator.checkpoint())]
        later.lagged = later.lagged and LaggedSmoother(self._system, later._checkpoints[0][1])
        return later

    def fuse_until(self, stamp: int) -> None:
        events, after = self._events, ((stamp + 1,),)
        seam = self._admit(after) if self.waiting else 0
        is_all = not events or events[-1][0][0] <= stamp
        end = len(events) if is_all else bisect.bisect_left(events, after)
        if end < self._applied:
            self._rewind(end)
        start, expects_late = self._applied, stamp - self._rewound_to < _USUALLY_LATE
        while start < end:
            # Where one late reading went in, that sensor's next will go in soon after.
            unsaved, is_seam = start - self._checkpoints[-1][0], start in (self._applied, seam)
            if unsaved >= _ROWS_PER_CHECKPOINT or (unsaved and is_seam and expects_late):
                self._checkpoints.append((start, self._navigator.checkpoint()))
            stop = min(seam if start < seam else end, end, start + _ROWS_PER_CHECKPOINT)
            while stop < end and events[stop] is events[stop - 1]:
                stop += 1
            self._navigator.take(self._rows, self._records, start, stop)
            start, self._coasting = stop, None
        self._applied, self._recorded = end, max(end, self._recorded)

    def _admit(self, after: tuple[tuple[int]]) -> int:
        """Make rows of the readings that are due. Return the place after the last late one."""
        self.waiting.sort()
        count = bisect.bisect_left(self.waiting, after)
        if not count:
            return 0
        due, self.waiting = self.waiting[:count], self.waiting[count:]
        sensors, events, start = self._system.sensors, self._events, len(self._events)
        made, size = bytearray(), self._rows.strides[0]
        added: list[Event] = []
        for event in due:
            key, name, reading, _ = event
            rows = reading if isinstance(reading, bytes) else sensors[name].rows(reading, key[0])
            made += rows
            if self.lagged is not None:
                self.lagged.add(key, rows)
            added += (event,) * (len(rows) // size)
        events += added  # only now, since a program's reading of the wrong shape raises above
        if len(events) > len(self._rows):
            self._grow(len(events) * 5 // 4)
        self._row_bytes[start * size : len(events) * size] = made
        return self._merge(start) if start and events[start] < events[start - 1] else 0

    def _grow(self, length: int) -> None:
        tables = self._rows, self._records
        self._rows, self._records = (
            np.pad(each, [(0, length - len(each)), (0, 0)]) for each in tables
        )
        self._row_bytes = self._rows.data.cast("B")

    def _merge(self, start: int) -> int:
        """Move the rows from `start` on to their places among the earlier ones."""
        events = self._events
        first = bisect.bisect_left(events, events[start], 0, start)
        last_late = events[bisect.bisect_left(events, events[start - 1], start) - 1]
        self._recorded = min(first, self._recorded)
        if first < self._applied:
            self._rewind(first)
        order = sorted(range(first, len(events)), key=events.__getitem__)
        events[first:] = map(events.__getitem__, order)
        self._rows[first : len(events)] = self._rows.take(order, axis=0)
        return bisect.bisect_right(events, last_late, first)

    def _rewind(self, index: int) -> None:
        while self._checkpoints[-1][0] > index:
            self._checkpoints.pop()
        self._applied, checkpoint = self._checkpoints[-1]
        self._navigator.restore(checkpoint)
        self._rewound_to, self._coasting = self._events[index][0][0], None

    def extrapolated(self, stamp: int) -> Navigator:
        """Return the state at a stamp, after all readings up to it; until the next call."""
        self.fuse_until(stamp)
        preview, now = self._preview, self._preview.track.now
        preview.become_preview_of(self._navigator)
        if stamp - now.stamp > SECOND and now.is_started:
            # In a long silence, keep the whole steps that are behind us.
            if self._coasting is not None and self._coasting[0] <= stamp:
                preview.restore(self._coasting[1])
            while stamp - now.stamp > SECOND:
                preview.advance(min(now.stamp + SECOND, preview.track.next_deadline()))
                self._coasting = now.stamp, preview.checkpoint()
        preview.advance(stamp)
        return preview

    def fused(self, count: int | None = None) -> Batch:
        """Return what has been fused and not yet forgotten, or the first rows of it."""
        count = count or self._recorded
        return Batch(self._events[:count], self._rows[:count], self._records[:count])

    def count_settled(self, stamp: int) -> int:
        """Count the rows that no reading at or after a stamp can disturb, once they are many."""
        events = self._events
        if not events or events[0][0][0] > stamp - _SLACK:
            return 0
        settled = (
            place for place, _ in self._checkpoints[:0:-1] if events[place - 1][0][0] < stamp
        )
        return next(settled, 0)

    def forget(self, count: int) -> None:
        """Drop as many rows as `count_settled` gave."""
        events, size = self._events, len(self._events)
        self.keys.difference_update([event[0] for event in events[:count]])
        for table in (self._rows, self._records):
            table[: size - count] = table[count:size]
        del events[:count]
        self._checkpoints = [(at - count, kept) for at, kept in self._checkpoints if at >= count]
        self._applied, self._recorded = self._applied - count, self._recorded - count
