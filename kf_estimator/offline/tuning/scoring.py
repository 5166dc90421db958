"""How well settings predict a recording: one pass of the estimator, and its innovations.

A pass fuses every reading. At each outage a copy of the track goes on without the sensors that
place the robot, and is compared with what they read meanwhile.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.policies.navigator import Navigator
from kf_estimator.fusion.rows import Record, Row
from kf_estimator.fusion.sensors import kind_of
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.settings import SECOND, Settings
from kf_estimator.fusion.systems.base import System
from kf_estimator.models.fields import ORIENTATION
from kf_estimator.models.robot import ROBOT_MODELS
from kf_estimator.offline.capture import Capture, Stretch
from kf_estimator.offline.tuning import excerpts, outages
from kf_estimator.offline.tuning.excerpts import Excerpt
from kf_estimator.offline.tuning.outages import Outage

# Innovations are scored as Student's t, so that outliers do not set the noise. A drift's large
# excursions are no outliers, but most of what it costs, so its tail is far lighter.
TAIL, _TAIL_IF_DRIFTING = 5.0, 20.0

# A fast sensor's samples are not as many independent facts, and must not drown the outages.
_MOST_EVIDENCE = 1000.0
# One whose error drifts is best predicted a moment ahead by following the drift, which says
# nothing of where the robot is. So no horizon of it counts for more than this.
_MOST_EVIDENCE_IF_DRIFTING = 30.0
_BLOCKS = 24  # of time, whose scatter tells a gain from luck


class Slots(NamedTuple):
    """What each of a sensor's predictions is: first its readings', then those in outages."""

    horizons: Indices
    blocks: Indices
    is_held_out: NDArray[np.bool_]
    weights: Array
    tail: float


@dataclass(frozen=True)
class Series:
    """One channel's innovations: a row for each of its sensor's slots, NaN where it has none."""

    sensor: str
    names: tuple[str, ...]
    innovations: Array
    variances: Array
    noise: Array
    """The sigmas that a typical reading was given."""
    doubt: Array
    """The estimate's own typical sigmas, in the same terms."""
    is_constant: NDArray[np.bool_]
    count: int
    """So many rows are of the readings as they were fused."""


@dataclass(frozen=True)
class Pass:
    series: dict[str, Series]
    calibration: dict[str, tuple[float, float]]
    """Each added state's last value and sigma."""


class _Course(NamedTuple):
    excerpt: Excerpt
    slots: Indices
    """For each reading."""
    is_placing: NDArray[np.bool_]
    outages: list[tuple[Outage, Indices]]
    """With each probe's slot."""


class Scorer:
    """Runs passes over fixed captures, and lines their innovations up.

    Args:
        most: so many readings are used, from where the robot has found itself; else all.
        fitted: the scorer of a fit, if what that has not seen is to count as held out.
    """

    def __init__(
        self,
        captures: Sequence[Capture],
        settings: Settings,
        most: int | None = None,
        fitted: Scorer | None = None,
    ) -> None:
        system = captures[0].system(settings)
        self.placing = outages.placing_sensors(system)
        self.drifting = [n for n in self.placing if "px_drift" in system.sensors[n].priors]
        self.landmarks: dict[str, list[str]] = defaultdict(list)
        """For each sensor, what each reading is of."""
        self.stamps: dict[str, list[int]] = defaultdict(list)
        self.duration = self.longest_outage = 0.0
        self._spans: dict[Stretch, tuple[float, float]] = dict(fitted._spans) if fitted else {}
        self._slots: dict[str, list[tuple[int, int, bool, float]]] = defaultdict(list)
        chosen = (
            excerpts.shortened(captures, _for_fitting(settings, False), most)
            if most
            else excerpts.in_full(captures)
        )
        self._courses = [self._course(each, k * _BLOCKS) for k, each in enumerate(chosen)]
        self.counts = {name: len(slots) for name, slots in self._slots.items()}
        for course in self._courses:
            self._add_outages(course, system)
        self.slots = {name: self._weighed(name) for name in self._slots}
        del self._slots

    def _course(self, excerpt: Excerpt, first_block: int) -> _Course:
        readings, slots = excerpt.stretch.readings, []
        seconds = _seconds(excerpt.stretch)
        self.duration += float(np.ptp(seconds))
        start, end = self._spans.setdefault(excerpt.whole, (seconds.min(), seconds.max() + 1e-3))
        is_held_out = (12 * (seconds - start) // (end - start) % 3 == 1) | (seconds >= end)
        blocks = first_block + _BLOCKS * (seconds - seconds.min()) // (np.ptp(seconds) + 1e-3)
        for (name, reading), block, is_out in zip(
            readings, blocks.astype(int).tolist(), is_held_out.tolist(), strict=True
        ):
            slots.append(len(self._slots[name]))
            self._slots[name].append((0, block, is_out, 1.0))
            self.landmarks[name].append(getattr(reading, "landmark", ""))
            self.stamps[name].append(reading.stamp)
        is_placing = np.array([name in self.placing for name, _ in readings])
        return _Course(excerpt, np.array(slots), is_placing, [])

    def _add_outages(self, course: _Course, system: System) -> None:
        names = [name for name, _ in course.excerpt.stretch.readings]
        offsets = {name: sensor.offset / SECOND for name, sensor in system.sensors.items()}
        seconds = _seconds(course.excerpt.stretch) + [offsets.get(name, 0.0) for name in names]
        sensors = np.unique(names, return_inverse=True)[1]
        longest = outages.longest_outage(system, float(np.ptp(seconds)))
        for outage in outages.plan(seconds, sensors, np.flatnonzero(course.is_placing), longest):
            _, block, is_held_out, _ = self._slots[names[outage.first]][course.slots[outage.first]]
            slots = []
            for probe, horizon, share in zip(*outage[1:], strict=True):
                slots.append(len(self._slots[names[probe]]))
                self._slots[names[probe]].append((horizon, block, is_held_out, share))
            course.outages.append((outage, np.array(slots)))
            self.longest_outage = max(self.longest_outage, longest)

    def _weighed(self, name: str) -> Slots:
        horizons, blocks, is_held_out, weights = map(np.array, zip(*self._slots[name], strict=True))
        drifts = name in self.drifting
        most = _MOST_EVIDENCE_IF_DRIFTING if drifts else _MOST_EVIDENCE
        weights *= np.minimum(1.0, most / np.bincount(horizons, weights)[horizons])
        return Slots(horizons, blocks, is_held_out, weights, _TAIL_IF_DRIFTING if drifts else TAIL)

    def run(self, settings: Settings, *, has_outages: bool = False, is_gated: bool = False) -> Pass:
        found: dict[str, list[tuple[Channel, Indices, Array]]] = defaultdict(list)
        calibration: dict[str, tuple[float, float]] = {}
        for course in self._courses:
            navigator = course.excerpt.navigator(_for_fitting(settings, is_gated))
            system = navigator.track.system
            parts, slots, records = _follow(navigator, course, has_outages)
            _keep_surest(calibration, navigator.estimate())
            updated = np.where(Record.column(records, "has_update"), parts, -1)
            is_sure = Record.column(records, "was_seeking") == 0
            for channel in system.channels:
                own = np.flatnonzero((updated == channel.index) & (is_sure | (not channel.anchors)))
                if len(own):
                    found[channel.name].append(
                        (channel, slots[own], records[own, : channel.record_width])
                    )
        return Pass({name: self._series(parts) for name, parts in found.items()}, calibration)

    def _series(self, parts: Sequence[tuple[Channel, Indices, Array]]) -> Series:
        channel, sensor = parts[0][0], parts[0][0].sensor
        slots, records = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        shape = 2, len(self.slots[sensor].weights), len(channel.names)
        innovations, variances = np.full(shape, np.nan)
        innovations[slots], variances[slots] = channel.innovations_of(records)
        fused = np.flatnonzero(slots < self.counts[sensor])
        sampled = records[fused[:: 1 + len(fused) // 300]] if len(fused) else records
        values, noises = channel.measured_of(sampled)
        own = np.median(channel.innovations_of(sampled)[1] - noises, axis=0)
        variances[~(variances > 0)] = np.nan
        noise = np.sqrt(np.median(noises, axis=0))
        # An orientation's value is always zero, since its model gives the difference.
        is_plain = np.array([field not in ORIENTATION for field in channel.fields])
        is_constant = is_plain & (np.ptp(values, axis=0) == 0) & (len(values) > 2)
        given = innovations, variances, noise, np.sqrt(np.maximum(own, 0.0)), is_constant
        return Series(sensor, channel.names, *given, self.counts[sensor])


def _seconds(stretch: Stretch) -> Array:
    return np.array([reading.stamp for _, reading in stretch.readings]) / SECOND


def _follow(
    navigator: Navigator, course: _Course, has_outages: bool
) -> tuple[Array, Indices, Array]:
    """Return the part, the slot and the record of each row that was fused or was a probe."""
    system = navigator.track.system
    rows, readings = course.excerpt.stretch.table(system)
    records, done = np.empty((len(rows), system.record_width)), 0
    found = [(Row.column(rows, "part"), course.slots[readings], records)]
    for fork, kept, slots in _branches(course, readings) if has_outages else ():
        navigator.take(rows, records, done, fork)
        done = fork
        if navigator.track.now.is_seeking or not navigator.track.now.is_started:
            continue
        checkpoint, branch, is_probe = navigator.checkpoint(), rows[kept], slots >= 0
        Row.column(branch, "is_withheld")[:] = is_probe
        tested = np.empty((len(branch), system.record_width))
        navigator.take(branch, tested, 0, len(branch))
        navigator.restore(checkpoint)
        found.append((Row.column(branch, "part")[is_probe], slots[is_probe], tested[is_probe]))
    navigator.take(rows, records, done, len(rows))
    parts, slots, records = map(np.concatenate, zip(*found, strict=True))
    return parts, slots, records


def _branches(course: _Course, readings: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """Yield each outage's first row, the rows that it takes, and their slots or -1."""
    firsts, lasts, slot_of = np.full((3, len(course.slots)), -1)
    numbers = np.arange(len(readings))
    firsts[readings[::-1]], lasts[readings] = numbers[::-1], numbers
    for outage, slots in sorted(course.outages, key=lambda each: firsts[each[0].first]):
        fork, end = int(firsts[outage.first]), int(lasts[outage.probes].max()) + 1
        if 0 <= fork < end:
            slot_of[outage.probes], inside = slots, readings[fork:end]
            kept = fork + np.flatnonzero(~course.is_placing[inside] | (slot_of[inside] >= 0))
            yield fork, kept, slot_of[readings[kept]]
            slot_of[outage.probes] = -1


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


def _width(tail: Array | float) -> Array | float:
    """Return c ν such that the scale is the sigma of Gaussian innovations, to a percent.

    That is where E[(ν + 1) z² / (c ν + z²)] = 1.
    """
    return tail**2 / (tail + 1.85)


def losses(innovations: Array, log_variances: Array, tail: Array | float) -> Array:
    """Return each innovation's negative log-likelihood, less a constant."""
    ratios = innovations**2 * np.exp(-log_variances) / _width(tail)
    return np.asarray(0.5 * log_variances + 0.5 * (tail + 1) * np.log1p(ratios))


def loss_slopes(innovations: Array, log_variances: Array, tail: Array) -> tuple[Array, Array]:
    """Return the derivatives of `losses` in its first two arguments."""
    pull = (tail + 1) * innovations / (_width(tail) * np.exp(log_variances) + innovations**2)
    return pull, 0.5 - 0.5 * pull * innovations
