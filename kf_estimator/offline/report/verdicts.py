"""What the report says in words: the estimator's findings, and hints from the innovations."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.health import Health
from kf_estimator.offline.report.log import ChannelLog, RunLog

_FEWEST = 30
_MEDIAN_SIZE = 0.6745  # of a standard normal number


def autocorrelation(values: Array, lags: int) -> Array:
    """Return the correlation at lags 1 and up; outliers are clipped so that they cannot set it."""
    clipped = np.clip(values[np.isfinite(values)], -4, 4)
    centred = clipped - clipped.mean() if len(clipped) else clipped
    power = float(np.sum(centred**2))
    return np.array(
        [np.sum(centred[k:] * centred[:-k]) / power if power else 0.0 for k in range(1, lags + 1)]
    )


def verdicts(health: Health) -> Iterator[str]:
    """The very findings that the node would log."""
    for sensor in health.causes_first():
        yield from (f"{sensor.name}: {finding}" for finding in sensor.findings)
    yield from map(str, health.findings)


def hints(log: RunLog, sensor: str) -> Iterator[str]:
    """What is no fault, and yet could be set better."""
    for channel in log.channels.values():
        if channel.sensor == sensor:
            yield from _of_channel(log, channel)


def _of_channel(log: RunLog, channel: ChannelLog) -> Iterator[str]:
    sensor = log.estimator.system.sensors[channel.sensor]
    sizes, memories = {}, {}
    for name, scaled in zip(channel.names, channel.updates.rows[:, 4:].T, strict=True):
        known = scaled[np.isfinite(scaled)]
        if len(known) > _FEWEST:
            sizes[name] = float(np.median(np.abs(known))) / _MEDIAN_SIZE
            memories[name] = float(autocorrelation(known, 1)[0])
    # Tuning widens the noise of beacons and landmarks whose errors repeat.
    least = 0.1 if sensor.settings.type in ("range", "landmark") else 0.25
    # A sideways speed of zero is a constraint, whose errors are always small.
    quiet = [name for name in sizes if sizes[name] < least and name not in ("vy", "vz")]
    if quiet and sensor.is_global:
        factor = 1 / max(*(sizes[name] for name in quiet), 1e-3)
        found = f"errors in {', '.join(quiet)} are {math.floor(factor)} times smaller than expected"
        yield f"{found}; lower its noise, or run tune"
    has_drift = any(state.endswith("_drift") for state in sensor.priors)
    if sensor.is_global and not has_drift and any(value > 0.5 for value in memories.values()):
        yield "its errors last from one reading to the next; run tune, or estimate its drift"
