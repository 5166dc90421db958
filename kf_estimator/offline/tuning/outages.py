"""Where passes lose the sensors that place the robot, and which readings then test the estimate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem

HORIZONS = (0.0, 1.0, 4.0, 16.0, 64.0, 256.0)
"""The upper ends, in seconds without a position. The first is for a reading that is fused."""

_LONGEST_WITHOUT_SPEED = 16.0  # beyond it, an IMU alone or a steady course predicts nothing
_FEWEST_LONG = 8  # outages in a stretch
_STARTS_PER_LONG, _SHORT_SHARE = 4, 1 / 16
_PROBES = 4  # of each sensor at each horizon; their errors are much the same


class Outage(NamedTuple):
    """Readings are named by their places in the stretch."""

    first: int
    """The first that is lost."""
    probes: Indices
    horizons: Indices
    shares: Array
    """Of the one fact that a sensor's probes at one horizon are."""


def placing_sensors(system: System) -> list[str]:
    if not isinstance(system, RobotSystem):
        return []
    return [
        name
        for name, sensor in system.sensors.items()
        if sensor.is_global and not sensor.observes.isdisjoint(("px", "world_vx"))
    ]


def longest_outage(system: System, duration: float) -> float:
    has_speed = isinstance(system, RobotSystem) and system.has_speed
    return min(HORIZONS[-1] if has_speed else _LONGEST_WITHOUT_SPEED, duration / _FEWEST_LONG)


def plan(seconds: Array, sensors: Indices, placing: Indices, longest: float) -> Iterator[Outage]:
    """Long outages follow each other without a pause, and short ones start in between.

    `seconds` and `sensors` are of each reading, and `placing` the places of those to lose.
    """
    times = seconds[placing]
    if len(times) < 2 or longest <= 0:
        return
    step = longest / _STARTS_PER_LONG
    starts = np.searchsorted(times, np.arange(times[0] + 2 * step, times[-1] - step / 2, step))
    for number, first in enumerate(starts.tolist()):
        is_long = number % _STARTS_PER_LONG == 0
        if not is_long and first == starts[number - 1]:
            continue
        reach = longest if is_long else max(_SHORT_SHARE * longest, min(step, HORIZONS[1]))
        end = np.searchsorted(times, times[first] + reach, side="right")
        lost, elapsed = placing[first:end], times[first:end] - times[first - 1]
        horizons = np.clip(np.searchsorted(HORIZONS, 0.99 * elapsed), 1, len(HORIZONS) - 1)
        groups = sensors[lost] * len(HORIZONS) + horizons
        picks = [_spread(np.flatnonzero(groups == group)) for group in np.unique(groups)]
        picked = np.concatenate(picks)
        shares = np.concatenate([np.full(len(each), 1 / len(each)) for each in picks])
        yield Outage(int(lost[0]), lost[picked], horizons[picked], shares)


def _spread(places: Indices) -> Indices:
    return places[np.unique(np.arange(1, _PROBES + 1) * (len(places) - 1) // _PROBES)]
