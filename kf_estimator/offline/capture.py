"""A bag decoded once, so that it can be fused again and again under other settings."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.rows import Row
from kf_estimator.fusion.settings import SECOND, Settings
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.timeline import Batch
from kf_estimator.models.custom import Model
from kf_estimator.offline.replay import Replay

_NEW_STRETCH = 900 * SECOND


class Table(NamedTuple):
    """A stretch as rows, in the order of fusion."""

    rows: Array
    readings: Indices
    """For each row, its reading's place in the stretch."""


class Stretch:
    """Readings on one clock. Their rows are made once, unless a sensor's frame or mount changes."""

    def __init__(self) -> None:
        self.readings: list[tuple[str, Reading]] = []
        self.steps: list[tuple[int, int]] = []
        """From which stamp on the recorder's clock was ahead of these, and by how much."""
        self._made_for: object = None
        self._offsets = np.zeros(0, int)

    def table(self, system: System) -> Table:
        """The rows are this stretch's own, and last until the next call."""
        sensors = system.config.sensors.values()
        geometry = (
            system.row_width,
            [(each.type, each.frame, each.mount, each.fields, each.soft_iron) for each in sensors],
            [part.name for part in system.parts if part.sensor],
        )
        offsets = np.array([system.sensors[p.sensor].offset for p in system.parts if p.sensor])
        if geometry != self._made_for:
            self._make(system)
            self._made_for, self._offsets = geometry, offsets
            self._sort()
        elif not np.array_equal(offsets, self._offsets):
            rows = self._table.rows
            Row.column(rows, "stamp")[:] += (offsets - self._offsets)[
                Row.column(rows, "part").astype(int)
            ]
            self._offsets = offsets
            self._sort()
        return self._table

    def _make(self, system: System) -> None:
        ties = {
            place: (system.ranks[name], getattr(reading, "landmark", ""))
            for place, (name, reading) in enumerate(self.readings)
            if name in system.sensors
        }
        places = sorted(ties, key=ties.__getitem__)
        made, counts = bytearray(), []
        for name, reading in map(self.readings.__getitem__, places):
            sensor = system.sensors[name]
            made += sensor.rows(reading, reading.stamp + sensor.offset)
            counts.append(len(sensor.parts))
        self._table = Table(
            np.frombuffer(made).reshape(-1, system.row_width), np.repeat(places, counts)
        )
        self._ties = np.arange(len(self._table.rows))

    def _sort(self) -> None:
        rows, readings = self._table
        order = np.lexsort((self._ties, Row.column(rows, "stamp")))
        self._table, self._ties = (
            Table(rows.take(order, axis=0), readings[order]),
            self._ties[order],
        )


@dataclass
class Capture:
    """The readings whose stamps passed. A restart or a long gap starts a new stretch."""

    frames: FrameTree
    model: Model | None
    datum: Datum | None = None
    stretches: list[Stretch] = field(default_factory=list)
    model_parameters: Mapping[str, float] = field(default_factory=dict)
    """Those that `model` was made with."""
    _last: int = 0
    _count: int = 0

    @classmethod
    def attached_to(cls, replay: Replay, most: int | None = None) -> Capture:
        """Return a capture that fills while the replay runs, up to so many readings."""
        estimator = replay.pipeline.estimator
        capture = cls(estimator.frames, estimator.model)
        capture.model_parameters = estimator.settings.model_parameters

        def keep(batch: Batch) -> None:
            previous = None
            for event in batch.events:
                (stamp, _, _), sensor, reading, _ = event
                if (
                    event is not previous
                    and not isinstance(reading, bytes)
                    and capture._count != most
                ):
                    capture._add(stamp, sensor, reading, estimator.clock_steps)
                previous = event
            capture.datum = estimator.datum

        if most != 0:
            estimator.batch_listeners.append(keep)
            estimator.frames.keeps_history = True
        return capture

    def _add(self, stamp: int, sensor: str, reading: Reading, ahead: int) -> None:
        if ahead:
            stamp, reading = stamp - ahead, reading._replace(stamp=reading.stamp - ahead)
        if not self.stretches or not 0 <= stamp - self._last < _NEW_STRETCH:
            self.stretches.append(Stretch())
        stretch = self.stretches[-1]
        if ahead != (stretch.steps[-1][1] if stretch.steps else 0):
            stretch.steps.append((stamp, ahead))
        stretch.readings.append((sensor, reading))
        self._last, self._count = stamp, self._count + 1

    def __len__(self) -> int:
        return self._count

    def system(self, settings: Settings) -> System:
        settings = dataclasses.replace(settings, datum=self.datum or ())
        model = self.model if settings.model_parameters == self.model_parameters else None
        return Estimator(settings, model=model, frames=self.frames).system


def with_few_outputs(settings: Settings) -> Settings:
    """Return settings for a replay of which only the readings and the health are wanted."""
    return dataclasses.replace(settings, frequency=min(settings.frequency, 1.0), publish_on="")


def capture(
    replay: Replay, progress: Callable[[int], object] = lambda count: None, most: int | None = None
) -> Capture:
    """Run a replay to its end, or until so many readings are in."""
    made = Capture.attached_to(replay)
    replay.pipeline.estimator.stop_reviews()
    for _ in replay.run(progress):
        if most is not None and len(made) >= most:
            replay.pipeline.estimator.finish()
            break
    return made
