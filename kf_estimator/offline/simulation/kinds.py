"""A typical robot of each kind: its course, its sensors with their errors, and a configuration."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.readings import Reading
from kf_estimator.offline.simulation.courses import Course, driven, flown, under_way, waves
from kf_estimator.offline.simulation.instruments import Instruments
from kf_estimator.offline.simulator import DATUM

GYRO_BIAS, FORCE_BIAS = (0.01, -0.006, 0.008), (0.08, -0.05, 0.1)
HARD_IRON, DECLINATION = (6e-6, -9e-6, 4e-6), 0.1
ANCHORS = {
    "a": [-6.0, -5.0, 2.8],
    "b": [6.0, -5.0, 0.3],
    "c": [6.0, 5.0, 2.8],
    "d": [-6.0, 5.0, 0.3],
    "e": [0.0, 0.0, 3.0],
}
ANCHOR_BIASES = 0.15, -0.1, 0.05, -0.2, 0.1
BAROMETER_ZERO, BAROMETER_DRIFT = 40.0, 0.002

_IMU = {"type": "imu", "topic": "imu/data"}
_MAGNETOMETER = {"type": "magnetometer", "topic": "imu/mag"}
_GPS = {"type": "gnss", "topic": "gps/fix"}


class Robot(NamedTuple):
    course: Course
    readings: Mapping[str, Sequence[Reading]]
    """By sensor."""
    parameters: dict[str, object]


def _wandering(
    draw: Generator, times: Array, reach: Sequence[float], turns: Sequence[float], period: float
) -> tuple[list[Array], list[Array]]:
    """Return a position and angles that start at rest, and then sway by so much."""
    going = under_way(times, (-1, 3), easing=period / 3)
    position = [going * waves(draw, times, size, period) for size in reach]
    roll, pitch, yaw = (going * waves(draw, times, size, period) for size in turns)
    return position, [roll, pitch, yaw + draw.uniform(-np.pi, np.pi)]


def _imu_only(draw: Generator, times: Array) -> Robot:
    position, angles = _wandering(draw, times, [0.3] * 3, [1.5, 1.0, 3.0], 8)
    make = Instruments(course := flown(position, angles), draw)
    found: dict[str, Sequence[Reading]] = {
        "imu": make.imu(gyro_bias=GYRO_BIAS),
        "mag": make.fields(hard_iron=HARD_IRON),
    }
    return Robot(
        course, found, {"model": "attitude", "sensors": {"imu": _IMU, "mag": _MAGNETOMETER}}
    )


def _drone(draw: Generator, times: Array) -> Robot:
    position, angles = _wandering(draw, times, [25, 25, 5], [0.3, 0.3, 3.0], 30)
    make = Instruments(course := flown(position, angles), draw)
    found: dict[str, Sequence[Reading]] = {
        "imu": make.imu(gyro_bias=GYRO_BIAS, force_bias=FORCE_BIAS),
        "mag": make.fields(20, hard_iron=HARD_IRON, declination=DECLINATION),
        "gps": make.fixes(),
        "baro": make.air_pressures(zero=BAROMETER_ZERO, drift=BAROMETER_DRIFT),
    }
    baro = {"type": "barometer", "topic": "baro"}
    sensors = {"imu": _IMU, "mag": _MAGNETOMETER, "gps": _GPS, "baro": baro}
    noise = {"orientation": 3e-4, "velocity": 0.005}
    given = {"model": "inertial", "odom_frame": "map", "datum": list(DATUM), "process_noise": noise}
    return Robot(course, found, {**given, "sensors": sensors})


def _underwater(draw: Generator, times: Array) -> Robot:
    going = under_way(times, (-1, 3))
    velocity = [
        going * (mean + waves(draw, times, size, 40))
        for mean, size in ((0.6, 0.2), (0, 0.1), (-0.05, 0.05))
    ]
    course = driven(velocity, going * waves(draw, times, 0.15, 50), draw.uniform(-np.pi, np.pi))
    make = Instruments(course, draw)
    found: dict[str, Sequence[Reading]] = {
        "dvl": make.twist(5, 0.01, growth=0.02),
        "imu": make.imu(10, gyro_bias=GYRO_BIAS, attitude_noise=0.02),
        "depth": make.depths(5),
    }
    dvl = {
        "type": "twist",
        "topic": "dvl/twist",
        "fields": ["vx", "vy", "vz"],
        "noise_growth": 0.02,
    }
    angles = ["roll", "pitch", "yaw", "vroll", "vpitch", "vyaw"]
    imu = {**_IMU, "fields": angles, "estimate": ["bias"]}
    sensors = {"dvl": dvl, "imu": imu, "depth": {"type": "depth", "topic": "depth/pressure"}}
    noise = {"position": 0.0, "orientation": 0.0, "velocity": 0.05, "angular_velocity": 0.02}
    return Robot(course, found, {"model": "rigid_body", "process_noise": noise, "sensors": sensors})


def _car(draw: Generator, times: Array) -> Robot:
    """It backs out of its space, and then drives off."""
    backing = -1.5 * under_way(times, (-1, 3), (10, np.inf))
    speed = backing + under_way(times, (-1, 11), easing=8) * (8 + waves(draw, times, 3, 30))
    turn, rest = speed * waves(draw, times, 0.03, 25), np.zeros(len(times))
    make = Instruments(
        course := driven([speed, rest, rest], turn, draw.uniform(-np.pi, np.pi)), draw
    )
    found: dict[str, Sequence[Reading]] = {
        "imu": make.imu(20, gyro_bias=GYRO_BIAS, force_bias=FORCE_BIAS),
        "gps": make.fixes(5, 0.05),
    }
    noise = {"orientation": 7e-4, "velocity": 0.012}
    given = {"model": "inertial", "odom_frame": "map", "datum": list(DATUM), "no_side_slip": 0.1}
    return Robot(
        course, found, {**given, "process_noise": noise, "sensors": {"imu": _IMU, "gps": _GPS}}
    )


def _uwb_tag(draw: Generator, times: Array) -> Robot:
    (x, y, z), angles = _wandering(draw, times, [3, 2.5, 0.5], [0.4, 0.4, 3.0], 15)
    make = Instruments(course := flown([x + 1, y - 1, z + 1.2], angles), draw)
    found: dict[str, Sequence[Reading]] = {
        "imu": make.imu(gyro_bias=GYRO_BIAS, force_bias=FORCE_BIAS),
        "ranges": make.ranges(ANCHORS, 50, biases=ANCHOR_BIASES),
    }
    sensors = {
        "imu": _IMU,
        "ranges": {"type": "range", "topic": "ranges", "estimate": ["beacon_bias"]},
    }
    noise = {"orientation": 3e-4, "velocity": 0.005}
    given = {"model": "inertial", "odom_frame": "map", "process_noise": noise}
    return Robot(course, found, {**given, "sensors": sensors, "landmarks": ANCHORS})


KINDS: dict[str, Callable[[Generator, Array], Robot]] = {
    "imu_only": _imu_only,
    "drone": _drone,
    "underwater": _underwater,
    "car": _car,
    "uwb_tag": _uwb_tag,
}
