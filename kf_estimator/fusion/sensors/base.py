"""What all sensors share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from kf_estimator.core import Augmentation, MeasurementModel
from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.fusion.frames import SAME, FrameTree, Transform
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.channel import USUAL_TAIL, Channel, has_default_gate
from kf_estimator.fusion.settings import OTHERS, SECOND, ConfigError, Settings, suggest
from kf_estimator.models import fields
from kf_estimator.models.robot import Robot, Sensing

_MOST_RADIANS = 6.3
_FRD = Transform(rotation=(1.0, 0.0, 0.0, 0.0))
_NED = Transform(rotation=(math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0))


@dataclass
class Surroundings:
    """What is known of the robot's build and of its world, apart from time."""

    frames: FrameTree = field(default_factory=FrameTree)
    datum: Datum | None = None
    landmarks: Mapping[str, Triple] = field(default_factory=dict)


class Sensor:
    """Turns one source's readings into updates of a track.

    A sensor keeps nothing that depends on earlier readings: that goes in the track's `memory`,
    so that it is rewound with the rest.
    """

    readings: ClassVar[tuple[type, ...]]
    starts_estimate: ClassVar[bool] = True

    def __init__(self, name: str, config: Settings) -> None:
        self.name, self.config, self.settings = name, config, config.sensors[name]
        self.offset = round(self.settings.time_offset * SECOND)
        self.channels: list[Channel] = []
        self.priors: dict[str, calibration.Prior] = {}
        self.observes: frozenset[str] = frozenset()
        """The states that it tells of directly."""
        self.is_global = False
        """Whether it ties the robot to the world, so that the estimate may jump."""

    def error(self, key: str, problem: str) -> ConfigError:
        return ConfigError(f"sensors.{self.name}.{key}", problem)

    def attach(self, system: Augmentation) -> None:
        """Make its channels. All sensors' calibration states are in the system by now."""

    def prepare(self, reading: Any, stamp: int, track: Any) -> None:
        """Do what must precede the prediction to the reading's stamp."""

    def fuse(self, reading: Any, stamp: int, track: Any) -> None:
        raise NotImplementedError

    def _with_additive_states(
        self, system: Augmentation, model: MeasurementModel
    ) -> MeasurementModel:
        for output in model.space.names:
            for state in (
                f"{output}_bias",
                f"{output}_drift",
                "heading_offset" * (output == "yaw"),
            ):
                if state in self.priors:
                    model = system.add_to(model, output, f"{self.name}.{state}")
        return model

    def _check_keys(self, names: Sequence[str]) -> None:
        """Refuse a number for a field that the sensor does not have."""
        known = [
            *names,
            OTHERS,
            *(fields.GROUP_OF[name] for name in names if name in fields.GROUP_OF),
        ]
        for key in ("noise", "noise_scale", "noise_floor", "gate_sigmas", "gain", "limit"):
            given = getattr(self.settings, key)
            for name in given if isinstance(given, Mapping) else ():
                if name not in known:
                    raise self.error(f"{key}.{name}", f"no such field; {suggest(name, known)}")


class RobotSensor(Sensor):
    """A sensor that is mounted on one of the robot models."""

    offers: ClassVar[tuple[str, ...]]
    defaults: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, name: str, config: Settings, robot: Robot, surroundings: Surroundings
    ) -> None:
        super().__init__(name, config)
        settings = self.settings
        self.robot, self.surroundings = robot, surroundings
        self._is_ned = settings.convention == "ned"
        if any(abs(angle) > _MOST_RADIANS for angle in settings.mount[3:]):
            raise self.error("mount", "its roll, pitch and yaw are in radians, not degrees")
        self._mount = Transform.from_xyz_rpy(settings.mount) if settings.mount else None
        self.chosen = settings.fields or tuple(filter(robot.has, self._default_fields()))
        self.fields = self._fused_fields()
        self.observes = frozenset(self.fields)
        self._check_keys(self.offers)
        if settings.mode != "absolute" and not self.takes_modes():
            raise self.error("mode", f"only a pose can be {settings.mode}, and this fuses none")
        words = calibration.offered(settings.type, self.calibrated_fields())
        self.priors = calibration.priors(name, settings, words, self._always_estimated())

    def _default_fields(self) -> tuple[str, ...]:
        return self.defaults or self.offers

    def calibrated_fields(self) -> Sequence[str]:
        return self.fields

    def _always_estimated(self) -> Sequence[str]:
        return ()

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

    def add_channel(
        self,
        system: Augmentation,
        part: str,
        kind: Sensing,
        axes: Sequence[str],
        *,
        names: Sequence[str] = (),
        observes: Sequence[str] = (),
        travel: Sequence[str] = (),
    ) -> Channel | None:
        """Make a channel for those of the axes that are fused, if any."""
        selected = [
            axis for axis, name in zip(axes, names or axes, strict=True) if name in self.fields
        ]
        if not selected:
            return None
        space = system.process.space
        own = {state: f"{self.name}.{state}" for state in self.priors}
        stored = {state: space.stored_index(name) for state, name in own.items()}
        model = self.robot.measurement(
            kind,
            selected,
            scale_states={axis: stored.get(f"{axis}_scale", -1) for axis in selected},
            slip_state=stored.get("slip", -1),
            travel_state=space.stored_index(travel[0]) if travel else -1,
        )
        reads = [*self.robot.coordinates_read(kind), *map(space.index, [*own.values(), *travel])]
        model = self._with_additive_states(system, model).reading_only(reads)
        settings = self.settings
        if self.robot.is_inertial and has_default_gate(settings) and settings.tail is None:
            # An IMU drifts so fast that one fix lost to a bump puts the next outside the gate too.
            settings = replace(settings, tail=USUAL_TAIL)
        channel = Channel(
            *(f"{self.name}/{part}", settings, model, axes),
            kind=kind,
            names=names,
            chosen=self.chosen,
            observes=observes,
        )
        self.channels.append(channel)
        return channel

    def mount(self, frame: str, stamp: int) -> Transform:
        """Return the sensor's pose on the base."""
        mount, base = self._mount, self.config.base_frame
        if mount is None:
            frame = self.settings.frame or frame or base
            mount = SAME if frame == base else self.surroundings.frames.lookup(base, frame, stamp)
        if mount is None:
            known = self.surroundings.frames.describe()
            raise Unusable(Problem.NO_TRANSFORM, f"{base} -> {frame}; {known}")
        return mount.then(_FRD) if self._is_ned else mount

    def world(self, frame: str, stamp: int) -> Transform:
        """Return the pose of a message's frame in the estimate's world."""
        world, frames = self.config.world, self.surroundings.frames
        found = SAME if frame in ("", world) else frames.lookup(world, frame, stamp)
        if found is None:
            raise Unusable(Problem.NO_WORLD_TRANSFORM, f"{world} -> {frame}; {frames.describe()}")
        return found.then(_NED) if self._is_ned else found


def unit(q: Quaternion) -> Quaternion:
    norm = math.hypot(*q)
    if not 0.5 < norm < 2.0:
        raise Unusable(Problem.BAD_QUATERNION, f"its length is {norm:g}")
    return q if abs(norm - 1) < 1e-9 else rot.normalized(q)


def turned(q: Quaternion, vector: Triple) -> Triple:
    """Rotate, unless there is no need: that would spread one NaN over all three axes."""
    return vector if q == rot.IDENTITY else rot.rotate(q, vector)
