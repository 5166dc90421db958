"""What a report needs of a replay, kept in flat arrays."""

from __future__ import annotations

import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.results import DEGREES_OF_FREEDOM, NIS, WEIGHT
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.rows import Record, Row
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.timeline import Batch
from kf_estimator.models import sensing


class Table:
    """Rows of numbers, at eight bytes each."""

    def __init__(self) -> None:
        self._numbers, self._width = array.array("d"), 1

    def add(self, *row: float) -> None:
        self._numbers.extend(row)
        self._width = len(row)

    def add_columns(self, *columns: Array) -> None:
        table = np.column_stack(columns)
        self._numbers.frombytes(table.tobytes())
        self._width = table.shape[1]

    @property
    def rows(self) -> Array:
        return np.array(self._numbers).reshape(-1, self._width)


@dataclass
class ChannelLog:
    sensor: str
    names: tuple[str, ...]
    updates: Table = field(default_factory=Table)
    """Time, NIS, degrees of freedom, weight, then each innovation over its sigma."""
    places: Table = field(default_factory=Table)
    """x, y and whether it was accepted, for a channel that measures the position."""


class RunLog:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.names = estimator, estimator.system.space.names
        self.states = Table()
        """Time, the values, the sigmas, and for a robot the position's covariance."""
        self.arrivals: dict[str, Table] = defaultdict(Table)
        """By sensor: stamp and lateness."""
        self.channels: dict[str, ChannelLog] = {}

    def add_estimate(self, estimate: Estimate) -> None:
        spread = (
            estimate.pose_covariance[:3, :3].ravel() if isinstance(estimate, RobotEstimate) else ()
        )
        self.states.add(estimate.stamp / SECOND, *estimate.values, *estimate.sigmas, *spread)

    def add_batch(self, batch: Batch) -> None:
        previous = None
        for event in batch.events:
            (stamp, _, _), sensor, _, arrival = event
            if sensor and event is not previous:
                self.arrivals[sensor].add(stamp / SECOND, ((arrival or stamp) - stamp) / SECOND)
            previous = event
        times, parts = Row.column(batch.rows, "stamp") / SECOND, Row.column(batch.rows, "part")
        for channel in self.estimator.system.channels:
            is_own = (parts == channel.index) & (Record.column(batch.records, "has_update") > 0)
            if not is_own.any():
                continue
            log = self.channels.setdefault(channel.name, ChannelLog(channel.sensor, channel.names))
            records = batch.records[is_own]
            (innovations, variances), updates = (
                channel.innovations_of(records),
                channel.updates_of(records),
            )
            scaled = innovations / np.sqrt(np.where(variances > 0, variances, np.nan))
            log.updates.add_columns(
                times[is_own], updates[:, [NIS, DEGREES_OF_FREEDOM, WEIGHT]], scaled
            )
            if channel.kind is sensing.POSE and channel.fields[:2] == ("px", "py"):
                log.places.add_columns(
                    channel.measured_of(records)[0][:, :2], np.sign(updates[:, WEIGHT])
                )
