"""What each topic of a bag is like: rate, frames, live fields, stated and observed noise."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.fusion import readings
from kf_estimator.fusion.frames import FrameTree, to_euler
from kf_estimator.fusion.geodesy import Datum, is_on_earth
from kf_estimator.fusion.problems import Unusable
from kf_estimator.fusion.readings import Covariance, Reading, is_absent
from kf_estimator.fusion.sensors.noise import NOT_MEASURED
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding, names
from kf_estimator.models import fields
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.replay import transform_topics

FIXES = names.FIX, names.GPS_FIX
_MOST_READINGS = 30_000  # of a topic, from its start


@dataclass(frozen=True)
class Signal:
    """One field over time."""

    times: Array
    values: Array
    stated: float
    """The median stated sigma; zero if there is none."""

    @property
    def is_live(self) -> bool:
        return (
            len(self.values) > 2
            and float(np.ptp(self.values)) > 1e-9
            and self.stated**2 < NOT_MEASURED
        )

    @functools.cached_property
    def wiggles(self) -> Array:
        """Each value less the line through its neighbours, scaled to equal white noise's sigma."""
        t, v = self.times, self.values
        share = (t[1:-1] - t[:-2]) / np.maximum(t[2:] - t[:-2], 1e-9)
        return (v[1:-1] - v[:-2] - share * (v[2:] - v[:-2])) / np.sqrt(
            1 + share**2 + (1 - share) ** 2
        )

    @property
    def noise(self) -> float:
        """The observed white noise, outliers and standstills aside. Brisk motion adds to it."""
        sizes = np.abs(self.wiggles[self.wiggles != 0])
        return float(np.quantile(sizes, 0.683)) if len(sizes) else 0.0

    @property
    def is_white(self) -> bool:
        """Whether its jitter is noise; a smooth signal's grows as samples are left out."""
        return Signal(self.times[::2], self.values[::2], 0.0).noise < 1.3 * self.noise

    def briskness(self) -> float:
        """Return how much it changes in a second, as a process noise."""
        lag = max(0.3, float(np.median(np.diff(self.times))))
        change = np.interp(self.times + lag, self.times, self.values) - self.values
        return math.sqrt(max(np.mean(change**2) - self.noise**2, 0.1 * np.mean(change**2)) / lag)


@dataclass
class TopicSurvey:
    name: str
    type: str
    readings: list[Reading] = field(default_factory=list)
    lags: list[int] = field(default_factory=list)
    """Time of recording less stamp."""
    malformed: int = 0

    @functools.cached_property
    def rate(self) -> float:
        intervals = np.diff(np.unique([reading.stamp for reading in self.readings]))
        usual = intervals[intervals <= np.quantile(intervals, 0.95)] if len(intervals) else []
        return SECOND / float(np.mean(usual)) if len(usual) else 0.0

    @property
    def lag(self) -> float:
        return float(np.median(self.lags)) / SECOND

    def _commonest(self, pick: Callable[[Reading], str]) -> str:
        return Counter(map(pick, self.readings[:500])).most_common(1)[0][0].lstrip("/")

    @property
    def frame(self) -> str:
        return self._commonest(lambda each: getattr(getattr(each, "pose", each), "frame", ""))

    @property
    def child_frame(self) -> str:
        return self._commonest(lambda each: getattr(getattr(each, "pose", each), "child_frame", ""))

    @functools.cached_property
    def signals(self) -> dict[str, Signal]:
        """By field, in the message's own axes."""
        rows: dict[str, list[tuple[int, float, float]]] = {}
        fixes = (r for r in self.readings if isinstance(r, readings.GnssReading) and _is_fix(r))
        datum = next((Datum(fix.latitude, fix.longitude) for fix in fixes), None)
        for reading in self.readings:
            for axes, values, covariance in _parts(reading, datum):
                size = math.isqrt(len(covariance or ()))
                for k, name in enumerate(axes):
                    variance = covariance[k * (size + 1)] if covariance else 0.0
                    rows.setdefault(name, []).append((reading.stamp, values[k], variance))
        return {name: self._signal(name, found) for name, found in rows.items()}

    def _signal(self, name: str, rows: list[tuple[int, float, float]]) -> Signal:
        times, values, variances = np.array(rows, dtype=float).T
        kept = np.flatnonzero(np.abs(values) < 1e8)
        kept = kept[np.unique(times[kept], return_index=True)[1]]
        values = np.unwrap(values[kept]) if name in fields.ORIENTATION else values[kept]
        stated = np.median(np.clip(np.nan_to_num(variances), 0, 1e300))
        return Signal(times[kept] / SECOND, values, math.sqrt(stated))

    def live(self, wanted: Collection[str]) -> list[str]:
        return [name for name in wanted if name in self.signals and self.signals[name].is_live]


def _is_fix(reading: readings.GnssReading) -> bool:
    return reading.has_fix and is_on_earth(*reading[1:4]) and reading[1:3] != (0, 0)


def _angles(q: rot.Quaternion) -> rot.Triple:
    return to_euler(q) if 0.5 < math.hypot(*q) < 2 else (math.nan,) * 3


def _parts(
    reading: Reading, datum: Datum | None
) -> list[tuple[tuple[str, ...], Sequence[float], Covariance]]:
    match reading:
        case readings.OdometryReading():
            return _parts(reading.pose, datum) + _parts(reading.twist, datum)
        case readings.PoseReading():
            return [
                (fields.POSE, reading.position + _angles(reading.orientation), reading.covariance)
            ]
        case readings.TwistReading():
            return [(fields.TWIST, reading.linear + reading.angular, reading.covariance)]
        case readings.PointReading():
            return [(fields.POSITION, reading.point, None)]
        case readings.RangeReading():
            return [((f"range to {reading.landmark}",), (reading.range,), (reading.variance,))]
        case readings.MagneticReading():
            return [(fields.MAGNETIC_FIELD, reading.field, reading.covariance)]
        case readings.PressureReading():
            return [(("pressure",), (reading.pressure,), (reading.variance,))]
        case readings.GnssReading() if datum and _is_fix(reading):
            place = *datum.to_local(reading.latitude, reading.longitude, 0.0)[:2], reading.altitude
            return [(fields.POSITION, place, reading.covariance)]
        case readings.ImuReading():
            angles = reading.orientation and _angles(reading.orientation)
            parts = [
                (fields.ORIENTATION, angles, reading.orientation_covariance),
                (
                    fields.ANGULAR_VELOCITY,
                    reading.angular_velocity,
                    reading.angular_velocity_covariance,
                ),
                (fields.ACCELERATION, reading.acceleration, reading.acceleration_covariance),
            ]
            return [
                (axes, v, stated) for axes, v, stated in parts if v and not is_absent(v, stated)
            ]
    return []


def survey(bag: Bag, topics: Collection[str]) -> dict[str, TopicSurvey]:
    found = {name: TopicSurvey(name, bag.topics[name].type) for name in topics}
    wanting = {name for name in topics if bag.topics[name].count}
    for name, time, data in bag.messages(topics):
        topic = found[name]
        if len(topic.readings) >= _MOST_READINGS:
            wanting.discard(name)
            if not wanting:
                break
            continue
        try:
            topic.readings.append(decoding.DECODERS[topic.type](data))
            topic.lags.append(time - topic.readings[-1].stamp)
        except decoding.MalformedMessageError:
            topic.malformed += 1
        except Unusable:
            pass  # a sound message that says it holds no reading
    return found


def read_frames(bag: Bag) -> FrameTree:
    """Return the static transforms, and the moving ones as the bag starts."""
    frames = FrameTree()
    for name, is_static in sorted(transform_topics(bag).items(), key=lambda item: item[1]):
        for _, (_, _, data) in zip(range(1000), bag.messages([name]), strict=False):
            try:
                for parent, child, transform, stamp in decoding.transforms(data):
                    frames.add(parent, child, transform, None if is_static else stamp)
            except ValueError as error:
                bag.warnings.append(f"{name}: {error}")
                break
    return frames
