"""A start in three dimensions, from several beacons or landmarks at once.

Each was seen from where dead reckoning had the robot then, in a frame that is tied to nothing yet.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.policies import anchoring
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Hypothesis, Measurement
from kf_estimator.models import sensing

_LEAST_WIDTH = 8.0  # sigmas of a reading by which the landmarks must be out of one line
_HEADINGS, _ATTITUDE_SIGMA = 12, 0.4  # the last is half the way between 60 even attitudes
_MIRROR_ODDS = 25.0  # of chi-square, beyond which a place is not worth trying
_MOST_ROUNDS = 30


class Sight(NamedTuple):
    time: float
    landmark: Triple
    point: Triple
    """Where it was seen or, for a range, where it was heard from."""
    distance: float
    sigma: float


def sight_of(system: RobotSystem, mean: Array, measurement: Measurement, time: float) -> Sight:
    position, attitude = system.robot.pose(mean)
    offset, distance = measurement.position, float(measurement.value[0])
    if measurement.channel.kind is sensing.SIGHTING:
        _, bearing, height = measurement.value.tolist()
        seen = distance * math.cos(bearing), distance * math.sin(bearing), height
        offset = rot.shifted(offset, 1.0, seen)
    point = rot.shifted(position, 1.0, rot.rotate(attitude, offset))
    x, y, z = measurement.arguments[:3]
    return Sight(time, (x, y, z), point, distance, math.sqrt(measurement.noise[0, 0]))


def are_enough(sights: Sequence[Sight]) -> bool:
    if len(sights) < 3:
        return False
    landmarks = np.array([each.landmark for each in sights])
    width = np.linalg.svd(landmarks - landmarks.mean(axis=0), compute_uv=False)[1]
    return bool(width > min(_LEAST_WIDTH * max(each.sigma for each in sights), 0.3))


def from_sightings(system: RobotSystem, start: Hypothesis, sights: Sequence[Sight]) -> Hypothesis:
    """Lay the points that were seen onto the map (Kabsch)."""
    from scipy.spatial.transform import Rotation  # slow to import

    known, seen = (np.array([each[k] for each in sights]) for k in (1, 2))
    turn = Rotation.align_vectors(known - known.mean(axis=0), seen - seen.mean(axis=0))[0]
    position, attitude = system.robot.pose(start.mean)
    place = known.mean(axis=0) + turn.apply(position - seen.mean(axis=0))
    attitude = rot.compose(rot.quaternion_at(turn.as_quat(), 0), attitude)
    reach = max(each.distance for each in sights)
    return _posed(system, start, place, (_ATTITUDE_SIGMA * reach) ** 2 * np.eye(3), attitude)


def _posed(
    system: RobotSystem, start: Hypothesis, place: Array, spread: Array, attitude: Quaternion | None
) -> Hypothesis:
    one = Hypothesis(start.mean.copy(), start.covariance.copy())
    one.mean[:3] = place
    anchoring.loosen(one.covariance, [0, 1, 2], spread)
    if attitude is not None:
        system.robot.set_attitude(*one, attitude)
        anchoring.loosen(one.covariance, [3, 4, 5], _ATTITUDE_SIGMA**2 * np.eye(3))
    return one


def from_ranges(
    system: RobotSystem, start: Hypothesis, sights: Sequence[Sight], seeks_heading: bool
) -> list[Hypothesis]:
    """Try each place that the ranges allow, in each attitude that nothing else tells."""
    found = []
    for place, spread in _places(sights):
        if system.can_tumble:
            from scipy.spatial.transform import Rotation

            attitudes = (rot.quaternion_at(q, 0) for q in Rotation.create_group("I").as_quat())
            found += [_posed(system, start, place, spread, each) for each in attitudes]
        else:
            one = _posed(system, start, place, spread, None)
            found += anchoring.headings(system, one, _HEADINGS) if seeks_heading else [one]
    return found


def _places(sights: Sequence[Sight]) -> list[tuple[Array, Array]]:
    """Return the best place on each side of the beacons' plane, with a generous covariance."""
    beacons, distances = (np.array([each[k] for each in sights]) for k in (1, 3))
    moved = max(math.dist(each.point, sights[-1].point) for each in sights)
    sigma = math.hypot(max(each.sigma for each in sights), moved, 0.1)
    centre = beacons.mean(axis=0)
    normal = np.linalg.svd(beacons - centre)[2][2]
    fits = [
        _fitted(beacons, distances, centre + side * distances.mean() * normal) for side in (1, -1)
    ]
    least, places = min(cost for _, cost in fits), list[tuple[Array, Array]]()
    for place, cost in fits:
        directions = (place - beacons) / np.linalg.norm(place - beacons, axis=1, keepdims=True)
        # In the plane itself the ranges have no slope across it, and only their curvature tells.
        curvature = np.eye(3) * sigma / (4 * distances.mean() + sigma)
        spread = 4 * sigma**2 * np.linalg.inv(directions.T @ directions + curvature)
        is_new = not any(np.linalg.norm(place - other) < sigma for other, _ in places)
        if is_new and cost - least < _MIRROR_ODDS * sigma**2:
            places.append((place, spread))
    return places


def _fitted(beacons: Array, distances: Array, place: Array) -> tuple[Array, float]:
    for _ in range(_MOST_ROUNDS):
        lengths = np.maximum(np.linalg.norm(place - beacons, axis=1), 1e-6)
        slopes, errors = (place - beacons) / lengths[:, None], distances - lengths
        place = place + np.linalg.solve(slopes.T @ slopes + 0.02 * np.eye(3), slopes.T @ errors)
    return place, float(errors @ errors)
