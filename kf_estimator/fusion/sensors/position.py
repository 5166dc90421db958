"""The position of the sensor's `frame`, such as a total station's prism."""

from __future__ import annotations

from kf_estimator.core import Augmentation
from kf_estimator.core import rotations as rot
from kf_estimator.fusion.readings import PointReading
from kf_estimator.fusion.sensors.mounted import RobotSensor, turned
from kf_estimator.fusion.sensors.parts import Content
from kf_estimator.models import fields, sensing

NO_ATTITUDE = (0.0,) * sensing.POSE.arguments


class PositionSensor(RobotSensor):
    readings = (PointReading,)
    messages = ("geometry_msgs/msg/PointStamped",)
    offers = fields.POSITION
    is_gated = True

    def attach(self, system: Augmentation) -> None:
        self.is_global = True
        self.add_channel(system, "position", self._position, sensing.POSE, fields.POSITION)

    def _position(self, reading: PointReading, stamp: int) -> Content:
        world, place = self.world(reading.frame, stamp), self.mount("", stamp).translation
        point = rot.shifted(turned(world.rotation, reading.point), 1.0, world.translation)
        return point, reading.covariance, place + world.rotation + rot.IDENTITY, NO_ATTITUDE
