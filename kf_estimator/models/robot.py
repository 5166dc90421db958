"""A robot model: its states, its process, and measurement models that fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.core import Angle, MeasurementModel, ProcessModel, Product, Rotation, Vector
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models import fields, motion, strapdown
from kf_estimator.models.layouts import INERTIAL, NO_STATE, Build, Drive, Strapdown
from kf_estimator.models.sensing import Sensing
from kf_estimator.models.sensing.selection import MOST_OUTPUTS, Selection

ROBOT_MODELS = ("planar", "rigid_body", "inertial", "attitude")
STANDARD_GRAVITY = 9.80665

_MAX_STEP = 0.1  # seconds
_OUT_OF_PLANE = {*fields.POSE, *fields.TWIST, *fields.ACCELERATION, "height"} - {*fields.PLANAR}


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
        self.is_planar, self.is_inertial = name == "planar", name in ("inertial", "attitude")
        self.is_attitude = name == "attitude"
        """It is the inertial model, of which only the attitude is wanted."""
        if self.is_planar:
            self.space = Product(Vector("px", "py"), Angle("yaw"), Vector(*fields.PLANAR[3:]))
        else:
            rest = fields.WORLD_VELOCITY if self.is_inertial else fields.TWIST + fields.ACCELERATION
            self.space = Product(Vector(*fields.POSITION), Rotation(), Vector(*rest))
        self.moving_states = tuple(name for name in self.space.names if name not in fields.POSE)

    def has(self, field: str) -> bool:
        """Say whether a sensor's field means anything to this model."""
        return not self.is_planar or field not in _OUT_OF_PLANE

    def _build(self) -> dict[str, object]:
        *scales, slip = (self.units.get(axis, (NO_STATE,))[0] for axis in (*fields.TWIST, "slip"))
        return {
            "kind": INERTIAL if self.is_inertial else ROBOT_MODELS.index(self.name),
            "gravity": self.gravity,
            "velocity_scales": scales[:3],
            "rate_scales": scales[3:],
            "slip": slip,
            "felt": [axis in self.felt for axis in fields.ACCELERATION],
        }

    def in_sensor_units(self, process: ProcessModel, states: Mapping[str, str]) -> ProcessModel:
        """Keep axes of the twist times these scale states, and turned by the one for "slip"."""
        space, parameters = process.space, process.parameters.copy()
        self.units = {axis: (space.stored_index(s), space.index(s)) for axis, s in states.items()}
        parameters[: Build.WIDTH] = Build.vector(**self._build())
        if self.is_inertial:
            return process
        reads = [*range(self.space.dimension), *(index for _, index in self.units.values())]
        return process.changed(parameters=parameters).reading_only(reads)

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
        self,
        noise: Array,
        responses: Mapping[str, Response],
        scales_with_speed: bool = False,
        growths: Mapping[str, float] | None = None,
    ) -> ProcessModel:
        """Return the process, given its noise per second and the axes that follow a command.

        `growths` are the inertial model's, as `Strapdown` names them.
        """
        step, jacobian = {
            "planar": (motion.planar_step, motion.planar_jacobian),
            "rigid_body": (motion.rigid_body_step, motion.rigid_body_jacobian),
            "inertial": (strapdown.inertial_step, strapdown.inertial_jacobian),
        }["inertial" if self.is_inertial else self.name]
        by_axis = [responses.get(axis, Response(0.0, 0.0, 0.0, 0.0)) for axis in fields.TWIST]
        drive = dict(zip(Response._fields, zip(*by_axis, strict=True), strict=True))
        parameters = Drive.vector(**self._build(), **drive)
        varying = motion.scale_pose_noise if scales_with_speed else None
        if growths and any(growths.values()):
            parameters, varying = Strapdown.vector(**self._build(), **growths), strapdown.grow_noise
        process = ProcessModel(
            step,
            varying or noise,
            states=self.space,
            jacobian=jacobian,
            parameters=parameters,
            noise_per_second=True,
            max_step=_MAX_STEP,
        )
        return process.changed(noise=noise)

    def measurement(
        self,
        kind: Sensing,
        selected: Sequence[str],
        scale_states: Sequence[int] = (),
        slip_state: int = NO_STATE,
        travel_state: int = NO_STATE,
        *,
        inner_model: int = 0,
        angles: Sequence[str] = (*fields.ORIENTATION, "bearing"),
    ) -> MeasurementModel:
        """Return the model of some axes, with unit noise. States are given by stored index."""
        padding = [NO_STATE] * (MOST_OUTPUTS - len(selected))
        parameters = Selection.vector(
            **self._build(),
            axes=[kind.axes.index(field) for field in selected] + padding,
            scales=[*(scale_states or [NO_STATE] * len(selected)), *padding],
            own_slip=slip_state,
            travel=travel_state,
            inner_model=inner_model,
        )
        outputs = Product(*(Angle(f) if f in angles else Vector(f) for f in selected))
        model = MeasurementModel(
            kind.routine, 1.0, jacobian=kind.jacobian, outputs=outputs, parameters=parameters
        )
        return model.reading_only(self.coordinates_read(kind))

    def coordinates_read(self, kind: Sensing) -> list[int]:
        named = [index for index, name in enumerate(self.space.names) if name in kind.reads]
        if set(kind.reads) <= set(fields.POSE):
            return named
        if self.is_inertial:  # its motion is made of the attitude, the velocity and the biases
            return [*named, *range(3, 15)]
        return named + [index for _, index in self.units.values()]

    def pose(self, mean: Array) -> tuple[Triple, Quaternion]:
        x, y, z, qx, qy, qz, qw = mean[:7].tolist()
        if self.is_planar:
            return (x, y, 0.0), rot.about_z(z)
        return (x, y, z), (qx, qy, qz, qw)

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


def rotation_matrix(q: Quaternion) -> Array:
    axes = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    return np.array([rot.rotate(q, axis) for axis in axes]).T
