"""What a report needs of a replay, kept in flat arrays."""

from __future__ import annotations

import array
import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.timeline import Event
from kf_estimator.models import robot


class Table:
    """Rows of numbers, at eight bytes each."""

    def __init__(self) -> None:
        self._numbers, self._width = array.array("d"), 1

    def add(self, *row: float) -> None:
        self._numbers.extend(row)
        self._width = len(row)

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

    def add_event(self, event: Event) -> None:
        time, lateness = (
            event.stamp / SECOND,
            ((event.arrival or event.stamp) - event.stamp) / SECOND,
        )
        self.arrivals[event.sensor].add(time, lateness)
        for measurement, update in event.outcome.updates if event.outcome else ():
            channel = measurement.channel
            if channel.name not in self.channels:
                self.channels[channel.name] = ChannelLog(event.sensor, channel.names)
            variances = update.innovation_covariance.diagonal().tolist()
            pairs = zip(update.innovation.tolist(), variances, strict=True)
            scaled = (
                value / math.sqrt(variance) if variance > 0 else math.nan
                for value, variance in pairs
            )
            log = self.channels[channel.name]
            log.updates.add(time, update.nis, update.degrees_of_freedom, update.weight, *scaled)
            if channel.kind is robot.POSE and channel.fields[:2] == ("px", "py"):
                log.places.add(*measurement.value[:2], update.accepted)
