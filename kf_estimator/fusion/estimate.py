"""What the estimator gives out. Anything derived is worked out only when asked for."""

from __future__ import annotations

import copy
import functools
import math
import types
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.native import direct
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.frames import to_euler
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.models import fields, odometry

_UNKNOWN_POSITION, _UNKNOWN_ANGLE = 1e6, math.pi**2 / 3

AnyEstimate = TypeVar("AnyEstimate", bound="Estimate")


class Estimate:
    """The state at one stamp. `names` label `values`, `sigmas` and `covariance`."""

    modes: Mapping[str, float] = types.MappingProxyType({})
    """Under `filter: imm`, each mode's probability."""

    def __init__(self, stamp: int, system: System, mean: Array, covariance: Array) -> None:
        self.stamp = stamp
        self.names = system.space.names
        self._kept = mean, covariance
        self._space, self._system = system.space, system

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._kept

    @property
    def mean(self) -> Array:
        """The state as a point of its space, with a quaternion for a rotation."""
        return self._moments[0]

    @property
    def covariance(self) -> Array:
        return self._moments[1]

    def __repr__(self) -> str:
        values = ", ".join(f"{n}={v:.4g}" for n, v in zip(self.names, self.values, strict=True))
        return f"Estimate(stamp={self.stamp}, {values})"

    def __getitem__(self, name: str) -> float:
        return float(self.values[self._space.index(name)])

    def restamped(self: AnyEstimate, stamp: int) -> AnyEstimate:
        twin = copy.copy(self)
        twin.stamp = stamp
        return twin

    def sigma(self, name: str) -> float:
        return float(self.sigmas[self._space.index(name)])

    @functools.cached_property
    def values(self) -> Array:
        """One number for each name; a rotation is given as roll, pitch and yaw."""
        values = self.mean.tolist()
        for entry in reversed(self._space.layout.tolist()):
            if entry < 0:
                values[~entry : ~entry + 4] = to_euler(rot.quaternion_at(self.mean, ~entry))
            else:
                values[entry] = rot.wrap(values[entry])
        return np.array(values)

    @property
    def sigmas(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))


class RobotEstimate(Estimate):
    """The base's pose in the world, and its motion in its own axes, as in nav_msgs/Odometry."""

    _system: RobotSystem

    def __init__(
        self,
        stamp: int,
        system: RobotSystem,
        inputs: Array,
        unknown: frozenset[str],
        mean: Array,
        covariance: Array,
        doubts: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(stamp, system, mean, covariance)
        for name, variance in doubts.items() if doubts else ():
            if system.robot.has(name):
                covariance[(system.space.index(name),) * 2] += variance
        self._inputs = inputs
        for axis in system.unaided:  # what these states hold only serves the tilt
            for name in (f"p{axis[1]}", f"world_{axis}"):
                index = system.space.index(name)
                mean[system.space.stored_index(name)] = covariance[index] = covariance[:, index] = (
                    0.0
                )
                covariance[index, index] = _UNKNOWN_POSITION
        self.position, self.orientation = system.robot.pose(mean)
        self.is_located = "px" not in unknown and not system.unaided
        """False while a sensor of position is configured and has not been heard."""
        for name in () if system.config.assume_start else unknown:
            index, is_angle = system.space.index(name), name in fields.ORIENTATION
            covariance[index, index] += _UNKNOWN_ANGLE if is_angle else _UNKNOWN_POSITION

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        robot = self._system.robot
        return robot.in_true_units(*self._kept) if robot.units else self._kept

    @property
    def yaw(self) -> float:
        return rot.heading(self.orientation)

    @functools.cached_property
    def as_odometry(self) -> Array:
        """The 85 numbers of a nav_msgs/Odometry, in its order."""
        numbers, system = np.empty(odometry.SIZE), self._system
        twist = system.twist.native(system.process.domain)
        direct(odometry.describe)(twist, *self._kept, self._inputs, numbers)
        return numbers

    @property
    def pose_covariance(self) -> Array:
        """6×6: position, then rotation about the world's axes."""
        return self.as_odometry[odometry.POSE_COVARIANCE : odometry.TWIST].reshape(6, 6)

    @property
    def linear_velocity(self) -> Triple:
        x, y, z = self.as_odometry[odometry.TWIST : odometry.TWIST + 3].tolist()
        return x, y, z

    @property
    def angular_velocity(self) -> Triple:
        x, y, z = self.as_odometry[odometry.TWIST + 3 : odometry.TWIST_COVARIANCE].tolist()
        return x, y, z

    @property
    def twist_covariance(self) -> Array:
        return self.as_odometry[odometry.TWIST_COVARIANCE :].reshape(6, 6)

    @property
    def acceleration(self) -> Triple:
        """Without gravity."""
        return rot.triple_at(self._acceleration[0], 0)

    @property
    def acceleration_covariance(self) -> Array:
        return self._acceleration[1]

    @functools.cached_property
    def _acceleration(self) -> tuple[Array, Array]:
        (mean, covariance), system = self._kept, self._system
        u = np.concatenate([self._inputs, np.zeros(odometry.AT_BASE)])
        value, jacobian, _ = system.acceleration.linearize(system.process.domain, mean, u)
        return value, jacobian @ covariance @ jacobian.T
