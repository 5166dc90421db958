"""A user's own kind of sensor on a robot model, as `type: my_package.module:MySensor` names it."""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from kf_estimator.core import Augmentation, MeasurementModel, ModelError, Vector
from kf_estimator.core import rotations as rot
from kf_estimator.core.arrays import Array
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import RosMessage, Sample, header_of
from kf_estimator.fusion.sensors.mounted import RobotSensor, placed
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.fusion.settings import suggest
from kf_estimator.models import fields
from kf_estimator.models.sensing import Sensing
from kf_estimator.models.sensing.own import Motion, through_motion
from kf_estimator.models.sensing.selection import MOST_OUTPUTS

_MOTION = (Vector(Motion.WIDTH),) * 2  # the domain of a user's function
_STATES = fields.POSE + fields.TWIST
_ROTATION_SIZE = len(rot.IDENTITY)


class SensorKind:
    """Subclass it, set the attributes and write the two functions.

    Mounts, noise, gates, calibration, health and tuning then work as for any other sensor.
    """

    message: ClassVar[str]
    """Its type, such as sensor_msgs/msg/Range."""
    noise: ClassVar[Mapping[str, float]]
    """Its fields in their order, at most six, each with the sigma for a sample that states none."""
    observes: ClassVar[Sequence[str]]
    """The robot's states that it tells of, such as pz or vx."""
    angles: ClassVar[Sequence[str]] = ()
    """The fields that wrap at ±π."""
    arguments: ClassVar[int] = 0
    """How many numbers of each sample `expect` needs."""

    @staticmethod
    def read(message: RosMessage) -> Sample | None:
        """Return what a message says, or None if that is nothing."""
        raise NotImplementedError

    @staticmethod
    def expect(motion: Motion, arguments: Array) -> Sequence[float] | Array | float:
        """Return what the sensor would read. It is compiled, if numba can."""
        raise NotImplementedError


class OwnSensor(RobotSensor):
    readings = (Sample,)
    is_gated = True
    kind: ClassVar[type[SensorKind]]
    function: ClassVar[MeasurementModel]

    @property
    def measured(self) -> set[str]:
        return set(filter(self.robot.has, self.kind.observes))

    def attach(self, system: Augmentation) -> None:
        at_rest, arguments = Motion.vector(orientation=rot.IDENTITY), np.ones(self.kind.arguments)
        try:
            self.function.check_at(_MOTION, at_rest + 1e-3, arguments, 0.0, 0.0)
        except ModelError as error:
            raise self.error("type", str(error)) from None
        self.observes = frozenset(self.measured)
        self.is_global = not self.observes.isdisjoint(("px", "py", "yaw"))
        kind = Sensing(through_motion, None, self.offers, _STATES, _ROTATION_SIZE + len(arguments))
        channel = self.add_channel(
            system, "values", self._values, kind, self.offers, observes=[*self.observes]
        )
        channel.loosens = self.observes.intersection(fields.POSE) | (
            {"yaw"} if self.is_global else set()
        )

    def _model(
        self, kind: Sensing, selected: Sequence[str], scales: Sequence[int], slip: int, travel: int
    ) -> MeasurementModel:
        address = self.function.native(_MOTION).address
        return self.robot.measurement(
            kind, selected, scales, inner_model=address, angles=self.kind.angles
        )

    def sample(self, message: RosMessage) -> Sample:
        """Return what the user's `read` makes of a message, with its header's stamp and frame."""
        try:
            sample = self.kind.read(message)
            if sample is not None:
                values, variances, arguments = (
                    tuple(map(float, np.ravel(each))) for each in sample[:3]
                )
        except Exception as error:
            name = self.kind.read.__qualname__
            raise Unusable(
                Problem.MALFORMED, f"{name} raised {type(error).__name__}: {error}"
            ) from None
        if sample is None:
            raise Unusable(Problem.EMPTY)
        stamp, frame = header_of(message)
        return Sample(values, variances, arguments, sample.stamp or stamp, sample.frame or frame)

    def _values(self, sample: Sample, stamp: int) -> Content:
        size, count = len(self.offers), self.kind.arguments
        if (len(sample.values), len(sample.arguments), len(sample.variances) or size) != (
            size,
            count,
            size,
        ):
            raise Unusable(
                Problem.MALFORMED, f"it takes {size} values and {count} arguments: {sample}"
            )
        place, turn = self.mount(sample.frame, stamp)
        stated = tuple(np.diag(sample.variances).ravel().tolist()) if sample.variances else None
        return sample.values, stated, placed(place), turn + sample.arguments


@functools.cache
def load_kind(spec: str) -> type[OwnSensor]:
    """Import `module:Class`. This runs the user's code."""
    module, _, name = spec.partition(":")
    try:
        kind = getattr(importlib.import_module(module), name)
        if not issubclass(kind, SensorKind):
            raise TypeError("it is no kf_estimator.SensorKind")
        offers, message, observes = tuple(kind.noise), kind.message, tuple(kind.observes)
    except Exception as error:
        hint = "; is its package installed and sourced?" if isinstance(error, ImportError) else ""
        raise ValueError(f"loading {spec} raised {type(error).__name__}: {error}{hint}") from error
    if not 0 < len(offers) <= MOST_OUTPUTS or not all(
        0 < s < math.inf for s in kind.noise.values()
    ):
        raise ValueError(f"{spec}.noise must give 1 to {MOST_OUTPUTS} fields a positive sigma")
    for state in set(observes).difference(_STATES):
        raise ValueError(f"{spec}.observes has {state}; {suggest(state, _STATES)}")
    members = {
        "kind": kind,
        "messages": (message if message.count("/") > 1 else message.replace("/", "/msg/"),),
        "offers": offers,
        "usual_noise": dict(kind.noise),
        "function": MeasurementModel(_of_numbers(kind.expect), 1.0, outputs=offers),
    }
    return type(name, (OwnSensor,), members)


def _of_numbers(expect: Callable[[Motion, Array], object]) -> Callable[[Array, Array], object]:
    def function(x: Array, u: Array) -> object:
        return expect(Motion(x), u)

    function.__qualname__ = expect.__qualname__  # which errors name
    return function
