"""What a replay's innovations say is wrong, in plain words and with the remedy."""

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


def verdicts(log: RunLog, health: Health) -> Iterator[str]:
    for name, sensor in health.sensors.items():
        yield from (f"{name}: {finding}" for finding in sensor.findings)
        for channel in log.channels.values():
            if channel.sensor == name:
                yield from (f"{name}: {verdict}" for verdict in _of_channel(log, channel))
        times = np.sort(log.arrivals[name].rows[:, 0])
        gaps = np.diff(np.unique(times))
        if len(gaps) > _FEWEST and gaps.max() > max(2.0, 20 * float(np.median(gaps))):
            yield f"{name}: it was silent for up to {gaps.max():.0f} s; check its driver and link"
    yield from map(str, health.findings)


def _of_channel(log: RunLog, channel: ChannelLog) -> Iterator[str]:
    sensor = log.estimator.system.sensors[channel.sensor]
    sizes, memories = {}, {}
    for name, scaled in zip(channel.names, channel.updates.rows[:, 4:].T, strict=True):
        known = scaled[np.isfinite(scaled)]
        if len(known) > _FEWEST:
            sizes[name] = float(np.median(np.abs(known))) / _MEDIAN_SIZE
            memories[name] = float(autocorrelation(known, 1)[0])
    if loud := [name for name in sizes if sizes[name] > 1.8]:
        factor = max(sizes[name] for name in loud)
        found = f"errors in {', '.join(loud)} are {factor:.2g} times what is expected"
        yield f"{found}; raise its noise, or run tune"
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
