"""What all sensors share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from kf_estimator.core import Augmentation, MeasurementModel
from kf_estimator.fusion import rows
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import Reading, Triple
from kf_estimator.fusion.sensors import calibration
from kf_estimator.fusion.sensors.calibration import Prior
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.settings import (
    OTHERS,
    SECOND,
    ConfigError,
    SensorSettings,
    Settings,
    for_field,
    suggest,
)
from kf_estimator.models import fields

USUAL_TAIL = 5.0
_DEFAULT_GATE = 0.9999
# Sigmas to assume when a message states none: cautious, so that such a sensor cannot dominate.
_USUAL_NOISE = {
    "position": 0.1,
    "orientation": 0.05,
    "velocity": 0.05,
    "angular_velocity": 0.02,
    "acceleration": 0.3,
    "range": 0.3,
    "bearing": 0.03,
    "height": 0.3,
    "magnetic_field": 1e-6,
}


@dataclass
class Surroundings:
    """What is known of the robot's build and of its world, apart from time."""

    frames: FrameTree = field(default_factory=FrameTree)
    datum: Datum | None = None
    landmarks: Mapping[str, Triple] = field(default_factory=dict)
    own_frame: str = ""
    """The frame of an IMU that is its own base, having no other."""
    remarks: dict[tuple[str, Problem], str] = field(default_factory=dict)
    """By sensor and problem, what no record has room for, until health collects it."""
    is_reviewed: bool = True


class Sensor:
    """Turns one source's readings into rows.

    It keeps nothing of earlier readings. What a row needs of those is in its part's `memory`,
    which the track owns and rewinds.
    """

    readings: ClassVar[tuple[type, ...]]
    messages: ClassVar[tuple[str, ...]] = ()
    """The types that it takes; none if any will do."""
    usual_noise: ClassVar[Mapping[str, float]] = {}
    is_gated: ClassVar[bool] = False
    """Whether it has a gate unless the settings say otherwise."""
    starts_estimate: ClassVar[bool] = True

    def __init__(self, name: str, config: Settings, surroundings: Surroundings) -> None:
        self.name, self.config, self.settings = name, config, config.sensors[name]
        self.surroundings = surroundings
        self.offset = round(self.settings.time_offset * SECOND)
        self.parts: list[Part] = []
        self.priors: dict[str, Prior] = {}
        self.observes: frozenset[str] = frozenset()
        """The states that it tells of directly."""
        self.is_global = False
        """Whether it ties the robot to the world, so that the estimate may jump."""

    @classmethod
    def usual_sigma(cls, name: str) -> float:
        return for_field(cls.usual_noise, name, for_field(_USUAL_NOISE, name, 1.0))

    @classmethod
    def usual_prior(cls, state: str) -> Prior:
        return calibration.usual_prior(state)

    @classmethod
    def has_default_gate(cls, settings: SensorSettings) -> bool:
        return cls.is_gated and settings.gate is None and settings.gate_sigmas is None

    @classmethod
    def has_gate(cls, settings: SensorSettings) -> bool:
        is_given = bool(settings.gate_sigmas) or (settings.gate or 1.0) < 1
        return is_given or cls.has_default_gate(settings)

    @property
    def channels(self) -> list[Channel]:
        return [part for part in self.parts if isinstance(part, Channel)]

    @property
    def measured(self) -> set[str]:
        """The fields that it gives the robot's model."""
        return set(self.observes)

    def attach(self, system: Augmentation) -> None:
        """Make its parts. All sensors' calibration states are in the system by now."""
        raise NotImplementedError

    def rows(self, reading: Reading, stamp: int) -> bytes:
        """Return a row for each part. If one is unusable, the others still count."""
        made = b""
        for part in self.parts:
            try:
                made += part.row(stamp, part.read(reading, stamp))
            except Unusable as unusable:
                if unusable.problem is not Problem.EMPTY:
                    self.remark(unusable.problem, unusable.detail)
                if part.role == rows.SAMPLE:  # without which the sensor must not seem alive
                    return b"".join(each.refusal(stamp, unusable.problem) for each in self.parts)
                made += part.refusal(stamp, unusable.problem)
        return made

    def remark(self, problem: Problem, detail: str) -> None:
        self.surroundings.remarks[self.name, problem] = detail

    def error(self, key: str, problem: str) -> ConfigError:
        return ConfigError(f"sensors.{self.name}.{key}", problem)

    def _with_default_gate(self, *, drifts_fast: bool = False) -> SensorSettings:
        settings = self.settings
        if not self.has_default_gate(settings):
            return settings
        # An IMU drifts so fast that one fix lost to a bump puts the next outside the gate too.
        tail = settings.tail or (USUAL_TAIL if drifts_fast else None)
        return replace(settings, gate=_DEFAULT_GATE, tail=tail)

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
        noises = ("noise", "noise_scale", "noise_floor", "noise_growth")
        for key in (*noises, "gate_sigmas", "gain", "limit"):
            given = getattr(self.settings, key)
            for name in given if isinstance(given, Mapping) else ():
                if name not in known:
                    raise self.error(f"{key}.{name}", f"no such field; {suggest(name, known)}")


def require_below(limit: float, values: Sequence[float], what: str) -> None:
    if not math.hypot(*values) < limit:
        raise Unusable(Problem.BAD_VALUE, f"{what} is {values}")
