"""A sensor on one of the robot models: its fields, its mount and its channels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

from kf_estimator.core import Augmentation, MeasurementModel
from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.frames import SAME, Transform
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.base import Sensor, Surroundings
from kf_estimator.fusion.sensors.parts import Channel, Reader
from kf_estimator.fusion.settings import Settings, suggest
from kf_estimator.models import fields
from kf_estimator.models.layouts import NO_STATE
from kf_estimator.models.robot import Robot
from kf_estimator.models.sensing import Sensing

_MOST_RADIANS = 6.3
_MOST_MOUNTS = 100
_FRD = Transform(rotation=(1.0, 0.0, 0.0, 0.0))
_NED = Transform(rotation=(math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0))


class RobotSensor(Sensor):
    offers: ClassVar[tuple[str, ...]]
    defaults: ClassVar[tuple[str, ...]] = ()
    always_estimated: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, name: str, config: Settings, surroundings: Surroundings, robot: Robot
    ) -> None:
        super().__init__(name, config, surroundings)
        settings = self.settings
        self.robot = robot
        self.is_ned = settings.convention == "ned"
        if any(abs(angle) > _MOST_RADIANS for angle in settings.mount[3:]):
            raise self.error("mount", "its roll, pitch and yaw are in radians, not degrees")
        self._mount = Transform.from_xyz_rpy(settings.mount) if settings.mount else None
        self._fixed_mounts = surroundings.frames.memo()
        self.chosen = settings.fields or tuple(filter(robot.has, self.defaults or self.offers))
        self.fields = self._fused_fields()
        self.observes = frozenset(self.fields)
        self._check_keys(self.offers)
        if settings.mode != "absolute" and not self.takes_modes():
            raise self.error("mode", f"only a pose can be {settings.mode}, and this fuses none")
        self.priors = calibration.priors(
            name, settings, self._calibration_words(), self.usual_prior, self.always_estimated
        )

    @property
    def measured(self) -> set[str]:
        return set(self.calibrated_fields())

    def calibrated_fields(self) -> Sequence[str]:
        return self.fields

    def _calibration_words(self) -> dict[str, list[str]]:
        return calibration.offered(self.calibrated_fields())

    def takes_modes(self) -> bool:
        return False

    def _fused_fields(self) -> tuple[str, ...]:
        chosen, is_in_sensor_axes = self.chosen, self.settings.axes == "sensor"
        for name in chosen:
            if name not in self.offers:
                hint = f"write p{name}" if name in ("x", "y", "z") else suggest(name, self.offers)
                raise self.error(
                    "fields", f"this {self.settings.type} sensor has no {name}; {hint}"
                )
            if not (self.robot.has(name) or (is_in_sensor_axes and name not in fields.POSE)):
                raise self.error("fields", f"the planar model has no {name}; use rigid_body")
        if is_in_sensor_axes:  # which of the base's axes they are depends on the mount
            groups = {fields.GROUP_OF.get(name) for name in chosen if name not in fields.POSE}
            chosen += tuple(f for f in self.offers if fields.GROUP_OF.get(f, f) in groups)
        fused = tuple(name for name in self.offers if name in chosen and self.robot.has(name))
        if not fused:
            raise self.error("type", f"the planar model has no use for a {self.settings.type}")
        return fused

    def fuses(self, names: Sequence[str]) -> bool:
        return any(name in self.fields for name in names)

    def add_channel(
        self,
        system: Augmentation,
        part: str,
        read: Reader,
        kind: Sensing,
        axes: Sequence[str],
        *,
        names: Sequence[str] = (),
        observes: Sequence[str] = (),
        travel: Sequence[str] = (),
        first_state: str = "",
        fused: Sequence[str] = (),
    ) -> Channel:
        """Make a channel for those of the axes that are `fused`, by default the sensor's fields.

        Its model finds a run of states from `first_state` on, or from the first of `travel`.
        """
        pairs = zip(axes, names or axes, strict=True)
        selected = [axis for axis, name in pairs if name in (fused or self.fields)]
        space = system.process.space
        own = {state: f"{self.name}.{state}" for state in self.priors}
        stored = {state: space.stored_index(name) for state, name in own.items()}
        model = self._model(
            kind,
            selected,
            [stored.get(f"{axis}_scale", NO_STATE) for axis in selected],
            stored.get("slip", NO_STATE),
            space.stored_index(travel[0]) if travel else stored.get(first_state, NO_STATE),
        )
        reads = [*self.robot.coordinates_read(kind), *map(space.index, [*own.values(), *travel])]
        channel = Channel(
            f"{self.name}/{part}",
            read,
            self._with_default_gate(drifts_fast=self.robot.is_inertial),
            self._with_additive_states(system, model).reading_only(reads),
            axes,
            self.usual_sigma,
            kind=kind,
            names=names,
            chosen=self.chosen,
            observes=observes,
        )
        channel.travel = travel
        self.parts.append(channel)
        return channel

    def _model(
        self, kind: Sensing, selected: Sequence[str], scales: Sequence[int], slip: int, travel: int
    ) -> MeasurementModel:
        return self.robot.measurement(kind, selected, scales, slip, travel)

    def mount(self, frame: str, stamp: int) -> Transform:
        """Return the sensor's pose on the base."""
        return self._fixed_mounts.get(frame) or self._look_up_mount(frame, stamp)

    def _look_up_mount(self, stated: str, stamp: int) -> Transform:
        frames, base = self.surroundings.frames, self.config.base_frame
        frame = self.settings.frame or stated or base
        mount = self._mount or (SAME if frame == base else frames.lookup(base, frame, stamp))
        if mount is None and self.robot.is_attitude and base not in frames.parents().values():
            own = self.surroundings.own_frame = self.surroundings.own_frame or frame
            mount = frames.lookup(own, frame, stamp) or SAME  # one board, unless TF says more
        if mount is None:
            raise Unusable(Problem.NO_TRANSFORM, f"{base} -> {frame}; {frames.describe()}")
        mount = mount.then(_FRD) if self.is_ned else mount
        is_fixed = self._mount or frame in (base, self.surroundings.own_frame)
        is_fixed = is_fixed or frames.is_fixed(base, frame)
        if is_fixed and len(self._fixed_mounts) < _MOST_MOUNTS:
            self._fixed_mounts[stated] = mount
        return mount

    def world(self, frame: str, stamp: int) -> Transform:
        """Return the pose of a message's frame in the estimate's world."""
        frames, found = self.surroundings.frames, SAME
        if frame and frame != (world := self.config.world):
            if (looked_up := frames.lookup(world, frame, stamp)) is None:
                raise Unusable(
                    Problem.NO_WORLD_TRANSFORM, f"{world} -> {frame}; {frames.describe()}"
                )
            found = looked_up
        return found.then(_NED) if self.is_ned else found


def unit(q: Quaternion) -> Quaternion:
    norm = math.hypot(*q)
    if not 0.5 < norm < 2.0:
        raise Unusable(Problem.BAD_QUATERNION, f"its length is {norm:g}")
    return q if abs(norm - 1) < 1e-9 else rot.normalized(q)


def turned(q: Quaternion, vector: Triple) -> Triple:
    """Rotate, unless there is no need: that would spread one NaN over all three axes."""
    return vector if q == rot.IDENTITY else rot.rotate(q, vector)


def placed(position: Triple) -> tuple[float, ...]:
    """Return the geometry of a sensor whose stated covariance needs no turning."""
    return position + rot.IDENTITY + rot.IDENTITY
