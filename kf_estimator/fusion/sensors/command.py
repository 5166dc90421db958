"""A commanded velocity: the input that the motion follows, not a measurement."""

from __future__ import annotations

from kf_estimator.core import Augmentation
from kf_estimator.fusion import rows
from kf_estimator.fusion.readings import TwistReading
from kf_estimator.fusion.sensors.base import require_below
from kf_estimator.fusion.sensors.mounted import RobotSensor
from kf_estimator.fusion.sensors.parts import AT_BASE, Content, Part
from kf_estimator.fusion.settings import for_field
from kf_estimator.models import fields
from kf_estimator.models.layouts import Command
from kf_estimator.models.robot import Response


class CommandSensor(RobotSensor):
    readings = (TwistReading,)
    messages = ("geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped")
    offers = fields.TWIST
    defaults = ("vx", "vyaw")
    starts_estimate = False

    def attach(self, system: Augmentation) -> None:
        if self.robot.is_inertial or self.priors:
            raise self.error(
                "type", "a command serves planar and rigid_body, and has no `estimate`"
            )
        self.parts.append(Part(self.name, rows.INPUT, self._command, range(Command.WIDTH)))

    def responses(self) -> dict[str, Response]:
        settings, responses = self.settings, {}
        for axis in self.fields:
            gain, limit = for_field(settings.gain, axis, 2.0), for_field(settings.limit, axis, 1.0)
            brake_gain = for_field(settings.brake_gain, axis, gain)
            brake_limit = for_field(settings.brake_limit, axis, limit)
            responses[axis] = Response(gain, limit, brake_gain, brake_limit)
        return responses

    def _command(self, reading: TwistReading, stamp: int) -> Content:
        command = reading.linear + reading.angular
        require_below(1e3, command, "the command")
        return (*command, 1.0), None, AT_BASE, ()
