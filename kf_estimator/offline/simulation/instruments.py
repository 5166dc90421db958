"""What each kind of sensor reads on a course. All are at the base, and state their true noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion import readings
from kf_estimator.fusion.readings import ABSENT
from kf_estimator.models.robot import STANDARD_GRAVITY
from kf_estimator.offline.simulation.courses import Course
from kf_estimator.offline.simulator import DATUM

Places = Mapping[str, Sequence[float]]


def _stated(*sigmas: float) -> tuple[float, ...]:
    return tuple(np.diag(np.square(sigmas)).ravel().tolist())


def _triples(values: Array) -> list[Triple]:
    return [(x, y, z) for x, y, z in values.tolist()]


def _quaternions(turns: Rotation) -> list[Quaternion]:
    return [(x, y, z, w) for x, y, z, w in turns.as_quat().tolist()]


class Instruments:
    """Each method gives one sensor's readings. `rate` is per second, and noise is a sigma."""

    def __init__(self, course: Course, generator: np.random.Generator) -> None:
        self.course, self._noisy = course, generator.normal

    def _turned(self, places: Indices, noise: float) -> list[Quaternion]:
        errors = Rotation.from_rotvec(self._noisy(0, noise, (len(places), 3)))
        return _quaternions(errors * self.course.attitudes[places])

    def imu(
        self,
        rate: float = 100,
        noise: tuple[float, float] = (0.003, 0.05),
        gyro_bias: ArrayLike = 0.0,
        force_bias: ArrayLike = 0.0,
        attitude_noise: float | None = None,
    ) -> list[readings.ImuReading]:
        """A sample is the average since the one before."""
        course, (places, stamps) = self.course, self.course.samples(rate)
        before = places - places[0]
        dt = course.times[places[0]]
        turns = (course.attitudes[before].inv() * course.attitudes[places]).as_rotvec()
        felt = (course.velocities[places] - course.velocities[before]) / dt + [
            0,
            0,
            STANDARD_GRAVITY,
        ]
        forces = course.attitudes[(places + before) // 2].inv().apply(felt)
        rates = _triples(self._noisy(turns / dt + gyro_bias, noise[0]))
        forces = _triples(self._noisy(forces + force_bias, noise[1]))
        stated = [_stated(*[each] * 3) for each in (*noise, attitude_noise or 0.0)]
        attitudes = self._turned(places, attitude_noise or 0.0)
        if attitude_noise is None:
            attitudes, stated[2] = [(0.0, 0.0, 0.0, 1.0)] * len(places), (ABSENT, *[0.0] * 8)
        made = zip(stamps, rates, forces, attitudes, strict=True)
        return [readings.ImuReading(*each, stated[0], stated[1], stated[2]) for each in made]

    def fields(
        self,
        rate: float = 50,
        noise: float = 3e-7,
        hard_iron: ArrayLike = 0.0,
        declination: float = 0.0,
    ) -> list[readings.MagneticReading]:
        """In tesla, at a middle latitude of the north."""
        places, stamps = self.course.samples(rate)
        earth = 2e-5 * np.sin(declination), 2e-5 * np.cos(declination), -4.4e-5
        felt = _triples(
            self._noisy(self.course.attitudes[places].inv().apply(earth) + hard_iron, noise)
        )
        stated = _stated(noise, noise, noise)
        return [readings.MagneticReading(*each, stated) for each in zip(stamps, felt, strict=True)]

    def _twists(self, places: Indices, noise: ArrayLike, growth: float) -> Array:
        course = self.course
        own = course.attitudes[places].inv().apply(course.velocities[places])
        twists = np.hstack([own, course.rates[places]])
        sigmas = np.hypot(noise, growth * twists)
        is_moving = np.abs(twists).max(axis=1, keepdims=True) > 1e-9  # at rest they count nothing
        return np.where(is_moving, self._noisy(twists, sigmas), 0.0)

    def twist(
        self, rate: float = 10, noise: float = 0.02, growth: float = 0.0
    ) -> list[readings.TwistReading]:
        places, stamps = self.course.samples(rate)
        twists, stated = self._twists(places, noise, growth), _stated(*[noise] * 6)
        found = zip(stamps, _triples(twists[:, :3]), _triples(twists[:, 3:]), strict=True)
        return [readings.TwistReading(*each, stated) for each in found]

    def wheels(
        self, rate: float = 20, noise: float = 0.01, scale: float = 1.0, growth: float = 0.0
    ) -> list[readings.OdometryReading]:
        """Its pose is the sum of its own twists."""
        places, stamps = self.course.samples(rate)
        twists = self._twists(places, [noise, 0, 0, 0, 0, noise], growth) * [
            scale,
            scale,
            0,
            0,
            0,
            1,
        ]
        times, stated = self.course.times[places], _stated(noise, noise, noise, 1e3, 1e3, noise)
        yaw = cumulative_trapezoid(twists[:, 5], times, initial=0)
        turns = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1]))
        track = cumulative_trapezoid(turns.apply(twists[:, :3]), times, axis=0, initial=0)
        motions = _triples(twists[:, :3]), _triples(twists[:, 3:])
        made = zip(stamps, _triples(track), _quaternions(turns), *motions, strict=True)
        return [
            readings.OdometryReading(
                stamp,
                readings.PoseReading(stamp, position, attitude, None, "odom", "base_link"),
                readings.TwistReading(stamp, linear, angular, stated, "base_link"),
            )
            for stamp, position, attitude, linear, angular in made
        ]

    def positions(self, rate: float = 5, noise: float = 0.05) -> list[readings.PointReading]:
        places, stamps = self.course.samples(rate)
        points = _triples(self._noisy(self.course.positions[places], noise))
        stated = _stated(noise, noise, noise)
        return [readings.PointReading(*each, stated) for each in zip(stamps, points, strict=True)]

    def fixes(self, rate: float = 5, noise: float = 0.5) -> list[readings.GnssReading]:
        return [
            readings.GnssReading(each.stamp, *DATUM.to_geodetic(each.point), each.covariance)
            for each in self.positions(rate, noise)
        ]

    def ground_velocity(self, rate: float = 5, noise: float = 0.05) -> list[readings.TwistReading]:
        places, stamps = self.course.samples(rate)
        found = zip(
            stamps, _triples(self._noisy(self.course.velocities[places], noise)), strict=True
        )
        return [readings.TwistReading(*each, (0.0,) * 3, _stated(*[noise] * 6)) for each in found]

    def poses(self, rate: float = 2, noise: float = 0.05) -> list[readings.PoseReading]:
        attitudes = self._turned(self.course.samples(rate)[0], noise / 2)
        stated = _stated(*[noise] * 3, *[noise / 2] * 3)
        found = zip(self.positions(rate, noise), attitudes, strict=True)
        return [
            readings.PoseReading(at.stamp, at.point, attitude, stated) for at, attitude in found
        ]

    def _offsets(self, rate: float, known: Places) -> tuple[Indices, list[int], list[str], Array]:
        places, stamps = self.course.samples(rate)
        names = [list(known)[k % len(known)] for k in range(len(places))]
        return (
            places,
            stamps,
            names,
            np.array([known[n] for n in names]) - self.course.positions[places],
        )

    def ranges(
        self,
        beacons: Places,
        rate: float = 20,
        noise: float = 0.1,
        biases: Sequence[float] = (0.0,),
    ) -> list[readings.RangeReading]:
        """The beacons take turns, and each has its own bias."""
        _, stamps, names, offsets = self._offsets(rate, beacons)
        distances = np.linalg.norm(offsets, axis=1) + np.resize(biases, len(stamps))
        found = zip(stamps, names, np.abs(self._noisy(distances, noise)).tolist(), strict=True)
        return [readings.RangeReading(*each, noise**2) for each in found]

    def sightings(
        self, landmarks: Places, rate: float = 10, noise: float = 0.05, growth: float = 0.0
    ) -> list[readings.PointReading]:
        places, stamps, names, offsets = self._offsets(rate, landmarks)
        sigmas = np.hypot(noise, growth * np.linalg.norm(offsets, axis=1, keepdims=True))
        seen = _triples(self._noisy(self.course.attitudes[places].inv().apply(offsets), sigmas))
        found = zip(stamps, seen, names, strict=True)
        return [readings.PointReading(t, point, landmark=name) for t, point, name in found]

    def _pressures(
        self, stamps: list[int], pressures: Array, noise: float
    ) -> list[readings.PressureReading]:
        found = zip(stamps, self._noisy(pressures, noise).tolist(), strict=True)
        return [readings.PressureReading(*each, noise**2) for each in found]

    def depths(self, rate: float = 10, noise: float = 0.02) -> list[readings.PressureReading]:
        """In sea water, whose surface is at z = 0."""
        (places, stamps), weight = self.course.samples(rate), 1025 * STANDARD_GRAVITY
        return self._pressures(
            stamps, 101325 - weight * self.course.positions[places, 2], weight * noise
        )

    def air_pressures(
        self, rate: float = 10, noise: float = 0.3, zero: float = 0.0, drift: float = 0.0
    ) -> list[readings.PressureReading]:
        """In the standard atmosphere, with a `zero` in metres that moves by `drift` per second."""
        places, stamps = self.course.samples(rate)
        heights = self.course.positions[places, 2] + zero + drift * self.course.times[places]
        return self._pressures(stamps, 101325 * (1 - 2.25577e-5 * heights) ** 5.25588, 12 * noise)
