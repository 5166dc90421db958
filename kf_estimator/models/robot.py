"""A robot model: its states, its process, and measurement models that fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.core import Angle, MeasurementModel, ProcessModel, Product, Rotation, Vector
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.native import Routine
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models import fields, motion, sensing

ROBOT_MODELS = ("planar", "rigid_body", "inertial")
STANDARD_GRAVITY = 9.80665

_MAX_STEP = 0.1  # seconds


class Sensing(NamedTuple):
    """A kind of measurement: its routine, and the axes that the routine works out."""

    routine: Routine
    axes: tuple[str, ...]
    reads: tuple[str, ...]


POSE = Sensing(sensing.pose, fields.POSE, fields.POSE)
TWIST = Sensing(sensing.twist, fields.TWIST, fields.TWIST)
WORLD_VELOCITY = Sensing(sensing.world_velocity, fields.VELOCITY, fields.ORIENTATION + fields.TWIST)
ACCELERATION = Sensing(
    sensing.acceleration,
    fields.ACCELERATION + fields.ANGULAR_VELOCITY,
    ("roll", "pitch", *fields.TWIST, *fields.ACCELERATION),
)
DISTANCE = Sensing(sensing.distance, ("range",), fields.POSE)
SIGHTING = Sensing(sensing.sighting, fields.SIGHTING, fields.POSE)


class Response(NamedTuple):
    """How one axis follows a commanded velocity."""

    gain: float
    limit: float
    brake_gain: float
    brake_limit: float


class Robot:
    """One of `ROBOT_MODELS`. The inertial model needs six bias states appended first."""

    def __init__(self, name: str, gravity: float = STANDARD_GRAVITY) -> None:
        self.name, self.gravity = name, gravity
        self.felt: set[str] = set()
        """The accelerations that a sensor measures."""
        self.units: dict[str, tuple[int, int]] = {}
        self.is_planar, self.is_inertial = name == "planar", name == "inertial"
        if self.is_planar:
            self.space = Product(Vector("px", "py"), Angle("yaw"), Vector(*fields.PLANAR[3:]))
        else:
            rest = fields.WORLD_VELOCITY if self.is_inertial else fields.TWIST + fields.ACCELERATION
            self.space = Product(Vector(*fields.POSITION), Rotation(), Vector(*rest))
        self.moving_states = tuple(name for name in self.space.names if name not in fields.POSE)

    def has(self, field: str) -> bool:
        """Say whether a sensor's field means anything to this model."""
        return not self.is_planar or field in (*fields.PLANAR, "range", "bearing")

    def _head(self, imu_position: Triple) -> list[float]:
        units = [self.units.get(axis, (-1, -1))[0] for axis in (*fields.TWIST, "slip")]
        felt = [axis in self.felt for axis in fields.ACCELERATION]
        return [ROBOT_MODELS.index(self.name), self.gravity, *imu_position, *units, *felt]

    def in_sensor_units(self, process: ProcessModel, states: Mapping[str, str]) -> ProcessModel:
        """Keep axes of the twist times these scale states, and turned by the one for "slip"."""
        if not states:
            return process
        space = process.space
        self.units = {axis: (space.stored_index(s), space.index(s)) for axis, s in states.items()}
        head = self._head(rot.ZERO)
        parameters = np.concatenate([head, process.parameters[len(head) :]])
        return process.without_jacobian().changed(parameters=parameters)

    def in_true_units(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Return the state with true velocities and accelerations."""
        mean, jacobian, space = mean.copy(), np.eye(len(covariance)), self.space
        for axis, (stored, column) in self.units.items():
            for name in (name for name in (axis, f"a{axis[1:]}") if name in space.names):
                place, row = space.stored_index(name), space.index(name)
                mean[place] /= mean[stored]
                jacobian[row, row], jacobian[row, column] = (
                    np.array([1, -mean[place]]) / mean[stored]
                )
        if "slip" in self.units:
            stored, column = self.units["slip"]
            turn = rotation_matrix(rot.about_z(mean[stored]))[:2, :2]
            for first in ("vx", "ax"):
                place, row = space.stored_index(first), space.index(first)
                x, y = mean[place : place + 2] = turn @ mean[place : place + 2]
                jacobian[row : row + 2] = turn @ jacobian[row : row + 2]
                jacobian[row : row + 2, column] = -y, x
        return mean, jacobian @ covariance @ jacobian.T

    def process(
        self, noise: Array, responses: Mapping[str, Response], scales_with_speed: bool = False
    ) -> ProcessModel:
        """Return the process, given its noise per second and the axes that follow a command."""
        step, jacobian = {
            "planar": (motion.planar_step, motion.planar_jacobian),
            "rigid_body": (motion.rigid_body_step, motion.rigid_body_jacobian),
            "inertial": (motion.inertial_step, motion.inertial_jacobian),
        }[self.name]
        command = [value for axis in fields.TWIST for value in responses.get(axis, (0.0,) * 4)]
        process = ProcessModel(
            step,
            motion.scale_pose_noise if scales_with_speed else noise,
            states=self.space,
            jacobian=None if responses or self.felt else jacobian,
            parameters=self._head(rot.ZERO) + command,
            noise_per_second=True,
            max_step=_MAX_STEP,
        )
        return process.changed(noise=noise)

    def measurement(
        self,
        kind: Sensing,
        selected: Sequence[str],
        *,
        scale_states: Mapping[str, int] | None = None,
        slip_state: int = -1,
        travel_state: int = -1,
    ) -> MeasurementModel:
        """Return the model of some axes, with unit noise. States are given by stored index."""
        parameters = [*self._head(rot.ZERO), *rot.ZERO, slip_state, travel_state]
        for field in selected:
            parameters += [kind.axes.index(field), (scale_states or {}).get(field, -1)]
        angles = (*fields.ORIENTATION, "bearing")
        outputs = Product(*(Angle(f) if f in angles else Vector(f) for f in selected))
        return MeasurementModel(kind.routine, 1.0, outputs=outputs, parameters=parameters)

    def coordinates_read(self, kind: Sensing) -> list[int]:
        if self.is_inertial and kind.reads != fields.POSE:
            return list(range(3, 15))
        units = [] if kind.reads == fields.POSE else [index for _, index in self.units.values()]
        return [index for index, name in enumerate(self.space.names) if name in kind.reads] + units

    def pose(self, mean: Array) -> tuple[Triple, Quaternion]:
        x, y, z, *attitude = mean[:7].tolist()
        if self.is_planar:
            return (x, y, 0.0), rot.about_z(z)
        return (x, y, z), tuple(attitude)

    def set_attitude(self, mean: Array, covariance: Array, attitude: Quaternion) -> None:
        """Give the state another attitude in place, and turn with it what is in world axes."""
        turn = rot.compose(attitude, rot.inverse(self.pose(mean)[1]))
        matrix = rotation_matrix(rot.about_z(rot.heading(turn)))
        jacobian = np.eye(len(covariance))
        if self.is_planar:
            mean[2], jacobian[:2, :2] = rot.heading(attitude), matrix[:2, :2]
        else:
            mean[3:7], jacobian[:3, :3], jacobian[3:6, 3:6] = attitude, matrix, matrix
        if self.is_inertial:
            mean[7:10], jacobian[6:9, 6:9] = matrix @ mean[7:10], matrix
        covariance[:] = jacobian @ covariance @ jacobian.T


def mounted(model: MeasurementModel, position: Triple, imu_position: Triple) -> MeasurementModel:
    """Return a measurement model for a sensor, and an inertial model's IMU, at these places."""
    parameters = model.parameters.copy()
    parameters[motion.IMU_POSITION : motion.IMU_POSITION + 3] = imu_position
    parameters[sensing.MOUNT_POSITION : sensing.MOUNT_POSITION + 3] = position
    return model.changed(parameters=parameters)


def with_imu_at(process: ProcessModel, position: Triple) -> ProcessModel:
    parameters = process.parameters.copy()
    parameters[motion.IMU_POSITION : motion.IMU_POSITION + 3] = position
    return process.changed(parameters=parameters)


def rotation_matrix(q: Quaternion) -> Array:
    axes = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    return np.array([rot.rotate(q, axis) for axis in axes]).T
