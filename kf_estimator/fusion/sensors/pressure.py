"""Pressure as a height: below the water's surface, or in the air."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from kf_estimator.core import Augmentation
from kf_estimator.fusion.problems import Problem, Unusable
from kf_estimator.fusion.readings import PressureReading
from kf_estimator.fusion.sensors.calibration import words_for
from kf_estimator.fusion.sensors.mounted import RobotSensor, placed
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.fusion.sensors.position import NO_ATTITUDE
from kf_estimator.models import sensing


class DepthSensor(RobotSensor):
    """The surface is at z = 0."""

    readings = (PressureReading,)
    messages = ("sensor_msgs/msg/FluidPressure",)
    offers = ("pz",)

    def _calibration_words(self) -> dict[str, list[str]]:
        return words_for("bias", self.offers) | super()._calibration_words()

    def attach(self, system: Augmentation) -> None:
        channel = self.add_channel(system, "height", self._read, sensing.POSE, self.offers)
        channel.anchors = not self.always_estimated

    def _height(self, pressure: float) -> tuple[float, float]:
        """Return the height, and how it changes with the pressure."""
        slope = -1 / (self.settings.fluid_density * self.robot.gravity)
        return slope * (pressure - self.settings.surface_pressure), slope

    def _read(self, reading: PressureReading, stamp: int) -> Content:
        if not 0 <= reading.pressure < 2e8:
            raise Unusable(Problem.BAD_VALUE, f"the pressure is {reading.pressure:g} Pa")
        height, slope = self._height(reading.pressure)
        geometry = placed(self.mount(reading.frame, stamp).translation)
        return (height,), (slope**2 * reading.variance,), geometry, NO_ATTITUDE


class BarometerSensor(DepthSensor):
    """In the standard atmosphere; a bias state takes up the weather."""

    usual_noise: ClassVar[Mapping[str, float]] = {"position": 0.5}
    always_estimated = ("pz_bias",)

    def _height(self, pressure: float) -> tuple[float, float]:
        if not 1e3 < pressure < 2e5:
            raise Unusable(Problem.BAD_VALUE, f"the pressure is {pressure:g}; it must be in Pa")
        ratio = (pressure / 101325.0) ** 0.190263
        return 44330.8 * (1 - ratio), -44330.8 * 0.190263 * ratio / pressure
