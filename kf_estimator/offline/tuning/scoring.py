"""How well settings predict a recording: one pass of the estimator, and its innovations."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.policies.navigator import navigator_for
from kf_estimator.fusion.rows import Record, Row
from kf_estimator.fusion.sensors import kind_of
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.settings import SECOND, Settings
from kf_estimator.fusion.tracking.state import NEVER
from kf_estimator.models.fields import ORIENTATION
from kf_estimator.models.robot import ROBOT_MODELS
from kf_estimator.offline.capture import Capture, Stretch

# Innovations are scored as Student's t, so that outliers do not set the noise. The factor makes
# its scale the sigma if they are Gaussian after all: E[(ν + 1) z² / (c ν + z²)] = 1.
TAIL, _GAUSSIAN_FACTOR = 5.0, 0.7337

# A fast sensor's samples are not as many independent facts, and must not drown the slow ones.
_MOST_EVIDENCE = 3000.0

# A sensor whose error drifts is best predicted one step ahead by following the drift, which says
# nothing of where the robot is. So it is fused only in bursts, and predicted between them.
_BURST_PERIOD, _BURST_SHARE, _EVIDENCE_PER_BURST = 20.0, 0.2, 4.0
_BLOCKS = 12  # of time; every third is kept from the fit, to judge it


@dataclass(frozen=True)
class Series:
    """One channel's innovations: a row for each of the sensor's readings, NaN where it has none."""

    sensor: str
    names: tuple[str, ...]
    innovations: Array
    variances: Array
    noise: Array
    """The sigmas that a typical reading was given."""
    is_constant: NDArray[np.bool_]


@dataclass(frozen=True)
class Pass:
    series: dict[str, Series]
    calibration: dict[str, tuple[float, float]]
    """Each added state's last value and sigma."""


class Scorer:
    """Runs passes over fixed captures, and lines their innovations up."""

    def __init__(self, captures: Sequence[Capture], settings: Settings) -> None:
        self._captures = captures
        self._places: dict[Stretch, Indices] = {}
        """Each reading's place among all of its sensor's."""
        self._withheld: dict[Stretch, NDArray[np.bool_]] = {}
        held_out: dict[str, list[bool]] = defaultdict(list)
        self.landmarks: dict[str, list[str]] = defaultdict(list)
        """For each sensor, what each reading is of."""
        self._evidence: dict[str, float] = defaultdict(float)
        system = captures[0].system(settings)
        self._drifting = {
            name
            for name, sensor in system.sensors.items()
            if sensor.is_global and any(state.endswith("_drift") for state in sensor.priors)
        }
        for stretch in (stretch for capture in captures for stretch in capture.stretches):
            start = stretch.readings[0][1].stamp
            duration = (stretch.readings[-1][1].stamp - start) / SECOND
            period, places, withheld = max(min(_BURST_PERIOD, duration / _BLOCKS), 1e-3), [], []
            for name, reading in stretch.readings:
                seconds = (reading.stamp - start) / SECOND
                places.append(len(held_out[name]))
                self.landmarks[name].append(getattr(reading, "landmark", ""))
                held_out[name].append(int(_BLOCKS * seconds / max(duration, 1e-3)) % 3 == 1)
                is_between_bursts = seconds > period and seconds / period % 1 > _BURST_SHARE
                withheld.append(name in self._drifting and is_between_bursts)
            self._places[stretch], self._withheld[stretch] = np.array(places), np.array(withheld)
            for name in self._drifting:
                self._evidence[name] += _EVIDENCE_PER_BURST * duration / period
        self.held_out = {name: np.array(flags) for name, flags in held_out.items()}
        self.withholds = any(flags.any() for flags in self._withheld.values())

    def weight(self, sensor: str) -> float:
        most = self._evidence[sensor] if sensor in self._drifting else _MOST_EVIDENCE
        return min(1.0, most / len(self.held_out[sensor]))

    def run(self, settings: Settings, *, withholds: bool = True, is_gated: bool = False) -> Pass:
        found: dict[str, list[tuple[Channel, Indices, Array]]] = defaultdict(list)
        calibration: dict[str, tuple[float, float]] = {}
        for capture in self._captures:
            system = capture.system(_for_fitting(settings, is_gated))
            for stretch in capture.stretches:
                (rows, readings), navigator = stretch.table(system), navigator_for(system)
                navigator.track.now.next_review = NEVER  # settings on trial must lose no sensor
                records = np.empty((len(rows), system.record_width))
                Row.column(rows, "is_withheld")[:] = self._withheld[stretch][readings] & withholds
                navigator.take(rows, records, 0, len(rows))
                Row.column(rows, "is_withheld")[:] = False
                _keep_surest(calibration, navigator.estimate())
                updated = np.where(
                    Record.column(records, "has_update"), Row.column(rows, "part"), -1
                )
                is_sure = Record.column(records, "was_seeking") == 0
                for channel in system.channels:
                    own = np.flatnonzero(
                        (updated == channel.index) & (is_sure | (not channel.anchors))
                    )
                    if len(own):
                        places = self._places[stretch][readings[own]]
                        found[channel.name].append(
                            (channel, places, records[own, : channel.record_width])
                        )
        return Pass({name: self._series(parts) for name, parts in found.items()}, calibration)

    def _series(self, parts: Sequence[tuple[Channel, Indices, Array]]) -> Series:
        channel, sensor = parts[0][0], parts[0][0].sensor
        places, records = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        innovations, variances = np.full(
            (2, len(self.held_out[sensor]), len(channel.names)), np.nan
        )
        innovations[places], variances[places] = channel.innovations_of(records)
        values, noises = channel.measured_of(records[::16])
        variances[~(variances > 0)] = np.nan
        noise = np.sqrt(np.median(noises, axis=0))
        # An orientation's value is always zero, since its model gives the difference.
        is_plain = np.array([field not in ORIENTATION for field in channel.fields])
        is_constant = is_plain & (np.ptp(values, axis=0) == 0) & (len(values) > 2)
        return Series(sensor, channel.names, innovations, variances, noise, is_constant)


def _keep_surest(calibration: dict[str, tuple[float, float]], estimate: Estimate) -> None:
    for name, value, sigma in zip(estimate.names, estimate.values, estimate.sigmas, strict=True):
        if name not in calibration or sigma < calibration[name][1]:
            calibration[name] = float(value), float(sigma)


def _for_fitting(settings: Settings, is_gated: bool) -> Settings:
    """Swap gates for heavy tails, so that the score is smooth and a bad start loses no sensor."""
    sensors = {
        name: dataclasses.replace(sensor, gate=1.0, gate_sigmas=None, tail=sensor.tail or TAIL)
        if kind_of(settings, name).has_gate(sensor) and not is_gated
        else sensor
        for name, sensor in settings.sensors.items()
    }
    # Particles would make the score noisy and slow, and the noise is the same under any filter.
    name = (
        "ekf"
        if settings.model in ROBOT_MODELS
        else {"pf": "ukf", "grid": "ukf"}.get(settings.filter, settings.filter)
    )
    return dataclasses.replace(settings, sensors=sensors, filter=name)


def losses(innovations: Array, log_variances: Array) -> Array:
    """Return each innovation's negative log-likelihood, less a constant."""
    ratios = innovations**2 * np.exp(-log_variances) / (_GAUSSIAN_FACTOR * TAIL)
    return np.asarray(0.5 * log_variances + 0.5 * (TAIL + 1) * np.log1p(ratios))


def loss_slopes(innovations: Array, log_variances: Array) -> tuple[Array, Array]:
    """Return the derivatives of `losses` in its two arguments."""
    pull = (
        (TAIL + 1)
        * innovations
        / (_GAUSSIAN_FACTOR * TAIL * np.exp(log_variances) + innovations**2)
    )
    return pull, 0.5 - 0.5 * pull * innovations
