"""A raw magnetometer. It gives the heading, and learns its hard iron and the local field."""

from __future__ import annotations

import math

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import MagneticReading
from kf_estimator.fusion.rows import FieldMemory
from kf_estimator.fusion.sensors.base import Surroundings
from kf_estimator.fusion.sensors.calibration import Prior, words_for
from kf_estimator.fusion.sensors.mounted import RobotSensor, turned
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.fusion.settings import Settings
from kf_estimator.models import fields, sensing
from kf_estimator.models.robot import Robot
from kf_estimator.models.sensing.magnetic import EarthField

EARTH_STATES = tuple(EarthField.__annotations__)
IRON_STATES = tuple(f"{name}_bias" for name in fields.MAGNETIC_FIELD)
SMALL_IRON = 1e-7
"""What is left after a calibration. More is found by `policies.swinging`."""

_STRONGEST = 5e-3  # tesla: a hundred times the Earth's, and beyond any such sensor's range
_PLACING = ("gnss", "gnss_velocity", "position", "pose", "range", "landmark")
_PRIORS = {
    "north_field": Prior(2.2e-5, 9e-6, 2e-8),
    "down_field": Prior(0.0, 5e-5, 2e-8),
    "declination": Prior(0.0, 0.2),
    # Iron in floors and walls bends the field by a degree or so, from one place to the next.
    "declination_drift": Prior(0.0, 0.025, time=10.0),
    "lag": Prior(0.0, 0.01),
}
_HARD_IRON = Prior(0.0, 1.5e-5, 1e-9)


class MagnetometerSensor(RobotSensor):
    readings = (MagneticReading,)
    messages = ("sensor_msgs/msg/MagneticField",)
    offers = fields.MAGNETIC_FIELD
    always_estimated = EARTH_STATES + IRON_STATES

    def __init__(
        self, name: str, config: Settings, surroundings: Surroundings, robot: Robot
    ) -> None:
        super().__init__(name, config, surroundings, robot)
        settings, self.observes, self.is_global = self.settings, frozenset({"yaw"}), True
        if self.fields != self.offers:
            raise self.error("fields", "a magnetometer needs all three of its axes")
        is_placed = any(
            each.type in _PLACING and each.mode == "absolute" for each in config.sensors.values()
        )
        is_learnt = "declination" in settings.estimate or (
            is_placed and settings.declination is None
        )
        prior = self.priors["declination"]
        self.priors["declination"] = prior._replace(
            value=prior.value if settings.declination is None else settings.declination,
            sigma=prior.sigma * is_learnt,
        )
        # With nothing else to show the heading, a wide prior would learn the room's field as iron.
        for state in () if is_placed else IRON_STATES:
            if (given := settings.calibration.get(state)) is None or given.sigma is None:
                self.priors[state] = self.priors[state]._replace(sigma=SMALL_IRON)
        self._soft_iron = list(zip(*[iter(settings.soft_iron)] * 3, strict=True))

    @classmethod
    def usual_prior(cls, state: str) -> Prior:
        return _PRIORS.get(state, _HARD_IRON)

    @property
    def measured(self) -> set[str]:
        return {"yaw"}

    def _calibration_words(self) -> dict[str, list[str]]:
        return words_for("bias", self.offers) | {name: [name] for name in EARTH_STATES}

    def attach(self, system: Augmentation) -> None:
        given = system, "field", self._field, sensing.FIELD, self.offers
        channel = self.add_channel(*given, observes=["yaw"], first_state=EARTH_STATES[0])
        channel.anchors, channel.memory = True, FieldMemory

    def _field(self, reading: MagneticReading, stamp: int) -> Content:
        field, turn = reading.field, self.mount(reading.frame, stamp).rotation
        if self._soft_iron:
            x, y, z = (rot.dot(row, field) for row in self._soft_iron)
            field = x, y, z
        if not 0 < (strength := math.hypot(*field)) < _STRONGEST:
            remedy = "; it must be in tesla, which soft_iron can scale it to" * (strength > 0)
            raise Unusable(Problem.BAD_VALUE, f"the field is {strength:.3g}{remedy}")
        return turned(turn, field), reading.covariance, rot.ZERO + turn + turn, rot.ZERO * 2
