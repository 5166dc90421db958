"""Keeping watch on the attitude: a heading that stays unknown, and the tilt of a lone IMU."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.judging.plausibility import Observation
from kf_estimator.fusion.policies.locating import Locator
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.testimony import Testimony
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields

_UNKNOWN_HEADING, _CLEAR_SPEED, _LONGEST_BLIND = 0.5, 0.3, 20
_TRAVELLING_SPEED, _TOP_SPEED = 2.0, 45.0
_KEPT_SHARE = 0.995  # of the speed gained, at each review; else drift alone would add up to the top
# A level acceleration that leans the force by so much also makes it 3.5 % stronger.
_LOST_TILT, _AS_GRAVITY, _LONGEST_LOST = math.radians(15), 0.025, 3


class Bearings(NamedTuple):
    """The counts are of reviews in a row."""

    blind: int = 0
    lost: int = 0
    velocity: Triple = rot.ZERO
    gained: Triple = rot.ZERO
    """The velocity that has been taken for real travel."""


class Orienter(Policy):
    state: Bearings

    def __init__(self, track: Track, system: RobotSystem, locator: Locator) -> None:
        self.track, self.system, self._locator = track, system, locator
        self.state = Bearings()

    def review(self) -> list[Observation]:
        if self.system.unaided:
            self._allow_for_travel()
            self._level_if_lost()
        known = self._locator.state.known
        if "px" not in self.system.sought & known:
            return []
        is_unknown = "yaw" not in known or self.track.moments_of(["yaw"])[1] > _UNKNOWN_HEADING**2
        blind = self.state.blind + (self.track.pace()[0] > _CLEAR_SPEED) if is_unknown else 0
        self.state = self.state._replace(blind=blind)
        finding = Finding(Problem.NO_HEADING, f"the robot has moved for {blind} s without it")
        return [Observation("", finding, blind)] * (blind > _LONGEST_BLIND)

    def _allow_for_travel(self) -> None:
        """A velocity that lasts is a vehicle's. Count from there, or it would pass for a tilt."""
        velocity = rot.triple_at(self.track.moments_of(fields.WORLD_VELOCITY)[0], 0)
        gained, speed = rot.scaled(_KEPT_SHARE, self.state.gained), rot.length(velocity)
        has_lasted = rot.dot(velocity, self.state.velocity) > 0.3 * speed**2
        if speed > _TRAVELLING_SPEED * (1 if has_lasted else 2):
            self._restart_velocity(speed)
            velocity, gained = rot.ZERO, rot.shifted(gained, 1.0, velocity)
        self.state = self.state._replace(velocity=velocity, gained=gained)

    def _restart_velocity(self, sigma: float) -> None:
        self.track.restart_named(fields.WORLD_VELOCITY, np.zeros(3), np.full(3, sigma**2))

    def _level_if_lost(self) -> None:
        """It is if the IMU is calm and feels gravity elsewhere, or seems to speed up for ever."""
        track, system = self.track, self.system
        slot = 2 * system.sensors[system.input_sensor].parts[0].index
        felt = np.array(Testimony(track.testimonies[slot]).smooth)
        force = rot.rotate(system.robot.pose(track.filter.mean)[1], rot.triple_at(felt, 0))
        size, gravity = rot.length(force), system.config.gravity
        is_calm = abs(size - gravity) < _AS_GRAVITY * gravity and np.linalg.norm(felt[3:]) < 0.2
        lost = (self.state.lost + 1) * bool(is_calm and force[2] < math.cos(_LOST_TILT) * size)
        self.state = self.state._replace(lost=lost)
        if lost >= _LONGEST_LOST or rot.length(self.state.gained) > _TOP_SPEED:
            track.remark(Problem.RECOVERED, "its force had long been far from the vertical")
            self._restart_velocity(0.1)
            self._locator.forget(["roll", "pitch", *{"yaw"} & system.sought])
            self.state = Bearings()
