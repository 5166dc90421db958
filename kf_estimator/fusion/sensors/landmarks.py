"""Ranges to known beacons, and sightings of known landmarks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import PointReading, RangeReading
from kf_estimator.fusion.sensors.base import Surroundings, require_below
from kf_estimator.fusion.sensors.calibration import Prior
from kf_estimator.fusion.sensors.mounted import RobotSensor, placed, turned
from kf_estimator.fusion.sensors.parts import Content, Reader
from kf_estimator.fusion.settings import ConfigError, Settings, suggest
from kf_estimator.models import fields, sensing
from kf_estimator.models.robot import Robot

_BEACON_BIAS = Prior(0.0, 0.15, 1e-4)  # an antenna's delay, uncalibrated


class BeaconSensor(RobotSensor):
    is_gated = True

    def _attach(self, system: Augmentation, read: Reader, kind: sensing.Sensing) -> None:
        if not self.surroundings.landmarks:
            raise ConfigError(
                "landmarks", f"{self.name} needs them; list them or set landmarks_file"
            )
        self.is_global = True
        self.observes = frozenset(["px", "py", *["pz"] * ("height" in self.fields)])
        part = self.settings.type
        first = next((state for state in self.priors if state.startswith("beacon_")), "")
        given = system, part, read, kind, self.offers
        self.add_channel(*given, observes=[*self.observes], first_state=first)

    def _landmark(self, name: str) -> Triple:
        known = self.surroundings.landmarks
        place = known.get(name.lstrip("/"))
        if place is None:
            raise Unusable(Problem.UNKNOWN_LANDMARK, f"{name!r}; {suggest(name, known)}")
        return place


class RangeSensor(BeaconSensor):
    readings = (RangeReading,)
    messages = ("sensor_msgs/msg/Range",)
    offers = ("range",)

    def __init__(
        self, name: str, config: Settings, surroundings: Surroundings, robot: Robot
    ) -> None:
        super().__init__(name, config, surroundings, robot)
        self._numbers = {beacon: k for k, beacon in enumerate(surroundings.landmarks)}
        biases = self._calibration_words()["beacon_bias"]
        if not self.priors.keys().isdisjoint(biases):  # then the model needs all, in their order
            own = {state: self.priors.pop(state, Prior(0.0, 0.0)) for state in biases}
            self.priors |= own

    @classmethod
    def usual_prior(cls, state: str) -> Prior:
        return _BEACON_BIAS if state.startswith("beacon_") else super().usual_prior(state)

    def _calibration_words(self) -> dict[str, list[str]]:
        biases = [f"beacon_{name}_bias" for name in self.surroundings.landmarks]
        each = {state: [state] for state in biases}
        return super()._calibration_words() | {"beacon_bias": biases} | each

    def attach(self, system: Augmentation) -> None:
        self._attach(system, self._range, sensing.DISTANCE)

    def _range(self, reading: RangeReading, stamp: int) -> Content:
        beacon = self._landmark(reading.landmark)
        if not reading.range >= 0:
            raise Unusable(Problem.BAD_VALUE, f"the range is {reading.range:g}")
        geometry = placed(self.mount("", stamp).translation)
        number = self._numbers[reading.landmark.lstrip("/")]
        return (reading.range,), (reading.variance,), geometry, (*beacon, number)


class LandmarkSensor(BeaconSensor):
    """Each sighting is a point in the sensor's frame."""

    readings = (PointReading,)
    messages = ("geometry_msgs/msg/PointStamped",)
    offers = fields.SIGHTING
    usual_noise: ClassVar[Mapping[str, float]] = {"range": 0.1}

    def attach(self, system: Augmentation) -> None:
        self._attach(system, self._sighting, sensing.SIGHTING)

    def _sighting(self, reading: PointReading, stamp: int) -> Content:
        landmark = self._landmark(reading.landmark)
        place, turn = self.mount(reading.frame, stamp)
        require_below(1e8, reading.point, "the point")
        x, y, z = turned(turn, reading.point)
        return (math.hypot(x, y), math.atan2(y, x), z), None, placed(place), landmark
