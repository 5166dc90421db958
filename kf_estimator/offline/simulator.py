"""A simulated differential-drive robot with wheels, a gyro and GNSS, and its truth.

It shares no model with the estimator. The robot follows a winding course, and its speed and turn
rate are disturbed by white noise of the density that `configuration` states.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.readings import (
    GnssReading,
    ImuReading,
    OdometryReading,
    PoseReading,
    Reading,
    TwistReading,
)
from kf_estimator.fusion.settings import SECOND
from kf_estimator.models.robot import STANDARD_GRAVITY

START = 1_700_000_000 * SECOND
DATUM = Datum(48.137, 11.575, 520.0)
TOPICS = {"wheels": "/wheel/odom", "gyro": "/imu/data", "gps": "/gps/fix"}
MOUNTS = {
    "imu_link": Transform((0.1, 0.0, 0.2), (1.0, 0.0, 0.0, 0.0)),  # upside down
    "gps_link": Transform((-0.3, 0.1, 0.8)),
}

_RATE = 1000  # of the truth, per second
_SPEED_DISTURBANCE, _TURN_DISTURBANCE = 0.1, 0.1  # per √s


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Rates are per second and must divide 1000; noise is one sample's sigma."""

    duration: float = 120.0
    speed: float = 1.5
    heading: float = 0.6
    wheel_rate: int = 50
    imu_rate: int = 100
    gps_rate: int = 5
    speed_noise: float = 0.02
    turn_noise: float = 0.03
    gyro_noise: float = 0.005
    gps_noise: float = 0.5
    wheel_scale: float = 1.03
    gyro_bias: float = 0.01
    gps_delay: float = 0.0
    """How late the fixes' stamps are."""
    gps_latency: float = 0.05
    """How long after its stamp a fix arrives."""
    parked: tuple[float, float] = (0.0, 0.0)
    """From when to when the robot stands."""


class Simulation:
    def __init__(self, scenario: Scenario | None = None, seed: int = 0) -> None:
        self.scenario = scenario = scenario or Scenario()
        self._generator = np.random.default_rng(seed)
        time = np.arange(round(scenario.duration * _RATE) + 1) / _RATE
        start, end = scenario.parked
        moving = np.clip(np.maximum(start - time, time - end) / 2, 0, 1) if end > start else 1.0
        phase = self._generator.uniform(0, math.tau)
        speed = scenario.speed * (1 + 0.3 * np.sin(0.21 * time + phase))
        turn = 0.25 * np.sin(0.17 * time + phase) + 0.1 * np.sin(0.05 * time)
        self.speed = moving * (speed + self._disturbance(_SPEED_DISTURBANCE, len(time)))
        self.turn = moving * (turn + self._disturbance(_TURN_DISTURBANCE, len(time)))
        self.yaw = scenario.heading + _integral(self.turn)
        self.x, self.y = (_integral(self.speed * f(self.yaw)) for f in (np.cos, np.sin))
        self.stamps = START + np.arange(len(time)) * (SECOND // _RATE)

    def _disturbance(self, density: float, count: int) -> Array:
        """Return white noise, integrated with a leak of 2 s so that it stays bounded."""
        from scipy.signal import lfilter  # slow to import

        kicks = self._generator.normal(0, density / math.sqrt(_RATE), count)
        return np.asarray(lfilter([1.0], [1.0, -math.exp(-0.5 / _RATE)], kicks))

    def index(self, stamp: int) -> int:
        return min(round((stamp - START) * _RATE / SECOND), len(self.stamps) - 1)

    def pose(self, index: int) -> Transform:
        return Transform(
            (float(self.x[index]), float(self.y[index]), 0.0), rot.about_z(self.yaw[index])
        )

    def readings(self) -> list[tuple[int, str, Reading]]:
        """Return each reading with its time of arrival and its sensor, in that order."""
        return sorted([*self._wheels(), *self._imu(), *self._gps()], key=lambda each: each[:2])

    def _samples(self, rate: int) -> range:
        return range(0, len(self.stamps), _RATE // rate) if rate else range(0)

    def _wheels(self) -> Iterator[tuple[int, str, Reading]]:
        scenario, noise = self.scenario, self._generator.normal
        sigmas = scenario.speed_noise, 1e-3, 1e3, 1e3, 1e3, scenario.turn_noise
        covariance, x, y, yaw = _diagonal(sigmas), 0.0, 0.0, 0.0
        for k in self._samples(scenario.wheel_rate):
            turns = float(self.speed[k] != 0)  # encoders at rest read exactly zero
            vx = turns * noise(scenario.wheel_scale * self.speed[k], scenario.speed_noise)
            vyaw, stamp = turns * noise(self.turn[k], scenario.turn_noise), int(self.stamps[k])
            yaw += vyaw / scenario.wheel_rate
            x += vx * math.cos(yaw) / scenario.wheel_rate
            y += vx * math.sin(yaw) / scenario.wheel_rate
            pose = PoseReading(stamp, (x, y, 0.0), rot.about_z(yaw), None, "odom", "base_link")
            twist = TwistReading(stamp, (vx, 0.0, 0.0), (0.0, 0.0, vyaw), covariance, "base_link")
            yield stamp, "wheels", OdometryReading(stamp, pose, twist)

    def _imu(self) -> Iterator[tuple[int, str, Reading]]:
        scenario, (lever, mount) = self.scenario, MOUNTS["imu_link"]
        samples = self._samples(scenario.imu_rate)
        noise = self._generator.normal(size=(len(samples), 6)) * np.repeat(
            [scenario.gyro_noise, 0.05], 3
        )
        covariances = (
            _diagonal([scenario.gyro_noise] * 3),
            _diagonal([0.05] * 3),
            (-1.0,) + (0.0,) * 8,
        )
        for k, errors in zip(samples, noise.tolist(), strict=True):
            before = max(k - samples.step, 0)
            turn, stamp = float(self.turn[k]), int(self.stamps[k])
            ahead = float(self.speed[k] - self.speed[before]) * scenario.imu_rate
            spin = float(turn - self.turn[before]) * scenario.imu_rate
            force = (
                ahead - turn**2 * lever[0] - spin * lever[1],
                float(self.speed[k]) * turn - turn**2 * lever[1] + spin * lever[0],
                STANDARD_GRAVITY,
            )
            rates, felt = (
                rot.shifted(rot.rotate(rot.inverse(mount), true), 1.0, rot.triple_at(errors, start))
                for true, start in (((0.0, 0.0, turn + scenario.gyro_bias), 0), (force, 3))
            )
            yield (
                stamp,
                "gyro",
                ImuReading(stamp, rates, felt, rot.IDENTITY, *covariances, "imu_link"),
            )

    def _gps(self) -> Iterator[tuple[int, str, Reading]]:
        scenario = self.scenario
        sigmas = scenario.gps_noise * np.array([1.0, 1.0, 2.0])
        for k in self._samples(scenario.gps_rate):
            antenna = self.pose(k).apply(MOUNTS["gps_link"].translation)
            place = DATUM.to_geodetic(rot.triple_at(self._generator.normal(antenna, sigmas), 0))
            stamp = int(self.stamps[k]) + round(scenario.gps_delay * SECOND)
            reading = GnssReading(stamp, *place, _diagonal(sigmas.tolist()), "gps_link")
            yield stamp + round(scenario.gps_latency * SECOND), "gps", reading


def configuration() -> dict[str, object]:
    """Return parameters that suit the simulated robot."""
    return {
        "filter": "ekf",
        "model": "planar",
        "frequency": 30.0,
        "datum": list(DATUM),
        "process_noise": {
            "position": 0.0,
            "orientation": 0.0,
            "acceleration": 0.01,
            "vx": _SPEED_DISTURBANCE,
            "vyaw": _TURN_DISTURBANCE,
        },
        "sensors": {
            "wheels": {
                "type": "odometry",
                "topic": "wheel/odom",
                "fields": ["vx", "vyaw"],
                "estimate": ["scale"],
            },
            "gyro": {"type": "imu", "topic": "imu/data", "fields": ["vyaw"], "estimate": ["bias"]},
            "gps": {"type": "gnss", "topic": "gps/fix"},
        },
    }


def _integral(rates: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(rates[1:] + rates[:-1]) / (2 * _RATE)])


def _diagonal(sigmas: Sequence[float]) -> tuple[float, ...]:
    return tuple(np.diag(np.square(sigmas)).ravel().tolist())
