"""Finding the pose: the hypotheses that one absolute measurement leaves open.

Each hypothesis is put near the measurement with a wide covariance. The ordinary update then
narrows it, and correlates it with the sensor's own states.
"""

from __future__ import annotations

import math

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.sensors.magnetometer import EARTH_STATES, IRON_STATES
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Hypothesis, Measurement
from kf_estimator.models import fields, sensing
from kf_estimator.models.layouts import InertialState

_HEADINGS, _HEADINGS_ON_A_RING, _RING_PLACES = 16, 8, 32
_ANY_HEADING, _ONE_FIELD = 2.0, 0.2
_FIELD_HEADINGS = 13  # odd, so that they lie evenly about the likeliest
_TILT = {"roll", "pitch"}


def loosen(covariance: Array, coordinates: list[int], block: Array) -> None:
    """Give some coordinates a covariance that is independent of the others, in place."""
    covariance[coordinates, :] = covariance[:, coordinates] = 0.0
    covariance[np.ix_(coordinates, coordinates)] = block


def release_floating_states(system: RobotSystem, one: Hypothesis) -> None:
    """Return drifts and unknown offsets to their priors, for a pose that is about to move."""
    names, space = system.floating_states(), system.space
    coordinates, stored = list(map(space.index, names)), list(map(space.stored_index, names))
    one.mean[stored] = system.mean[stored]
    loosen(one.covariance, coordinates, system.covariance[np.ix_(coordinates, coordinates)])


def hypotheses(
    system: RobotSystem,
    start: Hypothesis,
    measurement: Measurement,
    adopted: set[str],
    tries_headings: bool,
) -> list[Hypothesis]:
    """Return states that take the `adopted` fields from the measurement."""
    kind = measurement.channel.kind
    start = Hypothesis(start.mean.copy(), start.covariance.copy())
    if kind is sensing.FIELD:
        return _facing_field(system, start, measurement, "yaw" in adopted)
    if tries_headings or not adopted <= _TILT:
        release_floating_states(system, start)
    if adopted & set(fields.ORIENTATION):
        _orient(system, start, measurement, adopted)
    found = [start]
    if tries_headings:
        count = _HEADINGS_ON_A_RING if kind is sensing.DISTANCE else _HEADINGS
        found = headings(system, start, count)
    if kind is sensing.DISTANCE:
        return [each for one in found for each in _on_ring(system, one, measurement)]
    if adopted & set(fields.POSITION):
        for one in found:
            _place(system, one, measurement, adopted)
    return found


def headings(system: RobotSystem, start: Hypothesis, count: int) -> list[Hypothesis]:
    return [_turned(system, start, k * math.tau / count, math.pi / count) for k in range(count)]


def _facing_field(
    system: RobotSystem, one: Hypothesis, measurement: Measurement, turns: bool
) -> list[Hypothesis]:
    """Take the Earth's field from one reading; and the heading too, if the robot `turns`.

    Unknown hard iron leaves any heading possible. Given the heading, the rest is linear.
    """
    sensor, space = measurement.channel.sensor, system.space
    iron = [f"{sensor}.{name}" for name in IRON_STATES]
    level, down, *angles, _ = (space.stored_index(f"{sensor}.{name}") for name in EARTH_STATES)
    field = measurement.value - one.mean[list(map(space.stored_index, iron))]
    east, north, up = rot.rotate(system.robot.pose(one.mean)[1], rot.triple_at(field, 0))
    doubt = math.sqrt(one.covariance.diagonal()[list(map(space.index, iron[:2]))].max())
    angle, strength = math.atan2(east, north) - one.mean[angles].sum(), math.hypot(east, north)
    one.mean[down] = -up
    if doubt < _ONE_FIELD * strength:
        one.mean[level] = strength
        return [_turned(system, one, angle, _ANY_HEADING) if turns else one]
    return headings(system, _turned(system, one, angle, 0.0), _FIELD_HEADINGS) if turns else [one]


def _wide(measurement: Measurement, least: float) -> float:
    """Return a variance beside which the measurement's is small."""
    present = ~np.isnan(measurement.value)
    return least + 100 * float(measurement.noise.diagonal()[present].min())


def _orient(
    system: RobotSystem, one: Hypothesis, measurement: Measurement, adopted: set[str]
) -> None:
    attitude = system.robot.pose(one.mean)[1]
    x, y, z, w = measurement.arguments[:4]
    measured = x, y, z, w
    error = rot.compose(attitude, rot.inverse(measured))
    turn = 2 * math.atan2(error[2], error[3])
    if adopted & _TILT:
        attitude = rot.compose(rot.about_z(turn), measured)
    if "yaw" in adopted:
        attitude = rot.compose(rot.about_z(-turn), attitude)
    system.robot.set_attitude(one.mean, one.covariance, rot.normalized(attitude))
    names = [name for name in fields.ORIENTATION if name in adopted]
    loosen(one.covariance, [system.space.index(name) for name in names], 4.0 * np.eye(len(names)))


def _turned(system: RobotSystem, start: Hypothesis, angle: float, sigma: float) -> Hypothesis:
    mean, covariance = start.mean.copy(), start.covariance.copy()
    attitude = rot.compose(rot.about_z(angle), system.robot.pose(mean)[1])
    system.robot.set_attitude(mean, covariance, attitude)
    yaw = system.space.index("yaw")
    direction = np.zeros(len(covariance))
    direction[yaw] = 1.0
    if system.robot.is_inertial:  # the world's velocity turns with the heading
        east, north, _ = InertialState(mean).velocity
        direction[[system.space.index("world_vx"), system.space.index("world_vy")]] = -north, east
    loosen(covariance, [yaw], np.zeros((1, 1)))
    return Hypothesis(mean, covariance + sigma**2 * np.outer(direction, direction))


def _place(
    system: RobotSystem, one: Hypothesis, measurement: Measurement, adopted: set[str]
) -> None:
    channel, attitude = measurement.channel, system.robot.pose(one.mean)[1]
    values = dict(zip(channel.fields, np.nan_to_num(measurement.value).tolist(), strict=True))
    offset = measurement.position
    if channel.kind is sensing.SIGHTING:
        distance, bearing = values.get("range", 1.0), values.get("bearing", 0.0)
        seen = distance * math.cos(bearing), distance * math.sin(bearing), values.get("height", 0.0)
        offset = rot.shifted(offset, 1.0, seen)
        values = dict(zip(fields.POSITION, measurement.arguments, strict=True))
    lever = dict(zip(fields.POSITION, rot.rotate(attitude, offset), strict=True))
    names = [name for name in fields.POSITION if name in adopted]
    coordinates = [system.space.index(name) for name in names]
    one.mean[coordinates] = [values[name] - lever[name] for name in names]
    least = 1e4 if channel.kind is sensing.POSE else 1.0 + rot.length(offset) ** 2
    loosen(one.covariance, coordinates, _wide(measurement, least) * np.eye(len(names)))


def _on_ring(system: RobotSystem, one: Hypothesis, measurement: Measurement) -> list[Hypothesis]:
    """Spread a hypothesis around the circle that one range allows."""
    position, attitude = system.robot.pose(one.mean)
    centre = rot.shifted(
        rot.triple_at(np.array(measurement.arguments), 0),
        -1.0,
        rot.rotate(attitude, measurement.position),
    )
    radius = math.sqrt(max(measurement.value[0] ** 2 - (centre[2] - position[2]) ** 2, 0.01))
    variances = [_wide(measurement, (0.3 * radius) ** 2), (math.pi * radius / _RING_PLACES) ** 2]
    ring = []
    for angle in np.arange(_RING_PLACES) * math.tau / _RING_PLACES:
        axes = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        mean, covariance = one.mean.copy(), one.covariance.copy()
        mean[:2] = centre[:2] + radius * axes[:, 0]
        loosen(covariance, [0, 1], axes * variances @ axes.T)
        ring.append(Hypothesis(mean, covariance))
    return ring
