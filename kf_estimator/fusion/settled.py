"""What came of each reading, for a program that follows an estimator through `on_settled`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kf_estimator.core import Update
from kf_estimator.fusion.problems import BY_CODE, Problem
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.rows import FUSED, Record, Row
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.timeline import Batch
from kf_estimator.fusion.tracking.track import Measurement


class Outcome(NamedTuple):
    is_fused: bool
    refusal: Problem | None
    updates: list[tuple[Measurement, Update]]


class Settled(NamedTuple):
    stamp: int
    sensor: str
    reading: Reading
    arrival: int | None
    outcome: Outcome


def each_reading(system: System, batch: Batch) -> Iterator[Settled]:
    for event, places in itertools.groupby(range(len(batch.events)), batch.events.__getitem__):
        (stamp, _, _), sensor, reading, arrival = event
        updates, verdict = [], 0
        for k in places:
            row, record = Row(batch.rows[k]), batch.records[k]
            verdict = Record(record).verdict
            if Record(record).has_update:
                channel = system.channel(row.part)
                value, variances = channel.measured_of(record)
                arguments = tuple(channel.arguments_of(row.numbers).tolist())
                measurement = Measurement(
                    channel, value.copy(), np.diag(variances), arguments, row.position
                )
                updates.append((measurement, Update(channel.updates_of(record).copy())))
        if not isinstance(reading, bytes):
            outcome = Outcome(verdict == FUSED, BY_CODE.get(verdict), updates)
            yield Settled(stamp, sensor, reading, arrival, outcome)
