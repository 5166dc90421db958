"""What the estimator gives out. Anything derived is worked out only when asked for."""

from __future__ import annotations

import copy
import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.core import MeasurementModel
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.frames import to_euler
from kf_estimator.models import fields

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_system import RobotSystem
    from kf_estimator.fusion.system import System

_UNKNOWN_POSITION, _UNKNOWN_ANGLE = 1e6, math.pi**2 / 3
_FLAT = 1e-6  # the variance of what the planar model holds at zero


class Estimate:
    """The state at one stamp. `names` label `values`, `sigmas` and `covariance`."""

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

    def restamped(self, stamp: int) -> Estimate:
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
        inputs: tuple[float, ...],
        unknown: frozenset[str],
        mean: Array,
        covariance: Array,
    ) -> None:
        super().__init__(stamp, system, mean, covariance)
        self._inputs = inputs
        self.position, self.orientation = system.robot.pose(mean)
        self.is_located = "px" not in unknown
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

    @property
    def pose_covariance(self) -> Array:
        """6×6: position, then rotation about the world's axes."""
        return self._block(_PLANAR_POSE, 0)

    @property
    def linear_velocity(self) -> Triple:
        x, y, z = self._twist[:3]
        return x, y, z

    @property
    def angular_velocity(self) -> Triple:
        x, y, z = self._twist[3:]
        return x, y, z

    @property
    def twist_covariance(self) -> Array:
        if self._system.robot.is_inertial:
            return self._inertial_twist[1]
        return self._block(_PLANAR_TWIST, 6)

    @property
    def acceleration(self) -> Triple:
        """Without gravity."""
        return rot.triple_at(self._acceleration[0], 0)

    @property
    def acceleration_covariance(self) -> Array:
        return self._acceleration[1]

    @functools.cached_property
    def _twist(self) -> list[float]:
        robot = self._system.robot
        if robot.is_planar:
            vx, vy, vyaw = self.mean[3:6].tolist()
            return [vx, vy, 0.0, 0.0, 0.0, vyaw]
        return (self._inertial_twist[0] if robot.is_inertial else self.mean[7:13]).tolist()

    @functools.cached_property
    def _inertial_twist(self) -> tuple[Array, Array]:
        return self._derived(self._system.twist, ())

    @functools.cached_property
    def _acceleration(self) -> tuple[Array, Array]:
        return self._derived(self._system.acceleration, (0.0,))

    def _derived(self, model: MeasurementModel, extra: tuple[float, ...]) -> tuple[Array, Array]:
        u = np.array(self._inputs + extra)
        value, jacobian, _ = model.linearize(self._system.process.domain, self._kept[0], u)
        return value, jacobian @ self._kept[1] @ jacobian.T

    def _block(self, planar_places: tuple[Indices, Indices], start: int) -> Array:
        if not self._system.robot.is_planar:
            return self.covariance[start : start + 6, start : start + 6]
        block = _FLAT_BLOCK.copy()
        block.put(planar_places[0], self.covariance[:6, :6].take(planar_places[1]))
        return block


def _planar_places(names: tuple[str, ...]) -> tuple[Indices, Indices]:
    """Return where a block's entries are in its 6×6 matrix, and in the state's leading 6×6."""
    pairs = [(names.index(n), fields.PLANAR.index(n)) for n in names if n in fields.PLANAR]
    places = np.array([(6 * i + j, 6 * k + m) for i, k in pairs for j, m in pairs])
    return places[:, 0].copy(), places[:, 1].copy()


_PLANAR_POSE, _PLANAR_TWIST = _planar_places(fields.POSE), _planar_places(fields.TWIST)
_FLAT_BLOCK = _FLAT * np.eye(6)
