"""Finding a magnetometer's hard iron afresh, as one swings a ship's compass.

The readings are one field in the world plus one on the base, and once the robot has turned, least
squares tells the two apart. A filter that learnt large iron bit by bit would lose its way.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.policies import anchoring
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.rows import FieldMemory
from kf_estimator.fusion.sensors.magnetometer import EARTH_STATES, IRON_STATES
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import sensing
from kf_estimator.models.robot import rotation_matrix

_LEAST_TURN = 0.2  # radians between two readings that are kept
_WINDOWS = 6, 10, 20
_LARGEST_RESIDUAL, _LARGEST_DOUBT = 1.2e-6, 1.5e-6  # tesla
_LEAST_RESIDUAL, _LEAST_CHANGE, _FOUND_SIGMA = 1e-6, 1.5e-6, 2e-6
_RIDGE = 1e-3  # a level turn cannot tell the vertical iron, which then stays
_HEADING_SIGMA = 0.15


class Sample(NamedTuple):
    reading: Triple
    attitude: Quaternion


class Swinger(Policy):
    state: Mapping[int, tuple[Sample, ...]]

    def __init__(self, track: Track, system: RobotSystem) -> None:
        self.track, self.system = track, system
        self._channels = [each for each in system.channels if each.kind is sensing.FIELD]
        self.state = {}

    def review(self) -> None:
        for channel in self._channels:
            memory = FieldMemory(self.track.memory(channel).numbers)
            kept, new = (
                self.state.get(channel.index, ()),
                Sample(memory.calm_reading, memory.calm_attitude),
            )
            if not any(new.attitude) or self.track.now.is_seeking:
                continue
            if kept and _angle(kept[-1].attitude, new.attitude) < _LEAST_TURN:
                continue
            kept = (*kept[1 - _WINDOWS[-1] :], new)
            is_disturbed = self.track.now.stamp - memory.disturbed_at < SECOND
            sizes = _WINDOWS if is_disturbed else _WINDOWS[-1:]
            windows = (kept[-size:] for size in sizes if size <= len(kept))
            if any(self._adopt(channel, window) for window in windows):
                kept = ()
            self.state = {**self.state, channel.index: kept}

    def _adopt(self, channel: Channel, samples: Sequence[Sample]) -> bool:
        track, system, sensor = self.track, self.system, channel.sensor
        names = [f"{sensor}.{state}" for state in (*EARTH_STATES[:2], *IRON_STATES)]
        old = track.moments_of(names)[0][2:]
        found = _fitted(samples, old)
        if found is None:
            return False
        (east, north, up), iron = found
        declination = track.moments_of([f"{sensor}.{state}" for state in EARTH_STATES[2:4]])[
            0
        ].sum()
        turn = rot.about_z(math.atan2(east, north) - declination)
        one = track.moments()
        if "px" not in track.told():  # which would know the heading better
            system.robot.set_attitude(*one, rot.compose(turn, system.robot.pose(one.mean)[1]))
        anchoring.loosen(one.covariance, [system.space.index("yaw")], np.full(1, _HEADING_SIGMA**2))
        track.replace([one])
        values = np.array([math.hypot(east, north), -up, *iron])
        track.restart_named(names, values, np.full(len(names), _FOUND_SIGMA**2))
        detail = f"a turn showed {1e6 * np.linalg.norm(iron):.0f} µT of hard iron"
        system.surroundings.remarks[sensor, Problem.RECOVERED] = detail
        return True


def _angle(first: Quaternion, second: Quaternion) -> float:
    return rot.length(rot.log(rot.compose(first, rot.inverse(second))))


def _fitted(samples: Sequence[Sample], iron: Array) -> tuple[Array, Array] | None:
    """Return the field in the world and the iron, if they explain the samples and are news."""
    design = np.vstack([np.hstack([rotation_matrix(q).T, np.eye(3)]) for _, q in samples])
    readings = (np.array([each.reading for each in samples]) - iron).ravel()
    spread = np.linalg.inv(design.T @ design + np.diag([0.0] * 3 + [_RIDGE] * 3))
    solution = spread @ design.T @ readings
    residual = np.linalg.norm(readings - design @ solution) / math.sqrt(len(readings) - 6)
    doubts = max(residual, _LEAST_RESIDUAL) * np.sqrt(spread.diagonal())
    is_change = (np.abs(solution[3:]) > _LEAST_CHANGE + 3 * doubts[3:]).any()
    if residual > _LARGEST_RESIDUAL or doubts[:2].max() > _LARGEST_DOUBT or not is_change:
        return None
    return solution[:3], iron + solution[3:]
